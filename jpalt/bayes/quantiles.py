"""Quantiles, intervals and densities of one quantity, each from the coarsest grid that is good enough for it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_level, unknown
from jpalt.bayes.engines.mcmc import Sampler
from jpalt.bayes.engines.quadrature import Quadrature
from jpalt.bayes.integration.marginals import Drawn, Marginal, marginal_of, multiplier_power
from jpalt.bayes.integration.nodes import Nodes
from jpalt.bayes.integration.predictive import TimeToFailure
from jpalt.bayes.prediction import Units, share_failed
from jpalt.model.targets import Quantile, Target

INTERVALS = ("equal_tailed", "shortest")


class Summaries(NamedTuple):
    """Each method gives an array of (samples, numbers), with NaN for the samples that are not `wanted`."""

    source: Quadrature | Sampler
    wanted: np.ndarray
    marginal: Callable[[Nodes], Marginal | Drawn]
    expands: bool = False

    @classmethod
    def of_target(cls, source: Quadrature | Sampler, proper: np.ndarray, target: Target) -> Summaries:
        if isinstance(target, Quantile) and isinstance(source, Quadrature):
            return cls.of_units(source, proper, share_failed(target))
        expands = multiplier_power(source.samples.layout.conjugate, target) is None
        return cls(source, proper, functools.partial(marginal_of, target=target), expands)

    @classmethod
    def of_units(cls, source: Quadrature | Sampler, proper: np.ndarray, units: Units) -> Summaries:
        tolerance = source.tolerance if isinstance(source, Quadrature) else np.inf
        marginal = functools.partial(TimeToFailure, units=units, tolerance=tolerance)
        return cls(source, proper & (units.size >= units.rank), marginal)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        return self._at_each(probabilities, lambda marginal, at: marginal.quantile(at))

    def densities(self, values: np.ndarray) -> np.ndarray:
        return self._at_each(values, lambda marginal, at: marginal.density(at))

    def interval(self, level: float, method: str) -> np.ndarray:
        """The median and the two ends."""
        if method == "equal_tailed":
            return self.quantiles(np.array([0.5, (1 - level) / 2, (1 + level) / 2]))

        def question(nodes: Nodes, _: np.ndarray) -> np.ndarray:
            lower, upper, error = self.marginal(nodes).shortest(level)
            return np.stack([lower, upper, np.zeros_like(error), error], 1)[:, None]

        ends = self.source.answer(question, self.wanted[:, None], 4, self.expands)[:, 0, :2]
        return np.concatenate([self.quantiles(np.array([0.5])), ends], 1)

    def _at_each(
        self, points: np.ndarray, read: Callable[[Marginal | Drawn, np.ndarray], tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        def question(nodes: Nodes, parts: np.ndarray) -> np.ndarray:
            found, error = read(self.marginal(nodes), np.where(parts, points.ravel(), np.nan).T)
            return np.stack([found.T, np.zeros(parts.shape), error.T], -1)

        return self.source.answer(question, np.repeat(self.wanted[:, None], points.size, 1), 3, self.expands)[..., 0]


def as_probabilities(probability: ArrayLike) -> np.ndarray:
    """One or more checked probabilities."""
    given = np.array(probability, object)
    if not given.size:
        raise InputError("No probability was given. Give at least one, between 0 and 1.")
    return np.reshape([as_level(each) for each in given.flat], given.shape)


def interval_kind(level: float, method: str) -> tuple[float, str]:
    """The checked level and method of an interval."""
    level, name = as_level(level), str(method).replace("-", "_")
    if name not in INTERVALS:
        raise unknown("interval method", method, INTERVALS)
    return level, name
