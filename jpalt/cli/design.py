"""`jpalt design`: plan a test from guessed values."""

from __future__ import annotations

import json
import warnings
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from jpalt.base.confidence import percent
from jpalt.base.errors import InputError, JpaltWarning
from jpalt.cli import options
from jpalt.cli.model_options import PlanOptions, pieces
from jpalt.cli.scheme_options import SchemeOptions

_REMOVAL_FLAGS = ("--units", "--failures", "--group-size", "--time-limit")


@dataclass(frozen=True)
class DesignOptions(PlanOptions):
    """The model and the stress. Here, what is left out is searched for."""

    change_time: Annotated[
        list[str] | None, typer.Option(metavar="TIME", help="Judge this change time, or several, against the best.")
    ] = None
    levels: Annotated[
        list[str] | None,
        typer.Option(
            "--levels", metavar="LEVELS", help="With --law: the level of each step, or with --constant-stress each arm."
        ),
    ] = None
    highest: Annotated[
        str | None, typer.Option(metavar="LEVEL", help="With --law: find the best lower level and split of units.")
    ] = None
    lowest: Annotated[
        str | None, typer.Option(metavar="LEVEL", help="With --highest: the lowest level allowed, if not --use.")
    ] = None

    def _level_texts(self) -> list[str]:
        return [*super()._level_texts(), *pieces(self.highest), *pieces(self.lowest)]


def design(
    test: DesignOptions,
    scheme: SchemeOptions,
    param: options.Values = None,
    fixed: Annotated[
        list[str] | None, typer.Option("--fixed", metavar="NAME[=VALUE]", help="A parameter that will be known.")
    ] = None,
    between: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="An uncertain parameter: plan for the average over this range."),
    ] = None,
    criterion: Annotated[
        str, typer.Option(help="D, A, or what to estimate best: a parameter, B10, 'quantile(P)', 'reliability(T)'.")
    ] = "D",
    max_empty_chance: Annotated[
        float | None, typer.Option(help="A cap on the chance of a phase with no failure, such as 0.01.")
    ] = None,
    constant_stress: Annotated[
        bool, typer.Option("--constant-stress", help="Split the units between arms, with no change of stress.")
    ] = False,
    compromise: Annotated[
        bool, typer.Option("--compromise", help="With --highest: add a middle level, with a fifth of the units.")
    ] = False,
    best_removals: Annotated[
        bool, typer.Option("--best-removals", help="Find the best progressive scheme for --units and --failures.")
    ] = False,
    max_duration: Annotated[
        float | None, typer.Option(help="With --best-removals: a cap on the expected duration.")
    ] = None,
    factor: Annotated[
        float | None, typer.Option(help="Find the units that pin the criterion's quantity within this factor.")
    ] = None,
    level: options.Level = 0.95,
    target: options.Targets = None,
    average: Annotated[str | None, typer.Option(help="With --between: log (the default) or efficiency.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Find the best change times, split of units, levels or removals, from guessed parameter values.

    Example: jpalt design --lifetime weibull --param shape=1.5,scale=2000,acceleration=6 --units 60 --time-limit 1000
    """
    flags = {
        "--between": between, "--constant-stress": constant_stress, "--compromise": compromise, "--factor": factor,
        "--best-removals": best_removals, "--max-duration": max_duration, "--max-empty-chance": max_empty_chance,
        "--average": average,
    }  # fmt: skip
    given = [name for name, value in flags.items() if value is not None and value is not False]
    _refuse_clashes([*given, *test.given(), *scheme.given()], scheme.given())
    quantity = [] if criterion.upper() in ("D", "A") else [criterion]
    if factor is not None and not quantity:
        raise InputError("--factor needs one quantity to pin down. Add, for example, --criterion 'quantile(0.1)'.")
    import jpalt as jp
    from jpalt.design.optimal import sizing

    model = test.planned(stressed=True)
    values = options.values_from([*(param or []), *(piece for piece in pieces(fixed) if "=" in piece)])
    known = [piece.partition("=")[0].strip() for piece in pieces(fixed)]
    common: dict[str, Any] = {"fixed": known, "targets": target or []}
    levels, changes = test.level_values() or None, test.change_times()
    extra: dict[str, Any] = {}
    said: list[str] = []
    result: Any
    is_given = not best_removals and bool(changes or test.steps or (not model.neutral and not constant_stress))

    def solve(units: int | None = scheme.units, middle: bool = compromise) -> Any:
        whole = scheme.scheme(units=units)
        capped = {"max_empty_chance": max_empty_chance, **common}
        if best_removals:
            when = (changes if levels else test.stresses()[0].change_time) if changes else None
            return jp.optimal_removals(
                model, values, whole.groups, whole.failures, criterion, change_time=when, levels=levels,
                max_duration=max_duration, group_size=whole.group_size, time_limit=whole.time_limit, **common,
            )  # fmt: skip
        if is_given:
            arms = [(whole, stress) for stress in test.stresses()]
            plan = jp.Plan.of(*arms) if arms else jp.Plan.unstressed(whole)
            return jp.assess_plan(model, values, plan, fixed=known, targets=[*quantity, *common["targets"]])
        if test.highest is not None:
            highest = test.level(test.highest, "highest")
            lowest = None if test.lowest is None else test.level(test.lowest, "lowest")
            return jp.optimal_levels(
                model, values, whole, highest, criterion, lowest=lowest, compromise=middle, **capped
            )
        if levels is None and test.law is not None:
            raise InputError("--law needs the levels of the test. Give --levels, or --highest to have them chosen.")
        if between:
            unsure = values | _ranges(model, between, values)
            return jp.robust_change_time(
                model, unsure, whole, criterion, levels=levels, average=average or "log", **capped
            )
        search: Any = jp.optimal_allocation if constant_stress else jp.optimal_change_time
        return search(model, values, whole, criterion, levels=levels, **capped)

    with warnings.catch_warnings():
        # The result's notes say the same.
        warnings.simplefilter("ignore", JpaltWarning)
        units, sizes_itself = scheme.units, scheme.units is None and scheme.removals is None
        if factor is not None and sizes_itself:
            if scheme.failures is not None:
                raise InputError("--failures is a share of the units, so it needs --units. Any size will do.")
            arms = 2 + compromise if test.highest else max(len(levels or ()), 2) if constant_stress else 1
            units, result = sizing.fewest_units(solve, criterion, factor, level, max(arms, scheme.min_failures))
        else:
            result = solve()
        usable = all(result.identified.values()) if is_given else result.found
        if is_given and model.neutral and (changes or len(result.plan.arms) > 1):
            efficiency, best, _ = sizing.against_the_best(model, values, result.plan, criterion, known)
            usable, what = efficiency > 0, "split" if len(result.plan.arms) > 1 else "change time"
            extra, said = _efficiency(efficiency, best, what + "s" * (len(changes) > 1 and what != "split"))
        if compromise and usable:
            best = solve(units, middle=False)
            extra, said = _efficiency(result.efficiency_against(best), best, "two levels")
        if factor is not None and usable:
            sized = result
            if not sizes_itself:
                sized = jp.units_needed(model, values, result.plan, criterion, factor=factor, level=level, fixed=known)
            extra["units_needed"] = sized.units
            precision = f"a {percent(level)} interval of {criterion} within a factor of {factor}"
            said.append(f"For {precision}, run {sized.units:,} units.")
    print(
        json.dumps(result.to_dict() | extra, indent=2, allow_nan=False) if as_json else "\n".join([str(result), *said])
    )
    if not usable:
        raise typer.Exit(options.NO_ESTIMATE)


def _refuse_clashes(given: list[str], of_scheme: list[str]) -> None:
    clashes = {
        "--between": ["--constant-stress", "--change-time", "--steps", "--factor", "--highest", "--best-removals"],
        "--change-time": ["--constant-stress", "--max-empty-chance", "--highest"],
        "--steps": ["--constant-stress", "--max-empty-chance", "--highest"],
        "--highest": ["--levels", "--best-removals"],
        "--best-removals": ["--constant-stress", "--max-empty-chance", *set(of_scheme) - set(_REMOVAL_FLAGS)],
    }
    for name, others in clashes.items():
        for other in sorted(set(others) & set(given)) if name in given else ():
            raise InputError(f"{name} and {other} do not go together. Leave one out.")
    needs = [
        ("--average", "--between", "a range to average over. Add, for example, --between scale=1000:4000"),
        ("--compromise", "--highest", "the highest level. Add --highest"),
        ("--lowest", "--highest", "the highest level. Add --highest"),
        ("--highest", "--law", "a law. Add, for example, --law arrhenius --use 50C"),
        ("--max-duration", "--best-removals", "a scheme to choose. Add --best-removals"),
        ("--best-removals", "--failures", "the sizes of the test. Give --units and --failures"),
    ]
    for name, other, what in needs:
        if name in given and other not in given:
            raise InputError(f"{name} needs {what}.")


def _efficiency(efficiency: float, best: Any, what: str) -> tuple[dict[str, Any], list[str]]:
    """An efficiency with its criterion and the plan that it is measured against, for JSON and as text."""
    if not efficiency >= 0:
        return {"efficiency": None, "criterion": best.criterion, "efficiency_against": None}, []
    against = {key: value for key, value in best.to_dict().items() if key != "curve"}
    return {"efficiency": efficiency, "criterion": best.criterion, "efficiency_against": against}, [
        f"Efficiency against the best {what}: {efficiency:.1%}, by the {best.curve.label}.",
        f"That best plan: {best.instruction}.",
    ]


def _ranges(model: Any, between: list[str], values: dict[str, float]) -> dict[str, Any]:
    """A prior for each NAME=LOW:HIGH: even in the logarithm of a positive parameter, and otherwise even."""
    import numpy as np
    from numpyro.distributions import LogUniform, Uniform

    from jpalt.backend import float64

    priors: dict[str, Any] = {}
    for text in pieces(between):
        name, _, ends = (part.strip() for part in text.partition("="))
        try:
            low, high = map(np.float64, ends.split(":"))
        except ValueError:
            raise InputError(f"--between {text!r} is not NAME=LOW:HIGH. Write, for example, shape=1:2.") from None
        if name in values or name in priors:
            raise InputError(f"{name} is given twice. Give it once, as a value or as a range.")
        model.checked({name: [low, high]}, complete=False)
        if not low < high:
            raise InputError(f"--between {text} is empty. Give the lower end first.")
        with float64():
            priors[name] = (LogUniform if model.is_positive(name) else Uniform)(low, high)
    return priors
