"""A jaxpr as one list of steps: its calls are inlined, and its dead code is dropped."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jpalt.backend import jax_internals
from jpalt.backend.jax_internals import Literal
from jpalt.backend.lanes.graph import UnsupportedError

# Primitives that call a jaxpr, with the parameter that holds it
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "optimization_barrier", "name", "device_put"}
# Jitted functions of `base.numerics` that have a rule of their own, which is quicker than their definition, with
# their numbers of arguments and of results
_INTRINSICS = {"exp_as_pair": (1, 2), "log_of_pair": (2, 1)}


class Variable:
    """A value of the jaxpr."""

    __slots__ = ("dtype", "is_reused", "shape", "value")

    def __init__(self, aval: Any, value: Any = None) -> None:
        self.shape = aval.shape
        self.dtype = aval.dtype
        self.value = value  # of a constant
        self.is_reused = False  # whether several loops will read it, which `fusion` finds out


class Step(NamedTuple):
    """One application of a primitive."""

    name: str
    options: dict[str, Any]
    inputs: list[Variable]
    outputs: list[Variable]


class Function(NamedTuple):
    """A jaxpr that holds no calls. The jaxprs of its loops and branches are still in its steps' options."""

    inputs: list[Variable]
    steps: list[Step]
    outputs: list[Variable]


def flattened(closed: Any) -> Function:
    jaxpr = jax_internals.opened(closed)
    if jaxpr.effects:
        raise UnsupportedError("a side effect, such as jax.debug.print")
    inputs = [Variable(each.aval) for each in jaxpr.invars]
    steps: list[Step] = []
    outputs = _inline(closed, inputs, steps)
    return Function(inputs, _live_steps(steps, outputs), outputs)


def _live_steps(steps: list[Step], outputs: list[Variable]) -> list[Step]:
    """The steps that the outputs need."""
    needed = set(outputs)
    live = []
    for step in reversed(steps):
        if not needed.isdisjoint(step.outputs):
            needed.update(step.inputs)
            live.append(step)
    return live[::-1]


def _inline(closed: Any, inputs: Sequence[Variable], steps: list[Step]) -> list[Variable]:
    """Append to `steps` those of a jaxpr that is called on `inputs`. Returns its outputs."""
    jaxpr = jax_internals.opened(closed)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, jax_internals.constants(closed), strict=True):
        known[variable] = Variable(variable.aval, value)

    def read(atoms: Sequence[Any]) -> list[Variable]:
        return [Variable(each.aval, each.val) if isinstance(each, Literal) else known[each] for each in atoms]

    for equation in jaxpr.eqns:
        results = _inline_equation(equation, read(equation.invars), steps)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _inline_equation(equation: Any, inputs: list[Variable], steps: list[Step]) -> list[Variable]:
    name = equation.primitive.name
    options = equation.params
    if name == "jit" and _is_intrinsic(options["name"], inputs, equation.outvars):
        name = options["name"]
        options = {}
    if name in _CALLS:
        return _inline(options[_CALLS[name]], inputs, steps)
    if name == "call_hi_primitive":
        return _inline(_expansion(equation), inputs, steps)
    if name == "custom_linear_solve":
        # The operands are the constants of four functions, and then the right-hand side. Only `solve` is run.
        counts = options["const_lengths"]
        first = counts.matvec + counts.vecmat
        constants = inputs[first : first + counts.solve]
        return _inline(options["jaxprs"].solve, constants + inputs[sum(counts) :], steps)
    if name in _IDENTITIES or (name == "convert_element_type" and inputs[0].dtype == options["new_dtype"]):
        return inputs
    outputs = [Variable(each.aval) for each in equation.outvars]
    steps.append(Step(name, options, inputs, outputs))
    return outputs


def _expansion(equation: Any) -> Any:
    """The jaxpr of one of the high-level primitives that newer versions of JAX have, such as `searchsorted`."""
    types = [each.aval for each in equation.invars]
    return jax_internals.lowered(lambda *args: equation.primitive.bind(*args, **equation.params), types)


def _is_intrinsic(name: str, inputs: list[Variable], outputs: Sequence[Any]) -> bool:
    """The name is not enough. A derivative keeps it but has more arguments, and under `vmap` axes may not line up."""
    if _INTRINSICS.get(name) != (len(inputs), len(outputs)):
        return False
    return all(each.dtype == np.float64 and each.shape == outputs[0].aval.shape for each in inputs)
