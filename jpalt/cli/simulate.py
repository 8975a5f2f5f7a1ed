"""`jpalt simulate`."""

from __future__ import annotations

import contextlib
import csv
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jpalt.base.errors import InputError, as_whole
from jpalt.cli import options

if TYPE_CHECKING:
    from jpalt.model.data import Data

_ROWS_AT_ONCE = 1 << 18


def simulate(
    lifetime: options.LifetimeName = "weibull",
    param: options.Values = None,
    effect: options.Effect = None,
    change_time: options.ChangeTime = None,
    removals: options.Removals = None,
    units: options.Units = None,
    failures: options.Failures = None,
    group_size: options.GroupSize = 1,
    time_limit: options.TimeLimit = math.inf,
    accelerated_removals: Annotated[str | None, typer.Option(help="Add an accelerated arm: its removals.")] = None,
    accelerated_units: Annotated[int | None, typer.Option(help="Add an accelerated arm: its units.")] = None,
    accelerated_failures: Annotated[int | None, typer.Option(help="Stop that arm at this many failures.")] = None,
    replicates: Annotated[int, typer.Option(help="How many tests. More than one adds a replicate column.")] = 1,
    seed: options.Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Write to this new file, not to standard output.")] = None,
) -> None:
    """Simulate tests, and write them as CSV that `jpalt fit` reads."""
    from jpalt.model.plan import Plan
    from jpalt.simulation.simulate import simulate as draw

    scheme = options.scheme_from(removals, units, failures, group_size, time_limit)
    second_arm = (accelerated_removals, accelerated_units, accelerated_failures)
    if second_arm == (None, None, None):
        plan = Plan.unstressed(scheme) if change_time is None else Plan.step_stress(scheme, change_time)
    elif change_time is None:
        plan = Plan.constant_stress(scheme, options.scheme_from(*second_arm, group_size, time_limit))
    else:
        raise InputError("A test has either --change-time or an accelerated arm. Give one of them.")
    model, params = options.model_from(lifetime, effect, plan.is_stressed), options.values_from(param)
    if out and out.exists():
        raise InputError(f"{out} exists. Choose another name, or remove it first.")
    piece = max(1, _ROWS_AT_ONCE // sum(arm.scheme.failures for arm in plan.arms))
    with contextlib.ExitStack() as stack:
        for start in range(0, as_whole("replicates", replicates), piece):
            data = draw(model, params, plan, min(piece, replicates - start), seed, start=start)
            columns = _columns(data, start if replicates > 1 else None)
            if not start:  # opened only once the input has proved good
                file = stack.enter_context(out.open("x", newline="")) if out else sys.stdout
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(columns)
            writer.writerows(zip(*columns.values(), strict=True))


def _columns(data: Data, first_replicate: int | None) -> dict[str, list[Any]]:
    used = data.failed + data.censored > 0
    columns = {} if first_replicate is None else {"replicate": (first_replicate + used.nonzero()[0]).tolist()}
    names = ["time", "failed", "censored", *["change_time"] * data.is_stressed]
    if data.time.max() == math.inf:
        print("Warning: some units never fail, so their time is inf. Add --time-limit.", file=sys.stderr)
    return columns | {name: getattr(data, name)[used].tolist() for name in names}
