"""Two rewrites of a traced computation. Both come after differentiation, so the derivatives are autodiff's own.

Formulas, users' included, are written with plain `jax.numpy`. A rewritten one should not be differentiated again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

from jpalt.backend import fastmath
from jpalt.base.numerics import Array

Rule: TypeAlias = Callable[[Any, list[Array]], Sequence[Array]]

_FAST: dict[str, Callable[..., Array]] = {
    "log": fastmath.log,
    "log1p": fastmath.log1p,
    "expm1": fastmath.expm1,
    "pow": fastmath.power,
    "log_of_pair": fastmath.log_of_pair,
    "exp_as_pair": fastmath.exp_as_pair,
}
_NAMED_CALLS = ("log_of_pair", "exp_as_pair")
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "closed_call": "call_jaxpr"}
_CONTROL_FLOW = {"while", "scan", "cond"}


def with_fast_math(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of arrays and pytrees of them, with the vectorised float64 functions of `fastmath`."""
    return _rewritten(function, lambda: _swap)


def with_shared_terms(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of scalars, with each distinct subexpression computed once.

    Every entry of a Hessian repeats the function and its gradient. XLA merges few of those repeats by itself.
    """
    return _rewritten(function, _Sharing)


def _rewritten(function: Callable[..., Any], new_rule: Callable[[], Rule]) -> Callable[..., Any]:
    @functools.wraps(function)
    def rewritten(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(new_rule(), traced, *jax.tree.leaves(args)))

    return rewritten


def _run(rule: Rule, closed: ClosedJaxpr, *args: Array) -> list[Array]:
    """Replay the equations that the outputs need through `rule`, entering calls."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(variables: Sequence[Any]) -> list[Array]:
        return [each.val if isinstance(each, Literal) else known[each] for each in variables]

    needed, live = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            live.append(equation)
    for equation in reversed(live):
        inputs, call = read(equation.invars), _CALLS.get(_name(equation))
        outputs = _run(rule, equation.params[call], *inputs) if call else rule(equation, inputs)
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _name(equation: Any) -> str:
    return str(equation.params["name"] if equation.params.get("name") in _NAMED_CALLS else equation.primitive.name)


def _bind(primitive: Any, inputs: list[Array], options: dict[str, Any]) -> Sequence[Array]:
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(options))
    return outputs if primitive.multiple_results else [outputs]  # type: ignore[no-any-return]


def _swap(equation: Any, inputs: list[Array]) -> Sequence[Array]:
    name, options = _name(equation), equation.params
    if name in _FAST and all(each.aval.dtype == jnp.float64 for each in equation.invars):
        return jax.tree.leaves(_FAST[name](*map(jnp.asarray, inputs)))
    if name in _CONTROL_FLOW:
        options = {key: _swap_inside(value) for key, value in options.items()}
    return _bind(equation.primitive, inputs, options)


def _swap_inside(option: Any) -> Any:
    if isinstance(option, ClosedJaxpr):
        return jax.make_jaxpr(functools.partial(_run, _swap, option))(*option.in_avals)
    return tuple(map(_swap_inside, option)) if type(option) is tuple else option


def _constant(value: Array) -> float | None:
    return None if isinstance(value, jax.Array) or np.ndim(value) else float(value)


class _Sharing:
    """A rule that remembers what it has computed, and turns quotients into products with one shared reciprocal."""

    def __init__(self) -> None:
        self._seen: dict[Any, tuple[Sequence[Array], Any]] = {}
        self._exponents: dict[int, Array] = {}

    def __call__(self, equation: Any, inputs: list[Array]) -> Sequence[Array]:
        name, result = _name(equation), equation.outvars[0].aval
        if result.dtype == jnp.float64 and not result.shape:
            if name == "convert_element_type" and (constant := _constant(inputs[0])) is not None:
                return [np.float64(constant)]
            if name == "convert_element_type" and equation.invars[0].aval.dtype == result.dtype:
                return inputs
            if name == "log" and id(inputs[0]) in self._exponents:
                return [self._exponents[id(inputs[0])]]
            if name == "mul":
                return [self._product(*inputs)]
            if name == "div":
                return [self._product(inputs[0], self._reciprocal(inputs[1]))]
            if name == "integer_pow" and (power := equation.params["y"]):
                base = inputs[0] if power > 0 else self._reciprocal(inputs[0])
                return [functools.reduce(self._product, [base] * abs(power))]
        options = () if name in _NAMED_CALLS else tuple(map(self._identify, equation.params.values()))
        outputs = self._once((name, options), lambda: _bind(equation.primitive, inputs, equation.params), inputs)
        if name == "exp":
            self._exponents[id(outputs[0])] = inputs[0]
        return outputs

    def _product(self, *factors: Array) -> Array:
        left, right = sorted(factors, key=self._order)
        if _constant(left) == 1 or _constant(right) == 1:
            return right if _constant(left) == 1 else left
        return self._once("mul", lambda: [lax.mul(left, right)], [left, right])[0]

    def _order(self, value: Array) -> int:
        """The order in which values were first multiplied, so that a b and b a are one term in every process."""
        return int(self._seen.setdefault(("order", self._identify(value)), ([len(self._seen)], value))[0][0])

    def _reciprocal(self, value: Array) -> Array:
        return self._once("reciprocal", lambda: [lax.div(np.float64(1), value)], [value])[0]

    def _once(self, operation: Any, compute: Callable[[], Sequence[Array]], inputs: list[Array]) -> Sequence[Array]:
        key = (operation, *map(self._identify, inputs))
        if key not in self._seen:
            self._seen[key] = compute(), inputs  # the inputs are kept so that their ids stay theirs
        return self._seen[key][0]

    @staticmethod
    def _identify(value: Any) -> Any:
        if isinstance(value, int | float | np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
            return np.asarray(value).dtype.str, np.asarray(value).tobytes()
        return repr(value) if isinstance(value, tuple | str | np.dtype) else id(value)
