"""Posteriors by Markov chains: NumPyro's NUTS, and Metropolis-Hastings across samples and chains at once."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jpalt.backend import map_chunks
from jpalt.bayes.batch import picked
from jpalt.bayes.engines.base import Answers, Request
from jpalt.bayes.engines.chains import SAMPLERS, Stream
from jpalt.bayes.engines.draws import Chains, Diagnostics, Settings, require_room
from jpalt.bayes.engines.weighted import Question, WeightedEngine
from jpalt.bayes.integration.nodes import Nodes
from jpalt.bayes.integration.survey import Survey

_CHUNK_DRAWS = 1 << 17
_METROPOLIS_CHAINS = 32
# Chains have mixed if every R-hat is below the first, and every effective size above the second.
_MOST_R_HAT = 1.05
_LEAST_EFFECTIVE_SIZE = 100


class Sampler(WeightedEngine):
    """Answers questions from the draws of Markov chains. They hold the multiplier, and there is nothing to refine.

    Args:
        survey: The samples' modes and tails.
        method: "nuts" or "metropolis".
        chains: The draws.
        acceptance: Each sample's mean probability of accepting a proposal.
    """

    group_nodes = _CHUNK_DRAWS

    def __init__(self, survey: Survey, method: str, chains: Chains, acceptance: np.ndarray) -> None:
        super().__init__(survey)
        self.method = method
        self._chains = chains
        self._acceptance = acceptance
        _, self._chain_count, coordinates, self._draw_count = chains.points.shape
        index = np.flatnonzero(survey.usable)
        mixing = np.full((2, self.samples.count, coordinates), np.nan)

        def judge(chunk: slice) -> None:
            mixing[:, index[chunk]] = _mixing(chains.points[index[chunk]])

        map_chunks(judge, len(index), max(1, _CHUNK_DRAWS // (self._chain_count * self._draw_count)))
        self._r_hat, self._effective_size = mixing
        self.indicator = self._effective_size.min(1) ** -0.5

    @classmethod
    def run(cls, survey: Survey, method: str, settings: Settings, key: tuple[int, ...], start: int) -> Sampler:
        """Run the chains of every usable sample. Each depends on the key, `start` plus its number, and its chain's."""
        samples = survey.samples
        require_room(samples, settings)
        shape = (samples.count, settings.chains)
        points = np.full((*shape, len(samples.names), settings.draws), np.nan)
        diverging = np.zeros((*shape, settings.draws), bool)
        acceptance = np.full(shape, np.nan)
        index = np.flatnonzero(survey.usable)
        together = 1 if method == "nuts" else _METROPOLIS_CHAINS

        def run_some(chunk: slice) -> None:
            # Always as many, so that the random numbers are compiled once.
            numbers = np.minimum(chunk.start + np.arange(together), chunk.stop - 1)
            sample = index[numbers // settings.chains]
            chain = numbers % settings.chains
            arguments = picked((samples.sample, survey.mode.laplace), sample)
            stream = Stream(np.array(key, np.uint32), start + sample, chain)
            run = SAMPLERS[method](samples.layout, settings, *arguments, stream)
            points[sample, chain] = np.stack(run.points, -2)
            diverging[sample, chain] = run.diverging
            acceptance[sample, chain] = run.acceptance

        map_chunks(run_some, len(index) * settings.chains, together)
        return cls(survey, method, Chains(samples, points, diverging), acceptance.mean(1))

    def answer(self, question: Question, request: Request) -> Answers:
        answers = Answers.blank(request)
        self._ask(question, 0, request.wanted, answers)
        return answers

    def chains(self) -> Chains:
        return self._chains

    def diagnostics(self) -> Diagnostics:
        divergences = self._chains.diverging.sum((1, 2))
        return Diagnostics.of(self.samples, self._r_hat, self._effective_size, divergences, self._acceptance)

    def describe(self, proper: np.ndarray) -> str:
        checks = (
            f"{self._chain_count} chains of {self._draw_count:,} draws: R-hat at most {self._r_hat[proper].max():.3f}, "
            f"effective size at least {self._effective_size[proper].min():,.0f}"
        )
        if self.method == "nuts":
            return f"NUTS, {checks}, {self._chains.diverging.sum():,} divergences."
        return f"Metropolis-Hastings, {checks}."

    def cautions(self) -> dict[str, np.ndarray]:
        has_mixed = (self._r_hat < _MOST_R_HAT).all(1) & (self._effective_size > _LEAST_EFFECTIVE_SIZE).all(1)
        return {"unmixed": ~has_mixed, "diverged": self._chains.diverging.any((1, 2))}

    def _likely_sizes(self, index: np.ndarray, refinement: int) -> np.ndarray:
        return np.full(len(index), self._chain_count * self._draw_count)

    def _make(self, index: np.ndarray, refinement: int) -> Iterator[Nodes]:
        yield self._chains.nodes(index)

    def _keep(self, nodes: Nodes, refinement: int) -> None:
        """The chains are kept already."""


def _mixing(points: np.ndarray) -> np.ndarray:
    """Split R-hat and effective size, from (samples, chains, coordinates, draws). Ranks suit heavy tails."""
    from numpyro import diagnostics
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ordered = points.transpose(1, 3, 0, 2)
    ranks = rankdata(ordered.reshape(-1, *ordered.shape[2:]), axis=0)
    # Blom's normal scores.
    scores = ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(ordered.shape)
    with np.errstate(all="ignore"):
        return np.array([diagnostics.split_gelman_rubin(scores), np.abs(diagnostics.effective_sample_size(scores))])
