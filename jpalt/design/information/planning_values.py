"""A batch of planning values, checked and laid flat, and the kernels that run over it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array, NumberOrArray, Numeric
from jpalt.base.errors import InputError, broadcast_shapes, unknown
from jpalt.base.tabular import unboxed
from jpalt.design.information.integrals import with_gradients
from jpalt.model.base import LifeModel, law_of, require_model
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm
from jpalt.model.stress import Stress, as_stress, side_by_side
from jpalt.model.targets import Target

_SAME_VALUE = 1e-12

Tree = TypeVar("Tree")
Fixed: TypeAlias = Params | Iterable[str] | None


def free_parameters(model: LifeModel, fixed: Iterable[str] | None) -> list[int]:
    """The positions in `model.parameters` of those that are not named in `fixed`."""
    if not isinstance(fixed, Iterable | None):
        raise InputError(f"fixed is {fixed!r}, but it must list names of parameters, or map them to their values.")
    names = [fixed] if isinstance(fixed, str) else list(() if fixed is None else fixed)
    for name in names:
        if name not in model.parameters:
            raise unknown(f"parameter of the model ({model})", name, model.parameters)
    if set(names) == set(model.parameters):
        raise InputError("Every parameter is fixed, so a test has nothing to learn. Leave at least one free.")
    return [i for i, name in enumerate(model.parameters) if name not in names]


def check_histories(model: LifeModel, stresses: Sequence[Stress], what: str = "the plan has") -> None:
    """Refuse arms that the model cannot describe. Their levels are judged together, so a doubt is voiced once."""
    # Beside a longer history, a ramp from zero would seem to have a later step at zero.
    if len(stresses) > 1 and all(stress.levels and not stress.slopes for stress in stresses):
        rows = [stress.map(lambda each: np.asarray(each)[..., None]) for stress in stresses]
        stresses = [side_by_side(rows, [1] * len(rows))]
    for stress in stresses:
        model.check_stress(stress, what)


def history_of(model: LifeModel, stress: Stress) -> Stress:
    """An arm's history. Under a law with levels, an arm that names none runs at the use level."""
    law = law_of(model)
    if law is None or stress.levels:
        return stress
    if not law.stresses:
        return as_stress(law.use)
    return as_stress({name: use for each in model.laws for name, use in each.use.items()})


def taken(stress: Stress, index: np.ndarray) -> Stress:
    """The history under some of the settings. Each of its values is one number, or one for each setting."""
    return stress.map(lambda each: each[index] if np.ndim(each) else each)


def arms_taken(arms: Sequence[Arm], index: np.ndarray) -> list[Arm]:
    """The arms under some of the settings."""
    return [Arm(arm.scheme, taken(arm.stress, index)) for arm in arms]


def shared(tree: Tree) -> Tree:
    """Arrays as `batched` takes what all settings share."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


@dataclass(frozen=True)
class Settings:
    """Planning values with one entry for each setting, and the shape that results take."""

    model: LifeModel
    values: dict[str, np.ndarray]
    free: list[int]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, model: LifeModel, params: Params, fixed: Fixed, **shapes: tuple[int, ...]) -> Settings:
        """Check the user's values, and broadcast them with other named shapes."""
        require_model(model)
        free = free_parameters(model, fixed)
        values = model.checked(params, complete=False)
        known = model.checked(fixed, complete=False) if isinstance(fixed, Mapping) else {}
        named = {name: value.shape for name, value in values.items()}
        shape = broadcast_shapes({**named, **{f"fixed {name}": value.shape for name, value in known.items()}, **shapes})
        for name in known.keys() & values.keys():
            if not np.allclose(known[name], values[name], rtol=_SAME_VALUE, atol=0):
                raise InputError(
                    f"{name} has one value among the parameters and another in fixed. A known parameter has one "
                    f"value: give it once, or write fixed=[{name!r}]."
                )
        if not math.prod(shape):
            raise InputError(f"The planning values have the shape {shape}, so there is nothing to plan.")
        merged = model.checked({**values, **known})
        flat = {name: np.broadcast_to(value, shape).ravel() for name, value in merged.items()}
        return cls(model=model, values=flat, free=free, shape=shape)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return tuple(self.model.parameters[i] for i in self.free)

    def flat(self, array: Numeric) -> np.ndarray:
        """An array that broadcasts to the batch, with one entry for each setting."""
        return np.broadcast_to(array, self.shape).ravel()

    def shaped(self, array: np.ndarray) -> NumberOrArray:
        """The way back from `flat`, for an array whose first axis is the settings."""
        return unboxed(array.reshape(self.shape + array.shape[1:]))

    def take(self, index: np.ndarray) -> Settings:
        """Some of the settings, by number. They may repeat."""
        return replace(self, values={name: value[index] for name, value in self.values.items()}, shape=(len(index),))

    @property
    def learns_stress(self) -> bool:
        """Whether a parameter of stress is among the free ones."""
        return any(self.model.records[name].role == "stress" for name in self.names)

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """`kernel(model, values, *arguments)` for each setting. In the result, the settings are on the last axis."""
        found = batched(kernel, self.model)(self.values, *arguments)
        return jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), found)

    def time_at(self, cumulative_hazard: np.ndarray, stress: Stress) -> np.ndarray:
        """When H reaches given values. Their last axis is the settings."""
        return self._at_points(_time_at, cumulative_hazard, stress)

    def cumulative_hazard(self, time: float | np.ndarray, stress: Stress) -> np.ndarray:
        """H at given times. Their last axis is the settings."""
        return np.where(np.greater(time, 0), self._at_points(_cumulative_hazard, time, stress), 0.0)

    def _at_points(self, kernel: Callable[..., Array], points: float | np.ndarray, stress: Stress) -> np.ndarray:
        index, points = np.broadcast_arrays(np.arange(self.count), np.asarray(points, float))
        each = taken(stress.map(lambda values: np.broadcast_to(values, self.count)), index.ravel())
        found: np.ndarray = self.take(index.ravel()).run(kernel, points.ravel(), each)
        return found.reshape(points.shape)

    def gradient(self, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """A target's value, and its gradient in the free parameters on a first axis."""
        value, gradient = self.run(_value_and_gradient, jax.tree.map(self.flat, target))
        return value, np.where(np.isfinite(value), np.array(gradient)[self.free], np.nan)


def _time_at(model: LifeModel, params: Params, cumulative_hazard: Array, stress: Stress) -> Array:
    return model.time_at(params, cumulative_hazard, stress=stress)


def _cumulative_hazard(model: LifeModel, params: Params, time: Array, stress: Stress) -> Array:
    return model.cumulative_hazard(params, time, stress=stress)


def _value_and_gradient(model: LifeModel, params: Params, target: Target) -> tuple[Array, Sequence[Array]]:
    (value,), (gradient,) = with_gradients(lambda params: [target.value(model, params)], model, params)
    return value, gradient
