"""The Bayes estimates of one target under several losses, which share the means that they are made of."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jpalt.base.numerics import Array
from jpalt.bayes import tails
from jpalt.bayes.cloud import Cloud
from jpalt.bayes.losses import Loss
from jpalt.bayes.moments import Moments, exact_moments
from jpalt.bayes.quadrature import Quadrature
from jpalt.bayes.sampling import Sampler
from jpalt.model.targets import Target


def minimise(
    source: Quadrature | Sampler, survey: tails.Survey, target: Target, losses: Sequence[Loss], wanted: Array
) -> dict[Loss, Array]:
    """For each loss, five rows: the estimate, its risk, where a mean diverges, and the errors of the first two.

    They are NaN for samples that are not `wanted`, and under a loss that the target's range rules out.
    """
    problem, groups = source.problem, defaultdict(list)
    answers = dict.fromkeys(losses, np.full((5, problem.count), np.nan))
    for loss in answers:
        if not (loss.needs_positive and target.range == "real"):
            groups[exact_moments(problem.layout.conjugate, target, loss.only_powers)].append(loss)

    def question(exact: type[Moments] | None, group: list[Loss], cloud: Cloud, parts: Array) -> Array:
        probes = tails.probes(problem, survey, cloud.index)
        moments = (
            exact(cloud, probes, target) if exact and cloud.collapsed else Moments(cloud.expanded(), probes, target)
        )
        return np.stack([_minimised(group[part], moments) for part in parts], 1)

    for exact, group in groups.items():
        found = source.answer(functools.partial(question, exact, group), (len(group), 5), wanted, expands=exact is None)
        answers.update(zip(group, found.transpose(1, 2, 0), strict=True))
    return answers


def _minimised(loss: Loss, moments: Moments) -> Array:
    moments.forget_verdicts()
    value, ray, error = loss.minimiser(moments), moments.ray, moments.error
    lacking = np.isnan(value)
    risk = value if lacking.all() else loss.risk(moments, value)
    return np.stack([value, risk, ray, error, np.where(lacking, 0.0, moments.error)], 1)
