"""Integrals against the number at risk, or the chance of running, for very many progressive schemes at once.

With g_i groups at risk before the i-th failure, the Laplace transform of the mean number at risk Y is

    sum over i of the product over j <= i of  g_j / (g_j + z),

in which nothing cancels on the imaginary axis. Weeks's method inverts it there, as a series of Laguerre functions. So
an integrand gives one weight for each z, and a scheme costs only its transform and a product with those weights.

A scheme is handled as the groups at risk before each failure: a falling row that starts with all of them. Time is the
cumulative hazard of one group.
"""

from __future__ import annotations

import math

import numpy as np

_FIRST_POINTS = 16
_LAST_TERMS = 8
_NEGLIGIBLE = 1e-12  # the series is lengthened until its last terms are below this share of the groups
_RESCALE_EVERY = 32  # terms
_LEAST_LOG_SCALE = -500.0  # anything smaller would only slow the products down with subnormal numbers


def one_step_schemes(groups: int, failures: int) -> np.ndarray:
    """The groups at risk in each scheme that removes all its spare groups at one failure, Type II first."""
    seen = np.arange(failures)
    return np.where(seen <= seen[::-1, None], groups, failures) - seen


class Weeks:
    """Transforms of the schemes with given groups and failures.

    Attributes:
        late: From this time on, the chance of running is taken from its partial fractions. The series has an even
            absolute error, which a heavy tail would magnify. Their alternating sum has a relative one, and this far
            out it loses under three digits.
    """

    def __init__(self, groups: int, failures: int) -> None:
        self.late = math.log(max(2.0, failures / 3))
        self._groups = groups
        self._rate = math.sqrt(groups)
        rates = np.arange(groups + 1.0)[:, None]
        extremes = one_step_schemes(groups, failures)
        count = _FIRST_POINTS
        while True:
            angles = np.pi * (np.arange(count) + 0.5) / count
            z = 1j * self._rate / np.tan(angles / 2)
            self._passing = rates / (rates + z)
            # From values of a transform to the terms of its series.
            self._terms = (z + self._rate)[:, None] / count * np.exp(-1j * np.outer(angles, np.arange(2 * count)))
            last_terms = (self.transforms(extremes, False)[0].view(complex) @ self._terms[:, -_LAST_TERMS:]).real
            if np.abs(last_terms).max() < _NEGLIGIBLE * groups:
                break
            count += count // 4

    def transforms(self, at_risk: np.ndarray, running: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """For each scheme, the transform of Y as reals; and if asked, what `running_weights` multiplies."""
        of_at_risk = np.zeros((len(at_risk), self._passing.shape[1]), complex)
        of_running = np.zeros_like(of_at_risk)
        reaching = np.ones_like(of_at_risk)
        for groups in at_risk.T:
            reaching *= self._passing[groups]
            of_at_risk += reaching
            if running:
                of_running += reaching * (1 / groups[:, None])
        if not running:
            return of_at_risk.view(float), None
        return of_at_risk.view(float), np.hstack([of_running.view(float), self._partial_fractions(at_risk)])

    def weights(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The matrix that takes a transform to sums of its function over nodes.

        `nodes` has a row for each rule, and `weights` a further axis for each sum. The result has both axes too.
        """
        x = 2 * self._rate * nodes
        before = np.zeros_like(x)
        now = np.ones_like(x)
        log_scale = -x / 2
        moments = []
        for k in range(self._terms.shape[1]):
            if not k % _RESCALE_EVERY:
                # The polynomials would overflow where their exponential factor underflows.
                size = np.abs(before) + np.abs(now)
                before = before / size
                now = now / size
                log_scale = log_scale + np.log(size)
                scaled = weights * np.exp(np.maximum(log_scale, _LEAST_LOG_SCALE))[..., None]
            moments.append((now[:, None] @ scaled)[:, 0])
            before, now = now, ((2 * k + 1 - x) * now - k * before) / (k + 1)
        both = np.tensordot(self._terms, np.array(moments), 1)
        return np.stack([both.real, -both.imag], 1).reshape(-1, *both.shape[1:])

    def running_weights(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A row for each rule, whose product with a scheme's second transform sums its chance of running."""
        is_late = nodes >= self.late
        early = self.weights(np.minimum(nodes, self.late), (weights * ~is_late)[..., None])[..., 0]
        rates = np.arange(self._groups + 1)[:, None]
        late = [
            np.exp(-rates * (own[chosen] - self.late)) @ weight[chosen]
            for own, weight, chosen in zip(nodes, weights, is_late, strict=True)
        ]
        return np.hstack([early.T, late])

    def _partial_fractions(self, at_risk: np.ndarray) -> np.ndarray:
        """For each scheme and each rate, the weight of its exponential in the chance of running from `late` on."""
        logs = np.log(np.arange(self._groups + 1).clip(min=1))
        sizes = logs[at_risk].sum(1, keepdims=True) - logs[at_risk] - self.late * at_risk
        for other in at_risk.T:
            sizes -= logs[np.abs(at_risk - other[:, None])]
        weights = np.zeros((len(at_risk), len(logs)))
        np.put_along_axis(weights, at_risk, np.exp(sizes) * (-1.0) ** np.arange(at_risk.shape[1])[::-1], 1)
        return weights
