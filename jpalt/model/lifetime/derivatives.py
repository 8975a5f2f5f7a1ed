"""Checks that JAX can trace a user's functions and differentiate them twice, and names what it cannot do."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array
from jpalt.base.errors import InputError
from jpalt.model.lifetime.curves import Family

# The functions must work element by element, so they are traced on arrays.
_TRACED_LENGTH = 512


def require_derivatives(family: Family) -> None:
    """Refuse a family that lacks a first or second derivative in the time or a parameter."""
    names = ["the time", *family.parameters]
    all_arguments = range(len(names))
    error = _tracing_error(family, all_arguments, order=2)
    if error is None:
        return

    untraceable = _tracing_error(family, all_arguments, order=0)
    if untraceable is not None:
        raise InputError(
            f"The functions of {family.name!r} could not be traced as f(t, {', '.join(family.parameters)}). Write them "
            f"with jax.numpy, and jnp.where in place of if. JAX said: {str(untraceable).splitlines()[0]}"
        ) from untraceable

    order = "first" if _tracing_error(family, all_arguments, order=1) else "second"
    lacking = [name for index, name in enumerate(names) if _tracing_error(family, [index], order=2)] or names
    raise InputError(
        f"JAX has no {order} derivative of {family.name!r} in {' and '.join(lacking)}, which a fit needs. "
        f"It said: {str(error).splitlines()[0]}. Write that part another way. For the incomplete gamma and beta "
        "functions, use jp.Gamma, or gammainc and betainc in Lifetime.from_formula."
    ) from error


def _tracing_error(family: Family, arguments: Sequence[int], order: int) -> Exception | None:
    """What goes wrong in tracing a derivative of both functions in some of their arguments, if anything does."""

    def both(*point: Array) -> list[Array]:
        return [jnp.asarray(function(*point), float) for function in (family.log_hazard, family.cumulative_hazard)]

    function: Callable[..., list[Array]] = both
    for _ in range(order):
        function = functools.partial(_directional_derivative, function, arguments)
    try:
        jax.eval_shape(function, *[np.ones(_TRACED_LENGTH)] * (1 + len(family.parameters)))
    except (TypeError, ValueError, NotImplementedError) as error:
        return error
    return None


def _directional_derivative(
    function: Callable[..., list[Array]], arguments: Sequence[int], *point: Array
) -> list[Array]:
    def of_arguments(*values: Array) -> list[Array]:
        moved = dict(zip(arguments, values, strict=True))
        return function(*(moved.get(index, value) for index, value in enumerate(point)))

    # Any direction will do, since nothing is computed.
    values = [point[index] for index in arguments]
    _, derivative = jax.jvp(of_arguments, values, values)
    return derivative
