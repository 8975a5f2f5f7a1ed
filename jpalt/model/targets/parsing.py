"""A `Target` from any of the forms that a user may give: a parameter's name, text or a plain function."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NoReturn

import jax
import numpy as np

from jpalt.base.arrays import Array, Numeric
from jpalt.base.calls import parse_call
from jpalt.base.errors import InputError, unknown
from jpalt.model.base import LifeModel
from jpalt.model.stress import Stress
from jpalt.model.targets.formulas import TargetFormula, is_formula
from jpalt.model.targets.targets import (
    Function,
    Hazard,
    Incidence,
    MeanLife,
    Parameter,
    Quantile,
    Reliability,
    Target,
    TargetLike,
)

_BY_NAME: dict[str, Callable[..., Target]] = {
    "mttf": MeanLife,
    **{kind.label: kind for kind in (Reliability, Hazard, Quantile, MeanLife, Incidence)},
}


def as_target(model: LifeModel, target: TargetLike) -> Target:
    """A `Target` from a parameter's name, text such as "B10" or "1 / rate", or a function of the parameters."""
    if isinstance(target, str):
        if target in model.records:
            return Parameter(target, model.records[target].support)
        if is_formula(target):
            target = Function(TargetFormula.read(target), target.strip())
        else:
            target = _life_target(target) or _refuse(model, target)
    if isinstance(target, Function) and not target.range:
        return Function(target.function, target.name, _find_range(model, target.function))
    if isinstance(target, Target):
        target.check(model)
        return target
    if callable(target) and not isinstance(target, type):
        return Function(target, range=_find_range(model, target))
    raise InputError(
        f"{target!r} is not a target. Give a parameter's name, jp.Reliability(t), jp.Hazard(t), jp.Quantile(p) "
        "or a function of the parameters."
    )


def usual_name(text: str) -> str:
    """What results call the target that is written so, such as "quantile(0.1)" for "B10". Other text stays as it is."""
    try:
        target = _life_target(text)
    except InputError:
        return text
    return text if target is None else target.name


def _refuse(model: LifeModel, text: str) -> NoReturn:
    forms = ["reliability(T)", "hazard(T)", "quantile(P)", "B10", "mttf"]
    if model.causes:
        forms.append("incidence(T, cause=C)")
    raise unknown("target", text, (*model.parameters, *forms))


def _life_target(text: str) -> Target | None:
    """The quantity of the life that a text names, if it names one."""
    call = parse_call(text)
    name, arguments, options = call or ("", [], {})
    if life := re.fullmatch(r"b(\d+\.?\d*)", name):
        if not 0 < float(life[1]) < 100:
            raise InputError(f"{text!r} is no B life: the percentage must lie between 0 and 100, as in B10.")
        name, arguments = "quantile", [float(f"{life[1]}e-2"), *arguments]
    name, arguments = ("quantile", [0.5, *arguments]) if name == "median" else (name, arguments)
    if name not in _BY_NAME:
        return None
    if "changes" in options and "stress" in options:
        options["stress"] = Stress(options["stress"], options.pop("changes"))
    try:
        target = _BY_NAME[name](*arguments, **options)
    except TypeError:
        target = None
    if target is None or target.shape:
        raise InputError(
            f"{text!r} is not one target. Write, for example, reliability(5), B10(stress=353), mttf(change_time=0) "
            "or quantile(0.1, stress=[2, 3], changes=[250], cause='wear')."
        )
    return target


@lru_cache(maxsize=64)
def _find_range(model: LifeModel, function: Callable[[Mapping[str, Array]], Numeric]) -> str:
    spread = np.random.default_rng(0).normal(size=(len(model.parameters), 2048)) * np.tile([0.5, 2, 8, 20], 512)
    params = {
        n: np.exp(x) if model.is_positive(n) else np.sinh(x) for n, x in zip(model.parameters, spread, strict=True)
    }
    try:
        with jax.enable_x64(True), jax.debug_nans(False):
            values = np.asarray(jax.jit(lambda p: Function(function).value(model, p))(params))
    except KeyError as error:
        raise unknown("parameter", error.args[0], model.parameters) from error
    except TypeError as error:
        raise InputError(
            "A target function must take one dict of parameters and return one number, using jax.numpy in place of "
            f"math or NumPy, and jnp.where in place of if. JAX said: {str(error).splitlines()[0]}"
        ) from error
    return "real" if (values < 0).any() else "positive" if (values > 1).any() else "probability"
