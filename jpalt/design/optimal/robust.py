"""The change times that are best on average over uncertain planning values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jpalt.backend import float64
from jpalt.base.arrays import NumberOrArray
from jpalt.base.errors import InputError, as_whole, unknown
from jpalt.base.tabular import Table, Tabular, plain
from jpalt.design import wording
from jpalt.design.arguments import Levels, checked_steps, require_scheme
from jpalt.design.assessment import Assessment, warn
from jpalt.design.information.planning_values import Fixed
from jpalt.design.optimal.change_time import best_change_time, scan_times
from jpalt.design.search.averaging import Average
from jpalt.design.search.line_search import search
from jpalt.design.search.optimum import FOUND, Curve, Found, Question
from jpalt.design.search.several_changes import best_changes
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm, Plan
from jpalt.model.scheme import Scheme
from jpalt.model.targets import TargetLike
from jpalt.simulation.simulate import Seed, seed_sequence

AVERAGES = ("log", "efficiency")
_SCANNED = 49
_SAMPLES_PER_DRAW = 64
MOST_DRAWS = 100_000
_HOPELESS_DRAW = (
    "No change time identifies what the criterion needs under every draw. Narrow the planning values, or use "
    "average='efficiency', which gives a hopeless draw a score of 0."
)


@dataclass(frozen=True, repr=False, eq=False)
class RobustPlan(Tabular):
    """The step-stress plan that is best on average.

    Attributes:
        change_time: When to change the stress; an array if there are several changes. NaN if there is no plan.
        status: As in `OptimalPlan`.
        criterion: "D", "A", or "variance of ...".
        average: "log" or "efficiency".
        curve: The average across the whole range.
        draws: The planning values that were averaged over, by name.
        efficiency: For each draw, against the change time that is best for that draw.
        assessment: For each draw, the standard errors, failures and duration to expect.
    """

    change_time: NumberOrArray
    status: str
    criterion: str
    average: str
    curve: Curve
    draws: dict[str, np.ndarray]
    efficiency: np.ndarray
    assessment: Assessment
    _message: str

    @property
    def found(self) -> bool:
        """Whether there is a plan."""
        return self.status in FOUND

    @property
    def plan(self) -> Plan:
        """The plan itself, ready for `simulate` or `observe`."""
        if not self.found:
            raise InputError(f"There is no plan. {self._message}")
        return self.assessment.plan

    @property
    def chance_of_empty_phase(self) -> float:
        """The chance that at least one phase has no failure, over the draws and the test's own randomness."""
        return float(np.mean(self.assessment.chance_of_empty_phase))

    def _in_units(self, units: wording.Units) -> RobustPlan:
        """The same result, whose words give the levels in these units."""
        return replace(self, assessment=self.assessment._in_units(units))

    def _table(self) -> Table:
        each = self.assessment
        phases = [f"failures {place}" for place in each._places]
        names = ["efficiency", *(f"stderr of {name}" for name in each.stderr), *phases, "expected duration"]
        rows = [self.efficiency, *each.stderr.values(), *each.expected_failures, each.expected_duration]
        # A figure that does not exist sorts last, so a percentile is missing only if it falls among those.
        places = {f"{share}%": round((len(self.efficiency) - 1) * share / 100) for share in (5, 50, 95)}
        columns = {label: [np.sort(row)[place] for row in rows] for label, place in places.items()}
        notes = [
            f"Best {self.curve.label}; the columns are percentiles of {len(self.efficiency):,} draws.",
            f"Mean efficiency: {np.mean(self.efficiency):.1%}.",
            f"The chance of a phase with no failure is {wording.chance_text(self.chance_of_empty_phase)}.",
        ]
        if lacking := np.sum(~np.all(list(each.identified.values()), 0)):
            notes.append(f"Under {lacking:,} of the draws some quantity is not identified.")
        said = [self._message] if self._message else []
        if self.found:
            said += notes
        return Table(f"{each.instruction} ({each.model})", {"quantity": names, **columns}, said)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain lists, numbers and strings. A value that does not exist is None."""
        names = ("status", "change_time", "criterion", "average", "chance_of_empty_phase")
        figures = {name: getattr(self, name) for name in names} | {"mean_efficiency": np.mean(self.efficiency)}
        return plain({**figures, **super().to_dict(), "curve": self.curve._asdict()})


def robust_change_time(
    model: LifeModel,
    params: Mapping[str, Any],
    scheme: Scheme,
    criterion: TargetLike = "D",
    *,
    levels: Levels = None,
    average: str = "log",
    fixed: Fixed = None,
    max_empty_chance: float | None = None,
    targets: Sequence[TargetLike] = (),
    draws: int = 256,
    seed: Seed = 0,
) -> RobustPlan:
    """The change times that are best on average over uncertain planning values.

    The whole range is scanned. For one change, Optax then follows the derivative of the average.

    Args:
        model: A `Model`, or `CompetingRisks`.
        params: For each parameter a number, an array of draws, or a NumPyro distribution. Arrays go together entry
            by entry, so they can hold a posterior sample. Distributions are independent of the rest.
        scheme: The units, and when they leave the test.
        criterion: "D", "A", or the parameter or target whose variance matters.
        levels: Under a law, the level of each step, in order, as for `optimal_change_time`.
        average: "log" averages the logarithm of the criterion, and so guards hard against a bad draw. "efficiency"
            averages each draw's efficiency against its own best plan, and gives up on a hopeless draw.
        fixed: Parameters that will be known when the test is analysed.
        max_empty_chance: A cap on the mean chance of a phase with no failure.
        targets: Further quantities whose standard errors are wanted.
        draws: How many values to draw from distributions, if no array sets the number.
        seed: For those draws.

    Returns:
        A `RobustPlan`, with its `change_time` and the efficiency that it has under each draw.

    Raises:
        InputError: If a distribution cannot be drawn from, or reaches values that its parameter cannot take.

    Example:
        >>> import jpalt as jp
        >>> params = {"rate": [0.5, 1.0, 2.0], "acceleration": 3}
        >>> round(jp.robust_change_time(jp.Model(jp.Exponential), params, jp.Scheme.complete(20)).change_time, 2)
        0.6
    """
    steps = checked_steps(model, levels)
    require_scheme(scheme)
    if average not in AVERAGES:
        raise unknown("average", average, AVERAGES)
    if as_whole("draws", draws) > MOST_DRAWS:
        raise InputError(f"draws is {draws:,}, but at most {MOST_DRAWS:,} are taken. A few hundred are enough.")
    values = _drawn(model, params, int(draws), seed)
    question = Question.of(model, values, criterion, fixed, max_empty_chance, targets)
    if any(target.shape for target in question.targets):
        raise InputError("A target lists several times or probabilities. Here each needs a target of its own.")
    question = question.take(np.arange(question.settings.count))
    own_best = best_change_time(replace(question, cap=None), scheme, steps)._loss
    mean = Average(question=question, scheme=scheme, steps=steps, best=own_best, in_logs=average == "log")
    changes, found_status, times, losses = _search(mean)

    status = found_status.item()
    exists = status in FOUND
    arm = Arm(scheme, steps.with_changes(changes.tolist()))
    assessment = Assessment(question.settings, [arm], question.targets, exists)
    loss = np.where(exists, mean.losses(assessment._outcome.information), np.nan)
    if mean.in_logs:
        value = question.criterion.value(losses)
        label = f"geometric mean of the {question.criterion.label}"
    else:
        value = np.exp(-losses)
        label = f"mean efficiency in the {question.criterion.label}"
    shown = np.where(exists, changes, math.nan)
    message = _HOPELESS_DRAW if status == "unidentified" and mean.in_logs else question.messages[status]
    warn("" if status == "capped" else message)
    return RobustPlan(
        change_time=shown if len(shown) > 1 else float(shown[0]),
        status=status,
        criterion=question.criterion.name,
        average=average,
        curve=Curve(at=times, value=value, efficiency=np.exp(mean.of(loss) - losses), label=label),
        draws=question.settings.values,
        efficiency=np.minimum(mean.efficiencies(loss), 1.0),
        assessment=assessment,
        _message=message,
    )


def _search(mean: Average) -> Found:
    settings = mean.question.settings
    by_draw = mean.question.criterion.defined
    defined = np.all(by_draw) if mean.in_logs else np.any(by_draw)
    if len(mean.steps.changes) > 1:
        middle = {name: np.median(value, keepdims=True) for name, value in settings.values.items()}
        typical = replace(settings, values=middle, shape=(1,))
        return best_changes(mean.judge, typical, mean.scheme, mean.steps, bool(defined))
    each = scan_times(settings, mean.scheme, mean.steps)
    pooled = np.quantile(each[:, 1:-1], np.linspace(0, 1, _SCANNED), method="nearest")
    times = np.concatenate([[0.0], pooled, each[0, -1:]])
    found = search(mean.score, mean.refine, times[None], defined, mean.question.is_capped)
    return found._replace(at=times, losses=found.losses[0])


def _drawn(model: LifeModel, params: Mapping[str, Any], draws: int, seed: Seed) -> Params:
    """`params` with a Latin hypercube in place of its distributions."""
    model.check_names(params, complete=False)
    priors = {name: params[name] for name in model.parameters if hasattr(params.get(name), "log_prob")}
    given = model.checked({name: params[name] for name in params if name not in priors}, complete=False)
    shape = max((value.shape for value in given.values() if value.size > 1), key=math.prod, default=(draws,))
    generator = np.random.default_rng(seed_sequence(seed))
    count = math.prod(shape)
    for name, prior in priors.items():
        try:
            with float64():
                key = jax.random.key(generator.integers(2**32))
                sample = np.asarray(prior.sample(key, (count * _SAMPLES_PER_DRAW,)))
        except (AttributeError, NotImplementedError):
            raise InputError(
                f"The prior of {name} cannot be drawn from. Give a proper one, such as LogUniform."
            ) from None
        if sample.ndim != 1:
            raise InputError(f"The prior of {name} has the shape {sample.shape[1:]}, but it must describe one number.")
        strata = np.sort(sample)[_SAMPLES_PER_DRAW // 2 :: _SAMPLES_PER_DRAW]
        _check_range(model, name, strata)
        given[name] = generator.permutation(strata).reshape(shape)
    return given


def _check_range(model: LifeModel, name: str, draws: np.ndarray) -> None:
    record = model.records[name]
    outside = draws[np.logical_not(record.allows(draws))]
    if outside.size:
        rule = "is positive. Try LogNormal" if record.is_positive else f"must be {record.range_in_words}. Narrow it"
        raise InputError(f"The prior of {name} reaches {outside[0]:g}, but {name} {rule}.")
