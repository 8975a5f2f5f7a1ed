"""`jpalt study`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from jpalt.base.errors import InputError

INTERRUPTED = 130


def study(
    specification: Annotated[Path, typer.Argument(metavar="SPEC.toml", help="The study's specification.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the results.")] = None,
    dask: Annotated[str | None, typer.Option(metavar="local|ADDRESS", help="Run on Dask workers.")] = None,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help="Do share I of N, counted from 1.")] = None,
    keep_replicates: Annotated[bool, typer.Option("--keep-replicates", help="Store every replicate too.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check, and estimate the time and disk.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Run a simulation study. The same command resumes it."""
    if dry_run:
        from jpalt.studies.forecast import forecast_study

        print(forecast_study(specification, keep_replicates=keep_replicates))
        return
    if out is None:
        raise InputError("Give a folder for the results with --out DIR, or try --dry-run.")
    try:
        from jpalt.studies.runner import run_study

        done = run_study(
            specification, out, dask=dask, shard=shard, keep_replicates=keep_replicates, progress=not quiet
        )
    except KeyboardInterrupt:
        print("Interrupted. Nothing finished is lost: run the same command to resume.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    if shard:
        print(f"Shard {shard} is done. Once all are, run: jpalt merge {out}")
    else:
        print(done, *done.cautions(), sep="\n")
