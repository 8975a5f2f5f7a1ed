"""The Bayes estimates of one target under several losses, which share the means that they are made of."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jpalt.bayes.engines.mcmc import Sampler
from jpalt.bayes.engines.quadrature import Quadrature
from jpalt.bayes.integration import divergence
from jpalt.bayes.integration.moments import Moments, exact_moments
from jpalt.bayes.integration.nodes import Nodes
from jpalt.bayes.losses import Loss
from jpalt.model.targets import Target


class Integral(NamedTuple):
    """An estimate or a risk of each sample.

    Attributes:
        ray: Along which it diverges.
        rim: Its share on the rim.
        error: Its error indicator, or its Monte Carlo standard error.
    """

    value: np.ndarray
    ray: np.ndarray
    rim: np.ndarray
    error: np.ndarray


_COLUMNS = len(Integral._fields)


def minimise(
    source: Quadrature | Sampler,
    survey: divergence.Survey[np.ndarray],
    target: Target,
    losses: Sequence[Loss],
    wanted: np.ndarray,
) -> dict[Loss, tuple[Integral, Integral]]:
    """The estimate under each loss, and its risk. Each is refined by itself, as one may exist without the other.

    They are NaN for samples that are not `wanted`, and under a loss that the target's range rules out.
    """
    samples, groups = source.samples, defaultdict(list)
    nothing = Integral(*np.full((_COLUMNS, samples.count), np.nan))
    answers = dict.fromkeys(losses, (nothing, nothing))
    for loss in answers:
        if not (loss.needs_positive and target.range == "real"):
            groups[exact_moments(samples.layout.conjugate, target, loss.only_powers)].append(loss)

    def question(exact: type[Moments] | None, group: list[Loss], nodes: Nodes, parts: np.ndarray) -> np.ndarray:
        probes = divergence.Probes(samples, nodes.index, survey)
        nodes = nodes.enough_for(target) if exact else nodes.expanded()
        moments = (exact if exact and nodes.collapsed else Moments)(nodes, probes, target)
        found = np.zeros((len(group), 2, _COLUMNS, len(parts)))
        for k in np.flatnonzero(parts.reshape(len(parts), -1, 2).any((0, 2))):
            found[k] = _minimised(group[k], moments)
        return found.reshape(-1, _COLUMNS, len(parts)).transpose(2, 0, 1)

    for exact, group in groups.items():
        suspect = np.repeat([loss.grows_exponentially(target.range) for loss in group], 2)
        parts = np.repeat(wanted[:, None], len(suspect), 1)
        found = source.answer(functools.partial(question, exact, group), parts, _COLUMNS, exact is None, suspect)
        for k, loss in enumerate(group):
            answers[loss] = Integral(*found[:, 2 * k].T), Integral(*found[:, 2 * k + 1].T)
    return answers


def _minimised(loss: Loss, moments: Moments) -> list[Integral]:
    moments.forget_verdicts()
    value = loss.minimiser(moments)
    estimate, lacking = Integral(value, moments.ray, moments.rim, moments.error), np.isnan(value)
    risk = value if lacking.all() else loss.risk(moments, value)
    found = estimate, Integral(risk, moments.ray, moments.rim, moments.error)
    # What diverges needs no finer grid.
    return [
        each._replace(error=np.where(lacking & (estimate.ray != divergence.CONVERGES), 0.0, each.error))
        for each in found
    ]
