"""What Lindley's approximation and that of Tierney and Kadane share. They give means, and no distribution.

Both work in the parameters as they are named, as the papers that use them do. Neither knows its own error, so each
reports the relative size of its last term. Whether a mean exists at all is tested as for every other method.
"""

from __future__ import annotations

import abc
from collections.abc import Callable

import numpy as np

from jpalt.backend import map_chunks
from jpalt.base.errors import InputError
from jpalt.bayes.engines.base import Answer, Answers, Engine, Request
from jpalt.bayes.integration import checked
from jpalt.bayes.integration.checked import NO_APPROXIMATION, CheckedMoments, Findings, Mean
from jpalt.bayes.integration.distributions import Distribution
from jpalt.bayes.integration.divergence import CONVERGES
from jpalt.bayes.integration.node_moments import LOG_ROOT_LIMITS, ROOT_MISS
from jpalt.bayes.integration.roots import solve
from jpalt.bayes.integration.survey import Survey
from jpalt.bayes.integration.tails import Tails
from jpalt.bayes.prediction import Units
from jpalt.model.targets import Target

_CHUNK = 2048
# The share by which a root may miss its equation.
_MOST_MISS = 1e-4


class Approximation(Engine):
    """An engine that expands each mean about a maximum.

    Attributes:
        title: Its name in a sentence.
    """

    title: str

    def __init__(self, survey: Survey) -> None:
        super().__init__(survey)
        self.indicator = np.full(self.samples.count, np.nan)

    def expect(self, target: Target, ask: Callable[[CheckedMoments, np.ndarray], Answer], request: Request) -> Answers:
        answers = Answers.blank(request)
        asked = np.flatnonzero(request.wanted.any(1))

        def work(chunk: slice) -> None:
            index = asked[chunk]
            parts = request.wanted[index]
            with np.errstate(all="ignore"):
                moments = self._moments(index, target, Tails(self.survey.probes(index), target))
                answers.fill(index, parts, ask(moments, parts))

        map_chunks(work, len(asked), _CHUNK)
        return answers

    def distribution(
        self, quantity: Target | Units, ask: Callable[[Distribution, np.ndarray], Answer], request: Request
    ) -> Answers:
        raise InputError(
            f"{self.title} gives estimates only. For quantiles, intervals, densities and predictions, leave out "
            f"method={self.method!r}."
        )

    def describe(self, proper: np.ndarray) -> str:
        return f"{self.title}, whose error is not known. It gives no intervals."

    @abc.abstractmethod
    def _moments(self, index: np.ndarray, target: Target, tails: Tails) -> ApproximateMoments:
        """The means of a target for some samples."""


class ApproximateMoments(CheckedMoments):
    """The means that are made of those of x^power exp(rate x + inverse_rate / x)."""

    def __init__(self, tails: Tails, count: int) -> None:
        super().__init__(tails, least_error=np.zeros(count))

    def log_power(self, power: float) -> np.ndarray:
        if not power:
            return np.zeros(len(self._least_error))
        return self._checked(*self._log_mean(power=power), self._tails.diverging_ray(checked.of_power(power)))

    def log_exponential(self, rate: float) -> np.ndarray:
        return self._checked(*self._log_mean(rate=rate), self._tails.diverging_ray(checked.of_exponential(rate)))

    def log_inverse_exponential(self, rate: np.ndarray, power: float) -> np.ndarray:
        return self._checked(*self._log_mean(power=power, inverse_rate=rate), self._inverse_ray(rate, power))

    def inverse_exponential_root(self, change: float, power: float, start: np.ndarray) -> np.ndarray:
        log_total = self.log_power(power)
        if change > 0:
            at_zero = self.log_inverse_exponential(change * 1e-12 * np.exp(start), power)
            start = np.where(np.isfinite(at_zero), start, np.nan)

        def miss_at(which: np.ndarray, log_root: np.ndarray) -> np.ndarray:
            rate = np.zeros(len(start))
            rate[which] = change * np.exp(log_root)
            found, _ = self._log_mean(power=power, inverse_rate=rate)
            return np.log((found - log_total)[which] / change)

        root = np.exp(solve(miss_at, start, LOG_ROOT_LIMITS, ROOT_MISS))
        found, error = self._log_mean(power=power, inverse_rate=change * root)
        ray = np.where(np.isnan(root), CONVERGES, self._inverse_ray(change * root, power))
        # The search can also stop at a point where the approximation breaks down.
        is_root = np.abs(found - log_total - change) < _MOST_MISS * abs(change)
        return self._checked(np.where(is_root, root, np.nan), error, ray)

    @abc.abstractmethod
    def _log_mean(
        self, power: float = 0.0, rate: float = 0.0, inverse_rate: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """log E[x^power exp(rate x + inverse_rate / x)], and the relative size of its last term."""

    def _checked(self, value: np.ndarray, error: np.ndarray, ray: np.ndarray) -> np.ndarray:
        ray = np.where((ray == CONVERGES) & ~np.isfinite(value), NO_APPROXIMATION, ray)
        exists = ray == CONVERGES
        return self._noted(Mean(np.where(exists, value, np.nan), Findings.of(ray, np.where(exists, error, 0.0))))
