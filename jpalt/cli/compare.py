"""`jpalt compare`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from jpalt.cli import options
from jpalt.cli.reading import reads_data

if TYPE_CHECKING:
    from jpalt.model.data import Data


@reads_data
def compare(
    data: Data,
    lifetime: Annotated[list[str] | None, typer.Option(help="A lifetime to try; repeat it. By default, all.")] = None,
    effect: Annotated[list[str] | None, typer.Option(help="time, hazard or none; repeat it.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Rank lifetimes and effects on one test by AIC."""
    from jpalt.inference.compare import compare as rank
    from jpalt.model.families import lifetime_named

    effects = [None if each.lower() == "none" else each.lower() for each in effect or []]
    ranking = rank(data, [lifetime_named(name) for name in lifetime or []], effects)
    print(ranking.to_json() if as_json else ranking)
    if ranking.best is None:
        raise typer.Exit(options.NO_ESTIMATE)
