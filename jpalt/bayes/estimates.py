"""The Bayes estimates of one target under several losses, which share the means that they are made of."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.bayes.engines.base import Answer, Answers, Engine, Request
from jpalt.bayes.integration.checked import CheckedMoments, Findings
from jpalt.bayes.integration.divergence import CONVERGES
from jpalt.bayes.integration.node_moments import collapsed_moments
from jpalt.bayes.losses import Loss
from jpalt.model.targets import Target

# From the most special kind of mean to the most general.
_KINDS_OF_MEAN = ("powers", "exponentials", "any")


class Integral(NamedTuple):
    """An estimate or a risk of each sample, and what was found of the means that it is made of."""

    value: np.ndarray
    findings: Findings


class Minimum(NamedTuple):
    """The estimate that minimises a loss, and its risk. Each is refined alone, as one may exist without the other."""

    estimate: Integral
    risk: Integral


def minimise(engine: Engine, target: Target, losses: Sequence[Loss], wanted: np.ndarray) -> dict[Loss, Minimum]:
    """The minimum of each loss. It is NaN for samples that are not `wanted`, and if the target's range rules it out."""
    unknown = np.full(len(wanted), np.nan)
    nothing = Integral(unknown, Findings.of(np.full(len(wanted), CONVERGES), unknown))
    minima = dict.fromkeys(losses, Minimum(nothing, nothing))
    # Losses are asked for together if they treat a conjugate multiplier alike.
    groups = defaultdict(list)
    for loss in minima:
        if not (loss.needs_positive and target.range == "real"):
            groups[collapsed_moments(engine.samples.layout.conjugate, target, loss.means)].append(loss)

    for group in groups.values():
        # Each loss has two parts, its estimate and its risk, and each part has a value and a ray.
        request = Request(
            wanted=np.repeat(wanted[:, None], 2 * len(group), 1),
            columns=2,
            means=max((loss.means for loss in group), key=_KINDS_OF_MEAN.index),
            grows_exponentially=np.repeat([loss.grows_exponentially(target.range) for loss in group], 2),
            is_risk=np.tile([False, True], len(group)),
        )
        answers = engine.expect(target, functools.partial(_ask, group), request)
        for k, loss in enumerate(group):
            minima[loss] = Minimum(_part(answers, 2 * k), _part(answers, 2 * k + 1))
    return minima


def _ask(losses: list[Loss], moments: CheckedMoments, parts: np.ndarray) -> Answer:
    value = np.zeros((*parts.shape, 2))
    error, boundary, beyond = np.zeros((3, *parts.shape))
    for k, loss in enumerate(losses):
        if not parts[:, 2 * k : 2 * k + 2].any():
            continue
        for part, (found, findings) in enumerate(_minimum(loss, moments), 2 * k):
            value[:, part, 0] = found
            value[:, part, 1] = findings.ray
            error[:, part] = findings.error
            boundary[:, part] = findings.boundary
            beyond[:, part] = findings.beyond
    return Answer(value, error, boundary, beyond)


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
