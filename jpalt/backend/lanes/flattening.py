"""A jaxpr as one list of steps: calls are opened, and what nothing needs is dropped."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jpalt.backend.chunks import float64
from jpalt.backend.lanes.graph import UnsupportedError

_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_UNCHANGED = {"copy", "copy_p", "stop_gradient", "optimization_barrier", "name", "device_put"}
# Jitted functions of `base.numerics` that have a quicker form than their definition.
_KNOWN_BY_NAME = ("exp_as_pair", "log_of_pair")
_SEVERAL = object()


class Variable:
    """A value of the jaxpr. `value` is set for a constant, and `reused` if several loops will read it."""

    __slots__ = ("dtype", "reused", "shape", "value")

    def __init__(self, aval: Any, value: Any = None) -> None:
        self.shape, self.dtype, self.value, self.reused = aval.shape, aval.dtype, value, False


class Step(NamedTuple):
    name: str
    options: dict[str, Any]
    inputs: list[Variable]
    outputs: list[Variable]


class Flat(NamedTuple):
    inputs: list[Variable]
    steps: list[Step]
    outputs: list[Variable]


def flattened(closed: Any, elementwise: Container[str]) -> Flat:
    """The steps of a jaxpr. Those named in `elementwise` share a loop with the step that reads them."""
    jaxpr = getattr(closed, "jaxpr", closed)
    if jaxpr.effects:
        raise UnsupportedError("a side effect, such as jax.debug.print")
    inputs, steps = [Variable(each.aval) for each in jaxpr.invars], list[Step]()
    outputs = _open(closed, inputs, steps)
    readers: dict[Variable, object] = dict.fromkeys(outputs, _SEVERAL)
    needed = []
    for step in reversed(steps):
        found = [readers[each] for each in step.outputs if each in readers]
        if not found:
            continue
        for each in step.outputs:
            each.reused = readers.get(each) is _SEVERAL
        fused = step.name in elementwise and found[0] is found[-1] is not _SEVERAL
        reader = found[0] if fused else step
        for each in step.inputs:
            readers[each] = reader if readers.get(each, reader) is reader else _SEVERAL
        needed.append(step)
    return Flat(inputs, needed[::-1], outputs)


def _open(closed: Any, inputs: Sequence[Variable], steps: list[Step]) -> list[Variable]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[variable] = Variable(variable.aval, value)

    def read(atoms: Sequence[Any]) -> list[Variable]:
        return [Variable(each.aval, each.val) if isinstance(each, Literal) else known[each] for each in atoms]

    for equation in jaxpr.eqns:
        name, options, values = equation.primitive.name, equation.params, read(equation.invars)
        if name == "jit" and _is_known(options["name"], values, equation.outvars):
            name, options = options["name"], {}
        if name in _CALLS:
            values = _open(options[_CALLS[name]], values, steps)
        elif name == "call_hi_primitive":
            values = _open(_expansion(equation), values, steps)
        elif name == "custom_linear_solve":
            counts = options["const_lengths"]
            constants = values[counts.matvec + counts.vecmat :][: counts.solve]
            values = _open(options["jaxprs"].solve, constants + values[sum(counts) :], steps)
        elif name not in _UNCHANGED and not (
            name == "convert_element_type" and values[0].dtype == options["new_dtype"]
        ):
            steps.append(Step(name, options, values, [Variable(each.aval) for each in equation.outvars]))
            values = steps[-1].outputs
        known.update(zip(equation.outvars, values, strict=True))
    return read(jaxpr.outvars)


def _expansion(equation: Any) -> Any:
    """The jaxpr of one of the high-level primitives that newer versions of JAX have, such as `searchsorted`."""
    function = jax.jit(lambda *args: equation.primitive.bind(*args, **equation.params))
    with float64():
        return function.trace(*(each.aval for each in equation.invars)).lojax.jaxpr


def _is_known(name: str, inputs: list[Variable], outputs: Sequence[Any]) -> bool:
    """A derivative keeps the name, but has more arguments. Under `vmap` the arguments' axes may not line up."""
    if name not in _KNOWN_BY_NAME or (len(inputs), len(outputs)) != ((1, 2) if name == "exp_as_pair" else (2, 1)):
        return False
    return all(each.dtype == np.float64 and each.shape == outputs[0].aval.shape for each in inputs)
