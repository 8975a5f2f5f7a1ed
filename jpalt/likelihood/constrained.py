"""The likelihood's maximum with a target held at a value: one round of an augmented Lagrangian."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jpalt.base.numerics import Array
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Taylor, partial, taylor
from jpalt.likelihood.problem import Problem
from jpalt.model.model import Params
from jpalt.model.targets import Target


def held_maximum(problem: Problem, target: Target, start: Params, held: Array, aim: Array, slack: Array) -> list[Array]:
    """Maximise log L - ((excess - aim) / slack)^2 / 2, where the excess is zero when the target equals `held`.

    Returns the log-likelihood (NaN if the search stalled), the excess, its slope in `held`, and the parameters.
    """
    model, coordinates = problem.model, problem.coordinates

    @jax.jit
    def excess(position: list[Array], value: Array) -> Array:
        return target.excess(model, coordinates.params(position), value)

    def penalty(position: list[Array]) -> Array:
        return 0.5 * ((excess(position, held) - aim) / slack) ** 2

    def evaluate(position: list[Array]) -> Taylor:
        return jax.tree.map(jnp.subtract, problem.evaluate(position), taylor(penalty, position))  # type: ignore[no-any-return]

    search = newton.begin(coordinates.position(start), held)
    search = search._replace(outcome=jnp.where(jnp.isnan(held), newton.STALLED, newton.RUNNING))
    search, _ = newton.climb(evaluate, lambda at: at, search, problem.failures + 1)
    # The multiplier is read off the excess, which therefore needs the last correction.
    at_peak = search.outcome == newton.PEAK
    position = [x + jnp.where(at_peak, step, 0.0) for x, step in zip(search.position, search.step, strict=True)]
    left, slope = partial(lambda value: excess(position, *value), 0)([held])
    height = jnp.where(search.outcome == newton.STALLED, jnp.nan, search.value + penalty(position))
    params = coordinates.params(position)
    return [height, left, slope, *(params[name] for name in model.parameters)]
