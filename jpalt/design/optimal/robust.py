"""The change times that are best on average over uncertain planning values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jpalt.backend import float64
from jpalt.base.arrays import NumberOrArray
from jpalt.base.errors import InputError, as_whole, unknown
from jpalt.base.tabular import Table, Tabular, plain
from jpalt.design import wording
from jpalt.design.assessment import Assessment, warn
from jpalt.design.information.planning_values import Fixed
from jpalt.design.optimal.change_time import best_change_time, checked_steps, require_scheme, scan_times
from jpalt.design.search.averaging import Average
from jpalt.design.search.line_search import search
from jpalt.design.search.optimum import FOUND, Curve, Question
from jpalt.design.search.several_changes import best_changes
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm, Plan
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress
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

    def _table(self) -> Table:
        each = self.assessment
        phases = [f"failures {place}" for place in wording.places(each._arms)]
        names = ["efficiency", *(f"stderr of {name}" for name in each.stderr), *phases, "expected duration"]
        rows = [self.efficiency, *each.stderr.values(), *each.expected_failures, each.expected_duration]
        # A figure that does not exist sorts last, so a percentile is missing only if it falls among those.
        places = {f"{share}%": round((len(self.efficiency) - 1) * share / 100) for share in (5, 50, 95)}
        columns = {label: [np.sort(row)[place] for row in rows] for label, place in places.items()}
        lacking = np.sum(~np.all(list(each.identified.values()), 0))
        notes = [
            f"Best {self.curve.label}; the columns are percentiles of {len(self.efficiency):,} draws.",
            f"Mean efficiency: {np.mean(self.efficiency):.1%}.",
            f"The chance of a phase with no failure is {wording.chance_text(self.chance_of_empty_phase)}.",
            *[f"Under {lacking:,} of the draws some quantity is not identified."] * bool(lacking),
        ]
        said = [*filter(None, [self._message]), *notes * self.found]
        return Table(
            f"{each.instruction} ({each.model})",
            {"quantity": names, **columns},
            said,
        )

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
    levels: ArrayLike | None = None,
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
        levels: Under a law, the level of each step, in order.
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
    mean = Average(question, scheme, steps, own_best, average == "log")
    changes, status, times, losses = _search(mean)

    exists = status in FOUND
    arm = Arm(scheme, Stress.unchecked(steps, changes.tolist()))
    assessment = Assessment(question.settings, [arm], question.targets, exists)
    loss = np.where(exists, mean.losses(assessment._outcome.information), np.nan)
    if mean.in_logs:
        value, label = question.criterion.value(losses), f"geometric mean of the {question.criterion.label}"
    else:
        value, label = np.exp(-losses), f"mean efficiency in the {question.criterion.label}"
    shown = np.where(exists, changes, math.nan)
    message = _HOPELESS_DRAW if status == "unidentified" and mean.in_logs else question.messages[status]
    warn("" if status == "capped" else message)
    return RobustPlan(
        shown if len(shown) > 1 else float(shown[0]),
        status,
        question.criterion.name,
        average,
        Curve(times, value, np.exp(mean.of(loss) - losses), label),
        question.settings.values,
        np.minimum(mean.efficiencies(loss), 1.0),
        assessment,
        message,
    )


def _search(mean: Average) -> tuple[np.ndarray, str, np.ndarray, np.ndarray]:
    """The best change times, their status, and the times and losses of the curve."""
    settings, criterion = mean.question.settings, mean.question.criterion
    defined = np.all(criterion.defined) if mean.in_logs else np.any(criterion.defined)
    if len(mean.levels) > 2:
        middle = {name: np.median(value, keepdims=True) for name, value in settings.values.items()}
        typical = replace(settings, values=middle, shape=(1,))
        return best_changes(mean.judge, typical, mean.scheme, mean.levels, bool(defined))
    each = scan_times(settings, mean.scheme, mean.levels)
    pooled = np.quantile(each[:, 1:-1], np.linspace(0, 1, _SCANNED), method="nearest")
    times = np.concatenate([[0.0], pooled, each[0, -1:]])[None]
    change, (status,), _, (losses,) = search(mean.score, mean.refine, times, defined, mean.question.is_capped)
    return change, str(status), times[0], losses


def _drawn(model: LifeModel, params: Mapping[str, Any], draws: int, seed: Seed) -> Params:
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
