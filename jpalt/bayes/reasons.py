"""Why a posterior or an estimate does not exist, in words, with what would give one."""

from __future__ import annotations

import math

import numpy as np

from jpalt.bayes.batch import Samples
from jpalt.bayes.engines.mcmc import Sampler
from jpalt.bayes.engines.quadrature import Quadrature
from jpalt.bayes.estimates import Integral
from jpalt.bayes.integration import divergence
from jpalt.bayes.integration.moments import INFINITE_VALUES
from jpalt.bayes.losses import Loss
from jpalt.model.targets import Target

# Quadrature gives no answer whose error indicator is above this.
UNRESOLVED = 0.05
_SAFETY, _SMALL = 25.0, 2e-4
_TIGHTEN = "Use narrower or bounded priors, such as LogUniform(low, high)"
BEYOND_THE_GRID = "The quadrature could not resolve the integral.", f"{_TIGHTEN}, or try method='nuts'."
_NO_MODE = "The posterior has no mode that could be found, and is probably improper.", f"{_TIGHTEN}."
_NEVER_ENDED = "The test never ended, as too few of its units would ever fail.", "Give the scheme a time_limit."


def stated_error(indicator: np.ndarray | float) -> np.ndarray:
    """A bound on the quadrature's relative error, which tests/bayes/measure_error.py holds against the true one.

    The smaller the indicator, the more a sharp feature that it overlooks can exceed it. So a small one counts by its
    square root.
    """
    return _SAFETY * np.maximum(indicator, np.sqrt(_SMALL * indicator))


class Verdicts:
    """The reason and the remedy of each sample, as (samples, 2). Both are empty where there is a posterior."""

    def __init__(self, samples: Samples, settled: np.ndarray, ray: np.ndarray, source: Quadrature | Sampler) -> None:
        self._samples = samples
        self._most_error = math.inf if isinstance(source, Sampler) else max(UNRESOLVED, source.tolerance)
        self.words = np.full((samples.count, 2), "", object)
        self.words[source.error > self._most_error] = BEYOND_THE_GRID
        self.words[~settled] = _NO_MODE
        self._name_rays(self.words, ray, "The posterior is improper: its density does not fall off")
        self.words[~samples.pick(samples.ended, np.arange(samples.count))] = _NEVER_ENDED
        self.proper = self.words[:, 0] == ""

    def explained(self, target: Target, loss: Loss, estimate: Integral, risk: Integral) -> tuple[np.ndarray, ...]:
        """The fields of an `Estimate`."""
        words = self.words.copy()
        if loss.needs_positive and target.range == "real":
            words[self.proper] = (
                f"{loss} is defined for a positive quantity, but {target} can be zero or negative.",
                "Use SquaredError or Linex, or a prior that keeps it positive.",
            )
        wanted, remedy = words[:, 0] == "", f"{_TIGHTEN}, or report the median."
        lacking = f"No estimate of {target} exists under {loss}: {loss.integral} is infinite"
        ray = np.where(wanted & np.isnan(estimate.value), estimate.ray, divergence.CONVERGES).astype(int)
        words[wanted & (np.isnan(estimate.value) | (estimate.error > self._most_error))] = BEYOND_THE_GRID
        words[estimate.rim == np.inf] = f"{lacking}, or comes from where the posterior has next to no mass.", remedy
        words[ray == INFINITE_VALUES] = f"{lacking}, or too large for float64.", remedy
        self._name_rays(words, ray, f"{lacking}, as its integrand does not fall off", " The median always exists.")
        exists, unresolved = words[:, 0] == "", risk.error > self._most_error
        mean_loss = np.where(unresolved, np.nan, np.where(np.isnan(risk.value), np.inf, np.maximum(risk.value, 0.0)))
        error = np.where(unresolved, estimate.error, np.maximum(estimate.error, risk.error))
        if self._most_error < math.inf:
            error = stated_error(error)
        value, mean_loss, error = np.where(exists, [estimate.value, mean_loss, error], np.nan)
        return value, mean_loss, exists, error, *words.T

    def _name_rays(self, words: np.ndarray, rays: np.ndarray, fault: str, advice: str = "") -> None:
        for ray in np.unique(rays[rays >= 0]):
            where, remedy = divergence.ray_words(self._samples, ray)
            words[rays == ray] = f"{fault} {where}.", remedy + advice
