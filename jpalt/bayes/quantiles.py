"""Quantiles, intervals and densities of one quantity, each from the fewest nodes that are good enough for it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_level, unknown
from jpalt.bayes.engines.base import Answer, Engine, Request
from jpalt.bayes.integration.distributions import Distribution
from jpalt.bayes.prediction import Units
from jpalt.model.targets import Target

INTERVALS = ("equal_tailed", "shortest")


class Summary(NamedTuple):
    """Some numbers for each sample, as (samples, numbers), and whether each fell well short of the tolerance."""

    values: np.ndarray
    doubtful: np.ndarray


class Summaries(NamedTuple):
    """The summaries of a target, or of the time at which some units fail. They are NaN where they are not `wanted`."""

    engine: Engine
    quantity: Target | Units
    wanted: np.ndarray

    def quantiles(self, probabilities: np.ndarray) -> Summary:
        return self._at_each(probabilities, lambda distribution, at: distribution.quantile(at))

    def densities(self, values: np.ndarray) -> Summary:
        return self._at_each(values, lambda distribution, at: distribution.density(at))

    def interval(self, level: float, method: str) -> Summary:
        """The median and the two ends."""
        if method == "equal_tailed":
            return self.quantiles(np.array([0.5, (1 - level) / 2, (1 + level) / 2]))

        def ask(distribution: Distribution, _: np.ndarray) -> Answer:
            lower, upper, error = distribution.shortest(level)
            return Answer(np.stack([lower, upper], 1)[:, None], error[:, None])

        ends = self.engine.distribution(self.quantity, ask, Request(self.wanted[:, None], columns=2))
        median = self.quantiles(np.array([0.5]))
        is_rough = np.repeat(ends.error > self.engine.rough_error, 2, 1)
        return Summary(np.hstack([median.values, ends.value[:, 0]]), np.hstack([median.doubtful, is_rough]))

    def _at_each(
        self, points: np.ndarray, read: Callable[[Distribution, np.ndarray], tuple[np.ndarray, np.ndarray]]
    ) -> Summary:
        def ask(distribution: Distribution, parts: np.ndarray) -> Answer:
            found, error = read(distribution, np.where(parts, points.ravel(), np.nan).T)
            return Answer(found.T[..., None], error.T)

        request = Request(np.repeat(self.wanted[:, None], points.size, 1), columns=1)
        answers = self.engine.distribution(self.quantity, ask, request)
        return Summary(answers.value[..., 0], doubtful=answers.error > self.engine.rough_error)


def as_probabilities(probability: ArrayLike) -> np.ndarray:
    """One or more checked probabilities."""
    given = np.array(probability, object)
    if not given.size:
        raise InputError("No probability was given. Give at least one, between 0 and 1.")
    return np.reshape([as_level(each) for each in given.flat], given.shape)


def interval_kind(level: float, method: str) -> tuple[float, str]:
    """The checked level and method of an interval."""
    level = as_level(level)
    name = str(method).replace("-", "_")
    if name not in INTERVALS:
        raise unknown("interval method", method, INTERVALS)
    return level, name
