"""Checks a user's family numerically, and finds the hints that it does not declare."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.errors import InputError
from jpalt.base.numerics import Array

if TYPE_CHECKING:
    from jpalt.model.lifetime import Lifetime

_TIMES = np.array([0.31, 0.77, 1.23, 1.9])
_STRETCH = 1.7
_IN_NEW_UNIT: dict[str, Callable[[float], float]] = {
    "none": lambda value: value,
    "time": lambda value: value * _STRETCH,
    "rate": lambda value: value / _STRETCH,
    "log_time": lambda value: value + np.log(_STRETCH),
}
_MOST_PARAMETERS = 7  # the search tries four units for each


class Traits(NamedTuple):
    """The parameter that multiplies H, if any, and how each parameter follows the unit of time."""

    multiplier: str | None
    units: dict[str, str]


def probe(lifetime: Lifetime) -> Traits:
    """Check that the two functions belong together, and detect the multiplier and the units."""
    # A thread of its own is outside any trace that the caller has open.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_probe, lifetime).result()


def _probe(lifetime: Lifetime) -> Traits:
    names = list(lifetime.parameters)
    base = 0.83 + 0.19 * np.arange(len(names))
    stretched = np.where(np.eye(len(names), dtype=bool), base * _STRETCH, base)
    units = list(itertools.product(_IN_NEW_UNIT, repeat=len(names))) if len(names) <= _MOST_PARAMETERS else []
    converted = [[_IN_NEW_UNIT[unit](value) for unit, value in zip(each, base, strict=True)] for each in units]
    points = np.array([base, *stretched, *converted])
    times = np.where(np.arange(len(points))[:, None] > len(names), _TIMES * _STRETCH, _TIMES)
    cumulative, slope, hazard = _evaluate(lifetime, times, points)
    if not (np.allclose(slope[0], hazard[0], rtol=1e-6, atol=0) and np.all(cumulative[0] >= 0)):
        at = dict(zip(names, base.round(2).tolist(), strict=True))
        raise InputError(
            f"The functions of {lifetime.name!r} do not agree: at t = {_TIMES.tolist()} and {at}, cumulative_hazard is "
            f"{cumulative[0]} with slope {slope[0]}, but exp(log_hazard) is {hazard[0]}. "
            "The cumulative hazard must be the hazard's integral from 0."
        )
    ratio_is = np.isclose(cumulative[1 : len(names) + 1], _STRETCH * cumulative[0], rtol=1e-10, atol=0).all(1)
    multipliers = [name for name, holds in zip(names, ratio_is, strict=True) if holds and name not in lifetime.real]
    if lifetime.multiplier not in (None, *multipliers):
        raise InputError(f"{lifetime.multiplier!r} does not multiply the cumulative hazard of {lifetime.name!r}.")
    unchanged = np.isclose(cumulative[len(names) + 1 :], cumulative[0], rtol=1e-10, atol=0).all(1)
    found = units[int(unchanged.argmax())] if unchanged.any() else ("none",) * len(names)
    return Traits(lifetime.multiplier or next(iter(multipliers), None), dict(zip(names, found, strict=True)))


def _evaluate(lifetime: Lifetime, times: Array, points: Array) -> list[Array]:
    def curves(time: Array, values: list[Array]) -> list[Array]:
        pair = jax.jvp(lambda t: lifetime.cumulative_hazard(t, *values), (time,), (jnp.ones_like(time),))
        return [jnp.broadcast_to(each, time.shape) for each in (*pair, jnp.exp(lifetime.log_hazard(time, *values)))]

    try:
        with jax.enable_x64(True), jax.debug_nans(False):
            return [np.asarray(each) for each in jax.jit(curves)(times, list(points.T[:, :, None]))]
    except TypeError as error:
        raise InputError(
            f"The functions of {lifetime.name!r} could not be traced as f(t, {', '.join(lifetime.parameters)}). "
            f"Write them with jax.numpy, and jnp.where in place of if. JAX said: {str(error).splitlines()[0]}"
        ) from error
