"""Optax's L-BFGS on a tile of samples. Newton's method then judges the points that it reaches."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.numerics import Array
from jpalt.likelihood.problem import Problem
from jpalt.likelihood.terms import row_terms, without_blanks
from jpalt.model.data import Rows
from jpalt.model.model import Model, Params

_MOST_STEPS = 200
_GRADIENT = 1e-7


def lbfgs_position(model: Model, rows: Rows, fixed: Params, attempt: Array) -> Array:
    """The coordinates at which L-BFGS stops for one sample, whose columns are (rows,)."""
    import optax

    problem, live = Problem(model, rows, fixed), without_blanks(rows)

    def loss(position: Array) -> Array:
        gained, lost = (term.sum() for term in row_terms(model, problem.coordinates.params(list(position)), live))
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

    start = jnp.stack(problem.start(attempt))
    return lax.while_loop(lambda carry: carry[3], step, (start, solver.init(start), 0, True))[0]


def lbfgs_positions(model: Model, rows: Rows, fixed: Params, attempt: Array, count: Array) -> Array:
    """`lbfgs_position` for the first `count` lanes, one after another, since their line searches differ."""

    def solve(lane: Array) -> Array:
        own = jax.tree.map(lambda each: each[jnp.minimum(lane, len(each) - 1)], (rows, fixed, attempt))
        return lbfgs_position(model, *own)

    size = len(Problem(model, rows, fixed).coordinates.names)
    return lax.fori_loop(0, count, lambda lane, out: out.at[lane].set(solve(lane)), jnp.zeros((len(attempt), size)))
