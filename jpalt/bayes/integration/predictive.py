"""The distribution of a time of failure, from the growth of H at the nodes and the noise that it has to overcome."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import batched
from jpalt.base.arrays import Array, ArrayT
from jpalt.bayes.batch import picked
from jpalt.bayes.integration.conditional_laws import noise_of, score_in, with_noise
from jpalt.bayes.integration.cosine_series import series_of
from jpalt.bayes.integration.grid import Grid
from jpalt.bayes.integration.marginals import Marginal, Scale, bell, quantile_error, terms_for
from jpalt.bayes.integration.nodes import BLOCK, Nodes
from jpalt.bayes.prediction import Units
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress

_LOG_TIME_LIMIT = 690.0
_CLOSE = 1e-5
# Copies of so many blocks stay in the processor's cache.
_BLOCKS_AT_ONCE = 1536
# The search leaves out nodes that weigh less than the heaviest by this factor times the tolerance.
_LIGHT = 0.005


class _Block(NamedTuple, Generic[ArrayT]):
    """A block of nodes, the units' past and the time that they have `left`, and the arguments of `score_in`."""

    weight: ArrayT
    params: dict[str, ArrayT]
    age: ArrayT | None
    stress: Stress
    left: ArrayT
    noise: tuple[ArrayT, ArrayT, ArrayT]


class _Blocks(NamedTuple):
    """Nodes as the kernels take them. Each sample has `lengths` consecutive blocks."""

    weight: np.ndarray
    params: dict[str, np.ndarray]
    lengths: np.ndarray

    def of(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the blocks of some samples, which may repeat: the place of each one's sample in `which`, and its own."""
        lengths = self.lengths[which]
        owner = np.repeat(np.arange(len(which)), lengths)
        return owner, np.arange(len(owner)) + (np.cumsum(self.lengths)[which] - np.cumsum(lengths))[owner]

    def at(self, blocks: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The weights and the parameters of some blocks. Consecutive ones need no copy."""
        rows = slice(blocks[0], blocks[-1] + 1) if (np.diff(blocks) == 1).all() else blocks
        return self.weight[rows], {name: x[rows] for name, x in self.params.items()}

    def only(self, keep: np.ndarray) -> _Blocks:
        """The nodes that a mask keeps, packed closely, with weights that again add up to one."""
        firsts, kept = np.cumsum(self.lengths) - self.lengths, np.flatnonzero(keep)
        counts = np.diff(np.searchsorted(kept, BLOCK * firsts), append=len(kept))
        lengths = np.maximum(-(-counts // BLOCK), 1)
        spare = BLOCK * lengths - counts
        places = np.arange(len(kept)) + np.repeat(np.cumsum(spare) - spare, counts)
        source = np.repeat(BLOCK * firsts, BLOCK * lengths).reshape(-1, BLOCK)
        weight = np.zeros(source.shape)
        source.put(places, kept)
        weight.put(places, self.weight.take(kept))
        weight /= np.repeat(np.add.reduceat(weight.sum(1), np.cumsum(lengths) - lengths), lengths)[:, None]
        params = {name: x.take(source if x.ndim > 1 else source[:, 0] // BLOCK) for name, x in self.params.items()}
        return _Blocks(weight, params, lengths)


class TimeToFailure(Marginal):
    """The distribution of the time, on the logarithm of the life that is left.

    The failure has come when H has grown by an order statistic of unit exponentials. So each value of the
    distribution function is one of log H, with that statistic and any conjugate multiplier as noise.

    Noise that is wide against the spacing of a grid makes the integrand smooth, and a plain sum over the nodes will do.
    A quantile for which that misses the `tolerance` comes from a series of log H, which costs ten times as much.
    """

    def __init__(self, nodes: Nodes, units: Units, tolerance: float) -> None:
        samples, count = nodes.samples, len(nodes.index)
        size, age, stress = jax.tree.map(lambda each: np.broadcast_to(each, count), picked(units[2:5], nodes.index))
        self._nodes, self._units, self._tolerance, self._noise = nodes, units, tolerance, None
        if nodes.collapsed or units.rank:
            shape = samples.gamma_shape(nodes.index) if nodes.collapsed else np.ones(count)
            self._noise = noise_of(shape, -int(nodes.collapsed), units.rank, size)
        params = {name: x if x.shape == nodes.weight.shape else x[:, 0] for name, x in nodes.params().items()}
        self._all, self._history = _Blocks(nodes.weight, params, np.bincount(nodes.owner)), (age, stress)
        start = 0.0 if age is None else age
        scale = Scale(lambda x: start + np.exp(x), lambda value: np.log(value - start), lambda x: x)
        guess = np.log(np.broadcast_to(samples.sample.last.time, samples.count)[nodes.index])
        super().__init__(self._by_series, scale, guess, np.ones(count), _LOG_TIME_LIMIT, _CLOSE)

    def _coordinate_at(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes = self._nodes
        if self._noise is None:
            return super()._coordinate_at(probability)
        if not isinstance(nodes, Grid):
            # Draws all weigh the same, and their Monte Carlo error is all there is.
            found = self._roots(self._on_heavy_nodes, probability, _CLOSE)[0]
            return found, quantile_error(self._least_error(slice(None), probability), probability)
        # Newton's step from the root on the heavy nodes makes up for the others, and for a loose search.
        found = self._roots(self._on_heavy_nodes, probability, min(self._tolerance, 0.01) / 2)[0]
        rows = zip(found.reshape(-1, len(nodes.index)), probability.reshape(-1, len(nodes.index)), strict=True)
        found, own = np.stack([self._on_all_nodes(nodes, *row) for row in rows], 1).reshape(2, *found.shape)
        own, least = (quantile_error(each, probability) for each in (own, self._least_error(slice(None), probability)))
        error = own + least
        # Where most of the error is that of the weights, only a finer grid helps.
        rough = ~np.isnan(probability) & ~(error <= np.maximum(self._tolerance, 2 * least))
        if rough.any():
            by_series = super()._coordinate_at(np.where(rough, probability, np.nan))
            found, error = np.where(rough, by_series, (found, error))
        return found, error

    def _by_series(self, which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes, units, noise = self._nodes, self._units, self._noise
        owner, blocks = self._all.of(which)
        copies = Nodes(nodes.samples, nodes.index[which], {}, owner, nodes.weight[blocks], False, nodes.refinement)
        run = batched(_minus_log_growth, nodes.samples.model, units.cause)
        values = run(picked(self._all.params, blocks), *picked(self._history, which[owner]), np.exp(at)[owner])
        # The time has come if noise + log_hazard - log H <= 0, which is decided around this value of -log H.
        centre = -units.log_hazard - (noise.middle[which] if noise else np.zeros(len(which)))
        series = series_of(copies, values, centre, np.ones(len(which)), terms_for(nodes))
        own = noise and noise._replace(**{k: v[which] for k, v in noise._asdict().items() if k != "scores"})
        probability, error = with_noise(series, own)(np.arange(len(which)), np.full(len(which), -units.log_hazard))
        return probability, error + self._least_error(which, probability)

    def _least_error(self, which: np.ndarray | slice, probability: np.ndarray) -> np.ndarray:
        return self._nodes.probability_error(probability, which)

    @cached_property
    def _heavy(self) -> _Blocks:
        nodes = self._nodes
        floor = _LIGHT * min(self._tolerance, 0.01) * nodes.largest(nodes.weight)
        return self._all.only(nodes.weight > nodes.spread(floor))

    def _on_heavy_nodes(self, which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nearly the distribution function, with no estimate of its error."""
        found = np.empty(len(which))
        run = batched(_chance, self._nodes.samples.model, self._units.cause)
        for some, owner, _, block in self._pieces(self._heavy, which, at):
            found[some] = np.bincount(owner, run(block))
        return found, np.zeros(len(which))

    def _on_all_nodes(self, grid: Grid, at: np.ndarray, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a point near each sample's quantile to a nearer one, and the error of its probability, or NaN."""
        from scipy.special import ndtri

        which, side = np.flatnonzero(np.isfinite(at)), np.where(probability < 0.5, 1.0, -1.0)
        terms, sums = np.zeros(grid.weight.shape), np.full((4, len(at)), np.nan)
        if not len(which):
            return at, sums[0]
        # Cut off here, the scores still show a step, but nodes that weigh far less than the tail do not pass for one.
        wanted = np.minimum(probability, 1 - probability)
        farthest = 4 * np.sqrt(self._variance_of_place / wanted)
        run = batched(_tail_terms, grid.samples.model, self._units.cause)
        for some, owner, blocks, block in self._pieces(self._all, which, at[which]):
            terms[blocks], by_block = run(*picked((side, farthest), which[some][owner]), block)
            sums[:, which[some]] = [np.bincount(owner, each) for each in by_block]
        tail, slope, mean, square = sums
        step = side * (ndtri(wanted) - ndtri(tail)) * bell(ndtri(tail)) / slope
        # No axis shows a sharp edge that runs along a diagonal. Were the weights normal and the score linear, the
        # integrand's spectrum would be wider across the edge by sqrt(1 + the score's variance), and this large there.
        diagonal = np.exp(-4 * np.pi**2 * self._variance_of_place / (1 + square - mean**2))
        # The miss before the step counts in full, since H has a kink at each change of stress.
        error = tail * (grid.errors(terms)[0] + diagonal) + np.abs(tail - wanted)
        return at + step, np.where(np.isfinite(step), error, np.nan)

    @cached_property
    def _variance_of_place(self) -> np.ndarray:
        """That of a node's place under the weights, along the axis where the grid is coarsest."""
        assert isinstance(self._nodes, Grid)
        least = np.full(len(self._nodes.index), np.inf)
        for places, profile in self._nodes.weight_profiles:
            first, second = (np.cumsum(profile * places[:, None] ** power, 0)[-1] for power in (1, 2))
            least = np.minimum(least, second - first**2)
        return least

    def _pieces(
        self, nodes: _Blocks, which: np.ndarray, at: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, _Block[np.ndarray]]]:
        """Places in `which` that share one law of the noise, what `nodes.of` gives for them, and those blocks."""
        noise, left = self._noise, np.exp(at)
        assert noise is not None
        order = np.argsort(noise.row[which], kind="stable")
        laws, turns = noise.row[which[order]], np.cumsum(nodes.lengths[which[order]]) // _BLOCKS_AT_ONCE
        # Where the samples start over, a piece would have to be copied.
        starts_over = (np.diff(which[order]) < 0) & (len(nodes.weight) > _BLOCKS_AT_ONCE / 2)
        for some in np.split(order, 1 + np.flatnonzero(np.diff(laws) | np.diff(turns) | starts_over)):
            (owner, blocks), one = nodes.of(which[some]), which[some[:1]]
            table = noise.scores[noise.row[one]], noise.start[one] + self._units.log_hazard, noise.step[one]
            weight, params = nodes.at(blocks)
            history = picked(self._history, which[some][owner])
            yield some, owner, blocks, _Block(weight, params, *history, left[some][owner], table)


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


def _scores(model: LifeModel, cause: str | None, block: _Block[Array]) -> Array:
    """At each node, the normal score of the chance that the failure has come."""
    log_growth = -_minus_log_growth(model, cause, block.params, block.age, block.stress, block.left)
    return score_in(*block.noise, log_growth)


def _chance(model: LifeModel, cause: str | None, block: _Block[Array]) -> Array:
    """What a block adds to the probability that the failure has come."""
    return (block.weight * lax.erfc(_scores(model, cause, block) * -math.sqrt(0.5))).sum() / 2


def _tail_terms(
    model: LifeModel, cause: str | None, side: Array, farthest: Array, block: _Block[Array]
) -> tuple[Array, list[Array]]:
    """The weighted chances that the failure has come (`side` 1) or has not (-1), and four sums over the block.

    They are of those terms, of the density of the log of the time left, and of the score and its square, cut off at
    `farthest`.
    """
    score, rise = jax.jvp(lambda left: _scores(model, cause, block._replace(left=left)), (block.left,), (block.left,))
    terms = block.weight * lax.erfc(score * (side * -math.sqrt(0.5))) / 2
    density = jnp.where(jnp.isfinite(rise), rise, 0.0) * jnp.exp(score * score * -0.5) / math.sqrt(2 * math.pi)
    near = jnp.clip(score, -farthest, farthest)
    return terms, [terms.sum(), *((block.weight * each).sum() for each in (density, near, near * near))]
