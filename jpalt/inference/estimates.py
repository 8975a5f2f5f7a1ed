"""Estimates as flat arrays, and the delta method: what every kind of interval is computed from."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import Ragged, batched
from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError
from jpalt.likelihood.derivatives import partial
from jpalt.likelihood.estimators.spacings import spacing_rows
from jpalt.likelihood.fitting import Found, entry_of, fit_batch
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations, as_ragged, flat_batch, observations_of
from jpalt.model.parameters import Params
from jpalt.model.status import Status
from jpalt.model.targets import Parameter, Target

Tree = TypeVar("Tree")
METHODS = ("mle", "spacings")


class Estimates(NamedTuple):
    """A batch of samples and their fits. `fixed` has the batch's shape; `found` is flat."""

    model: LifeModel
    data: Data
    fixed: Params
    solver: str
    found: Found[np.ndarray]
    method: str = "mle"

    @property
    def params(self) -> dict[str, np.ndarray]:
        return dict(zip(self.model.parameters, self.found.params, strict=True))

    @property
    def converged(self) -> np.ndarray:
        return self.found.status == Status.CONVERGED.code

    @property
    def inputs(self) -> tuple[Ragged, Params]:
        """The rows whose terms were maximised, and the known parameters, as a kernel takes them."""
        batch = self.data.batch_shape
        rows = as_ragged(objective_rows(self.model, self.data, self.method), batch)
        return rows, {name: flat_batch(value, batch) for name, value in self.fixed.items()}


def objective_rows(model: LifeModel, data: Data, method: str) -> Observations:
    """The rows whose likelihood a method maximises."""
    if method == "mle":
        return observations_of(model, data)
    if model.causes:
        raise InputError("The product of spacings is not offered for competing causes. Use method='mle'.")
    return spacing_rows(observations_of(model, data))


def estimate(model: LifeModel, data: Data, fixed: Params, solver: str = "newton", method: str = "mle") -> Estimates:
    """Fit checked data. Columns that are on a device stay there, and only the results come back."""
    found = fit_batch(model, objective_rows(model, data, method), fixed, data.batch_shape, solver)
    return Estimates(model, data, fixed, solver, jax.tree.map(np.asarray, found), method)


class Linearised(NamedTuple):
    """A target and its delta-method standard error, on its own scale and on its unbounded one: (samples, points)."""

    value: np.ndarray
    stderr: np.ndarray
    unbounded: np.ndarray
    unbounded_stderr: np.ndarray


def linearise(model: LifeModel, found: Found[np.ndarray], target: Target) -> Linearised:
    """The delta method, for every sample and every point of the target."""
    if isinstance(target, Parameter):
        index = model.parameters.index(target.name)
        value, spread = found.params[index][:, None], np.sqrt(entry_of(found.covariance, index, index))[:, None]
        if target.range == "real":
            return Linearised(value, spread, value, spread)
        with np.errstate(over="ignore"):
            return Linearised(value, value * spread, np.log(value), spread)
    return Linearised(*over_points(batched(_linearise, model), (found.params, found.covariance), target))


def steepest_direction(model: LifeModel, found: Found[np.ndarray], target: Target) -> list[np.ndarray]:
    """How far each parameter moves with the target: the covariance times the target's gradient."""
    return over_points(batched(_steepest_direction, model), (found.params, found.covariance), target)


def take(tree: Tree, samples: np.ndarray | slice) -> Tree:
    """Some samples of every array of a flat batch. What they share stays shared."""
    return jax.tree.map(lambda leaf: leaf[samples] if np.ndim(leaf) and len(leaf) > 1 else leaf, tree)


def over_points(run: Callable[..., Any], by_sample: tuple[Any, ...], target: Target, *by_both: Any) -> Any:
    """A batched `run(*by_sample, target, *by_both)` for every sample and point of a target, as (samples, points).

    The longer of the two axes is the batch and the other a loop, so that no sample's rows are repeated.
    """
    points, target = math.prod(target.shape), jax.tree.map(lambda leaf: flat_batch(leaf, target.shape), target)
    count = max(len(leaf) for leaf in jax.tree.leaves((by_sample, by_both)) if np.ndim(leaf))
    both = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, points)), by_both)

    def one(samples: slice, at: slice) -> Any:
        own = jax.tree.map(lambda leaf: leaf[samples, at].reshape(-1), both)
        return run(*take(by_sample, samples), take(target, at), *own)

    everything, axis, length = slice(None), int(count >= points), max(count, points)
    parts = [
        one(everything, slice(i, i + 1)) if axis else one(slice(i, i + 1), everything)
        for i in range(min(count, points))
    ]
    return jax.tree.map(lambda *each: np.stack([np.broadcast_to(x, length) for x in each], axis), *parts)


def _slopes(
    model: LifeModel, values: list[Array], target: Target
) -> tuple[tuple[Array, Array], list[tuple[Array, Array]]]:
    """The target on both scales, and its slopes along the coordinates that the covariance is in."""

    @jax.jit
    def scales(shifts: list[Array]) -> tuple[Numeric, Numeric]:
        params = {
            name: value * (1 + shift) if model.is_positive(name) else value + shift
            for name, value, shift in zip(model.parameters, values, shifts, strict=True)
        }
        return target.value(model, params), target.unbounded(model, params)

    pairs = [partial(scales, index)([jnp.zeros(())] * len(values)) for index in range(len(values))]
    return pairs[0][0], [slope for _, slope in pairs]


def _times_covariance(covariance: list[Array], vector: list[Array]) -> list[Numeric]:
    return [sum(entry_of(covariance, i, j) * each for j, each in enumerate(vector)) for i in range(len(vector))]


def _linearise(model: LifeModel, values: list[Array], covariance: list[Array], target: Target) -> list[Array]:
    scales, slopes = _slopes(model, values, target)
    results = []
    for value, gradient in zip(scales, zip(*slopes, strict=True), strict=True):
        # Scaled first, so that the square of a very large or small target stays inside float64.
        size = jnp.clip(jnp.abs(value), 1e-300, 1e300) + sum(map(jnp.abs, gradient))
        unit = [slope / size for slope in gradient]
        variance = sum(a * b for a, b in zip(unit, _times_covariance(covariance, unit), strict=True))
        stderr = jnp.where(jnp.isfinite(value), size * jnp.sqrt(jnp.maximum(variance, 0.0)), jnp.nan)
        results += [jnp.where(jnp.isnan(values[0]), jnp.nan, value), stderr]
    # A probability of 0 or 1 that no parameter moves, such as R(0), is known exactly.
    results[3] = jnp.where(jnp.isinf(results[2]) & (results[1] == 0), 0.0, results[3])
    return results


def _steepest_direction(
    model: LifeModel, values: list[Array], covariance: list[Array], target: Target
) -> list[Numeric]:
    moves = _times_covariance(covariance, [slope for _, slope in _slopes(model, values, target)[1]])
    names = model.parameters
    return [move * (value if model.is_positive(n) else 1) for n, value, move in zip(names, values, moves, strict=True)]
