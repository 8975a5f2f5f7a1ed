"""The question that a loss puts to an engine: its minimum, and the risk there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.bayes.engines.base import Answer, Answers
from jpalt.bayes.integration.checked import CheckedMoments, Findings
from jpalt.bayes.integration.divergence import CONVERGES
from jpalt.bayes.losses import Loss


class Integral(NamedTuple):
    """An estimate or a risk of each sample, and what was found of the means that it is made of."""

    value: np.ndarray
    findings: Findings


class Minimum(NamedTuple):
    """The estimate that minimises a loss, and its risk. Each is refined alone, as one may exist without the other."""

    estimate: Integral
    risk: Integral


@dataclass(frozen=True)
class Minimising:
    """The minima of several losses, which share the means that they are made of.

    Each loss has two parts, its estimate and its risk. Each part has two columns, its value and its ray.
    """

    losses: tuple[Loss, ...]

    def __call__(self, moments: CheckedMoments, parts: np.ndarray) -> Answer:
        value = np.zeros((*parts.shape, 2))
        error, boundary, beyond = np.zeros((3, *parts.shape))
        for k, loss in enumerate(self.losses):
            if not parts[:, 2 * k : 2 * k + 2].any():
                continue
            for part, (found, findings) in enumerate(_minimum(loss, moments), 2 * k):
                value[:, part, 0] = found
                value[:, part, 1] = findings.ray
                error[:, part] = findings.error
                boundary[:, part] = findings.boundary
                beyond[:, part] = findings.beyond
        return Answer(value, error, boundary, beyond)

    def read(self, answers: Answers) -> dict[Loss, Minimum]:
        """The minima in what an engine has answered."""
        return {loss: Minimum(_part(answers, 2 * k), _part(answers, 2 * k + 1)) for k, loss in enumerate(self.losses)}


def _minimum(loss: Loss, moments: CheckedMoments) -> Minimum:
    moments.restart()
    estimate = Integral(_by_sample(loss, "minimiser", loss.minimiser(moments), moments), moments.findings)
    is_missing = np.isnan(estimate.value)
    if is_missing.all():
        risk = estimate
    else:
        risk = Integral(_by_sample(loss, "risk", loss.risk(moments, estimate.value), moments), moments.findings)
    # What diverges needs no more nodes.
    diverges = is_missing & (estimate.findings.ray != CONVERGES)

    def settled(integral: Integral) -> Integral:
        findings = integral.findings
        return Integral(integral.value, findings._replace(error=np.where(diverges, 0.0, findings.error)))

    return Minimum(settled(estimate), settled(risk))


def _by_sample(loss: Loss, method: str, found: np.ndarray, moments: CheckedMoments) -> np.ndarray:
    """What a method of a loss gave, which may be the user's."""
    if np.shape(found) != moments.findings.ray.shape:
        raise InputError(
            f"The {method} of {loss} gave {'nothing' if found is None else f'the shape {np.shape(found)}'}, but it "
            "must give one number for each sample, as the means of `moments` do."
        )
    return np.asarray(found, float)


def _part(answers: Answers, part: int) -> Integral:
    value, ray = answers.value[:, part].T
    findings = Findings(
        ray=np.nan_to_num(ray, nan=CONVERGES).astype(int),
        error=answers.error[:, part],
        boundary=answers.boundary[:, part],
        beyond=answers.beyond[:, part],
    )
    return Integral(value, findings)
