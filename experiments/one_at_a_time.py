"""Prediction bounds in the form of Prakash 2021 (equation 24) and Prakash 2022 (equations 23 to 27).

One parameter is averaged over its marginal posterior while the others are held at given values, and the resulting
cdf goes inside the formula for an order statistic. `Posterior.predict` gives the correct bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import betainc, betaincinv, ndtr

from experiments.measures import LEVELS, interval_row
from experiments.running import Rows
from jpalt.backend import Ragged, batched, over_rows

Cdf = Callable[[Any, dict[str, Any]], Any]
# A marginal posterior is read at these normal scores, and integrated on the finer ones. Quantiles further out need
# finer grids, and make the bounds no more accurate.
_KNOTS, _SCORES = np.linspace(-3, 3, 7), np.linspace(-4.5, 4.5, 37)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_SPLINE = CubicSpline(_KNOTS, np.eye(len(_KNOTS)))(_SCORES)
_FARTHEST = 7.2  # of asinh(log time), which reaches 1e290
_CLOSE = 1e-6


class Future(NamedTuple):
    """The `rank`-th failure among `size` new units at use conditions."""

    name: str
    rank: int
    size: int


def gied_cdf(log_time: Any, params: dict[str, Any]) -> Any:
    return -jnp.expm1(params["shape"] * jnp.log(-jnp.expm1(-params["scale"] * jnp.exp(-log_time))))


def burr_cdf(log_time: Any, params: dict[str, Any]) -> Any:
    return -jnp.expm1(-params["shape"] * jnp.logaddexp(0.0, params["power"] * log_time))


def _reaching(cdf: Cdf, name: str, held: dict[str, Any], nodes: Ragged, share: Any, start: Any) -> Any:
    """Where, in asinh(log time), one sample's averaged cdf reaches a share.

    Newton's method works on the log odds, which are nearly straight. Where it fails, the bracket is halved.
    """

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        here, low, high, moved = state
        log_time, stretch = jax.jvp(lambda x: (jnp.exp(x) - jnp.exp(-x)) / 2, (here,), (1.0,))

        def terms(node: tuple[Any, Any]) -> Any:
            return jax.jvp(lambda x: node[1] * cdf(x, held | {name: node[0]}), (log_time,), (stretch,))

        below, density = over_rows(terms, nodes)
        low, high = jnp.where(below < share, here, low), jnp.where(below < share, high, here)
        odds_ratio = below * (1 - share) / (share * (1 - below))
        ahead = here - jnp.log(odds_ratio) * below * (1 - below) / density
        trusted = (ahead >= low) & (ahead <= high) & (jnp.abs(ahead - here) < 0.8 * moved) & (density < np.inf)
        ahead = jnp.where(trusted, ahead, (low + high) / 2)
        return ahead, low, high, jnp.abs(ahead - here)

    return jax.lax.while_loop(lambda state: state[3] > _CLOSE, step, (start, -_FARTHEST, _FARTHEST, np.inf))[0]


def quantiles(posterior: Any, cdf: Cdf, name: str, held: dict[str, float], shares: Any) -> Any:
    """The times at which the cdf, averaged over one parameter, reaches some shares: a row for each sample."""
    proper = np.atleast_1d(posterior.proper)
    if name == "acceleration":
        # The papers' cdf is that at use conditions, so there is nothing to average over.
        nodes = Ragged((np.ones((1, 1)), np.ones((1, 1))))
    else:
        with np.errstate(divide="ignore"):  # a quantile below the range of float64 is 0
            knots = np.log(np.atleast_2d(posterior.quantile(name, ndtr(_KNOTS))))
        proper = proper & np.isfinite(knots).all(1)
        # Not a matrix product, after which the threads of BLAS would spin.
        logs = np.einsum("sk,nk->sn", knots[proper], _SPLINE).clip(-700, 700)  # or a tail leaves float64
        nodes = Ragged((np.exp(logs), _WEIGHTS[None]))
    times, found = np.full((len(proper), len(shares)), np.nan), np.zeros(len(nodes.columns[0]))
    for place in np.argsort(shares):
        found = batched(_reaching, cdf, name)(held, nodes, shares[place], found)
        times[proper, place] = np.exp(np.sinh(found))
    return times


def prediction_rows(
    posteriors: list[Any], cdf: Cdf, truth: dict[str, float], futures: list[Future], *, correct: bool = False
) -> Rows:
    """Lengths and coverages of the papers' bounds, with the other parameters held at `truth`.

    Coverage is the exact chance under `truth` that the future failure lies between a sample's bounds, averaged over
    the samples. With `correct`, the bounds of `Posterior.predict` are summarised too.
    """
    cases = [(future, level) for future in futures for level in LEVELS]
    tails = [(f.rank, f.size - f.rank + 1, (1 + side * level) / 2) for f, level in cases for side in (-1, 1)]
    shares = betaincinv(*np.transpose(tails))
    bounds = {
        f"papers_{name}": np.concatenate([quantiles(each, cdf, name, truth, shares) for each in posteriors])
        for name in posteriors[0].parameters
    }
    if correct:
        ends = [(1 + side * level) / 2 for level in LEVELS for side in (-1, 1)]
        found = [[each.predictive_quantile(ends, f.rank, f.size) for f in futures] for each in posteriors]
        bounds["predict_posterior"] = np.block(found)
    rows = []
    for method, times in bounds.items():
        for place, (future, level) in enumerate(cases):
            lower, upper = pair = times[:, 2 * place : 2 * place + 2].T
            with np.errstate(divide="ignore"):
                of_one_unit = batched(cdf)(np.log(pair).ravel(), truth).reshape(pair.shape)
            below = betainc(future.rank, future.size - future.rank + 1, of_one_unit)
            rows.append(interval_row(future.name, method, level, lower, upper, below[1] - below[0]))
    return rows
