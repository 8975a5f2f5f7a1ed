"""The D, A and c criteria, and the variances behind them, for information that may be singular."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple

import numpy as np

from jpalt.base.arrays import ArrayT
from jpalt.base.errors import InputError
from jpalt.base.numerics import namespace
from jpalt.design.information.evaluation import Outcome
from jpalt.design.information.planning_values import Settings
from jpalt.model.base import LifeModel
from jpalt.model.targets import Target, TargetLike
from jpalt.model.targets.parsing import as_target

# A parameter with less than this share of its information left, once the others are allowed for, is confounded.
_LEAST_PIVOT = 1e-10
# A gradient with more than this share of its length in directions without information has no variance.
_LEAST_RESIDUAL = 1e-4
# The scale of a parameter with no information at all, so that any gradient along it is too much.
_NO_SCALE = 1e-100


class Factors(NamedTuple, Generic[ArrayT]):
    """Information as S L D L' S, with S its root diagonal, so that no unit of time matters.

    Every entry is an array over the settings. This takes NumPy arrays and tracers alike.
    """

    scales: list[ArrayT]
    lower: list[list[ArrayT]]
    pivots: list[ArrayT]  # infinite in a direction with no information

    @classmethod
    def of(cls, information: ArrayT) -> Factors[ArrayT]:
        xp = namespace(information)
        size = len(information)
        informed = [information[i, i] > 0 for i in range(size)]
        scales = [xp.sqrt(xp.where(informed[i], information[i, i], 1.0)) for i in range(size)]
        found = cls(scales=scales, lower=[], pivots=[])
        for i in range(size):
            row = found._forward([information[i, j] / found.scales[i] for j in range(i)])
            found.lower.append([entry / pivot for entry, pivot in zip(row, found.pivots, strict=True)])
            left = 1.0 - sum(entry * factor for entry, factor in zip(row, found.lower[i], strict=True))
            found.pivots.append(xp.where(informed[i] & (left > _LEAST_PIVOT), left, np.inf))
        return found._replace(scales=[xp.where(informed[i], scales[i], _NO_SCALE) for i in range(size)])

    def _forward(self, vector: Iterable[ArrayT]) -> list[ArrayT]:
        solved: list[ArrayT] = []
        for entry, scale, row in zip(vector, self.scales, self.lower, strict=False):
            solved.append(entry / scale - sum(factor * known for factor, known in zip(row, solved, strict=True)))
        return solved

    def log_determinant(self) -> ArrayT:
        """Minus infinity if singular."""
        xp = namespace(self.pivots[0])
        total = sum(xp.log(pivot) + 2 * xp.log(scale) for pivot, scale in zip(self.pivots, self.scales, strict=True))
        return xp.where(total < np.inf, total, -np.inf)

    def variance(self, gradient: ArrayT) -> ArrayT:
        """g' I^-1 g, which exists even for a singular I if g avoids its null space. Otherwise infinite."""
        xp = namespace(self.pivots[0])
        solved = self._forward(gradient)
        size = sum(xp.abs(entry) for entry in solved)
        stray = sum(xp.where(pivot < np.inf, 0.0, xp.abs(z)) for z, pivot in zip(solved, self.pivots, strict=True))
        total = sum(z * (z / pivot) for z, pivot in zip(solved, self.pivots, strict=True))
        return xp.where(stray <= _LEAST_RESIDUAL * size, total, np.inf)


def variances(outcome: Outcome, gradients: Iterable[np.ndarray]) -> np.ndarray:
    """The variance for each of several gradients: NaN where the plan does not identify the quantity."""
    whole = Factors.of(outcome.information)
    dependable = Factors.of(outcome.dependable)
    with np.errstate(all="ignore"):
        both = np.array([(whole.variance(gradient), dependable.variance(gradient)) for gradient in gradients])
    return np.where(np.isfinite(both).all(1), both[:, 0], np.nan)


def loss_of(information: ArrayT, gradients: ArrayT | None) -> ArrayT:
    """The log of the generalised variance, or of the summed variances. A difference of losses is a log efficiency."""
    factors = Factors.of(information)
    if gradients is None:
        return -factors.log_determinant() / len(information)
    return namespace(information).log(sum(factors.variance(gradient) for gradient in gradients))


def parse_criterion(model: LifeModel, criterion: TargetLike) -> str | Target:
    """The criterion as "D", "A" or a target."""
    if isinstance(criterion, str) and criterion not in model.parameters and criterion.upper() in ("D", "A"):
        return criterion.upper()
    try:
        return as_target(model, criterion)
    except InputError as error:
        raise InputError(f"criterion must be 'D', 'A' or the quantity whose variance matters. {error}") from None


def shape_of(criterion: str | Target) -> tuple[int, ...]:
    """A target with several times or probabilities makes a batch."""
    return () if isinstance(criterion, str) else criterion.shape


@dataclass(frozen=True)
class Criterion:
    """A criterion under each setting."""

    name: str
    size: int
    gradients: np.ndarray | None  # (quantities, free parameters, settings); None for D

    @classmethod
    def of(cls, settings: Settings, criterion: str | Target) -> Criterion:
        size = len(settings.free)
        if isinstance(criterion, str):
            each_parameter = np.broadcast_to(np.eye(size)[..., None], (size, size, settings.count))
            return cls(criterion, size, None if criterion == "D" else each_parameter)
        gradient = settings.gradient(criterion)[1]
        if not gradient.any():
            raise InputError(
                f"{criterion.name} does not vary with the free parameters ({', '.join(settings.names)}) at these "
                "values, so every plan is as good as another. Choose another criterion, or fix fewer parameters."
            )
        return cls(f"variance of {criterion.name}", size, gradient[None])

    @property
    def label(self) -> str:
        """What `value` measures."""
        return {"D": "determinant of the information", "A": "sum of the variances"}.get(self.name, self.name)

    @property
    def defined(self) -> np.bool_ | np.ndarray:
        """False where the target has no finite value, or no variance."""
        if self.gradients is None:
            return np.True_
        return np.isfinite(self.gradients).all((0, 1)) & self.gradients.any((0, 1))

    def take(self, index: np.ndarray) -> Criterion:
        return self if self.gradients is None else replace(self, gradients=self.gradients[..., index])

    def loss(self, outcome: Outcome) -> np.ndarray:
        """Smaller is better, and infinite where the plan does not identify what the criterion needs."""
        with np.errstate(all="ignore"):
            loss = loss_of(outcome.information, self.gradients)
            return np.where(np.isfinite(loss + loss_of(outcome.dependable, self.gradients)), loss, np.inf)

    def value(self, loss: np.ndarray) -> np.ndarray:
        """The determinant or variance that a loss stands for: NaN where there is none."""
        with np.errstate(over="ignore"):
            return np.where(np.isfinite(loss), np.exp(-self.size * loss if self.gradients is None else loss), np.nan)
