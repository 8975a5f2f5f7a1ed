"""A model, its data and its priors, checked and laid out for the kernels."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jpalt.base.errors import InputError, broadcast_shapes, require_type
from jpalt.base.numerics import Array
from jpalt.bayes.density import Chart, Evidence, Layout, NormalKernel, PositiveKernel
from jpalt.bayes.priors import Prior, as_prior, default_prior
from jpalt.model.data import Data, Rows
from jpalt.model.lifetime import ACCELERATION
from jpalt.model.model import Model, Params, check_stress
from jpalt.runtime import joined, pad, platform

_CALL_NODES = {"cpu": 1 << 17}
_ACCELERATOR_NODES = 1 << 21
_MANY_ROWS = 512


class Problem:
    """Samples are numbered along the flattened batch, and an `index` picks some of them."""

    def __init__(self, model: Model, data: Data, priors: Mapping[str, Any] | None, fixed: Params | None) -> None:
        require_type("data", data, Data, "jp.Data(time=[...])")
        check_stress(model, data.is_stressed, "the data have")
        self.model, self.data = model, data
        self.fixed = model.checked({} if fixed is None else fixed, complete=False)
        given = {} if priors is None else priors
        require_type("priors", given, Mapping, "{'shape': 'Gamma(2, 1)'}")
        model.check_names(given, complete=False)
        if model.effect and not data.is_stressed and ACCELERATION not in (*self.fixed, *given):
            raise InputError(
                f"The model ({model}) has an acceleration, but the data have no change of stress. "
                "Give the data a change_time, or use effect=None."
            )
        if both := [name for name in given if name in self.fixed]:
            raise InputError(f"{both[0]} is fixed, and has a prior too. Give it one or the other.")
        self.names = tuple(name for name in model.parameters if name not in self.fixed)
        if not self.names:
            raise InputError("Every parameter is fixed, so there is nothing to learn. Leave at least one free.")
        last = np.max(data.time, -1, where=data.failed + data.censored > 0, initial=0.0)
        self.ended = np.isfinite(last)
        self.duration = np.where(self.ended & (last > 0), last, 1.0)
        self.defaults = tuple(name for name in self.names if name not in given)
        self.priors = {
            name: as_prior(model, name, given[name]) if name in given else default_prior(model, name, self.duration)
            for name in self.names
        }
        shapes = {"data": data.batch_shape} | {f"fixed {name}": value.shape for name, value in self.fixed.items()}
        self.batch = broadcast_shapes(shapes | {f"prior of {name}": _shape(p) for name, p in self.priors.items()})
        self.count = math.prod(self.batch)
        if not self.count:
            raise InputError(f"The batch has the shape {self.batch}, so it holds no sample. Give at least one.")
        self.layout = self._layout()
        self.kinds = dict(zip(self.layout.free, self.layout.kinds, strict=True))

    def _layout(self) -> Layout:
        multiplier = self.model.multiplier
        conjugate = multiplier if multiplier in self.priors and self.priors[multiplier].is_gamma else None

        # Shapes set the spread of scales, and the acceleration has the longest tails, so those go outside.
        def depth(name: str) -> int:
            return 0 if name == ACCELERATION else 3 if name == multiplier else 1 + (self.model.unit(name) != "none")

        free = tuple(sorted((name for name in self.names if name != conjugate), key=depth))
        return Layout(self.model, free, tuple(_kind(self.priors[name]) for name in free), conjugate)

    def pick(self, array: Array, index: Array, trailing: tuple[int, ...] = ()) -> Array:
        """Some samples of an array that broadcasts against the batch."""
        batch = self.batch or (1,)
        return np.broadcast_to(array, (*batch, *trailing))[np.unravel_index(index, batch)]

    def chart(self, name: str, index: Array, axes: int = 0) -> Chart:
        """A free parameter's chart, with `axes` of length one after the samples."""
        power = {"time": 1, "rate": -1}.get(self.model.unit(name), 0)
        prior = self.priors[name]
        parts = (self.pick(prior.low, index), self.pick(prior.high, index), self.pick(self.duration, index) ** power)
        return Chart(*(with_axes(part.astype(float), axes) for part in parts))

    def evidence(self, index: Array) -> Evidence:
        """Some samples as the kernels take them."""
        length = self.data.time.shape[-1]
        size = max(32, 1 << (length - 1).bit_length())  # padding is never read, so few sizes need compiling
        time, *others = (self.pick(column, index, (length,)).T.astype(float) for column in self.data.rows)
        rows = Rows(*(pad(column, size, fill=0.0) for column in (np.where(np.isfinite(time), time, 1.0), *others)))

        def picked(tree: Any) -> Any:
            return jax.tree.map(lambda array: self.pick(array, index).astype(float), tree)

        priors = {name: picked(p.density) if _is_kernel(p) else p.density for name, p in self.priors.items()}
        charts = {name: self.chart(name, index) for name in self.layout.free}
        return Evidence(rows, np.int64(length), charts, priors, picked(self.fixed))

    def gamma_shape(self, index: Array) -> Array:
        """The shape of the conjugate multiplier's conditional posterior."""
        assert self.layout.conjugate
        failures = self.pick(self.data.failed, index, self.data.time.shape[-1:]).sum(-1)
        return self.pick(self.priors[self.layout.conjugate].density.shape, index) + failures

    def lanes(self, nodes: int) -> int:
        """Samples in one call of a kernel. It never depends on the batch: one machine code gives the same bits."""
        return 1 if self.data.time.shape[-1] > _MANY_ROWS else max(8, lanes_for(nodes))


def lanes_for(nodes: int) -> int:
    """How many samples of so many nodes suit one call on this platform."""
    budget = _CALL_NODES.get(platform(), _ACCELERATOR_NODES)
    return max(1, budget >> (max(nodes, 512) - 1).bit_length())


def in_lanes(work: Callable[[Array], Any], count: int, lanes: int) -> Any:
    """`work` on `range(count)`, always `lanes` numbers at a time. Its results have those on their first axis."""
    parts = [work(np.minimum(np.arange(start, start + lanes), count - 1)) for start in range(0, count, lanes)]
    return jax.tree.map(lambda array: array[:count], joined(parts))


def with_axes(array: Array, axes: int) -> Array:
    """`array` with axes of length one added at the end."""
    return array.reshape(array.shape + (1,) * axes)


def _is_kernel(prior: Prior) -> bool:
    return isinstance(prior.density, PositiveKernel | NormalKernel)


def _shape(prior: Prior) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, (prior.low, prior.high, *(prior.density if _is_kernel(prior) else ()))))


def _kind(prior: Prior) -> str:
    if np.isfinite(prior.high).all():
        if np.all(prior.low > 0):
            return "log_between"
        return "between" if np.isfinite(prior.low).all() else "below"
    return "positive" if np.all(prior.low == 0) else "above" if np.isfinite(prior.low).all() else "real"
