"""Finds out whether other values of a lifetime's parameters give the very same distribution, as in a mixture.

No data can tell such values apart, so a fit may land at either. A study would then hold its estimate of one component
against the truth of another, and report a bias and a coverage that mean nothing.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.model.families import BUILT_IN
from jpalt.model.model import Model
from jpalt.studies.methods.trial import Trial
from jpalt.studies.spec.grid import Block
from jpalt.studies.spec.true_values import median_of, values_of

SENTENCE = (
    "Other values of the parameters give the same distribution, so the labels of the lifetime's parts can switch "
    "between replicates, and the bias and coverage of this target mislead. Ask for a reliability or a quantile, or "
    "write the formula so that the parts are in order."
)
_STARTS = 96
_STEPS = 60
_SPREAD = 1.5  # of the starts around the truth, on the real line
_LONGEST_STEP = 1.0
_CUMULATIVE_HAZARDS = (0.01, 6.0)  # the range over which two distributions are compared
_SAME_DISTRIBUTION = 1e-9  # in log H
_OTHER_VALUES = 1e-3
_FARTHEST = 25.0  # beyond this on the real line, a match is a limit of the family and no second point


def warn_of_switching(trial: Trial) -> None:
    """Flag the targets that differ between the true values and their twin, if they have one."""
    block = trial.block
    if block.model != block.fitted:
        return
    for part, names in block.model.components:
        free = tuple(own for own in part.lifetime.parameters if names[own] not in block.fixed)
        # No built-in family has two sets of values for one distribution.
        if BUILT_IN.get(part.lifetime.name) is part.lifetime or len(free) < 2:
            continue
        truth = _typical_values(block)
        alone = Model(part.lifetime, None)
        twin = twin_of(alone, tuple(truth[names[own]] for own in alone.parameters), free)
        if twin is None:
            continue
        switched = truth | {names[own]: value for own, value in twin.items()}
        for target in block.targets:
            here, there = (values_of(block.model, target, each) for each in (truth, switched))
            if not np.allclose(here, there, rtol=_OTHER_VALUES / 10, atol=0):
                trial.warn(f"{target.name}:truth", SENTENCE)


def _typical_values(block: Block) -> dict[str, float]:
    """Having twins is a property of a family and not of one cell, so a block's first cell speaks for all."""
    firsts = {name: values[0] for name, values in zip(block.model.parameters, block.values, strict=True)}
    return {name: median_of(value, block.model.records[name]) for name, value in firsts.items()}


@functools.lru_cache(maxsize=256)
def twin_of(model: Model, values: tuple[float, ...], free: tuple[str, ...]) -> dict[str, float] | None:
    """Other values of the free parameters with the same cumulative hazard, by Levenberg-Marquardt from many starts."""
    grid = np.geomspace(*_CUMULATIVE_HAZARDS, 3 * len(values) + 2)
    times, *origin = batched(_start, model)(grid, [np.array([value]) for value in values])
    times = times[np.isfinite(times)]
    if len(times) <= len(values):
        return None
    truth = np.array([each[0] for each in origin])
    # A value at a bound is at minus infinity on the real line, and stays there.
    moves = np.array([name in free for name in model.parameters]) & np.isfinite(truth)

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals of each point, their Jacobian, and the point as values of the parameters."""
        reals = list(np.repeat(points, len(times), 0).T.copy())
        log_hazard, slopes, params = batched(_log_cumulative_hazard, model)(np.tile(times, len(points)), reals)
        residuals = log_hazard.reshape(len(points), -1) - np.log(grid[: len(times)])
        jacobian = np.stack(np.broadcast_arrays(*slopes), -1).reshape(*residuals.shape, -1) * moves
        return residuals, jacobian, np.stack(params, -1)[:: len(times)]

    points = truth + _SPREAD * moves * np.random.default_rng(0).normal(size=(_STARTS, len(values)))
    damping = np.ones(_STARTS)
    with np.errstate(all="ignore"):
        residuals, jacobian, _ = evaluate(points)
        for _ in range(_STEPS):
            tried = points + _damped_step(residuals, jacobian, damping)
            new_residuals, new_jacobian, _ = evaluate(tried)
            better = _misfit(new_residuals) < _misfit(residuals)
            points[better] = tried[better]
            residuals[better] = new_residuals[better]
            jacobian[better] = new_jacobian[better]
            damping = np.clip(np.where(better, damping / 10, damping * 10), 1e-14, 1e6)
    distance = np.abs(points[:, moves] - truth[moves]).max(1, initial=0.0)
    is_twin = (_misfit(residuals) < _SAME_DISTRIBUTION) & (distance > _OTHER_VALUES) & (distance < _FARTHEST)
    if not is_twin.any():
        return None
    return dict(zip(model.parameters, evaluate(points)[2][is_twin.argmax()].tolist(), strict=True))


def _misfit(residuals: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.linalg.norm(residuals, axis=1), nan=np.inf, posinf=np.inf)


def _damped_step(residuals: np.ndarray, jacobian: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """By the singular values, which a Jacobian of lower rank cannot upset."""
    residuals, jacobian = (np.where(np.isfinite(each), each, 0.0) for each in (residuals, jacobian))
    left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    weights = singular / (singular**2 + damping[:, None]) * np.einsum("stp,st->sp", left, residuals)
    step = -np.einsum("spq,sp->sq", right, weights)
    return step / np.maximum(np.abs(step).max(1, keepdims=True) / _LONGEST_STEP, 1)


def _start(model: Model, cumulative_hazard: Array, values: list[Array]) -> list[Array]:
    """The time at which a cumulative hazard is reached, and each value on the real line."""
    params = dict(zip(model.parameters, values, strict=True))
    reals = [jnp.asarray(model.records[name].to_real(value)) for name, value in params.items()]
    return [jnp.asarray(model.time_at(params, cumulative_hazard)), *reals]


def _log_cumulative_hazard(model: Model, time: Array, reals: list[Array]) -> tuple[Array, list[Array], list[Array]]:
    """log H at a point of the real line, its slope along each coordinate, and the point's values."""

    def values(point: list[Array]) -> list[Array]:
        return [jnp.asarray(record.from_real(x)) for record, x in zip(model.records.values(), point, strict=True)]

    def log_hazard(point: list[Array]) -> Array:
        return jnp.log(model.cumulative_hazard(dict(zip(model.parameters, values(point), strict=True)), time))

    value, along = jax.linearize(log_hazard, reals)
    slopes = [along([jnp.asarray(each) for each in unit]) for unit in np.eye(len(reals))]
    return value, slopes, values(reals)
