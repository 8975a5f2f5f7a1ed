"""Posterior means that keep a record of what was found wrong with them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.bayes.integration.divergence import CONVERGES
from jpalt.bayes.integration.nodes import TINY, Values
from jpalt.bayes.integration.tails import LogSize, Tails
from jpalt.bayes.moments import Moments

# In place of a ray: the mean is infinite or NaN although no ray shows it, or an approximation to it breaks down.
INFINITE_VALUES = -2
NO_APPROXIMATION = -3


class Findings(NamedTuple):
    """What is known of some means, for each sample.

    Attributes:
        ray: Where the first divergent one diverges, or CONVERGES.
        error: The largest indicator of a finite one's relative error.
        boundary: The largest share of one that lies at the boundary of the nodes, or beyond it.
        beyond: The largest share of one that lies beyond the nodes.
    """

    ray: np.ndarray
    error: np.ndarray
    boundary: np.ndarray
    beyond: np.ndarray

    @classmethod
    def of(cls, ray: np.ndarray, error: np.ndarray | float = 0.0) -> Findings:
        """Those of a mean that has nothing at or beyond a boundary."""
        zeros = np.zeros(len(ray))
        return cls(ray, error + zeros, boundary=zeros, beyond=zeros)

    def merged(self, later: Findings) -> Findings:
        return Findings(
            ray=np.where(self.ray == CONVERGES, later.ray, self.ray),
            error=np.fmax(self.error, later.error),
            boundary=np.fmax(self.boundary, later.boundary),
            beyond=np.fmax(self.beyond, later.beyond),
        )


class Mean(NamedTuple):
    """A mean or its logarithm, which is NaN where it diverges."""

    value: np.ndarray
    findings: Findings

    @classmethod
    def diverging(cls, ray: np.ndarray) -> Mean:
        return cls(np.full(len(ray), np.nan), Findings.of(ray))


class CheckedMoments(Moments):
    """The part of `Moments` that every method shares.

    Attributes:
        findings: Those of the means taken since the last `restart`.
    """

    def __init__(self, tails: Tails, least_error: np.ndarray) -> None:
        self._tails = tails
        self._least_error = least_error
        self.restart()

    def restart(self) -> None:
        """Forget the findings, for another loss. Every mean shares the error of the normalising constant."""
        self.findings = Findings.of(np.full(len(self._least_error), CONVERGES), self._least_error)

    def _noted(self, mean: Mean) -> np.ndarray:
        self.findings = self.findings.merged(mean.findings)
        return mean.value

    def _inverse_ray(self, rate: np.ndarray, power: float) -> np.ndarray:
        """Where E[x^power exp(rate / x)] diverges. A negative rate only makes the integrand of E[x^power] smaller."""
        ray = np.where(np.isnan(rate), INFINITE_VALUES, CONVERGES)
        if not (rate > 0).any():
            return ray
        return np.where(rate > 0, self._tails.diverging_ray(of_inverse_exponential(rate, power)), ray)

    def _for_each_sample(self, numbers: tuple[np.ndarray | float, ...]) -> list[np.ndarray]:
        return [np.broadcast_to(np.asarray(each, float), len(self._least_error)) for each in numbers]


def of_power(power: float) -> LogSize:
    return lambda x: power * x.log_size


def of_exponential(rate: float) -> LogSize:
    return lambda x: rate * x.value


def of_inverse_exponential(rate: np.ndarray, power: float) -> LogSize:
    return lambda x: power * x.log_size + rate[:, None] / np.maximum(x.value, TINY)


def of_logarithm(x: Values) -> np.ndarray:
    """A target that has overflowed, or underflowed, says nothing of its logarithm."""
    size = np.abs(x.log_size)
    return batched(jnp.log1p)(np.where(size == np.inf, np.nan, size))


def of_function(function: Callable[..., Array], numbers: list[np.ndarray]) -> LogSize:
    @functools.cache
    def log_size(x: Values) -> np.ndarray:
        return np.log(np.abs(batched(applied, function)(x.value, *numbers)))

    return log_size


def applied(function: Callable[..., Array], x: Array, *numbers: Array) -> Array:
    """A user's function of a target, at some points of one sample."""
    return jnp.broadcast_to(jnp.asarray(function(x, *numbers), float), x.shape)
