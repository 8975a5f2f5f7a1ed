"""Simulated tests, in batches of any size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import float64
from jpalt.base.arrays import Numeric
from jpalt.base.errors import InputError, as_whole, broadcast_shapes, require_type
from jpalt.base.memory import require_memory
from jpalt.model.base import LifeModel, require_model
from jpalt.model.data import Data
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params
from jpalt.model.plan import Plan
from jpalt.simulation.random import MOST_REPLICATES, Stream
from jpalt.simulation.sampling import check_size, draw_arms

Seed: TypeAlias = int | Sequence[int]


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """The stream that a seed names. A tuple of numbers names a stream of its own, such as (study seed, cell)."""
    given = seed if isinstance(seed, tuple | list) else [seed]
    parts = [as_whole("seed", part, least=0) for part in given]
    if not parts:
        raise InputError("seed is empty, but it must be a whole number or a tuple of them.")
    return np.random.SeedSequence(parts[0], spawn_key=parts[1:])


def simulate(
    model: LifeModel, params: Params, plan: Plan, replicates: int | None = None, seed: Seed = 0, *, start: int = 0
) -> Data:
    """Simulate tests run to a plan.

    Replicate i depends only on the seed and i. Every sample has the same number of rows; when a test stops between
    two failures, the next row holds its survivors and the rest are padding. Where some units would never fail and
    nothing stops the test, that row's time is infinite, and `fit` gives the sample the status "never_ended".

    Args:
        model: A `Model`, or `CompetingRisks`.
        params: True values. Arrays broadcast with the plan's levels and change times, and with `(replicates,)`.
        plan: How each test is run.
        replicates: How many tests. None gives one sample, with no batch axis.
        seed: A whole number, or a tuple of them.
        start: The number of the first replicate, to draw a long run piece by piece.

    Returns:
        The data, which remember their plan.

    Raises:
        InputError: If the parameters or the plan's stress are not the model's, or the batch cannot fit in memory.

    Example:
        >>> import jpalt as jp
        >>> plan = jp.Plan.step_stress(jp.Scheme([4, 2, 4, 3, 2]), change_time=0.7)
        >>> params = {"shape": 0.4, "scale": 2.0, "acceleration": 2.0}
        >>> jp.simulate(jp.Model(jp.GIED), params, plan, replicates=1000, seed=1).time.shape
        (1000, 5)
    """
    require_model(model)
    require_type("plan", plan, Plan, "jp.Plan.step_stress(scheme, change_time=5)")
    for arm in plan.arms:
        model.check_stress(arm.stress, "the plan has")
    values = model.checked(params)
    shapes = {name: value.shape for name, value in values.items()}
    shapes["the plan's stress"] = plan.batch_shape
    shapes["replicates"] = () if replicates is None else (as_whole("replicates", replicates),)
    batch = broadcast_shapes(shapes)
    return draw(model, values, plan, batch, seed, as_whole("start", start, least=0))


def draw(
    model: LifeModel,
    values: Params,
    plan: Plan,
    batch: tuple[int, ...],
    seed: Seed,
    start: int,
    masking: Numeric | None = None,
) -> Data:
    """`simulate` for parameters that are already checked. NaN parameters give a sample without failures.

    `masking` is the chance that a failure's cause stays unknown.
    """

    def in_batch_shape(column: np.ndarray) -> np.ndarray:
        # A column that all the samples share stays one row.
        shape = batch if len(column) > 1 else (1,) * len(batch)
        return column.reshape(*shape, -1)

    flat = draw_observations(model, values, plan, batch, seed, start, masking)
    return Data.unchecked(jax.tree.map(in_batch_shape, flat), plan, model.causes)


@float64()
def on_their_device(model: LifeModel, plan: Plan, drawn: Observations, count: int) -> Data:
    """What `draw_observations` left on a device, as `Data` that are fit only to be handed to kernels."""
    time = jnp.broadcast_to(drawn.time, (count, drawn.time.shape[1]))
    data = Data.tree_unflatten(model.causes, drawn._replace(time=time))
    data.plan = plan
    return data


@float64()
def draw_observations(
    model: LifeModel,
    values: Params,
    plan: Plan,
    batch: tuple[int, ...],
    seed: Seed,
    start: int,
    masking: Numeric | None = None,
    on_device: bool = False,
) -> Observations:
    """`draw`, as columns with the batch counted flat. With `on_device`, those that were drawn are JAX arrays."""
    check_size(plan)
    count = math.prod(batch)
    if not count or start + count > MOST_REPLICATES:
        raise InputError(
            f"Replicates {start:,} to {start + count:,} were asked for, but a seed has from 1 to {MOST_REPLICATES:,}. "
            "Ask for fewer, or use a further seed."
        )
    require_memory(
        count * plan.rows,
        what=f"{count:,} replicates of {plan.rows:,} rows",
        remedy="Draw them piece by piece with start=, or run a study",
    )
    high, low = seed_sequence(seed).generate_state(2, np.uint32)
    with jax.transfer_guard("allow"):  # the plan's own few numbers have to reach the device
        xp = jnp if on_device else np
        stream = Stream(key=(high, low), replicate=start + xp.arange(count))
        return draw_arms(model, values, plan.arms, stream, batch, masking)
