"""`jpalt replay`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from jpalt.cli import options
from jpalt.cli.study import MethodFiles, own_methods


def replay(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A study's folder.")],
    cell: Annotated[int, typer.Option(help="The cell, as in summary.csv.")],
    index: Annotated[int, typer.Option(help="The replicate, counted from 0.")],
    as_json: options.AsJson = False,
    methods: MethodFiles = None,
) -> None:
    """Compute one replicate of a study again, and show its sample and results."""
    import json

    from jpalt.base.tabular import full_text, plain
    from jpalt.studies.study import load_study

    again = load_study(folder, methods=own_methods(methods)).replay(cell, index)
    if as_json:
        parts: dict[str, object] = {"params": again.params, "data": again.data.columns(), "values": again.values}
        if again.warnings:
            parts["warnings"] = again.warnings
        print(json.dumps(plain({"format": 1, "cell": cell, "index": index, **parts}), indent=2, allow_nan=False))
    else:
        print(full_text(again.data), full_text(again), sep="\n\n")
