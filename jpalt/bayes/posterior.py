"""The result of `posterior`, which is the same whichever method made it."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, JpaltWarning, as_floats
from jpalt.base.numerics import Array
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.bayes import prediction, tails
from jpalt.bayes.cloud import Cloud
from jpalt.bayes.losses import Loss, SquaredError, as_loss
from jpalt.bayes.marginals import Marginal, life_of, marginal_of
from jpalt.bayes.minimising import minimise
from jpalt.bayes.moments import INFINITE_VALUES
from jpalt.bayes.problem import Problem
from jpalt.bayes.quadrature import Quadrature
from jpalt.bayes.reads import Read, interval_read, quantile_reads, question_of
from jpalt.bayes.results import ROUGH, Bounds, Estimate, explanations
from jpalt.bayes.sampling import Diagnostics, Sampler
from jpalt.model.targets import Function, Parameter, Target, TargetLike, as_target

# Quadrature gives no answer whose estimate of error is above this.
_UNRESOLVED = 0.05
_TIGHTEN = "Use narrower or bounded priors, such as LogUniform(low, high)"
_BEYOND_THE_GRID = "The quadrature could not resolve the integral.", f"{_TIGHTEN}, or try method='nuts'."
_NO_MODE = "The posterior has no mode that could be found, and is probably improper.", f"{_TIGHTEN}."
_NEVER_ENDED = "The test never ended, as too few of its units would ever fail.", "Give the scheme a time_limit."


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
        error: For quadrature, an estimate of the relative error of the normalising constant. For a sampler,
            the largest Monte Carlo standard error of a parameter's location, in posterior standard deviations.
    """

    def __init__(
        self, problem: Problem, method: str, survey: tails.Survey, ray: Array, source: Quadrature | Sampler
    ) -> None:
        self._problem, self._survey, self._source = problem, survey, source
        self.model, self.data, self.method, self.parameters = problem.model, problem.data, method, problem.names
        self.priors = {name: prior.text for name, prior in problem.priors.items()}
        self.fixed = {name: unboxed(value) for name, value in problem.fixed.items()}
        self._words = np.full((problem.count, 2), "", object)
        self._words[self._unresolved(source.error)] = _BEYOND_THE_GRID
        self._words[~survey.settled] = _NO_MODE
        self._name_rays(self._words, ray, "The posterior is improper: its density does not fall off")
        self._words[~problem.pick(problem.ended, np.arange(problem.count))] = _NEVER_ENDED
        self._proper = self._words[:, 0] == ""
        self._medians: dict[Any, Array] = {}
        self.proper, self.error = self._shaped(self._proper), self._shaped(source.error)
        self.reason, self.mend = map(self._shaped, self._words.T)
        if not problem.batch:
            for note in explanations(self.reason, self.mend) or self._doubts():
                warnings.warn(note, JpaltWarning, stacklevel=3)

    def estimate(self, target: TargetLike, loss: Loss | str | None = None) -> Estimate:
        """The estimate that minimises the posterior mean of a loss, squared error by default, and that mean.

        Args:
            target: A parameter's name, `Reliability(t)`, `Hazard(t)`, `Quantile(p)` or a function of the parameters.
                The shape of an array of times or probabilities follows that of the batch.
            loss: A loss, or text such as "Linex(0.5)".
        """
        return self._estimates(self._target(target), [SquaredError() if loss is None else as_loss(loss)], warn=True)[0]

    def estimates(self, target: TargetLike, losses: Sequence[Loss | str]) -> list[Estimate]:
        """`estimate` under each of several losses, which share much of the work."""
        if not isinstance(losses, list | tuple):
            raise InputError(f"losses is {losses!r}, but it must be a list, such as ['SquaredError', 'Linex(0.5)'].")
        return self._estimates(self._target(target), list(map(as_loss, losses)), warn=True)

    def quantile(self, target: TargetLike, probability: ArrayLike) -> Array:
        """The value below which a target lies with a posterior probability. The axes of several come last."""
        shape, reads = quantile_reads(probability)
        return _with_last(self._of_target(self._target(target), reads, 1)[..., 0], shape)

    def median(self, target: TargetLike) -> Array:
        """The posterior median, which exists whenever the posterior does."""
        target = self._target(target)
        if target not in self._medians:
            self._medians[target] = self.quantile(target, 0.5)
        return unboxed(np.array(self._medians[target]))

    def interval(self, target: TargetLike, level: float = 0.95, method: str = "equal_tailed") -> Bounds:
        """A credible interval, "equal_tailed" or "shortest", with the median as its estimate."""
        target, (level, method, ends) = self._target(target), interval_read(level, method)
        return Bounds(target.name, level, method, self.median(target), *_ends(self._of_target(target, [ends], 2)))

    def density(self, target: TargetLike, values: ArrayLike) -> Array:
        """The marginal posterior density of a target at `values`, whose axes come last."""
        points = as_floats("values", values)
        found = self._of_target(self._target(target), [lambda each: list(map(each.density, points.flat))], points.size)
        return _with_last(found[..., 0, :], points.shape)

    def predict(
        self,
        rank: int = 1,
        size: int = 1,
        level: float = 0.95,
        change_time: ArrayLike | None = None,
        method: str = "equal_tailed",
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
        """
        return self._predict(prediction.new_units(self._problem, rank, size, change_time), level, method)

    def predictive_quantile(
        self, probability: ArrayLike, rank: int = 1, size: int = 1, change_time: ArrayLike | None = None
    ) -> Array:
        """The time by which that failure has come with a given probability. The axes of several come last."""
        units, (shape, reads) = (
            prediction.new_units(self._problem, rank, size, change_time),
            quantile_reads(probability),
        )
        return _with_last(self._of_units(units, reads, 1)[..., 0], shape)

    def predict_censored(
        self, rank: int = 1, row: int | None = None, level: float = 0.95, method: str = "equal_tailed"
    ) -> Bounds:
        """Bounds on when the `rank`-th of the units censored in one row would have failed, had they stayed on test.

        Args:
            rank: 1 for the first of them to fail. A sample whose row has fewer censored units gives NaN.
            row: A row of the data, counted from 0. By default, the units that were censored last.
            level: The probability between the bounds.
            method: "equal_tailed" or "shortest".
        """
        return self._predict(prediction.censored_units(self._problem, rank, row), level, method)

    @property
    def draws(self) -> dict[str, Array]:
        """A sampler's draws of each parameter, with the axes (*batch, chains, draws)."""
        return self._sampler("draws").draws()

    @property
    def diagnostics(self) -> Diagnostics:
        """A sampler's R-hat, effective sample sizes, divergences and acceptance rate."""
        return self._sampler("diagnostics").diagnostics

    def to_arviz(self) -> Any:
        """A sampler's draws as ArviZ `InferenceData`. Any axes of the batch follow chain and draw."""
        return self._sampler("draws").to_arviz()

    def describe(self) -> list[str]:
        """The priors, the method's own checks and any faults, in sentences for a report."""
        problem = self._problem
        priors = [f"{name} ~ {text}{' (default)' * (name in problem.defaults)}" for name, text in self.priors.items()]
        lines = [f"Priors: {'; '.join(priors)}."]
        if any("T" in self.priors[name] for name in problem.defaults):
            lines.append("T is each sample's last time on test.")
        if self.fixed:
            known = [f"{name} = {x:g}" if np.ndim(x) == 0 else f"{name} by sample" for name, x in self.fixed.items()]
            lines.append(f"Fixed: {', '.join(known)}.")
        if self._proper.any() and isinstance(self._source, Sampler):
            lines.append(self._source.describe())
        elif self._proper.any():
            lines.append(
                f"Quadrature, with an estimated relative error of {self._source.error[self._proper].max():.1g}."
            )
        return [*lines, *self._doubts(), *explanations(self.reason, self.mend)]

    def _table(self) -> Table:
        count, notes, parts = self._problem.count, self.describe(), []
        for name in self.parameters:
            mean, bounds = self._estimates(self._target(name), [SquaredError()])[0], self.interval(name)
            numbers = (mean.value, np.sqrt(mean.risk), bounds.estimate, bounds.lower, bounds.upper)
            parts.append(np.reshape(numbers, (5, count)))
            notes += explanations(np.where(self.proper, mean.reason, ""), mean.mend)
        columns = {"sample": np.repeat(np.arange(count), len(parts))} if self._problem.batch else {}
        columns["parameter"] = np.tile(self.parameters, count).tolist()
        columns |= dict(
            zip(("mean", "sd", "median", "lower", "upper"), np.stack(parts, -1).reshape(5, -1), strict=True)
        )
        return Table(f"Posterior ({self.model}), with 95% equal-tailed intervals", columns, notes)

    def _summary(self) -> Table:
        if not self._problem.batch:
            return self._table()
        counts = {"samples": [self._problem.count], "proper": [int(self._proper.sum())]}
        return Table(f"Posteriors ({self.model})", counts, [*self.describe(), "to_frame() summarises each sample."])

    def _estimates(self, target: Target, losses: list[Loss], warn: bool = False) -> list[Estimate]:
        by_element, found = [self._under_each(each, losses) for each in _elements(target)], []
        for loss in losses:
            fields = zip(*(each[loss] for each in by_element), strict=True)
            shaped = (self._shaped(np.stack(field, 1), target.shape) for field in fields)
            found.append(Estimate(target.name, str(loss), *shaped))
        for each in found if warn and not self._problem.batch and self.proper else ():
            # A sampler's Monte Carlo error is expected, and is no cause for a warning.
            for note in each.describe() if self.method == "quadrature" else explanations(each.reason, each.mend):
                warnings.warn(note, JpaltWarning, stacklevel=3)
        return found

    def _under_each(self, target: Target, losses: list[Loss]) -> dict[Loss, tuple[Array, ...]]:
        answers = minimise(self._source, self._survey, target, losses, self._proper)
        return {loss: self._explained(target, loss, answer) for loss, answer in answers.items()}

    def _explained(self, target: Target, loss: Loss, answer: Array) -> tuple[Array, ...]:
        """The fields of an `Estimate`, from the rows that `minimise` gives."""
        (value, risk, ray, error, risk_error), words = answer, self._words.copy()
        if loss.needs_positive and target.range == "real":
            words[self._proper] = (
                f"{loss} is defined for a positive quantity, but {target} can be zero or negative.",
                "Use SquaredError or Linex, or a prior that keeps it positive.",
            )
        wanted = words[:, 0] == ""
        lacking = f"No estimate of {target} exists under {loss}: {loss.integral} is infinite"
        ray = np.where(wanted & np.isnan(value), ray, tails.CONVERGES).astype(int)
        words[wanted & (np.isnan(value) | self._unresolved(error))] = _BEYOND_THE_GRID
        words[ray == INFINITE_VALUES] = f"{lacking}, or too large for float64.", f"{_TIGHTEN}, or report the median."
        self._name_rays(words, ray, f"{lacking}, as its integrand does not fall off", " The median always exists.")
        exists = words[:, 0] == ""
        risk = np.where(np.isnan(risk), np.inf, np.maximum(risk, 0.0))
        risk, error = np.where(self._unresolved(risk_error), [risk * np.nan, error], [risk, risk_error])
        value, risk, error = np.where(exists, [value, risk, error], np.nan)
        return value, risk, exists, error, *words.T

    def _predict(self, units: prediction.Units, level: float, method: str) -> Bounds:
        level, method, ends = interval_read(level, method)
        key = (units.name, units.has_history, units.change_time.tobytes())
        if key not in self._medians:
            self._medians[key] = self._of_units(units, quantile_reads(0.5)[1], 1)[..., 0, 0]
        median = unboxed(self._medians[key].copy())
        return Bounds(units.name, level, method, median, *_ends(self._of_units(units, [ends], 2)))

    def _of_units(self, units: prediction.Units, reads: list[Read], columns: int) -> Array:
        """What each read gives of a failure time, as (*batch, reads, columns)."""

        def marginal(cloud: Cloud) -> Marginal:
            history = (units.age[cloud.index], units.change_time[cloud.index]) if units.has_history else None
            return life_of(cloud, history, units.rank, units.size[cloud.index])

        wanted = self._proper & (units.size >= units.rank)
        found = self._source.answer(question_of(marginal, reads), (len(reads), columns + 1), wanted)[..., :-1]
        return found.reshape(self._problem.batch + found.shape[1:])

    def _of_target(self, target: Target, reads: list[Read], columns: int) -> Array:
        """The same of a target, as (*batch, *target.shape, reads, columns)."""
        expands = self._problem.layout.conjugate is not None and isinstance(target, Function)
        questions = [question_of(functools.partial(marginal_of, target=each), reads) for each in _elements(target)]
        found = [self._source.answer(each, (len(reads), columns + 1), self._proper, expands) for each in questions]
        return np.stack(found, 1)[..., :-1].reshape(*self._problem.batch, *target.shape, len(reads), columns)

    def _target(self, given: TargetLike) -> Target:
        target = as_target(self.model, given)
        if not math.prod(target.shape):
            raise InputError(f"The target {target} has no time or probability in it. Give at least one.")
        if not isinstance(target, Parameter):
            return target
        if target.name in self.fixed:
            raise InputError(f"{target} is fixed, so it has no posterior. Ask for {' or '.join(self.parameters)}.")
        return Parameter(target.name, "positive" if np.all(self._problem.priors[target.name].low >= 0) else "real")

    def _sampler(self, wanted: str) -> Sampler:
        if not isinstance(self._source, Sampler):
            raise InputError(f"Quadrature has no {wanted}. Use method='nuts' or 'metropolis'.")
        return self._source

    def _doubts(self) -> list[str]:
        if isinstance(self._source, Sampler):
            return self._source.doubts()
        rough = self._source.error[self._proper] > max(ROUGH, self._source.tolerance)
        where = f"In {rough.sum():,} samples the" if self._problem.batch else "The"
        return [f"{where} quadrature fell short of its tolerance. {_BEYOND_THE_GRID[1]}"] if rough.any() else []

    def _unresolved(self, error: Array) -> Array:
        if isinstance(self._source, Sampler):
            return np.zeros(len(error), bool)
        return error > max(_UNRESOLVED, self._source.tolerance)

    def _name_rays(self, words: Array, rays: Array, fault: str, advice: str = "") -> None:
        for ray in np.unique(rays[rays >= 0]):
            where, mend = tails.ray_words(self._problem, ray)
            words[rays == ray] = f"{fault} {where}.", mend + advice

    def _shaped(self, array: Array, trailing: tuple[int, ...] = ()) -> Array:
        return unboxed(array.reshape(self._problem.batch + trailing))


def _elements(target: Target) -> list[Target]:
    """A target at each of its times or probabilities."""
    shape = target.shape
    return [jax.tree.map(lambda leaf, at=at: np.broadcast_to(leaf, shape)[at], target) for at in np.ndindex(shape)]


def _with_last(found: Array, shape: tuple[int, ...]) -> Array:
    return unboxed(found.reshape(found.shape[:-1] + shape))


def _ends(found: Array) -> list[Array]:
    return [unboxed(found[..., 0, side]) for side in range(2)]
