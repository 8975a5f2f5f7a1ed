"""Estimates as flat arrays, and the delta method: what every kind of interval is computed from."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import Ragged, batched
from jpalt.base.arrays import Array, Numeric, NumericT
from jpalt.base.memory import require_memory
from jpalt.likelihood.derivatives import partial
from jpalt.likelihood.estimators import MLE, BaseEstimator, EstimatorLike, as_estimator
from jpalt.likelihood.fitting import Found, at_bounds, blanked, entry_of
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import as_ragged, flat_batch
from jpalt.model.parameters import Params
from jpalt.model.status import Status
from jpalt.model.targets import Function, Parameter, Target

Tree = TypeVar("Tree")
# A target's size is kept within this factor of 1, so that float64 can divide by it.
_LARGEST_SIZE = 1e300
# About how many numbers an answer takes for each sample and point of a target, with its working copies.
_NUMBERS_PER_POINT = 8


class Estimates(NamedTuple):
    """A batch of samples and their fits. Pickles hold its fields by position, so a new one goes last, with a default.

    Attributes:
        fixed: The known parameters, in the shape of the batch.
        found: The results, with the samples counted flat.
        method: The name of a built-in estimator, or a user's estimator itself.
        search: The search that was asked for, or None for the default. Refits keep it.
    """

    model: LifeModel
    data: Data
    fixed: Params
    solver: str
    found: Found[np.ndarray]
    method: EstimatorLike = MLE.name
    search: str | None = None

    @property
    def estimator(self) -> BaseEstimator:
        return as_estimator(self.method)

    @property
    def params(self) -> dict[str, np.ndarray]:
        return dict(zip(self.model.parameters, self.found.params, strict=True))

    @property
    def converged(self) -> np.ndarray:
        return self.found.status == Status.CONVERGED.code

    def at_bound(self, name: str) -> np.ndarray:
        """For each sample, whether a parameter is estimated as the end of its range."""
        return np.asarray(self.model.records[name].is_at_bound(self.params[name])) & (name not in self.fixed)

    @property
    def inputs(self) -> tuple[Ragged, Params]:
        """The rows whose terms were maximised, and the known parameters, as a kernel takes them."""
        batch = self.data.batch_shape
        rows = as_ragged(self.estimator.rows_of(self.model, self.data), batch)
        return rows, {name: flat_batch(value, batch) for name, value in self.fixed.items()}


def estimate(
    model: LifeModel,
    data: Data,
    fixed: Params,
    solver: str = "newton",
    method: EstimatorLike = MLE,
    search: str | None = None,
) -> Estimates:
    """Fit checked data. For maximum likelihood, columns on a device stay there, and only the results come back."""
    estimator = as_estimator(method)
    found = estimator.fit_samples(model, data, fixed, data.batch_shape, solver, search)
    return Estimates(
        model=model,
        data=data,
        fixed=fixed,
        solver=solver,
        found=jax.tree.map(np.asarray, found),
        method=estimator.name if estimator.is_built_in else estimator,
        search=search,
    )


class Linearised(NamedTuple, Generic[NumericT]):
    """A target and its delta-method standard error, on its own scale and on its unbounded one: (samples, points)."""

    value: NumericT
    stderr: NumericT
    unbounded: NumericT
    unbounded_stderr: NumericT


def linearise(model: LifeModel, found: Found[np.ndarray], target: Target) -> Linearised[np.ndarray]:
    """The delta method, for every sample and every point of the target."""
    record = model.records[target.name] if isinstance(target, Parameter) else None
    if record is None:
        return over_points(batched(_linearise, model), (found.params, found.covariance), target)
    # The covariance is held on such a parameter's unbounded scale, so no kernel is needed.
    index = model.parameters.index(target.name)
    value = found.params[index][:, None]
    spread = np.sqrt(entry_of(found.covariance, index, index))[:, None]
    with np.errstate(over="ignore", divide="ignore"):
        unbounded = np.log(value) if record.is_positive else np.asarray(record.to_real(value))
        stderr = record.bijector.slope(value) * spread
    return Linearised(value=value, stderr=stderr, unbounded=unbounded, unbounded_stderr=spread)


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
    shape = target.shape
    points = math.prod(shape)
    target = jax.tree.map(lambda leaf: flat_batch(leaf, shape), target)
    count = max(len(leaf) for leaf in jax.tree.leaves((by_sample, by_both)) if np.ndim(leaf))
    what = f"{points:,} points of a target in each of {count:,} fits"
    require_memory(_NUMBERS_PER_POINT * count * points, what, "Ask for fewer points at a time")
    both = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, points)), by_both)

    def run_on(samples: slice, at: slice) -> Any:
        own = jax.tree.map(lambda leaf: leaf[samples, at].reshape(-1), both)
        return run(*take(by_sample, samples), take(target, at), *own)

    if count >= points:
        parts = [run_on(slice(None), slice(point, point + 1)) for point in range(points)]
        return jax.tree.map(lambda *each: np.stack([np.broadcast_to(x, count) for x in each], 1), *parts)
    parts = [run_on(slice(sample, sample + 1), slice(None)) for sample in range(count)]
    return jax.tree.map(lambda *each: np.stack([np.broadcast_to(x, points) for x in each]), *parts)


class _Scale(NamedTuple):
    """A target on one of its scales, and its gradient in the coordinates that the covariance is held in."""

    value: Array
    gradient: list[Array]


def _units(model: LifeModel, values: list[Array]) -> list[Numeric]:
    """The slope of each parameter along the coordinate that its covariance is held in."""
    pairs = zip(model.records.values(), values, strict=True)
    units: list[Numeric] = [record.bijector.slope(value) for record, value in pairs]
    # A parameter at its bound has no such slope. Any other serves to show whether a target moves with it.
    for place, is_there in at_bounds(model, dict(zip(model.parameters, values, strict=True))).items():
        units[place] = jnp.where(is_there, 1.0, units[place])
    return units


def _estimated_at_bounds(model: LifeModel, values: list[Array], covariance: list[Array]) -> dict[int, Numeric]:
    """`at_bounds`, where only the covariance says which parameters were known."""
    found = at_bounds(model, dict(zip(model.parameters, values, strict=True)))
    return {place: is_there & jnp.isnan(entry_of(covariance, place, place)) for place, is_there in found.items()}


def _on_both_scales(model: LifeModel, values: list[Array], target: Target) -> tuple[_Scale, _Scale]:
    """The target on its own scale, and on its unbounded one."""

    # Traced once, however many derivatives are taken.
    @jax.jit
    def shifted(shifts: list[Array]) -> tuple[Numeric, Numeric]:
        moves = zip(model.parameters, values, _units(model, values), shifts, strict=True)
        params = {name: value + unit * shift for name, value, unit, shift in moves}
        return target.value(model, params), target.unbounded(model, params)

    origin = [jnp.zeros(())] * len(values)
    both, slopes = zip(*(partial(shifted, index)(origin) for index in range(len(values))), strict=True)
    own = _Scale(value=both[0][0], gradient=[slope[0] for slope in slopes])
    unbounded = _Scale(value=both[0][1], gradient=[slope[1] for slope in slopes])
    return own, unbounded


def _times_covariance(covariance: list[Array], vector: list[Array]) -> list[Numeric]:
    return [sum(entry_of(covariance, i, j) * each for j, each in enumerate(vector)) for i in range(len(vector))]


def _stderr(scale: _Scale, covariance: list[Array]) -> Array:
    # Scaled first, so that the square of a very large or small target stays inside float64.
    size = jnp.clip(jnp.abs(scale.value), 1 / _LARGEST_SIZE, _LARGEST_SIZE) + sum(map(jnp.abs, scale.gradient))
    gradient = [slope / size for slope in scale.gradient]
    variance = sum(a * b for a, b in zip(gradient, _times_covariance(covariance, gradient), strict=True))
    return jnp.where(jnp.isfinite(scale.value), size * jnp.sqrt(jnp.maximum(variance, 0.0)), jnp.nan)


def _linearise(model: LifeModel, values: list[Array], covariance: list[Array], target: Target) -> Linearised[Array]:
    own, unbounded = _on_both_scales(model, values, target)
    has_estimate = ~jnp.isnan(values[0])
    # The delta method takes a parameter at its bound as known.
    held = _estimated_at_bounds(model, values, covariance)
    covariance = blanked(covariance, held, 0.0)
    stderr = _stderr(own, covariance)
    unbounded_stderr = _stderr(unbounded, covariance)
    for place, is_held in held.items():
        # A target that rests on such parameters alone has no standard error. A function may be level at the bound.
        rests_on_it = is_held & (stderr == 0) & ((own.gradient[place] != 0) | isinstance(target, Function))
        stderr = jnp.where(rests_on_it, jnp.nan, stderr)
        unbounded_stderr = jnp.where(rests_on_it, jnp.nan, unbounded_stderr)
    # A probability of 0 or 1 that no parameter moves, such as R(0), is known exactly.
    is_known = jnp.isinf(unbounded.value) & (stderr == 0)
    return Linearised(
        value=jnp.where(has_estimate, own.value, jnp.nan),
        stderr=stderr,
        unbounded=jnp.where(has_estimate, unbounded.value, jnp.nan),
        unbounded_stderr=jnp.where(is_known, 0.0, unbounded_stderr),
    )


def _steepest_direction(
    model: LifeModel, values: list[Array], covariance: list[Array], target: Target
) -> list[Numeric]:
    _, unbounded = _on_both_scales(model, values, target)
    covariance = blanked(covariance, _estimated_at_bounds(model, values, covariance), 0.0)
    moves = _times_covariance(covariance, unbounded.gradient)
    return [move * unit for move, unit in zip(moves, _units(model, values), strict=True)]
