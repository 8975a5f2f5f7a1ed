"""The profile likelihood of any target in one sample, followed outwards from its maximum.

The target is held by an augmented Lagrangian: a quadratic penalty on its excess over the wanted value, shifted by a
Lagrange multiplier. So any function of the parameters will do, with no new parameterisation. The multiplier also gives
the profile's slope, with which Newton's method finds where the profile crosses a cut.
"""

from __future__ import annotations

import math
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.backend import Ragged, over_rows
from jpalt.base.arrays import Array, Numeric, NumericT
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Quadratic, partial, quadratic, slopes
from jpalt.likelihood.newton import choose
from jpalt.likelihood.problem import Problem
from jpalt.likelihood.terms import row_terms
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params
from jpalt.model.status import Status
from jpalt.model.targets import Target

# The slack is how loosely the target is held, in standard errors. Less makes a narrower valley; more needs more rounds.
_SLACK = 0.1
# The looseness of a point is the target's distance from the wanted value, in units of the slack. Above the first
# number the slack is halved. Below the others a bound has been found, and a point of a curve has.
_TOO_LOOSE = 0.2
_TIGHT_FOR_BOUND = 1e-2
_TIGHT_FOR_CURVE = 0.05
# A bound is found when the signed root of the likelihood ratio is this close to its cut.
_TOLERANCE = 1e-5
# A point this far above the top shows that the fit missed the highest maximum.
_HIGHER_BY = 1e-3
# A profile has levelled off when its slope times its distance is below this log-likelihood.
_LEVEL = 1e-5
# Near a bound other than zero, a parameter runs out of digits before that. There it is enough that the slope has faded
# to the first share of the one before, and that times the distance it is the second share of what is left to the cut.
_FADED_SHARE = 0.05
_LEVEL_NEAR_BOUND = 0.02

_MOST_ROUNDS = 60
# After this many stalled searches the profile is sought afresh from the top, with this share of the slack. After the
# last number it is given up.
_STALLS_UNTIL_LOST = 8
_SHARE_OF_SLACK_IF_LOST = 0.25
_MOST_STALLS = 24

# Distances from the estimate, in units of `Top.unit`.
_LONGEST_FIRST_STRIDE = 2.0
_PLATEAU_FROM = 10.0
_BREAKDOWN_FROM = 25.0
_END_OF_RANGE = 600.0
# A bracket this narrow has closed on a jump. The search for a lost profile goes on to the second width.
_CLOSED = 0.02
_CLOSED_IF_LOST = 0.005
# Float64 may also be running out when the target has come the first distance, and a coordinate the second.
_CARRIED_FROM = 2.0
_CARRIED_TO = 100.0

# Along a curve the stride grows after a point, and shrinks after a stalled search, which counts as several rounds.
_STRIDE_GROWTH = 1.5
_STRIDE_SHRINKAGE = 3.0
_ROUNDS_FOR_STALL = 5

# On a ridge the information is nearly singular. Its pivots are raised so that Newton's step would be at most this long.
_LONGEST_STEP_ON_RIDGE = 1e3

# The profile of a parameter at its bound starts where the log-likelihood has fallen by at most about the first number,
# and within the second share of its range.
_DROP_BESIDE_BOUND = 2e-3
_SHARE_BESIDE_BOUND = 1e-3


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
    held: Array  # the wanted value of the target
    drop: Array  # below the top; NaN if the search stalled
    multiplier: Array  # Lagrange's
    slope: Array  # of the drop, along `held`
    position: Array
    looseness: Array
    slack: Array  # for the next round


class _Profile:
    """The profile of one target."""

    def __init__(self, model: LifeModel, rows: Ragged, fixed: Params, target: Target, top: Top[Array]) -> None:
        self.problem = Problem(model, rows, fixed, profiled=False)
        self.top = top

        @jax.jit
        def excess(point: list[Array], held: Array) -> Numeric:
            """A smooth function that is zero where the target equals `held`."""
            return target.excess(model, self.problem.params(point), held)

        self.excess = excess
        position = self.problem.position(dict(zip(model.parameters, top.params, strict=True)))
        _, slope = self._excess_and_slope(position, top.centre)
        self.steepness = jnp.abs(slope)
        zero = jnp.zeros(())
        self.start = _Point(
            held=top.centre + zero,
            drop=zero,
            multiplier=zero,
            slope=zero,
            position=position,
            looseness=zero,
            slack=_SLACK * jnp.minimum(top.stderr, _LONGEST_FIRST_STRIDE * top.unit) * self.steepness,
        )

    def _excess_and_slope(self, position: Array, held: Array) -> tuple[Array, Array]:
        return partial(lambda values: self.excess(list(position), *values), 0)([held])

    def first_multiplier(self, offset: Array) -> Array:
        """The multiplier that a quadratic profile has, this far from the top."""
        return -offset / (self.top.stderr**2 * self.steepness)

    def move(self, start: _Point, held: Array, multiplier: Array, slack: Array) -> _Point:
        """One round of the method: maximise log L - ((excess - aim) / slack)^2 / 2, and update the multiplier."""
        aim = -multiplier * slack**2

        def penalty(point: list[Array]) -> Array:
            return 0.5 * ((self.excess(point, held) - aim) / slack) ** 2

        def penalised(position: Array) -> Quadratic:
            log_likelihood = self.problem.objective.evaluate(position).log_likelihood
            return jax.tree.map(jnp.subtract, log_likelihood, quadratic(penalty, position))  # type: ignore[no-any-return]

        first = newton.begin(self.problem.coordinates.clear_of_folds(start.position))
        search, _ = newton.climb(
            penalised, lambda at: at, first, self.problem.scale, self.problem.coordinates.is_folded
        )
        # The multiplier is read off the excess, which therefore needs the last correction.
        position = search.position + jnp.where(search.outcome == newton.PEAK, search.step, 0.0)
        excess, excess_slope = self._excess_and_slope(position, held)
        multiplier = (excess - aim) / slack**2
        # Take the penalty out again, and correct to first order for the excess that is left.
        value = search.value + 0.5 * (multiplier * slack) ** 2 - multiplier * excess
        return _Point(
            held=held,
            drop=jnp.where(search.outcome == newton.STALLED, jnp.nan, self.top.log_likelihood - value),
            multiplier=multiplier,
            slope=multiplier * excess_slope,
            position=position,
            looseness=jnp.abs(excess) / slack,
            # Where the profile bends more sharply than at its top, the target needs holding more tightly.
            slack=jnp.where(jnp.abs(excess) > _TOO_LOOSE * slack, slack / 2, slack),
        )

    def has_run_away(self, point: _Point) -> Array:
        """Whether the target has come so far, or taken a parameter so far, that float64 is running out."""
        distance = jnp.abs(point.held - self.top.centre) / self.top.unit
        carried = newton.largest(point.position - self.start.position)
        return (distance > _BREAKDOWN_FROM) | ((distance > _CARRIED_FROM) & (carried > _CARRIED_TO))

    def params(self, position: Array) -> list[Numeric]:
        values = self.problem.params(position)
        return [values[name] for name in self.problem.model.parameters]


class _Bracket(NamedTuple):
    """The search for one bound. Distances are from the top, on the bound's side."""

    inside: _Point  # the last point that was above the cut
    near: Array  # the greatest distance that is not ruled out
    far: Array  # the least distance known to lie beyond the cut
    kept: Array  # the position there, at the bound once it is found, or above the top
    is_higher: Array
    distance: Array  # to try next
    multiplier: Array
    slack: Array
    bound: Array
    rounds: Array
    stalls: Array
    goes_on: Array


def profile_bound(
    model: LifeModel, rows: Ragged, fixed: Params, target: Target, top: Top[Array], side: Array, z: Array
) -> Bound[Numeric]:
    """Solve sqrt(2 drop) = z on one side, -1 or 1, by Newton's method inside a bracket that grows outwards."""
    profile = _Profile(model, rows, fixed, target, top)
    distance = jnp.minimum(z * top.stderr, _LONGEST_FIRST_STRIDE * top.unit)
    zero = jnp.zeros(())
    first = _Bracket(
        inside=profile.start,
        near=zero,
        far=zero + math.inf,
        kept=profile.start.position,
        is_higher=jnp.bool_(False),
        distance=distance,
        multiplier=profile.first_multiplier(side * distance),
        slack=profile.start.slack,
        bound=zero + math.nan,
        rounds=zero,
        stalls=zero,
        goes_on=(top.stderr > 0) & jnp.isfinite(top.centre + z),
    )
    last = lax.while_loop(lambda state: state.goes_on, lambda state: _narrow(profile, side, z, state), first)
    # A profile can jump across the cut. A bracket that has closed on the jump gives its outer end.
    has_closed = jnp.isnan(last.bound) & (last.far - last.near < _CLOSED * top.unit)
    value = jnp.where(has_closed, top.centre + side * last.far, last.bound)
    return Bound(value=value, params=profile.params(last.kept), is_higher=last.is_higher)


def _narrow(profile: _Profile, side: Array, z: Array, state: _Bracket) -> _Bracket:
    """Find the profile at one more distance, and choose the next."""
    top = profile.top
    distance = state.distance
    # Where the profile cannot be followed, no value is ruled out, and it is sought afresh beyond them.
    was_lost = state.stalls >= _STALLS_UNTIL_LOST
    start = choose(was_lost, profile.start, state.inside)
    point = profile.move(start, top.centre + side * distance, state.multiplier, state.slack)
    root = jnp.sqrt(2 * jnp.maximum(point.drop, 0.0))
    has_stalled = jnp.isnan(root)
    by_newton = distance + (z - root) * root / (side * point.slope)

    # The drop is known only as well as the target was held, so a near miss must not narrow the bracket.
    is_inside = root < z - point.looseness**2
    is_outside = root > z + point.looseness**2
    is_found = (jnp.abs(root - z) < _TOLERANCE) & (point.looseness < _TIGHT_FOR_BOUND)
    is_higher = (point.drop < -_HIGHER_BY) & (point.looseness < 1)
    is_level = (distance > _PLATEAU_FROM * top.unit) & (jnp.abs(point.slope) * distance < _LEVEL)
    if any(record.bounds for record in profile.problem.model.records.values()):
        has_faded = jnp.abs(point.slope) < _FADED_SHARE * jnp.abs(state.inside.slope)
        is_level |= has_faded & (jnp.abs(point.slope) * distance < _LEVEL_NEAR_BOUND * (z**2 / 2 - point.drop))
    is_open = is_inside & (is_level | (distance > _END_OF_RANGE * top.unit))
    is_open |= has_stalled & (state.far == math.inf) & profile.has_run_away(state.inside)
    bound = jnp.where(is_found, top.centre + side * jnp.where(jnp.isfinite(by_newton), by_newton, distance), jnp.nan)

    inside = choose(is_inside, point, state.inside)
    near = jnp.where(is_inside | (has_stalled & was_lost), distance, state.near)
    far = jnp.where(is_outside, distance, state.far)
    keeps_point = ~state.is_higher & (is_found | is_outside | is_higher)

    # A search that stalls says nothing of the bound, so the next try is closer in.
    reach = jnp.where(has_stalled & ~was_lost, distance, far)
    trusts_newton = (by_newton > near) & (by_newton < jnp.minimum(reach, 2 * distance))
    trusts_newton &= jnp.abs(by_newton - distance) < (reach - near) / 2
    if profile.problem.coordinates.is_folded.any():
        # From beside a bound the strides are long, and may land so far beyond the cut that the target is held too
        # loosely to prove it. The search must then come back.
        reach = jnp.where((reach == math.inf) & (root > z), distance, reach)
    by_bisection = jnp.where(reach < math.inf, (near + reach) / 2, 2 * distance)

    rounds = state.rounds + 1
    stalls = state.stalls + has_stalled
    is_lost = stalls >= _STALLS_UNTIL_LOST
    is_spent = (stalls >= _MOST_STALLS) | (rounds >= _MOST_ROUNDS)
    has_closed = was_lost & (far - near < _CLOSED_IF_LOST * top.unit)
    return _Bracket(
        inside=inside,
        near=near,
        far=far,
        kept=jnp.where(keeps_point, point.position, state.kept),
        is_higher=state.is_higher | is_higher,
        distance=jnp.where(trusts_newton, by_newton, by_bisection),
        multiplier=jnp.where(trusts_newton, point.multiplier, jnp.where(is_lost, 0.0, inside.multiplier)),
        slack=jnp.where(is_lost, _SHARE_OF_SLACK_IF_LOST * profile.start.slack, point.slack),
        bound=jnp.where(is_open, side * math.inf, bound),
        rounds=rounds,
        stalls=stalls,
        goes_on=~(is_found | is_open | is_spent | has_closed),
    )


class _Approach(NamedTuple):
    """The way from the top to one value of the target."""

    last: _Point
    stride: Array
    rounds: Array
    has_arrived: Array


def profile_drop(model: LifeModel, rows: Ragged, fixed: Params, target: Target, top: Top[Array], held: Array) -> Array:
    """How far the profile lies below the top at one value of the target; NaN if it could not be followed there."""
    profile = _Profile(model, rows, fixed, target, top)

    def advance(state: _Approach) -> _Approach:
        last = state.last
        left = held - last.held
        goal = jnp.where(jnp.abs(left) <= state.stride, held, last.held + jnp.sign(left) * state.stride)
        multiplier = jnp.where(last.held == top.centre, profile.first_multiplier(goal - top.centre), last.multiplier)
        point = profile.move(last, goal, multiplier, last.slack)
        has_stalled = jnp.isnan(point.drop)
        return _Approach(
            last=choose(has_stalled, last, point),
            stride=jnp.where(has_stalled, jnp.abs(goal - last.held) / _STRIDE_SHRINKAGE, _STRIDE_GROWTH * state.stride),
            rounds=state.rounds + jnp.where(has_stalled, _ROUNDS_FOR_STALL, 1),
            has_arrived=~has_stalled & (goal == held) & (point.looseness < _TIGHT_FOR_CURVE),
        )

    def goes_on(state: _Approach) -> Array:
        return is_wanted & ~state.has_arrived & (state.rounds < _MOST_ROUNDS)

    is_wanted = (top.stderr > 0) & jnp.isfinite(top.centre + held)
    first = _Approach(
        last=profile.start,
        stride=_LONGEST_FIRST_STRIDE * jnp.minimum(2 * top.stderr, top.unit),
        rounds=jnp.zeros(()),
        has_arrived=jnp.bool_(False),
    )
    end = lax.while_loop(goes_on, advance, first)
    return jnp.where(end.has_arrived, end.last.drop, jnp.nan)


def beside_bound(model: LifeModel, name: str, rows: Ragged, values: list[Array]) -> Array:
    """A value of a parameter that is estimated at its bound, so near to it that its profile has hardly fallen.

    The bound itself is at minus infinity on the real line, so a profile cannot start there.
    """
    params = dict(zip(model.parameters, values, strict=True))

    def derivatives(row: Observations) -> tuple[Array, Array]:
        def log_likelihood(point: list[Array]) -> Array:
            hazard_term, cumulative_term = row_terms(model, {**params, name: point[0]}, row, forward_only=True)
            return hazard_term - cumulative_term

        return partial(lambda point: partial(log_likelihood, 0)(point)[1], 0)([params[name]])

    slope, curvature = over_rows(derivatives, rows)
    distance = _DROP_BESIDE_BOUND / (jnp.abs(slope) + jnp.sqrt(jnp.abs(curvature)))
    bijector = model.records[name].bijector
    return bijector.low + jnp.minimum(distance, _SHARE_BESIDE_BOUND * (bijector.high - bijector.low))


def top_of_ridge(model: LifeModel, rows: Ragged, fixed: Params, target: Target, within: Array) -> Top[Array]:
    """A point `within` so much of the supremum, where that lies at infinity for want of failures at some stress.

    It is NaN for any other sample. With no failure at all, only one free parameter leaves a profile to follow.
    """
    problem = Problem(model, rows, fixed, profiled=False)
    low = problem.at_low_stress
    is_unopposed = (problem.verdict == Status.CONVERGED.code) & (low.failures == 0) & (low.time_on_test != 0)
    has_one_profile = (problem.verdict == Status.NO_FAILURES.code) & (len(problem.names) == 1)
    is_wanted = ((problem.verdict == Status.RIDGE.code) | is_unopposed | has_one_profile) & (not model.causes)
    start = newton.begin(problem.start())._replace(outcome=jnp.where(is_wanted, newton.RUNNING, newton.STALLED))
    search, last = newton.climb(
        problem.objective.evaluate, lambda evaluation: evaluation.log_likelihood, start, problem.scale, enough=within
    )

    def unbounded(point: list[Array]) -> Numeric:
        return target.unbounded(model, problem.params(point))

    gradient = slopes(unbounded, search.position)
    factors = newton.factorise(last.log_likelihood, 1 / _LONGEST_STEP_ON_RIDGE)
    params = problem.params(search.position)
    top = Top[Numeric](
        params=[params[name] for name in model.parameters],
        log_likelihood=search.value,
        centre=unbounded(list(search.position)),
        stderr=jnp.sqrt(newton.inverse_form(factors, gradient, gradient)),
        unit=1.0,
    )
    return jax.tree.map(lambda each: jnp.where(search.outcome == newton.STALLED, jnp.nan, each), top)  # type: ignore[no-any-return]
