"""Profile likelihoods of any target, followed outwards from the maximum."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.confidence import normal_quantile
from jpalt.base.numerics import Array
from jpalt.base.tabular import Table, Tabular
from jpalt.inference.estimates import Estimates, flat_points, linearise
from jpalt.inference.intervals import Interval, make_interval
from jpalt.likelihood.constrained import held_maximum
from jpalt.likelihood.problem import Problem, searched
from jpalt.model.data import Rows
from jpalt.model.model import Model, Params
from jpalt.model.targets import Target
from jpalt.runtime import map_chunks, pad, slices
from jpalt.runtime.lanes import Lanes, layout_for, over_tiles, take

# How loosely the target is held, in standard errors. Tighter makes a narrower valley; looser needs more rounds.
_SLACK = 0.1
_MOST_ROUNDS, _MOST_STALLS = 60, 8
_TOLERANCE, _CLOSED = 1e-5, 0.02
# Distances from the estimate, in factors of e (in standard errors, for a target that can be negative).
_PLATEAU_FROM, _BREAKDOWN_FROM, _END_OF_RANGE = 10.0, 25.0, 600.0


class _Point(NamedTuple):
    """Where each lane stands on its profile."""

    held: Array
    drop: Array  # below the maximum
    multiplier: Array
    slope: Array  # of the drop, along `held`
    params: Array


class _Path:
    """Lanes that each follow the profile of one sample and one point of the target."""

    def __init__(self, fits: Estimates, target: Target, samples: Array, centre: Array, stderr: Array) -> None:
        self.fits, self.target, self.samples = fits, target, samples
        self.layout = layout_for(math.prod(fits.data.batch_shape), fits.data.time.shape[-1])
        self.lanes = Lanes(fits.data, self.layout)
        zero = np.zeros(len(samples))
        self.top = _Point(centre, zero, zero, zero, np.array([each[samples] for each in fits.found.params]))
        self.steepness = np.abs(self._solve(np.arange(len(samples)), self.top.params, centre, zero, zero + 1)[2])
        self.slack = _SLACK * np.minimum(stderr, 2.0 if target.range != "real" else math.inf) * self.steepness

    def has_run_away(self, which: Array, point: _Point, unit: Array) -> Array:
        """Whether the target has come so far, or taken another parameter so far, that float64 is running out."""
        distance = np.abs(point.held - self.top.held[which]) / unit
        carried = np.nanmax(np.abs(np.log(point.params / self.top.params[:, which])), 0, initial=0)
        return (distance > _BREAKDOWN_FROM) | ((distance > 2) & (carried > 100))

    def move(self, which: Array, start: _Point, held: Array, multiplier: Array) -> tuple[_Point, Array]:
        """The profile at `held` for some lanes, given a guess of the multiplier, and how well it was held."""
        slack = self.slack[which]
        aim = -multiplier * slack**2
        height, excess, slope, *params = self._solve(which, start.params, held, aim, slack)
        multiplier = (excess - aim) / slack**2
        drop = self.fits.found.height[self.samples[which]] - (height - multiplier * excess)
        # Where the profile bends more sharply than at its top, the target needs holding more tightly.
        self.slack[which] = np.where(np.abs(excess) > 0.2 * slack, slack / 2, slack)
        return _Point(held, drop, multiplier, multiplier * slope, np.array(params)), np.abs(excess) / slack

    def _solve(self, which: Array, params: Array, held: Array, aim: Array, slack: Array) -> Array:
        fits, size, parts = self.fits, self.layout.lanes, []
        for part in slices(0, len(which), size):
            lanes, samples = which[part], self.samples[which[part]]
            fixed = {name: take(value, fits.data.batch_shape, samples) for name, value in fits.fixed.items()}
            target = jax.tree.map(lambda leaf, lanes=lanes: leaf[lanes], self.target)
            own = (fixed, target, list(params[:, part]), held[part], aim[part], slack[part])
            solve = self.layout.kernel(_held_maxima, fits.model, self.layout.tile)
            parts.append(solve(self.lanes.rows(samples), *jax.tree.map(lambda x: pad(x, size), own), len(lanes)))
        return np.concatenate(parts, 1)[:, : len(which)]


def _held_maxima(model: Model, tile: int, *inputs: Array) -> Array:
    *per_lane, count = inputs

    def one_tile(first: Array, rows: Rows, fixed: Params, target: Target, start: list[Array], *rest: Array) -> Array:
        held = jnp.where(first + np.arange(tile) < count, rest[0], jnp.nan)
        params = dict(zip(model.parameters, start, strict=True))
        return held_maximum(Problem(model, rows, fixed, profiled=False), target, params, held, *rest[1:])

    return over_tiles(one_tile, tuple(per_lane), tile, count, 3 + len(model.parameters))


def _bounds(path: _Path, side: Array, stderr: Array, z: float) -> Array:
    """Solve sqrt(2 drop) = z by Newton's method, inside a bracket that grows outwards. NaN where that fails."""
    centre, unit = path.top.held, stderr if path.target.range == "real" else np.ones_like(stderr)
    inside, bounds = _Point(*(each.copy() for each in path.top)), np.full(len(side), np.nan)
    outside, stalls = np.full(len(side), np.inf), np.zeros(len(side))
    lanes, distance = np.arange(len(side)), np.minimum(z * stderr, 2 * unit)
    multiplier = -side * distance / (stderr**2 * path.steepness)
    for _ in range(_MOST_ROUNDS):
        start = _Point(*(each[..., lanes] for each in inside))
        sign, origin, scale = side[lanes], centre[lanes], unit[lanes]
        point, looseness = path.move(lanes, start, origin + sign * distance, multiplier)
        root = np.sqrt(2 * np.maximum(point.drop, 0))
        newton, stalled = distance + (z - root) * root / (sign * point.slope), np.isnan(root)
        # The drop is known only as well as the target was held, so a near miss must not narrow the bracket.
        below, above = root < z - looseness**2, root > z + looseness**2
        found = (np.abs(root - z) < _TOLERANCE) & (looseness < 1e-2)
        levelled = (distance > _PLATEAU_FROM * scale) & (np.abs(point.slope) * distance < 1e-5)
        is_open = below & (levelled | (distance > _END_OF_RANGE * scale))
        is_open |= stalled & (outside[lanes] == np.inf) & path.has_run_away(lanes, start, scale)
        bounds[lanes[found]] = (origin + sign * np.where(np.isfinite(newton), newton, distance))[found]
        bounds[lanes[is_open]] = sign[is_open] * np.inf

        for kept, new in zip(inside, point, strict=True):
            kept[..., lanes[below]] = new[..., below]
        outside[lanes[above]], stalls[lanes] = distance[above], stalls[lanes] + stalled
        # A search that stalls says nothing of the bound: try again from closer in.
        near, far = np.abs(inside.held[lanes] - origin), np.where(stalled, distance, outside[lanes])
        trusted = (newton > near) & (newton < np.minimum(far, 2 * distance))
        trusted &= np.abs(newton - distance) < (far - near) / 2
        following = np.where(trusted, newton, np.where(np.isfinite(far), (near + far) / 2, 2 * distance))
        multiplier = np.where(trusted, point.multiplier, inside.multiplier[lanes])
        going = ~(found | is_open) & (stalls[lanes] < _MOST_STALLS)
        lanes, distance, multiplier = lanes[going], following[going], multiplier[going]
        if not len(lanes):
            break
    # A profile can jump across the cut. A bracket that has closed on the jump gives its outer end.
    closed = np.isnan(bounds) & (outside - np.abs(inside.held - centre) < _CLOSED * unit)
    return np.where(closed, centre + side * outside, bounds)


def profile_interval(fits: Estimates, target: Target, level: float) -> Interval:
    """The values of the target at which the log-likelihood can come within chi-squared(1) / 2 of its maximum."""
    at, points = linearise(fits.model, fits.found, target), flat_points(target)
    # A target that depends on no free parameter is known exactly.
    bounds = np.stack([np.where(at.unbounded_stderr == 0, at.unbounded, np.nan)] * 2, -1)
    bounds[at.unbounded == np.inf, 1] = np.inf
    sample, point = (np.repeat(each, 2) for each in np.nonzero(at.unbounded_stderr > 0))
    upper = np.arange(len(sample)) % 2

    def solve(chunk: slice) -> None:
        where = sample[chunk], point[chunk]
        own, stderr = jax.tree.map(lambda leaf: leaf[where[1]], points), at.unbounded_stderr[where]
        with np.errstate(all="ignore"):
            path = _Path(fits, own, where[0], at.unbounded[where], stderr)
            bounds[(*where, upper[chunk])] = _bounds(path, 2.0 * upper[chunk] - 1, stderr, normal_quantile(level))

    map_chunks(solve, len(sample), 1 << 12)
    ends = target.bounded(bounds)
    return make_interval(fits, target, "profile", level, (at.value, at.stderr, ends[..., 0], ends[..., 1]))


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Tabular):
    """The highest log-likelihood at each of some values of a target; NaN where it could not be followed."""

    target: str
    values: Array
    log_likelihood: Array

    def _table(self) -> Table:
        return Table(
            f"Profile likelihood of {self.target}", {"value": self.values, "log_likelihood": self.log_likelihood}
        )


def profile_curve(fits: Estimates, target: Target, level: float, points: int) -> Profile:
    """The profile of one sample, across its interval at `level`."""
    at = linearise(fits.model, fits.found, target)
    centre, stderr = np.full(points, at.unbounded.item()), np.full(points, at.unbounded_stderr.item())
    if not (stderr[0] > 0 and searched(fits.model, fits.fixed, profiled=False)):
        return Profile(target.name, np.full(points, at.value.item()), np.full(points, np.nan))
    own = jax.tree.map(lambda leaf: np.repeat(leaf, points), flat_points(target))
    lanes, z = np.arange(points), normal_quantile(level)
    with np.errstate(all="ignore"):
        path, side = _Path(fits, own, np.zeros(points, int), centre, stderr), np.array([-1.0, 1.0])
        ends = _bounds(_Path(fits, own, np.zeros(2, int), centre[:2], stderr[:2]), side, stderr[:2], z)
        ends = np.where(np.isfinite(ends), ends, centre[0] + side * min(2 * z * stderr[0], 30.0))
        grid, point = np.linspace(ends[0], ends[1], points), path.top
        for share in (*np.linspace(0.1, 1, 10), 1, 1):
            point, _ = path.move(lanes, point, centre + share * (grid - centre), np.nan_to_num(point.multiplier))
    return Profile(target.name, target.bounded(grid), fits.found.height[0] - point.drop)
