"""`jpalt bayes`: the posterior of one test, with estimates, intervals and predictions."""

from __future__ import annotations

import json
import re
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jpalt.base.confidence import percent
from jpalt.base.errors import InputError, JpaltWarning, as_level
from jpalt.cli import options
from jpalt.cli.reading import Source, reads_data
from jpalt.cli.targets import targets_from

if TYPE_CHECKING:
    from jpalt.bayes.posterior import Posterior
    from jpalt.bayes.results import Bounds
    from jpalt.model.data import Data

Priors = Annotated[
    list[str] | None,
    typer.Option("--prior", metavar="NAME=PRIOR", help="Such as 'shape=Gamma(1.25, 1)' or 'acceleration=Reciprocal'."),
]
Losses = Annotated[
    list[str] | None,
    typer.Option(
        "--loss",
        help="SquaredError (the default), 'AlBayyati(P)', 'Linex(C)', 'InvariantLinex(C)' or 'GeneralEntropy(D)'.",
    ),
]
Predictions = Annotated[
    list[str] | None,
    typer.Option(
        "--predict",
        metavar="J/N[@X]",
        help="Bound failure J of N new units: at use, or stressed from the time X, or under a law at the level X.",
    ),
]
CensoredRanks = Annotated[
    list[int] | None, typer.Option("--predict-censored", metavar="J", help="Bound failure J of the last survivors.")
]


@reads_data
def bayes(
    data: Data,
    source: Source,
    model_options: options.ModelOptions,
    prior: Priors = None,
    fixed: options.Fixed = None,
    loss: Losses = None,
    target: options.Targets = None,
    level: options.Level = 0.95,
    side: options.Side = "both",
    shortest: Annotated[bool, typer.Option("--shortest", help="Shortest intervals, not equal-tailed ones.")] = False,
    predict: Predictions = None,
    predict_censored: CensoredRanks = None,
    method: Annotated[
        str | None,
        typer.Option(
            help="quadrature (the default up to three axes), importance (the default beyond), nuts or metropolis; "
            "or, for estimates alone, lindley or tierney-kadane."
        ),
    ] = None,
    spacings: Annotated[
        bool, typer.Option("--spacings", help="Put the product of spacings in the place of the likelihood.")
    ] = False,
    draws: Annotated[int, typer.Option(help="Draws from each of a sampler's four chains.")] = 1000,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
) -> None:
    """Bayes estimates, credible intervals and prediction bounds for one test."""
    from jpalt.base.tabular import plain
    from jpalt.bayes.api import ESTIMATES_ONLY, posterior
    from jpalt.bayes.losses import parse_loss

    model = model_options.model(data)
    known = options.values_from(fixed)
    losses = [parse_loss(text) for text in loss or ["SquaredError"]]
    level = as_level(level)
    names = [name for name in model.parameters if name not in known]
    targets = targets_from([*names, *(target or [])], model, source)
    futures = [_future(text, model_options) for text in predict or []]
    kind = "shortest" if shortest and side == "both" else "equal_tailed"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JpaltWarning)  # the notes say the same
        post = posterior(
            model,
            data,
            _priors(prior or []),
            method and method.lower().replace("-", "_"),
            known,
            draws=draws,
            seed=seed,
            likelihood="spacings" if spacings else "likelihood",
        )
        estimates = [found for each in targets for found in post.estimates(each, losses)]
        intervals = (
            [] if post.method in ESTIMATES_ONLY else [post.interval(each, level, kind, side=side) for each in targets]
        )
        predictions = [post.predict(level=level, method=kind, side=side, **future) for future in futures]
        predictions += [
            post.predict_censored(rank, level=level, method=kind, side=side) for rank in predict_censored or []
        ]
    notes = []
    if post.proper:
        notes += [note for each in estimates for note in each.describe()]
        notes += [note for each in (*intervals, *predictions) for note in each.describe()]
    result = {
        **_header(post),
        "level": level,
        "interval": kind,
        "side": side,
        "estimates": [vars(each) for each in estimates],
        "intervals": [_bounds(each) for each in intervals],
        "predictions": [_bounds(each) for each in predictions],
        "notes": [*model.describe(), *post.describe(), *notes],
    }
    print(json.dumps(plain(result), indent=2, allow_nan=False) if as_json else _text(post, result))
    if not post.proper:
        raise typer.Exit(options.NO_ESTIMATE)


def _priors(assignments: list[str]) -> dict[str, str]:
    priors: dict[str, str] = {}
    for assignment in assignments:
        parts = re.fullmatch(r"\s*([^=~()]+?)\s*[=~](.+)", assignment)
        if not parts:
            raise InputError(f"--prior is {assignment!r}, but it must be NAME=PRIOR, such as 'shape=Gamma(2, 1)'.")
        if parts[1] in priors:
            raise InputError(f"The prior of {parts[1]} is given twice. Give it once.")
        priors[parts[1]] = parts[2]
    return priors


def _future(text: str, model_options: options.ModelOptions) -> dict[str, Any]:
    counts, stressed, value = text.partition("@")
    at_level: dict[str, Any] = {}
    if stressed and model_options.law_names:
        at_level["stress"] = model_options.conditions(value, "predict")
    try:
        rank, size = map(int, counts.split("/"))
        return {"rank": rank, "size": size, **(at_level or {"change_time": float(value) if stressed else None})}
    except ValueError:
        raise InputError(
            f"--predict is {text!r}, but it must be J/N, such as 1/10 for the first failure of ten units. "
            "Add @TIME, such as 1/10@0, to stress them from that time on, or under a law @LEVEL."
        ) from None


def _header(post: Posterior) -> dict[str, Any]:
    model = post.model
    only_part = None if model.causes else model.components[0][0]
    header: dict[str, Any] = {
        "model": str(model),
        "lifetime": only_part and only_part.lifetime.name,
        "effect": only_part and only_part.effect,
        "failed": post.data.counts.failed,
        "censored": post.data.counts.censored,
        "method": post.method,
        "proper": post.proper,
        "error": post.error,
        "priors": post.priors,
        "fixed": post.fixed,
    }
    if post.method in ("importance", "nuts", "metropolis"):
        header["diagnostics"] = vars(post.diagnostics)
    return header


def _bounds(bounds: Bounds) -> dict[str, Any]:
    return {"target": bounds.target, "median": bounds.estimate, "lower": bounds.lower, "upper": bounds.upper}


def _text(post: Posterior, result: dict[str, Any]) -> str:
    from jpalt.base.tabular import Table

    shape = result["interval"].replace("_", "-") if result["side"] == "both" else f"one-sided ({result['side']})"
    kind = f"{percent(result['level'])} {shape}"
    ends = ("median", "lower", "upper")
    sections = [
        (f"Bayes estimates ({post.model})", result["estimates"], ("loss", "value", "risk")),
        (f"{kind} credible intervals", result["intervals"], ends),
        (f"{kind} prediction intervals", result["predictions"], ends),
    ]
    tables = [
        Table(title, {key: [row[key] for row in rows] for key in ("target", *keys)}).text(None)
        for title, rows, keys in sections
        if rows and post.proper
    ]
    return "\n\n".join([*tables, "\n".join(result["notes"])])
