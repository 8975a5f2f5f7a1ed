"""`jpalt study`."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jpalt.base.errors import InputError
from jpalt.base.progress import showing_progress
from jpalt.base.terminal import shell_argument

if TYPE_CHECKING:
    from jpalt.studies.methods.own import OwnMethod

MethodFiles = Annotated[
    list[Path] | None,
    typer.Option("--methods", metavar="FILE", help="Run this Python file, and use its Method and Estimator objects."),
]
INTERRUPTED = 130
_SECONDS_TO_STOP = 2.5


def study(
    specification: Annotated[Path, typer.Argument(metavar="SPEC.toml", help="The study's specification.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the results.")] = None,
    methods: MethodFiles = None,
    dask: Annotated[str | None, typer.Option(metavar="local|ADDRESS", help="Run on Dask workers.")] = None,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help="Do share I of N, counted from 1.")] = None,
    keep_replicates: Annotated[bool, typer.Option("--keep-replicates", help="Store every replicate too.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check, and estimate the time and disk.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress.")] = False,
    extend: Annotated[bool, typer.Option("--extend", help="Grow the study in DIR to this specification.")] = False,
) -> None:
    """Run a simulation study. The same command resumes it."""
    if out is None and (extend or not dry_run):
        raise InputError("Give a folder for the results with --out DIR" + ("." if extend else ", or try --dry-run."))
    if out is None or dry_run:
        with _ended_by_ctrl_c("Interrupted."), contextlib.nullcontext() if quiet else showing_progress():
            _dry_run(specification, own_methods(methods), out if extend else None, keep_replicates)
        return
    with _ended_by_ctrl_c("Interrupted. Nothing finished is lost: run the same command to resume."):
        from jpalt.studies.run.runner import run_study

        options = {"keep_replicates": keep_replicates, "progress": not quiet, "extend": extend}
        done = run_study(specification, out, methods=own_methods(methods), dask=dask, shard=shard, **options)
    if shard:
        print(f"Shard {shard} is done. Once all are, run: jpalt merge {shell_argument(out)}")
    else:
        print(done, *done.cautions(), sep="\n")


def own_methods(files: list[Path] | None) -> list[OwnMethod]:
    from jpalt.studies.methods.loading import methods_in

    return [method for file in files or () for method in methods_in(file)]


def _dry_run(specification: Path, methods: list[OwnMethod], grows: Path | None, keep_replicates: bool) -> None:
    from jpalt.studies.folder import store
    from jpalt.studies.run import forecast, opening
    from jpalt.studies.sweep import Sweep

    sweep = Sweep(specification, methods)
    smaller = grows and opening.inspect(store.as_path(grows), sweep, extend=True)
    print(forecast.forecast(sweep, keep_replicates))
    if smaller:
        print(f"The study in {grows} can grow into this one. What it reuses comes off that time.")


@contextlib.contextmanager
def _ended_by_ctrl_c(message: str) -> Iterator[None]:
    """One Ctrl-C ends the process, even if a kernel or a compiler is still busy. Every file is written atomically."""

    def leave() -> None:
        try:
            print(message, file=sys.stderr, flush=True)
        finally:
            os._exit(INTERRUPTED)

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        deadline.start()
        raise KeyboardInterrupt

    deadline = threading.Timer(_SECONDS_TO_STOP, leave)
    threads = set(threading.enumerate())
    ours = threading.current_thread() is threading.main_thread()
    if ours := ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except BaseException as error:
        # A library may turn the interruption into an error of its own.
        if not (deadline.is_alive() or isinstance(error, KeyboardInterrupt)):
            raise
        if ours and any(not each.daemon for each in set(threading.enumerate()) - threads - {deadline}):
            leave()  # Python would wait for those threads, or tear JAX down under them
        print(message, file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    finally:
        deadline.cancel()
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
