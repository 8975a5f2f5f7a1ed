"""The highest log-likelihood by brute force: Nelder and Mead's search from a grid of starts.

It has its own formulas and coordinates and takes no derivatives, so it shares nothing with the solver but `batched`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import Ragged, batched, over_rows

STEPS = 110
FARTHEST = 16.0


def softplus(x: Any) -> Any:
    return jnp.maximum(x, 0.0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


def weibull(t: Any, middle: Any, x: list[Any]) -> tuple[Any, Any]:
    z = jnp.exp(x[0]) * jnp.log(t / middle)
    return x[0] - jnp.log(t) + z, jnp.exp(z)


def logistic(t: Any, middle: Any, x: list[Any]) -> tuple[Any, Any]:
    z = jnp.exp(x[0]) * jnp.log(t / middle) + (x[1] if len(x) > 1 else 0.0)
    return x[0] - jnp.log(t) - softplus(-z), softplus(z)


def lognormal(t: Any, middle: Any, x: list[Any]) -> tuple[Any, Any]:
    z = jnp.exp(x[0]) * jnp.log(t / middle) + x[1]
    tail = lax.erfc(jnp.abs(z) / math.sqrt(2)) / 2
    cumulative = jnp.where(
        jnp.abs(z) > 30, jnp.where(z > 0, jnp.nan, 0.0), -jnp.where(z < 0, jnp.log1p(-tail), jnp.log(tail))
    )
    return x[0] - jnp.log(t) - (z * z + math.log(2 * math.pi)) / 2 + cumulative, cumulative


def gied(t: Any, middle: Any, x: list[Any]) -> tuple[Any, Any]:
    q = jnp.exp(x[0]) * middle / t
    cumulative = -jnp.where(q > 1, jnp.log1p(-jnp.exp(-q)), jnp.log(-jnp.expm1(-q)))
    return jnp.log(q / t) - q + cumulative, cumulative


def gompertz(t: Any, middle: Any, x: list[Any]) -> tuple[Any, Any]:
    shape = (jnp.exp(x[0]) - jnp.exp(-x[0]) + 1e-12) / middle
    return shape * t, jnp.expm1(shape * t) / shape


# name: (log h and H, how many coordinates they take, whether a free factor multiplies H)
FAMILIES: dict[str, tuple[Callable[..., tuple[Any, Any]], int, bool]] = {
    "Weibull": (weibull, 1, True),
    "Exponential": (lambda t, middle, x: (0.0, t), 0, True),
    "LogNormal": (lognormal, 2, False),
    "LogLogistic": (logistic, 2, False),
    "GIED": (gied, 1, True),
    "Gompertz": (gompertz, 1, True),
    "BurrXII": (lambda t, middle, x: logistic(t, 1.0, x), 1, True),
    "ScaledBurrXII": (logistic, 2, True),
}


def log_likelihood(family: str, effect: str, rows: Ragged, middle: tuple[Any, Any], features: Any, x: list[Any]) -> Any:
    """`features[k]` times the last coordinates is the log factor of step k. `middle` is a time and its changes."""
    curves, size, has_multiplier = FAMILIES[family]
    logs = [sum(a * b for a, b in zip(step, x[size:], strict=True)) for step in features]

    def summed(clock: Callable[[Any], Any], time: Any, changes: list[Any]) -> Any:
        marks = [jnp.where(c > 0, clock(jnp.where(c > 0, jnp.minimum(time, c), time)), 0.0) for c in changes]
        rises = [end - start for start, end in itertools.pairwise([0.0, *marks, clock(time)])]
        return sum(jnp.exp(log) * rise for log, rise in zip(logs, rises, strict=True))

    centre = summed(lambda t: t, *middle) if effect == "time" else middle[0]

    def terms(row: Any) -> list[Any]:
        time, failed, units, changes = row
        if effect == "time":
            log_hazard, cumulative = curves(summed(lambda t: t, time, changes), centre, x[:size])
        else:
            log_hazard = curves(time, centre, x[:size])[0]
            cumulative = summed(lambda t: curves(t, centre, x[:size])[1], time, changes)
        log = logs[0]
        for change, later in zip(changes, logs[1:], strict=True):
            log = jnp.where(time > change, later, log)
        return [
            jnp.where(failed > 0, failed * (log_hazard + log), 0.0),
            jnp.where(units > 0, units * cumulative, 0.0),
            failed,
        ]

    gain, loss, failures = over_rows(terms, rows)
    value = gain + failures * (jnp.log(failures / loss) - 1) if has_multiplier else gain - loss
    # Further out, rounding makes peaks of its own.
    sound = (loss > 1e-130) & (loss < 1e130) & jnp.isfinite(value)
    for each in (*x[:1], *logs):
        sound &= jnp.abs(each) < FARTHEST
    return jnp.where(sound, value, -1e300)


def nelder_mead(function: Callable[[list[Any]], Any], start: list[Any]) -> list[Any]:
    """The best vertex, as its value and then its coordinates. Each turn of the loop evaluates one point."""
    size = len(start)

    def choose(condition: Any, yes: Any, no: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)

    def insert(vertices: list[list[Any]], new: list[Any]) -> list[list[Any]]:
        """In order, with the worst dropped."""
        kept = []
        for vertex in vertices[:-1]:
            first, new = choose(new[0] > vertex[0], (new, vertex), (vertex, new))
            kept.append(first)
        return [*kept, new]

    def turn(count: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        vertices, reflected = state
        worst, centre = vertices[-1], [sum(v[i] for v in vertices[:-1]) / size for i in range(1, size + 1)]
        building, reflecting = count <= size, (count - size) % 2 == 1
        stride = jnp.where(reflected[0] > vertices[0][0], 2.0, jnp.where(reflected[0] > worst[0], 0.5, -0.5))
        point = [c + jnp.where(reflecting, 1.0, stride) * (c - w) for c, w in zip(centre, worst[1:], strict=True)]
        point = choose(building, [x + 0.7 * (count == i) for i, x in enumerate(start)], point)
        tried = [function(point), *point]
        better = choose(~building & (reflected[0] > tried[0]) & (stride > 0), reflected, tried)
        return choose(reflecting & ~building, vertices, insert(vertices, better)), tried

    nothing = [jnp.asarray(-math.inf), *start]
    return lax.fori_loop(0, size + 1 + 2 * STEPS, turn, ([nothing] * (size + 1), nothing))[0][0]


def _highest(family: str, effect: str, rows: Ragged, middle: Any, features: Any, start: list[Any]) -> list[Any]:
    return nelder_mead(lambda x: log_likelihood(family, effect, rows, middle, features, x), start)


def highest(family: str, effect: str, data: Any, features: list[list[float]]) -> np.ndarray:
    """For each sample of a batch, the highest log-likelihood that any start reaches, and where."""
    size, count = FAMILIES[family][1], len(features[0])
    changes, failed = [np.asarray(each, float) for each in data.stress.changes], data.failed * 1.0
    rows = Ragged((data.time, failed, failed + data.censored, changes))
    middle = (data.time[:, data.time.shape[1] // 2], [each[:, data.time.shape[1] // 2] for each in changes])
    factors = (-8.0, -5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0) if count == 1 else (-4.0, 0.0, 3.0)
    run, best = batched(_highest, family, effect), np.full((1 + size + count, len(failed)), -math.inf)
    for sharpness, *slopes in itertools.product((-0.5, 1.5, 3.5) if size else (0.0,), *[factors] * count):
        found = np.array(run(rows, middle, features, [sharpness, -1.0][:size] + slopes))
        best = np.where(found[0] > best[0], found, best)
    return np.array(run(rows, middle, features, list(best[1:])))
