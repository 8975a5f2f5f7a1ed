"""`jpalt merge`."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Annotated

import typer

from jpalt.base.errors import JpaltWarning


def merge(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="The folders that the shards wrote to.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Gather here, not in the first folder.")] = None,
) -> None:
    """Merge the shards of a study into its summary, or name those that are missing."""
    from jpalt.studies.run.merging import merge_study

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JpaltWarning)  # the cautions say the same
        merged = merge_study(*folders, out=out)
    print(merged, *merged.cautions(), sep="\n")
