"""`jpalt design`: plan a test from guessed values."""

from __future__ import annotations

import json
import math
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import typer

from jpalt.base.confidence import percent
from jpalt.base.errors import InputError, JpaltWarning
from jpalt.cli import options
from jpalt.cli.design_options import DesignOptions, GuessOptions, SearchOptions, refuse_clashes
from jpalt.cli.scheme_options import SchemeOptions

if TYPE_CHECKING:
    from jpalt.model.scheme import Scheme
    from jpalt.model.stress import Stress


def design(
    test: DesignOptions,
    scheme: SchemeOptions,
    guess: GuessOptions,
    search: SearchOptions,
    level: options.Level = 0.95,
    target: options.Targets = None,
    as_json: options.AsJson = False,
) -> None:
    """Find the best change times, split of units, levels or removals, from guessed values.

    Example: jpalt design --lifetime weibull --param shape=1.5,scale=2000,acceleration=6 --units 60 --time-limit 1000
    """
    refuse_clashes([*test.given(), *guess.given(), *search.given()], scheme.given())
    if search.factor is not None and not search.has_quantity:
        raise InputError("--factor needs one quantity to pin down. Add, for example, --criterion 'quantile(0.1)'.")
    planner = _Planner(test, scheme, guess, search, target or [])
    with warnings.catch_warnings():
        # The result's notes say the same. The planner has read the flags by now, so their warnings are not lost.
        warnings.simplefilter("ignore", JpaltWarning)
        result, is_usable, remarks = planner.answer(level)
    if as_json:
        figures = {name: value for remark in remarks for name, value in remark.figures.items()}
        print(json.dumps(result.to_dict() | figures, indent=2, allow_nan=False))
    else:
        print(result, *(line for remark in remarks for line in remark.lines), sep="\n")
    if not is_usable:
        raise typer.Exit(options.NO_ESTIMATE)


class _Remark(NamedTuple):
    """What is added to a result: for JSON, and as text."""

    figures: dict[str, Any]
    lines: list[str]


class _Planner:
    """The question that the flags ask, and the planning function that answers it."""

    def __init__(
        self, test: DesignOptions, scheme: SchemeOptions, guess: GuessOptions, search: SearchOptions, targets: list[str]
    ) -> None:
        self.test = test
        self.scheme = scheme
        self.search = search
        self.model = test.planned(stressed=True)
        self.stresses = test.stresses()
        self.units = test.shown_units()
        self.known = guess.known()
        self.is_uncertain = bool(guess.between)
        self.targets = test.targets(targets, self.model)
        self.criterion: Any = search.criterion
        if "stress" in search.criterion or (self.model.stresses and "=" in search.criterion):
            (self.criterion,) = test.targets([search.criterion], self.model)

        has_size = scheme.units is not None or scheme.removals is not None
        self.finds_size = search.factor is not None and not has_size and not test.split
        if self.finds_size and scheme.failures is not None:
            raise InputError("--failures is a share of the units, so it needs --units. Any size will do.")
        self.least_size = max(self._arms_to_fill(), scheme.min_failures)
        if has_size or not (self.finds_size or test.split):
            self.whole = scheme.scheme()
        else:
            self.whole = scheme.scheme(units=sum(test.split_counts()) or self.least_size)
        self.values = guess.values(test, self.model, self.whole.time_limit)

    def _arms_to_fill(self) -> int:
        if self.test.highest:
            return 3 if self.search.compromise else 2
        return max(len(self.stresses), 2) if self.search.constant_stress else 1

    @property
    def is_given(self) -> bool:
        """Whether the flags leave nothing to search for."""
        test = self.test
        has_no_stress = not self.model.neutral and not self.search.constant_stress
        is_complete = test.change_time or test.steps or test.ramp or test.split or has_no_stress
        return bool(is_complete) and not self.search.best_removals

    def answer(self, confidence: float) -> tuple[Any, bool, list[_Remark]]:
        """The result, whether it has what the criterion needs, and what is to be said beside it."""
        from jpalt.design.optimal import sizing

        factor = self.search.factor
        whole = self.whole
        result: Any
        if self.finds_size and factor is not None:
            size, result = sizing.fewest_units(self._of_size, self.criterion, factor, confidence, self.least_size)
            whole = self.scheme.scheme(units=size)
        else:
            result = self._solve(whole, self.search.compromise)
        is_usable = all(result.identified.values()) if self.is_given else result.found
        remarks = []
        if self.is_given and (what := _what_could_move(result.plan.arms) if self.model.neutral else ""):
            efficiency, best, _ = sizing.against_the_best(
                self.model, self.values, result.plan, self.criterion, self.known
            )
            is_usable = efficiency > 0
            remarks.append(self._efficiency(efficiency, best, what))
        if self.search.compromise and is_usable:
            best = self._solve(whole, compromise=False)
            remarks.append(self._efficiency(result.efficiency_against(best), best, "two levels"))
        if factor is not None and is_usable:
            remarks.append(self._size(result, factor, confidence))
        return result._in_units(self.units), is_usable, remarks

    def _of_size(self, units: int) -> Any:
        return self._solve(self.scheme.scheme(units=units), self.search.compromise)

    def _solve(self, whole: Scheme, compromise: bool) -> Any:
        import jpalt as jp

        if self.search.best_removals:
            return self._best_removals(whole)
        if self.is_given:
            return self._assessment(whole)
        test = self.test
        asked = {"model": self.model, "params": self.values, "scheme": whole, "criterion": self.criterion}
        asked |= {"fixed": self.known, "targets": self.targets, "max_empty_chance": self.search.max_empty_chance}
        if test.highest is not None:
            lowest = None if test.lowest is None else test.level(test.lowest, "lowest")
            highest = test.level(test.highest, "highest")
            return jp.optimal_levels(**asked, highest=highest, lowest=lowest, compromise=compromise)
        asked["levels"] = self._levels(self.stresses)
        if self.is_uncertain:
            return jp.robust_change_time(**asked, average=self.search.average or "log")
        return jp.optimal_allocation(**asked) if self.search.constant_stress else jp.optimal_change_time(**asked)

    def _levels(self, stresses: list[Stress]) -> Any:
        """Constant stresses as the levels that a search takes."""
        if self.test.law_names and not stresses:
            raise InputError("--law needs the levels of the test. Give --levels, or --highest to have them chosen.")
        return stresses or None

    def _assessment(self, whole: Scheme) -> Any:
        import jpalt as jp
        from jpalt.design.arguments import checked_arms

        stresses = self.stresses
        schemes = [whole] * len(stresses)
        if self.test.split:
            stresses = stresses or checked_arms(self.model, self._levels(stresses))
            schemes = self.test.split_schemes(whole, len(stresses))
        plan = jp.Plan.of(*zip(schemes, stresses, strict=True)) if stresses else jp.Plan.unstressed(whole)
        targets = [self.criterion, *self.targets] if self.search.has_quantity else self.targets
        return jp.assess_plan(self.model, self.values, plan, fixed=self.known, targets=targets)

    def _best_removals(self, whole: Scheme) -> Any:
        import jpalt as jp

        sizes: dict[str, Any] = {"units": whole.groups, "failures": whole.failures}
        if self.test.split:
            arms = self.test.split_schemes(whole, 2)
            sizes = {"units": [each.groups for each in arms], "failures": [each.failures for each in arms]}
        stress: dict[str, Any] = {"levels": self.stresses or None}
        if self.stresses and self.stresses[0].changes:
            steps = self.stresses[0]
            if steps.slopes:
                raise InputError("--best-removals takes constant levels or steps, but the table of steps has a ramp.")
            levels = [jp.Stress.unchecked([each], categories=steps.categories) for each in steps.levels]
            stress = {"levels": levels or None, "change_time": steps.changes if levels else steps.changes[0]}
        return jp.optimal_removals(
            self.model,
            self.values,
            criterion=self.criterion,
            max_duration=self.search.max_duration,
            group_size=whole.group_size,
            time_limit=whole.time_limit,
            fixed=self.known,
            targets=self.targets,
            **sizes,
            **stress,
        )

    def _efficiency(self, efficiency: float, best: Any, what: str) -> _Remark:
        """An efficiency with its criterion, and the plan that it is measured against."""
        if math.isnan(efficiency):
            return _Remark({"efficiency": None, "criterion": best.criterion, "efficiency_against": None}, [])
        best = best._in_units(self.units)
        against = {key: value for key, value in best.to_dict().items() if key != "curve"}
        lines = [
            f"Efficiency against the best {what}: {efficiency:.1%}, by the {best.curve.label}.",
            f"That best plan: {best.instruction}.",
        ]
        return _Remark({"efficiency": efficiency, "criterion": best.criterion, "efficiency_against": against}, lines)

    def _size(self, result: Any, factor: float, confidence: float) -> _Remark:
        import jpalt as jp

        sized = result
        if not self.finds_size:
            sized = jp.units_needed(
                self.model, self.values, result.plan, self.criterion, factor=factor, level=confidence, fixed=self.known
            )
        precision = f"a {percent(confidence)} interval of {self.search.criterion} within a factor of {factor}"
        lines = [f"For {precision}, run {sized.units:,} units."]
        if not self.finds_size and len(sized.plan.arms) > 1:
            lines.append(f"That plan: {sized._in_units(self.units).instruction}.")
        return _Remark({"units_needed": sized.units}, lines)


def _what_could_move(arms: Any) -> str:
    """What a given plan's efficiency is measured by varying, or nothing."""
    stress = arms[0].stress
    if len(arms) > 1:
        return "split"
    if stress.slopes or not stress.changes:
        return ""
    return "change times" if len(stress.changes) > 1 else "change time"
