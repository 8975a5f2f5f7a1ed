"""What to expect of a plan: its information, standard errors, failures and duration."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError, JpaltWarning, require_type
from jpalt.base.numerics import Array
from jpalt.base.tabular import Table, Tabular, plain
from jpalt.design.criteria import variances
from jpalt.design.duration import expected_duration
from jpalt.design.evaluation import FEWEST_FAILURES, chances_of_no_failure, evaluate
from jpalt.design.settings import Fixed, Settings
from jpalt.model.model import Model, Params, check_stress
from jpalt.model.plan import Arm, Plan
from jpalt.model.targets import Target, TargetLike, as_target

OUT_OF_RANGE = (
    "The information cannot be computed accurately: at these values, failures come at times that float64 cannot "
    "hold or tell apart. Use less extreme values, or a time limit."
)
_WORRYING_CHANCE = 0.05


class Phases(NamedTuple):
    """A figure for each phase: before and after the change, or the two arms of a constant-stress test."""

    use: Any
    accelerated: Any


class Assessment(Tabular):
    """What to expect of a plan. For a batch, each figure is an array.

    Attributes:
        parameters: The free parameters, in the order of `information`.
        information: The expected information, on the last two axes.
        stderr: Large-sample standard errors, by name of parameter or target. NaN where one is not identified.
        identified: By name, whether the plan can tell the quantity's value.
        expected_failures: In each phase.
        chance_of_no_failure: In each phase.
        chance_of_empty_phase: The chance that at least one phase has no failure.
        expected_duration: The mean time until the test ends. It may be infinite.
    """

    def __init__(
        self, settings: Settings, arms: Sequence[Arm], targets: Sequence[Target] = (), exists: Array = True
    ) -> None:
        """Change times in `arms` are one number or flat. Where `exists` is false they only hold a place."""
        self._settings, self._arms, self._exists = settings, arms, np.broadcast_to(exists, settings.count)
        self.model, self.parameters = settings.model, settings.names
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
        self.expected_failures = Phases(*map(self._shown, self._outcome.failures))

    def _over(self, function: Callable[[Settings, Sequence[Arm]], Any]) -> Any:
        """`function` of the settings and their arms."""
        return function(self._settings, self._arms)

    @property
    def _sizes(self) -> list[Any]:
        """The units in each arm."""
        return [arm.scheme.units for arm in self._arms]

    def _masked(self, array: Array) -> Array:
        return np.where(self._exists, array, np.nan)

    def _shown(self, array: Array) -> Any:
        return self._settings.shaped(self._masked(array))

    @cached_property
    def plan(self) -> Plan:
        """The plan itself, ready for `simulate` or `observe`."""
        if not self._exists.all():
            raise InputError(f"{np.sum(~self._exists)} of {self._exists.size} settings have no plan: status says why.")
        return Plan(tuple(Arm(s, self._settings.shaped(e) if np.ndim(e) else e) for s, e in self._arms))

    @property
    def units(self) -> Any:
        """The number of units in all arms."""
        return sum(self._sizes)

    @cached_property
    def _chances(self) -> list[Any]:
        chances = self._over(lambda settings, arms: chances_of_no_failure(arms, evaluate(settings, arms)))
        return [self._shown(chance) for chance in chances]

    @property
    def chance_of_no_failure(self) -> Phases:
        return Phases(*self._chances[:2])

    @property
    def chance_of_empty_phase(self) -> Any:
        return self._chances[2]

    @cached_property
    def expected_duration(self) -> Any:
        return self._shown(self._over(expected_duration))

    @property
    def _places(self) -> Phases:
        constant = len(self._arms) > 1
        return (
            Phases("in the use arm", "in the accelerated arm")
            if constant
            else Phases("before the change", "after the change")
        )

    def _problem(self) -> str:
        """For one setting: why some standard errors are missing, or nothing."""
        if np.isnan(self._outcome.information).any():
            return OUT_OF_RANGE
        undefined = [name for name, value in self._values.items() if not np.isfinite(value).all()]
        missing = [name for name, known in self.identified.items() if not known and name not in undefined]
        said = [f"{name} has no finite value at these planning values." for name in undefined]
        return " ".join(
            [*said, *([f"This plan cannot identify {', '.join(missing)}: {self._cause()}"] * bool(missing))]
        )

    def _cause(self) -> str:
        empty = self._outcome.failures[:, 0] < FEWEST_FAILURES
        scheme, change = self._arms[0].scheme, float(np.ravel(self._arms[0].change_time)[0])
        if empty.all():
            return "almost no failure is expected. Run it for longer, or with more units."
        if not empty.any() or self.model.effect is None:
            return "the parameters' effects cannot be told apart. Fix one of them, or choose a simpler lifetime."
        if len(self._arms) > 1:
            return f"almost no failure is expected {self._places[empty.argmax()]}. Give it more time or more units."
        if change == np.inf:
            return "the stress is never raised."
        if change >= scheme.time_limit:
            return f"the change at {change:g} does not come before the time limit, {scheme.time_limit:g}."
        mend = "later" if empty[0] else "earlier"
        return f"almost no failure is expected {self._places[empty.argmax()]}. Raise the stress {mend}."

    def _figures(self) -> dict[str, Any]:
        """The plan's own figures, by the names that tables and JSON use."""
        sizes = {f"units_{phase}": size for phase, size in zip(Phases._fields, self._sizes, strict=False)}
        return {
            **(sizes if len(self._arms) > 1 else {"change_time": self._shown(self._arms[0].change_time)}),
            "units": self.units,
            **{f"expected_failures_{phase}": each for phase, each in self.expected_failures._asdict().items()},
            **{f"chance_of_no_failure_{phase}": each for phase, each in self.chance_of_no_failure._asdict().items()},
            "chance_of_empty_phase": self.chance_of_empty_phase,
            "expected_duration": self.expected_duration,
        }

    def _title(self) -> str:
        if self._settings.shape:
            return f"Plans for {self._settings.count:,} settings ({self.model})"
        if not self._exists.all():
            return f"No plan ({self.model})"
        if len(self._arms) > 1:
            use, accelerated = self._sizes
            return f"Run {use:,} units at use and {accelerated:,} under stress ({self.model})"
        return f"{step_title(self._arms[0])} ({self.model})"

    def _notes(self) -> list[str]:
        if self._settings.shape:
            lacking = np.sum(~np.all(list(self.identified.values()), 0))
            return [f"In {lacking:,} settings some quantity is not identified, and has no standard error."] * bool(
                lacking
            )
        if not self._exists.all():
            return []
        stressed = self.model.effect is not None
        places = self._places if stressed else ("in all",)
        notes = [
            f"Failures {place}: {count:.3g} expected, and the chance of none is {chance_text(chance)}."
            for place, count, chance in zip(places, self.expected_failures, self.chance_of_no_failure, strict=False)
        ]
        endless = "infinite, because the last failure may come very late or never. Set a time limit"
        duration = self.expected_duration
        notes.append(f"Expected duration: {f'{duration:.4g}' if duration < np.inf else endless}.")
        if problem := self._problem():
            return [*notes, problem]
        if "acceleration" in self.parameters and self.chance_of_empty_phase > _WORRYING_CHANCE:
            notes.append(
                f"{self.chance_of_empty_phase:.0%} of such tests have a phase with no failure, and may give no "
                "estimate. The standard errors do not allow for that."
            )
        vague = [n for n in self.parameters if self.model.is_positive(n) and self.stderr[n] > self._values[n][0]]
        if vague:
            notes.append(f"The test says little about {', '.join(vague)}: the standard error exceeds the value.")
        return notes

    def _table(self) -> Table:
        settings = self._settings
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

    def _warn(self, message: str) -> None:
        if message:
            warnings.warn(message, JpaltWarning, stacklevel=3)


def step_title(arm: Arm) -> str:
    """One step-stress plan, in words."""
    change = np.ravel(arm.change_time)[0]
    action = f"raise the stress at {change:.6g}" if change < arm.scheme.time_limit else "never raise the stress"
    return f"Run {arm.scheme.units:,} units and {action}"


def chance_text(chance: float) -> str:
    """A chance for a reader."""
    return "under 0.01%" if chance < 1e-4 else f"{100 * chance:.3g}%"


def settings_for(
    model: Model, params: Params, plan: Plan, fixed: Fixed, **shapes: tuple[int, ...]
) -> tuple[Settings, list[Arm]]:
    """The checked batch, and the plan's arms with a change time for each of its settings."""
    require_type("plan", plan, Plan, "jp.Plan.step_stress(scheme, change_time=5)")
    check_stress(model, plan.is_stressed, "the plan has")
    settings = Settings.of(model, params, fixed, change_time=plan.batch_shape, **shapes)
    return settings, [Arm(scheme, settings.flat(change) if np.ndim(change) else change) for scheme, change in plan.arms]


def as_targets(model: Model, targets: TargetLike | Sequence[TargetLike]) -> list[Target]:
    """One target or several, each with a name of its own."""
    require_type("model", model, Model, "jp.Model(jp.Weibull)")
    found = [as_target(model, each) for each in (targets if isinstance(targets, list | tuple) else [targets])]  # type: ignore[arg-type]
    by_name = {target.name: target for target in found}
    for target in found:
        if by_name[target.name] != target:
            raise InputError(f"Two targets are called {target.name!r}. Name each with jp.Function(function, name).")
    return found


def shapes_of(targets: Sequence[Target]) -> dict[str, tuple[int, ...]]:
    """Targets with several times or probabilities join the batch."""
    return {f"target {target.name}": target.shape for target in targets}


def expected_information(model: Model, params: Params, plan: Plan, *, fixed: Fixed = None) -> Array:
    """The expected (Fisher) information of a plan, by quadrature, to six digits or better.

        I = integral from 0 to H(T) of  s s' Y(u) du,   summed over arms,

    where s is the gradient of log h(t), u = H(t), and Y(u) is the mean number of units at risk. A plan that cannot
    identify a parameter has a singular matrix, and a single such plan also warns. `assess_plan` gives the standard
    errors, and `jpalt.core.expected_information` the same matrix under `jit` and `grad`.

    Args:
        model: The lifetime and the effect of stress.
        params: Planning values. Arrays broadcast with the plan's change times, and the matrix takes the last two axes.
        plan: How the test is run.
        fixed: Known parameters, as names or as a mapping to their values. Their rows and columns are left out.

    Example:
        >>> import math, jpalt as jp
        >>> plan = jp.Plan.step_stress(jp.Scheme.complete(20), change_time=math.log(2))
        >>> jp.expected_information(jp.Model(jp.Exponential), {"rate": 1, "acceleration": 2}, plan).round(6).tolist()
        [[20.0, 5.0], [5.0, 2.5]]
    """
    found = Assessment(*settings_for(model, params, plan, fixed))
    found._warn(OUT_OF_RANGE * bool(np.isnan(found.information).any()) if found._settings.shape else found._problem())
    return found.information


def assess_plan(
    model: Model, params: Params, plan: Plan, *, targets: Sequence[TargetLike] = (), fixed: Fixed = None
) -> Assessment:
    """The standard errors, failures and duration to expect of a plan.

    Args:
        model: The lifetime and the effect of stress.
        params: Planning values. Arrays broadcast with the plan's change times.
        plan: How the test is run.
        targets: Further quantities whose standard errors are wanted, such as `jp.Quantile(0.1)`.
        fixed: Known parameters, as names or as a mapping to their values.

    Example:
        >>> import math, jpalt as jp
        >>> plan = jp.Plan.step_stress(jp.Scheme.complete(50), change_time=math.log(2))
        >>> found = jp.assess_plan(jp.Model(jp.Exponential), {"rate": 1, "acceleration": 2}, plan)
        >>> round(found.expected_failures.use, 6), round(found.stderr["rate"], 6)
        (25.0, 0.2)
    """
    wanted = as_targets(model, targets)
    found = Assessment(*settings_for(model, params, plan, fixed, **shapes_of(wanted)), wanted)
    found._warn("" if found._settings.shape else found._problem())
    return found
