"""The change time that is best on average over uncertain planning values."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.errors import InputError, JpaltWarning, as_whole, require_type, unknown
from jpalt.base.numerics import Array
from jpalt.base.tabular import Table, Tabular, plain
from jpalt.design.assessment import Assessment, chance_text, step_title
from jpalt.design.change_time import Score, best_change_time, refine_by_values, scan_times, search
from jpalt.design.criteria import loss_of
from jpalt.design.evaluation import chances_of_no_failure, evaluate
from jpalt.design.information import arm_integrals
from jpalt.design.information_chain import RiskTable, chain_of
from jpalt.design.optimum import FOUND, MESSAGES, OVER_CAP, Curve, Question, ranked, warning_for
from jpalt.design.settings import Fixed
from jpalt.model.model import Model, Params
from jpalt.model.plan import Arm, Plan
from jpalt.model.scheme import Scheme
from jpalt.model.targets import TargetLike
from jpalt.runtime import float64, kernel
from jpalt.simulation.simulate import Seed, seed_sequence

AVERAGES = ("log", "efficiency")
_SCANNED = 49
_SAMPLES_PER_DRAW = 64
_MOST_STEPS = 20
_SMALLEST_STEP = 1e-6  # as a share of the bracket


@dataclass(frozen=True, repr=False, eq=False)
class RobustPlan(Tabular):
    """The step-stress plan that is best on average.

    Attributes:
        change_time: When to raise the stress. NaN if there is no plan.
        status: As in `OptimalPlan`.
        criterion: "D", "A", or "variance of ...".
        average: "log" or "efficiency".
        curve: The average across the whole range.
        draws: The planning values that were averaged over, by name.
        efficiency: For each draw, against the change time that is best for that draw.
        assessment: For each draw, the standard errors, failures and duration to expect.
    """

    change_time: float
    status: str
    criterion: str
    average: str
    curve: Curve
    draws: dict[str, Array]
    efficiency: Array
    assessment: Assessment

    @property
    def found(self) -> bool:
        """Whether there is a plan."""
        return self.status in FOUND

    @property
    def plan(self) -> Plan:
        """The plan itself, ready for `simulate` or `observe`."""
        if not self.found:
            raise InputError(f"There is no plan. {self._message}")
        return Plan.step_stress(self.assessment._arms[0].scheme, self.change_time)

    @property
    def chance_of_empty_phase(self) -> float:
        """The chance that at least one phase has no failure, over the draws and the test's own randomness."""
        return float(np.mean(self.assessment.chance_of_empty_phase))

    @property
    def _message(self) -> str:
        if self.status == "unidentified" and self.average == "log":
            return (
                "No change time identifies what the criterion needs under every draw. Narrow the planning values, "
                "or use average='efficiency', which gives a hopeless draw a score of 0."
            )
        return MESSAGES[self.status]

    def _table(self) -> Table:
        each = self.assessment
        rows = {
            "efficiency": self.efficiency,
            **{f"stderr of {name}": error for name, error in each.stderr.items()},
            "failures before the change": each.expected_failures.use,
            "failures after the change": each.expected_failures.accelerated,
            "expected duration": each.expected_duration,
        }
        # A figure that does not exist sorts last, so a percentile is missing only if it falls among those.
        places = {f"{share}%": round((len(self.efficiency) - 1) * share / 100) for share in (5, 50, 95)}
        columns = {label: [np.sort(row)[place] for row in rows.values()] for label, place in places.items()}
        lacking = np.sum(~np.all(list(each.identified.values()), 0))
        notes = [
            f"Best {self.curve.label}; the columns are percentiles of {len(self.efficiency):,} draws.",
            f"Mean efficiency: {np.mean(self.efficiency):.1%}.",
            f"The chance of a phase with no failure is {chance_text(self.chance_of_empty_phase)}.",
            *[f"Under {lacking:,} of the draws some quantity is not identified."] * bool(lacking),
        ]
        said = [*filter(None, [self._message]), *notes * self.found]
        return Table(
            f"{step_title(each._arms[0]) if self.found else 'No plan'} ({each.model})",
            {"quantity": list(rows), **columns},
            said,
        )

    def to_dict(self) -> dict[str, Any]:
        """The result as plain lists, numbers and strings. A value that does not exist is None."""
        names = ("status", "change_time", "criterion", "average", "chance_of_empty_phase")
        figures = {name: getattr(self, name) for name in names} | {"mean_efficiency": np.mean(self.efficiency)}
        return plain({**figures, **super().to_dict(), "curve": self.curve._asdict()})


def robust_change_time(
    model: Model,
    params: Mapping[str, Any],
    scheme: Scheme,
    criterion: TargetLike = "D",
    *,
    average: str = "log",
    fixed: Fixed = None,
    max_empty_chance: float | None = None,
    targets: Sequence[TargetLike] = (),
    draws: int = 256,
    seed: Seed = 0,
) -> RobustPlan:
    """The change time that is best on average over uncertain planning values.

    The whole range is scanned, and Optax then follows the derivative of the average through the information.

    Args:
        model: The lifetime and the effect of stress.
        params: For each parameter a number, an array of draws, or a NumPyro distribution. Arrays go together entry
            by entry, so they can hold a posterior sample. Distributions are independent of the rest.
        scheme: The units, and when they leave the test.
        criterion: "D", "A", or the parameter or target whose variance matters.
        average: "log" averages the logarithm of the criterion, and so guards hard against a bad draw. "efficiency"
            averages each draw's efficiency against its own best plan, and gives up on a hopeless draw.
        fixed: Parameters that will be known when the test is analysed.
        max_empty_chance: A cap on the mean chance of a phase with no failure.
        targets: Further quantities whose standard errors are wanted.
        draws: How many values to draw from distributions, if no array sets the number.
        seed: For those draws.

    Example:
        >>> import jpalt as jp
        >>> params = {"rate": [0.5, 1.0, 2.0], "acceleration": 3}
        >>> round(jp.robust_change_time(jp.Model(jp.Exponential), params, jp.Scheme.complete(20)).change_time, 2)
        0.6
    """
    require_type("model", model, Model, "jp.Model(jp.Weibull)")
    require_type("scheme", scheme, Scheme, "jp.Scheme([4, 2, 4]) or jp.Scheme.type1(40, time_limit=100)")
    if average not in AVERAGES:
        raise unknown("average", average, AVERAGES)
    values = _drawn(model, params, as_whole("draws", draws), seed)
    question = Question.of(model, values, criterion, fixed, max_empty_chance, targets)
    if any(target.shape for target in question.targets):
        raise InputError("A target lists several times or probabilities. Here each needs a target of its own.")
    question = question.take(np.arange(question.settings.count))
    mean = _Average(question, scheme, best_change_time(replace(question, cap=None), scheme)._loss, average == "log")

    pooled = np.quantile(scan_times(question.settings, scheme)[:, 1:-1], np.linspace(0, 1, _SCANNED), method="nearest")
    times = np.concatenate([[0.0], pooled, [scheme.time_limit]])[None]
    defined = np.all(question.criterion.defined) if mean.in_logs else np.any(question.criterion.defined)
    (change,), (status,), _, (losses,) = search(mean.score, mean.refine, times, defined, question.cap is not None)

    exists = status in FOUND
    assessment = Assessment(question.settings, [Arm(scheme, float(change))], question.targets, exists)
    loss = np.where(exists, mean.losses(assessment._outcome.information), np.nan)
    if mean.in_logs:
        value, label = question.criterion.value(losses), f"geometric mean of the {question.criterion.label}"
    else:
        value, label = np.exp(-losses), f"mean efficiency in the {question.criterion.label}"
    best = RobustPlan(
        float(change) if exists else math.nan,
        str(status),
        question.criterion.name,
        average,
        Curve(times[0], value, np.exp(mean.of(loss) - losses), label),
        question.settings.values,
        np.minimum(mean.efficiencies(loss), 1.0),
        assessment,
    )
    if warning_for(status):
        warnings.warn(best._message, JpaltWarning, stacklevel=2)
    return best


def _drawn(model: Model, params: Mapping[str, Any], draws: int, seed: Seed) -> Params:
    """`params` with a Latin hypercube in place of its distributions."""
    model.check_names(params, complete=False)
    priors = {name: params[name] for name in model.parameters if hasattr(params.get(name), "log_prob")}
    given = model.checked({name: params[name] for name in params if name not in priors}, complete=False)
    shape = max((value.shape for value in given.values() if value.size > 1), key=math.prod, default=(draws,))
    generator, count = np.random.default_rng(seed_sequence(seed)), math.prod(shape)
    for name, prior in priors.items():
        try:
            with float64():
                sample = np.asarray(
                    prior.sample(jax.random.key(generator.integers(2**32)), (count * _SAMPLES_PER_DRAW,))
                )
        except (AttributeError, NotImplementedError):
            raise InputError(
                f"The prior of {name} cannot be drawn from. Give a proper one, such as LogUniform."
            ) from None
        if sample.ndim != 1:
            raise InputError(f"The prior of {name} has the shape {sample.shape[1:]}, but it must describe one number.")
        strata = np.sort(sample)[_SAMPLES_PER_DRAW // 2 :: _SAMPLES_PER_DRAW]
        if model.is_positive(name) and strata[0] <= 0:
            raise InputError(f"The prior of {name} reaches {strata[0]:g}, but {name} is positive. Try LogNormal.")
        given[name] = generator.permutation(strata).reshape(shape)
    return given


@dataclass(frozen=True)
class _Average:
    """The average loss over the draws, as a function of the change time."""

    question: Question
    scheme: Scheme
    best: Array  # each draw's own least loss, or NaN
    in_logs: bool

    def losses(self, information: Array) -> Array:
        """Each draw's loss. Even a phase with few failures counts, or the worst draw would become a hard limit."""
        with np.errstate(all="ignore"):
            loss = loss_of(information, self.question.criterion.gradients)
        return np.where(np.isfinite(loss + self.best), loss, np.inf)

    def efficiencies(self, losses: Array) -> Array:
        return np.exp(np.nan_to_num(self.best, nan=-np.inf) - losses)

    def of(self, losses: Array) -> Array:
        with np.errstate(divide="ignore"):
            return losses.mean(-1) if self.in_logs else -np.log(self.efficiencies(losses).mean(-1))

    def score(self, change_time: Array, _: Array) -> Any:
        found = np.array([self._score(each) for each in change_time.ravel()]).T.reshape(3, *change_time.shape)
        return found[0], found[1], found[2] > 0

    def _score(self, change_time: float) -> tuple[Array, Array, bool]:
        arms, cap = [Arm(self.scheme, change_time)], self.question.cap
        outcome = evaluate(self.question.settings, arms)
        loss = self.of(self.losses(outcome.information))
        chance = None if cap is None else chances_of_no_failure(arms, outcome)[2].mean()
        return loss, ranked(loss, chance, cap), bool(np.isfinite(outcome.by_phase).all())

    def refine(self, score: Score, brackets: Array, known: Array, row: Array) -> tuple[Array, Array]:
        """Descend in each bracket. Where that does not settle at a better time that is allowed, compare values."""
        times, settled = np.array([self._descend(*bracket) for bracket in brackets.T]).T
        ranks = score(times, row)[1]
        barred = (settled == 0) | (ranks >= OVER_CAP) | (ranks > known[1])
        if barred.any():
            times[barred], ranks[barred] = refine_by_values(score, brackets[:, barred], known[:, barred], row[barred])
        return times, ranks

    def _descend(self, low: float, start: float, high: float) -> tuple[float, bool]:
        """L-BFGS on the log of the change time, kept inside a bracket: where it stops, and whether it has settled."""
        place, box = np.float64(0), np.log([low / start, high / start])
        with float64():
            state = jax.tree.map(np.asarray, _optimiser().init(place))
        for step in range(_MOST_STEPS):
            before, slope = place, self._slope(start * math.exp(place))
            place, state = kernel(_step, quick=True)(place, state, slope, box)
            if step and abs(place - before) < _SMALLEST_STEP * (box[1] - box[0]):
                return start * math.exp(place), True
        return start, False

    def _slope(self, change_time: float) -> Array:
        """The average's derivative in the log of the change time."""
        settings, chain = self.question.settings, chain_of(self.scheme)
        each = (np.full(settings.count, change_time), self.question.criterion.gradients)
        shared = (np.array(settings.free), np.float64(self.scheme.time_limit), chain.table, np.int64(2 * chain.blocks))
        losses, slopes = settings.run(_loss_and_slope, each, *shared)
        usable = np.isfinite(losses) & np.isfinite(slopes)
        weights = usable if self.in_logs else self.efficiencies(np.where(usable, losses, np.inf))
        return np.sum(weights * np.where(usable, slopes, 0.0)) / max(weights.sum(), 1e-300)


def _loss_and_slope(
    model: Model,
    params: Params,
    change: Array,
    gradients: Array,
    free: Array,
    limit: Array,
    table: RiskTable,
    blocks: Array,
) -> tuple[Array, Array]:
    def loss(change: Array) -> Array:
        information = arm_integrals(model, params, change, limit, table, blocks).information.sum(2)
        return loss_of(information[free][:, free], gradients)

    return jax.jvp(loss, (change,), (change,))


@functools.cache
def _optimiser() -> Any:
    import optax

    # In one variable and inside a bracket this is the secant method, which needs no line search.
    return optax.lbfgs(memory_size=1, linesearch=None)


def _step(place: Array, state: Any, slope: Array, box: Array) -> tuple[Array, Any]:
    update, state = _optimiser().update(slope, state, place)
    return jnp.clip(place + update, *box), state
