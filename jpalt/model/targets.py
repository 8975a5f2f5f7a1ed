"""The quantities that a test is run to learn: functions of the parameters, each with a range."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_change_time, as_floats, require, unknown
from jpalt.base.numerics import Array
from jpalt.model.model import Model, Params

RANGES = {"real": (-math.inf, math.inf), "positive": (0.0, math.inf), "probability": (0.0, 1.0)}


class Target:
    """A quantity of interest. Targets are pytrees, so a new time or probability does not recompile a kernel.

    Attributes:
        name: What tables call it.
        range: "real", "positive" or "probability".
    """

    name: str
    range: str

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def value(self, model: Model, params: Params) -> Array:
        """The quantity itself; traceable."""
        raise NotImplementedError

    def unbounded(self, model: Model, params: Params) -> Array:
        """The quantity on a scale with no ends: itself, its logarithm, or -log(-log p). It rises with the quantity."""
        value = self.value(model, params)
        return (
            value if self.range == "real" else jnp.log(value) if self.range == "positive" else -jnp.log(-jnp.log(value))
        )

    def excess(self, model: Model, params: Params, unbounded: Array) -> Array:
        """A smooth function that is positive where the quantity exceeds a value on the unbounded scale."""
        return self.unbounded(model, params) - unbounded

    def bounded(self, unbounded: Array) -> Array:
        """The way back from `unbounded`, for NumPy arrays."""
        with np.errstate(over="ignore"):
            if self.range == "real":
                return unbounded
            return np.exp(unbounded) if self.range == "positive" else np.exp(-np.exp(-unbounded))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the times or probabilities asked for: () for one."""
        leaves = self.tree_flatten()[0]
        return np.broadcast_shapes(*(np.shape(leaf) for leaf in leaves if leaf is not None)) if leaves else ()

    def __repr__(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        (mine, my_kind), (theirs, their_kind) = jax.tree.flatten(self), jax.tree.flatten(other)
        return {my_kind} == {their_kind} and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def tree_flatten(self) -> tuple[list[Array], tuple[tuple[str, ...], tuple[Any, ...]]]:
        arrays = {key: vars(self)[key] for key in ("at", "change_time") if key in vars(self)}
        return list(arrays.values()), (tuple(arrays), tuple(i for i in vars(self).items() if i[0] not in arrays))

    @classmethod
    def tree_unflatten(cls, static: tuple[tuple[str, ...], tuple[Any, ...]], arrays: list[Array]) -> Target:
        target = cls.__new__(cls)
        vars(target).update(static[1], **dict(zip(static[0], arrays, strict=True)))
        return target


class Parameter(Target):
    """One of the model's own parameters."""

    def __init__(self, name: str, range: str) -> None:
        self.name, self.range = name, range

    def value(self, model: Model, params: Params) -> Array:
        return params[self.name]


class Function(Target):
    """Any differentiable function of the parameters.

    Args:
        function: Takes a dict of scalar parameters and returns one number, using `jax.numpy`.
        name: What tables call it.
        range: "real", "positive" or "probability". By default, the narrowest that holds over a wide spread of
            parameter values.
    """

    def __init__(self, function: Callable[[Params], Array], name: str | None = None, range: str = "") -> None:
        if range and range not in RANGES:
            raise unknown("range", range, RANGES)
        self.function, self.range = function, range
        self.name = name or getattr(function, "__name__", "function").replace("<lambda>", "function")

    def value(self, model: Model, params: Params) -> Array:
        def scalar(*values: Array) -> Array:
            return jnp.asarray(self.function(dict(zip(model.parameters, values, strict=True))), float).reshape(())

        return jnp.vectorize(scalar)(*(params[name] for name in model.parameters))


class _AtPoint(Target):
    """A quantity at a time or probability, at use conditions unless a change time is given."""

    at: Array
    change_time: Array

    def __init__(self, time: ArrayLike, change_time: ArrayLike | None = None) -> None:
        self.at = as_floats("time", time).copy()
        require("time", self.at, (self.at > 0) & (self.at < math.inf), "it must be positive and finite")
        self.change_time = None if change_time is None else as_change_time(change_time).copy()

    @property
    def name(self) -> str:  # type: ignore[override]
        points = [self.at] if self.change_time is None else [self.at, self.change_time]
        shown = ["..." if np.ndim(point) else f"{float(point):.12g}" for point in points]
        return f"{type(self).__name__.lower()}({', change_time='.join(shown)})"

    @property
    def _change(self) -> Array:
        return math.inf if self.change_time is None else self.change_time


class Reliability(_AtPoint):
    """The chance R(t) of surviving past `time`, at use conditions or with the stress raised at `change_time`."""

    range = "probability"

    def value(self, model: Model, params: Params) -> Array:
        return jnp.exp(-model.cumulative_hazard(params, self.at, self._change))

    def unbounded(self, model: Model, params: Params) -> Array:
        return -jnp.log(model.cumulative_hazard(params, self.at, self._change))


class Hazard(_AtPoint):
    """The failure rate h(t) at `time`, at use conditions or with the stress raised at `change_time`."""

    range = "positive"

    def value(self, model: Model, params: Params) -> Array:
        return jnp.exp(self.unbounded(model, params))

    def unbounded(self, model: Model, params: Params) -> Array:
        return model.log_hazard(params, self.at, self._change)


class Quantile(_AtPoint):
    """The time by which the share `probability` has failed: 0.1 gives the B10 life. Infinite if it never does."""

    range = "positive"

    def __init__(self, probability: ArrayLike, change_time: ArrayLike | None = None) -> None:
        values = as_floats("probability", probability)
        require("probability", values, (values > 0) & (values < 1), "it must lie between 0 and 1: write 0.1 for B10")
        super().__init__(values, change_time)

    def value(self, model: Model, params: Params) -> Array:
        return model.time_at(params, -jnp.log1p(-self.at), self._change)

    def excess(self, model: Model, params: Params, unbounded: Array) -> Array:
        # Stays finite where the quantile itself is infinite.
        reached = model.cumulative_hazard(params, jnp.exp(unbounded), self._change)
        return jnp.log(-jnp.log1p(-self.at)) - jnp.log(reached)


TargetLike: TypeAlias = str | Target | Callable[[Params], Array]
_BY_NAME: dict[str, Callable[[float], Target]] = {"reliability": Reliability, "hazard": Hazard, "quantile": Quantile}


def as_target(model: Model, target: TargetLike) -> Target:
    """A `Target` from a parameter's name, text such as "quantile(0.1)", or a function of the parameters."""
    if isinstance(target, str):
        return _parse(model, target)
    if isinstance(target, Function) and not target.range:
        return Function(target.function, target.name, _find_range(model, target.function))
    if isinstance(target, Target):
        return target
    if callable(target) and not isinstance(target, type):
        return Function(target, range=_find_range(model, target))
    raise InputError(
        f"{target!r} is not a target. Give a parameter's name, jp.Reliability(t), jp.Hazard(t), jp.Quantile(p) "
        "or a function of the parameters."
    )


def _parse(model: Model, text: str) -> Target:
    if text in model.parameters:
        return Parameter(text, "positive" if model.is_positive(text) else "real")
    call = re.fullmatch(r"\s*(\w+)\s*\(\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*\)\s*", text.lower())
    if call and call[1] in _BY_NAME:
        return _BY_NAME[call[1]](float(call[2]))
    raise unknown("target", text, (*model.parameters, "reliability(T)", "hazard(T)", "quantile(P)"))


@lru_cache(maxsize=64)
def _find_range(model: Model, function: Callable[[Params], Array]) -> str:
    spread = np.random.default_rng(0).normal(size=(len(model.parameters), 2048)) * np.tile([0.5, 2, 8, 20], 512)
    params = {
        n: np.exp(x) if model.is_positive(n) else np.sinh(x) for n, x in zip(model.parameters, spread, strict=True)
    }
    try:
        with jax.enable_x64(True), jax.debug_nans(False):
            values = np.asarray(jax.jit(lambda p: Function(function).value(model, p))(params))
    except KeyError as error:
        raise unknown("parameter", error.args[0], model.parameters) from error
    except TypeError as error:
        raise InputError(
            "A target function must take one dict of parameters and return one number, using jax.numpy in place of "
            f"math or NumPy, and jnp.where in place of if. JAX said: {str(error).splitlines()[0]}"
        ) from error
    return "real" if (values < 0).any() else "positive" if (values > 1).any() else "probability"
