"""The result of `posterior`, which is the same whichever method made it."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import NumberOrArray
from jpalt.base.confidence import central_level
from jpalt.base.errors import InputError, JpaltWarning, as_floats
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.bayes import prediction, stored
from jpalt.bayes.cautions import CAUTIONS
from jpalt.bayes.engines.approximations import Approximation
from jpalt.bayes.engines.base import Engine
from jpalt.bayes.engines.draws import Diagnostics
from jpalt.bayes.estimates import minimise
from jpalt.bayes.losses import Loss, SquaredError, as_loss
from jpalt.bayes.quantiles import Summaries, Summary, as_probabilities, interval_kind
from jpalt.bayes.reasons import Verdicts
from jpalt.bayes.results import Bounds, Estimate, explanations
from jpalt.model.copulas import DEPENDENCE, LITTLE_KNOWN
from jpalt.model.data import Data
from jpalt.model.stress import Stress
from jpalt.model.targets import Parameter, Target, TargetLike
from jpalt.model.targets.parsing import as_target


class Posterior(Tabular):
    """The posterior of each sample. Results are numbers for one sample, and arrays for a batch.

    Attributes:
        model: The model.
        data: The data.
        method: The one that was used, such as "quadrature".
        parameters: The names of the parameters that are not fixed.
        priors: The prior of each, as text.
        fixed: The values of the others.
        proper: Whether there is a posterior. Where there is none, every result is NaN.
        reason: Why there is none, or "".
        mend: What would give one, or "".
        error: For quadrature and importance sampling, a measured bound on the relative error of the normalising
            constant. For a Markov chain, the largest Monte Carlo standard error of a parameter's location, in
            posterior standard deviations. For an approximation, NaN.
        cautions: For each doubt that the method can raise, such as "chains that have not mixed", whether it holds.

    Example:
        The posterior of this rate is Gamma(5, 10).

        >>> import jpalt as jp
        >>> post = jp.posterior(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6]), {"rate": "Gamma(2, 1)"})
        >>> round(post.estimate("rate").value, 3), round(post.median("rate"), 3), round(post.quantile("rate", 0.9), 2)
        (0.5, 0.467, 0.8)
        >>> [round(each.value, 3) for each in post.estimates("rate", ["SquaredError", "GeneralEntropy(1)"])]
        [0.5, 0.4]
        >>> round(post.interval("rate").upper, 2), round(post.density("rate", 0.5), 2)
        (1.02, 1.75)
        >>> round(post.predict(level=0.9).upper, 1), round(post.predictive_quantile(0.5), 2)
        (8.2, 1.49)
    """

    def __init__(self, engine: Engine, data: Data) -> None:
        self._adopt(engine, data)
        if not self._samples.batch:
            for note in explanations(self.reason, self.mend) or self._doubts():
                warnings.warn(note, JpaltWarning, stacklevel=3)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_engine" in state:
            vars(self).update(state)
        else:
            self._adopt(stored.engine_of(state), state["data"])

    def _adopt(self, engine: Engine, data: Data) -> None:
        samples = engine.samples
        self._engine = engine
        self._samples = samples
        self._verdicts = Verdicts(engine)
        self._proper = self._verdicts.proper
        self.model = samples.model
        self.data = data
        self.method = engine.method
        self.parameters = samples.names
        self.priors = {name: prior.text for name, prior in samples.priors.items()}
        self.fixed = {name: unboxed(value) for name, value in samples.fixed.items()}
        self.proper = self._shaped(self._proper)
        self.reason = self._shaped(self._verdicts.reason)
        self.mend = self._shaped(self._verdicts.mend)
        self.error = self._shaped(engine.stated_error(engine.indicator))
        flags = engine.cautions() | {"modes": engine.survey.has_several_modes}
        self.cautions = {CAUTIONS[key].phrase: self._shaped(flag & self._proper) for key, flag in flags.items()}

    def estimate(self, target: TargetLike, loss: Loss | str | None = None) -> Estimate:
        """The estimate that minimises the posterior mean of a loss, squared error by default, and that mean.

        Args:
            target: A parameter's name, `Reliability(t)`, `Hazard(t)`, `Quantile(p)`, `MeanLife()` or a function of
                the parameters. The shape of an array of times or probabilities follows that of the batch.
            loss: A loss, or text such as "Linex(0.5)".

        Returns:
            Its `value`, its `risk` and whether it `exists`. Where an integral diverges, the value is NaN, with a
            `reason`.

        Raises:
            InputError: For an unknown target or loss, or a parameter that is fixed.
        """
        found = self._estimates(self._target(target), [SquaredError() if loss is None else as_loss(loss)])
        self._warn(_faults(found))
        return found[0]

    def estimates(self, target: TargetLike, losses: Sequence[Loss | str]) -> list[Estimate]:
        """`estimate` under each of several losses, which share much of the work.

        Args:
            target: As in `estimate`.
            losses: A list of losses, or of their texts.

        Returns:
            An estimate for each loss, in their order.

        Raises:
            InputError: For an unknown target or loss, or if `losses` is not a list.
        """
        if not isinstance(losses, list | tuple):
            raise InputError(f"losses is {losses!r}, but it must be a list, such as ['SquaredError', 'Linex(0.5)'].")
        found = self._estimates(self._target(target), list(map(as_loss, losses)))
        self._warn(_faults(found))
        return found

    def quantile(self, target: TargetLike, probability: ArrayLike) -> NumberOrArray:
        """The value below which a target lies with a posterior probability.

        Args:
            target: As in `estimate`.
            probability: Between 0 and 1, or an array of such.

        Returns:
            A number, or an array with the axes of the batch, the target and the probabilities.

        Raises:
            InputError: For an unknown target, or a probability out of range.
        """
        shares = as_probabilities(probability)
        target = self._target(target)
        found = self._of_target(target, lambda each: each.quantiles(shares))
        self._warn(_doubt_of_quantiles(target.name, found))
        return _with_last(found.values, shares.shape)

    def median(self, target: TargetLike) -> NumberOrArray:
        """The posterior median, which exists whenever the posterior does.

        Args:
            target: As in `estimate`.

        Returns:
            A number, or an array with the axes of the batch and the target.

        Raises:
            InputError: For an unknown target, or a parameter that is fixed.
        """
        return self.quantile(target, 0.5)

    def interval(
        self, target: TargetLike, level: float = 0.95, method: str = "equal_tailed", *, side: str = "both"
    ) -> Bounds:
        """A credible interval.

        Args:
            target: As in `estimate`.
            level: The posterior probability between the bounds.
            method: "equal_tailed" or "shortest".
            side: "lower" or "upper" gives that one bound at the whole `level`, and the end of the target's range as
                the other. The method then makes no difference.

        Returns:
            The `lower` and `upper` bounds, with the median as their `estimate`.

        Raises:
            InputError: For an unknown target, method or side, or a level outside 0 to 1.
        """
        bounds = self._interval(self._target(target), level, method, side)
        self._warn(bounds.describe())
        return bounds

    def density(self, target: TargetLike, values: ArrayLike) -> NumberOrArray:
        """The marginal posterior density of a target.

        Args:
            target: As in `estimate`.
            values: Where to evaluate it.

        Returns:
            A number, or an array with the axes of the batch, the target and the values.

        Raises:
            InputError: For an unknown target, or values that are not numbers.
        """
        points = as_floats("values", values)
        found = self._of_target(self._target(target), lambda each: each.densities(points))
        return _with_last(found.values, points.shape)

    def predict(
        self,
        rank: int = 1,
        size: int = 1,
        level: float = 0.95,
        change_time: ArrayLike | None = None,
        method: str = "equal_tailed",
        *,
        stress: ArrayLike | Stress | None = None,
        cause: str | None = None,
        side: str = "both",
    ) -> Bounds:
        """Bounds on the time of the `rank`-th failure among `size` new units, with its median.

            P(Y <= y) = E[I_F(y)(rank, size - rank + 1)]

        The mean is over the joint posterior, since the new units share one unknown set of parameters.

        Args:
            rank: 1 for the first failure.
            size: How many units.
            level: The probability between the bounds.
            change_time: When their stress is raised: never by default, and 0 for stress throughout.
            method: "equal_tailed" or "shortest".
            stress: Their constant level or their `Stress`, for a model with a law.
            cause: Under competing risks, take this cause as if it were the only one.
            side: "lower" or "upper" for that one bound, as in `interval`.

        Returns:
            The `lower` and `upper` bounds, with the median as their `estimate`.

        Raises:
            InputError: If the rank exceeds the size, or the model does not have that stress or cause.
        """
        units = prediction.new_units(self._samples, rank, size, change_time, stress, cause)
        bounds = self._predict(units, level, method, side)
        self._warn(bounds.describe())
        return bounds

    def predictive_quantile(
        self,
        probability: ArrayLike,
        rank: int = 1,
        size: int = 1,
        change_time: ArrayLike | None = None,
        *,
        stress: ArrayLike | Stress | None = None,
        cause: str | None = None,
    ) -> NumberOrArray:
        """The time by which the `rank`-th failure among `size` new units has come, with a given probability.

        Args:
            probability: Between 0 and 1, or an array of such.
            rank: 1 for the first failure.
            size: How many units.
            change_time: When their stress is raised: never by default, and 0 for stress throughout.
            stress: Their constant level or their `Stress`, for a model with a law.
            cause: Under competing risks, take this cause as if it were the only one.

        Returns:
            A number, or an array with the axes of the batch and the probabilities.

        Raises:
            InputError: For a probability out of range, and as in `predict`.
        """
        units = prediction.new_units(self._samples, rank, size, change_time, stress, cause)
        shares = as_probabilities(probability)
        found = self._of_units(units, lambda each: each.quantiles(shares))
        self._warn(_doubt_of_quantiles(units.name, found))
        return _with_last(found.values, shares.shape)

    def predict_censored(
        self,
        rank: int = 1,
        row: int | None = None,
        level: float = 0.95,
        method: str = "equal_tailed",
        *,
        side: str = "both",
    ) -> Bounds:
        """Bounds on when the `rank`-th of the units censored in one row would have failed, had they stayed on test.

        Args:
            rank: 1 for the first of them to fail. A sample whose row has fewer censored units gives NaN.
            row: A row of the data, counted from 0. By default, the units that were censored last.
            level: The probability between the bounds.
            method: "equal_tailed" or "shortest".
            side: "lower" or "upper" for that one bound, as in `interval`.

        Returns:
            The `lower` and `upper` bounds, with the median as their `estimate`.

        Raises:
            InputError: For a row that the data lack, or one sample with too few censored units in it.

        Example:
            >>> import jpalt as jp
            >>> data = jp.Data([1, 2, 3], censored=[0, 0, 1])
            >>> post = jp.posterior(jp.Model(jp.Exponential, None), data, {"rate": "Gamma(2, 1)"})
            >>> round(post.predict_censored().estimate, 2)
            4.49
        """
        bounds = self._predict(prediction.censored_units(self._samples, rank, row), level, method, side)
        self._warn(bounds.describe())
        return bounds

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The draws of each parameter, as (*batch, chains, draws). Weighted points are resampled."""
        return self._engine.chains().by_parameter()

    @property
    def diagnostics(self) -> Diagnostics:
        """A sampler's R-hat, effective sample sizes, divergences and acceptance rate."""
        return self._engine.diagnostics()

    def to_arviz(self) -> Any:
        """A sampler's draws for ArviZ, which must be installed.

        Returns:
            A `DataTree`, or `InferenceData` before ArviZ 1. The axes of chain and draw come first.

        Raises:
            InputError: For a posterior by quadrature or by an approximation, which has no draws.

        Example:
            >>> import jpalt as jp
            >>> model, data = jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])
            >>> jp.posterior(model, data, method="metropolis").to_arviz().posterior["rate"].shape  # doctest: +SKIP
            (4, 1000)
        """
        return self._engine.chains().to_arviz()

    def describe(self) -> list[str]:
        """The priors, the method's own checks and any faults, in sentences for a report."""
        lines = self._describe_priors()
        if self.fixed:
            known = [f"{name} = {x:g}" if np.ndim(x) == 0 else f"{name} by sample" for name, x in self.fixed.items()]
            lines.append(f"Fixed: {', '.join(known)}.")
        if self._samples.rewritten is not None:
            lines.append("The product of spacings stands in for the likelihood.")
        if self.model.copula and DEPENDENCE in self.parameters:
            lines.append(LITTLE_KNOWN)
        if self._proper.any():
            lines.append(self._engine.describe(self._proper))
        return [*lines, *self._doubts(), *explanations(self.reason, self.mend)]

    def _describe_priors(self) -> list[str]:
        defaults = self._samples.defaults
        priors = [
            f"{name} ~ {text} (default)" if name in defaults else f"{name} ~ {text}"
            for name, text in self.priors.items()
        ]
        lines = [f"Priors: {'; '.join(priors)}."]
        if any("T" in self.priors[name] for name in defaults):
            lines.append("T is each sample's last time on test.")
        if any("/ S" in self.priors[name] for name in defaults):
            lines.append("S is the range of the log factor over each sample's levels when the law's parameter is 1.")
        if self._samples.layout.joint_prior is not None:
            lines.append("The function log_prior is added to the logarithm of their density.")
        return lines

    def _doubts(self) -> list[str]:
        notes = []
        for phrase, advice in CAUTIONS.values():
            count = np.count_nonzero(self.cautions.get(phrase, False))
            if count and self._samples.batch:
                notes.append(f"In {count:,} samples the posterior has {phrase}. {advice}")
            elif count:
                notes.append(f"The posterior has {phrase}. {advice}")
        return notes

    def _table(self) -> Table:
        count = self._samples.count
        has_intervals = not isinstance(self._engine, Approximation)
        notes = self.describe()
        figures: dict[str, list[NumberOrArray]] = defaultdict(list)
        for name in self.parameters:
            target = self._target(name)
            (mean,) = self._estimates(target, [SquaredError()])
            figures["mean"].append(mean.value)
            figures["sd"].append(np.sqrt(mean.risk))
            notes += explanations(np.where(self.proper, mean.reason, ""), mean.mend)
            if has_intervals:
                bounds = self._interval(target, 0.95, "equal_tailed")
                figures["median"].append(bounds.estimate)
                figures["lower"].append(bounds.lower)
                figures["upper"].append(bounds.upper)
                notes += bounds.describe()
        columns = {"sample": np.repeat(np.arange(count), len(self.parameters))} if self._samples.batch else {}
        columns["parameter"] = np.tile(self.parameters, count).tolist()
        columns |= {figure: np.stack(by_parameter, -1).ravel() for figure, by_parameter in figures.items()}
        title = f"Posterior ({self.model})"
        return Table(f"{title}, with 95% equal-tailed intervals" if has_intervals else title, columns, notes)

    def _summary(self) -> Table:
        if not self._samples.batch:
            return self._table()
        counts = {"samples": [self._samples.count], "proper": [int(self._proper.sum())]}
        return Table(f"Posteriors ({self.model})", counts, [*self.describe(), "to_frame() summarises each sample."])

    def _estimates(self, target: Target, losses: list[Loss]) -> list[Estimate]:
        by_element = [(each, minimise(self._engine, each, losses, self._proper)) for each in _elements(target)]
        found = []
        for loss in losses:
            explained = [self._verdicts.explained(element, loss, minima[loss]) for element, minima in by_element]
            fields = (self._shaped(np.stack(field, 1), target.shape) for field in zip(*explained, strict=True))
            found.append(Estimate(target.name, str(loss), *fields))
        return found

    def _interval(self, target: Target, level: float, method: str, side: str = "both") -> Bounds:
        return _on_side(partial(self._of_target, target), target.name, target.ends, level, method, side)

    def _predict(self, units: prediction.Units, level: float, method: str, side: str = "both") -> Bounds:
        return _on_side(partial(self._of_units, units), units.name, (0.0, math.inf), level, method, side)

    def _of_target(self, target: Target, ask: Callable[[Summaries], Summary]) -> Summary:
        """Some numbers for each element of a target, as (*batch, *target.shape, numbers)."""
        by_element = [ask(Summaries(self._engine, each, self._proper)) for each in _elements(target)]
        shape = (*self._samples.batch, *target.shape, by_element[0].values.shape[-1])
        return Summary(*(np.stack(field, 1).reshape(shape) for field in zip(*by_element, strict=True)))

    def _of_units(self, units: prediction.Units, ask: Callable[[Summaries], Summary]) -> Summary:
        """The same for a time of failure, as (*batch, numbers)."""
        found = ask(Summaries(self._engine, units, self._proper & (units.size >= units.rank)))
        return Summary(*(field.reshape(*self._samples.batch, -1) for field in found))

    def _target(self, given: TargetLike) -> Target:
        target = as_target(self.model, given)
        if not math.prod(target.shape):
            raise InputError(f"The target {target} has no time or probability in it. Give at least one.")
        if not isinstance(target, Parameter):
            return target
        if target.name in self.fixed:
            raise InputError(f"{target} is fixed, so it has no posterior. Ask for {' or '.join(self.parameters)}.")
        return self._samples.parameter(target.name)

    def _warn(self, notes: Iterable[str]) -> None:
        """Only one sample warns, and one without a posterior has done so already. A batch's results say it all."""
        if not self._samples.batch and self.proper:
            for note in notes:
                warnings.warn(note, JpaltWarning, stacklevel=3)

    def _shaped(self, array: np.ndarray, trailing: tuple[int, ...] = ()) -> NumberOrArray:
        return unboxed(array.reshape(self._samples.batch + trailing))


def _elements(target: Target) -> list[Target]:
    """A target at each of its times or probabilities."""
    shape = target.shape
    return [jax.tree.map(lambda leaf, at=at: np.broadcast_to(leaf, shape)[at], target) for at in np.ndindex(shape)]


def _faults(estimates: list[Estimate]) -> Iterator[str]:
    """Why some are missing, and which are doubtful. A sampler's ordinary Monte Carlo error is no fault."""
    for each in estimates:
        yield from each.describe() if np.any(each.doubtful) else explanations(each.reason, each.mend)


def _doubt_of_quantiles(name: str, found: Summary) -> Iterator[str]:
    if found.doubtful.any():
        yield f"A quantile of {name} fell short of the tolerance. {CAUTIONS['rough'].advice}"


def _on_side(
    summarise: Callable[[Callable[[Summaries], Summary]], Summary],
    name: str,
    ends: tuple[float, float],
    level: float,
    method: str,
    side: str,
) -> Bounds:
    """Both bounds of a quantity, or one of them and the end of its range."""
    level, method = interval_kind(level, method)
    central = central_level(level, side)
    if side != "both":
        method = "equal_tailed"
    bounds = _bounds(name, level, method, summarise(lambda each: each.interval(central, method)))
    if side == "both":
        return bounds
    other, end = ("upper", ends[1]) if side == "lower" else ("lower", ends[0])
    open_end = unboxed(np.where(np.isnan(bounds.estimate), np.nan, end))
    return dataclasses.replace(bounds, side=side, **{other: open_end})


def _bounds(name: str, level: float, method: str, found: Summary) -> Bounds:
    median, lower, upper = (unboxed(found.values[..., k]) for k in range(3))
    return Bounds(name, level, method, median, lower, upper, doubtful=unboxed(found.doubtful.any(-1)))


def _with_last(found: np.ndarray, shape: tuple[int, ...]) -> NumberOrArray:
    return unboxed(found.reshape(found.shape[:-1] + shape))
