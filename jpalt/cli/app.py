"""The table of commands, and the turning of user errors into messages and exit codes."""

from __future__ import annotations

import atexit
import gc
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from jpalt import __version__
from jpalt.base.errors import InputError, JpaltWarning
from jpalt.base.progress import showing_progress
from jpalt.base.terminal import guarded_output, redirect_as_utf8
from jpalt.cli.cache import keeping_compiled_code, mended
from jpalt.cli.groups import with_groups

BAD_INPUT = 2
# Each is a function of the same name in the module of the same name.
COMMANDS = (
    "fit",
    "compare",
    "report",
    "bayes",
    "design",
    "schemes",
    "simulate",
    "study",
    "merge",
    "summarise",
    "replay",
    "benchmark",
)
_SHOW_OWN_PROGRESS = ("study", "benchmark")

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _name in COMMANDS:
    app.command(_name)(with_groups(getattr(importlib.import_module(f"jpalt.cli.{_name}"), _name)))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jpalt {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Simulate, fit and plan accelerated life tests.

    Exit codes: 0 done, 2 bad input, 3 no finite estimate. Compiled code is kept in your cache folder;
    set JPALT_CACHE=off to prevent that. JPALT_PROGRESS=off hides the progress of slow commands.
    """
    context.with_resource(keeping_compiled_code())
    if context.invoked_subcommand not in _SHOW_OWN_PROGRESS:
        context.with_resource(showing_progress())


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not mended(str(message)):
        print(f"Warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit."""
    if arguments is None:
        # The process is this command's own. Imports and tracing make millions of small objects, and few are garbage.
        gc.set_threshold(100_000, 20)
        atexit.register(gc.freeze)  # or the interpreter would search them all several times as it ends
        redirect_as_utf8()
    # On Windows, Typer would put file names in place of a formula's * and variables in place of LaTeX's $.
    # Only the folders of a merge are meant as patterns.
    takes_patterns = sys.argv[1:2] == ["merge"]
    with guarded_output(), warnings.catch_warnings():
        warnings.simplefilter("default", JpaltWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jpalt", windows_expand_args=takes_patterns)
        except (InputError, OSError, MemoryError) as error:
            print(f"Error: {str(error) or 'not enough memory'}", file=sys.stderr)
            sys.exit(BAD_INPUT)
