"""`jpalt fit`."""

from __future__ import annotations

import json
import warnings
from typing import TYPE_CHECKING, Annotated

import typer

from jpalt.base.errors import InputError, JpaltWarning, unknown
from jpalt.cli import options
from jpalt.cli.reading import Source, reads_data
from jpalt.cli.scheme_options import SchemeOptions
from jpalt.cli.targets import targets_from

if TYPE_CHECKING:
    from jpalt.inference.fit import Fit
    from jpalt.model.data import Data
    from jpalt.report.units import Units

Method = Annotated[str, typer.Option(help="mle for maximum likelihood, or spacings for the product of spacings.")]
_BOOTSTRAP = {"bootstrap": "percentile", "percentile": "percentile", "bca": "bca", "t": "t"}
_INTERVALS = ("log", "wald", "profile", "calibrated", *_BOOTSTRAP)
# The first is also the report's, so that the two commands can give the same bounds.
_CALIBRATING, _BOOTSTRAPPING = 1000, 2000


@reads_data
def fit(
    data: Data,
    source: Source,
    model_options: options.ModelOptions,
    scheme_options: SchemeOptions,
    fixed: options.Fixed = None,
    target: options.Targets = None,
    method: Method = "mle",
    interval: Annotated[
        str, typer.Option(help="log, wald, profile, calibrated, bootstrap (percentile), bca or t.")
    ] = "log",
    level: options.Level = 0.95,
    resamples: Annotated[
        int | None, typer.Option(help="For a bootstrap interval (2000) or a calibrated one (1000).")
    ] = None,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
) -> None:
    """Fit a lifetime to one test, by maximum likelihood or by spacings."""
    from jpalt.base.confidence import percent
    from jpalt.inference.fit import fit_quietly
    from jpalt.inference.fit_summary import HIGHER_AT_BOUNDARY, fit_table
    from jpalt.report.findings import has_bound
    from jpalt.report.stress_concerns import acceleration_below_1, forgotten_stress, stress_extrapolation
    from jpalt.report.units import Units

    if interval not in _INTERVALS:
        raise unknown("interval", interval, _INTERVALS)
    if method == "spacings" and interval in ("profile", "calibrated"):
        raise InputError(f"--interval {interval} needs a likelihood. Leave out --method spacings, or use another.")
    model = model_options.model(data)
    targets = targets_from([*model.parameters, *(target or [])], model, source)
    result = fit_quietly(model, scheme_options.planned(data), options.values_from(fixed), method=method)
    units, notes, details = Units.of(model, source.time_unit, source.stress_unit), [], {}
    if not result.converged:
        kind = "calibrated" if method == "mle" else None
        intervals = [result.interval(each, level, kind) for each in targets]
        if any(map(has_bound, intervals)):
            notes.append(f"Each bound that is shown holds alone with {percent((1 + level) / 2)} confidence.")
    elif interval in _BOOTSTRAP:
        bootstrap = result.bootstrap(count := _BOOTSTRAPPING if resamples is None else resamples, seed)
        intervals, notes = bootstrap.intervals(targets, [level], [_BOOTSTRAP[interval]]), bootstrap.describe()
        details = {"bootstrap": {"source": bootstrap.source, "resamples": count, "missing": bootstrap.missing}}
    else:
        kind, count = None if interval == "log" else interval, _CALIBRATING if resamples is None else resamples
        intervals = [result.interval(each, level, kind, resamples=count, seed=seed) for each in targets]
    concerns = [*forgotten_stress(result, source.stress_hint), *acceleration_below_1(result, units)]
    doubts = [*map(str, concerns), *[HIGHER_AT_BOUNDARY] * result.higher_at_boundary]
    if as_json:
        print(json.dumps(result.to_dict(intervals) | details | {"warnings": doubts}, indent=2, allow_nan=False))
    else:
        notes += [*_remarks(result, units, interval, level), *map(str, stress_extrapolation(result, units))]
        print(fit_table(result, intervals).text(most=None), *notes, sep="\n")
    for doubt in doubts:
        warnings.warn(doubt, JpaltWarning, stacklevel=1)
    if not result.converged:
        raise typer.Exit(options.NO_ESTIMATE)


def _remarks(result: Fit, units: Units, interval: str, level: float) -> list[str]:
    from jpalt.model.base import law_of
    from jpalt.report.findings import CALIBRATED_BELOW, method_for
    from jpalt.report.stress_concerns import NO_STRESS

    remarks, law = [], law_of(result.model)
    if result.converged and (reported := method_for(result, level, _CALIBRATING)) not in (None, interval):
        why = f"keep their level better with under {CALIBRATED_BELOW} failures"
        why = why if reported == "calibrated" else "follow the likelihood's own shape"
        remarks.append(f"The bounds of jpalt report differ: it uses --interval {reported}, whose bounds {why}.")
    if law and law.use is not None and units.kelvin and units.stress != "K":
        remarks.append(f"Levels are in kelvin here: the use level {law.use:g} K is {units.level(law.use)}.")
    return remarks + [NO_STRESS] * (not result.data.is_stressed)
