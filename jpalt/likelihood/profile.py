"""The profile likelihood of one sample, followed outwards from its maximum.

The target is held by an augmented Lagrangian, so any function of the parameters will do, with no new parameterisation.
"""

from __future__ import annotations

import math
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.backend import Ragged
from jpalt.base.arrays import Array, Numeric, NumericT
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Taylor, partial, taylor
from jpalt.likelihood.problem import Problem
from jpalt.likelihood.search.multistart import choose
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.status import Status
from jpalt.model.targets import Target

# How loosely the target is held, in standard errors. Tighter makes a narrower valley; looser needs more rounds.
_SLACK = 0.1
_MOST_ROUNDS, _MOST_STALLS = 60, 8
_TOLERANCE, _CLOSED = 1e-5, 0.02
# Distances from the estimate, in units of `Top.unit`.
_PLATEAU_FROM, _BREAKDOWN_FROM, _END_OF_RANGE = 10.0, 25.0, 600.0


class Top(NamedTuple, Generic[NumericT]):
    """Where a profile starts. The target's value and standard error are on its unbounded scale."""

    params: list[NumericT]
    log_likelihood: NumericT
    centre: NumericT
    stderr: NumericT
    unit: NumericT  # a natural stride: a factor of e, or a standard error for a target that can be negative


class Bound(NamedTuple, Generic[NumericT]):
    """Where a profile has fallen to a cut: infinite if it never does, and NaN if it could not be followed."""

    value: NumericT
    params: list[NumericT]  # the best there; or, where `is_higher`, at a point above the top
    is_higher: NumericT


class _Point(NamedTuple):
    held: Array
    drop: Array  # below the top; NaN if the search stalled
    multiplier: Array
    slope: Array  # of the drop, along `held`
    position: list[Array]
    looseness: Array  # how far the target is from `held`, in units of the slack
    slack: Array  # for the next round


class _Path:
    """The profile of one target."""

    def __init__(self, model: LifeModel, rows: Ragged, fixed: Params, target: Target, top: Top[Array]) -> None:
        self.problem, self.top = Problem(model, rows, fixed, profiled=False), top
        self.excess = jax.jit(lambda position, held: target.excess(model, self.problem.params(position), held))
        position, zero = self.problem.position(dict(zip(model.parameters, top.params, strict=True))), jnp.zeros(())
        self.steepness = jnp.abs(self._excess_and_slope(position, top.centre)[1])
        slack = _SLACK * jnp.minimum(top.stderr, 2 * top.unit) * self.steepness
        self.start = _Point(top.centre + zero, zero, zero, zero, position, zero, slack)

    def _excess_and_slope(self, position: list[Array], held: Array) -> tuple[Array, Array]:
        return partial(lambda value: self.excess(position, *value), 0)([held])

    def first_multiplier(self, offset: Array) -> Array:
        """The multiplier that a quadratic profile has, this far from the top."""
        return -offset / (self.top.stderr**2 * self.steepness)

    def move(self, start: _Point, held: Array, multiplier: Array, slack: Array) -> _Point:
        """Maximise log L - ((excess - aim) / slack)^2 / 2, where the excess is zero when the target equals `held`."""
        problem, aim = self.problem, -multiplier * slack**2

        def penalty(position: list[Array]) -> Array:
            return 0.5 * ((self.excess(position, held) - aim) / slack) ** 2

        def evaluate(position: list[Array]) -> Taylor:
            return jax.tree.map(jnp.subtract, problem.evaluate(position), taylor(penalty, position))  # type: ignore[no-any-return]

        search, _ = newton.climb(evaluate, lambda at: at, newton.begin(start.position), problem.failures + 1)
        # The multiplier is read off the excess, which therefore needs the last correction.
        at_peak = search.outcome == newton.PEAK
        position = [x + jnp.where(at_peak, step, 0.0) for x, step in zip(search.position, search.step, strict=True)]
        excess, slope = self._excess_and_slope(position, held)
        multiplier = (excess - aim) / slack**2
        value = search.value + 0.5 * (multiplier * slack) ** 2 - multiplier * excess
        drop = jnp.where(search.outcome == newton.STALLED, jnp.nan, self.top.log_likelihood - value)
        # Where the profile bends more sharply than at its top, the target needs holding more tightly.
        tighter = jnp.where(jnp.abs(excess) > 0.2 * slack, slack / 2, slack)
        return _Point(held, drop, multiplier, multiplier * slope, position, jnp.abs(excess) / slack, tighter)

    def has_run_away(self, point: _Point) -> Array:
        """Whether the target has come so far, or taken a parameter so far, that float64 is running out."""
        distance = jnp.abs(point.held - self.top.centre) / self.top.unit
        carried = newton.largest(x - x0 for x, x0 in zip(point.position, self.start.position, strict=True))
        return (distance > _BREAKDOWN_FROM) | ((distance > 2) & (carried > 100))

    def params(self, position: list[Array]) -> list[Numeric]:
        values = self.problem.params(position)
        return [values[name] for name in self.problem.model.parameters]


class _Bracket(NamedTuple):
    inside: _Point
    near: Array  # the greatest distance that is not ruled out
    far: Array  # the least distance known to lie beyond the cut
    kept: list[Array]  # the position there, at the bound once it is found, or above the top
    is_higher: Array
    distance: Array
    multiplier: Array
    slack: Array
    bound: Array
    rounds: Array
    stalls: Array
    going: Array


def profile_bound(
    model: LifeModel, rows: Ragged, fixed: Params, target: Target, top: Top[Array], side: Array, z: Array
) -> Bound[Numeric]:
    """Solve sqrt(2 drop) = z on one side, -1 or 1, by Newton's method inside a bracket that grows outwards."""
    path, unit = _Path(model, rows, fixed, target, top), top.unit

    def advance(state: _Bracket) -> _Bracket:
        # Where the profile cannot be followed, no value is ruled out, and it is sought afresh beyond them.
        distance, is_lost = state.distance, state.stalls >= _MOST_STALLS
        start = choose(is_lost, path.start, state.inside)
        point = path.move(start, top.centre + side * distance, state.multiplier, state.slack)
        root = jnp.sqrt(2 * jnp.maximum(point.drop, 0.0))
        step, stalled = distance + (z - root) * root / (side * point.slope), jnp.isnan(root)
        # The drop is known only as well as the target was held, so a near miss must not narrow the bracket.
        below, above = root < z - point.looseness**2, root > z + point.looseness**2
        found = (jnp.abs(root - z) < _TOLERANCE) & (point.looseness < 1e-2)
        levelled = (distance > _PLATEAU_FROM * unit) & (jnp.abs(point.slope) * distance < 1e-5)
        is_open = below & (levelled | (distance > _END_OF_RANGE * unit))
        is_open |= stalled & (state.far == math.inf) & path.has_run_away(state.inside)
        bound = jnp.where(found, top.centre + side * jnp.where(jnp.isfinite(step), step, distance), jnp.nan)

        inside, is_higher = choose(below, point, state.inside), (point.drop < -1e-3) & (point.looseness < 1)
        near = jnp.where(below | (stalled & is_lost), distance, state.near)
        far, kept = jnp.where(above, distance, state.far), ~state.is_higher & (found | above | is_higher)
        # A search that stalls says nothing of the bound: try again from closer in.
        reach = jnp.where(stalled & ~is_lost, distance, far)
        trusted = (step > near) & (step < jnp.minimum(reach, 2 * distance))
        trusted &= jnp.abs(step - distance) < (reach - near) / 2
        following = jnp.where(trusted, step, jnp.where(reach < math.inf, (near + reach) / 2, 2 * distance))
        rounds, stalls = state.rounds + 1, state.stalls + stalled
        going = ~(found | is_open) & (stalls < 3 * _MOST_STALLS) & (rounds < _MOST_ROUNDS)
        return _Bracket(
            inside,
            near,
            far,
            choose(kept, point.position, state.kept),
            state.is_higher | is_higher,
            following,
            jnp.where(trusted, point.multiplier, jnp.where(stalls < _MOST_STALLS, inside.multiplier, 0.0)),
            jnp.where(stalls < _MOST_STALLS, point.slack, path.start.slack / 4),
            jnp.where(is_open, side * math.inf, bound),
            rounds,
            stalls,
            going & ~(is_lost & (far - near < _CLOSED * unit / 4)),
        )

    distance, zero = jnp.minimum(z * top.stderr, 2 * unit), jnp.zeros(())
    wanted, multiplier = (top.stderr > 0) & jnp.isfinite(top.centre + z), path.first_multiplier(side * distance)
    first = (path.start, zero, zero + math.inf, path.start.position, jnp.bool_(False), distance, multiplier)
    end = lax.while_loop(
        lambda state: state.going, advance, _Bracket(*first, path.start.slack, zero + math.nan, zero, zero, wanted)
    )
    # A profile can jump across the cut. A bracket that has closed on the jump gives its outer end.
    closed = jnp.isnan(end.bound) & (end.far - end.near < _CLOSED * unit)
    return Bound(jnp.where(closed, top.centre + side * end.far, end.bound), path.params(end.kept), end.is_higher)


def profile_drop(model: LifeModel, rows: Ragged, fixed: Params, target: Target, top: Top[Array], held: Array) -> Array:
    """How far the profile lies below the top at one value of the target; NaN if it could not be followed there."""
    path = _Path(model, rows, fixed, target, top)

    def advance(state: tuple[_Point, Array, Array, Array]) -> tuple[_Point, Array, Array, Array]:
        last, stride, rounds, _ = state
        goal = jnp.where(jnp.abs(held - last.held) <= stride, held, last.held + jnp.sign(held - last.held) * stride)
        multiplier = jnp.where(last.held == top.centre, path.first_multiplier(goal - top.centre), last.multiplier)
        point = path.move(last, goal, multiplier, last.slack)
        stalled = jnp.isnan(point.drop)
        stride = jnp.where(stalled, jnp.abs(goal - last.held) / 3, 1.5 * stride)
        done = ~stalled & (goal == held) & (point.looseness < 0.05)
        return choose(stalled, last, point), stride, jnp.where(stalled, rounds + 5, rounds + 1), done

    wanted = (top.stderr > 0) & jnp.isfinite(top.centre + held)
    first = (path.start, 2 * jnp.minimum(2 * top.stderr, top.unit), jnp.where(wanted, 0.0, math.inf), jnp.bool_(False))
    last, _, _, done = lax.while_loop(lambda state: ~state[3] & (state[2] < _MOST_ROUNDS), advance, first)
    return jnp.where(done, last.drop, jnp.nan)


def top_of_ridge(model: LifeModel, rows: Ragged, fixed: Params, target: Target, within: Array) -> Top[Array]:
    """A point `within` so much of the supremum, where that lies at infinity for want of failures at some stress.

    It is NaN for any other sample. With no failure at all, only one free parameter leaves a profile to follow.
    """
    problem = Problem(model, rows, fixed, profiled=False)
    low = problem.least_at_low_stress
    unopposed = (problem.verdict == Status.CONVERGED.code) & (low.failures == 0)
    wanted = (problem.verdict == Status.RIDGE.code) | (unopposed & (low.time_on_test != 0))
    wanted = (wanted | ((problem.verdict == Status.NO_FAILURES.code) & (len(problem.names) == 1))) & (not model.causes)
    start = newton.begin(problem.start())._replace(outcome=jnp.where(wanted, newton.RUNNING, newton.STALLED))
    search, at = newton.climb(problem.evaluate, lambda at: at, start, problem.failures + 1, enough=within)

    def unbounded(position: list[Array]) -> Numeric:
        return target.unbounded(model, problem.params(position))

    slopes = [partial(unbounded, i)(search.position)[1] for i in range(len(problem.names))]
    stderr = jnp.sqrt(newton.inverse_form(newton.factorise(at, 1e-3), slopes, slopes))
    params = problem.params(search.position)
    top = Top[Numeric](
        [params[name] for name in model.parameters], search.value, unbounded(search.position), stderr, 1.0
    )
    return jax.tree.map(lambda each: jnp.where(search.outcome == newton.STALLED, jnp.nan, each), top)  # type: ignore[no-any-return]
