"""`jpalt design`: plan a test from guessed values."""

from __future__ import annotations

import json
import math
import warnings
from typing import Annotated, Any

import typer

from jpalt.base.confidence import percent
from jpalt.base.errors import InputError, JpaltWarning
from jpalt.cli import options


def design(
    lifetime: options.LifetimeName,
    param: options.Values = None,
    effect: options.Effect = None,
    fixed: Annotated[
        list[str] | None, typer.Option("--fixed", metavar="NAME[=VALUE]", help="A parameter that will be known.")
    ] = None,
    between: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="An uncertain parameter: plan for the average over this range."),
    ] = None,
    removals: options.Removals = None,
    units: options.Units = None,
    failures: options.Failures = None,
    group_size: options.GroupSize = 1,
    time_limit: options.TimeLimit = math.inf,
    criterion: Annotated[
        str, typer.Option(help="D, A, or what to estimate best: a parameter, 'quantile(P)', 'reliability(T)'.")
    ] = "D",
    max_empty_chance: Annotated[
        float | None, typer.Option(help="A cap on the chance of a phase with no failure, such as 0.01.")
    ] = None,
    constant_stress: Annotated[
        bool, typer.Option("--constant-stress", help="Split the units between two arms, with no change of stress.")
    ] = False,
    change_time: Annotated[float | None, typer.Option(help="Judge this change time against the best.")] = None,
    factor: Annotated[
        float | None, typer.Option(help="Also find the units that pin the criterion's quantity within this factor.")
    ] = None,
    level: options.Level = 0.95,
    target: options.Targets = None,
    average: Annotated[str | None, typer.Option(help="With --between: log (the default) or efficiency.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Find the best change time, or split of units, from guessed parameter values.

    Example: jpalt design --lifetime weibull --param shape=1.5,scale=2000,acceleration=6 --units 60 --time-limit 1000
    """
    _refuse_clashes(
        {"--between": between, "--constant-stress": constant_stress or None, "--change-time": change_time},
        {"--between": between, "--factor": factor},
        {"--change-time": change_time, "--max-empty-chance": max_empty_chance},
    )
    if factor is not None and criterion.upper() in ("D", "A"):
        raise InputError("--factor needs one quantity to pin down. Add, for example, --criterion 'quantile(0.1)'.")
    if average is not None and not between:
        raise InputError("--average needs a range to average over. Add, for example, --between scale=1000:4000.")
    import jpalt as jp

    model = options.model_from(lifetime, effect, stressed=True)
    scheme = options.scheme_from(removals, units, failures, group_size, time_limit)
    pieces = [piece.strip() for each in fixed or [] for piece in each.split(",")]
    values = options.values_from([*(param or []), *(piece for piece in pieces if "=" in piece)])
    known = [piece.partition("=")[0].strip() for piece in pieces]
    common: dict[str, Any] = {"fixed": known, "targets": target or []}
    extra: dict[str, Any] = {}
    result: Any
    with warnings.catch_warnings():
        # The result's notes say the same.
        warnings.simplefilter("ignore", JpaltWarning)
        if change_time is not None:
            plan = jp.Plan.step_stress(scheme, change_time)
            quantity = [] if criterion.upper() in ("D", "A") else [criterion]
            extra["efficiency"] = jp.plan_efficiency(model, values, plan, criterion, fixed=known)
            result = jp.assess_plan(model, values, plan, fixed=known, targets=[*quantity, *common["targets"]])
        else:
            search: Any = jp.optimal_allocation if constant_stress else jp.optimal_change_time
            if between:
                search, common["average"] = jp.robust_change_time, average or "log"
                values |= _ranges(model, between, values)
            result = search(model, values, scheme, criterion, max_empty_chance=max_empty_chance, **common)
        usable = extra["efficiency"] > 0 if extra else result.found
        if factor is not None and usable:
            sized = jp.units_needed(model, values, result.plan, criterion, factor=factor, level=level, fixed=known)
            extra["units_needed"] = sized.units
    _show(result, extra, as_json, f"For a {percent(level)} interval of {criterion} within a factor of {factor}")
    if not usable:
        raise typer.Exit(options.NO_ESTIMATE)


def _refuse_clashes(*groups: dict[str, Any]) -> None:
    for group in groups:
        given = [name for name, value in group.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} do not go together. Leave one out.")


def _ranges(model: Any, between: list[str], values: dict[str, float]) -> dict[str, Any]:
    """A prior for each NAME=LOW:HIGH: even in the logarithm of a positive parameter, and otherwise even."""
    import numpy as np
    from numpyro.distributions import LogUniform, Uniform

    from jpalt.runtime import float64

    priors: dict[str, Any] = {}
    for text in (piece for each in between for piece in each.split(",")):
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


def _show(result: Any, extra: dict[str, Any], as_json: bool, precision: str) -> None:
    from jpalt.base.tabular import plain

    if as_json:
        print(json.dumps(result.to_dict() | plain(extra), indent=2, allow_nan=False))
        return
    print(result)
    if extra.get("efficiency", math.nan) >= 0:
        print(f"Efficiency against the best change time: {extra['efficiency']:.1%}.")
    if "units_needed" in extra:
        print(f"{precision}, run {extra['units_needed']:,} units.")
