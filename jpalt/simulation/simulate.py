"""Simulated tests, in batches of any size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jpalt.backend.chunks import map_chunks, platform, slices
from jpalt.base.errors import InputError, as_whole, broadcast_shapes, require_type
from jpalt.base.numerics import Array
from jpalt.model.data import Data, Rows
from jpalt.model.model import Model, Params, check_stress
from jpalt.model.plan import Plan
from jpalt.runtime.kernels import kernel, pad, padded_size
from jpalt.runtime.lanes import take
from jpalt.runtime.loops import apart
from jpalt.simulation import random
from jpalt.simulation.sampling import Schedule, censor, failure_times, schedule_of

Seed: TypeAlias = int | Sequence[int]
_CHUNK_ENTRIES = {"cpu": 1 << 16}
_ACCELERATOR_ENTRIES = 1 << 23
_CALLS_PER_CHUNK = {"cpu": 8}  # launched together, since each is too short to be worth a wait


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """The stream that a seed names. A tuple of numbers names a stream of its own, such as (study seed, cell)."""
    parts = [as_whole("seed", part, least=0) for part in (seed if isinstance(seed, tuple | list) else [seed])]
    if not parts:
        raise InputError("seed is empty, but it must be a whole number or a tuple of them.")
    return np.random.SeedSequence(parts[0], spawn_key=parts[1:])


def simulate(
    model: Model, params: Params, plan: Plan, replicates: int | None = None, seed: Seed = 0, *, start: int = 0
) -> Data:
    """Simulate tests run to a plan.

    Replicate i depends only on the seed and i. Every sample has one row for each planned failure; when a time
    limit ends a test, the next row holds its survivors and the rest are padding. Where some units would never
    fail and there is no limit, that row's time is infinite, and `fit` gives the sample the status "never_ended".

    Args:
        model: The lifetime and the effect of stress.
        params: True values. Arrays broadcast with the plan's change times and with `(replicates,)`.
        plan: How each test is run.
        replicates: How many tests. None gives one sample, with no batch axis.
        seed: A whole number, or a tuple of them.
        start: The number of the first replicate, to draw a long run piece by piece.

    Example:
        >>> import jpalt as jp
        >>> plan = jp.Plan.step_stress(jp.Scheme([4, 2, 4, 3, 2]), change_time=0.7)
        >>> params = {"shape": 0.4, "scale": 2.0, "acceleration": 2.0}
        >>> jp.simulate(jp.Model(jp.GIED), params, plan, replicates=1000, seed=1).time.shape
        (1000, 5)
    """
    require_type("plan", plan, Plan, "jp.Plan.step_stress(scheme, change_time=5)")
    check_stress(model, plan.is_stressed, "the plan has")
    values = model.checked(params)
    wanted = () if replicates is None else (as_whole("replicates", replicates),)
    shapes = {name: value.shape for name, value in values.items()}
    batch = broadcast_shapes({**shapes, "change_time": plan.batch_shape, "replicates": wanted})
    return draw(model, values, plan, batch, seed, as_whole("start", start, least=0))


def draw(model: Model, values: Params, plan: Plan, batch: tuple[int, ...], seed: Seed, start: int) -> Data:
    """`simulate` for parameters that are already checked. NaN parameters give a sample without failures."""
    count, schedule = math.prod(batch), schedule_of(plan)
    rows = len(schedule.arm)
    if not count or start + count > random.MOST_REPLICATES or rows > random.MOST_ROWS:
        raise InputError(
            f"Replicates {start} to {start + count} of {rows} failures were asked for, but a seed has "
            f"{random.MOST_REPLICATES:,} replicates of at most {random.MOST_ROWS:,} failures."
        )
    key = seed_sequence(seed).generate_state(2, np.uint32)
    padded = Schedule(*(pad(column, padded_size(rows)) for column in schedule))
    # The chunk's shape depends on the rows alone: the same machine code gives the same bits at any batch size.
    lanes = max(1, _CHUNK_ENTRIES.get(platform(), _ACCELERATOR_ENTRIES) >> (len(padded.arm) - 1).bit_length())
    times_of, time = kernel(_times, model, newer_emitter=True), np.empty((count, rows))
    changes = [np.asarray(arm.change_time) for arm in plan.arms]

    def launch(part: slice) -> Array:
        def per_lane(array: Array) -> Array:
            if array.size == 1:
                return np.full(lanes, array.item())
            return pad(take(np.broadcast_to(array, batch), batch, part), lanes)

        truth, first = {name: per_lane(value) for name, value in values.items()}, np.int64(start + part.start)
        return times_of.launch(truth, padded, list(map(per_lane, changes)), key, first)

    def fill(chunk: slice) -> None:
        parts = slices(chunk.start, chunk.stop, lanes)
        for part, times in zip(parts, list(map(launch, parts)), strict=True):
            time[part] = np.asarray(times)[: part.stop - part.start, :rows]

    map_chunks(fill, count, lanes * _CALLS_PER_CHUNK.get(platform(), 1))
    change_time = changes[0][..., None] if len(changes) == 1 else np.array(changes)[schedule.arm]
    columns = (column.reshape(*batch, rows) if column.ndim > 1 else column for column in _censored(time, schedule))
    return Data._trusted(Rows(*columns, change_time), plan)  # type: ignore[call-arg]


def _times(model: Model, params: Params, schedule: Schedule, changes: list[Array], key: Array, first: Array) -> Array:
    times = failure_times(model, params, schedule, changes, key, first + np.arange(len(changes[0])))
    return apart(jnp.transpose, times, always=first >= 0)


def _censored(time: Array, schedule: Schedule) -> tuple[Array, Array, Array]:
    """Apply the time limit in place. Without one, all samples share their counts."""
    last_of_arm = np.roll(schedule.opens_arm, -1)
    if np.isinf(schedule.time_limit).all() and np.isfinite(time[:, last_of_arm]).all():
        return time, np.ones_like(schedule.leaving), schedule.leaving - 1
    failed, censored = np.empty(time.shape, np.int64), np.empty(time.shape, np.int64)

    def fill(chunk: slice) -> None:
        time[chunk], failed[chunk], censored[chunk] = censor(time[chunk], schedule)

    map_chunks(fill, len(time), max(1, _CHUNK_ENTRIES["cpu"] // time.shape[1]))
    return time, failed, censored
