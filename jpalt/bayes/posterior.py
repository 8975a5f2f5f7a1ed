"""The result of `posterior`, which is the same whichever method made it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import NumberOrArray
from jpalt.base.errors import InputError, JpaltWarning, as_floats
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.bayes import prediction
from jpalt.bayes.batch import Samples
from jpalt.bayes.engines.mcmc import Diagnostics, Sampler
from jpalt.bayes.engines.quadrature import Quadrature
from jpalt.bayes.estimates import minimise
from jpalt.bayes.integration import divergence
from jpalt.bayes.losses import Loss, SquaredError, as_loss
from jpalt.bayes.quantiles import Summaries, as_probabilities, interval_kind
from jpalt.bayes.reasons import BEYOND_THE_GRID, Verdicts, stated_error
from jpalt.bayes.results import ROUGH, Bounds, Estimate, explanations
from jpalt.model.data import Data
from jpalt.model.stress import Stress
from jpalt.model.targets import Parameter, Target, TargetLike
from jpalt.model.targets.parsing import as_target


class Posterior(Tabular):
    """The posterior of each sample. Results are numbers for one sample, and arrays for a batch.

    Attributes:
        model: The model.
        data: The data.
        method: "quadrature", "nuts" or "metropolis".
        parameters: The names of the parameters that are not fixed.
        priors: The prior of each, as text.
        fixed: The values of the others.
        proper: Whether there is a posterior. Where there is none, every result is NaN.
        reason: Why there is none, or "".
        mend: What would give one, or "".
        error: For quadrature, a measured bound on the relative error of the normalising constant. For a sampler,
            the largest Monte Carlo standard error of a parameter's location, in posterior standard deviations.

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

    def __init__(
        self,
        samples: Samples,
        data: Data,
        method: str,
        survey: divergence.Survey[np.ndarray],
        ray: np.ndarray,
        source: Quadrature | Sampler,
    ) -> None:
        self._samples, self._survey, self._source = samples, survey, source
        self.model, self.data, self.method, self.parameters = samples.model, data, method, samples.names
        self.priors = {name: prior.text for name, prior in samples.priors.items()}
        self.fixed = {name: unboxed(value) for name, value in samples.fixed.items()}
        self._verdicts = Verdicts(samples, survey.settled, ray, source)
        self._proper = self._verdicts.proper
        self.proper = self._shaped(self._proper)
        self.error = self._shaped(source.error if isinstance(source, Sampler) else stated_error(source.error))
        self.reason, self.mend = map(self._shaped, self._verdicts.words.T)
        if not samples.batch:
            for note in explanations(self.reason, self.mend) or self._doubts():
                warnings.warn(note, JpaltWarning, stacklevel=3)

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
        return self._estimates(self._target(target), [SquaredError() if loss is None else as_loss(loss)], warn=True)[0]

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
        return self._estimates(self._target(target), list(map(as_loss, losses)), warn=True)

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
        return _with_last(self._of_target(self._target(target), lambda each: each.quantiles(shares)), shares.shape)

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

    def interval(self, target: TargetLike, level: float = 0.95, method: str = "equal_tailed") -> Bounds:
        """A credible interval.

        Args:
            target: As in `estimate`.
            level: The posterior probability between the bounds.
            method: "equal_tailed" or "shortest".

        Returns:
            The `lower` and `upper` bounds, with the median as their `estimate`.

        Raises:
            InputError: For an unknown target or method, or a level outside 0 to 1.
        """
        target, kind = self._target(target), interval_kind(level, method)
        return Bounds(target.name, *kind, *_columns(self._of_target(target, lambda each: each.interval(*kind))))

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
        return _with_last(self._of_target(self._target(target), lambda each: each.densities(points)), points.shape)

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

        Returns:
            The `lower` and `upper` bounds, with the median as their `estimate`.

        Raises:
            InputError: If the rank exceeds the size, or the model does not have that stress or cause.
        """
        return self._predict(prediction.new_units(self._samples, rank, size, change_time, stress, cause), level, method)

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
        found = Summaries.of_units(self._source, self._proper, units).quantiles(shares)
        return _with_last(found.reshape(*self._samples.batch, -1), shares.shape)

    def predict_censored(
        self, rank: int = 1, row: int | None = None, level: float = 0.95, method: str = "equal_tailed"
    ) -> Bounds:
        """Bounds on when the `rank`-th of the units censored in one row would have failed, had they stayed on test.

        Args:
            rank: 1 for the first of them to fail. A sample whose row has fewer censored units gives NaN.
            row: A row of the data, counted from 0. By default, the units that were censored last.
            level: The probability between the bounds.
            method: "equal_tailed" or "shortest".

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
        return self._predict(prediction.censored_units(self._samples, rank, row), level, method)

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """A sampler's draws of each parameter, with the axes (*batch, chains, draws)."""
        return self._sampler("draws").draws()

    @property
    def diagnostics(self) -> Diagnostics:
        """A sampler's R-hat, effective sample sizes, divergences and acceptance rate."""
        return self._sampler("diagnostics").diagnostics

    def to_arviz(self) -> Any:
        """A sampler's draws for ArviZ, which must be installed.

        Returns:
            A `DataTree`, or `InferenceData` before ArviZ 1. The axes of chain and draw come first.

        Raises:
            InputError: For a posterior by quadrature, which has no draws.

        Example:
            >>> import jpalt as jp
            >>> model, data = jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])
            >>> jp.posterior(model, data, method="metropolis").to_arviz().posterior["rate"].shape  # doctest: +SKIP
            (4, 1000)
        """
        return self._sampler("draws").to_arviz()

    def describe(self) -> list[str]:
        """The priors, the method's own checks and any faults, in sentences for a report."""
        samples = self._samples
        priors = [f"{name} ~ {text}{' (default)' * (name in samples.defaults)}" for name, text in self.priors.items()]
        lines = [f"Priors: {'; '.join(priors)}."]
        if any("T" in self.priors[name] for name in samples.defaults):
            lines.append("T is each sample's last time on test.")
        if any("/ S" in self.priors[name] for name in samples.defaults):
            lines.append("S is the range of the log factor over each sample's levels when the law's parameter is 1.")
        if self.fixed:
            known = [f"{name} = {x:g}" if np.ndim(x) == 0 else f"{name} by sample" for name, x in self.fixed.items()]
            lines.append(f"Fixed: {', '.join(known)}.")
        if self._proper.any() and isinstance(self._source, Sampler):
            lines.append(self._source.describe())
        elif self._proper.any():
            worst = stated_error(self._source.error[self._proper]).max()
            lines.append(f"Quadrature, with an estimated relative error of {worst:.1g}.")
        return [*lines, *self._doubts(), *explanations(self.reason, self.mend)]

    def _table(self) -> Table:
        count, notes, parts = self._samples.count, self.describe(), []
        for name in self.parameters:
            mean, bounds = self._estimates(self._target(name), [SquaredError()])[0], self.interval(name)
            numbers = (mean.value, np.sqrt(mean.risk), bounds.estimate, bounds.lower, bounds.upper)
            parts.append(np.reshape(numbers, (5, count)))
            notes += explanations(np.where(self.proper, mean.reason, ""), mean.mend)
        columns = {"sample": np.repeat(np.arange(count), len(parts))} if self._samples.batch else {}
        columns["parameter"] = np.tile(self.parameters, count).tolist()
        columns |= dict(
            zip(("mean", "sd", "median", "lower", "upper"), np.stack(parts, -1).reshape(5, -1), strict=True)
        )
        return Table(f"Posterior ({self.model}), with 95% equal-tailed intervals", columns, notes)

    def _summary(self) -> Table:
        if not self._samples.batch:
            return self._table()
        counts = {"samples": [self._samples.count], "proper": [int(self._proper.sum())]}
        return Table(f"Posteriors ({self.model})", counts, [*self.describe(), "to_frame() summarises each sample."])

    def _estimates(self, target: Target, losses: list[Loss], warn: bool = False) -> list[Estimate]:
        by_element, found = [self._under_each(each, losses) for each in _elements(target)], []
        for loss in losses:
            fields = zip(*(each[loss] for each in by_element), strict=True)
            shaped = (self._shaped(np.stack(field, 1), target.shape) for field in fields)
            found.append(Estimate(target.name, str(loss), *shaped))
        for each in found if warn and not self._samples.batch and self.proper else ():
            # A sampler's Monte Carlo error is expected, and is no cause for a warning.
            is_rough = self.method == "quadrature" and np.any(each.error > stated_error(ROUGH))
            for note in each.describe() if is_rough else explanations(each.reason, each.mend):
                warnings.warn(note, JpaltWarning, stacklevel=3)
        return found

    def _under_each(self, target: Target, losses: list[Loss]) -> dict[Loss, tuple[np.ndarray, ...]]:
        answers = minimise(self._source, self._survey, target, losses, self._proper)
        return {loss: self._verdicts.explained(target, loss, *answer) for loss, answer in answers.items()}

    def _predict(self, units: prediction.Units, level: float, method: str) -> Bounds:
        kind = interval_kind(level, method)
        found = Summaries.of_units(self._source, self._proper, units).interval(*kind)
        return Bounds(units.name, *kind, *_columns(found.reshape(*self._samples.batch, -1)))

    def _of_target(self, target: Target, ask: Callable[[Summaries], np.ndarray]) -> np.ndarray:
        """Some numbers for each element of a target, as (*batch, *target.shape, numbers)."""
        found = np.stack([ask(Summaries.of_target(self._source, self._proper, each)) for each in _elements(target)], 1)
        return found.reshape(*self._samples.batch, *target.shape, found.shape[-1])

    def _target(self, given: TargetLike) -> Target:
        target = as_target(self.model, given)
        if not math.prod(target.shape):
            raise InputError(f"The target {target} has no time or probability in it. Give at least one.")
        if not isinstance(target, Parameter):
            return target
        if target.name in self.fixed:
            raise InputError(f"{target} is fixed, so it has no posterior. Ask for {' or '.join(self.parameters)}.")
        return Parameter(target.name, "positive" if self._samples.is_positive(target.name) else "real")

    def _sampler(self, wanted: str) -> Sampler:
        if not isinstance(self._source, Sampler):
            raise InputError(f"Quadrature has no {wanted}. Use method='nuts' or 'metropolis'.")
        return self._source

    def _doubts(self) -> list[str]:
        if isinstance(self._source, Sampler):
            return self._source.doubts()
        rough = self._source.error[self._proper] > max(ROUGH, self._source.tolerance)
        where = f"In {rough.sum():,} samples the" if self._samples.batch else "The"
        return [f"{where} quadrature fell short of its tolerance. {BEYOND_THE_GRID[1]}"] if rough.any() else []

    def _shaped(self, array: np.ndarray, trailing: tuple[int, ...] = ()) -> NumberOrArray:
        return unboxed(array.reshape(self._samples.batch + trailing))


def _elements(target: Target) -> list[Target]:
    """A target at each of its times or probabilities."""
    shape = target.shape
    return [jax.tree.map(lambda leaf, at=at: np.broadcast_to(leaf, shape)[at], target) for at in np.ndindex(shape)]


def _with_last(found: np.ndarray, shape: tuple[int, ...]) -> NumberOrArray:
    return unboxed(found.reshape(found.shape[:-1] + shape))


def _columns(found: np.ndarray) -> list[NumberOrArray]:
    return [unboxed(found[..., k]) for k in range(found.shape[-1])]
