"""`jpalt simulate`."""

from __future__ import annotations

import contextlib
import csv
import io
import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from jpalt.base.errors import InputError, as_whole
from jpalt.base.progress import counting
from jpalt.cli import options
from jpalt.cli.model_options import numbers_from
from jpalt.cli.plan_options import PlanOptions
from jpalt.cli.scheme_options import SchemeOptions

if TYPE_CHECKING:
    from jpalt.model.base import LifeModel
    from jpalt.model.data import Data
    from jpalt.model.plan import Plan

MOST_ROWS = 1_000_000_000
_ROWS_AT_ONCE = 1 << 18


def simulate(
    model_options: PlanOptions,
    scheme_options: SchemeOptions,
    param: options.Values = None,
    arm_units: Annotated[str | None, typer.Option(help="In place of --units, those of each level: 60,30,10.")] = None,
    accelerated_removals: Annotated[str | None, typer.Option(help="Add an accelerated arm: its removals.")] = None,
    accelerated_units: Annotated[int | None, typer.Option(help="Add an accelerated arm: its units.")] = None,
    accelerated_failures: Annotated[int | None, typer.Option(help="Stop that arm at this many failures.")] = None,
    replicates: Annotated[int, typer.Option(help="How many tests. More than one adds a replicate column.")] = 1,
    seed: options.Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Write to this new file, not to standard output.")] = None,
) -> None:
    """Simulate tests, and write them as CSV that `jpalt fit` reads."""
    from jpalt.simulation.simulate import simulate as draw

    accelerated = {"removals": accelerated_removals, "units": accelerated_units, "failures": accelerated_failures}
    plan = _plan(model_options, scheme_options, numbers_from("arm_units", arm_units), accelerated)
    model = model_options.planned(plan.is_stressed)
    params = options.values_from(param)
    if as_whole("--replicates", replicates) * plan.rows > MOST_ROWS:
        raise InputError(
            f"{replicates:,} replicates of {plan.rows:,} rows are more than the {MOST_ROWS:,} rows that are written "
            "at most. Ask for fewer, or run jpalt study, which keeps only the results."
        )
    _refuse_formulas(model, plan)
    out = out and out.expanduser()
    if out and out.exists():
        raise InputError(f"{out} exists. Choose another name, or remove it first.")
    in_kelvin = [stress or "stress" for stress in model_options.law_names if model_options.takes_kelvin(stress)]
    piece = max(1, _ROWS_AT_ONCE // plan.rows)
    endless = False
    with _opened(out) as file, counting(replicates, "replicates") as advance:
        writer = csv.writer(file, lineterminator="\n")
        for start in range(0, replicates, piece):
            data = draw(model, params, plan, min(piece, replicates - start), seed, start=start)
            columns = _columns(data, start if replicates > 1 else None, in_kelvin)
            if start == 0:
                writer.writerow(columns)
            writer.writerows(zip(*columns.values(), strict=True))
            endless |= data.time.max() == math.inf
            advance(len(data.time))
    if endless:
        remedy = "Add --time-limit, with no --min-failures."
        print(f"Warning: some units never fail, so their time is inf. {remedy}", file=sys.stderr)


def _refuse_formulas(model: LifeModel, plan: Plan) -> None:
    categories = [label for arm in plan.arms for _, labels in arm.stress.categories for label in labels]
    for kind, texts in (("cause", model.causes), ("stress", model.stresses), ("category", categories)):
        for text in texts:
            if not text[0].isalnum():
                raise InputError(
                    f"A spreadsheet might run the {kind} {text!r} as a formula. Begin it with a letter or digit."
                )


def _plan(model: PlanOptions, scheme: SchemeOptions, arm_units: list[float], accelerated: dict[str, Any]) -> Plan:
    from jpalt.model.plan import Plan

    stresses = model.stresses()
    if arm_units:
        if len(arm_units) != len(stresses) or scheme.units is not None or any(accelerated.values()):
            raise InputError(
                "--arm-units needs one number for each arm of --levels, --steps or --ramp, in place of --units."
            )
        schemes = [scheme.scheme(units=as_whole("--arm-units", units)) for units in arm_units]
        return Plan.of(*zip(schemes, stresses, strict=True))
    first = scheme.scheme()
    if all(value is None for value in accelerated.values()):
        return Plan.of(*((first, stress) for stress in stresses)) if stresses else Plan.unstressed(first)
    if stresses or model.law_names:
        raise InputError("A test has either --change-time, --levels or an accelerated arm. Give one of them.")
    if scheme.times and accelerated["removals"] is None:
        accelerated = accelerated | {"removals": scheme.removals}
    return Plan.constant_stress(first, scheme.scheme(**accelerated))


@contextlib.contextmanager
def _opened(out: Path | None) -> Iterator[TextIO]:
    """A file appears only once it is whole."""
    from jpalt.base.atomic import replacing

    if out is None:
        yield sys.stdout
        return
    with replacing(out, only_new=True) as raw:
        text = io.TextIOWrapper(raw, "utf-8", newline="")
        try:
            yield text
        finally:
            text.detach()


def _columns(data: Data, first_replicate: int | None, in_kelvin: list[str]) -> dict[str, list[Any]]:
    used = data.failed + data.censored > 0
    columns = {} if first_replicate is None else {"replicate": (first_replicate + used.nonzero()[0]).tolist()}
    for name, column in data.columns().items():
        if name == "cause":
            column[data.failed == 0] = None
        if name != "change_time" or data.is_stressed:
            is_temperature = name in in_kelvin or re.sub(r"_\d+$", "", name) in in_kelvin
            columns[f"{name} (K)" if is_temperature else name] = column[used].tolist()
    return columns
