"""The distribution of a time of failure, from the growth of H at the nodes.

The failure has come when H has grown by an order statistic of unit exponentials. So each value of the distribution
function is one of log H, with that statistic and any conjugate multiplier as a random term (`conditional_laws.py`).

A term that is wide against the spacing of a grid makes the integrand smooth, and a plain sum over the nodes will do.
A quantile for which that misses the tolerance comes from a cosine series of log H, which costs ten times as much.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import batched
from jpalt.base.arrays import Array, ArrayT
from jpalt.bayes.batch import picked
from jpalt.bayes.integration.conditional_laws import Convolution, RandomTerm, score_in, series_below
from jpalt.bayes.integration.cosine_series import series_of
from jpalt.bayes.integration.distributions import Scale, Smooth, normal_density, quantile_error
from jpalt.bayes.integration.grid import Grid
from jpalt.bayes.integration.marginals import series_terms
from jpalt.bayes.integration.nodes import BLOCK, Nodes
from jpalt.bayes.prediction import Units
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress

# Copies of so many blocks stay in the processor's cache.
_BLOCKS_AT_ONCE = 1536
# The search leaves out nodes that weigh less than the heaviest by this factor times the tolerance,
_LIGHT = 0.005
# which counts as no looser than this.
_LOOSEST = 0.01


class _Past(NamedTuple):
    """The age that the units have reached, or None if they are new, and their history of stress."""

    age: Any
    stress: Stress


class _Block(NamedTuple, Generic[ArrayT]):
    """A block of nodes, the units' past and the time that they have `left`, and the arguments of `score_in`."""

    weight: ArrayT
    params: dict[str, ArrayT]
    past: _Past
    left: ArrayT
    table: tuple[ArrayT, ArrayT, ArrayT]


class _Piece(NamedTuple):
    """Some of the searches, which go through a kernel together.

    Attributes:
        searches: Their numbers.
        owner: For each block, the place of its search among those.
        rows: Each block's own place among the nodes.
        block: The kernel's argument.
    """

    searches: np.ndarray
    owner: np.ndarray
    rows: np.ndarray
    block: _Block[np.ndarray]


class _TailSums(NamedTuple):
    """Weighted sums: of the chance in the tail, of its slope in log time, and of the clipped score and its square."""

    chance: Any
    slope: Any
    score: Any
    square: Any


class _Blocks(NamedTuple):
    """Nodes as the kernels take them. Each sample has `lengths` consecutive blocks."""

    weight: np.ndarray
    params: dict[str, np.ndarray]
    lengths: np.ndarray

    def of(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the blocks of some samples, which may repeat: the place of each one's sample in `which`, and its own."""
        lengths = self.lengths[which]
        owner = np.repeat(np.arange(len(which)), lengths)
        shift = np.cumsum(self.lengths)[which] - np.cumsum(lengths)
        return owner, np.arange(len(owner)) + shift[owner]

    def at(self, rows: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The weights and the parameters of some blocks. Consecutive ones need no copy."""
        chosen = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows
        return self.weight[chosen], {name: x[chosen] for name, x in self.params.items()}

    def only(self, keep: np.ndarray) -> _Blocks:
        """The nodes that a mask keeps, packed closely, with weights that again add up to one."""
        first_nodes = BLOCK * (np.cumsum(self.lengths) - self.lengths)
        kept = np.flatnonzero(keep)
        counts = np.diff(np.searchsorted(kept, first_nodes), append=len(kept))
        lengths = np.maximum(-(-counts // BLOCK), 1)
        spare = BLOCK * lengths - counts
        places = np.arange(len(kept)) + np.repeat(np.cumsum(spare) - spare, counts)
        # A spare place repeats its sample's first node, without weight.
        source = np.repeat(first_nodes, BLOCK * lengths).reshape(-1, BLOCK)
        source.put(places, kept)
        weight = np.zeros(source.shape)
        weight.put(places, self.weight.take(kept))
        totals = np.add.reduceat(weight.sum(1), np.cumsum(lengths) - lengths)
        weight /= np.repeat(totals, lengths)[:, None]
        # A fixed parameter has one value for each block.
        params = {name: x.take(source if x.ndim > 1 else source[:, 0] // BLOCK) for name, x in self.params.items()}
        return _Blocks(weight, params, lengths)


class TimeToFailure(Smooth):
    """The distribution of the time, on the logarithm of the life that is left."""

    limit = 690.0
    close = 1e-5

    def __init__(self, nodes: Nodes, units: Units, tolerance: float) -> None:
        samples = nodes.samples
        count = len(nodes.index)
        own = picked((units.size, _Past(units.age, units.stress)), nodes.index)
        size, self._past = jax.tree.map(lambda each: np.broadcast_to(each, count), own)
        self._nodes = nodes
        self._units = units
        self._tolerance = tolerance
        self._term = None
        if nodes.collapsed:
            self._term = RandomTerm.of(samples.gamma_shape(nodes.index), -1, units.rank, size)
        elif units.rank:
            self._term = RandomTerm.of(np.ones(count), 0, units.rank, size)
        params = {name: x if x.shape == nodes.weight.shape else x[:, 0] for name, x in nodes.params().items()}
        self._all = _Blocks(nodes.weight, params, lengths=np.bincount(nodes.owner))

        age = 0.0 if self._past.age is None else self._past.age
        scale = Scale(
            value=lambda x: age + np.exp(x), coordinate=lambda time: np.log(time - age), log_slope=lambda x: x
        )
        last_time = np.broadcast_to(samples.sample.last.time, samples.count)[nodes.index]
        super().__init__(scale, centre=np.log(last_time), spread=np.ones(count))

    def cdf(self, which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a series of -log H at each of the times."""
        nodes = self._nodes
        owner, rows = self._all.of(which)
        copies = Nodes(
            samples=nodes.samples,
            index=nodes.index[which],
            given={},
            owner=owner,
            weight=nodes.weight[rows],
            collapsed=False,
            refinement=nodes.refinement,
        )
        run = batched(_minus_log_growth, nodes.samples.model, self._units.cause)
        values = run(picked(self._all.params, rows), picked(self._past, which[owner]), np.exp(at)[owner])
        # The time has come if the term + log_hazard - log H <= 0.
        threshold = np.full(len(which), -self._units.log_hazard)
        term = None if self._term is None else self._term.of_samples(which)
        centre = threshold if term is None else threshold - term.middle
        series = series_of(copies, values, centre, np.ones(len(which)), series_terms(nodes))
        each = np.arange(len(which))
        if term is None:
            probability = series_below(series, each, threshold)
            error = series.error
        else:
            probability, error = Convolution(series, term)(each, threshold)
        return probability, error + self._error_of_weights(probability, which)

    def _coordinate_at(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes = self._nodes
        if self._term is None:
            return super()._coordinate_at(probability)
        everyone = slice(None)
        least = self._error_of_weights(probability, everyone) + self._term.probability_error(probability, everyone)
        least = quantile_error(least, probability)
        if not isinstance(nodes, Grid):
            # Random nodes have no spacing to be sharp against, so the plain sum always serves.
            return self._roots(self._on_heavy_nodes, probability, self.close)[0], least

        # Newton's step from the root on the heavy nodes makes up for the others, and for a loose search.
        found, _ = self._roots(self._on_heavy_nodes, probability, min(self._tolerance, _LOOSEST) / 2)
        own = np.empty(found.shape)
        for place in np.ndindex(found.shape[:-1]):
            found[place], own[place] = self._on_all_nodes(nodes, found[place], probability[place])
        error = quantile_error(own, probability) + least
        # Where most of the error is that of the weights, only a finer grid helps.
        is_rough = ~np.isnan(probability) & ~(error <= np.maximum(self._tolerance, 2 * least))
        if is_rough.any():
            by_series = super()._coordinate_at(np.where(is_rough, probability, np.nan))
            found, error = np.where(is_rough, by_series, (found, error))
        return found, error

    def _error_of_weights(self, probability: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        return self._nodes.probability_error[which] * np.sqrt(np.abs(probability * (1 - probability)))

    @functools.cached_property
    def _heavy(self) -> _Blocks:
        nodes = self._nodes
        floor = _LIGHT * min(self._tolerance, _LOOSEST) * nodes.largest(nodes.weight)
        return self._all.only(nodes.weight > nodes.spread(floor))

    def _on_heavy_nodes(self, which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nearly the distribution function, with no estimate of its error."""
        found = np.empty(len(which))
        run = batched(_chance, self._nodes.samples.model, self._units.cause)
        for piece in self._pieces(self._heavy, which, at):
            found[piece.searches] = np.bincount(piece.owner, run(piece.block))
        return found, np.zeros(len(which))

    def _on_all_nodes(self, grid: Grid, at: np.ndarray, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a point near each sample's quantile to a nearer one, and the error of its probability, or NaN."""
        from scipy.special import ndtri

        which = np.flatnonzero(np.isfinite(at))
        sums = _TailSums(*np.full((len(_TailSums._fields), len(at)), np.nan))
        if not len(which):
            return at, sums.chance
        side = np.where(probability < 0.5, 1.0, -1.0)
        wanted = np.minimum(probability, 1 - probability)
        # Cut off here, the scores still show a step, but nodes that weigh far less than the tail do not pass for one.
        farthest = 4 * np.sqrt(self._variance_of_place / wanted)
        terms = np.zeros(grid.weight.shape)
        run = batched(_tail_terms, grid.samples.model, self._units.cause)
        for piece in self._pieces(self._all, which, at[which]):
            some = which[piece.searches]
            terms[piece.rows], by_block = run(*picked((side, farthest), some[piece.owner]), piece.block)
            for total, own in zip(sums, by_block, strict=True):
                total[some] = np.bincount(piece.owner, own)

        score = ndtri(sums.chance)
        step = side * (ndtri(wanted) - score) * normal_density(score) / sums.slope
        # No axis shows a sharp edge that runs along a diagonal. Were the weights normal and the score linear, the
        # integrand's spectrum would be wider across the edge by sqrt(1 + the score's variance), and this large there.
        diagonal = np.exp(-4 * np.pi**2 * self._variance_of_place / (1 + sums.square - sums.score**2))
        # The miss before the step counts in full, since H has a kink at each change of stress.
        error = sums.chance * (grid.errors(terms)[0] + diagonal) + np.abs(sums.chance - wanted)
        return at + step, np.where(np.isfinite(step), error, np.nan)

    @functools.cached_property
    def _variance_of_place(self) -> np.ndarray:
        """That of a node's place under the weights, along the axis where the grid is coarsest."""
        assert isinstance(self._nodes, Grid)
        least = np.full(len(self._nodes.index), np.inf)
        for places, sums in self._nodes.weight_profiles:
            # A running sum has a fixed order, so that a sample's bits do not depend on its neighbours.
            mean, square = (np.cumsum(sums * places[:, None] ** power, 0)[-1] for power in (1, 2))
            least = np.minimum(least, square - mean**2)
        return least

    def _pieces(self, nodes: _Blocks, which: np.ndarray, at: np.ndarray) -> Iterator[_Piece]:
        """The searches of the samples `which`, each `at` a point, in pieces that share one law of the random term."""
        term = self._term
        assert term is not None
        left = np.exp(at)
        order = np.argsort(term.row[which], kind="stable")
        ordered = which[order]
        is_new_law = np.diff(term.row[ordered]) != 0
        is_full = np.diff(np.cumsum(nodes.lengths[ordered]) // _BLOCKS_AT_ONCE) != 0
        # Where the samples start over, a piece would have to be copied.
        starts_over = (np.diff(ordered) < 0) & (len(nodes.weight) > _BLOCKS_AT_ONCE / 2)
        for searches in np.split(order, 1 + np.flatnonzero(is_new_law | is_full | starts_over)):
            some = which[searches]
            owner, rows = nodes.of(some)
            weight, params = nodes.at(rows)
            one = some[:1]
            block = _Block(
                weight=weight,
                params=params,
                past=picked(self._past, some[owner]),
                left=left[searches][owner],
                table=(term.scores[term.row[one]], term.start[one] + self._units.log_hazard, term.step[one]),
            )
            yield _Piece(searches, owner, rows, block)


def _minus_log_growth(model: LifeModel, cause: str | None, params: Params, past: _Past, left: Array) -> Array:
    """Minus the logarithm of what H gains in the time that is `left`, at a block of nodes."""
    if cause is not None:
        model, params = model.parts(params)[model.cause_index(cause)]
    if past.age is None:
        gained = model.cumulative_hazard(params, left, stress=past.stress)
    else:
        spent = jnp.where(past.age > 0, model.cumulative_hazard(params, past.age, stress=past.stress), 0.0)
        gained = model.cumulative_hazard(params, past.age + left, stress=past.stress) - spent
    return jnp.broadcast_to(-jnp.log(jnp.where(gained > 0, gained, 0.0)), BLOCK)


def _scores(model: LifeModel, cause: str | None, block: _Block[Array]) -> Array:
    """At each node, the normal score of the chance that the failure has come."""
    return score_in(*block.table, -_minus_log_growth(model, cause, block.params, block.past, block.left))


def _chance(model: LifeModel, cause: str | None, block: _Block[Array]) -> Array:
    """What a block adds to the probability that the failure has come."""
    return (block.weight * lax.erfc(_scores(model, cause, block) * -math.sqrt(0.5))).sum() / 2


def _tail_terms(
    model: LifeModel, cause: str | None, side: Array, farthest: Array, block: _Block[Array]
) -> tuple[Array, _TailSums]:
    """The weighted chances that the failure has come (`side` 1) or has not (-1), and their sums over the block."""
    score, rise = jax.jvp(lambda left: _scores(model, cause, block._replace(left=left)), (block.left,), (block.left,))
    terms = block.weight * lax.erfc(score * (side * -math.sqrt(0.5))) / 2
    density = jnp.where(jnp.isfinite(rise), rise, 0.0) * jnp.exp(score * score * -0.5) / math.sqrt(2 * math.pi)
    clipped = jnp.clip(score, -farthest, farthest)
    return terms, _TailSums(
        chance=terms.sum(),
        slope=(block.weight * density).sum(),
        score=(block.weight * clipped).sum(),
        square=(block.weight * (clipped * clipped)).sum(),
    )
