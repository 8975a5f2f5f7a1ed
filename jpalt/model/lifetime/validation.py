"""Checks numerically that a user's family is a distribution, and finds its support and its traits."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError
from jpalt.model.lifetime.traits import TIME_POWERS, Traits
from jpalt.model.support import Support, time_of

# Shares and weights must stay below 1, and a few parameters must exceed it.
_TYPICAL = (0.8, 1.6)
_NUDGE = 0.9
_BLOCK = 512  # points in a call, so that the family is compiled once
_POSITIONS = np.array([-690, -345, -170, -80, *np.linspace(-34, 34, 137) + 0.013, 80, 170, 345, 690])

Pair: TypeAlias = tuple[Array, Array]


class Curves(NamedTuple):
    cumulative_hazard: np.ndarray
    slope: np.ndarray
    log_hazard: np.ndarray


@dataclass(frozen=True)
class Family:
    """What there is to probe."""

    name: str
    log_hazard: Callable[..., Numeric]
    cumulative_hazard: Callable[..., Numeric]
    parameters: tuple[str, ...]
    real: tuple[str, ...]
    support: Support
    multiplier: str | None = None


def probe(family: Family) -> tuple[Traits, Support]:
    """The traits, and the support, which is narrower than the stated one if the functions show fixed ends.

    Raises:
        InputError: If the family is no distribution, lacks a derivative, or has a parameter that moves its support.
    """
    # A thread of its own is outside any trace that the caller has open.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_probe, family).result()


def _probe(family: Family) -> tuple[Traits, Support]:
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False), np.errstate(all="ignore"):
        _require_derivatives(family)
        curves, complaints = _compiled(family), []
        for typical in _TYPICAL:
            point = typical * (1 - 0.3 * (0.618 * np.arange(len(family.parameters)) % 1))
            found = replace(family, support=_fixed_support(family, curves, point))
            times = _grid(found.support)
            if complaint := _fault(found, curves, times, point):
                complaints.append(complaint)
                continue
            traits = _traits(found, curves, _central(times, curves(times, point).cumulative_hazard), point)
            return traits._replace(typical=typical), found.support
    raise InputError(complaints[0])


def _require_derivatives(family: Family) -> None:
    """Trace both functions and their second derivatives, to name at once what JAX cannot do."""

    def both(*point: Array) -> Pair:
        return jnp.asarray(family.log_hazard(*point), float), jnp.asarray(family.cumulative_hazard(*point), float)

    def slope(function: Callable[..., Pair], moved: list[int], *point: Array) -> Pair:
        def along(*values: Array) -> Pair:
            return function(*(values[moved.index(i)] if i in moved else x for i, x in enumerate(point)))

        return jax.jvp(along, [point[i] for i in moved], [point[i] for i in moved])[1]

    def failure(moved: list[int], order: int) -> Exception | None:
        function: Callable[..., Pair] = both
        for _ in range(order):
            function = functools.partial(slope, function, moved)
        try:
            jax.eval_shape(function, *[np.ones(_BLOCK)] * len(names))
        except (TypeError, ValueError, NotImplementedError) as error:
            return error
        return None

    names = ["the time", *family.parameters]
    everything = list(range(len(names)))
    if not (error := failure(everything, 2)):
        return
    if untraced := failure([], 0):
        raise InputError(
            f"The functions of {family.name!r} could not be traced as f(t, {', '.join(family.parameters)}). Write them "
            f"with jax.numpy, and jnp.where in place of if. JAX said: {str(untraced).splitlines()[0]}"
        ) from untraced
    lacking = [name for i, name in enumerate(names) if failure([i], 2)] or names
    raise InputError(
        f"JAX has no {'first' if failure(everything, 1) else 'second'} derivative of {family.name!r} in "
        f"{' and '.join(lacking)}, which a fit needs. It said: {str(error).splitlines()[0]}. Write that part another "
        "way. For the incomplete gamma function, use jp.Gamma, or gammainc in Lifetime.from_formula."
    ) from error


def _compiled(family: Family) -> Callable[[np.ndarray, np.ndarray], Curves]:
    """The curves as a function of times and of points, whose last axis is the parameters. They broadcast."""

    @jax.jit
    def block(time: Array, *values: Array) -> Array:
        pair = jax.jvp(lambda t: family.cumulative_hazard(t, *values), (time,), (jnp.ones_like(time),))
        return jnp.stack([jnp.broadcast_to(each, time.shape) for each in (*pair, family.log_hazard(time, *values))])

    def curves(times: np.ndarray, points: np.ndarray) -> Curves:
        columns = np.broadcast_arrays(times, *np.moveaxis(np.asarray(points)[..., None], -2, 0))
        size, shape = columns[0].size, columns[0].shape
        blocks = np.stack([np.resize(each, (-(-size // _BLOCK), _BLOCK)) for each in columns], 1)
        return Curves(*np.concatenate([block(*each) for each in blocks], 1)[:, :size].reshape(3, *shape))

    return curves


def _grid(support: Support) -> np.ndarray:
    times = time_of(_POSITIONS, support)
    return np.unique(times[(times > support[0]) & (times < support[1])])


def _remoteness(cumulative: np.ndarray) -> np.ndarray:
    """How far in a tail each time lies."""
    return np.nan_to_num(np.abs(np.log(cumulative) + 1), nan=math.inf, posinf=math.inf)


def _central(times: np.ndarray, cumulative: np.ndarray) -> np.ndarray:
    """Times at which even a carelessly written formula has its digits."""
    nearest = np.sort(times[np.argsort(_remoteness(cumulative), kind="stable")[:7]])
    inner = nearest[(_remoteness(cumulative) < 4)[np.searchsorted(times, nearest)]]
    first, last = inner[[0, -1]] if len(inner) > 1 else nearest[[2, 4]]
    return np.geomspace(first, last, 24)


def _fixed_support(family: Family, curves: Callable[..., Curves], point: np.ndarray) -> Support:
    """The ends that the functions show. They must not move, nor appear when a real parameter is negative."""
    names, ends = family.parameters, _ends(family.support, curves, point)

    def moves(index: int, factor: float, sides: list[int]) -> bool:
        others = _ends(family.support, curves, np.where(np.arange(len(point)) == index, point * factor, point))
        return any(not math.isclose(ends[side], others[side], rel_tol=1e-6) for side in sides)

    moving = [name for i, name in enumerate(names) if ends != family.support and moves(i, _NUDGE, [0, 1])]
    negative = [name for i, name in enumerate(names) if name in family.real and not moving and moves(i, -0.5, [1])]
    if moving or negative:
        remedy = "Write a known value into the formula, and give its support."
        raise InputError(
            f"The support of {family.name!r} moves with {' and '.join(map(repr, moving or negative))}"
            f"{' below zero' * bool(negative)}. The likelihood is not regular in such a parameter, so standard errors, "
            f"intervals and plans would be wrong. {'Keep it positive: take it out of real.' if negative else remedy}"
        )
    low, high = (old if new == old else float(f"{new:.10g}") for new, old in zip(ends, family.support, strict=True))
    return low, high


def _ends(support: Support, curves: Callable[..., Curves], point: np.ndarray) -> Support:
    """Where H leaves zero and where it becomes infinite, unless that is mere underflow or overflow."""

    def is_proper(cumulative: np.ndarray) -> np.ndarray:
        return (cumulative > 0) & (cumulative < math.inf)

    def border(inside: float, outside: float, holds: Callable[[np.ndarray], np.ndarray]) -> float:
        for _ in range(6):
            between = np.linspace(inside, outside, _BLOCK)
            first_out = max(int(np.argmin(holds(curves(between, point).cumulative_hazard))), 1)
            inside, outside = between[first_out - 1 : first_out + 1]
        return float(outside)

    (low, high), times = support, _grid(support)
    cumulative = curves(times, point).cumulative_hazard
    if not is_proper(cumulative).any():
        return support
    middle, improper = np.argmin(_remoteness(cumulative)), np.flatnonzero(~is_proper(cumulative))
    for i in improper[improper < middle][-1:]:
        edge = border(times[i + 1], times[i], is_proper)
        near, further = curves(edge + (edge - low) * np.array([1e-6, 2e-6]), point).cumulative_hazard
        undefined = np.flatnonzero(np.isnan(cumulative[: i + 1]) & (times[: i + 1] > time_of(np.array(-3.0), support)))
        if len(undefined):
            low = border(times[undefined[-1] + 1], times[undefined[-1]], lambda each: ~np.isnan(each))
        elif edge > time_of(np.array(-8.0), support) and (further > 1.05 * near or near > 1e-6):
            low = edge
    for i in improper[improper > middle][:1]:
        edge = border(times[i - 1], times[i], is_proper)
        near, further = curves(edge * np.array([1 - 1e-6, 1 - 2e-6]), point).log_hazard
        if near > further + 0.1 and edge < high * (1 - 1e-6):
            high = edge
    return low, high


def _fault(family: Family, curves: Callable[..., Curves], times: np.ndarray, point: np.ndarray) -> str | None:
    """Why the family is no distribution at this point, if it is not."""
    (low, high), (cumulative, slope, _) = family.support, curves(times, point)
    at = ", ".join(f"{name} = {value:.3g}" for name, value in zip(family.parameters, point, strict=True))
    start = f"{family.name!r} is no distribution at {at}:"
    moderate = (cumulative > 1e-6) & (cumulative < 30)
    if not moderate.any():
        return f"{start} its cumulative hazard has no ordinary positive value. Check the signs and the support."
    if (falls := moderate & (slope * times < -1e-6 * cumulative)).any():
        where = times[falls][np.argmin(_remoteness(cumulative[falls]))]
        return (
            f"{start} its cumulative hazard falls at t = {where:.3g}. "
            "Check that a distribution function was not given as the survival or the reverse, and give any support."
        )
    earliest = cumulative[~np.isnan(cumulative)]
    if abs(earliest[0]) > 1e-9 and abs(earliest[0]) > 0.99 * abs(earliest[:3][-1]):
        return (
            f"{start} its cumulative hazard starts at {earliest[0]:.3g}, not at 0. "
            f"It must be the hazard's integral from {low:g}, so a constant such as a -1 may be missing."
        )
    if high < math.inf:
        last = curves(np.array([high * (1 - 1e-9)]), point)
        if last.slope[0] * high < 1e4:
            survivors = math.exp(-last.cumulative_hazard[0])
            return f"{start} a share of {survivors:.3g} survives to t = {high:g}, where the support ends. Check both."
    central = _central(times, cumulative)
    cumulative, slope, log_hazard = curves(central, point)
    wrong = np.flatnonzero(~np.isclose(slope, np.exp(log_hazard), rtol=1e-6, atol=0))
    for i in wrong[:1]:
        return (
            f"The functions of {family.name!r} do not agree: at t = {central[i]:.3g} and {at}, cumulative_hazard is "
            f"{cumulative[i]:.7g} with slope {slope[i]:.7g}, but exp(log_hazard) is {np.exp(log_hazard[i]):.7g}. "
            "The cumulative hazard must be the hazard's integral from 0."
        )
    return None


def _traits(family: Family, curves: Callable[..., Curves], times: np.ndarray, point: np.ndarray) -> Traits:
    names, nudges = family.parameters, np.where(np.eye(len(point), dtype=bool), _NUDGE, 1.0)
    # The second point keeps a coincidence at the first from passing for an identity.
    points = np.stack([point, point * np.linspace(0.85, 1.1, len(point))])
    base = curves(times, points).cumulative_hazard
    ratios = curves(times, points * nudges[:, None]).cumulative_hazard / base

    def having(ratio: float | np.ndarray) -> list[str]:
        holds = np.isclose(ratios, ratio, rtol=1e-9, atol=0).all((1, 2))
        return [name for name, each in zip(names, holds, strict=True) if each]

    multipliers = [name for name in having(_NUDGE) if name not in family.real]
    if family.multiplier not in (None, *multipliers):
        raise InputError(f"{family.multiplier!r} does not multiply the cumulative hazard of {family.name!r}.")
    multiplier = family.multiplier or next(iter(multipliers), None)
    proportional = multiplier or next((name for name in having(ratios[..., :1]) if name not in having(1.0)), None)
    guess = _units(family, curves, times, np.array([point, *(point * nudges)]))
    moved = guess.stretched(dict(zip(names, points.T, strict=True)), math.log(1.7))
    same = curves(times * 1.7, np.stack(list(moved.values()), -1)).cumulative_hazard
    traits = guess if np.allclose(same, base, rtol=1e-9, atol=0) else Traits(None, dict.fromkeys(names, "none"))
    return traits._replace(multiplier=multiplier, proportional=proportional)


def _units(family: Family, curves: Callable[..., Curves], times: np.ndarray, points: np.ndarray) -> Traits:
    """A guess at the units, from the moves of the log parameters that undo a small stretch of time.

    `points` is one point, and then the same with each parameter changed in turn.
    """
    names, steps = family.parameters, np.exp(1e-5 * np.eye(len(family.parameters)))
    centre = curves(times, points)
    up, down = (np.log(curves(times, points[:, None] * each).cumulative_hazard) for each in (steps, 1 / steps))
    slopes, wanted = np.nan_to_num((up - down) / 2e-5), np.nan_to_num(-times * centre.slope / centre.cumulative_hazard)
    moves = np.array([np.linalg.lstsq(a.T, b, rcond=1e-9)[0] for a, b in zip(slopes, wanted, strict=True)])
    coefficients = np.round((moves[1:] - moves[0]).T / np.diag(points[1:] - points[0]) * 12) / 12
    constants = np.round((moves[0] - coefficients @ points[0]) * 12) / 12
    plain = {power: unit for unit, power in TIME_POWERS.items()}
    units, powers = {}, {}
    for i, name in enumerate(names):
        others = {other: float(size) for other, size in zip(names, coefficients[i], strict=True) if size}
        units[name] = "none" if others else plain.get(constants[i], "none")
        if name in family.real and np.allclose(moves[:, i] * points[:, i], 1, atol=1e-3):
            units[name] = "log_time"
        elif name not in family.real and (others or constants[i]):
            powers[name] = (float(constants[i]) + 0.0, others)
    return Traits(None, units, powers)
