"""`jpalt schemes`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from jpalt.base.errors import unknown

_FORMATS = ("text", "csv", "json")


def schemes(
    specification: Annotated[Path, typer.Argument(metavar="SPEC.toml", help="A study's specification.")],
    form: Annotated[str, typer.Option("--format", help="text, csv or json.")] = "text",
) -> None:
    """Tabulate a study's schemes against the D and A criteria, variances and duration, without simulating."""
    if form not in _FORMATS:
        raise unknown("format", form, _FORMATS)
    from jpalt.base.tabular import full_text
    from jpalt.studies.scheme_criteria import compare_schemes

    table = compare_schemes(specification)
    if form == "csv":
        # Printing adds the carriage returns of Windows.
        print(table.to_frame().to_csv(index=False, lineterminator="\n"), end="")
    else:
        print(table.to_json() if form == "json" else full_text(table))
