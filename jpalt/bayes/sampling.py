"""Posteriors by Markov chains: NumPyro's NUTS, and Metropolis-Hastings across samples and chains at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.errors import InputError
from jpalt.base.numerics import Array
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.bayes.cloud import Cloud
from jpalt.bayes.density import Evidence, Layout, gamma_shape, log_density, or_impossible
from jpalt.bayes.metropolis import metropolis
from jpalt.bayes.posterior_grid import Frame
from jpalt.bayes.problem import Problem, in_lanes
from jpalt.bayes.quadrature import Question
from jpalt.bayes.results import columns_of
from jpalt.bayes.rules import Chains
from jpalt.runtime import kernel, map_chunks

_MOST_BYTES = 1 << 31
_CHUNK_DRAWS = 1 << 17
_METROPOLIS_LANES = 32
_MIXED, _ENOUGH = 1.05, 100


class Settings(NamedTuple):
    """The length and number of the chains."""

    draws: int
    warmup: int
    chains: int


class _Run(NamedTuple):
    """Chains are first."""

    points: Array  # (chains, coordinates, draws)
    diverging: Array
    acceptance: Array


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Tabular):
    """Whether a sampler's chains can be trusted.

    Attributes:
        r_hat: Split R-hat of each parameter's normal scores. Near 1 when the chains agree.
        effective_size: How many independent draws those scores are worth.
        divergences: How many of NUTS's trajectories diverged after the warm-up.
        acceptance: The mean probability of accepting a proposal.
    """

    r_hat: dict[str, Array]
    effective_size: dict[str, Array]
    divergences: Array
    acceptance: Array

    def _table(self) -> Table:
        count = np.size(self.divergences)
        columns = {"sample": np.tile(np.arange(count), len(self.r_hat))} if np.ndim(self.divergences) else {}
        columns["parameter"] = np.repeat(list(self.r_hat), count).tolist()
        columns |= columns_of(r_hat=list(self.r_hat.values()), effective_size=list(self.effective_size.values()))
        return Table("Sampler diagnostics", columns, [f"Divergences: {np.sum(self.divergences):,}."])


class Sampler:
    """Runs the chains of every usable sample, and answers questions from their draws."""

    def __init__(
        self,
        problem: Problem,
        frame: Frame,
        usable: Array,
        method: str,
        settings: Settings,
        stream: np.random.SeedSequence,
        start: int,
    ) -> None:
        self.problem, self.method, self.settings, self._usable = problem, method, settings, usable
        layout, count, (draws, warmup, chains) = problem.layout, problem.count, settings
        self._names = (*layout.free, *([layout.conjugate] if layout.conjugate else []))
        if (size := 8 * len(self._names) * chains * (count * draws + 8 * warmup)) > _MOST_BYTES:
            raise InputError(
                f"The draws of {count:,} samples would take {size / 1e9:.1f} GB, and the limit is "
                f"{_MOST_BYTES / 1e9:.1f}. Use quadrature, fewer draws, or part of the batch at a time with start=."
            )
        self._points = np.full((count, chains, len(self._names), draws), np.nan)
        self._diverging, acceptance = np.zeros((count, chains, draws), bool), np.full((count, chains), np.nan)
        mixing, index = np.full((2, count, len(self._names)), np.nan), np.flatnonzero(usable)
        run, key = kernel(SAMPLERS[method], layout, warmup, draws), stream.generate_state(2, np.uint32)
        lanes = 1 if method == "nuts" else min(_METROPOLIS_LANES, problem.lanes(1))

        def some(chunk: slice) -> None:
            def call(which: Array) -> _Run:
                samples, chain = index[(chunk.start + which) // chains], (chunk.start + which) % chains
                centred = Frame(*(np.moveaxis(array[samples], 0, -1) for array in frame))
                return run(problem.evidence(samples), centred, key, start + samples, chain)

            numbers = np.arange(chunk.start, chunk.stop)
            where = index[numbers // chains], numbers % chains
            self._points[where], self._diverging[where], acceptance[where] = in_lanes(call, len(numbers), lanes)

        def judge(chunk: slice) -> None:
            mixing[:, index[chunk]] = _mixing(self._points[index[chunk]])

        map_chunks(some, len(index) * chains, lanes)
        map_chunks(judge, len(index), max(1, _CHUNK_DRAWS // (chains * draws)))
        self._r_hat, self._effective_size = mixing
        self.error = self._effective_size.min(1) ** -0.5
        r_hat, effective_size = (
            {name: self._shaped(array[:, self._names.index(name)]) for name in problem.names} for array in mixing
        )
        totals = self._shaped(self._diverging.sum((1, 2))), self._shaped(acceptance.mean(1))
        self.diagnostics = Diagnostics(r_hat, effective_size, *totals)

    def answer(self, question: Question, shape: tuple[int, int], wanted: Array, expands: bool = False) -> Array:
        """As `Quadrature.answer`. The draws hold the multiplier already, so nothing expands."""
        answers, index = np.full((self.problem.count, *shape), np.nan), np.flatnonzero(wanted)

        def work(chunk: slice) -> None:
            with np.errstate(all="ignore"):
                answers[index[chunk]] = question(self._cloud(index[chunk]), np.arange(shape[0]))

        map_chunks(work, len(index), max(1, _CHUNK_DRAWS // (self.settings.chains * self.settings.draws)))
        return answers

    def draws(self) -> dict[str, Array]:
        """Each parameter's draws, as (*batch, chains, draws)."""
        cloud, shape = self._cloud(np.arange(self.problem.count)), (self.settings.chains, self.settings.draws)
        return {name: cloud.value(name).reshape(self.problem.batch + shape) for name in self.problem.names}

    def to_arviz(self) -> Any:
        """The draws and the divergences as ArviZ `InferenceData`."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ. Install it with: pip install 'arviz<1'") from None

        def chains_first(array: Array) -> Array:
            return np.moveaxis(array, (-2, -1), (0, 1))

        diverging = self._diverging.reshape(self.problem.batch + self._diverging.shape[1:])
        posterior = {name: chains_first(array) for name, array in self.draws().items()}
        return arviz.from_dict(posterior=posterior, sample_stats={"diverging": chains_first(diverging)})

    def describe(self) -> str:
        """The run and its worst diagnostics, in a sentence."""
        draws, _, chains = self.settings
        nuts, usable = self.method == "nuts", self._usable
        return (
            f"{'NUTS' if nuts else 'Metropolis-Hastings'}, {chains} chains of {draws:,} draws: "
            f"R-hat at most {self._r_hat[usable].max():.3f}, effective size at least "
            f"{self._effective_size[usable].min():,.0f}"
            + (f", {self._diverging.sum():,} divergences." if nuts else ".")
        )

    def doubts(self) -> list[str]:
        """A sentence if any chains have not mixed, or have diverged."""
        mixed = (self._r_hat < _MIXED).all(1) & (self._effective_size > _ENOUGH).all(1)
        faults = {
            "chains have not mixed. Take more draws, or use quadrature.": self._usable & ~mixed,
            "sampler diverged, so it may miss part of the posterior. Use quadrature.": self._diverging.any((1, 2)),
        }
        return [
            (f"In {where.sum():,} samples the " if self.problem.batch else "The ") + fault
            for fault, where in faults.items()
            if where.any()
        ]

    def _cloud(self, index: Array) -> Cloud:
        count = self.settings.chains * self.settings.draws
        point = {name: self._points[index, :, k].reshape(len(index), 1, count) for k, name in enumerate(self._names)}
        log_weight = np.broadcast_to(-np.log(count), (len(index), 1, count))
        return Cloud(self.problem, index, point, log_weight, Chains(count), False)

    def _shaped(self, array: Array) -> Array:
        return unboxed(array.reshape(self.problem.batch))


def _mixing(points: Array) -> Array:
    """Split R-hat and effective size, from (samples, chains, coordinates, draws). Ranks suit heavy tails."""
    from numpyro import diagnostics
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ordered = points.transpose(1, 3, 0, 2)
    ranks = rankdata(ordered.reshape(-1, *ordered.shape[2:]), axis=0)
    scores = ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(ordered.shape)
    with np.errstate(all="ignore"):
        return np.array([diagnostics.split_gelman_rubin(scores), np.abs(diagnostics.effective_sample_size(scores))])


def _standardised(
    layout: Layout, evidence: Evidence, frame: Frame, loop: bool
) -> Callable[[Array], tuple[Array, Array]]:
    """From roughly standard normal coordinates to the log density, and to the coordinates that clouds hold."""
    count = len(layout.free)

    def at(standard: Array) -> tuple[Array, Array]:
        point = [frame.centre[i] + sum(frame.root[i, j] * standard[j] for j in range(i + 1)) for i in range(count)]
        height, log_rate = log_density(layout, evidence, point, loop)
        if layout.conjugate:
            # The multiplier times its conditional rate is independent of the rest, which straightens their ridge.
            shape = gamma_shape(layout, evidence)
            log_gamma = jnp.log(shape) + standard[count] * lax.rsqrt(shape)
            height, point = height + shape * log_gamma - jnp.exp(log_gamma), [*point, log_gamma - log_rate]
        return or_impossible(height), jnp.stack(point)

    return at


def _starts(layout: Layout, key: Array, sample: Array, chain: Array) -> tuple[Array, Array]:
    """Scattered first points, and a key for each chain that depends on the seed, the sample and the chain alone."""

    def one(sample: Array, chain: Array) -> tuple[Array, Array]:
        seeded = jax.random.wrap_key_data(key, impl="threefry2x32")
        first, rest = jax.random.split(jax.random.fold_in(jax.random.fold_in(seeded, sample), chain))
        return jax.random.uniform(first, (len(layout.free) + bool(layout.conjugate),), float, -1.5, 1.5), rest

    return jax.vmap(one, out_axes=(1, 0))(sample, chain)


def _metropolis(
    layout: Layout, warmup: int, draws: int, evidence: Evidence, frame: Frame, key: Array, sample: Array, chain: Array
) -> _Run:
    at = _standardised(layout, evidence, frame, loop=True)
    standard, acceptance = metropolis(lambda x: at(x)[0], *_starts(layout, key, sample, chain), warmup, draws)
    points = at(jnp.moveaxis(standard, 0, 1))[1]
    return _Run(jnp.moveaxis(points, -1, 0), jnp.zeros((len(sample), draws), bool), acceptance)


def _nuts(
    layout: Layout, warmup: int, draws: int, evidence: Evidence, frame: Frame, key: Array, sample: Array, chain: Array
) -> _Run:
    from numpyro.infer.hmc import hmc

    at, (start, keys) = _standardised(layout, evidence, frame, loop=False), _starts(layout, key, sample, chain)
    begin, advance = hmc(lambda x: -at(x[:, None])[0][0], algo="NUTS")

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array, Array]]:
        state = advance(state)
        return state, (state.z, state.diverging, state.accept_prob)

    state = begin(start[:, 0], warmup, dense_mass=True, target_accept_prob=0.95, rng_key=keys[0])
    standard, diverging, acceptance = (each[warmup:] for each in lax.scan(step, state, length=warmup + draws)[1])
    points = _standardised(layout, evidence, frame, loop=True)(standard.T[..., None])[1]
    return _Run(jnp.moveaxis(points, -1, 0), diverging[None], acceptance.mean()[None])


SAMPLERS = {"nuts": _nuts, "metropolis": _metropolis}
