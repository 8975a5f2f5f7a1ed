"""Drives the fitting kernel over a batch: gathers unfinished lanes, restarts doubtful ones, rescues stalled ones."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend.chunks import map_chunks, slices, thread_count
from jpalt.base.numerics import Array
from jpalt.likelihood import fitting, newton
from jpalt.likelihood.lbfgs import lbfgs_positions
from jpalt.likelihood.problem import STARTS, Problem, searched
from jpalt.model.data import Data, Rows
from jpalt.model.model import Model, Params
from jpalt.model.status import Status
from jpalt.runtime.kernels import pad
from jpalt.runtime.lanes import Lanes, Layout, aligned, layout_for, over_tiles, take

SOLVERS = ("newton", "lbfgs")
_MOST_CALLS_PER_BLOCK = 32


def unpack(packed: Array, template: Any) -> Any:
    """The rows of `packed` as the leaves of a tree like `template`."""
    return jax.tree.unflatten(jax.tree.structure(template), list(packed))


def maximise(model: Model, data: Data, fixed: Params, solver: str = "newton") -> fitting.Found:
    """Fit every sample. `fixed` has the batch's shape, and the results are flat."""
    count = math.prod(data.batch_shape)
    layout, template = layout_for(count, data.time.shape[-1]), fitting.found_like(model, 0)
    results = np.empty((len(jax.tree.leaves(template)), count))
    # Large blocks share out the cost of their last few stragglers; every thread should still get as many as the next.
    calls, threads = -(-count // layout.lanes), thread_count()
    blocks = threads * -(-calls // (threads * _MOST_CALLS_PER_BLOCK))
    size = count if layout.quick else -(-calls // blocks) * layout.lanes
    map_chunks(lambda block: _Block(model, data, fixed, layout).solve(block, solver, results[:, block]), count, size)
    return unpack(results, template)  # type: ignore[no-any-return]


class _Block:
    """One thread's share of a batch."""

    def __init__(self, model: Model, data: Data, fixed: Params, layout: Layout) -> None:
        self.model, self.fixed, self.layout, self.batch_shape = model, fixed, layout, data.batch_shape
        self.buffers = itertools.cycle(Lanes(data, layout) for _ in range(2))
        self.size = len(searched(model, fixed))
        self.template = fitting.found_like(model, 0)
        fresh = np.array(jax.tree.leaves(newton.fresh_search(self.size)))
        self.fresh = aligned((len(fresh), layout.lanes))
        self.fresh[:] = fresh[:, None]

    def solve(self, block: slice, solver: str, best: Array) -> None:
        samples = np.arange(block.start, block.stop)
        self._search(samples, np.zeros(len(samples), int), solver, best)
        found = unpack(best, self.template)
        self._try_again(samples, np.flatnonzero(found.doubtful), range(1, len(STARTS)), solver, best)
        if solver == "newton":
            self._try_again(samples, np.flatnonzero(found.status == Status.NOT_CONVERGED.code), range(1), "lbfgs", best)

    def _try_again(self, samples: Array, which: Array, attempts: range, solver: str, best: Array) -> None:
        if not (len(which) and self.size):
            return
        tries = np.empty((len(best), len(attempts) * len(which)))
        self._search(np.tile(samples[which], len(attempts)), np.repeat(attempts, len(which)), solver, tries)
        for new in np.split(tries, len(attempts), axis=1):
            better = fitting.is_better(unpack(new, self.template), unpack(best[:, which], self.template))
            best[:, which[better]] = new[:, better]

    def _search(self, samples: Array, attempt: Array, solver: str, out: Array) -> None:
        """Run every lane to its end, in rounds that each gather the lanes still running."""
        state = self._by_lbfgs(samples, attempt) if solver == "lbfgs" and self.size else None
        height, places, first_round = len(self.fresh), np.arange(len(samples)), True
        while len(places):
            unfinished = []
            for part, packed in self._round(samples[places], attempt[places], state):
                lanes = places[part]
                out[:, part if first_round else lanes] = packed[height:, : len(lanes)]
                running = np.flatnonzero(packed[height - 1, : len(lanes)] == newton.RUNNING)
                unfinished.append((lanes[running], packed[:height].take(running, 1)))
            places, state = (np.concatenate(each, -1) for each in zip(*unfinished, strict=True))
            first_round = False

    def _round(self, samples: Array, attempt: Array, state: Array | None) -> Iterator[tuple[slice, Array]]:
        """What `_advance` gives, call by call. The next call is always under way, so no core waits for Python."""
        advance = self.layout.kernel(_advance, self.model, self.layout.tile)
        # A tile stops once half its lanes are done, unless there are too few left to be worth gathering.
        leave = self.layout.tile // 2 if len(samples) > self.layout.tile else 0

        def launch(part: slice) -> tuple[slice, Array]:
            start = self.fresh if state is None else pad(state[:, part], self.layout.lanes, 1, fill=0.0)
            return part, advance.launch(*self._inputs(samples[part], attempt[part]), start, len(samples[part]), leave)

        first, *later = slices(0, len(samples), self.layout.lanes)
        running = launch(first)
        for part in later:
            oldest, running = running, launch(part)
            yield oldest[0], np.asarray(oldest[1])
        yield running[0], np.asarray(running[1])

    def _by_lbfgs(self, samples: Array, attempt: Array) -> Array:
        """Searches that stand where L-BFGS stops."""
        state = np.repeat(self.fresh[:, :1], len(samples), axis=1)
        unpack(state, newton.fresh_search(self.size)).evaluations[:] = 1
        for part in slices(0, len(samples), self.layout.lanes):
            inputs, count = self._inputs(samples[part], attempt[part]), len(samples[part])
            state[: self.size, part] = self.layout.kernel(lbfgs_positions, self.model)(*inputs, count)[:count].T
        return state

    def _inputs(self, samples: Array, attempt: Array) -> tuple[Rows, Params, Array]:
        lanes, in_a_run = self.layout.lanes, np.array_equal(samples - samples[0], np.arange(len(samples)))
        index = slice(samples[0], samples[-1] + 1) if in_a_run else samples
        fixed = {name: pad(take(value, self.batch_shape, index), lanes) for name, value in self.fixed.items()}
        return next(self.buffers).rows(index), fixed, pad(attempt, lanes)


def _advance(
    model: Model, tile: int, rows: Rows, fixed: Params, attempt: Array, state: Array, count: Array, leave: Array
) -> Array:
    """`fitting.advance` on the first `count` lanes, tile by tile. Returns the searches above what they found."""

    def one_tile(first: Array, rows: Rows, fixed: Params, attempt: Array, state: Array) -> list[Array]:
        search = unpack(state, newton.fresh_search(len(searched(model, fixed))))
        search = search._replace(outcome=jnp.where(first + np.arange(tile) < count, search.outcome, newton.FLAT))
        return jax.tree.leaves(fitting.advance(Problem(model, rows, fixed), search, attempt, leave))

    height = len(state) + len(jax.tree.leaves(fitting.found_like(model, 0)))
    return over_tiles(one_tile, (rows, fixed, attempt, list(state)), tile, count, height)
