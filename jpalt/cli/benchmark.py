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
    """Time drawing, fitting, posteriors, design and a study on the default device, beside this machine's CPU.

    On an NVIDIA GPU it tries each setting, and says which to use. Exits with 1 if the answers disagree, or if no
    setting gives them all.
    """
    from jpalt.base.tabular import plain
    from jpalt.cli.benchmark_runs import measure

    rates = measure(quick)
    print(json.dumps(plain(rates.as_record()), indent=2) if as_json else rates)
    if not rates.agree:
        raise typer.Exit(DISAGREE)
