"""`jpalt fit`."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Annotated

import typer

from jpalt.base.errors import unknown
from jpalt.cli import options
from jpalt.cli.reading import reads_data

if TYPE_CHECKING:
    from jpalt.model.data import Data

_BOOTSTRAP = {"bootstrap": "percentile", "percentile": "percentile", "bca": "bca", "t": "t"}
_METHODS = ("log", "wald", "profile", *_BOOTSTRAP)


@reads_data
def fit(
    data: Data,
    lifetime: options.LifetimeName = "weibull",
    effect: options.Effect = None,
    fixed: options.Fixed = None,
    target: options.Targets = None,
    interval: Annotated[str, typer.Option(help="log, wald, profile, bootstrap (percentile), bca or t.")] = "log",
    level: options.Level = 0.95,
    resamples: Annotated[int, typer.Option(help="For a bootstrap interval.")] = 2000,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
) -> None:
    """Fit a lifetime to one test by maximum likelihood."""
    from jpalt.inference.fit import fit_quietly

    if interval not in _METHODS:
        raise unknown("interval", interval, _METHODS)
    model = options.model_from(lifetime, effect, data.is_stressed)
    result, targets = fit_quietly(model, data, options.values_from(fixed)), [*model.parameters, *(target or [])]
    notes, details = [], {}
    if interval in _BOOTSTRAP and result.converged:
        bootstrap = result.bootstrap(resamples, seed)
        intervals, notes = bootstrap.intervals(targets, [level], [_BOOTSTRAP[interval]]), bootstrap.describe()
        details = {"bootstrap": {"source": bootstrap.source, "resamples": resamples, "missing": bootstrap.missing}}
    else:
        method = interval if interval in ("wald", "profile") else None
        intervals = [result.interval(each, level, method) for each in targets]
    if as_json:
        print(json.dumps(result.to_dict(intervals) | details, indent=2, allow_nan=False))
    else:
        print(result._table(intervals).text(most=None), *notes, sep="\n")
    if not result.converged:
        raise typer.Exit(options.NO_ESTIMATE)
