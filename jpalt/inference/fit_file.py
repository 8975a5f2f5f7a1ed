"""A whole fit as a file of JSON: the model, the data with their plan, and the estimates. It holds no code."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from jpalt import __version__
from jpalt.base.arrays import compact
from jpalt.base.atomic import replacing
from jpalt.base.errors import InputError, require_type, unknown
from jpalt.inference.estimates import Estimates
from jpalt.inference.saved_arrays import Record, packed, unpacked
from jpalt.inference.saved_data import data_from, data_record
from jpalt.inference.saved_model import model_from, model_record
from jpalt.likelihood.estimators import BaseEstimator, Estimator, EstimatorLike, as_estimator
from jpalt.likelihood.fitting import SEARCHES, SOLVERS, Found
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.lifetime import Lifetime
from jpalt.model.status import Status

KIND = "jpalt fit"
FORMAT = 2
# Format 2 adds these keys to a model or its data. A reader of format 1 would skip them and so load another fit. A fit
# that has none of them is still written as format 1.
_KEYS_OF_FORMAT_2 = {"varying", "stresses", "terms", "slopes", "categories", "copula", "bounds", "nonnegative"}
# A file of up to so many bytes is parsed whatever it is, so that the error can say what it is. A longer one is read
# on only if it begins as a saved fit does.
_SMALL = 1 << 22
_OPENING = re.compile(rf'\s*{{\s*"kind"\s*:\s*"{KIND}"')
# What reading a record of the wrong layout can raise.
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


@dataclass(frozen=True)
class _AbsentEstimator(BaseEstimator):
    """Stands for a user's estimator in a fit that was loaded without it. The estimates can be read, but not made."""

    name: str
    label: str
    abbreviation: str
    saved_identity: str
    optimum = "minimum"
    is_built_in = False

    @property
    def identity(self) -> str:
        return self.saved_identity

    def refusal(self, reason: str) -> str:
        return f"The method {self.name!r} {reason}."

    def fit_samples(self, *_: Any) -> NoReturn:
        reason = self.refusal("is your own function, which the saved fit does not hold")
        raise InputError(f"{reason} To resample, load it with load_fit(path, method=your_estimator).")


def write_estimates(fits: Estimates, path: str | os.PathLike[str]) -> Path:
    """Write a fit. The file appears whole or not at all, and replaces any of that name."""
    found = fits.found
    described = {"model": model_record(fits.model), "data": data_record(fits.data)}
    record = {
        "kind": KIND,
        "format": FORMAT if _has_keys_of_format_2(described) else 1,
        "written_by": __version__,
        **described,
        "fixed": {name: packed(compact(np.asarray(value))) for name, value in fits.fixed.items()},
        "method": fits.estimator.name,
        "solver": fits.solver,
        # By name, because a later release may number them otherwise.
        "status": np.array([str(status) for status in Status])[found.status].tolist(),
        "higher_at_boundary": np.asarray(found.higher_at_boundary, bool).tolist(),
        "objective": packed(found.log_likelihood),
        "params": {name: packed(value) for name, value in fits.params.items()},
        # The lower triangle by rows, with each parameter on the real line: a positive one as its logarithm.
        "covariance": [packed(entry) for entry in found.covariance],
    }
    if not fits.estimator.is_built_in:
        record["own_method"] = fits.estimator.identity
    if fits.search is not None:
        record["search"] = fits.search
    path = _as_path(path)
    text = json.dumps(record | {"sha256": _digest(record)}, allow_nan=False)
    with replacing(path) as file:
        file.write(text.encode() + b"\n")
    return path


def read_estimates(
    path: str | os.PathLike[str], lifetimes: Lifetime | Iterable[Lifetime] = (), method: Estimator | None = None
) -> Estimates:
    """What `write_estimates` wrote. `lifetimes` and `method` supply what is made of Python functions."""
    path = _as_path(path)
    given = list(lifetimes) if isinstance(lifetimes, Iterable) else [lifetimes]
    for each in given:
        require_type("Each of lifetimes", each, Lifetime, "the jp.Lifetime that was fitted")
    if method is not None and not isinstance(method, Estimator):
        raise InputError(f"method must be the jp.Estimator that made the fit, but is {repr(method)[:80]}.")
    record = _read(path)
    try:
        return _estimates_from(record, {each.name: each for each in given}, method)
    except InputError as error:
        raise InputError(f"Cannot load {path}. {error}") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path} is not laid out as a saved fit ({repr(error)[:200]}). Fit the data and save again."
        ) from error


def _has_keys_of_format_2(node: Any) -> bool:
    if isinstance(node, dict):
        return bool(node.keys() & _KEYS_OF_FORMAT_2) or any(map(_has_keys_of_format_2, node.values()))
    # A list holds only records or only numbers, and a column may be long.
    holds_records = isinstance(node, list) and bool(node) and isinstance(node[0], dict)
    return holds_records and any(map(_has_keys_of_format_2, node))


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise InputError(f"The path must name a file, such as 'fit.json', but is {repr(path)[:80]}.")
    return Path(path).expanduser()


def _digest(record: Record) -> str:
    """Of the content, so that a change of indentation or line ends is no damage."""
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def _parsed(path: Path) -> Any:
    with path.open("rb") as file:
        content = file.read(_SMALL)
        if len(content) == _SMALL:
            if not _OPENING.match(content.decode(json.detect_encoding(content), "ignore")):
                raise InputError(f"{path} is not a saved fit. Give a file that fit.save wrote.")
            content += file.read()
    try:
        return json.loads(content)
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not a saved fit, or is cut short. Give a file that fit.save wrote.") from None


def _read(path: Path) -> Record:
    """The file's record, if it is a whole saved fit of a known format."""
    record = _parsed(path)
    if not isinstance(record, dict) or record.get("kind") != KIND:
        if isinstance(record, dict) and {"parameters", "log_likelihood"} <= record.keys():
            raise InputError(
                f"{path} is the summary of a fit, as `jpalt fit --json` prints it, and has no data in it. "
                "Read it with json.load. To keep a whole fit, use fit.save."
            )
        raise InputError(f"{path} is JSON, but not a saved fit. Give a file that fit.save wrote.")
    version = record.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from jpalt {str(record.get('written_by'))[:20]!r}, but this release reads "
            f"formats up to {FORMAT}. Upgrade jpalt to load it."
        )
    digest = record.pop("sha256", None)
    try:
        is_whole = digest == _digest(record)
    except RecursionError:
        is_whole = False
    if not is_whole:
        raise InputError(f"{path} has changed since it was saved. Restore it, or fit the data and save again.")
    return record


def _estimates_from(record: Record, lifetimes: dict[str, Lifetime], method: Estimator | None) -> Estimates:
    model = model_from(record["model"], lifetimes)
    data = data_from(record["data"])
    if record["solver"] not in SOLVERS:
        raise unknown("solver", record["solver"], SOLVERS)
    if record.get("search") not in (None, *SEARCHES):
        raise unknown("search", record["search"], SEARCHES)
    known = model.checked({name: unpacked(value) for name, value in record["fixed"].items()}, complete=False)
    return Estimates(
        model=model,
        data=data,
        fixed={name: np.broadcast_to(value, data.batch_shape) for name, value in known.items()},
        solver=record["solver"],
        found=_found_from(record, model, data),
        method=_method_from(record, method),
        search=record.get("search"),
    )


def _found_from(record: Record, model: LifeModel, data: Data) -> Found[np.ndarray]:
    codes = {str(status): status.code for status in Status}
    if not all(isinstance(flag, bool) for flag in record["higher_at_boundary"]):
        raise ValueError("higher_at_boundary is not true or false")
    found = Found(
        status=np.array([codes[name] for name in record["status"]], np.int8),
        log_likelihood=unpacked(record["objective"]),
        higher_at_boundary=np.array(record["higher_at_boundary"], bool),
        params=[unpacked(record["params"][name]) for name in model.parameters],
        covariance=[unpacked(entry) for entry in record["covariance"]],
    )
    size = len(model.parameters)
    shapes = {leaf.shape for leaf in jax.tree.leaves(found)}
    if shapes != {(math.prod(data.batch_shape),)} or len(found.covariance) != size * (size + 1) // 2:
        raise ValueError("the estimates do not match the data")
    converged = found.status == Status.CONVERGED.code
    for name, values in zip(model.parameters, found.params, strict=True):
        bijector = model.records[name].bijector
        if not np.where(converged, (values >= bijector.low) & (values <= bijector.high), np.isnan(values)).all():
            raise ValueError(f"an estimate of {name} is out of range, or contradicts its status")
    return found


def _method_from(record: Record, given: Estimator | None) -> EstimatorLike:
    name = record["method"]
    if "own_method" not in record:
        if given is not None:
            raise InputError(f"It was fitted by the built-in method {name!r}, not by {given!r}. Leave out method.")
        return as_estimator(name).name
    identity = record["own_method"]
    if not (isinstance(name, str) and name.isprintable() and name and isinstance(identity, str)):
        raise ValueError("the method has no name")
    if given is None:
        return as_estimator(_AbsentEstimator(name=name, label=name, abbreviation=name, saved_identity=identity))
    if given.identity != identity:
        raise InputError(
            f"The given {given!r} is not the method {name!r} that made it: its name, its code or the release of Python "
            "differs. Pass the original, fit its .data again, or leave out method to read the estimates alone."
        )
    return given
