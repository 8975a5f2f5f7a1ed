"""The methods in a Python file that the user names, as `--methods FILE` does. The file is run."""

from __future__ import annotations

import sys
import traceback
from pathlib import Path

from jpalt.base.errors import InputError
from jpalt.likelihood.estimators import BaseEstimator
from jpalt.studies.methods.function import Method
from jpalt.studies.methods.own import OwnMethod

# No worker can import a module of this name, so Dask sends the file's functions whole.
_MODULE = "<methods>"


def methods_in(path: Path) -> list[OwnMethod]:
    """The `Method` and `Estimator` objects that a file names, alone or in a list, in its order."""
    path = path.expanduser()
    if not path.is_file():
        raise InputError(f"--methods is {str(path)!r}, but there is no such file.")
    # As for a script, the modules beside it can be imported.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    namespace: dict[str, object] = {"__name__": _MODULE, "__file__": str(path)}
    try:
        exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), namespace)
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}," if lines else str(path)
        raise InputError(f"{place} raised {type(error).__name__}: {error}") from error
    values = [each for value in namespace.values() for each in (value if isinstance(value, list | tuple) else [value])]
    found = {id(each): each for each in values if isinstance(each, Method | BaseEstimator)}
    if not found:
        raise InputError(f'{path} names no method. Write, say, mine = jp.Method("mine", function) in it.')
    return list(found.values())
