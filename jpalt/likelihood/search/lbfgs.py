"""Optax's L-BFGS for one sample: a second solver, which uses no second derivatives."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array
from jpalt.likelihood.problem import Problem
from jpalt.likelihood.terms import row_terms, without_blanks

_MOST_STEPS = 200
_GRADIENT = 1e-7


def lbfgs_position(problem: Problem) -> list[Array]:
    """The coordinates at which L-BFGS stops."""
    import optax

    if not problem.names:
        return []
    live = without_blanks(problem.rows.columns)

    def loss(position: Array) -> Array:
        gained, lost = (term.sum() for term in row_terms(problem.model, problem.params(list(position)), live))
        value = (jnp.log(lost) if problem.multiplier else lost / problem.failures) - gained / problem.failures
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solver, value_and_gradient = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        position, state, steps, _ = carry
        value, gradient = value_and_gradient(position, state=state)
        move, state = solver.update(gradient, state, position, value=value, grad=gradient, value_fn=loss)
        better = optax.tree.get(state, "value") < value
        going = better & (jnp.abs(optax.tree.get(state, "grad")).max() > _GRADIENT) & (steps < _MOST_STEPS)
        return jnp.where(better, position + move, position), state, steps + 1, going

    start = jnp.stack(problem.start())
    first = start, solver.init(start), jnp.zeros((), int), jnp.bool_(True)
    return list(lax.while_loop(lambda carry: carry[3], step, first)[0])
