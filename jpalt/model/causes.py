"""Competing causes of failure: independent ones, whose hazards add, or those that a copula joins."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError, require_type, unknown
from jpalt.base.numerics import softplus
from jpalt.base.terminal import printable
from jpalt.model.base import LifeModel, check_use_levels
from jpalt.model.copulas import COPULAS, DEPENDENCE
from jpalt.model.lifetime.inverse import invert
from jpalt.model.limits import MOST_CAUSES
from jpalt.model.model import Model
from jpalt.model.parameters import ParameterRecord, Params
from jpalt.model.stress import Stress


class CompetingRisks(LifeModel):
    """A unit that fails by the first of several causes, each with its own lifetime and acceleration.

    Args:
        models: The model of each cause, by the name that the data give it.
        shared: Parameters that have one value in all the causes that have them. These keep their names, and come
            first. The others are called "cause.parameter".
        copula: "clayton" or "gumbel" joins the causes' survival functions, and adds the last parameter, "dependence".
            Clayton's is positive, and Gumbel's is at least 1, which is independence. The data tell very little of it,
            so fix it at several values and compare. By default the causes are independent.

    Raises:
        InputError: For fewer than two causes or more than 32, a shared name that is not common to two, laws that
            disagree on what the levels are, or an unknown copula.

    Example:
        >>> import jpalt as jp
        >>> model = jp.Model(jp.Weibull, effect=None)
        >>> jp.CompetingRisks({"wear": model, "shock": model}, shared=["shape"]).parameters
        ('shape', 'wear.scale', 'shock.scale')
    """

    def __init__(self, models: Mapping[str, Model], shared: Sequence[str] = (), copula: str | None = None) -> None:
        require_type("The causes", models, Mapping, "{'wear': model, 'shock': model}")
        if len(models) > MOST_CAUSES:
            raise InputError(
                f"There are {len(models):,} causes, but a model can have {MOST_CAUSES}. If they come from a column "
                "of free text, give each kind of failure one name; otherwise join the rare ones."
            )
        self.models = {cause_name(cause): model for cause, model in models.items()}
        if len(self.models) < max(2, len(models)) or "" in self.models:
            raise InputError(f"The causes are {list(models)}, but competing risks need two or more, each with a name.")
        for cause, model in self.models.items():
            require_type(f"The model of {cause!r}", model, Model, "jp.Model(jp.Weibull)")
        check_use_levels([law for model in self.models.values() for law in model.laws], "The causes")
        self.causes = tuple(self.models)
        self.shared = tuple(dict.fromkeys([shared] if isinstance(shared, str) else shared))
        self._records = {name: self._shared_record(name) for name in self.shared}
        for model, names in self.components:
            for own, name in names.items():
                self._records.setdefault(name, model.records[own]._replace(name=name))
        if copula is not None:
            self._add_copula(copula)
        self._check_size()

    def _add_copula(self, copula: str) -> None:
        require_type("copula", copula, str, "'clayton'")
        if copula.lower() not in COPULAS:
            raise unknown("copula", copula, COPULAS)
        if DEPENDENCE in self.shared:
            raise InputError(f"Both the copula and the causes have a parameter {DEPENDENCE!r}. Rename the causes' one.")
        self.copula = copula.lower()
        self._records[DEPENDENCE] = COPULAS[self.copula].record

    def _shared_record(self, name: str) -> ParameterRecord:
        records = [model.records[name] for model in self.models.values() if name in model.records]
        if not records:
            known = dict.fromkeys(own for model in self.models.values() for own in model.records)
            raise unknown("shared parameter", name, known)
        if len(records) < 2 or len(set(records)) > 1:
            raise InputError(
                f"{name!r} cannot be shared: two or more causes must have it, with the same range and unit. "
                "Leave it out of shared."
            )
        return records[0]

    @property
    def records(self) -> dict[str, ParameterRecord]:
        """What is known of each parameter: the shared ones, those of each cause, and then any dependence."""
        return self._records

    @property
    def components(self) -> list[tuple[Model, dict[str, str]]]:
        return [
            (model, {name: name if name in self.shared else f"{cause}.{name}" for name in model.parameters})
            for cause, model in self.models.items()
        ]

    def describe(self) -> list[str]:
        lines = ["The causes are independent, and a unit fails by the first of them."]
        if self.copula:
            lines = [
                f"A unit fails by the first of the causes, which a {self.copula.title()} copula joins. With u and v "
                f"their own cumulative hazards and d the dependence, the unit's is {COPULAS[self.copula].formula}."
            ]
        for cause, model in self.models.items():
            lines.append(" ".join([f"{cause}: {model}.", *model.describe()]))
        if self.shared:
            lines.append(f"They share {', '.join(self.shared)}.")
        return lines

    def cause_log_hazards(self, params: Params, time: Numeric, stress: Stress) -> list[Numeric]:
        alone = [model.log_hazard(own, time, stress=stress) for model, own in self.parts(params)]
        if not self.copula:
            return alone
        copula = COPULAS[self.copula]
        reached = self._cumulative_hazards_alone(params, time, stress)
        whole = copula.cumulative_hazard(params[DEPENDENCE], reached)
        return [
            log_hazard + copula.log_slope(params[DEPENDENCE], own, whole)
            for log_hazard, own in zip(alone, reached, strict=True)
        ]

    def _cumulative_hazards_alone(self, params: Params, time: Numeric, stress: Stress) -> list[Numeric]:
        return [model.cumulative_hazard(own, time, stress=stress) for model, own in self.parts(params)]

    def _log_hazard(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        return log_of_sum(self.cause_log_hazards(params, time, stress))

    def _cumulative_hazard(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        reached = self._cumulative_hazards_alone(params, time, stress)
        return COPULAS[self.copula].cumulative_hazard(params[DEPENDENCE], reached) if self.copula else sum(reached)

    def _time_at(self, params: Params, cumulative_hazard: Numeric, stress: Stress) -> Array:
        low = min(model.lifetime.support[0] for model in self.models.values())
        high = min(model.lifetime.support[1] for model in self.models.values())
        # Stress moves the ends of a support.
        support = (0.0, math.inf) if stress.levels or stress.changes else (low, high)
        return invert(
            lambda time: self._cumulative_hazard(params, time, stress),
            cumulative_hazard,
            support=support,
            smooth=not stress.changes,
        )

    def _key(self) -> tuple[Any, ...]:
        return tuple(self.models.items()), self.shared, self.copula

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CompetingRisks) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Callable[..., CompetingRisks], tuple[Any, ...]]:
        return CompetingRisks, (self.models, self.shared, self.copula)

    def __str__(self) -> str:
        copula = f"; {self.copula.title()} copula" if self.copula else ""
        if len(set(self.models.values())) == 1:
            return printable(f"{self.models[self.causes[0]]}, for each of {', '.join(self.causes)}{copula}")
        return printable("; ".join(f"{cause}: {model}" for cause, model in self.models.items()) + copula)

    def __repr__(self) -> str:
        copula = f", copula={self.copula!r}" if self.copula else ""
        return f"CompetingRisks({self.models!r}, shared={list(self.shared)!r}{copula})"


def cause_name(label: object) -> str:
    """A cause's label as text, so that 1, 1.0 and "1" are one cause. A missing label is empty."""
    if label is None or (str(label) in ("nan", "<NA>") and not isinstance(label, str)):
        return ""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def log_of_sum(logs: Sequence[Numeric]) -> Numeric:
    """log(sum(exp(logs))), with derivatives that keep their digits where one term is far the largest."""

    def add(a: Numeric, b: Numeric) -> Numeric:
        high = jnp.where(a > b, a, b)
        low = jnp.where(a > b, b, a)
        return high + jnp.where(low > -jnp.inf, softplus(low - high), 0.0)

    return functools.reduce(add, logs)
