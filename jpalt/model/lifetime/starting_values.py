"""Starting values for any family, in any unit of time, from a few summaries of a sample.

The summaries suggest a straight line on Weibull paper. The family's log H is brought close to it at an early and a
late age: by a coarse scan if it is far off, and then by damped Gauss-Newton steps. No pass over the rows is needed.

Both searches move "offsets": for a positive parameter the logarithm of its ratio to a typical value, for a real
one its distance from a value near zero, and for one with bounds its distance from a typical value on the real line.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.model.lifetime.traits import Traits
from jpalt.model.ranges import Ranges
from jpalt.model.support import Support

# A Weibull's shape times the spread of log t is pi / sqrt(6) in a complete sample, and near 1 in a censored one.
_WEIBULL_SHAPE_TIMES_SPREAD = 1.1
_HIGHEST_LOG_CUMULATIVE_HAZARD = 1.8  # exp(1.8) is the mean of H at the last of 250 failures
_REAL_ORIGIN = 0.1  # not zero, by which a formula may divide
_LARGEST_LOG_MULTIPLIER = 600

# How the two ages are kept inside a support with ends, as shares of the way from its start
_LATEST_SHARE_OF_SUPPORT = 0.99
_LATEST_EARLY_SHARE = 0.9  # of the way to the late age
_EARLIEST_EARLY_SHARE = 0.2  # of the way to the sample's centre

# The scan
_HOPELESS_RESIDUAL = 1e3  # one as large as this counts as having no value
_HOPELESS_COST_FACTOR = 8.0  # times its square; more than any two residuals with values can cost
_FAR_OFF = 36.0  # a squared misfit from which steps are slower than a scan
_SCAN_DOUBLINGS = 6  # of its move, from 1

# The descent. Damping and an early stop leave a family that cannot follow the line near its usual shapes, and not out
# on a ridge.
_DAMPING = 0.05
_SMALL_GAIN = 0.02
_LONGEST_STEP = 2.0
_MOST_STEPS = 30
_TOLERATED_RISE = 4  # the factor by which a step may worsen the squared misfit

_State = TypeVar("_State", bound=Sequence[Any])
_Offsets: TypeAlias = list[Array]


class Sketch(NamedTuple):
    """What a starting value may know of a sample. Times are ages: a first guess at the stress has been taken out."""

    last_time: Array
    mean_life: Array  # total time on test over failures: the exponential estimate
    harmonic_mean: Array  # of the failure times
    geometric_mean: Array
    log_spread: Array  # a standard deviation of their logarithms; always positive

    @property
    def weibull_shape(self) -> Array:
        """The shape of a Weibull distribution with about this spread."""
        return _WEIBULL_SHAPE_TIMES_SPREAD / self.log_spread

    def scale_for(self, shape: Numeric) -> Array:
        """The scale at which H = (t / scale) ^ shape would give about as many failures as were seen."""
        # Below a shape of 1 the mean life is mostly the longest time, which must not be raised to a power.
        return self.geometric_mean * jnp.exp(jnp.log(self.mean_life / self.geometric_mean) / jnp.maximum(shape, 1.0))


class _Misfit(NamedTuple):
    """How far a family's log H is from the line."""

    rise: Array  # from the early age to the late one
    height: Array  # on average over the two


def matched_start(
    cumulative_hazard: Callable[..., Numeric], ranges: Ranges, support: Support, traits: Traits, sketch: Sketch
) -> list[Numeric]:
    """The parameters, in the order of `traits.units`, at which a family looks like the sketch."""
    ages, line = _weibull_line(sketch, support)
    # A family that follows the unit of time is matched in the sample's own, so that its start follows the unit too.
    # Bounds on a parameter that has a unit hold in the user's unit only.
    is_tied_to_unit = any(traits.units[name] != "none" or name in traits.powers for name, _ in ranges.bounds)
    log_unit = jnp.log(ages[1]) if traits.scalable and not is_tied_to_unit else 0.0
    ages = [age * jnp.exp(-log_unit) for age in ages]
    # A multiplier only shifts log H, so it is left out of the searches and takes up the height at the end.
    searched = [name for name in traits.units if name != traits.multiplier]

    def params_at(offsets: _Offsets) -> dict[str, Numeric]:
        params: dict[str, Numeric] = dict.fromkeys(traits.units, 1.0)
        for name, offset in zip(searched, offsets, strict=True):
            record = ranges.record(name)
            if record.bounds:
                params[name] = record.moved(ranges.typical(name, traits.typical), offset)
            else:
                params[name] = traits.typical * jnp.exp(offset) if record.is_positive else offset + _REAL_ORIGIN
        return params

    @jax.jit
    def residuals(offsets: _Offsets) -> list[Array]:
        values = params_at(offsets).values()
        return [jnp.log(cumulative_hazard(age, *values)) - wanted for age, wanted in zip(ages, line, strict=True)]

    def misfit(offsets: _Offsets) -> _Misfit:
        early, late = residuals(offsets)
        return _Misfit(rise=late - early, height=jnp.zeros_like(late) if traits.multiplier else (early + late) / 2)

    def cost(offsets: _Offsets) -> Array:
        """The squared misfit. Where it has no value, it still prefers a value at one age to none."""
        early, late = (jnp.where(jnp.abs(each) < _HOPELESS_RESIDUAL, each, jnp.nan) for each in residuals(offsets))
        squared = (late - early) ** 2 + (0.0 if traits.multiplier else (early + late) ** 2 / 4)
        has_value = squared >= 0
        hopeless = _HOPELESS_RESIDUAL**2 * (_HOPELESS_COST_FACTOR + jnp.isnan(early) + jnp.isnan(late))
        return jnp.where(has_value, squared, hopeless)

    offsets = [jnp.zeros_like(sum(ages) + sum(line))] * len(searched)
    if searched:
        offsets = _descend(misfit, _scan(cost, offsets))
    params = params_at(offsets)
    if traits.multiplier:
        height = sum(residuals(offsets)) / 2
        params[traits.multiplier] = jnp.exp(-jnp.where(jnp.abs(height) < _LARGEST_LOG_MULTIPLIER, height, 0.0))
    return list(traits.stretched(params, log_unit).values())


def _weibull_line(sketch: Sketch, support: Support) -> tuple[list[Array], list[Array]]:
    """An early and a late age inside the support, and the log H that the sketch suggests at each."""
    start, end = support
    shape = sketch.weibull_shape
    centre = sketch.geometric_mean
    early = centre * jnp.exp(-sketch.log_spread)
    late = sketch.last_time
    if end < math.inf:
        late = jnp.where(late < end, late, start + _LATEST_SHARE_OF_SUPPORT * (end - start))
        early = jnp.minimum(early, start + _LATEST_EARLY_SHARE * (late - start))
    if start > 0:
        early = jnp.maximum(early, start + _EARLIEST_EARLY_SHARE * (jnp.minimum(centre, late) - start))
    log_scale = jnp.log(sketch.scale_for(shape))
    ages = [early, late]
    return ages, [jnp.minimum(shape * (jnp.log(age) - log_scale), _HIGHEST_LOG_CUMULATIVE_HAZARD) for age in ages]


class _Scan(NamedTuple):
    direction: Array  # the offset to move next; one past the last stands for all of them together
    move: Array
    least_cost: Array
    best: _Offsets


def _scan(cost: Callable[[_Offsets], Array], origin: _Offsets) -> _Offsets:
    """Try ever larger moves of each offset, and of all together, until the misfit is moderate.

    The moves are 0, then -1 and +1 in each direction, then -2 and +2, and so on, each from the best point so far.
    """
    all_together = len(origin)
    directions = 1 if len(origin) == 1 else len(origin) + 1

    def try_next(state: _Scan) -> _Scan:
        trial = [
            jnp.where((state.direction == index) | (state.direction == all_together), offset + state.move, offset)
            for index, offset in enumerate(state.best)
        ]
        trial_cost = cost(trial)
        best = _select(trial_cost < state.least_cost, trial, state.best)
        has_tried_both_signs = state.move > 0
        is_last_direction = state.direction + 1 >= directions
        growth = jnp.where(has_tried_both_signs & is_last_direction, 2.0, 1.0)
        next_direction = jnp.where(is_last_direction, 0.0, state.direction + 1)
        return _Scan(
            direction=jnp.where(has_tried_both_signs, next_direction, state.direction),
            move=jnp.where(state.move == 0, -1.0, -state.move * growth),
            least_cost=jnp.minimum(trial_cost, state.least_cost),
            best=best,
        )

    def is_unfinished(state: _Scan) -> Array:
        return (jnp.abs(state.move) < 2**_SCAN_DOUBLINGS) & (state.least_cost > _FAR_OFF)

    zero = origin[0]
    first = _Scan(direction=zero, move=zero, least_cost=zero + math.inf, best=origin)
    return _iterate(is_unfinished, try_next, first).best


class _Descent(NamedTuple):
    steps_left: Array
    trial: _Offsets
    previous: _Offsets  # the point from which the trial was reached
    best: _Offsets
    least_cost: Array


def _descend(misfit: Callable[[_Offsets], _Misfit], start: _Offsets) -> _Offsets:
    """The best of the points that Gauss-Newton steps visit. They may climb, as the valleys are narrow and curved."""

    def advance(state: _Descent) -> _Descent:
        cost, step, gain = _gauss_newton(misfit, state.trial)
        is_usable = (cost < jnp.maximum(state.least_cost, _FAR_OFF) * _TOLERATED_RISE) & (gain < math.inf)
        is_best = cost < state.least_cost
        onward = [offset + move for offset, move in zip(state.trial, step, strict=True)]
        halfway_back = [(offset + before) / 2 for offset, before in zip(state.trial, state.previous, strict=True)]
        return _Descent(
            steps_left=jnp.where(is_usable & (gain < _SMALL_GAIN), 0.0, state.steps_left - 1),
            trial=_select(is_usable, onward, halfway_back),
            previous=_select(is_usable, state.trial, state.previous),
            best=_select(is_best, state.trial, state.best),
            least_cost=jnp.where(is_best, cost, state.least_cost),
        )

    zero = jnp.zeros_like(start[0])
    first = _Descent(steps_left=zero + _MOST_STEPS, trial=start, previous=start, best=start, least_cost=zero + math.inf)
    return _iterate(lambda state: state.steps_left > 0, advance, first).best


def _gauss_newton(misfit: Callable[[_Offsets], _Misfit], point: _Offsets) -> tuple[Array, _Offsets, Array]:
    """The squared misfit, a damped step, and the fall in the squared misfit that the step promises."""

    def with_offset(index: int, offset: Array) -> _Misfit:
        return misfit([*point[:index], offset, *point[index + 1 :]])

    jacobian: list[_Misfit] = []
    for index, offset in enumerate(point):
        here, column = jax.jvp(functools.partial(with_offset, index), (offset,), (jnp.ones_like(offset),))
        jacobian.append(column)

    # With two equations the shortest step is J' w, where (J J' + damping) w = -misfit is a 2 x 2 system however many
    # parameters there are.
    rise_rise = sum(column.rise * column.rise for column in jacobian) + _DAMPING
    rise_height = sum(column.rise * column.height for column in jacobian)
    height_height = sum(column.height * column.height for column in jacobian) + _DAMPING
    over_determinant = 1 / (rise_rise * height_height - rise_height * rise_height)
    rise_weight = (rise_height * here.height - height_height * here.rise) * over_determinant
    height_weight = (rise_height * here.rise - rise_rise * here.height) * over_determinant
    step = [column.rise * rise_weight + column.height * height_weight for column in jacobian]

    longest: Numeric = _LONGEST_STEP
    for move in step:
        longest = jnp.maximum(longest, jnp.abs(move))
    cost = here.rise**2 + here.height**2
    gain = cost - _DAMPING**2 * (rise_weight**2 + height_weight**2)
    return cost, [move * (_LONGEST_STEP / longest) for move in step], gain


def _select(condition: Array, when_true: _State, otherwise: _State) -> _State:
    return jax.tree.map(functools.partial(jnp.where, condition), when_true, otherwise)


def _iterate(is_unfinished: Callable[[_State], Array], advance: Callable[[_State], _State], first: _State) -> _State:
    """A while loop for one sample, or for an array of them in which each stops by itself."""
    if jnp.ndim(first[0]) == 0:
        return lax.while_loop(is_unfinished, advance, first)

    def advance_unfinished(state: _State) -> _State:
        return _select(is_unfinished(state), advance(state), state)

    return lax.while_loop(lambda state: jnp.any(is_unfinished(state)), advance_unfinished, first)
