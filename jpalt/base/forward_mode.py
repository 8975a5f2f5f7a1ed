"""Reverse-mode derivatives for a function that only the forward mode can differentiate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jpalt.base.arrays import Array


def differentiated_forwards(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for a function that works element by element, with derivatives in every mode.

    JAX cannot reverse a `while_loop`. So the partial derivatives are found forwards, and a change of the result is
    their sum with the changes of the arguments, which JAX can reverse. Forward mode also lets a `where` hide a NaN.
    Whatever is traced must be among the arguments.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def of_leaves(*leaves: Array) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    return _with_partials(of_leaves)(*(jnp.asarray(leaf, float) for leaf in leaves))


def _with_partials(function: Callable[..., Any]) -> Callable[..., Any]:
    def rule(values: Sequence[Array], changes: Sequence[Any]) -> tuple[Any, Any]:
        moved = [place for place, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def value_and_partials(*values: Array) -> tuple[Any, list[Any]]:
            def shifted(*shifts: Array) -> Any:
                by_place = dict(zip(moved, shifts, strict=True))
                return function(*(x + by_place[place] if place in by_place else x for place, x in enumerate(values)))

            def along(direction: Array) -> tuple[Any, Any]:
                return jax.jvp(shifted, (jnp.zeros(()),) * len(moved), tuple(direction))

            value, partials = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moved)))
            return value, [jax.tree.map(lambda each, k=k: each[k], partials) for k in range(len(moved))]

        def combined(*partials: Array) -> Any:
            return sum(partial * changes[place] for place, partial in zip(moved, partials, strict=True))

        # Wrapped again, so that derivatives of any order can be reversed.
        value, partials = _with_partials(value_and_partials)(*values)
        return value, jax.tree.map(combined, *partials)

    wrapped = jax.custom_jvp(lambda *values: function(*values))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
