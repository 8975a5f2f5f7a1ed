"""Posteriors by Markov chains: NumPyro's NUTS, and Metropolis-Hastings across samples and chains at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jpalt.backend import map_chunks
from jpalt.base.arrays import NumberOrArray
from jpalt.base.errors import InputError
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.bayes.batch import Samples, picked
from jpalt.bayes.density.laplace import Laplace
from jpalt.bayes.engines.chains import SAMPLERS, Settings
from jpalt.bayes.engines.quadrature import Question
from jpalt.bayes.integration.nodes import Draws
from jpalt.bayes.results import columns_of

_MOST_BYTES = 1 << 31
_CHUNK_DRAWS = 1 << 17
_METROPOLIS_CHAINS = 32
_MIXED, _ENOUGH = 1.05, 100


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Tabular):
    """Whether a sampler's chains can be trusted.

    Attributes:
        r_hat: Split R-hat of each parameter's normal scores. Near 1 when the chains agree.
        effective_size: How many independent draws those scores are worth.
        divergences: How many of NUTS's trajectories diverged after the warm-up.
        acceptance: The mean probability of accepting a proposal.
    """

    r_hat: dict[str, NumberOrArray]
    effective_size: dict[str, NumberOrArray]
    divergences: NumberOrArray
    acceptance: NumberOrArray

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
        samples: Samples,
        laplace: Laplace[np.ndarray],
        usable: np.ndarray,
        method: str,
        settings: Settings,
        stream: np.random.SeedSequence,
        start: int,
    ) -> None:
        self.samples, self.method, self.settings, self._usable = samples, method, settings, usable
        layout, count, (draws, warmup, chains) = samples.layout, samples.count, settings
        self._names = layout.names
        if (size := 8 * len(self._names) * chains * (count * draws + 8 * warmup)) > _MOST_BYTES:
            raise InputError(
                f"The draws of {count:,} samples would take {size / 1e9:.1f} GB, and the limit is "
                f"{_MOST_BYTES / 1e9:.1f}. Use quadrature, fewer draws, or part of the batch at a time with start=."
            )
        self._points = np.full((count, chains, len(self._names), draws), np.nan)
        self._diverging, acceptance = np.zeros((count, chains, draws), bool), np.full((count, chains), np.nan)
        mixing, index = np.full((2, count, len(self._names)), np.nan), np.flatnonzero(usable)
        key, together = stream.generate_state(2, np.uint32), 1 if method == "nuts" else _METROPOLIS_CHAINS

        def some(chunk: slice) -> None:
            # Always as many, so that the random numbers are compiled once.
            numbers = np.minimum(chunk.start + np.arange(together), chunk.stop - 1)
            where = sample, chain = index[numbers // chains], numbers % chains
            run = SAMPLERS[method](
                layout, settings, *picked((samples.sample, laplace), sample), key, start + sample, chain
            )
            self._points[where], self._diverging[where], acceptance[where] = np.stack(run.points, -2), *run[1:]

        def judge(chunk: slice) -> None:
            mixing[:, index[chunk]] = _mixing(self._points[index[chunk]])

        map_chunks(some, len(index) * chains, together)
        map_chunks(judge, len(index), max(1, _CHUNK_DRAWS // (chains * draws)))
        self._r_hat, self._effective_size = mixing
        self.error = self._effective_size.min(1) ** -0.5
        r_hat, effective_size = (
            {name: self._shaped(array[:, self._names.index(name)]) for name in samples.names} for array in mixing
        )
        totals = self._shaped(self._diverging.sum((1, 2))), self._shaped(acceptance.mean(1))
        self.diagnostics = Diagnostics(r_hat, effective_size, *totals)

    def answer(
        self,
        question: Question,
        wanted: np.ndarray,
        columns: int,
        expands: bool = False,
        suspect: np.ndarray | bool = False,
    ) -> np.ndarray:
        """As `Quadrature.answer`. The draws hold the multiplier already, and there is nothing to refine."""
        answers, index = np.full((*wanted.shape, columns), np.nan), np.flatnonzero(wanted.any(1))

        def work(chunk: slice) -> None:
            some = index[chunk]
            with np.errstate(all="ignore"):
                answers[some] = np.where(wanted[some, :, None], question(self._nodes(some), wanted[some]), np.nan)

        map_chunks(work, len(index), max(1, _CHUNK_DRAWS // (self.settings.chains * self.settings.draws)))
        return answers

    def draws(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, as (*batch, chains, draws)."""
        nodes, shape = self._nodes(np.arange(self.samples.count)), (self.settings.chains, self.settings.draws)
        with np.errstate(invalid="ignore"):
            params = nodes.params()
        return {name: nodes.by_sample(params[name]).reshape(self.samples.batch + shape) for name in self.samples.names}

    def to_arviz(self) -> Any:
        """The draws and the divergences, as the installed ArviZ holds them."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ. Install it with: pip install arviz") from None

        def chains_first(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(array, (-2, -1), (0, 1))

        diverging = self._diverging.reshape(self.samples.batch + self._diverging.shape[1:])
        posterior = {name: chains_first(array) for name, array in self.draws().items()}
        groups: Any = {"posterior": posterior, "sample_stats": {"diverging": chains_first(diverging)}}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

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
            (f"In {where.sum():,} samples the " if self.samples.batch else "The ") + fault
            for fault, where in faults.items()
            if where.any()
        ]

    def _nodes(self, index: np.ndarray) -> Draws:
        by_name = {name: self._points[index, :, k].reshape(len(index), -1) for k, name in enumerate(self._names)}
        return Draws.of(self.samples, index, by_name)

    def _shaped(self, array: np.ndarray) -> NumberOrArray:
        return unboxed(array.reshape(self.samples.batch))


def _mixing(points: np.ndarray) -> np.ndarray:
    """Split R-hat and effective size, from (samples, chains, coordinates, draws). Ranks suit heavy tails."""
    from numpyro import diagnostics
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ordered = points.transpose(1, 3, 0, 2)
    ranks = rankdata(ordered.reshape(-1, *ordered.shape[2:]), axis=0)
    scores = ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(ordered.shape)
    with np.errstate(all="ignore"):
        return np.array([diagnostics.split_gelman_rubin(scores), np.abs(diagnostics.effective_sample_size(scores))])
