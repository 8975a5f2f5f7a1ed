"""The criterion and the duration of very many progressive schemes at once, under a few histories of stress.

Both are linear in a function of the scheme alone: the mean number at risk Y, or the chance of running. With g_i groups
at risk before the i-th failure, the Laplace transform of Y is

    sum over i of the product over j <= i of  g_j / (g_j + z),

in which nothing cancels on the imaginary axis. Weeks's method inverts it there, as a series of Laguerre functions. So
the lifetime gives one weight for each z, and a scheme costs only its transform and a product with those weights.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from jpalt.backend import slices
from jpalt.base.tanh_sinh import stretched, tanh_sinh
from jpalt.design.criteria import loss_of
from jpalt.design.information.duration import panels
from jpalt.design.information.integrals import failure_at, square
from jpalt.design.information.planning_values import taken
from jpalt.design.search.optimum import Question, Verdict, excess_of
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress

_ONE_THREAD = 1 << 18  # multiplications
_NEGLIGIBLE = 1e-12  # the last terms of a series, as a share of the groups


def one_step_schemes(groups: int, failures: int) -> np.ndarray:
    """The groups at risk in each scheme that removes all its spare groups at one failure, Type II first."""
    seen = np.arange(failures)
    return np.where(seen <= seen[::-1, None], groups, failures) - seen


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T, in tiles that BLAS keeps on one thread. Its other threads would spin between the products."""
    side, product = math.isqrt(_ONE_THREAD // left.shape[1]), np.empty((len(left), len(right)))
    for rows, columns in itertools.product(slices(0, len(left), side), slices(0, len(right), side)):
        product[rows, columns] = left[rows] @ right[columns].T
    return product


class Weeks:
    """Transforms of the schemes with given groups and failures. Time is the cumulative hazard of one group."""

    def __init__(self, groups: int, failures: int) -> None:
        self._rate, count, rates = math.sqrt(groups), 16, np.arange(groups + 1.0)[:, None]
        extremes = one_step_schemes(groups, failures)
        while True:
            angles = np.pi * (np.arange(count) + 0.5) / count
            z = 1j * self._rate / np.tan(angles / 2)
            self._passing = rates / (rates + z)
            # From values of a transform to the terms of its series.
            self._terms = (z + self._rate)[:, None] / count * np.exp(-1j * np.outer(angles, np.arange(2 * count)))
            last_terms = (self.transforms(extremes, False)[0].view(complex) @ self._terms[:, -8:]).real
            if np.abs(last_terms).max() < _NEGLIGIBLE * groups:
                break
            count += count // 4

    def transforms(self, at_risk: np.ndarray, running: bool) -> np.ndarray:
        """For each row of groups at risk, the transform of Y, and maybe that of the chance of running, as reals."""
        sums = np.zeros((1 + running, len(at_risk), self._passing.shape[1]), complex)
        reaching = np.ones_like(sums[0])
        for groups in at_risk.T:
            reaching *= self._passing[groups]
            sums[0] += reaching
            if running:
                sums[1] += reaching * (1 / groups[:, None])
        return sums.view(float)

    def weights(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The matrix that takes a transform to sums of its function over nodes.

        `nodes` has a row for each history, and `weights` a further axis for each sum. The result has both axes too.
        """
        x = 2 * self._rate * nodes
        before, now, log_scale, moments = np.zeros_like(x), np.ones_like(x), -x / 2, []
        for k in range(self._terms.shape[1]):
            if not k % 32:
                # The polynomials would overflow where their exponential factor underflows.
                size = np.abs(before) + np.abs(now)
                before, now, log_scale = before / size, now / size, log_scale + np.log(size)
                scaled = weights * np.exp(np.maximum(log_scale, -500.0))[..., None]
            moments.append((now[:, None] @ scaled)[:, 0])
            before, now = now, ((2 * k + 1 - x) * now - k * before) / (k + 1)
        both = np.tensordot(self._terms, np.array(moments), 1)
        return np.stack([both.real, -both.imag], 1).reshape(-1, *both.shape[1:])


class Screen:
    """Judges schemes that have the sizes and the time limit of a given one, for one setting.

    Each level and change time of `stress` is one number, or has an entry for each of the `histories`.
    """

    def __init__(self, question: Question, like: Scheme, weeks: Weeks, stress: Stress, histories: int) -> None:
        self._question, self._like, self._weeks = question, like, weeks
        self._settings = question.settings.take(np.zeros(histories, int))
        self._stress = stress.map(lambda each: np.broadcast_to(each, histories))
        with np.errstate(all="ignore"):
            self._information = self._information_weights()
            self._duration = None if question.max_duration is None else self._duration_weights()

    def judge(self, at_risk: np.ndarray) -> Verdict:
        """The verdict on each row of groups at risk, with a row for each history and a column for each scheme."""
        question, transforms = self._question, self._weeks.transforms(at_risk, self._duration is not None)
        entries = _product(self._information, transforms[0]).reshape(-1, self._settings.count, len(at_risk))
        with np.errstate(all="ignore"):
            loss = loss_of(square(entries), question.criterion.gradients)
            excess = np.zeros_like(loss)
            if self._duration is not None and question.max_duration is not None:
                start, early, late = self._duration
                duration = (
                    start[:, None] + _product(early, transforms[1]) + _product(late, self._partial_fractions(at_risk))
                )
                excess = excess_of(duration, question.max_duration)
        return Verdict(loss, excess, np.broadcast_to(True, loss.shape))

    def _information_weights(self) -> np.ndarray:
        like, settings, count = self._like, self._settings, self._settings.count
        bounds = np.array([np.zeros(count), *self._stress.changes, np.full(count, math.inf)])
        reached = like.group_size * settings.cumulative_hazard(
            bounds.clip(max=min(like.time_limit, 1e150)), self._stress
        )
        edges, scale = np.fmin(reached, 32 + math.log(like.failures)).T[..., None], 1 / like.groups
        nodes = 64 + math.ceil(48 * math.sqrt(like.failures))
        span = np.log1p(np.maximum(np.diff(edges, axis=1), 0.0) / scale)
        offset, weight = stretched(*tanh_sinh(np.arange(nodes), nodes), span, scale)
        x = edges[:, :-1] + offset
        spread = np.broadcast_arrays(np.arange(count)[:, None, None], x, bounds.T[:, :-1, None], bounds.T[:, 1:, None])
        history, flat, begins, ends = map(np.ravel, spread)
        found = settings.take(history).run(
            failure_at, taken(self._stress, history), flat / like.group_size, begins, ends
        )
        places = square(np.arange(len(found.triangle)))[np.ix_(settings.free, settings.free)]
        products = np.array(found.triangle)[places[np.tril_indices(len(places))]] * weight.ravel()
        weights = self._weeks.weights(x.reshape(count, -1), products.T.reshape(count, -1, len(products)))
        return np.ascontiguousarray(weights.T).reshape(-1, len(weights))

    @property
    def _late(self) -> float:
        """From here on, the chance of running is taken from its alternating sum.

        Weeks's series has an even absolute error, which a heavy tail would magnify. The sum has a relative one, and
        this far out it loses under three digits.
        """
        return math.log(max(2.0, self._like.failures / 3))

    def _duration_weights(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        like, settings = self._like, self._settings
        low, high, last = 1e-8 / like.groups, 600.0, min(like.time_limit, 1e300)
        smooth = np.geomspace(0.1 / like.groups, high, math.ceil(16 * (2 + math.sqrt(like.failures))))
        levels = np.append(np.geomspace(low, smooth[0], 8), smooth) / like.group_size
        times = np.clip(settings.time_at(levels[:, None], self._stress), 1e-300, last)
        fill = times[-1] * np.geomspace(1e-6, 1, 12)[:, None]
        edges = np.sort(np.clip([*times, *fill, *self._stress.changes], times[0], times[-1]), 0)
        time, weight = (each.T for each in panels(edges))
        x = np.fmin(like.group_size * settings.cumulative_hazard(time.T, self._stress).T, 1e4)
        early = self._weeks.weights(np.minimum(x, self._late), (weight * (x < self._late))[..., None])[..., 0]
        rates = np.arange(like.groups + 1)[:, None]
        late = [
            np.exp(-rates * (own[own >= self._late] - self._late)) @ each[own >= self._late]
            for own, each in zip(x, weight, strict=True)
        ]
        return edges[0], early.T, np.array(late)

    def _partial_fractions(self, at_risk: np.ndarray) -> np.ndarray:
        """For each scheme and each rate, the weight of its exponential in the chance of running from `_late` on."""
        logs = np.log(np.arange(self._like.groups + 1).clip(min=1))
        sizes = logs[at_risk].sum(1, keepdims=True) - logs[at_risk] - self._late * at_risk
        for other in at_risk.T:
            sizes -= logs[np.abs(at_risk - other[:, None])]
        weights = np.zeros((len(at_risk), len(logs)))
        np.put_along_axis(weights, at_risk, np.exp(sizes) * (-1.0) ** np.arange(at_risk.shape[1])[::-1], 1)
        return weights
