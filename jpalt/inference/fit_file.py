"""A whole fit as a file of JSON: the model, the data with their plan, and the estimates. It holds no code."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jpalt import __version__
from jpalt.backend import float64
from jpalt.base.arrays import Numeric
from jpalt.base.atomic import replacing
from jpalt.base.errors import InputError, require_type, unknown
from jpalt.inference.estimates import METHODS, Estimates
from jpalt.likelihood.fitting import Found
from jpalt.model.base import LifeModel
from jpalt.model.causes import CompetingRisks
from jpalt.model.data import Data
from jpalt.model.families import BUILT_IN, lifetime_named
from jpalt.model.laws import LAWS, FreeFactors, Law, law_named
from jpalt.model.lifetime import Lifetime
from jpalt.model.model import Model
from jpalt.model.observations import Observations
from jpalt.model.plan import Arm, Plan
from jpalt.model.scheme.keywords import scheme_of
from jpalt.model.status import Status
from jpalt.model.stress import Stress, compact
from jpalt.model.support import time_of

KIND = "jpalt fit"
FORMAT = 1
_COLUMNS = {"time": float, "failed": np.int64, "censored": np.int64, "since": float, "cause": np.int64}

Record = dict[str, Any]


def write_estimates(fits: Estimates, path: str | os.PathLike[str]) -> Path:
    """Write a fit. The file appears whole or not at all, and replaces any of that name."""
    found, model = fits.found, fits.model
    record = {
        "kind": KIND,
        "format": FORMAT,
        "written_by": __version__,
        "model": _model_record(model),
        "data": _data_record(fits.data),
        "fixed": {name: _packed(compact(np.asarray(value))) for name, value in fits.fixed.items()},
        "method": fits.method,
        "solver": fits.solver,
        # By name, because a later release may number them otherwise
        "status": np.array([*map(str, Status)])[found.status].tolist(),
        "higher_at_boundary": np.asarray(found.higher_at_boundary, bool).tolist(),
        "objective": _packed(found.log_likelihood),
        "params": {name: _packed(value) for name, value in fits.params.items()},
        # The lower triangle by rows, with positive parameters on the log scale
        "covariance": [_packed(entry) for entry in found.covariance],
    }
    path = _as_path(path)
    text = json.dumps(record | {"sha256": _digest(record)}, allow_nan=False)
    with replacing(path) as file:
        file.write(text.encode() + b"\n")
    return path


def read_estimates(path: str | os.PathLike[str], lifetimes: Lifetime | Iterable[Lifetime] = ()) -> Estimates:
    """What `write_estimates` wrote. `lifetimes` supplies the families that are Python functions."""
    path, given = _as_path(path), list(lifetimes) if isinstance(lifetimes, Iterable) else [lifetimes]
    for each in given:
        require_type("Each of lifetimes", each, Lifetime, "the jp.Lifetime that was fitted")
    record = _read(path)
    try:
        return _estimates_from(record, {each.name: each for each in given})
    except InputError as error:
        raise InputError(f"Cannot load {path}. {error}") from None
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is not laid out as a saved fit ({error!r}). Fit the data and save again.") from error


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise InputError(f"The path must name a file, such as 'fit.json', but is {repr(path)[:80]}.")
    return Path(path).expanduser()


def _digest(record: Record) -> str:
    """Of the content, so that a change of indentation or line ends is no damage."""
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def _read(path: Path) -> Record:
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not a saved fit, or is cut short. Give a file that fit.save wrote.") from None
    if not isinstance(record, dict) or record.get("kind") != KIND:
        if isinstance(record, dict) and {"parameters", "log_likelihood"} <= record.keys():
            raise InputError(
                f"{path} is the summary of a fit, as `jpalt fit --json` prints it, and has no data in it. "
                "Read it with json.load. To keep a whole fit, use fit.save."
            )
        raise InputError(f"{path} is JSON, but not a saved fit. Give a file that fit.save wrote.")
    if isinstance(version := record.get("format"), int) and version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from jpalt {str(record.get('written_by'))[:20]!r}, but this release reads "
            f"formats up to {FORMAT}. Upgrade jpalt to load it."
        )
    if record.pop("sha256", None) != _digest(record):
        raise InputError(f"{path} has changed since it was saved. Restore it, or fit the data and save again.")
    return record


def _estimates_from(record: Record, given: dict[str, Lifetime]) -> Estimates:
    model, data = _model_from(record["model"], given), _data_from(record["data"])
    codes = {str(status): status.code for status in Status}
    found = Found(
        status=np.array([codes[name] for name in record["status"]], np.int8),
        log_likelihood=_unpacked(record["objective"]),
        higher_at_boundary=np.array(record["higher_at_boundary"], bool),
        params=[_unpacked(record["params"][name]) for name in model.parameters],
        covariance=[_unpacked(entry) for entry in record["covariance"]],
    )
    size, shapes = len(model.parameters), {leaf.shape for leaf in jax.tree.leaves(found)}
    if shapes != {(math.prod(data.batch_shape),)} or len(found.covariance) != size * (size + 1) // 2:
        raise ValueError("the estimates do not match the data")
    if record["method"] not in METHODS:
        raise unknown("method", record["method"], METHODS)
    known = model.checked({name: _unpacked(value) for name, value in record["fixed"].items()}, complete=False)
    fixed = {name: np.broadcast_to(value, data.batch_shape) for name, value in known.items()}
    return Estimates(model, data, fixed, record["solver"], found, record["method"])


def _packed(array: Numeric) -> Any:
    """Nested lists, with text for the numbers that JSON lacks."""
    array = np.asarray(array)
    boxed, special = array.astype(object), ~np.isfinite(array)
    boxed[special] = array[special].astype(str).tolist()
    return boxed.tolist()


def _unpacked(lists: Any, dtype: type = float) -> np.ndarray:
    return np.array(lists, object).astype(dtype)


def _model_record(model: LifeModel) -> Record:
    if isinstance(model, CompetingRisks):
        causes = {name: _model_record(each) for name, each in model.models.items()}
        return {"causes": causes, "shared": list(model.shared)}
    assert isinstance(model, Model)
    law = _law_record(model.law) if model.law and model.has_levels else None
    return {"lifetime": _lifetime_record(model.lifetime), "effect": model.effect, "law": law}


def _model_from(record: Record, given: dict[str, Lifetime]) -> Any:
    if "causes" in record:
        causes = {name: _model_from(each, given) for name, each in record["causes"].items()}
        return CompetingRisks(causes, record["shared"])
    law = record["law"] and law_named(record["law"]["name"])(record["law"]["levels"])  # type: ignore[call-arg]
    return Model(_lifetime_from(record["lifetime"], given), record["effect"], law)


def _law_record(law: Law) -> Record:
    if LAWS.get(law.name) is not type(law):
        raise InputError(f"A fit with your own law, {law!r}, cannot be saved. Keep its to_dict() and its data instead.")
    return {"name": law.name, "levels": list(law.levels) if isinstance(law, FreeFactors) else law.use}


def _lifetime_record(lifetime: Lifetime) -> Record:
    if BUILT_IN.get(lifetime.name) is lifetime:
        return {"name": lifetime.name}
    if lifetime.formula:
        return {"name": lifetime.name, "formula": lifetime.formula.to_dict()}
    times = time_of(np.array([-1.1, 0.1, 0.9]), lifetime.support)
    values = lifetime.traits.typical * np.linspace(0.8, 1, len(lifetime.parameters))
    sample = {"times": times, "values": values, "cumulative_hazard": _curve(lifetime, times, values)}
    names = {"name": lifetime.name, "parameters": list(lifetime.parameters), "real": sorted(lifetime.real)}
    return names | {"python": {key: _packed(each) for key, each in sample.items()}}


def _lifetime_from(record: Record, given: dict[str, Lifetime]) -> Lifetime:
    name = record["name"]
    if "formula" in record:
        return Lifetime.from_formula(name, **record["formula"])
    if "python" not in record:
        return lifetime_named(name)
    if name not in given:
        raise InputError(
            f"Its family {name!r} was made from Python functions, which a file does not hold. "
            "Make it again under that name, and pass it as load_fit(path, lifetimes=[...])."
        )
    lifetime = given[name]
    times, values, saved = (_unpacked(record["python"][key]) for key in ("times", "values", "cumulative_hazard"))
    same_names = (list(lifetime.parameters), sorted(lifetime.real)) == (record["parameters"], record["real"])
    if not (same_names and np.allclose(_curve(lifetime, times, values), saved, rtol=1e-9, atol=0, equal_nan=True)):
        raise InputError(
            f"The given {lifetime!r} is not the family that was fitted: its "
            f"{'cumulative hazard differs' if same_names else 'parameters differ'}. Pass the original, or fit again."
        )
    return lifetime


def _curve(lifetime: Lifetime, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    with float64():
        return np.asarray(jax.jit(lifetime.cumulative_hazard)(times, *values))


def _data_record(data: Data) -> Record:
    # What all samples or rows share is written once. The times are whole, and so give the shape.
    columns = jax.tree.map(lambda column: compact(np.asarray(column)), data.observations)._replace(time=data.time)
    arms = data.plan and [{"scheme": arm.scheme.options(), **_stress_record(arm.stress)} for arm in data.plan.arms]
    return {
        **{name: _packed(column) for name in _COLUMNS if (column := getattr(columns, name)) is not None},
        **_stress_record(columns.stress),
        "causes": list(data.causes),
        "plan": arms,
    }


def _data_from(record: Record) -> Data:
    columns = {name: _unpacked(record[name], dtype) for name, dtype in _COLUMNS.items() if name in record}
    arms = [Arm(scheme_of(**arm["scheme"]), _stress_from(arm)) for arm in record["plan"] or ()]
    observations = Observations(**columns, stress=_stress_from(record))
    return Data.unchecked(observations, Plan(tuple(arms)) if arms else None, tuple(record["causes"]))


def _stress_record(stress: Stress) -> Record:
    return {"levels": [*map(_packed, stress.levels)], "changes": [*map(_packed, stress.changes)]}


def _stress_from(record: Record) -> Stress:
    def values(key: str) -> list[float | np.ndarray]:
        return [_unpacked(each) if isinstance(each, list) else float(each) for each in record[key]]

    return Stress.unchecked(values("levels"), values("changes"))
