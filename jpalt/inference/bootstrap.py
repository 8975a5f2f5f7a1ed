"""Bootstrap intervals and bias correction, for one sample or a batch."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jpalt.base import interval_names
from jpalt.base.arrays import NumberOrArray
from jpalt.base.confidence import central_level, percent
from jpalt.base.errors import InputError, JpaltWarning, as_level, unknown
from jpalt.base.memory import require_memory
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.inference.bootstrap_bounds import Bounds, bootstrap_bounds, mean_of_usable, regression_slopes, skewness_along
from jpalt.inference.estimates import Estimates, Linearised, linearise, steepest_direction
from jpalt.inference.intervals import Interval, make_interval, one_sided, shaped
from jpalt.inference.resampling import SOURCES, Resampler
from jpalt.likelihood.fitting import Found
from jpalt.model.status import Status
from jpalt.model.targets import Target, TargetLike
from jpalt.model.targets.parsing import as_target
from jpalt.simulation.simulate import Seed

T = TypeVar("T")
# The most refits that are remembered between calls.
_MOST_KEPT = 1 << 21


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
        self.resamples = self._resampler.resamples
        self.plan = self._resampler.plan
        if fits.data.plan:
            self.source = "plan"
        else:
            self.source = "inferred plan" if self.plan else "units"
        self._fits = fits
        self._count = len(fits.found.status)
        self._kept: dict[tuple[str, int], Any] = {}
        self._by_status = np.full((self._count, len(Status)), -1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Release 0.3.0 had fewer statuses, and no resample ended with a newer one.
        newer = len(Status) - self._by_status.shape[1]
        self._by_status = np.pad(self._by_status, [(0, 0), (0, newer)])

    @property
    def status_counts(self) -> dict[str, NumberOrArray]:
        """How many resamples of each sample ended with each status. All are 0 where the sample itself has no fit."""
        if (self._by_status < 0).any():
            self._require_memory([])
            self._resampler.by_group(self._tally)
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
        # The groups' values, and the copy that joins them.
        numbers = 2 * self._count * self.resamples * math.prod(wanted.shape)
        require_memory(numbers, f"{self._count * self.resamples:,} resamples of {wanted.name}", "Ask for intervals")
        self._require_memory([wanted])
        drawn = np.concatenate(self._resampler.by_group(lambda group: self._drawn(self._refits(group), wanted).value))
        return drawn.reshape(*self._fits.data.batch_shape, *wanted.shape, self.resamples)

    def interval(
        self, target: TargetLike, level: float = 0.95, method: str = "percentile", *, side: str = "both"
    ) -> Interval:
        """A bootstrap interval.

        Args:
            target: A parameter's name, `Reliability(t)`, `Hazard(t)`, `Quantile(p)` or a function of the parameters.
            level: Between 0 and 1.
            method: "percentile", "bca", or "t" (studentised on the log scale, so that it stays in range).
            side: "lower" or "upper" for that one bound, as in `Fit.interval`.

        Returns:
            The interval. Where its `reliable` is false, a `JpaltWarning` says why.

        Raises:
            InputError: For an unknown target or method, a level outside 0 to 1, or "t" without standard errors.

        Example:
            >>> import jpalt as jp
            >>> resampled = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])).bootstrap(200, seed=1)
            >>> rate = resampled.interval("rate", level=0.9)
            >>> rate.lower < rate.estimate < rate.upper
            True
        """
        wanted = as_target(self._fits.model, target)
        (central,) = self.intervals([wanted], [central_level(level, side)], [method])
        return one_sided(central, wanted, side, level)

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
            InputError: For an unknown target or method, a level outside 0 to 1, or "t" without standard errors.

        Example:
            >>> import jpalt as jp
            >>> resampled = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])).bootstrap(200, seed=1)
            >>> [(each.level, each.method) for each in resampled.intervals(["rate"], [0.8, 0.9], ["percentile", "t"])]
            [(0.8, 'percentile'), (0.8, 't'), (0.9, 'percentile'), (0.9, 't')]
        """
        fits = self._fits
        levels = [as_level(level) for level in levels]
        for method in methods:
            if method not in interval_names.BOOTSTRAP:
                raise unknown("bootstrap method", method, interval_names.BOOTSTRAP)
            if method not in fits.estimator.intervals:
                reason = fits.estimator.refusal("has no standard errors, which a bootstrap-t interval needs")
                raise InputError(f"{reason} Use 'percentile' or 'bca'.")
        wanted = [as_target(fits.model, target) for target in targets]
        self._require_memory(wanted)
        originals = [linearise(fits.model, fits.found, target) for target in wanted]

        def bounds_of(group: slice) -> list[Bounds]:
            """In the order of the answers."""
            refits = self._refits(group)
            scores = self._gather("scores", group, self._scores) if "bca" in methods else None
            found = []
            for target, original in zip(wanted, originals, strict=True):
                own: Linearised[np.ndarray] = Linearised._make(each[group] for each in original)
                drawn = self._drawn(refits, target)
                skewness = None if scores is None else self._skewness(group, target, drawn, scores)
                by_method = [bootstrap_bounds(method, target, own, drawn, levels, skewness) for method in methods]
                for by_level in zip(*by_method, strict=True):
                    found += by_level
            return found

        by_answer = zip(*self._resampler.by_group(bounds_of), strict=True)
        asked = itertools.product(zip(wanted, originals, strict=True), levels, methods)
        answers = []
        for ((target, original), level, method), groups in zip(asked, by_answer, strict=True):
            bounds = jax.tree.map(lambda *each: np.concatenate(each), *groups)
            answers.append(make_interval(fits, target, method, level, original, **bounds._asdict()))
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
        self._require_memory([wanted])
        value = linearise(fits.model, fits.found, wanted).value

        def means(group: slice) -> np.ndarray:
            return mean_of_usable(self._drawn(self._refits(group), wanted).value)

        with np.errstate(all="ignore"):
            bias = np.concatenate(self._resampler.by_group(means)) - value
            corrected = value - bias
        least, most = wanted.ends
        corrected = np.where((corrected > least) & (corrected < most), corrected, np.nan)
        return BiasCorrection(
            target=wanted.name,
            estimate=shaped(fits, wanted, value),
            bias=shaped(fits, wanted, bias),
            corrected=shaped(fits, wanted, corrected),
        )

    def describe(self) -> list[str]:
        """Where the resamples came from and how many had no maximum, in sentences for a report."""
        arms = " and ".join(repr(arm.scheme) for arm in self.plan.arms) if self.plan else ""
        tried = self.resamples * int(self._fits.converged.sum())
        missing = tried - int(np.sum(self.status_counts[Status.CONVERGED]))
        source = SOURCES[self.source].format(plan=arms)
        if self._resampler.masking is not None:
            source += " A failure's cause is hidden at random, as often as it is unknown in the data."
        return [source, f"{missing:,} of {tried:,} resamples have no {self._fits.estimator.optimum}."]

    def _table(self) -> Table:
        return Table("Bootstrap", {name: np.ravel(n) for name, n in self.status_counts.items()}, self.describe())

    def _warn_of(self, intervals: list[Interval]) -> None:
        doubtful = [each for each in intervals if np.any(~np.asarray(each.reliable) & ~np.isnan(each.estimate))]
        if doubtful:
            names = ", ".join(dict.fromkeys(each.target for each in doubtful))
            has_profile = self._fits.estimator.has_likelihood
            remedy = "a lower level, or a profile interval" if has_profile else "or a lower level"
            if any(record.includes_low for record in self._fits.model.records.values()):
                remedy += ". An estimate at its bound has no standard error, so BCa and bootstrap-t cannot use it"
            warnings.warn(
                f"The {percent(doubtful[0].level)} bootstrap bounds of {names} are unreliable (see .reliable). "
                f"{self.describe()[1]} A bound needs few of those, and enough resamples beyond it. "
                f"Try more resamples, {remedy}.",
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

    def _require_memory(self, targets: Sequence[Target]) -> None:
        """Refuse, before any work, resamples whose fits and targets could not be held for even one group of samples."""
        points = max((math.prod(target.shape) for target in targets), default=0)
        # Each array is held twice while its pieces are joined.
        each = 2 * (len(jax.tree.leaves(self._fits.found)) + len(Linearised._fields) * points)
        held = self._resampler.group_size * self.resamples
        require_memory(held * each, f"{held:,} resamples", "Use a few thousand, and fewer points of a target")

    def _tally(self, group: slice) -> None:
        """Count a group's statuses, and let its fits go."""
        self._refits(group)

    def _refits(self, group: slice) -> Found[np.ndarray]:
        found = self._gather("refits", group, lambda numbers: self._resampler.refit(numbers, in_place=True).found)
        status = found.status.reshape(-1, self.resamples)
        fitted = self._fits.converged[group]
        self._by_status[group] = np.transpose([(status == each.code).sum(1) * fitted for each in Status])
        if fitted.all():
            return found
        # Resampled units may have an estimate although their sample has none. They must not give it bounds.
        unfitted = np.repeat(np.where(fitted, 0.0, np.nan), self.resamples)
        return found._replace(params=[each + unfitted for each in found.params])

    def _scores(self, numbers: slice) -> np.ndarray:
        """The score of each resample at its sample's estimate, as (resamples, parameters)."""
        owners = self._resampler.owners(numbers)
        params = {name: value[owners] for name, value in self._fits.params.items()}
        return np.stack(self._fits.estimator.scores(self._fits.model, params, self._resampler.data(numbers)), -1)

    def _drawn(self, refits: Found[np.ndarray], target: Target) -> Linearised:
        """The target in each resample, as (samples, points, resamples)."""
        at = linearise(self._fits.model, refits, target)
        return Linearised._make(each.reshape(-1, self.resamples, each.shape[1]).swapaxes(1, 2) for each in at)

    def _skewness(self, group: slice, target: Target, drawn: Linearised, scores: np.ndarray) -> np.ndarray:
        """Of the part of the target's estimate that is linear in the score. BCa's acceleration is a sixth of it."""
        fits = self._fits
        scores = scores.reshape(-1, self.resamples, scores.shape[-1])
        if fits.estimator.rewrites_rows:
            own = jax.tree.map(lambda each: each[group], fits.found)
            direction = np.stack(steepest_direction(fits.model, own, target), -1)
        else:
            # The covariance is not the inverse curvature of such an objective, so the resamples give the direction.
            scores = scores[..., [name not in fits.fixed for name in fits.model.parameters]]
            direction = regression_slopes(drawn.unbounded, scores)
        return skewness_along(direction, scores)
