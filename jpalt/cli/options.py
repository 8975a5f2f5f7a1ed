"""Options that several commands share, and the library objects that they describe."""

from __future__ import annotations

from typing import Annotated

import typer

from jpalt.base.errors import InputError
from jpalt.cli.model_options import ModelOptions as ModelOptions
from jpalt.cli.plan_options import PlanOptions as PlanOptions

NO_ESTIMATE = 3

Side = Annotated[str, typer.Option(help="both, or lower or upper for that one bound at the whole level.")]
Level = Annotated[float, typer.Option(help="The level of the intervals.")]
Seed = Annotated[int, typer.Option(help="The seed of the random draws.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Values = Annotated[list[str] | None, typer.Option("--param", metavar="NAME=VALUE", help="A parameter; repeat it.")]
Fixed = Annotated[list[str] | None, typer.Option("--fixed", metavar="NAME=VALUE", help="A known parameter.")]
Targets = Annotated[
    list[str] | None,
    typer.Option("--target", help="Also report 'reliability(T)', 'hazard(T)', 'quantile(P)', B10 or mttf."),
]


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
