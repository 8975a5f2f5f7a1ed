"""`jpalt fit`."""

from __future__ import annotations

import json
import warnings
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from jpalt.base import interval_names
from jpalt.base.errors import InputError, JpaltWarning, unknown
from jpalt.cli import options
from jpalt.cli.reading import Source, reads_data
from jpalt.cli.scheme_options import SchemeOptions
from jpalt.cli.targets import targets_from

if TYPE_CHECKING:
    from jpalt.inference.fit import Fit
    from jpalt.inference.intervals import Interval
    from jpalt.model.base import LifeModel
    from jpalt.model.data import Data
    from jpalt.model.targets import Target
    from jpalt.report.units import Units

Method = Annotated[
    str,
    typer.Option(
        help="mle (maximum likelihood), spacings, least_squares, weighted_least_squares, cramer_von_mises, "
        "anderson_darling or divergence(BETA)."
    ),
]
# "bootstrap" stands for the bootstrap's default.
_INTERVALS = (*interval_names.NORMAL, *interval_names.LIKELIHOOD, "bootstrap", *interval_names.BOOTSTRAP)
# The default numbers of resamples. The first is also the report's, so that the two commands can give the same bounds.
_CALIBRATING = 1000
_BOOTSTRAPPING = 2000


class _Intervals(NamedTuple):
    """The intervals to print, the sentences under their table, and further keys of the JSON."""

    intervals: list[Interval]
    notes: list[str]
    details: dict[str, Any]


@reads_data
def fit(
    data: Data,
    source: Source,
    model_options: options.ModelOptions,
    scheme_options: SchemeOptions,
    fixed: options.Fixed = None,
    target: options.Targets = None,
    method: Method = "mle",
    search: Annotated[
        str | None, typer.Option(help="thorough (the default) always looks for a second optimum; fast only in doubt.")
    ] = None,
    interval: Annotated[
        str | None,
        typer.Option(
            help="log, wald, profile, calibrated, bootstrap (percentile), bca or t. By default log, or bootstrap for a "
            "method without standard errors."
        ),
    ] = None,
    level: options.Level = 0.95,
    side: options.Side = "both",
    resamples: Annotated[
        int | None, typer.Option(help="For a bootstrap interval (2000) or a calibrated one (1000).")
    ] = None,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
) -> None:
    """Fit a lifetime to one test, by maximum likelihood or another method."""
    from jpalt.base.confidence import central_level
    from jpalt.inference.fit import fit_quietly
    from jpalt.inference.fit_summary import fit_table
    from jpalt.report.stress_concerns import stress_extrapolation
    from jpalt.report.units import Units

    interval = _checked_interval(interval, method)
    central_level(level, side)
    model = model_options.model(data)
    targets = targets_from([*model.parameters, *(target or [])], model, source)
    result = fit_quietly(model, scheme_options.planned(data), options.values_from(fixed), method=method, search=search)
    if result.converged:
        intervals, notes, details = _intervals(result, targets, interval, level, side, resamples, seed)
    else:
        intervals, notes, details = _one_sided_bounds(result, targets, level, side)

    units = Units.of(result, source.time_unit, stress_units(source, model))
    doubts = _doubts(result, units, source.stress_hint)
    if as_json:
        print(json.dumps(result.to_dict(intervals) | details | {"warnings": doubts}, indent=2, allow_nan=False))
    else:
        notes += _remarks(result, units, interval, level)
        notes += map(str, stress_extrapolation(result, units))
        print(fit_table(result, intervals).text(most=None), *notes, sep="\n")
    for doubt in doubts:
        warnings.warn(doubt, JpaltWarning, stacklevel=1)
    if not result.converged:
        raise typer.Exit(options.NO_ESTIMATE)


def stress_units(source: Source, model: LifeModel) -> dict[str, str | None]:
    """The unit to show each stress in. Terms are written for a temperature in kelvin, and so it stays in kelvin."""
    from jpalt.report.stresses import laws_on

    units = {}
    for name, quantity in source.stresses.items():
        is_law_of_temperature = any(law.kelvin for law in laws_on(model, name))
        units[name] = quantity.scale.unit if is_law_of_temperature else quantity.scale.held_unit
    return units


def _doubts(result: Fit, units: Units, stress_hint: str | None) -> list[str]:
    """The warnings, which go to standard error and into the JSON."""
    from jpalt.inference.fit_summary import HIGHER_AT_BOUNDARY
    from jpalt.report import stress_concerns

    concerns = [
        *stress_concerns.forgotten_stress(result, stress_hint),
        *stress_concerns.changing_shape(result, stress_concerns.shape_test_of(result)),
        *stress_concerns.moved_together(result),
        *stress_concerns.acceleration_below_1(result, units),
    ]
    doubts = [str(concern) for concern in concerns]
    if result.higher_at_boundary:
        doubts.append(HIGHER_AT_BOUNDARY)
    return doubts


def _checked_interval(interval: str | None, method: str) -> str:
    """The name of the interval to give, if the method has it."""
    from jpalt.likelihood.estimators import as_estimator

    if interval is not None and interval not in _INTERVALS:
        raise unknown("interval", interval, _INTERVALS)
    offered = as_estimator(method).intervals
    if interval == "bootstrap":
        return interval_names.BOOTSTRAP[0]
    if interval is not None and interval not in offered:
        needed = "a likelihood" if interval in interval_names.LIKELIHOOD else "standard errors"
        raise InputError(
            f"--interval {interval} needs {needed}. Leave out --method {method}, or use one of: {', '.join(offered)}."
        )
    return interval or offered[0]


def _intervals(
    result: Fit, targets: list[Target], interval: str, level: float, side: str, resamples: int | None, seed: int
) -> _Intervals:
    from jpalt.base.confidence import central_level
    from jpalt.inference.intervals import one_sided

    if interval in interval_names.BOOTSTRAP:
        count = _BOOTSTRAPPING if resamples is None else resamples
        bootstrap = result.bootstrap(count, seed)
        central = bootstrap.intervals(targets, [central_level(level, side)], [interval])
        intervals = [one_sided(each, target, side, level) for each, target in zip(central, targets, strict=True)]
        details = {"bootstrap": {"source": bootstrap.source, "resamples": count, "missing": bootstrap.missing}}
        return _Intervals(intervals=intervals, notes=bootstrap.describe(), details=details)
    # The default is the log interval wherever a target has one.
    kind = None if interval == "log" else interval
    count = _CALIBRATING if resamples is None else resamples
    intervals = [result.interval(each, level, kind, side=side, resamples=count, seed=seed) for each in targets]
    return _Intervals(intervals=intervals, notes=[], details={})


def _one_sided_bounds(result: Fit, targets: list[Target], level: float, side: str) -> _Intervals:
    """What the likelihood still says of a test that has no estimate."""
    from jpalt.base.confidence import percent
    from jpalt.report.findings import has_bound

    kind = "calibrated" if result.estimator.has_likelihood else None
    intervals = [result.interval(each, level, kind, side=side) for each in targets]
    notes = []
    if side == "both" and any(map(has_bound, intervals)):
        notes.append(f"Each bound that is shown holds alone with {percent((1 + level) / 2)} confidence.")
    return _Intervals(intervals=intervals, notes=notes, details={})


def _remarks(result: Fit, units: Units, interval: str, level: float) -> list[str]:
    from jpalt.report.findings import method_for
    from jpalt.report.stress_concerns import NO_STRESS
    from jpalt.report.stresses import use_conditions
    from jpalt.report.wording import MERITS

    remarks = []
    reported = method_for(result, level, _CALIBRATING) if result.converged else None
    if reported and reported != interval:
        why = MERITS[reported]
        remarks.append(f"The bounds of jpalt report differ: it uses --interval {reported}, whose bounds {why}.")
    for name, use in use_conditions(result.model).items():
        unit = units.stresses[name]
        if unit.kelvin and unit.unit != "K":
            levels = f"Levels of {name}" if name else "Levels"
            remarks.append(f"{levels} are in kelvin here: the use level {use:g} K is {unit.level(use)}.")
    if not result.data.is_stressed:
        remarks.append(NO_STRESS)
    return remarks
