"""Maximum likelihood estimates as flat arrays: what every kind of interval is computed from."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.numerics import Array
from jpalt.likelihood.derivatives import partial
from jpalt.likelihood.fitting import Found
from jpalt.model.data import Data, Rows
from jpalt.model.model import Model, Params
from jpalt.model.status import Status
from jpalt.model.targets import Parameter, Target
from jpalt.runtime import joined, kernel, map_chunks, pad, padded_size
from jpalt.runtime.lanes import layout_for, shares_rows
from jpalt.runtime.solver import maximise

_ENTRIES = 1 << 13


class Estimates(NamedTuple):
    """A batch of samples and their fits. `fixed` has the batch's shape; `found` is flat."""

    model: Model
    data: Data
    fixed: Params
    solver: str
    found: Found

    @property
    def params(self) -> dict[str, Array]:
        return dict(zip(self.model.parameters, self.found.params, strict=True))

    @property
    def converged(self) -> Array:
        return self.found.status == Status.CONVERGED.code


def estimate(model: Model, data: Data, fixed: Params, solver: str) -> Estimates:
    return Estimates(model, data, fixed, solver, maximise(model, data, fixed, solver))


def estimate_together(model: Model, batches: Sequence[tuple[Data, Params]]) -> list[Estimates]:
    """`estimate` by Newton for several flat batches, with the same results to the last bit.

    Those that would run on the same kernel are fitted as one, so that they wait only once for their slowest samples.
    """
    groups: dict[Hashable, list[int]] = {}
    for place, (data, fixed) in enumerate(batches):
        shared = tuple(column[0].tobytes() for column in data.rows[1:]) if shares_rows(data) else None
        key = place if layout_for(*data.time.shape).quick else (data.time.shape[1], tuple(fixed), shared)
        groups.setdefault(key, []).append(place)
    results = {}
    for places in groups.values():
        parts, known = zip(*(batches[place] for place in places), strict=True)
        times, *others = map(list, zip(*(data.rows for data in parts), strict=True))
        rest = [column[0][0] if shares_rows(parts[0]) else joined(column) for column in others]
        found = maximise(model, Data._trusted(Rows(joined(times), *rest), None), joined(list(known)))
        ends = np.cumsum([0, *(len(data.time) for data in parts)])
        for place, own in zip(places, map(slice, ends, ends[1:]), strict=True):
            results[place] = Estimates(model, *batches[place], "newton", jax.tree.map(itemgetter(own), found))
    return [results[place] for place in range(len(batches))]


class Linearised(NamedTuple):
    """A target and its delta-method standard error, on its own scale and on its unbounded one: (samples, points)."""

    value: Array
    stderr: Array
    unbounded: Array
    unbounded_stderr: Array


def linearise(model: Model, found: Found, target: Target) -> Linearised:
    """The delta method, for every sample and every point of the target."""
    if isinstance(target, Parameter):
        index = model.parameters.index(target.name)
        value, spread = found.params[index][:, None], np.sqrt(found.covariance[index * (index + 3) // 2])[:, None]
        if target.range == "real":
            return Linearised(value, spread, value, spread)
        with np.errstate(over="ignore"):
            return Linearised(value, value * spread, np.log(value), spread)
    return Linearised(*_over_samples(_linearise, model, found, target))


def steepest_direction(model: Model, found: Found, target: Target) -> list[Array]:
    """How far each parameter moves with the target: the covariance times the target's gradient."""
    return _over_samples(_steepest_direction, model, found, target)


def flat_points(target: Target) -> Target:
    """The target with its times or probabilities on one axis."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, target.shape).reshape(-1), target)  # type: ignore[no-any-return]


def _over_samples(function: Callable[..., list[Array]], model: Model, found: Found, target: Target) -> list[Array]:
    count, points = len(found.status), math.prod(target.shape)
    width = padded_size(points, least=1)
    padded = jax.tree.map(lambda leaf: pad(leaf, width), flat_points(target))
    lanes = 1 if count == 1 else max(1, _ENTRIES // width)

    def run(chunk: slice) -> list[Array]:
        own = jax.tree.map(lambda each: pad(each[chunk], lanes)[:, None], (found.params, found.covariance))
        results = kernel(function, model, quick=count == 1)(*own, padded)
        return [each[: chunk.stop - chunk.start, :points] for each in results]

    return joined(map_chunks(run, count, lanes))


def _slopes(model: Model, values: list[Array], target: Target) -> tuple[tuple[Array, Array], list[tuple[Array, Array]]]:
    """The target on both scales, and its slopes along the coordinates that the covariance is in."""

    @jax.jit
    def scales(shifts: list[Array]) -> tuple[Array, Array]:
        params = {
            name: value * (1 + shift) if model.is_positive(name) else value + shift
            for name, value, shift in zip(model.parameters, values, shifts, strict=True)
        }
        return target.value(model, params), target.unbounded(model, params)

    pairs = [partial(scales, index)([jnp.zeros(())] * len(values)) for index in range(len(values))]
    return pairs[0][0], [slope for _, slope in pairs]


def _times_covariance(covariance: list[Array], vector: list[Array]) -> list[Array]:
    def entry(i: int, j: int) -> Array:
        return covariance[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]

    return [sum(entry(i, j) * each for j, each in enumerate(vector)) for i in range(len(vector))]


def _linearise(model: Model, values: list[Array], covariance: list[Array], target: Target) -> list[Array]:
    scales, slopes = _slopes(model, values, target)
    results = []
    for value, gradient in zip(scales, zip(*slopes, strict=True), strict=True):
        # Scaled first, so that the square of a very large or small target stays inside float64.
        size = jnp.clip(jnp.abs(value), 1e-300, 1e300) + sum(map(jnp.abs, gradient))
        unit = [slope / size for slope in gradient]
        variance = sum(a * b for a, b in zip(unit, _times_covariance(covariance, unit), strict=True))
        stderr = jnp.where(jnp.isfinite(value), size * jnp.sqrt(jnp.maximum(variance, 0.0)), jnp.nan)
        results += [jnp.where(jnp.isnan(values[0]), jnp.nan, value), stderr]
    return results


def _steepest_direction(model: Model, values: list[Array], covariance: list[Array], target: Target) -> list[Array]:
    moves = _times_covariance(covariance, [slope for _, slope in _slopes(model, values, target)[1]])
    names = model.parameters
    return [move * (value if model.is_positive(n) else 1) for n, value, move in zip(names, values, moves, strict=True)]
