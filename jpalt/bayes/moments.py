"""The posterior means that a loss may ask for, whichever method computes them."""

from __future__ import annotations

import abc
from collections.abc import Callable

import numpy as np

from jpalt.base.arrays import Array


class Moments(abc.ABC):
    """Posterior means of functions of one quantity x, with a number for each sample.

    A mean that diverges is NaN, and the estimate that is made from it is reported as missing, with the reason. The
    error of every mean that a loss takes counts towards the error of its estimate.

    `expect` serves any loss. The other methods are special cases that are quicker, or that cannot overflow.
    """

    @abc.abstractmethod
    def expect(self, function: Callable[..., Array], *numbers: np.ndarray | float) -> np.ndarray:
        """E[function(x, *numbers)].

        Args:
            function: Element-wise, and written with `jax.numpy`. It is compiled once, so a method of the loss or a
                function of a module is quicker than a new lambda in each call.
            *numbers: Each is one number, or one for each sample, such as an earlier mean.
        """

    @abc.abstractmethod
    def weighted_mean(self, power: float) -> np.ndarray:
        """E[x^(power + 1)] / E[x^power]. A power of 0 gives the mean."""

    @abc.abstractmethod
    def weighted_square(self, power: float, centre: np.ndarray) -> np.ndarray:
        """E[x^power (x - centre)^2]."""

    @abc.abstractmethod
    def mean_log(self) -> np.ndarray:
        """E[log x]."""

    @abc.abstractmethod
    def log_power(self, power: float) -> np.ndarray:
        """log E[x^power]."""

    @abc.abstractmethod
    def log_exponential(self, rate: float) -> np.ndarray:
        """log E[exp(rate x)]."""

    @abc.abstractmethod
    def log_inverse_exponential(self, rate: np.ndarray, power: float) -> np.ndarray:
        """log E[x^power exp(rate / x)], with a rate for each sample. E[x^power] must be finite."""

    @abc.abstractmethod
    def inverse_exponential_root(self, change: float, power: float, start: np.ndarray) -> np.ndarray:
        """The a at which E[x^power exp(change a / x)] = exp(change) E[x^power], searched for from log a = `start`."""
