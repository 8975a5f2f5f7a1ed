"""A batch of planning values, checked and laid flat, and the kernels that run over it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import numpy as np

from jpalt.base.errors import InputError, broadcast_shapes, require_type
from jpalt.base.numerics import Array
from jpalt.base.tabular import unboxed
from jpalt.design.information import free_parameters
from jpalt.model.model import Model, Params
from jpalt.model.targets import Target
from jpalt.runtime import kernel, map_chunks, pad, platform

Fixed: TypeAlias = Mapping[str, Any] | Iterable[str] | None
_LANES = {"cpu": 512}
_ACCELERATOR_LANES = 1 << 14


@dataclass(frozen=True)
class Settings:
    """Planning values with one entry for each setting, and the shape that results take."""

    model: Model
    values: dict[str, Array]
    free: list[int]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, model: Model, params: Params, fixed: Fixed, **shapes: tuple[int, ...]) -> Settings:
        """Check the user's values, and broadcast them with other named shapes."""
        require_type("model", model, Model, "jp.Model(jp.Weibull)")
        free, values = free_parameters(model, fixed), model.checked(params, complete=False)
        known = model.checked(fixed, complete=False) if isinstance(fixed, Mapping) else {}
        named = {name: value.shape for name, value in values.items()}
        shape = broadcast_shapes({**named, **{f"fixed {name}": value.shape for name, value in known.items()}, **shapes})
        for name in known.keys() & values.keys():
            if not np.allclose(known[name], values[name], rtol=1e-12, atol=0):
                raise InputError(
                    f"{name} has one value among the parameters and another in fixed. A known parameter has one "
                    f"value: give it once, or write fixed=[{name!r}]."
                )
        if not math.prod(shape):
            raise InputError(f"The planning values have the shape {shape}, so there is nothing to plan.")
        merged = model.checked({**values, **known})
        return cls(model, {name: np.broadcast_to(value, shape).ravel() for name, value in merged.items()}, free, shape)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return tuple(self.model.parameters[i] for i in self.free)

    def flat(self, array: Array) -> Array:
        """An array that broadcasts to the batch, with one entry for each setting."""
        return np.broadcast_to(array, self.shape).ravel()

    def shaped(self, array: Array) -> Any:
        """The way back from `flat`, for an array whose first axis is the settings."""
        return unboxed(array.reshape(self.shape + array.shape[1:]))

    def take(self, index: Array) -> Settings:
        """Some of the settings, by number. They may repeat."""
        return replace(self, values={name: value[index] for name, value in self.values.items()}, shape=(len(index),))

    def run(self, function: Callable[..., Any], each: tuple[Any, ...], *shared: Any) -> Any:
        """`function(model, values, *each, *shared)` as a kernel. Settings are on the last axis, in and out."""
        # One width for every batch: one compilation, and a setting's answer does not depend on its neighbours.
        lanes, compiled = _LANES.get(platform(), _ACCELERATOR_LANES), kernel(function, self.model)

        def work(chunk: slice) -> Any:
            arrays = jax.tree.map(lambda array: pad(array[..., chunk], lanes, -1), (self.values, *each))
            return compiled(*arrays, *shared)

        parts = map_chunks(work, self.count, lanes)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces, -1)[..., : self.count], *parts)

    def time_at(self, cumulative_hazard: Array, change_time: Array = math.inf) -> Array:
        """When H reaches given values. Their last axis is the settings."""
        return self._clock(cumulative_hazard, change_time)[0]

    def cumulative_hazard(self, time: Array, change_time: Array = math.inf) -> Array:
        """H at positive times. Their last axis is the settings."""
        return self._clock(time, change_time)[1]

    def _clock(self, points: Array, change_time: Array) -> Array:
        index, points, change_time = np.broadcast_arrays(np.arange(self.count), points, change_time)
        both = self.take(index.ravel()).run(_time_and_hazard, (points.ravel(), change_time.ravel()))
        return [each.reshape(points.shape) for each in both]

    def gradient(self, target: Target) -> tuple[Array, Array]:
        """A target's value, and its gradient in the free parameters on a first axis."""
        value, gradient = self.run(_value_and_gradient, (jax.tree.map(self.flat, target),))
        return value, np.where(np.isfinite(value), gradient[self.free], np.nan)


def _time_and_hazard(model: Model, params: Params, points: Array, change_time: Array) -> tuple[Array, Array]:
    return model.time_at(params, points, change_time), model.cumulative_hazard(params, points, change_time)


def _value_and_gradient(model: Model, params: Params, target: Target) -> tuple[Array, Array]:
    def value(shift: Array) -> Array:
        return target.value(model, {name: params[name] + shift[i] for i, name in enumerate(model.parameters)})

    return target.value(model, params), jax.jacfwd(value)(np.zeros(len(params))).T
