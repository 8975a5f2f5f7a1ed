"""Posteriors by adaptive importance sampling on scrambled Sobol points.

Each sample gets a proposal (see `proposal.py`) and a page of points in several sets. A sum is judged by the spread
between the sets and by the Pareto index of its terms. The doubtful samples go round again, with several times the
points and a proposal that also starts from the posterior's ridges. Those that never settle get no answer.

A narrow, curved ridge can hold much of the mass and yet show in no weight. Only a wide prior lets it run far from
the mode, so a sample that has one skips the first round.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jpalt.backend import batched
from jpalt.bayes.batch import picked
from jpalt.bayes.density.modes import MOST_MODES
from jpalt.bayes.engines.base import MOST_BEYOND, Answer, Answers, Request
from jpalt.bayes.engines.draws import Chains, Diagnostics, Settings, require_room
from jpalt.bayes.engines.proposal import RUN, Scouts, adapt, weigh_run
from jpalt.bayes.engines.sobol import student_points
from jpalt.bayes.engines.weighted import Question, WeightedEngine
from jpalt.bayes.integration.divergence import DISTANT
from jpalt.bayes.integration.draws import PAGE, SETS, WeightedDraws
from jpalt.bayes.integration.nodes import BLOCK, TINY, Nodes
from jpalt.bayes.integration.ridges import Ridge
from jpalt.bayes.integration.survey import Probes, Survey
from jpalt.bayes.results import UNRESOLVED

RUNS_IN_PAGE = PAGE // RUN


class Effort(NamedTuple):
    """One refinement: the mixture's parts, its rounds of adaptation and their runs, and the pages of final points."""

    parts: int
    rounds: int
    runs: int
    pages: int

    def runs_for(self, size: int) -> int:
        """A covariance needs more points the more entries it has."""
        return self.runs * math.ceil(size**2 / 36)


EFFORTS = (
    Effort(parts=4, rounds=4, runs=1, pages=1),
    Effort(parts=16, rounds=4, runs=1, pages=4),
    Effort(parts=16, rounds=10, runs=3, pages=32),
    Effort(parts=16, rounds=16, runs=6, pages=128),
)
# Parts start along the ridges wherever the log mass is above this. They are spread in proportion to the mass to this
# power, because a mean can depend on a light stretch.
_LOWEST_SCOUT = -12.0
_SCOUT_POWER = 0.25
_PILOT_RUNS = 64

# The standard error that is aimed at, as a multiple of `tolerance`, and the most that it can be.
_TOLERANCE_FACTOR = 75.0
_LOOSEST = 0.02
_ROUGH = 0.025
# An error is stated as this many standard errors, which come from only a few sets.
SAFETY = 4.0
# Each run has a copy of its sample's rows, and a group of samples has no more than this many in all.
_GROUP_ROWS = 1 << 22
_PILOT_STREAM = 0
_FINAL_STREAM = 1
_RESAMPLING_STREAM = 2


class Importance(WeightedEngine):
    """Answers questions on the fewest points that are good enough for each sample.

    Args:
        survey: It must have looked for several modes.
        tolerance: As `posterior` takes it.
        settings: The shape of the equally weighted draws, if they are asked for.
        key: What the seed gives. All samples share their points.
        start: The number of the first sample, on which its reflection of the points depends.
    """

    method = "importance"
    risk_allowance = 10.0
    unresolved = (
        "Importance sampling could not resolve the integral.",
        "Use narrower or bounded priors, such as LogUniform(low, high), or try method='nuts'.",
    )

    def __init__(self, survey: Survey, tolerance: float, settings: Settings, key: tuple[int, ...], start: int) -> None:
        super().__init__(survey)
        self.tolerance = min(_TOLERANCE_FACTOR * tolerance, _LOOSEST)
        self.most_error = UNRESOLVED
        self.rough_error = _ROUGH
        rows = self.samples.likelihood_rows.shape[-1]
        self.group_nodes = min(self.group_nodes, _GROUP_ROWS * RUN // rows)
        self._settings = settings
        self._key = key
        self._start = start
        self._is_hard = survey.has_wide_prior[:, None]

        def question(nodes: Nodes, _: np.ndarray) -> Answer:
            assert isinstance(nodes, WeightedDraws)
            return Answer(np.stack([nodes.sizes, nodes.effective_size], 1)[:, None], nodes.error[:, None])

        own = self.answer(Question(question), Request(survey.usable[:, None], columns=2))
        self.indicator = own.error[:, 0]
        self._points, self._effective_size = own.value[:, 0].T

    def describe(self, proper: np.ndarray) -> str:
        points = self._points[proper]
        counted = f"{points.max():,.0f}" if points.min() == points.max() else f"up to {points.max():,.0f}"
        return (
            f"Importance sampling on {counted} points, with an effective size of at least "
            f"{self._effective_size[proper].min():,.0f} and an estimated relative error of "
            f"{self.stated_error(self.indicator[proper]).max():.1g}."
        )

    def stated_error(self, indicator: np.ndarray) -> np.ndarray:
        return SAFETY * indicator

    def cautions(self) -> dict[str, np.ndarray]:
        return {"rough": self.indicator > self.rough_error}

    def answer(self, question: Question, request: Request) -> Answers:
        answers = Answers.blank(request)
        pending = request.wanted.copy()
        goal = self.tolerance * np.where(request.is_risk, self.risk_allowance, 1.0)
        for refinement in range(len(EFFORTS)):
            self._ask(question, refinement, pending if refinement else pending & ~self._is_hard, answers)
            # The proposal follows the posterior, so more points do not reach a mean that lies far from its mass.
            pending &= ~(answers.error <= goal) & ~(answers.beyond > MOST_BEYOND)
            if refinement:
                # A risk gets one more try, and no more.
                pending &= ~np.asarray(request.is_risk)
        return answers

    def chains(self) -> Chains:
        """Systematic resampling of the weighted points, in a random order."""
        require_room(self.samples, self._settings._replace(warmup=0))
        draws, _, chains = self._settings
        names = self.samples.layout.names

        def question(nodes: Nodes, _: np.ndarray) -> Answer:
            count = len(nodes.index)
            coordinates = np.stack([nodes.coordinate(name).reshape(count, -1) for name in names], 1)
            found = np.empty((count, len(names), chains * draws))
            for k, weight in enumerate(nodes.weight.reshape(count, -1)):
                found[k] = coordinates[k][:, self._resampled(weight, nodes.index[k], chains * draws)]
            return Answer(found.reshape(count, 1, -1), nodes.error[:, None])

        found = self.answer(Question(question), Request(self._resolved, columns=len(names) * chains * draws)).value
        points = found.reshape(-1, len(names), chains, draws).swapaxes(1, 2)
        return Chains(self.samples, points, diverging=np.zeros((len(points), chains, draws), bool))

    def diagnostics(self) -> Diagnostics:
        names = self.samples.layout.names

        def question(nodes: Nodes, _: np.ndarray) -> Answer:
            assert isinstance(nodes, WeightedDraws)
            found = [_acceptance(nodes), *(_r_hat(nodes, nodes.coordinate(name)) for name in names)]
            return Answer(np.stack(found, 1)[:, None], nodes.error[:, None])

        found = self.answer(Question(question), Request(self._resolved, columns=1 + len(names))).value[:, 0]
        return Diagnostics.of(
            self.samples,
            r_hat=found[:, 1:],
            effective_size=np.repeat(self._effective_size[:, None], len(names), 1),
            divergences=np.zeros(len(found), int),
            acceptance=found[:, 0],
        )

    @property
    def _resolved(self) -> np.ndarray:
        return (self.indicator <= self.most_error)[:, None]

    def _resampled(self, weight: np.ndarray, sample: int, count: int) -> np.ndarray:
        stream = np.random.SeedSequence((*self._key, _RESAMPLING_STREAM, self._start + int(sample)))
        offset, *keys = stream.generate_state(count + 1, np.uint32)
        wanted = (np.arange(count) + (offset + 0.5) / 2.0**32) / count
        cumulative = np.cumsum(weight)
        return np.searchsorted(cumulative, wanted * cumulative[-1])[np.argsort(keys, kind="stable")]

    def _likely_sizes(self, index: np.ndarray, refinement: int) -> np.ndarray:
        return np.full(len(index), PAGE * EFFORTS[refinement].pages)

    def _make(self, index: np.ndarray, refinement: int) -> Iterator[WeightedDraws]:
        samples = self.samples
        layout = samples.layout
        effort = EFFORTS[refinement]
        count = len(index)
        size = len(layout.names)
        sample = picked(samples.sample, index)
        proposal = batched(adapt, layout, effort.parts)(
            sample,
            picked(self.survey.modes, index),
            _scouts(self.survey.probes(index), effort.parts - MOST_MODES - 1) if refinement else None,
            picked(self.survey.reach, index),
            reflections(self._start + index, size),
            pilot_points(self._key, size)[None],
            effort.rounds,
            effort.runs_for(size),
        )

        # A run is the kernel's unit of work, so that even one sample fills the lanes.
        by_run = picked((sample, proposal), np.repeat(np.arange(count), RUNS_IN_PAGE))
        run = np.tile(np.arange(RUNS_IN_PAGE), count)
        weigh = batched(weigh_run, layout)
        pages = [
            weigh(*by_run, page[None], run, parts[run])
            for page, parts in zip(final_points(self._key, size, effort), parts_of_runs(effort), strict=True)
        ]

        def in_blocks(*by_page: np.ndarray) -> np.ndarray:
            by_sample = [np.asarray(each).reshape(count, PAGE) for each in by_page]
            whole = by_sample[0] if len(by_sample) == 1 else np.concatenate(by_sample, 1)
            return np.require(whole, requirements="W").reshape(-1, BLOCK)

        weight, coordinates = jax.tree.map(in_blocks, *pages)
        weight_by_sample = weight.reshape(count, -1)
        weight_by_sample /= weight_by_sample.sum(1, keepdims=True)
        nodes = WeightedDraws(
            samples=samples,
            index=index,
            given=dict(zip(layout.names, coordinates, strict=True)),
            owner=np.repeat(np.arange(count), len(weight) // count),
            weight=weight,
            collapsed=False,
            refinement=refinement,
            least_error=np.zeros(count),
        )
        for name in layout.free:
            x = nodes.coordinate(name)
            if max(x.max(), -x.min()) > DISTANT:
                nodes.least_error[:] += self.survey.out_of_reach(nodes, name, self.tolerance)
        yield nodes


def reflections(numbers: np.ndarray, size: int) -> np.ndarray:
    """The sign of each coordinate of the points for each sample, from the binary digits of its number."""
    return 1.0 - 2.0 * (numbers[:, None] >> np.arange(size) & 1)


@functools.lru_cache(maxsize=4)
def pilot_points(key: tuple[int, ...], size: int) -> np.ndarray:
    """The points on which proposals adapt, as (runs, RUN, size)."""
    return student_points((*key, _PILOT_STREAM), _PILOT_RUNS, RUN, size)


@functools.lru_cache(maxsize=4)
def final_points(key: tuple[int, ...], size: int, effort: Effort) -> np.ndarray:
    """The points over which the sums are taken, as (pages, runs, RUN, size).

    Each part has one sequence, of which each set takes a stretch. A stretch is a scrambled Sobol set in its own right,
    and the whole is more even than any of them. So the spread between the sets errs on the safe side.
    """
    length = effort.pages * PAGE // effort.parts
    points = student_points((*key, _FINAL_STREAM, effort.pages), effort.parts, length, size)
    by_set = points.reshape(effort.parts, SETS, -1, RUN, size).transpose(1, 2, 0, 3, 4)
    return _in_pages(by_set.reshape(SETS, -1, RUN, size))


def parts_of_runs(effort: Effort) -> np.ndarray:
    """The part that each run belongs to, as (pages, runs). Within a set, the parts take turns."""
    runs_in_set = effort.pages * RUNS_IN_PAGE // SETS
    return _in_pages(np.tile(np.arange(runs_in_set) % effort.parts, (SETS, 1)))


def _in_pages(by_set: np.ndarray) -> np.ndarray:
    """From (sets, runs, ...) to (pages, runs, ...), where a page holds as many runs of each set."""
    rest = by_set.shape[2:]
    by_page = by_set.reshape(SETS, -1, RUNS_IN_PAGE // SETS, *rest).swapaxes(0, 1)
    return by_page.reshape(-1, RUNS_IN_PAGE, *rest)


def _scouts(probes: Probes, count: int) -> Scouts | None:
    """Some points of each sample's ridges, by systematic sampling."""
    free = probes.samples.layout.free
    ridges = [Ridge.blank(probes, axis, side) for axis in range(len(free)) for side in (-1, 1)]
    if not ridges:
        return None
    for ridge in ridges:
        ridge.trace(probes, np.ones(len(probes.index), bool), _LOWEST_SCOUT)
    centre = np.concatenate([np.stack([ridge.coordinate(name) for name in free], -1) for ridge in ridges], 1)
    covariance = np.concatenate([ridge.covariance for ridge in ridges], 1)
    log_mass = np.concatenate([ridge.log_mass for ridge in ridges], 1)
    cumulative = np.cumsum(np.exp(_SCOUT_POWER * np.minimum(log_mass, 0.0)), 1)
    wanted = cumulative[:, -1:] * (np.arange(count) + 0.5) / count
    chosen = np.arange(len(centre))[:, None], (cumulative[:, None, :] < wanted[:, :, None]).sum(-1)
    return Scouts(centre[chosen], covariance[chosen], found=np.isfinite(log_mass[chosen]))


def _r_hat(nodes: WeightedDraws, x: np.ndarray) -> np.ndarray:
    """The standard deviation of a coordinate over all the points, as a multiple of that within the sets."""
    x = x - nodes.spread(nodes.total(nodes.weight * x))
    variance = nodes.total(nodes.weight * x * x)
    between = (nodes.by_set((nodes.weight * x).sum(1)) ** 2 / np.maximum(nodes.set_weights, TINY)).sum(1)
    return np.sqrt(variance / (variance - between))


def _acceptance(nodes: WeightedDraws) -> np.ndarray:
    """The mean of the smaller of two points' weights, over the mean weight."""
    weight = np.sort(nodes.weight.reshape(len(nodes.index), -1), 1)
    count = weight.shape[1]
    return (weight * (2 * np.arange(count, 0, -1) - 1)).sum(1) / count
