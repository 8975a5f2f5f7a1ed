"""Parameter values from what an engineer expects: a percentile, a mean life, or the chance of failing by some time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched, float64
from jpalt.base.arrays import Array
from jpalt.base.errors import InputError
from jpalt.base.tabular import listed
from jpalt.design.information.integrals import with_gradients
from jpalt.design.information.planning_values import shared
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.targets import Hazard, MeanLife, Parameter, Quantile, Reliability, Target

# The search starts from a life of the stated size, and then from these distances away on the real line.
_SHIFTS = (0.0, 1.0, -1.0, 3.0, -3.0)
_MOST_EVALUATIONS = 200
_LARGEST_MISS = 1e-8  # in the logarithm of a time
_STOP = 1e-14
# Of the Jacobian with columns of length 1. Below this, one statement only repeats the others.
_LEAST_SINGULAR_VALUE = 1e-7


class Statement(NamedTuple):
    """That a quantity has a value."""

    target: Target
    value: float


def parameters_from(model: LifeModel, statements: Sequence[Statement], known: Params) -> dict[str, float]:
    """The values of the parameters outside `known` under which every statement holds.

    Raises:
        InputError: Unless there is one statement for each such parameter, and they settle them all.
    """
    from scipy.optimize import least_squares

    given = {name: float(value) for name, value in model.checked(known, complete=False).items()}
    unknown = [name for name in model.parameters if name not in given]
    _check_counts(unknown, statements)
    statements = [_well_scaled(_checked(each)) for each in statements]
    targets = shared([each.target for each in statements])
    wanted = np.array([_unbounded(each) for each in statements])
    places = [model.parameters.index(name) for name in unknown]

    def values_at(point: np.ndarray) -> dict[str, float]:
        with float64():
            return {name: float(model.records[name].from_real(x)) for name, x in zip(unknown, point, strict=True)}

    def misses(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each statement is off, and the Jacobian of that on the real line."""
        values = values_at(point)
        reached, gradients = batched(_unbounded_targets, model)(shared(given | values), targets)
        slopes = [model.records[name].bijector.slope(values[name]) for name in unknown]
        return reached[0] - wanted, np.nan_to_num(gradients[0][:, places] * slopes)

    origin = np.array([_start(model.unit(name), statements) for name in unknown])
    # The size of a law's slope depends on the unit of stress, so it always starts at zero.
    is_shifted = np.array([model.unit(name) != "per_stress" for name in unknown])
    is_repeated = False
    for start in (origin + shift * is_shifted for shift in _SHIFTS):
        if not np.isfinite(misses(start)[0]).all():
            continue
        with np.errstate(all="ignore"):
            found = least_squares(
                lambda point: misses(point)[0],
                start,
                jac=lambda point: misses(point)[1],
                x_scale="jac",
                ftol=_STOP,
                xtol=_STOP,
                gtol=_STOP,
                max_nfev=_MOST_EVALUATIONS,
            )
        if not _has_full_rank(found.jac):
            is_repeated |= np.array_equal(start, origin) and not _has_full_rank(misses(start)[1])
        elif np.abs(found.fun).max() <= _LARGEST_MISS:
            return values_at(found.x)
    if is_repeated:
        raise InputError(
            f"What is expected does not settle {listed(unknown)}. A shape needs two different chances at one level, "
            "and the effect of stress needs two different levels. Change a statement, or give a value in its place."
        )
    raise InputError(
        f"No values of {listed(unknown)} were found under which the model ({model}) does all that is expected. "
        "Check that the statements agree with each other, or give the parameters themselves."
    )


def _check_counts(unknown: Sequence[str], statements: Sequence[Statement]) -> None:
    if len(unknown) == len(statements):
        return
    lacking = f"{listed(unknown)} {'has' if len(unknown) == 1 else 'have'}" if unknown else "no parameter has"
    remedy = "Give another, or a parameter's value" if len(unknown) > len(statements) else "Leave one of them out"
    raise InputError(
        f"Each expected figure stands in for one parameter, but {lacking} yet to be given a value, and the figures "
        f"number {len(statements)}. {remedy}."
    )


def _checked(statement: Statement) -> Statement:
    target, value = statement
    if isinstance(target, Parameter):
        raise InputError(f"{target.name} is a parameter of the model. Give it among the parameters' values.")
    low, high = target.ends
    if target.shape or not low < value < high:
        raise InputError(
            f"{target.name} is expected to be {value:g}, but it must be one number between {low:g} and {high:g}."
        )
    return statement


def _well_scaled(statement: Statement) -> Statement:
    """A reliability as a quantile, since far from the answer a chance rounds to 0 or 1, and a time does not."""
    target, value = statement
    if not isinstance(target, Reliability) or not 0 < target.at < math.inf:
        return statement
    return Statement(Quantile(1 - value, stress=target.stress, cause=target.cause), float(target.at))


def _unbounded(statement: Statement) -> float:
    """The value on the scale of `Target.unbounded`."""
    if statement.target.range == "real":
        return statement.value
    logarithm = math.log(statement.value)
    return logarithm if statement.target.range == "positive" else -math.log(-logarithm)


def _start(unit: str, statements: Sequence[Statement]) -> float:
    """A parameter's place on the real line in a life as long as the stated times, on which stress has no effect."""
    log_times = [math.log(value) for target, value in statements if isinstance(target, Quantile | MeanLife)]
    log_times += [-math.log(value) for target, value in statements if isinstance(target, Hazard)]
    power = {"time": 1, "log_time": 1, "rate": -1}.get(unit, 0)
    return power * float(np.mean(log_times or [0.0]))


def _has_full_rank(jacobian: np.ndarray) -> bool:
    lengths = np.linalg.norm(jacobian, axis=0)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        return False
    return bool(np.linalg.svd(jacobian / lengths, compute_uv=False).min() > _LEAST_SINGULAR_VALUE)


def _unbounded_targets(model: LifeModel, params: Params, targets: Sequence[Target]) -> tuple[Array, Array]:
    values, gradients = with_gradients(lambda at: [each.unbounded(model, at) for each in targets], model, params)
    return jnp.array(values), jnp.array(gradients)
