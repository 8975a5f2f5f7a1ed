"""Options that several commands share, and the library objects that they describe."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated

import typer

from jpalt.base.errors import InputError
from jpalt.cli.model_options import ModelOptions as ModelOptions
from jpalt.cli.model_options import PlanOptions as PlanOptions

if TYPE_CHECKING:
    from jpalt.model.model import Model
    from jpalt.model.scheme import Scheme

NO_ESTIMATE = 3

LifetimeName = Annotated[
    str,
    typer.Option(
        "--lifetime", help="weibull, exponential, lognormal, loglogistic, gied, gompertz, burrxii or scaledburrxii."
    ),
]
Effect = Annotated[str | None, typer.Option(help="What stress multiplies: time (the default) or hazard.")]
ChangeTime = Annotated[float | None, typer.Option(help="When the stress is raised, in a step-stress test.")]
Level = Annotated[float, typer.Option(help="The level of the intervals.")]
Seed = Annotated[int, typer.Option(help="The seed of the random draws.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Values = Annotated[list[str] | None, typer.Option("--param", metavar="NAME=VALUE", help="A parameter; repeat it.")]
Fixed = Annotated[list[str] | None, typer.Option("--fixed", metavar="NAME=VALUE", help="A known parameter.")]
Targets = Annotated[
    list[str] | None,
    typer.Option("--target", help="Also report 'reliability(T)', 'hazard(T)', 'quantile(P)', B10 or mttf."),
]
Removals = Annotated[str | None, typer.Option(help="Groups removed at each failure, such as 4,2,4,3,2.")]
Units = Annotated[int | None, typer.Option(help="Units (or groups) on test, in place of --removals.")]
Failures = Annotated[int | None, typer.Option(help="With --units: stop at this many failures.")]
GroupSize = Annotated[int, typer.Option(help="Units in a group, under first-failure censoring.")]
TimeLimit = Annotated[float, typer.Option(help="Stop the test at this time.")]


def model_from(lifetime: str, effect: str | None, stressed: bool) -> Model:
    """The model that the options name. A test without a change time or arms has no acceleration."""
    from jpalt.model.families import lifetime_named
    from jpalt.model.model import Model

    if effect is not None and not stressed:
        raise InputError(f"--effect {effect} needs a stressed test: give --change-time, or two arms.")
    return Model(lifetime_named(lifetime), (effect or "time").lower() if stressed else None)


def values_from(assignments: list[str] | None) -> dict[str, float]:
    """NAME=VALUE pairs, given one by one or joined with commas."""
    values: dict[str, float] = {}
    for assignment in (part for each in assignments or [] for part in each.split(",")):
        name, _, text = (piece.strip() for piece in assignment.partition("="))
        if name in values:
            raise InputError(f"{name} is given twice. Give it once.")
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"{assignment!r} is not NAME=VALUE. Write, for example, shape=1.5.") from None
    return values


def scheme_from(
    removals: str | None, units: int | None, failures: int | None, group_size: int = 1, time_limit: float = math.inf
) -> Scheme:
    """The scheme that either --removals, or --units with an optional --failures, describes."""
    from jpalt.model.scheme import Scheme

    if units is not None and removals is None:
        return Scheme(Scheme.type2(units, units if failures is None else failures).removals, group_size, time_limit)
    if removals is None or units is not None or failures is not None:
        raise InputError("Describe the scheme with either --removals 4,2,4 or --units 20 [--failures 10].")
    try:
        counts = [int(count) for count in removals.split(",")]
    except ValueError:
        raise InputError(f"--removals is {removals!r}, but it must be whole numbers, such as 4,2,4.") from None
    return Scheme(counts, group_size, time_limit)
