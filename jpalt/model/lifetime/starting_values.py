"""Starting values for any family, in any unit of time, from a few summaries of a sample.

The summaries suggest a straight line on Weibull paper. The family's log H is brought close to it at an early and a
late age: by a coarse scan if it is far off, and then by damped Gauss-Newton steps. No pass over the rows is needed.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.model.lifetime.traits import Traits
from jpalt.model.support import Support

_HIGHEST = 1.8  # of log H at the last age: exp(1.8) is its mean for the last of 250 units
_HOPELESS = 1e3  # the misfit of a log H that has no value
_FAR_OFF = 36.0  # a squared misfit from which steps are slower than a scan
_SCAN_LEVELS = 6  # of offsets, which double from 1
# Damping and an early stop leave a family that cannot follow the line near its usual shapes, and not out on a ridge.
_DAMPING = 0.05
_SMALL_GAIN = 0.02
_LONGEST_STEP = 2.0
_MOST_STEPS = 30

State = TypeVar("State", bound=Sequence[Any])
Misfit = Callable[[list[Array]], tuple[Array, Array]]


class Sketch(NamedTuple):
    """What a starting value may know of a sample. Times are ages: a first guess at the stress has been taken out."""

    last_time: Array
    mean_life: Array  # total time on test over failures: the exponential estimate
    harmonic_mean: Array  # of the failure times
    geometric_mean: Array
    log_spread: Array  # a standard deviation of their logarithms; always positive

    def scale_for(self, shape: Numeric) -> Array:
        """The scale at which H = (t / scale) ^ shape would give about as many failures as were seen."""
        # Below a shape of 1 the mean life is mostly the longest time, which must not be raised to a power.
        return self.geometric_mean * jnp.exp(jnp.log(self.mean_life / self.geometric_mean) / jnp.maximum(shape, 1.0))


def matched_start(
    cumulative_hazard: Callable[..., Numeric], real: Sequence[str], support: Support, traits: Traits, sketch: Sketch
) -> list[Numeric]:
    """The parameters, in the order of `traits.units`, at which a family looks like the sketch."""
    ages, wanted = _line(sketch, support)
    # A family that follows the unit of time is matched in the sample's own, so that its start follows the unit too.
    log_unit = jnp.log(ages[1]) if traits.scalable else 0.0
    ages = [age * jnp.exp(-log_unit) for age in ages]
    free = [name for name in traits.units if name != traits.multiplier]

    def params_at(offsets: list[Array]) -> dict[str, Numeric]:
        moved = dict(zip(free, offsets, strict=True))
        values = {name: x + 0.1 if name in real else traits.typical * jnp.exp(x) for name, x in moved.items()}
        return {name: values.get(name, 1.0) for name in traits.units}

    @jax.jit
    def misses(offsets: list[Array]) -> list[Array]:
        values = params_at(offsets).values()
        return [jnp.log(cumulative_hazard(age, *values)) - line for age, line in zip(ages, wanted, strict=True)]

    def misfit(offsets: list[Array]) -> tuple[Array, Array]:
        """In the rise between the ages, and in the level, which a multiplier takes up."""
        early, late = misses(offsets)
        return late - early, jnp.zeros_like(late) if traits.multiplier else (early + late) / 2

    def cost(offsets: list[Array]) -> Array:
        early, late = (jnp.where(jnp.abs(each) < _HOPELESS, each, jnp.nan) for each in misses(offsets))
        square = (late - early) ** 2 + (0.0 if traits.multiplier else (early + late) ** 2 / 4)
        return jnp.where(square >= 0, square, _HOPELESS**2 * (8.0 + jnp.isnan(early) + jnp.isnan(late)))

    offsets = [jnp.zeros_like(sum(ages) + sum(wanted))] * len(free)
    if free:
        offsets = _descend(misfit, _scan(cost, offsets))
    params = params_at(offsets)
    if traits.multiplier:
        level = sum(misses(offsets)) / 2
        params[traits.multiplier] = jnp.exp(-jnp.where(jnp.abs(level) < 600, level, 0.0))
    return list(traits.stretched(params, log_unit).values())


def _line(sketch: Sketch, support: Support) -> tuple[list[Array], list[Array]]:
    """An early and a late age inside the support, and the log H that the sketch suggests at each."""
    low, high = support
    shape, centre = 1.1 / sketch.log_spread, sketch.geometric_mean
    early, late = centre * jnp.exp(-sketch.log_spread), sketch.last_time
    if high < math.inf:
        late = jnp.where(late < high, late, low + 0.99 * (high - low))
        early = jnp.minimum(early, low + 0.9 * (late - low))
    if low > 0:
        early = jnp.maximum(early, low + 0.2 * (jnp.minimum(centre, late) - low))
    log_scale = jnp.log(sketch.scale_for(shape))
    return [early, late], [jnp.minimum(shape * (jnp.log(age) - log_scale), _HIGHEST) for age in (early, late)]


def _scan(cost: Callable[[list[Array]], Array], origin: list[Array]) -> list[Array]:
    """Try ever larger moves of each coordinate, and of all together, until the misfit is moderate."""
    directions = len(origin) + (len(origin) > 1)

    def try_next(state: tuple[Array, ...]) -> tuple[Array, ...]:
        which, move, least, *best = state
        tried = [jnp.where((which == i) | (which == len(best)), x + move, x) for i, x in enumerate(best)]
        found = cost(tried)
        best = [jnp.where(found < least, new, old) for new, old in zip(tried, best, strict=True)]
        # The origin, then -1, +1 in each direction, then -2, +2, and so on
        turns, wraps = move >= 0, which + 1 >= directions
        following = jnp.where(move == 0, -1.0, -move * jnp.where(turns & wraps, 2.0, 1.0))
        which = jnp.where(move > 0, jnp.where(wraps, 0.0, which + 1), which)
        return which, following, jnp.minimum(found, least), *best

    def is_far(state: tuple[Array, ...]) -> Array:
        return (jnp.abs(state[1]) < 2**_SCAN_LEVELS) & (state[2] > _FAR_OFF)

    zero = origin[0]
    return list(_iterate(is_far, try_next, (zero, zero, zero + math.inf, *origin))[3:])


class _Descent(NamedTuple):
    steps_left: Array
    trial: list[Array]
    last: list[Array]  # the point from which the trial was reached
    best: list[Array]
    least: Array


def _descend(misfit: Misfit, start: list[Array]) -> list[Array]:
    """The best of the points that Gauss-Newton steps visit. They may climb, as the valleys are narrow and curved."""

    def advance(state: _Descent) -> _Descent:
        (rise, level), step, gain = _gauss_newton(misfit, state.trial)
        found = rise**2 + level**2
        usable, better = (found < jnp.maximum(state.least, _FAR_OFF) * 4) & (gain < math.inf), found < state.least
        onward = [x + move for x, move in zip(state.trial, step, strict=True)]
        back = [(x + origin) / 2 for x, origin in zip(state.trial, state.last, strict=True)]
        return _Descent(
            jnp.where(usable & (gain < _SMALL_GAIN), 0.0, state.steps_left - 1),
            _chosen(usable, onward, back),
            _chosen(usable, state.trial, state.last),
            _chosen(better, state.trial, state.best),
            jnp.where(better, found, state.least),
        )

    zero = jnp.zeros_like(start[0])
    first = _Descent(zero + _MOST_STEPS, start, start, start, zero + math.inf)
    return _iterate(lambda state: state.steps_left > 0, advance, first).best


def _gauss_newton(misfit: Misfit, point: list[Array]) -> tuple[tuple[Array, Array], list[Array], Array]:
    """The misfit, a damped step, and the fall in the squared misfit that the step promises."""

    def moved(index: int, x: Array) -> tuple[Array, Array]:
        return misfit([*point[:index], x, *point[index + 1 :]])

    pairs = [jax.jvp(functools.partial(moved, i), (x,), (jnp.ones_like(x),)) for i, x in enumerate(point)]
    (rise, level), slopes = pairs[0][0], [pair[1] for pair in pairs]
    # With two equations the shortest step comes from a 2 x 2 system, however many parameters there are.
    a, b, c = (sum(slope[i] * slope[j] for slope in slopes) + _DAMPING * (i == j) for i, j in ((0, 0), (0, 1), (1, 1)))
    inverse = 1 / (a * c - b * b)
    weights = (b * level - c * rise) * inverse, (b * rise - a * level) * inverse
    step = [slope[0] * weights[0] + slope[1] * weights[1] for slope in slopes]
    longest: Numeric = _LONGEST_STEP
    for each in step:
        longest = jnp.maximum(longest, jnp.abs(each))
    gain = rise**2 + level**2 - _DAMPING**2 * (weights[0] ** 2 + weights[1] ** 2)
    return (rise, level), [each * (_LONGEST_STEP / longest) for each in step], gain


def _chosen(condition: Array, when_true: State, otherwise: State) -> State:
    return jax.tree.map(functools.partial(jnp.where, condition), when_true, otherwise)


def _iterate(unfinished: Callable[[State], Array], advance: Callable[[State], State], state: State) -> State:
    """A while loop for one sample, or for an array of them in which each stops by itself."""
    if not jnp.ndim(state[0]):
        return lax.while_loop(unfinished, advance, state)
    return lax.while_loop(
        lambda now: jnp.any(unfinished(now)), lambda now: _chosen(unfinished(now), advance(now), now), state
    )
