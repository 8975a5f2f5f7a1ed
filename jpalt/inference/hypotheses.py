"""The two fits that a test of a law or of a common shape compares. Each gives the levels free factors of their own."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jpalt.base.errors import InputError
from jpalt.model.base import LifeModel
from jpalt.model.causes import CompetingRisks
from jpalt.model.data import Data
from jpalt.model.laws import FreeFactors
from jpalt.model.model import Model
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress

# Beyond this many, the levels are measured on each unit, and not set.
_MOST_LEVELS = 24
# A level needs one failure for a factor of its own, and two for a shape as well.
_FAILURES_FOR_A_FACTOR = 1
FAILURES_FOR_A_SHAPE = 2


class Hypothesis(NamedTuple):
    model: LifeModel
    data: Data
    fixed: Params


class _Levels(NamedTuple):
    """The part of a test that ran at levels with enough failures: as it is, and with those levels numbered from 0."""

    data: Data
    numbered: Data
    law: FreeFactors


def law_hypotheses(model: LifeModel, data: Data, fixed: Params) -> tuple[Hypothesis, Hypothesis]:
    """The model itself, and the same with a free factor for each level in place of its law."""
    what = "The test of a law"
    parts = [part for part, _ in model.components]
    anchored = any(names[own] in fixed for part, names in model.components for own in (*part.neutral, *part.scales))
    laws = [part.law for part in parts if part.law and not part.law.is_categorical]
    if data.batch_shape or anchored or not laws:
        raise InputError(f"{what} needs one sample, and a law whose parameter and life at use were both fitted.")
    if any(part.varying for part in parts):
        raise InputError(f"{what} needs a model in which only the acceleration varies. Compare laws by AIC instead.")
    least = 2 + max(len(law.parameters) for law in laws)
    levels = _levels(data, _FAILURES_FOR_A_FACTOR, least, what, f"this law passes through {least - 1} levels exactly")
    free = _with_free_factors(model, levels.law, [()] * len(parts))
    return Hypothesis(model, levels.data, fixed), Hypothesis(free, levels.numbered, fixed)


def shape_hypotheses(model: LifeModel, data: Data, fixed: Params) -> tuple[Hypothesis, Hypothesis]:
    """A free factor for each level: with a common shape, and with a shape for each level too."""
    what = "The test of a common shape"
    shapes = [[own for own in _shapes(part) if names[own] not in fixed] for part, names in model.components]
    if data.batch_shape or not model.laws or not any(shapes):
        raise InputError(f"{what} needs one sample, a model with stress, and a lifetime whose shape was fitted.")
    levels = _levels(data, FAILURES_FOR_A_SHAPE, 2, what, "only levels with two failures or more count")
    common = _with_free_factors(model, levels.law, [()] * len(shapes))
    separate = _with_free_factors(model, levels.law, shapes)
    # What is known of the life at use does not hold at the first level of the test, which is now the reference.
    at_use = {names[own] for part, names in model.components for own in (*part.neutral, *part.scales)}
    known = {name: value for name, value in fixed.items() if name not in at_use}
    return Hypothesis(common, levels.numbered, known), Hypothesis(separate, levels.numbered, known)


def _shapes(part: Model) -> list[str]:
    if not part.laws:
        return []
    traits = part.lifetime.traits
    named = "shape" in part.lifetime.parameters
    unitless = [name for name in part.lifetime.parameters if part.unit(name) == "none" and name not in traits.powers]
    # Under the hazard effect, a free factor already is a free multiplier.
    taken = traits.multiplier if part.effect == "hazard" else None
    return [name for name in (["shape"] if named else unitless) if name != taken]


def _with_free_factors(model: LifeModel, law: FreeFactors, varying: Sequence[Sequence[str]]) -> LifeModel:
    """The model under this law alone, which each cause's parameters in `varying` follow too."""
    parts = [
        dataclasses.replace(part, effect=part.effect or "time", law=law, varying=dict.fromkeys(names, law))
        if part.laws
        else part
        for (part, _), names in zip(model.components, varying, strict=True)
    ]
    if not isinstance(model, CompetingRisks):
        return parts[0]
    shared = [name for name in model.shared if name not in model.neutral]
    # Causes that share the law share its free factors, and those that share a shape share how it varies.
    factors = list(law.parameters) if len(shared) < len(model.shared) else []
    factors += [f"{name}.{own}" for name in shared if name in varying[0] for own in law.parameters]
    return CompetingRisks(dict(zip(model.causes, parts, strict=True)), shared + factors, model.copula)


def _levels(data: Data, failures: int, least: int, what: str, why: str) -> _Levels:
    """Units that ran only at other levels are left out, and the clock stops before any other level."""
    if data.stress.slopes:
        raise InputError(f"{what} needs set levels, but the stress is a ramp. Compare models by AIC instead.")
    rows = data.observations
    numbers = _numbers(rows.stress)
    counts = np.bincount(rows.stress.in_force(rows.time, list(numbers)), rows.failed)
    chosen = np.flatnonzero(counts >= failures)
    if not least <= len(chosen) <= _MOST_LEVELS:
        raise InputError(
            f"Units failed at {len(chosen)} levels, but {what.lower()} needs {least} to {_MOST_LEVELS}: {why}."
        )
    kept = _kept(rows, np.isin(numbers, chosen), what)
    # No unit now runs at another level, so any number that the law knows can stand in for it.
    renumbered = np.minimum(np.searchsorted(chosen, numbers), len(chosen) - 1).astype(float)
    numbered = kept._replace(stress=Stress.unchecked(list(renumbered), rows.stress.changes))
    return _Levels(
        data=Data.unchecked(kept, None, data.causes),
        numbered=Data.unchecked(numbered, None, data.causes),
        law=FreeFactors(range(len(chosen))),
    )


def _numbers(stress: Stress) -> np.ndarray:
    """For each step and row, the place of its level among the distinct ones."""
    if not stress.levels:
        return np.broadcast_to([[0], [1]], (2, *stress.shape))
    levels = np.array([np.stack(jax.tree.leaves(level), -1) for level in stress.levels])
    _, places = np.unique(levels.reshape(-1, levels.shape[-1]), axis=0, return_inverse=True)
    return places.reshape(levels.shape[:-1])


def _kept(rows: Observations[np.ndarray], is_chosen: np.ndarray, what: str) -> Observations[np.ndarray]:
    """The rows, observed only until they enter a step that is not chosen. `is_chosen` has the steps first."""
    end = np.full(rows.time.shape, math.inf)
    for chosen, start in zip(is_chosen, (0.0, *rows.stress.changes), strict=True):
        end = np.where(chosen, end, np.minimum(end, start))
    is_cut = rows.time > end
    left_chosen = np.asarray(rows.stress.in_force(rows.time, list(is_chosen)))
    # A failure that is cut off must have come at a level that is left out, and surely after the cut.
    is_in_doubt = left_chosen if rows.since is None else left_chosen | (rows.since < end)
    if (rows.failed[is_cut & is_in_doubt] > 0).any():
        raise InputError(
            f"{what} needs enough failures in every step up to the last that has them, but some step has too few. "
            "Compare models by AIC instead."
        )
    kept = rows._replace(
        time=np.where(end > 0, np.minimum(rows.time, end), rows.time),
        failed=np.where(is_cut, 0, rows.failed),
        censored=np.where(end > 0, np.where(is_cut, rows.failed, 0) + rows.censored, 0),
    )
    return kept if rows.since is None else kept._replace(since=np.minimum(rows.since, kept.time))
