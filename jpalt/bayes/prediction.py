"""The times at which units fail: new ones, or those censored in the test itself."""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.base.errors import InputError, as_whole, broadcast_shapes
from jpalt.bayes.marginals import Marginal, Scale, terms_for
from jpalt.bayes.nodes import BLOCK, Nodes
from jpalt.bayes.noise import noise_of, with_noise
from jpalt.bayes.samples import Samples, picked
from jpalt.bayes.series import series_of
from jpalt.model.base import LifeModel
from jpalt.model.causes import cause_name
from jpalt.model.observations import flat_batch
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress, as_stress
from jpalt.model.targets import Quantile

_LOG_TIME_LIMIT = 690.0


class Units(NamedTuple):
    """The `rank`-th failure among `size` units that have survived to `age`. Arrays are as `batched` takes them.

    A rank of zero stands for the time at which the cumulative hazard has grown by exp(`log_hazard`).
    """

    name: str
    rank: int
    size: np.ndarray
    age: np.ndarray | None
    stress: Stress
    cause: str | None = None
    log_hazard: float = 0.0


def new_units(
    samples: Samples,
    rank: int,
    size: int,
    change_time: ArrayLike | None,
    stress: ArrayLike | Stress | None,
    cause: str | None,
) -> Units:
    """Two-sample prediction."""
    rank, size = as_whole("rank", rank), as_whole("size", size)
    if rank > size:
        raise InputError(f"rank is {rank}, but there are only {size} units. Give a rank from 1 to size.")
    history, model = as_stress(stress, change_time), samples.model
    model.check_stress(history, "the prediction has")
    what = "change_time" if stress is None else "stress"
    if broadcast_shapes({"the batch": samples.batch, what: history.shape}) != samples.batch:
        raise InputError(f"{what} has the shape {history.shape}. Give one, or one for each sample.")
    name = f"failure {rank} of {size} new units"
    if history.shape:
        name += " under stress"
    elif history.levels or history.changes:
        name += f" at {history.arguments()}" if history.levels else f" stressed from {history.change_time:g}"
    if cause is not None:
        cause = cause_name(cause)
        model.cause_index(cause)
        name += f", of {cause} alone"
    flat = history.map(lambda each: flat_batch(each, samples.batch))
    return Units(name, rank, np.full(1, size), None, flat if history.is_stressed else as_stress(), cause)


def censored_units(samples: Samples, rank: int, row: int | None) -> Units:
    """One-sample prediction. Rows that share the time and the stress of the last censored row count with it."""
    rank, rows = as_whole("rank", rank), samples.rows
    length = rows.shape[-1]
    if row is None:
        chosen = np.broadcast_to(np.where(rows.censored > 0, rows.time, -1.0), rows.shape).argmax(-1)[..., None]
    elif isinstance(row, numbers.Integral) and -length <= row < length:
        chosen = np.full((*rows.shape[:-1], 1), row)
    else:
        raise InputError(f"row is {row!r}, but it must be a whole number from 0 to {length - 1}.")
    columns = (rows.time, rows.stress, rows.censored)
    age, stress, size = jax.tree.map(lambda c: np.take_along_axis(np.broadcast_to(c, rows.shape), chosen, -1), columns)
    if row is None:
        same = jax.tree.leaves(jax.tree.map(np.equal, columns[:2], (age, stress)))
        size = (rows.censored * math.prod(same)).sum(-1, keepdims=True)
    where = "last" if row is None else f"in row {row}"
    if not samples.batch and size.item() < rank:
        raise InputError(f"rank is {rank}, but {size.item()} units were censored {where}. Choose another row or rank.")
    flat = jax.tree.map(lambda column: flat_batch(column[..., 0], samples.batch), (size, age, stress))
    return Units(f"failure {rank} of the units censored {where}", rank, *flat)


def share_failed(target: Quantile) -> Units:
    """A quantile of the life. It may be infinite, and has a kink at each change, but H at any one time is smooth."""
    log_hazard = math.log(-math.log1p(-target.at))
    return Units(target.name, 0, np.zeros(1), None, target.stress.map(np.atleast_1d), target.cause, log_hazard)


def time_to_failure(nodes: Nodes, units: Units) -> Marginal:
    """The distribution of the time, on the logarithm of the life that is left.

    The failure has come when H has grown by an order statistic of unit exponentials. So each value of the
    distribution function is one of log H, with that statistic and any conjugate multiplier as noise.
    """
    samples, count = nodes.samples, len(nodes.index)
    size, age, stress = jax.tree.map(lambda each: np.broadcast_to(each, count), picked(units[2:5], nodes.index))
    noise = None
    if nodes.collapsed or units.rank:
        shape = samples.gamma_shape(nodes.index) if nodes.collapsed else np.ones(count)
        noise = noise_of(shape, -int(nodes.collapsed), units.rank, size)
    # The time has come if noise + log_hazard - log H <= 0, which is decided around this value of -log H.
    centre = -units.log_hazard - (noise.middle if noise else np.zeros(count))
    params, run = nodes.params(), batched(_minus_log_growth, samples.model, units.cause)
    first_blocks = nodes.starts // BLOCK
    lengths = np.diff(first_blocks, append=len(nodes.owner))
    params = {name: value if value.shape == nodes.weight.shape else value[:, 0] for name, value in params.items()}

    def below(which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        owner = np.repeat(np.arange(len(which)), lengths[which])
        blocks = np.arange(len(owner)) + (first_blocks[which] - np.cumsum(lengths[which]) + lengths[which])[owner]
        copies = Nodes(samples, nodes.index[which], {}, owner, nodes.weight[blocks], False, nodes.level)
        values = run(picked(params, blocks), *picked((age, stress), which[owner]), np.exp(at)[owner])
        series = series_of(copies, values, centre[which], np.ones(len(which)), terms_for(nodes))
        own = noise and noise._replace(**{k: v[which] for k, v in noise._asdict().items() if k != "scores"})
        probability, error = with_noise(series, own)(np.arange(len(which)), np.full(len(which), -units.log_hazard))
        return probability, error + least[which] * np.sqrt(np.abs(probability * (1 - probability)))

    start, least = 0.0 if age is None else age, nodes.error
    scale = Scale(lambda x: start + np.exp(x), lambda value: np.log(value - start), lambda x: x)
    guess = np.log(np.broadcast_to(samples.sample.last.time, samples.count)[nodes.index])
    return Marginal(below, scale, guess, np.ones(count), _LOG_TIME_LIMIT, 1e-5)


def _minus_log_growth(
    model: LifeModel, cause: str | None, params: Params, age: Array | None, stress: Stress, left: Array
) -> Array:
    """Minus the logarithm of what H gains in the time that is `left`, at a block of nodes."""
    if cause is not None:
        model, params = model.parts(params)[model.cause_index(cause)]
    gained = model.cumulative_hazard(params, left if age is None else age + left, stress=stress)
    if age is not None:
        gained = gained - jnp.where(age > 0, model.cumulative_hazard(params, age, stress=stress), 0.0)
    return jnp.broadcast_to(-jnp.log(jnp.where(gained > 0, gained, 0.0)), BLOCK)
