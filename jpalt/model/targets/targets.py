"""The quantities that a test is run to learn: functions of the parameters, each with a range."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import Array, NumberOrArray, Numeric, NumericT
from jpalt.base.errors import InputError, as_floats, require, unknown
from jpalt.model.base import LifeModel
from jpalt.model.causes import cause_name
from jpalt.model.integrals import cumulative_hazard_by, incidence, mean_life, mean_residual_life
from jpalt.model.parameters import Bijector, Params
from jpalt.model.stress import Stress, as_stress

RANGES = {"real": (-math.inf, math.inf), "positive": (0.0, math.inf), "probability": (0.0, 1.0)}
# A target's attributes that hold arrays. All its others are static under `jit`.
_TRACED_ATTRIBUTES = ("at", "stress")


class Target:
    """A quantity of interest. Targets are pytrees, so a new time or probability does not recompile a kernel.

    `Reliability`, `Hazard`, `Quantile`, `MeanLife`, `MeanResidualLife`, `Incidence` and `Function` make one. Wherever a
    target is asked for, a parameter's name, text such as "B10" or a plain function of the parameters will also do.

    Attributes:
        name: What tables call it.
        range: "real", "positive" or "probability".

    Example:
        >>> import jpalt as jp
        >>> target = jp.Quantile(0.1)
        >>> isinstance(target, jp.Target), target.name, target.range
        (True, 'quantile(0.1)', 'positive')
    """

    name: str
    range: str

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def value(self, model: LifeModel, params: Params) -> Numeric:
        """The quantity at given parameters. It is traceable, checks nothing, and runs in the caller's precision.

        Args:
            model: A `Model` or `CompetingRisks`.
            params: A value for each parameter. Arrays broadcast with the target's times or probabilities.

        Returns:
            The quantity, as a JAX array.

        Example:
            >>> import jpalt as jp
            >>> round(float(jp.Hazard(2).value(jp.Model(jp.Exponential, None), {"rate": 0.5})), 3)
            0.5
        """
        raise NotImplementedError

    def unbounded(self, model: LifeModel, params: Params) -> Numeric:
        """The quantity on a scale with no ends: itself, its logarithm, or -log(-log p). It rises with the quantity."""
        value = self.value(model, params)
        if self.range == "real":
            return value
        if self.range == "positive":
            return jnp.log(value)
        return -jnp.log(-jnp.log(value))

    def excess(self, model: LifeModel, params: Params, unbounded: Numeric) -> Numeric:
        """A smooth function that is positive where the quantity exceeds a value on the unbounded scale."""
        return self.unbounded(model, params) - unbounded

    def check(self, model: LifeModel) -> None:
        """Refuse a model that does not have this quantity."""

    def bounded(self, unbounded: NumericT) -> NumericT | np.ndarray:
        """The way back from `unbounded`, for NumPy arrays."""
        with np.errstate(over="ignore"):
            if self.range == "real":
                return unbounded
            if self.range == "positive":
                return np.exp(unbounded)
            return np.exp(-np.exp(-unbounded))

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value of the quantity: those of its `range`, or a parameter's own bounds."""
        return RANGES[self.range]

    @property
    def has_ends(self) -> bool:
        """Whether either end is finite, so that the scale of `unbounded` is not the quantity's own."""
        return self.ends != RANGES["real"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the times or probabilities asked for: () for one."""
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))

    def __repr__(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        my_arrays, my_structure = jax.tree.flatten(self)
        other_arrays, other_structure = jax.tree.flatten(other)
        same_structure = operator.eq(my_structure, other_structure)
        return same_structure and all(map(np.array_equal, my_arrays, other_arrays))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def tree_flatten(self) -> tuple[list[Numeric], tuple[tuple[str, ...], tuple[Any, ...]]]:
        attributes = vars(self)
        traced = tuple(name for name in _TRACED_ATTRIBUTES if name in attributes)
        static = tuple((name, value) for name, value in attributes.items() if name not in traced)
        return [attributes[name] for name in traced], (traced, static)

    @classmethod
    def tree_unflatten(cls, structure: tuple[tuple[str, ...], tuple[Any, ...]], arrays: list[Numeric]) -> Target:
        traced, static = structure
        # The constructor's checks could not take traced arrays.
        target = cls.__new__(cls)
        vars(target).update(static)
        vars(target).update(zip(traced, arrays, strict=True))
        return target


class Parameter(Target):
    """One of the model's own parameters."""

    def __init__(self, name: str, range: str) -> None:
        self.name = name
        self.range = range

    def value(self, model: LifeModel, params: Params) -> Numeric:
        return params[self.name]


class BoundedParameter(Parameter):
    """A parameter with bounds. Its unbounded scale is its bijector's, and its `range` the narrower that holds it."""

    def __init__(self, name: str, bijector: Bijector) -> None:
        super().__init__(name, "positive" if bijector.low >= 0 else "real")
        self.bijector = bijector

    def unbounded(self, model: LifeModel, params: Params) -> Numeric:
        return self.bijector.to_real(params[self.name])

    def bounded(self, unbounded: NumericT) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(self.bijector.from_real(np.asarray(unbounded, float)))

    @property
    def ends(self) -> tuple[float, float]:
        return self.bijector.low, self.bijector.high


class Function(Target):
    """Any differentiable function of the parameters.

    Args:
        function: Takes a dict of scalar parameters and returns one number, using `jax.numpy`.
        name: What tables call it.
        range: "real", "positive" or "probability". By default, the narrowest that holds over a wide spread of
            parameter values.

    Raises:
        InputError: For an unknown range.

    Example:
        >>> import jpalt as jp
        >>> doubled = jp.Function(lambda p: 2 * p["rate"], name="twice the rate", range="positive")
        >>> float(doubled.value(jp.Model(jp.Exponential, None), {"rate": 0.25}))
        0.5
    """

    def __init__(
        self, function: Callable[[Mapping[str, Array]], Numeric], name: str | None = None, range: str = ""
    ) -> None:
        if range and range not in RANGES:
            raise unknown("range", range, RANGES)
        self.function = function
        self.range = range
        self.name = name or getattr(function, "__name__", "function").replace("<lambda>", "function")

    def value(self, model: LifeModel, params: Params) -> Array:
        def at_one_point(*values: Array) -> Array:
            point = dict(zip(model.parameters, values, strict=True))
            return jnp.asarray(self.function(point), float).reshape(())

        return jnp.vectorize(at_one_point)(*(params[name] for name in model.parameters))


class LifeTarget(Target):
    """A quantity of the life under some stress: the whole unit's, or the one it would have with one cause alone."""

    label: ClassVar[str]  # what text and tables call this kind of target
    at: np.ndarray | None = None  # the times or probabilities, if it takes any
    stress: Stress
    cause: str | None

    def _set_conditions(
        self, change_time: ArrayLike | None, stress: Stress | ArrayLike | None, cause: str | None
    ) -> None:
        self.stress = as_stress(stress, change_time)
        self.cause = None if cause is None else cause_name(cause)

    @property
    def change_time(self) -> NumberOrArray:
        """When the stress of a two-level test is raised; None at use conditions, or under levels of stress."""
        if self.stress.levels or not self.stress.changes:
            return None
        return self.stress.change_time

    @property
    def name(self) -> str:  # type: ignore[override]
        arguments = []
        if self.at is not None:
            arguments.append("..." if np.ndim(self.at) else f"{float(self.at):.12g}")
        if conditions := self.stress.arguments():
            arguments.append(conditions)
        if self.cause:
            arguments.append(f"cause={self.cause!r}")
        return f"{self.label}({', '.join(arguments)})" if arguments else self.label

    def check(self, model: LifeModel) -> None:
        if self.cause is not None:
            model.cause_index(self.cause)
        # A model without acceleration is the same at every change time.
        if self.stress.levels or model.neutral:
            model.check_stress(self.stress, f"the target {self.name} has", complete=False)

    def _life(self, model: LifeModel, params: Params) -> tuple[LifeModel, Params]:
        """The model and the parameters of the life that is meant: the whole unit's, or that of one cause alone."""
        if self.cause is None:
            return model, params
        return model.parts(params)[model.cause_index(self.cause)]


def _as_times(time: ArrayLike, *, may_be_zero: bool, may_be_infinite: bool) -> np.ndarray:
    times = as_floats("time", time).copy()
    allowed = times >= 0 if may_be_zero else times > 0
    rule = "it must be zero or more" if may_be_zero else "it must be positive"
    if not may_be_infinite:
        allowed &= times < math.inf
        rule += " and finite"
    require("time", times, allowed, rule)
    return times


class Reliability(LifeTarget):
    """The chance R(t) of surviving past a time.

    Args:
        time: From 0 to infinity; an array gives many points at once.
        change_time: When the stress of a two-level test is raised. By default the unit stays at use conditions.
        stress: A constant level or a `Stress`, for a model with a law.
        cause: Under competing risks, take this cause as if it were the only one.

    Raises:
        InputError: For a negative time, or both a change time and a stress.

    Example:
        >>> import jpalt as jp
        >>> jp.Reliability(1000, stress=353.15)
        reliability(1000, stress=353.15)
    """

    label = "reliability"
    range = "probability"
    at: np.ndarray

    def __init__(
        self,
        time: ArrayLike,
        change_time: ArrayLike | None = None,
        *,
        stress: Stress | ArrayLike | None = None,
        cause: str | None = None,
    ) -> None:
        self.at = _as_times(time, may_be_zero=True, may_be_infinite=True)
        self._set_conditions(change_time, stress, cause)

    def value(self, model: LifeModel, params: Params) -> Array:
        reached, exists = cumulative_hazard_by(*self._life(model, params), self.at, self.stress)
        return jnp.where(exists, jnp.exp(-reached), self.at == 0)

    def unbounded(self, model: LifeModel, params: Params) -> Array:
        reached, exists = cumulative_hazard_by(*self._life(model, params), self.at, self.stress)
        return jnp.where(exists, -jnp.log(reached), jnp.where(self.at == 0, jnp.inf, -jnp.inf))


class Hazard(LifeTarget):
    """The failure rate h(t).

    Args:
        time: Positive and finite; an array gives many points at once.
        change_time: When the stress of a two-level test is raised. By default the unit stays at use conditions.
        stress: A constant level or a `Stress`, for a model with a law.
        cause: Under competing risks, take the hazard that this cause would have if it were the only one. With a copula
            that is not the rate of its failures while the others act, which is the slope of `Incidence` over R(t).

    Raises:
        InputError: For a time that is not positive and finite, or both a change time and a stress.

    Example:
        >>> import jpalt as jp
        >>> jp.Hazard(2, change_time=1)
        hazard(2, change_time=1)
    """

    label = "hazard"
    range = "positive"
    at: np.ndarray

    def __init__(
        self,
        time: ArrayLike,
        change_time: ArrayLike | None = None,
        *,
        stress: Stress | ArrayLike | None = None,
        cause: str | None = None,
    ) -> None:
        self.at = _as_times(time, may_be_zero=False, may_be_infinite=False)
        self._set_conditions(change_time, stress, cause)

    def value(self, model: LifeModel, params: Params) -> Array:
        return jnp.exp(self.unbounded(model, params))

    def unbounded(self, model: LifeModel, params: Params) -> Numeric:
        life, own = self._life(model, params)
        return life.log_hazard(own, self.at, stress=self.stress)


class Quantile(LifeTarget):
    """The time by which a share of the units has failed. It is infinite if that share never does.

    Args:
        probability: The share: 0.1 gives the B10 life. An array gives many points at once.
        change_time: When the stress of a two-level test is raised. By default the unit stays at use conditions.
        stress: A constant level or a `Stress`, for a model with a law.
        cause: Under competing risks, take this cause as if it were the only one.

    Raises:
        InputError: For a share that is not between 0 and 1, or both a change time and a stress.

    Example:
        >>> import jpalt as jp
        >>> jp.Quantile(0.1, stress=3)
        quantile(0.1, stress=3)
    """

    label = "quantile"
    range = "positive"
    at: np.ndarray

    def __init__(
        self,
        probability: ArrayLike,
        change_time: ArrayLike | None = None,
        *,
        stress: Stress | ArrayLike | None = None,
        cause: str | None = None,
    ) -> None:
        self.at = as_floats("probability", probability).copy()
        require("probability", self.at, (self.at > 0) & (self.at < 1), "it must lie between 0 and 1: write 0.1 for B10")
        self._set_conditions(change_time, stress, cause)

    def value(self, model: LifeModel, params: Params) -> Array:
        life, own = self._life(model, params)
        return life.time_at(own, -jnp.log1p(-self.at), stress=self.stress)

    def excess(self, model: LifeModel, params: Params, unbounded: Numeric) -> Array:
        # Stays finite where the quantile itself is infinite.
        life, own = self._life(model, params)
        reached = life.cumulative_hazard(own, jnp.exp(unbounded), stress=self.stress)
        return jnp.log(-jnp.log1p(-self.at)) - jnp.log(reached)


class MeanLife(LifeTarget):
    """The mean time to failure. It is infinite where the tail is too heavy, or some units never fail.

    Args:
        change_time: When the stress of a two-level test is raised. By default the unit stays at use conditions.
        stress: A constant level or a `Stress`, for a model with a law.
        cause: Under competing risks, take this cause as if it were the only one.

    Raises:
        InputError: If both a change time and a stress are given.

    Example:
        >>> import jpalt as jp
        >>> fit = jp.fit(jp.Model(jp.Exponential, effect=None), jp.Data([1, 2, 6]))
        >>> round(fit.interval(jp.MeanLife()).estimate, 6)
        3.0
    """

    label = "mean_life"
    range = "positive"

    def __init__(
        self,
        change_time: ArrayLike | None = None,
        *,
        stress: Stress | ArrayLike | None = None,
        cause: str | None = None,
    ) -> None:
        self._set_conditions(change_time, stress, cause)

    def value(self, model: LifeModel, params: Params) -> Array:
        return mean_life(*self._life(model, params), self.stress)


class MeanResidualLife(LifeTarget):
    """The mean further life of a unit that has survived until a time: E[T - t | T > t].

    It is infinite where the mean life is. It is NaN where no unit survives so long, or if its integral does not
    converge.

    Args:
        time: Zero or more, and finite; an array gives many points at once.
        change_time: When the stress of a two-level test is raised. By default the unit stays at use conditions.
        stress: A constant level or a `Stress`, for a model with a law.
        cause: Under competing risks, take this cause as if it were the only one.

    Raises:
        InputError: For a time that is negative or infinite, or both a change time and a stress.

    Example:
        >>> import jpalt as jp
        >>> fit = jp.fit(jp.Model(jp.Exponential, effect=None), jp.Data([1, 2, 6]))
        >>> round(fit.interval(jp.MeanResidualLife(10)).estimate, 6)
        3.0
    """

    label = "mean_residual_life"
    range = "positive"
    at: np.ndarray

    def __init__(
        self,
        time: ArrayLike,
        change_time: ArrayLike | None = None,
        *,
        stress: Stress | ArrayLike | None = None,
        cause: str | None = None,
    ) -> None:
        self.at = _as_times(time, may_be_zero=True, may_be_infinite=False)
        self._set_conditions(change_time, stress, cause)

    def value(self, model: LifeModel, params: Params) -> Array:
        return mean_residual_life(*self._life(model, params), self.at, self.stress)


class Incidence(LifeTarget):
    """The cumulative incidence: the chance of having failed of one cause by a time, while the others also act.

    Args:
        time: From 0 to infinity.
        cause: One of the causes of a `CompetingRisks`.
        change_time: When the stress of a two-level test is raised. By default the unit stays at use conditions.
        stress: A constant level or a `Stress`, for a model with a law.

    Raises:
        InputError: Without a cause, for a negative time, or for both a change time and a stress.

    Example:
        >>> import jpalt as jp
        >>> jp.Incidence(5, "wear")
        incidence(5, cause='wear')
    """

    label = "incidence"
    range = "probability"
    at: np.ndarray

    def __init__(
        self,
        time: ArrayLike,
        cause: str,
        change_time: ArrayLike | None = None,
        *,
        stress: Stress | ArrayLike | None = None,
    ) -> None:
        if not cause_name(cause):
            raise InputError("An incidence needs a cause: write Incidence(5, 'wear'). For all, use Reliability.")
        self.at = _as_times(time, may_be_zero=True, may_be_infinite=True)
        self._set_conditions(change_time, stress, cause)

    def value(self, model: LifeModel, params: Params) -> Array:
        return incidence(model, params, model.cause_index(self.cause or ""), self.at, self.stress)


TargetLike: TypeAlias = str | Target | Callable[[Mapping[str, Array]], Numeric]
