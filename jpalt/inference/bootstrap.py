"""Bootstrap intervals and bias correction, for one sample or a batch."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jpalt.backend import Ragged, batched, over_rows
from jpalt.base.arrays import Array, NumberOrArray
from jpalt.base.confidence import normal_quantile, percent
from jpalt.base.errors import JpaltWarning, as_level, unknown
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.inference.estimates import Estimates, Linearised, linearise, objective_rows, steepest_direction
from jpalt.inference.intervals import Interval, make_interval, shaped
from jpalt.inference.resampling import SOURCES, Resampler
from jpalt.likelihood.fitting import Found
from jpalt.likelihood.terms import row_terms
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations, as_ragged
from jpalt.model.parameters import Params
from jpalt.model.status import Status
from jpalt.model.targets import RANGES, Target, TargetLike
from jpalt.model.targets.parsing import as_target
from jpalt.simulation.simulate import Seed

T = TypeVar("T")
METHODS = ("percentile", "bca", "t")
_MOST_KEPT = 1 << 21
_TIE = 1e-6  # of a standard error


@dataclass(frozen=True, repr=False, eq=False)
class BiasCorrection(Tabular):
    """An estimate, the mean of its resamples less the estimate, and the estimate less that bias.

    `corrected` is NaN where the correction would leave the target's range. `Bootstrap.bias` makes one.

    Example:
        >>> import jpalt as jp
        >>> rate = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 4])).bootstrap(200, seed=1).bias("rate")
        >>> rate.corrected < rate.estimate
        True
    """

    target: str
    estimate: NumberOrArray
    bias: NumberOrArray
    corrected: NumberOrArray

    def _table(self) -> Table:
        columns = {name: np.ravel(getattr(self, name)) for name in ("estimate", "bias", "corrected")}
        return Table(f"Bootstrap bias of {self.target}", columns)


class Bootstrap(Tabular):
    """The bootstrap of a fit. Make one with `Fit.bootstrap`.

    Resamples are drawn and fitted when first needed. Up to about two million fits are kept. Past that, each call
    works through the same resamples in chunks and keeps only its answer, so ask `intervals` for everything at once.
    Resamples without a maximum are never redrawn: they are counted in `missing`, and left out of the bounds.

    Attributes:
        resamples: How many for each sample.
        source: "plan", "inferred plan" or "units".
        plan: The plan that is replayed, or None.

    Example:
        >>> import jpalt as jp
        >>> resampled = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 4])).bootstrap(200, seed=1)
        >>> resampled.source, resampled.values("rate").shape
        ('inferred plan', (200,))
    """

    def __init__(self, fits: Estimates, resamples: int, seed: Seed, start: int = 0) -> None:
        self._resampler = Resampler(fits, resamples, seed, start)
        self.resamples, self.plan = self._resampler.resamples, self._resampler.plan
        self.source = "plan" if fits.data.plan else "inferred plan" if self.plan else "units"
        self._fits, self._count = fits, len(fits.found.status)
        self._kept: dict[tuple[str, int], Any] = {}
        self._by_status = np.full((self._count, len(Status)), -1)

    @property
    def status_counts(self) -> dict[str, NumberOrArray]:
        """How many resamples of each sample ended with each status. All are 0 where the sample itself has no fit."""
        if (self._by_status < 0).any():
            self._resampler.by_group(self._refits)
        return {str(s): unboxed(self._by_status[:, s.code].reshape(self._fits.data.batch_shape)) for s in Status}

    @property
    def missing(self) -> NumberOrArray:
        """How many resamples of each sample have no maximum."""
        return self.resamples - self.status_counts[Status.CONVERGED]

    def values(self, target: TargetLike) -> np.ndarray:
        """The target in every resample.

        Args:
            target: As in `interval`.

        Returns:
            An array with the resamples on its last axis; NaN in those without a maximum.

        Raises:
            InputError: For a target that the model does not have.
        """
        wanted = as_target(self._fits.model, target)
        drawn = np.concatenate(self._resampler.by_group(lambda group: self._drawn(self._refits(group), wanted).value))
        return drawn.reshape(*self._fits.data.batch_shape, *wanted.shape, self.resamples)

    def interval(self, target: TargetLike, level: float = 0.95, method: str = "percentile") -> Interval:
        """A bootstrap interval.

        Args:
            target: A parameter's name, `Reliability(t)`, `Hazard(t)`, `Quantile(p)` or a function of the parameters.
            level: Between 0 and 1.
            method: "percentile", "bca", or "t" (studentised on the log scale, so that it stays in range).

        Returns:
            The interval. Where its `reliable` is false, a `JpaltWarning` says why.

        Raises:
            InputError: For an unknown target or method, or a level outside 0 to 1.

        Example:
            >>> import jpalt as jp
            >>> resampled = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])).bootstrap(200, seed=1)
            >>> rate = resampled.interval("rate", level=0.9)
            >>> rate.lower < rate.estimate < rate.upper
            True
        """
        return self.intervals([target], [level], [method])[0]

    def intervals(
        self, targets: Sequence[TargetLike], levels: Sequence[float] = (0.95,), methods: Sequence[str] = ("percentile",)
    ) -> list[Interval]:
        """Every target at every level by every method, in that nesting, from one pass over the resamples.

        Args:
            targets: Each as in `interval`.
            levels: Each between 0 and 1.
            methods: Any of "percentile", "bca" and "t".

        Returns:
            An `Interval` for each combination. The method varies fastest.

        Raises:
            InputError: For an unknown target or method, or a level outside 0 to 1.

        Example:
            >>> import jpalt as jp
            >>> resampled = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])).bootstrap(200, seed=1)
            >>> [(each.level, each.method) for each in resampled.intervals(["rate"], [0.8, 0.9], ["percentile", "t"])]
            [(0.8, 'percentile'), (0.8, 't'), (0.9, 'percentile'), (0.9, 't')]
        """
        fits, levels = self._fits, [as_level(level) for level in levels]
        for method in set(methods) - set(METHODS):
            raise unknown("bootstrap method", method, METHODS)
        wanted = [as_target(fits.model, target) for target in targets]
        originals = [linearise(fits.model, fits.found, target) for target in wanted]

        def bounds(group: slice) -> list[tuple[np.ndarray, np.ndarray]]:
            refits, found = self._refits(group), []
            scores = self._gather("scores", group, self._scores) if "bca" in methods else None
            for target, original in zip(wanted, originals, strict=True):
                own, drawn = Linearised(*(each[group] for each in original)), self._drawn(refits, target)
                skewness = None if scores is None else self._skewness(group, target, scores)
                by_method = [_bounds(method, target, own, drawn, levels, skewness) for method in methods]
                found += [each[index] for index in range(len(levels)) for each in by_method]
            return found

        results, answers = zip(*self._resampler.by_group(bounds), strict=True), []
        for target, original in zip(wanted, originals, strict=True):
            for level, method in ((level, method) for level in levels for method in methods):
                ends, reliable = map(np.concatenate, zip(*next(results), strict=True))
                columns = (original.value, original.stderr, ends[..., 0], ends[..., 1])
                answers.append(make_interval(fits, target, method, level, columns, reliable))
        self._warn_of(answers)
        return answers

    def bias(self, target: TargetLike) -> BiasCorrection:
        """The bias of an estimate, from the mean of the resamples that have a maximum, and its correction.

        Args:
            target: As in `interval`.

        Returns:
            The `estimate`, its `bias` and the `corrected` estimate, which is NaN if it would leave the target's range.

        Raises:
            InputError: For a target that the model does not have.

        Example:
            >>> import jpalt as jp
            >>> jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])).bootstrap(200, seed=1).bias("rate").bias > 0
            True
        """
        fits = self._fits
        wanted = as_target(fits.model, target)
        value = linearise(fits.model, fits.found, wanted).value
        with np.errstate(all="ignore"):
            means = self._resampler.by_group(lambda group: _mean(self._drawn(self._refits(group), wanted).value))
            bias = np.concatenate(means) - value
            least, most = RANGES[wanted.range]
            corrected = np.where((value - bias > least) & (value - bias < most), value - bias, np.nan)
        return BiasCorrection(wanted.name, *(shaped(fits, wanted, each) for each in (value, bias, corrected)))

    def describe(self) -> list[str]:
        """Where the resamples came from and how many had no maximum, in sentences for a report."""
        arms = " and ".join(repr(arm.scheme) for arm in self.plan.arms) if self.plan else ""
        tried = self.resamples * int(self._fits.converged.sum())
        missing = tried - int(np.sum(self.status_counts[Status.CONVERGED]))
        source = SOURCES[self.source].format(plan=arms)
        if self._resampler.masking is not None:
            source += " A failure's cause is hidden at random, as often as it is unknown in the data."
        return [source, f"{missing:,} of {tried:,} resamples have no maximum."]

    def _table(self) -> Table:
        return Table("Bootstrap", {name: np.ravel(n) for name, n in self.status_counts.items()}, self.describe())

    def _warn_of(self, intervals: list[Interval]) -> None:
        doubtful = [each for each in intervals if np.any(~np.asarray(each.reliable) & ~np.isnan(each.estimate))]
        if doubtful:
            names = ", ".join(dict.fromkeys(each.target for each in doubtful))
            warnings.warn(
                f"The {percent(doubtful[0].level)} bootstrap bounds of {names} are unreliable (see .reliable). "
                f"{self.describe()[1]} A bound needs few of those, and enough resamples beyond it. "
                "Try more resamples, a lower level, or a profile interval.",
                JpaltWarning,
                stacklevel=3,
            )

    def _gather(self, name: str, group: slice, work: Callable[[slice], T]) -> T:
        """`Resampler.gather`, remembered if all the resamples are few enough to keep."""
        if self._count * self.resamples > _MOST_KEPT:
            return self._resampler.gather(group, work)
        if (name, group.start) not in self._kept:
            self._kept[name, group.start] = self._resampler.gather(group, work)
        return self._kept[name, group.start]

    def _refits(self, group: slice) -> Found[np.ndarray]:
        found = self._gather("refits", group, lambda numbers: self._resampler.refit(numbers).found)
        status, fitted = found.status.reshape(-1, self.resamples), self._fits.converged[group]
        self._by_status[group] = np.transpose([(status == each.code).sum(1) * fitted for each in Status])
        if fitted.all():
            return found
        unfitted = np.repeat(np.where(fitted, 0.0, np.nan), self.resamples)
        return found._replace(params=[each + unfitted for each in found.params])

    def _scores(self, numbers: slice) -> np.ndarray:
        owners = self._resampler.owners(numbers)
        params = {name: value[owners] for name, value in self._fits.params.items()}
        rows = objective_rows(self._fits.model, self._resampler.data(numbers), self._fits.method)
        return np.stack(batched(_score, self._fits.model)(params, as_ragged(rows)), -1)

    def _drawn(self, refits: Found[np.ndarray], target: Target) -> Linearised:
        """The target in each resample, as (samples, points, resamples)."""
        at = linearise(self._fits.model, refits, target)
        return Linearised(*(each.reshape(-1, self.resamples, each.shape[1]).swapaxes(1, 2) for each in at))

    def _skewness(self, group: slice, target: Target, scores: np.ndarray) -> np.ndarray:
        """Of the score in the direction that the target is hardest to estimate in. BCa's acceleration is a sixth."""
        own = jax.tree.map(lambda each: each[group], self._fits.found)
        direction = np.stack(steepest_direction(self._fits.model, own, target), -1)
        with np.errstate(all="ignore"):
            along = np.einsum("spk,srk->spr", direction, scores.reshape(-1, self.resamples, scores.shape[-1]))
            along -= _mean(along)[..., None]
            return _mean(along * along * along) / _mean(along * along) ** 1.5


def _score(model: LifeModel, params: Params, rows: Ragged) -> list[Array]:
    def slopes(row: Observations[Array]) -> list[Array]:
        def slope(name: str) -> Array:
            gain, loss = jax.jvp(lambda x: row_terms(model, {**params, name: x}, row), (params[name],), (1.0,))[1]
            return gain - loss

        return [slope(name) for name in model.parameters]

    return over_rows(slopes, rows)


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, -1) / (~np.isnan(values)).sum(-1)


def _bounds(
    method: str, target: Target, own: Linearised, drawn: Linearised, levels: list[float], skewness: np.ndarray | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each level, the bounds as (samples, points, 2), and whether they are reliable."""
    from scipy.special import ndtr, ndtri

    centre, spread, known = own.unbounded[..., None], own.unbounded_stderr[..., None], own.unbounded_stderr == 0
    results = []
    with np.errstate(all="ignore"):
        ordered = np.sort((centre - drawn.unbounded) / drawn.unbounded_stderr if method == "t" else drawn.value, -1)
        usable = (~np.isnan(ordered)).sum(-1, keepdims=True)
        for level in levels:
            z = normal_quantile(level) * np.array([-1.0, 1.0])
            if method == "bca":
                assert skewness is not None
                # With counted data many resamples repeat the estimate, up to the rounding of the search.
                gap, slack = ordered - own.value[..., None], _TIE * own.stderr[..., None]
                below = 0.5 * ((gap < -slack).sum(-1) + (gap <= slack).sum(-1))
                bias = ndtri(below[..., None] / usable)
                z = bias + (bias + z) / np.maximum(1 - skewness[..., None] / 6 * (bias + z), 0)
            shares = ndtr(z)
            ends = _quantiles(ordered, usable, shares)
            ends = target.bounded(centre + spread * ends) if method == "t" else ends
            # Resamples without a maximum could all belong beyond a bound, so they must be few beside that tail.
            few_missing = ordered.shape[-1] - usable[..., 0] <= ordered.shape[-1] * (1 - level) / 4
            inside = (np.minimum(shares, 1 - shares) * (usable + 1) >= 1).all(-1)
            results.append((np.where(known[..., None], own.value[..., None], ends), known | (few_missing & inside)))
    return results


def _quantiles(ordered: np.ndarray, usable: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Order statistic (n + 1) p of the first n = `usable` values, interpolated."""
    rank = np.clip(np.nan_to_num(shares) * (usable + 1) - 1, 0, np.maximum(usable - 1, 0))
    low, high = (np.take_along_axis(ordered, each(rank).astype(int), -1) for each in (np.floor, np.ceil))
    return np.where(np.isnan(shares), math.nan, np.where(low == high, low, low + rank % 1 * (high - low)))
