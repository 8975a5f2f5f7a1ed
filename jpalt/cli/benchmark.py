"""`jpalt benchmark`."""

from __future__ import annotations

import json
from typing import Annotated

import typer

from jpalt.cli.options import AsJson

DISAGREE = 1


def benchmark(
    quick: Annotated[bool, typer.Option("--quick", help="Use small batches only.")] = False, as_json: AsJson = False
) -> None:
    """Time drawing, fitting, posteriors and design on the default device, beside this machine's CPU.

    Exits with 1 if the answers disagree.
    """
    from jpalt.base.tabular import plain
    from jpalt.cli.rates import measure

    rates = measure(quick)
    print(json.dumps(plain(rates.as_record()), indent=2) if as_json else rates)
    if not rates.agree:
        raise typer.Exit(DISAGREE)
