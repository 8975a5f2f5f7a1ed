"""A `Target` from any of the forms that a user may give: a parameter's name, text or a plain function."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NoReturn

import jax
import numpy as np

from jpalt.base.arrays import Array, Numeric
from jpalt.base.calls import Makers, parse_call
from jpalt.base.errors import InputError, unknown
from jpalt.model.base import LifeModel
from jpalt.model.stress import Stress
from jpalt.model.targets.formulas import TargetFormula, is_formula
from jpalt.model.targets.targets import (
    BoundedParameter,
    Function,
    Hazard,
    Incidence,
    MeanLife,
    MeanResidualLife,
    Parameter,
    Quantile,
    Reliability,
    Target,
    TargetLike,
)

_BY_NAME: dict[str, Callable[..., Target]] = {
    "mttf": MeanLife,
    "mrl": MeanResidualLife,
    **{kind.label: kind for kind in (Reliability, Hazard, Quantile, MeanLife, MeanResidualLife, Incidence)},
}
_B_LIFE = re.compile(r"b(\d+\.?\d*)")
# Text in quotes, which stays as it is, or a temperature with its unit, such as 85C
_HISTORIES: Makers = {"Stress": Stress, "Stress.ramp": Stress.ramp, "Stress.linear": Stress.linear}
_QUOTED_OR_TEMPERATURE = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.])([-+]?[\d.]{1,40} ?\xb0?[CFK])\b""", re.IGNORECASE)

# A function's range is read off this many random points, whose coordinates have these standard deviations in turn.
_TRIAL_POINTS = 2048
_TRIAL_DEVIATIONS = (0.5, 2, 8, 20)


def as_target(model: LifeModel, target: TargetLike) -> Target:
    """A `Target` from a parameter's name, text such as "B10" or "1 / rate", or a function of the parameters."""
    if isinstance(target, str):
        if target in model.records:
            record = model.records[target]
            return BoundedParameter(target, record.bijector) if record.bounds else Parameter(target, record.support)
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
    forms = ["reliability(T)", "hazard(T)", "quantile(P)", "B10", "mttf", "mean_residual_life(T)"]
    if model.causes:
        forms.append("incidence(T, cause=C)")
    raise unknown("target", text, (*model.parameters, *forms))


def _life_target(text: str) -> Target | None:
    """The quantity of the life that a text names, if it names one."""
    call = parse_call(with_temperatures_quoted(text), _HISTORIES)
    if call is None:
        return None
    name, arguments, options = call
    if probability := _probability_named(name, text):
        name = "quantile"
        arguments = [probability, *arguments]
    if name not in _BY_NAME:
        return None
    if "changes" in options and "stress" in options:
        options["stress"] = Stress(options["stress"], options.pop("changes"))
    try:
        target = _BY_NAME[name](*arguments, **options)
    except TypeError:  # the arguments do not suit this kind of target
        target = None
    if target is None or target.shape:
        raise InputError(
            f"{text!r} is not one target. Write, for example, reliability(5), B10(stress=353), mttf(change_time=0) "
            "or quantile(0.1, stress=[2, 3], changes=[250], cause='wear')."
        )
    return target


def with_temperatures_quoted(text: str) -> str:
    """`parse_call` cannot read 85C, but it passes "85C" on, and a level of stress may be given so."""
    return _QUOTED_OR_TEMPERATURE.sub(lambda match: repr(match[1]) if match[1] else match[0], text)


def _probability_named(name: str, text: str) -> float | None:
    """The probability of a quantile that has a name of its own, such as "b10" or "median"."""
    if name == "median":
        return 0.5
    b_life = _B_LIFE.fullmatch(name)
    if b_life is None:
        return None
    percentage = b_life[1]
    if not 0 < float(percentage) < 100:
        raise InputError(f"{text!r} is no B life: the percentage must lie between 0 and 100, as in B10.")
    # Read as a decimal, so that B0.7 is exactly the quantile at 0.007, which 0.7 / 100 is not.
    return float(f"{percentage}e-2")


@lru_cache(maxsize=64)
def _find_range(model: LifeModel, function: Callable[[Mapping[str, Array]], Numeric]) -> str:
    """The narrowest range that holds a function's values over a wide spread of the parameters."""
    normals = np.random.default_rng(0).normal(size=(len(model.parameters), _TRIAL_POINTS))
    coordinates = normals * np.resize(_TRIAL_DEVIATIONS, _TRIAL_POINTS)
    params = {}
    for (name, record), coordinate in zip(model.records.items(), coordinates, strict=True):
        if record.bounds:
            params[name] = record.from_real(coordinate)
        else:
            params[name] = np.exp(coordinate) if record.is_positive else np.sinh(coordinate)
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
    if (values < 0).any():
        return "real"
    return "positive" if (values > 1).any() else "probability"
