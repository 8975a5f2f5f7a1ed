"""Every name that jpalt takes from outside JAX's stable interface.

JAX may change `jax.core`, `jax.extend` and `jax.interpreters` in any release. The linter allows them in this module
only, so this is the place to mend when it does.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core
from jax.extend.core import Literal, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from jpalt.backend.scope import float64

__all__ = [
    "Destination",
    "Literal",
    "Primitive",
    "array_type",
    "before_each_compilation",
    "constants",
    "define_lowering",
    "define_primitive",
    "has_started",
    "is_tracer",
    "jaxpr_as_fun",
    "jaxprs_in_params",
    "lowered",
    "opened",
    "outside_any_trace",
    "repeat_equation",
    "with_constants_as_arguments",
]

# Within this context, operations run at once, even if the caller is being traced by `jit`.
outside_any_trace = jax.core.eval_context


def is_tracer(value: object) -> bool:
    """Whether a value stands for an array under `jit`, `vmap` or `grad`."""
    return isinstance(value, jax.core.Tracer)


def has_started() -> bool:
    """Whether JAX has made its devices, and with them XLA's threads."""
    from jax._src import xla_bridge

    return xla_bridge.backends_are_initialized()


def before_each_compilation(function: Callable[[], None]) -> None:
    """Have a function called whenever XLA is about to compile. What it raises stops that."""

    def listener(event: str, value: float, **_: Any) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            function()

    jax.monitoring.register_scalar_listener(listener)


def opened(jaxpr: Any) -> Any:
    """The object that has a jaxpr's variables and equations. Older versions of JAX wrap it with its constants."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def constants(jaxpr: Any) -> Sequence[Any]:
    """The values of a jaxpr's `constvars`."""
    return getattr(jaxpr, "consts", ())


def with_constants_as_arguments(jaxpr: Any) -> Any:
    """The same jaxpr, taking what it had closed over as its first arguments."""
    if hasattr(jaxpr, "with_consts"):
        return jaxpr.with_consts([])
    inner = opened(jaxpr)
    return core.ClosedJaxpr(inner.replace(constvars=[], invars=[*inner.constvars, *inner.invars]), [])


def lowered(function: Callable[..., Any], types: Sequence[Any]) -> Any:
    """A function's jaxpr, with JAX's high-level primitives, such as `searchsorted`, written out in plain ones."""
    with float64():
        return jax.jit(function).trace(*types).lojax.jaxpr  # type: ignore[attr-defined]


def repeat_equation(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """The results of a jaxpr's equation for these inputs."""
    primitive = equation.primitive
    results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def array_type(shape: tuple[int, ...], dtype: Any, operands: Sequence[Any]) -> Any:
    """The type of a primitive's result. Under `shard_map`, it differs between devices if one of `operands` does."""
    widest = max(operands, key=lambda each: len(each.manual_axis_type.varying))
    sharding = widest.sharding.update(spec=jax.P())
    return widest.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)


def define_primitive(
    name: str,
    *,
    run: Callable[..., Sequence[Any]],
    result_types: Callable[..., Sequence[Any]],
    meaning: Callable[..., Sequence[Any]],
    mapped: Callable[..., Sequence[Any]],
) -> Primitive:
    """A primitive with several results. Each of the functions also takes its options, by keyword.

    Args:
        name: As it appears in a jaxpr.
        run: Its results for concrete operands.
        result_types: The types of its results, for the types of its operands.
        meaning: The same operation in plain JAX, which gives its derivatives.
        mapped: `mapped(operands, axes)` is the primitive under `vmap`, with the new axis first in each result.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(result_types)
    ad.primitive_jvps[primitive] = functools.partial(_derivative, meaning)
    batching.fancy_primitive_batchers[primitive] = functools.partial(_under_vmap, primitive, mapped)
    return primitive


@float64()
def _derivative(
    meaning: Callable[..., Sequence[Any]], operands: Sequence[Any], tangents: Sequence[Any], **options: Any
) -> tuple[list[Any], list[Any]]:
    moving = [position for position, each in enumerate(tangents) if not isinstance(each, ad.Zero)]

    def of_moving(*values: Any) -> list[Any]:
        every = list(operands)
        for position, value in zip(moving, values, strict=True):
            every[position] = value
        return list(meaning(*every, **options))

    values, slopes = jax.jvp(of_moving, [operands[n] for n in moving], [tangents[n] for n in moving])
    # The slope of a whole number has the type float0, and JAX expects a symbolic zero in its place.
    return values, [ad.Zero(jax.typeof(each)) if each.dtype == jax.dtypes.float0 else each for each in slopes]


@float64()
def _under_vmap(
    primitive: Primitive,
    mapped: Callable[..., Sequence[Any]],
    _axis: Any,
    operands: Sequence[Any],
    axes: Sequence[int | None],
    **options: Any,
) -> tuple[Sequence[Any], Sequence[int | None]]:
    if all(axis is None for axis in axes):
        results = primitive.bind(*operands, **options)
        return results, [None] * len(results)
    results = mapped(operands, axes, **options)
    return results, [0] * len(results)


class Destination(NamedTuple):
    """The program that a primitive is being compiled into."""

    is_exported: bool
    # How many devices XLA is to divide the work between. It is 1 under `shard_map`, where that is already done.
    device_count: int
    # Keeps an object for as long as the program exists.
    keep_alive: Callable[[object], None]


def define_lowering(primitive: Primitive, write: Callable[..., Sequence[Any]], platform: str | None = None) -> None:
    """Compile a primitive as `write(destination, *operands, **options)`, on one platform or by default on all."""

    @float64()
    def rule(context: Any, *operands: Any, **options: Any) -> Any:
        module = context.module_context
        destination = Destination(
            is_exported=module.lowering_parameters.for_export,
            device_count=getattr(module.axis_context, "num_devices", 1),
            keep_alive=module.add_keepalive,
        )
        # `shard_map` has by now checked which values differ between devices. A kernel's jaxpr was traced without
        # that part of their types, and would be refused if it met them.
        context = context.replace(avals_in=[_same_on_all_devices(each) for each in context.avals_in])
        function = functools.partial(write, destination, **options)
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)

    mlir.register_lowering(primitive, rule, platform=platform)


def _same_on_all_devices(array_type: Any) -> Any:
    return array_type.update(manual_axis_type=array_type.manual_axis_type.update(varying=frozenset()))
