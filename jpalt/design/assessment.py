"""What to expect of a plan: its information, standard errors, failures and duration."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from jpalt.base.arrays import NumberOrArray, Numeric
from jpalt.base.errors import InputError, JpaltWarning
from jpalt.base.frozen import FrozenMapping
from jpalt.base.tabular import Table, Tabular, plain
from jpalt.design import wording
from jpalt.design.arguments import as_targets, settings_for, shapes_of
from jpalt.design.at_risk.process import process_of
from jpalt.design.criteria import variances
from jpalt.design.information.duration import expected_duration
from jpalt.design.information.evaluation import FEWEST_FAILURES, chances_of_no_failure, evaluate
from jpalt.design.information.planning_values import Fixed, Settings
from jpalt.model.base import LifeModel
from jpalt.model.copulas import DEPENDENCE
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm, Plan
from jpalt.model.stress import Stress
from jpalt.model.targets import Target, TargetLike

T = TypeVar("T")
OUT_OF_RANGE = (
    "The information cannot be computed accurately: at these values, failures come at times that float64 cannot "
    "hold or tell apart, or the hazard changes too abruptly to integrate. Use less extreme values, or a time limit."
)
_WORRYING_CHANCE = 0.05


class Phases(NamedTuple):
    """A figure for each phase of a two-level test: before and after the change, or in its two arms."""

    use: NumberOrArray
    accelerated: NumberOrArray


# Users hold these results, so what only this package may read of them has an underscore too.
class Assessment(Tabular):
    """What to expect of a plan. For a batch, each figure is an array.

    Attributes:
        parameters: The free parameters, in the order of `information`.
        information: The expected information, on the last two axes.
        stderr: Large-sample standard errors, by name of parameter or target. NaN where one is not identified.
        identified: By name, whether the plan can tell the quantity's value.
        expected_failures: In each phase. A two-level test has the pair `.use` and `.accelerated`; any other has a
            tuple with an entry for each step of each arm.
        expected_failures_by_cause: By name of cause, in the whole test. Empty if the model has no causes.
        chance_of_no_failure: In each phase.
        chance_of_empty_phase: The chance that at least one phase has no failure; an upper bound on it if an arm has
            more than two steps.
        expected_duration: The mean time until the test ends. It may be infinite, and is NaN if its quadrature fails.
    """

    _units: wording.Units = FrozenMapping({})

    def __init__(
        self, settings: Settings, arms: Sequence[Arm], targets: Sequence[Target] = (), exists: bool | np.ndarray = True
    ) -> None:
        """Each level and change time is one number or flat. Where `exists` is false they only hold a place."""
        self._settings = settings
        self._arms = arms
        self._exists = np.broadcast_to(exists, settings.count)
        self.model = settings.model
        self.parameters = settings.names
        self._outcome = self._over(partial(evaluate, fine=True))
        self._values = {name: settings.values[name] for name in self.parameters}
        gradients = dict(zip(self.parameters, np.eye(len(self.parameters)), strict=True))
        for target in targets:
            if target.name not in gradients:
                self._values[target.name], gradients[target.name] = settings.gradient(target)
        errors = np.sqrt(variances(self._outcome, gradients.values()))
        self.stderr = {name: self._shown(error) for name, error in zip(gradients, errors, strict=True)}
        self.identified = {name: settings.shaped(settings.flat(np.isfinite(e))) for name, e in self.stderr.items()}
        self.information = settings.shaped(np.moveaxis(self._masked(self._outcome.information), -1, 0))
        self.expected_failures = self._by_phase(self._outcome.failures)
        by_cause = np.where(self._outcome.computed, self._outcome.by_cause.sum(1), np.nan)
        self.expected_failures_by_cause = dict(zip(self.model.causes, map(self._shown, by_cause), strict=False))

    def _in_units(self, units: wording.Units) -> Self:
        """The same result, whose words give the levels in these units. Its figures stay in those of the model."""
        other = copy.copy(self)
        other._units = FrozenMapping(units)
        return other

    def _over(self, function: Callable[[Settings, Sequence[Arm]], T]) -> T:
        """`function` of the settings and their arms."""
        return function(self._settings, self._arms)

    @property
    def _sizes(self) -> list[NumberOrArray]:
        """The units in each arm."""
        return [arm.scheme.units for arm in self._arms]

    def _masked(self, array: Numeric) -> np.ndarray:
        return np.where(self._exists, array, np.nan)

    def _shown(self, array: Numeric) -> NumberOrArray:
        return self._settings.shaped(self._masked(array))

    def _by_phase(self, figures: np.ndarray) -> Any:
        return tuple(map(self._shown, figures)) if self._arms[0].stress.levels else Phases(*map(self._shown, figures))

    @cached_property
    def plan(self) -> Plan:
        """The plan itself, ready for `simulate` or `observe`."""
        if not self._exists.all():
            raise InputError(f"{np.sum(~self._exists)} of {self._exists.size} settings have no plan: status says why.")

        def shaped(each: Numeric) -> Numeric:
            return self._settings.shaped(np.asarray(each)) if np.ndim(each) else each

        return Plan(tuple(Arm(arm.scheme, _without_empty_steps(arm.stress.map(shaped))) for arm in self._arms))

    @property
    def units(self) -> NumberOrArray:
        """The number of units in all arms."""
        return sum(self._sizes)

    @cached_property
    def _chances(self) -> tuple[np.ndarray, np.ndarray]:
        return self._over(lambda settings, arms: chances_of_no_failure(arms, evaluate(settings, arms)))

    @property
    def chance_of_no_failure(self) -> Any:
        return self._by_phase(self._chances[0])

    @property
    def chance_of_empty_phase(self) -> NumberOrArray:
        return self._shown(self._chances[1])

    @cached_property
    def expected_duration(self) -> NumberOrArray:
        return self._shown(self._over(expected_duration))

    def _problem(self) -> str:
        """For one setting: why some standard errors are missing, or nothing."""
        if np.isnan(self._outcome.information).any():
            return OUT_OF_RANGE
        undefined = [name for name, value in self._values.items() if not np.isfinite(value).all()]
        missing = [name for name, known in self.identified.items() if not known and name not in undefined]
        said = [f"{name} has no finite value at these planning values." for name in undefined]
        if missing:
            said.append(f"This plan cannot identify {', '.join(missing)}: {self._cause()}")
        return " ".join(said)

    def _cause(self) -> str:
        arms = self._arms
        is_empty = self._outcome.failures[:, 0] < FEWEST_FAILURES
        if is_empty.all():
            return "almost no failure is expected. Run it for longer, or with more units."
        if not is_empty.any() or not self.model.neutral:
            return f"the parameters' effects cannot be told apart. {', '.join(self._ways_to_tell_apart())}."
        scarce = f"almost no failure is expected {self._places[is_empty.argmax()]}."
        if len(arms) > 1 or arms[0].stress.levels:
            return f"{scarce} Give it more time or more units."
        change = float(np.ravel(arms[0].stress.changes[0])[0])
        last = process_of(arms[0].scheme).times[-1]
        if change == np.inf:
            return "the stress is never raised."
        if change >= last:
            return f"the change at {change:g} does not come before the time limit, {last:g}."
        return f"{scarce} Raise the stress {'later' if is_empty[0] else 'earlier'}."

    def _ways_to_tell_apart(self) -> list[str]:
        stresses = [arm.stress for arm in self._arms]
        ways = ["Fix one of them"]
        if stresses[0].levels and self._settings.learns_stress:
            ways.append("test at more rates" if any(each.slopes for each in stresses) else "test at more levels")
            if len(stresses[0].names) > 1:
                ways.append("vary the stresses apart from each other")
        if any(getattr(arm.scheme, "inspected", False) for arm in self._arms):
            ways.append("inspect more often")
        return [*ways, "or choose a simpler lifetime"]

    @property
    def _places(self) -> list[str]:
        return wording.places(self._arms, self._units)

    def _figures(self) -> dict[str, Any]:
        """The plan's own figures, by the names that tables and JSON use."""
        arms = self._arms
        phases = () if arms[0].stress.levels else Phases._fields
        return {
            **{name: self._shown(each) for name, each in wording.settings_by_name(arms).items()},
            **wording.converted_levels(arms, self._units if self._exists.all() else {}),
            **wording.numbered("units", self._sizes, phases if wording.is_two_arm(arms) else ()),
            "units": self.units,
            **wording.numbered("expected_failures", self.expected_failures, phases),
            **{f"expected_failures_by_{cause}": each for cause, each in self.expected_failures_by_cause.items()},
            **wording.numbered("chance_of_no_failure", self.chance_of_no_failure, phases),
            "chance_of_empty_phase": self.chance_of_empty_phase,
            "expected_duration": self.expected_duration,
        }

    @property
    def instruction(self) -> str:
        """For one setting, the plan in words."""
        if not self._exists.all():
            return "No plan"
        return wording.instruction(self._arms, self._units) if self.model.neutral else f"Run {self.units:,} units"

    def _title(self) -> str:
        if self._settings.shape:
            return f"Plans for {self._settings.count:,} settings ({self.model})"
        return f"{self.instruction} ({self.model})"

    def _notes(self) -> list[str]:
        notes = list(dict.fromkeys(filter(None, (process_of(arm.scheme).approximation for arm in self._arms))))
        if self._settings.shape:
            if lacking := np.sum(~np.all(list(self.identified.values()), 0)):
                notes.append(f"In {lacking:,} settings some quantity is not identified, and has no standard error.")
            return notes
        if not self._exists.all():
            return []
        problem = self._problem()
        return [*notes, *self._expectations(), *([problem] if problem else self._cautions())]

    def _expectations(self) -> list[str]:
        """For one setting, its failures and its duration in words."""
        places = self._places if self.model.neutral else ["in all"]
        notes = [
            f"Failures {place}: {count:.3g} expected, and the chance of none is {wording.chance_text(chance)}."
            for place, count, chance in zip(places, self.expected_failures, self.chance_of_no_failure, strict=False)
        ]
        if (by_cause := self.expected_failures_by_cause) and self._outcome.computed.all():
            notes.append(f"Failures by cause: {', '.join(f'{name} {count:.3g}' for name, count in by_cause.items())}.")
        if self.expected_duration == math.inf:
            duration = "infinite, because the last failure may come very late or never. Set a time limit"
        elif math.isnan(self.expected_duration):
            duration = "not known, because its quadrature does not converge at these values"
        else:
            duration = f"{self.expected_duration:.4g}"
        return [*notes, f"Expected duration: {duration}."]

    def _cautions(self) -> list[str]:
        """For one setting whose standard errors all exist, the reasons to doubt them."""
        notes = []
        skips_a_step = bool(self._arms[0].stress.levels) and not self._outcome.failures.all()
        # Failures along one ramp come at many levels, so its other steps need none.
        has_ramp_in_steps = any(arm.stress.slopes and arm.stress.changes for arm in self._arms)
        needs_every_phase = self._settings.learns_stress and not (skips_a_step or has_ramp_in_steps)
        if needs_every_phase and self.chance_of_empty_phase > _WORRYING_CHANCE:
            bound = "Up to " if any(len(arm.stress.changes) > 1 for arm in self._arms) else ""
            notes.append(
                f"{bound}{self.chance_of_empty_phase:.0%} of such tests have a phase with no failure, and may give no "
                "estimate. The standard errors do not allow for that."
            )
        if self.model.copula and DEPENDENCE in self.parameters:
            notes.append(
                "What this test tells of the dependence rests on the forms of the lifetimes and the copula, which its "
                "data cannot check. Plan with the dependence fixed at several values too."
            )
        vague: list[str] = []
        near_a_bound: list[str] = []
        for name in self.parameters:
            bijector = self.model.records[name].bijector
            value = self._values[name][0]
            if self.stderr[name] > min(value - bijector.low, bijector.high - value):
                (vague if self.model.is_positive(name) and value > 0 else near_a_bound).append(name)
        if vague:
            notes.append(f"The test says little about {', '.join(vague)}: the standard error exceeds the value.")
        if near_a_bound:
            notes.append(
                f"A bound lies within a standard error of {', '.join(near_a_bound)}. An estimate will often be at or "
                "near it, and the standard errors do not allow for that."
            )
        return notes

    def _table(self) -> Table:
        settings = self._settings
        columns: dict[str, Any]
        if settings.shape:
            figures = {**self._figures(), **{f"stderr_{name}": error for name, error in self.stderr.items()}}
            columns = {**settings.values, **{name: settings.flat(each) for name, each in figures.items()}}
        else:
            values = [value[0] for value in self._values.values()]
            columns = {"quantity": list(self.stderr), "value": values, "stderr": list(self.stderr.values())}
        return Table(self._title(), columns, self._notes())

    def to_dict(self) -> dict[str, Any]:
        """The result as plain lists, numbers and strings. A value that does not exist is None."""
        values = {name: self._settings.shaped(value) for name, value in (self._settings.values | self._values).items()}
        details = {"values": values, "stderr": self.stderr, "parameters": self.parameters}
        return plain({**self._figures(), **details, "information": self.information, "notes": self._notes()})


def warn(message: str) -> None:
    """From a public function, warn its caller, if there is anything to say."""
    if message:
        warnings.warn(message, JpaltWarning, stacklevel=3)


def _without_empty_steps(stress: Stress) -> Stress:
    """One history, less the steps between equal change times, which a search may give and a user cannot."""
    if stress.shape or stress.slopes or not stress.levels:
        return stress
    starts = [0.0, *stress.changes]
    kept = [i for i, start in enumerate(starts) if i in (0, len(starts) - 1) or start < starts[i + 1]]
    levels = [stress.levels[i] for i in kept]
    return Stress.unchecked(levels, [starts[i] for i in kept[1:]], categories=stress.categories)


def expected_information(model: LifeModel, params: Params, plan: Plan, *, fixed: Fixed = None) -> np.ndarray:
    """The expected (Fisher) information of a plan, by quadrature, to six digits or better.

        I = integral from 0 to H(T) of  s s' Y(u) du,   summed over arms,

    where s is the gradient of log h(t), u = H(t), and Y(u) is the mean number of units at risk. A plan that cannot
    identify a parameter has a singular matrix, and a single such plan also warns. `assess_plan` gives the standard
    errors, and `jpalt.core.expected_information` the same matrix under `jit` and `grad`.

    Args:
        model: A `Model`, or `CompetingRisks`.
        params: Planning values. Arrays broadcast with the plan's levels and change times.
        plan: How the test is run: any arms, schemes, stresses, steps and ramps.
        fixed: Known parameters, as names or as a mapping to their values. Their rows and columns are left out.

    Returns:
        The matrix, on the last two axes, in the order of `model.parameters`.

    Raises:
        InputError: If a value is out of range, the model cannot describe the plan's stress, or a scheme is larger
            than planning takes.

    Example:
        >>> import math, jpalt as jp
        >>> plan = jp.Plan.step_stress(jp.Scheme.complete(20), change_time=math.log(2))
        >>> jp.expected_information(jp.Model(jp.Exponential), {"rate": 1, "acceleration": 2}, plan).round(6).tolist()
        [[20.0, 5.0], [5.0, 2.5]]
    """
    settings, arms = settings_for(model, params, plan, fixed)
    found = Assessment(settings, arms)
    if not settings.shape:
        warn(found._problem())
    elif np.isnan(found.information).any():
        warn(OUT_OF_RANGE)
    return found.information


def assess_plan(
    model: LifeModel, params: Params, plan: Plan, *, targets: Sequence[TargetLike] = (), fixed: Fixed = None
) -> Assessment:
    """The standard errors, failures and duration to expect of a plan.

    Args:
        model: A `Model`, or `CompetingRisks`.
        params: Planning values. Arrays broadcast with the plan's levels and change times.
        plan: How the test is run: any arms, schemes, stresses, steps and ramps.
        targets: Further quantities whose standard errors are wanted, such as `jp.Quantile(0.1)`.
        fixed: Known parameters, as names or as a mapping to their values.

    Returns:
        An `Assessment`. A quantity that the plan cannot identify has a standard error of NaN.

    Raises:
        InputError: As `expected_information` does.

    Example:
        >>> import math, jpalt as jp
        >>> plan = jp.Plan.step_stress(jp.Scheme.complete(50), change_time=math.log(2))
        >>> found = jp.assess_plan(jp.Model(jp.Exponential), {"rate": 1, "acceleration": 2}, plan)
        >>> round(found.expected_failures.use, 6), round(found.stderr["rate"], 6)
        (25.0, 0.2)
    """
    wanted = as_targets(model, targets)
    settings, arms = settings_for(model, params, plan, fixed, **shapes_of(wanted))
    found = Assessment(settings, arms, wanted)
    warn("" if settings.shape else found._problem())
    return found
