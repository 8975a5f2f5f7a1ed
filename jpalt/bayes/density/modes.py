"""Further modes of one sample's posterior, by local searches from several starts."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, ArrayT
from jpalt.bayes.density.density import Layout
from jpalt.bayes.density.laplace import Mode

# The modes that are kept for importance sampling.
MOST_MODES = 3
# The searches in all, and the most of them that start from switched labels.
SEARCHES = 8
_MOST_SWITCHES = 3
# The scattered starts lie within this distance of the family's own.
_SCATTER = 2.5
# Two searches have found separate modes if some coordinate differs by this many of its standard deviations.
_SEPARATE = 2.0
# A mode with less of the mass than this, by Laplace's approximation, is left to the tails of the others.
_LEAST_SHARE = 1e-3
_SAME_MASS = 0.01
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37])


class Modes(NamedTuple, Generic[ArrayT]):
    """The normal approximations at the heaviest modes, in order. If there are too few, the heaviest is repeated.

    Attributes:
        search: The number of the search that found each.
        centre: As (modes, coordinates).
        root: The lower triangular root of each covariance.
        outside: The share of the mass that is not in the heaviest.
    """

    search: ArrayT
    centre: ArrayT
    root: ArrayT
    outside: ArrayT


def other_starts(layout: Layout, start: Sequence[ArrayT], first_mode: Sequence[ArrayT]) -> list[list[ArrayT]]:
    """Where to look for further modes, given the family's starting point and the mode that was found from it.

    The first starts switch labels. The next is the mode's mirror image in the starting point. The rest lie in pairs
    about that point, along a Kronecker sequence, which spreads a few points evenly.
    """
    starts = _with_labels_switched(layout, first_mode)[:_MOST_SWITCHES]
    starts.append([2 * middle - x for middle, x in zip(start, first_mode, strict=True)])
    for number in range(1, SEARCHES // 2):
        offsets = _SCATTER * (2 * (number * np.sqrt(_PRIMES[: len(start)]) % 1) - 1)
        for side in (1, -1):
            starts.append([middle + side * offset for middle, offset in zip(start, offsets, strict=True)])
    return starts[: SEARCHES - 1]


def _with_labels_switched(layout: Layout, mode: Sequence[ArrayT]) -> list[list[ArrayT]]:
    """The mode with two parameters of one kind exchanged, for each such pair. Scales come before shapes.

    The weight and the shapes of a mixture belong with the old labels, so they start afresh from a neutral value.
    """
    records = [layout.model.records[name] for name in layout.free]
    own = [k for k, record in enumerate(records) if record.role == "lifetime"]
    pairs = [
        (i, j)
        for i, j in itertools.combinations(own, 2)
        if (records[i].unit, records[i].support) == (records[j].unit, records[j].support)
    ]
    starts = []
    for i, j in sorted(pairs, key=lambda pair: records[pair[0]].unit == "none"):
        point = [0 * x if k in own and records[k].unit == "none" else x for k, x in enumerate(mode)]
        point[i] = mode[j]
        point[j] = mode[i]
        starts.append(point)
    return starts


def stacked(mode: Mode[Array]) -> tuple[Array, Array, Array]:
    """A mode's centre and root as arrays, and its log mass, which is minus infinity if the search failed."""
    size = len(mode.laplace.centre)
    centre = jnp.array(mode.laplace.centre, float).reshape(size)
    rows = [[*row, *[0.0] * (size - len(row))] for row in mode.laplace.root]
    root = jnp.array(rows, float).reshape(size, size)
    log_mass = mode.log_density + mode.laplace.log_volume
    return centre, root, jnp.where(mode.settled & jnp.isfinite(log_mass), log_mass, -jnp.inf)


def heaviest(centre: Array, root: Array, log_mass: Array) -> Modes[Array]:
    """The separate modes among the results of several searches, which are on the first axis."""
    spread = jnp.sqrt((root**2).sum(-1))
    chosen = []
    masses = []
    for _ in range(MOST_MODES):
        # Searches that end at one mode differ by rounding, which must not decide between them.
        best = jnp.argmax(log_mass >= log_mass.max() - _SAME_MASS)
        chosen.append(best)
        masses.append(log_mass[best])
        is_separate = (jnp.abs(centre - centre[best]) > _SEPARATE * spread[best]).any(-1)
        log_mass = jnp.where(is_separate, log_mass, -jnp.inf)
    shares = jnp.exp(jnp.stack(masses) - masses[0])
    search = jnp.where(shares > _LEAST_SHARE, jnp.stack(chosen), chosen[0])
    return Modes(search, centre[search], root[search], outside=1 - 1 / shares.sum())
