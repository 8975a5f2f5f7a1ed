"""Optax's L-BFGS for one sample: a second solver, which uses no second derivatives."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array
from jpalt.likelihood.problem import Problem
from jpalt.likelihood.terms import row_terms, without_blanks

_MOST_STEPS = 200
_SMALL_GRADIENT = 1e-7


class _State(NamedTuple):
    position: Array
    solver: Any  # Optax's own state
    steps: Array
    goes_on: Array


def lbfgs_position(problem: Problem) -> Array:
    """The position at which L-BFGS stops."""
    import optax

    start = problem.start()
    if not problem.names:
        return start
    rows = without_blanks(problem.rows.columns)

    def cost(position: Array) -> Array:
        """Minus the log-likelihood for each failure, up to a constant."""
        log_hazard, cumulative_hazard = (
            term.sum() for term in row_terms(problem.model, problem.params(position), rows)
        )
        survival_part = jnp.log(cumulative_hazard) if problem.multiplier else cumulative_hazard / problem.failures
        value = survival_part - log_hazard / problem.failures
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solver = optax.lbfgs()
    value_and_gradient = optax.value_and_grad_from_state(cost)

    def step(state: _State) -> _State:
        value, gradient = value_and_gradient(state.position, state=state.solver)
        move, after = solver.update(gradient, state.solver, state.position, value=value, grad=gradient, value_fn=cost)
        is_better = optax.tree.get(after, "value") < value
        is_steep = jnp.abs(optax.tree.get(after, "grad")).max() > _SMALL_GRADIENT
        return _State(
            position=jnp.where(is_better, state.position + move, state.position),
            solver=after,
            steps=state.steps + 1,
            goes_on=is_better & is_steep & (state.steps < _MOST_STEPS),
        )

    first = _State(position=start, solver=solver.init(start), steps=jnp.zeros((), int), goes_on=jnp.bool_(True))
    return lax.while_loop(lambda state: state.goes_on, step, first).position
