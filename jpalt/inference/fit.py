"""Fits a model to one sample or a batch, and holds the result."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jpalt.backend import map_chunks
from jpalt.base import interval_names
from jpalt.base.arrays import NumberOrArray
from jpalt.base.confidence import central_level, percent
from jpalt.base.errors import InputError, JpaltWarning, as_level, as_whole, require_type, unknown
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.inference.bootstrap import Bootstrap
from jpalt.inference.calibrated import Draws, calibrate
from jpalt.inference.estimates import Estimates, estimate, linearise
from jpalt.inference.fit_file import write_estimates
from jpalt.inference.fit_summary import HIGHER_AT_BOUNDARY, batch_table, estimates_dependence, fit_as_dict, fit_table
from jpalt.inference.goodness import GoodnessOfFit, goodness_of_fit, residuals
from jpalt.inference.hypotheses import Hypothesis, law_hypotheses, shape_hypotheses
from jpalt.inference.intervals import Interval, normal_interval, one_sided, shaped, without_bounds
from jpalt.inference.likelihood_ratio import LikelihoodRatio
from jpalt.inference.profile import Profile, interval_from, profile_bounds, profile_curve
from jpalt.inference.ridges import Ridges, limits, ridges_of, runaways
from jpalt.likelihood.estimators import MLE, BaseEstimator, EstimatorLike, as_estimator
from jpalt.likelihood.fitting import SOLVERS, entry_of
from jpalt.model.base import LifeModel, require_model
from jpalt.model.copulas import LITTLE_KNOWN
from jpalt.model.data import Data
from jpalt.model.data.suitability import check_data
from jpalt.model.parameters import Params
from jpalt.model.status import Status
from jpalt.model.targets import Target, TargetLike
from jpalt.model.targets.parsing import as_target
from jpalt.simulation.simulate import Seed

_SAMPLES_PER_CHUNK = 1 << 15


def fit(
    model: LifeModel,
    data: Data,
    fixed: Params | None = None,
    *,
    solver: str = "newton",
    method: EstimatorLike = "mle",
    search: str | None = None,
) -> Fit:
    """Fit a model to each sample, by maximum likelihood or another method, starting from the data alone.

    A sample without a finite estimate is a result, not an error: its `status` says why, and its estimates are NaN.

    Args:
        model: A `Model` or `CompetingRisks`.
        data: One sample or a batch.
        fixed: Known parameters. Each value is a number, or an array with one for each sample.
        solver: "newton", or "lbfgs" to climb the likelihood by L-BFGS before Newton's method judges the point.
        method: "mle", "spacings", "least_squares", "weighted_least_squares", "cramer_von_mises", "anderson_darling",
            a `Divergence`, or your own `Estimator`.
        search: "thorough" always looks for a second optimum, and "fast" only where the first is in doubt. By default
            one sample is searched thoroughly, and a batch fast. If it is given, resamples are searched so too.

    Returns:
        A `Fit`, whose figures are numbers for one sample and arrays for a batch.

    Raises:
        InputError: If the model cannot describe the data's stress or causes, a known value is out of range, or the
            method does not suit the data.

    Warns:
        JpaltWarning: If one sample has no estimate, a limit of the family is higher than its peak, or the dependence
            of its causes is estimated.

    Example:
        >>> import jpalt as jp
        >>> fit = jp.fit(jp.Model(jp.Weibull), jp.load_dataset("solar_lighting"))
        >>> round(fit.params["acceleration"], 4)
        11.4263
    """
    result = fit_quietly(model, data, fixed, solver, method, search)
    if data.batch_shape:
        return result
    if not result.converged:
        warnings.warn(f"No estimate ({result.status}). {result.explain()}", JpaltWarning, stacklevel=2)
    elif result.higher_at_boundary:
        warnings.warn(HIGHER_AT_BOUNDARY, JpaltWarning, stacklevel=2)
    if estimates_dependence(result):
        warnings.warn(LITTLE_KNOWN, JpaltWarning, stacklevel=2)
    return result


def fit_quietly(
    model: LifeModel,
    data: Data,
    fixed: Params | None = None,
    solver: str = "newton",
    method: EstimatorLike = MLE,
    search: str | None = None,
) -> Fit:
    """`fit`, for callers that report the status themselves."""
    require_type("data", data, Data, "jp.Data(time=[...]), plan.observe(times) or jp.read_data('test.csv')")
    require_model(model)
    estimator = as_estimator(method)
    if solver not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    if not data.time.size:
        raise InputError("The batch holds no samples. Give at least one.")
    known = {}
    for name, value in model.checked({} if fixed is None else fixed, complete=False).items():
        try:
            known[name] = np.broadcast_to(value.copy(), data.batch_shape)
        except ValueError:
            raise InputError(
                f"The fixed {name} has the shape {value.shape}, but the batch has {data.batch_shape}. "
                "Give one number, or one for each sample."
            ) from None
    check_data(model, data, known)
    return Fit(estimate(model, data, known, solver, estimator, search))


class Fit(Tabular):
    """The estimates of a model's parameters. Each figure is a number for one sample, and an array for a batch.

    `fit` and `load_fit` make one. Matrices follow `model.parameters` on their last two axes, and a fixed parameter has
    zeros in them. One that is `at_bound` has NaN. Without an estimate, every figure is NaN.

    Attributes:
        model: The model that was fitted.
        data: The data that it was fitted to.
        method: The name of the estimator, such as "mle" or "divergence(0.5)".
        fixed: The known parameters, by name.

    Example:
        >>> import jpalt as jp
        >>> fit = jp.fit(jp.Model(jp.Weibull), jp.load_dataset("solar_lighting"))
        >>> fit.converged, round(fit.params["shape"], 3), round(fit.stderr["shape"], 3)
        (True, 1.181, 0.281)
        >>> round(fit.interval("B10").estimate, 2)
        1.13
    """

    def __init__(self, fits: Estimates) -> None:
        self._fits = fits
        self.model = fits.model
        self.data = fits.data
        self.method = fits.estimator.name
        self.fixed = {name: unboxed(value) for name, value in fits.fixed.items()}

    def _shaped(self, flat: np.ndarray) -> NumberOrArray:
        return unboxed(flat.reshape((*self.data.batch_shape, *flat.shape[1:])))

    @property
    def estimator(self) -> BaseEstimator:
        """The estimator itself. Its `label` is its name in words, and its `intervals` are those that it has."""
        return self._fits.estimator

    @cached_property
    def params(self) -> dict[str, NumberOrArray]:
        """The estimates, by name."""
        return {name: self._shaped(value.copy()) for name, value in self._fits.params.items()}

    @cached_property
    def stderr(self) -> dict[str, NumberOrArray]:
        """The standard errors, by name. NaN for a distance or an `Estimator`, which have none."""
        errors = {name: linearise(self.model, self._fits.found, as_target(self.model, name)) for name in self.params}
        return {name: self._shaped(at.stderr[:, 0]) for name, at in errors.items()}

    @cached_property
    def converged(self) -> NumberOrArray:
        """Whether the likelihood has a finite maximum, or another method's objective a minimum, and it was found."""
        return self._shaped(self._fits.converged)

    @property
    def higher_at_boundary(self) -> NumberOrArray:
        """Whether a peak was found, but the likelihood is higher still in a limit of the family."""
        return self._shaped(self._fits.found.higher_at_boundary)

    @cached_property
    def at_bound(self) -> dict[str, NumberOrArray]:
        """Whether each parameter is estimated as exactly the end of its range: 0 if `nonnegative`, or Gumbel's 1.

        Such a fit has converged. The parameter has no standard error, and those of the others take it as known.
        """
        return {name: self._shaped(self._fits.at_bound(name)) for name in self.model.parameters}

    @cached_property
    def status(self) -> NumberOrArray:
        """A `Status`, which equals its name as text; for a batch, an array of them."""
        return self._shaped(np.array(list(Status), object)[self._fits.found.status.astype(int)])

    @property
    def status_counts(self) -> dict[str, int]:
        """How many samples ended with each status."""
        counts = np.bincount(self._fits.found.status.astype(int), minlength=len(Status))
        return dict(zip(map(str, Status), counts.tolist(), strict=True))

    @cached_property
    def log_likelihood(self) -> NumberOrArray:
        """At the maximum, without any combinatorial constant. NaN for any method but maximum likelihood."""
        exists = self._fits.converged & self.estimator.has_likelihood
        return self._shaped(np.where(exists, self._fits.found.log_likelihood, np.nan))

    @cached_property
    def covariance(self) -> np.ndarray:
        """The inverse of the observed information; for a `Divergence`, the sandwich covariance."""
        units = self._units()
        size = len(self.model.parameters)
        matrix = np.empty((size, size, len(units[0])))

        def fill(chunk: slice) -> None:
            with np.errstate(over="ignore"):
                for i, j, entry in zip(*np.tril_indices(size), self._fits.found.covariance, strict=True):
                    matrix[i, j, chunk] = matrix[j, i, chunk] = entry[chunk] * units[i][chunk] * units[j][chunk]

        map_chunks(fill, len(units[0]), _SAMPLES_PER_CHUNK)
        return self._shaped(np.moveaxis(matrix, -1, 0))

    @cached_property
    def information(self) -> np.ndarray:
        """The inverse of `covariance` in the free parameters: for maximum likelihood, the observed information."""
        places = range(len(self.model.parameters))
        covariance = np.transpose([[entry_of(self._fits.found.covariance, i, j) for i in places] for j in places])
        is_at_bound = np.stack([self._fits.at_bound(name) for name in self.model.parameters], -1)
        is_blank = is_at_bound[:, :, None] | is_at_bound[:, None, :]
        covariance = np.where(is_blank, np.eye(len(places)), covariance)
        exists = np.isfinite(covariance).all((1, 2), keepdims=True)
        # A 1 on the diagonal for each known parameter makes the matrix invertible, and is taken off again.
        known = np.diag([float(name in self.fixed) for name in self.model.parameters])
        inverse = np.linalg.inv(np.where(exists, covariance + known, np.eye(len(known)))) - known
        units = np.stack(self._units(), -1)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            information = np.where(inverse == 0, 0.0, inverse / units[:, :, None] / units[:, None, :])
        return self._shaped(np.where(exists & ~is_blank, information, np.nan))

    def _units(self) -> list[np.ndarray]:
        """The slope of each parameter along the coordinate that its covariance is held in."""
        return [
            self.model.records[name].bijector.slope(value) * np.ones_like(value)
            for name, value in self._fits.params.items()
        ]

    @property
    def aic(self) -> NumberOrArray:
        """2 k - 2 log L, with k free parameters."""
        return 2 * self._free - 2 * self.log_likelihood

    @property
    def bic(self) -> NumberOrArray:
        """k log n - 2 log L, with k free parameters and n units, censored ones included."""
        return unboxed(self._free * np.log(np.maximum(self.data.counts.units, 1)) - 2 * self.log_likelihood)

    @property
    def _free(self) -> int:
        return len(self.model.parameters) - len(self.fixed)

    @property
    def residuals(self) -> np.ndarray:
        """The fitted cumulative hazard of each row (Cox-Snell residuals): unit exponential if the model holds."""
        return self._shaped(residuals(self._fits))

    def explain(self) -> str:
        """What the status of one sample means. On a ridge, it names the parameters that run away."""
        meaning = self.estimator.explain(self.status)
        if self.status != Status.RIDGE or not self.estimator.has_likelihood:
            return meaning
        return f"{meaning} {runaways(self._fits, self._ridges)}".rstrip()

    @cached_property
    def _ridges(self) -> Ridges:
        return ridges_of(self._fits)

    def limit(self, target: TargetLike) -> NumberOrArray:
        """A target's limit along a ridge, on which the likelihood rises for ever. The status stays "ridge".

        A family often tends to a simpler one there, and then the acceleration, reliabilities and quantiles settle
        although some parameters do not.

        Args:
            target: As in `interval`.

        Returns:
            The estimate itself where there is a maximum. On a ridge, a number if the target has settled to about
            0.03%, the end of its range if it runs away, and NaN if it does neither. NaN for any other status.

        Raises:
            InputError: For a target that the model does not have, or a fit that is not by maximum likelihood.

        Example:
            >>> import jpalt as jp
            >>> fit = jp.fit(jp.Model(jp.Lomax, None), jp.Data([[1, 2, 3]]))
            >>> fit.limit("shape").item(), round(fit.limit("mttf").item(), 4)
            (inf, 2.0)
        """
        wanted = as_target(self.model, target)
        self._needs_likelihood("A limit on a ridge")
        return shaped(self._fits, wanted, limits(self._fits, self._ridges, wanted))

    def interval(
        self,
        target: TargetLike,
        level: float = 0.95,
        method: str | None = None,
        *,
        side: str = "both",
        resamples: int = 1000,
        seed: Seed = 0,
        start: int = 0,
    ) -> Interval:
        """A confidence interval.

        Args:
            target: A parameter's name, a `Target`, text such as "B10", or a function of the parameters.
            level: Between 0 and 1.
            method: "wald", "log" (log-log for a probability, logit between bounds), "profile" or "calibrated". The
                default stays inside the target's range: "log", or "wald" for a target without ends. "calibrated"
                keeps its level with few failures, and also gives the one-sided bounds of a test with no failure at
                some stress. An estimator without standard errors has none of these, and gives the bootstrap's
                "percentile".
            side: "lower" or "upper" gives that one bound at the whole `level`, and the end of the target's range
                in place of the other.
            resamples: How many tests are simulated for "percentile", or for each bound of "calibrated".
            seed: Their seed.
            start: The number of the batch's first sample, to calibrate a long run piece by piece.

        Returns:
            An `Interval`. If a profile meets a point above the estimate, this fit restarts from there, with a warning.

        Raises:
            InputError: For a target that the model does not have, or a method that does not suit the fit.

        Warns:
            JpaltWarning: If a calibrated bound is open only for lack of resamples. Its `reliable` is then false.
        """
        wanted = as_target(self.model, target)
        draws = Draws(resamples=resamples, seed=seed, start=start)
        return one_sided(self._two_sided(wanted, central_level(level, side), method, draws), wanted, side, level)

    def _two_sided(self, wanted: Target, level: float, method: str | None, draws: Draws) -> Interval:
        if not method and not self.estimator.has_covariance:
            return self.bootstrap(draws.resamples, draws.seed, start=draws.start).interval(wanted, level)
        method = method or ("log" if wanted.has_ends else "wald")
        if method in ("bootstrap", *interval_names.BOOTSTRAP):
            raise InputError(f"For the method {method!r}, write fit.bootstrap().interval(target, level, method).")
        if method in interval_names.LIKELIHOOD:
            return self._likelihood_interval(wanted, level, method, draws)
        if method not in interval_names.NORMAL:
            raise unknown("interval method", method, (*interval_names.NORMAL, *interval_names.LIKELIHOOD))
        if not self.estimator.has_covariance:
            reason = self.estimator.refusal(f"has no standard errors, which a {method} interval needs")
            raise InputError(f"{reason} Use fit.bootstrap().interval(target, level).")
        return normal_interval(self._fits, wanted, level, method)

    def _likelihood_interval(self, target: Target, level: float, method: str, draws: Draws) -> Interval:
        self._needs_likelihood(f"A {method} interval")
        profile = profile_bounds(self._fits, target, level)
        self._restart(profile.fits)
        if method == "profile":
            ends = [bound.value for bound in profile.bounds]
            return interval_from(profile.fits, target, method, level, profile.at, ends)
        ends, reliable = calibrate(profile, target, level, draws)
        if not reliable.all():
            warnings.warn(
                f"A {percent(level)} calibrated bound of {target.name} is unreliable (see .reliable). It is open only "
                f"because too few of the {draws.resamples:,} simulated tests gave a likelihood ratio. "
                "Try more resamples, a lower level, or a profile interval.",
                JpaltWarning,
                stacklevel=4,
            )
        return interval_from(profile.fits, target, method, level, profile.at, ends, reliable)

    def _needs_likelihood(self, what: str) -> None:
        if not self.estimator.has_likelihood:
            raise InputError(f"{what} needs a likelihood, which a fit by {self.method} lacks. Fit with method='mle'.")

    def _restart(self, fits: Estimates) -> None:
        """Take over the fits that a profile has moved, and forget every figure of the old ones."""
        if fits is self._fits:
            return
        count = int((fits.found.log_likelihood > self._fits.found.log_likelihood).sum())
        vars(self).clear()
        self.__init__(fits)  # type: ignore[misc]
        if count:
            samples = f" of {count:,} samples" if self.data.batch_shape else ""
            warnings.warn(
                f"A profile met a higher peak, so the estimates{samples} have moved there.", JpaltWarning, stacklevel=5
            )

    def profile(self, target: TargetLike, level: float = 0.99, points: int = 61) -> Profile:
        """The profile log-likelihood of one sample, at evenly spread values across the target's interval.

        Args:
            target: As in `interval`, with a single time or probability.
            level: The level of the interval that the curve spans.
            points: How many values, from 2 to ten million.

        Returns:
            A `Profile`, with the `values` and their `log_likelihood`.

        Raises:
            InputError: For a batch, an array of targets, or a fit that is not by maximum likelihood.

        Example:
            >>> import jpalt as jp
            >>> jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])).profile("rate", points=5).values.shape
            (5,)
        """
        wanted = as_target(self.model, target)
        self._needs_likelihood("A profile")
        if self.data.batch_shape or wanted.shape:
            raise InputError("A profile curve needs one sample and one target. Fit data[i], and give a single time.")
        return profile_curve(self._fits, wanted, as_level(level), as_whole("points", points, least=2))

    def bootstrap(self, resamples: int = 1000, seed: Seed = 0, *, start: int = 0) -> Bootstrap:
        """A parametric bootstrap that replays the plan. Without a known or evident plan, it resamples units.

        Args:
            resamples: How many for each sample.
            seed: A whole number, or a tuple of them.
            start: The number of the batch's first sample, to resample a long run piece by piece.

        Returns:
            A `Bootstrap`. Its resamples are drawn and fitted when first needed.

        Raises:
            InputError: If `resamples`, `seed` or `start` is not a whole number in its range.

        Example:
            >>> import jpalt as jp
            >>> jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])).bootstrap(200, seed=1).missing
            0
        """
        return Bootstrap(self._fits, resamples, seed, start)

    def goodness_of_fit(
        self, resamples: int = 1000, seed: Seed = 0, *, statistic: str = "kolmogorov_smirnov"
    ) -> GoodnessOfFit:
        """A distance between the fit and the data, and its p-values, for the whole test and for each arm.

        Args:
            resamples: How many tests are simulated and refitted for the p-value. With 0 there is no bootstrap.
            seed: Their seed.
            statistic: "kolmogorov_smirnov", "cramer_von_mises" or "anderson_darling", which weighs the tails most.

        Returns:
            A `GoodnessOfFit`. Use its `p_value`: the classical and exact ones ignore that parameters were estimated.

        Raises:
            InputError: If `resamples` or `seed` is not a whole number, zero or more; or for an inspected test, which
                has only the Kolmogorov-Smirnov distance.

        Example:
            >>> import jpalt as jp
            >>> round(jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])).goodness_of_fit(0).distance, 4)
            0.2835
        """
        return goodness_of_fit(self._fits, resamples, seed, statistic)

    def acceleration_test(self) -> LikelihoodRatio:
        """Test that stress has no effect, against either side, by the likelihood ratio.

        Returns:
            The `statistic`, its `degrees_of_freedom` and the `p_value`. NaN unless both fits have a maximum.

        Raises:
            InputError: If the fit estimates no acceleration, or is not by maximum likelihood.

        Example:
            >>> import jpalt as jp
            >>> jp.fit(jp.Model(jp.Weibull), jp.load_dataset("solar_lighting")).acceleration_test().p_value < 0.001
            True
        """
        neutral = {name: value for name, value in self.model.neutral.items() if name not in self.fixed}
        if not neutral:
            raise InputError("This fit does not estimate an acceleration, so there is none to test.")
        self._needs_likelihood("A likelihood-ratio test")
        null = self._refit(self.model, self.data, {**self.fixed, **neutral})
        return LikelihoodRatio.of(self.log_likelihood - null.log_likelihood, len(neutral), "no acceleration")

    def law_test(self) -> LikelihoodRatio:
        """Test the law against a free factor for each level. A small p-value says that the law does not hold.

        Under several stresses a level is a combination of them.
        Levels without failures are left out of both fits, because their free factors have no estimate.

        Returns:
            The likelihood-ratio `statistic`, its `degrees_of_freedom` and the `p_value`.

        Raises:
            InputError: Without a law fitted by maximum likelihood, for a batch, a ramp or a parameter that
                varies, or with failures at no more levels than the law can pass through exactly.

        Example:
            >>> import jpalt as jp
            >>> model = jp.Model(jp.Exponential, law=jp.InversePower(1))
            >>> round(jp.fit(model, jp.Data([8, 1, 2], stress=[1, 2, 4])).law_test().statistic, 3)
            1.046
        """
        self._needs_likelihood("A likelihood-ratio test")
        return self._test(law_hypotheses(self.model, self.data, self.fixed), "the law against free factors")

    def shape_test(self) -> LikelihoodRatio:
        """Test a common shape against one for each level. A small p-value says that the shape changes with stress.

        Each level has a free acceleration in both fits, so a wrong law cannot pass for a changing shape. Levels with
        fewer than two failures are left out of both. The shape is the parameter of that name, or else every
        parameter that has no unit, such as a lognormal's sigma.

        Returns:
            The likelihood-ratio `statistic`, its `degrees_of_freedom` and the `p_value`. NaN unless both fits have a
            maximum.

        Raises:
            InputError: Without a shape fitted by maximum likelihood, for a batch or a ramp, or with two failures at
                fewer than two levels.

        Example:
            >>> import jpalt as jp
            >>> data = jp.Data([9, 10, 11, 0.1, 1, 5], change_time=[float("inf")] * 3 + [0] * 3)
            >>> round(jp.fit(jp.Model(jp.LogNormal), data).shape_test().statistic, 2)
            13.71
        """
        self._needs_likelihood("A likelihood-ratio test")
        return self._test(shape_hypotheses(self.model, self.data, self.fixed), "a common shape")

    def _test(self, hypotheses: tuple[Hypothesis, Hypothesis], name: str) -> LikelihoodRatio:
        null, wider = (self._refit(*each) for each in hypotheses)
        return LikelihoodRatio.of(wider.log_likelihood - null.log_likelihood, wider._free - null._free, name)

    def _refit(self, model: LifeModel, data: Data, fixed: Params) -> Fit:
        return fit_quietly(model, data, fixed, self._fits.solver, self.estimator, self._fits.search)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the whole fit (model, data, plan and estimates) as JSON, for `load_fit`.

        The file holds no code. Of your own `Estimator` it keeps the name and a fingerprint.

        Args:
            path: The file. It appears whole or not at all, and replaces any of that name.

        Returns:
            The path.

        Raises:
            OSError: If the file cannot be written.

        Example:
            >>> import tempfile, jpalt as jp
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])).save(f"{folder}/fit.json").name
            'fit.json'
        """
        return write_estimates(self._fits, path)

    def to_dict(self, intervals: Sequence[Interval] | None = None) -> dict[str, Any]:
        """The fit as plain values, with the keys that `jpalt fit --json` prints.

        Args:
            intervals: Those to include. By default, each parameter's 95% interval from its standard error, if any.

        Returns:
            Dicts, lists, numbers and text. None stands for NaN.

        Example:
            >>> import jpalt as jp
            >>> jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])).to_dict()["status"] == "converged"
            True
        """
        return fit_as_dict(self, intervals or self._of_parameters())

    def _of_parameters(self) -> list[Interval]:
        """Each parameter's default interval, but no bounds where they would take a bootstrap."""
        if self.estimator.has_covariance:
            return [self.interval(name) for name in self.model.parameters]
        return [without_bounds(self._fits, as_target(self.model, name)) for name in self.model.parameters]

    def _table(self) -> Table:
        return batch_table(self) if self.data.batch_shape else fit_table(self, self._of_parameters())
