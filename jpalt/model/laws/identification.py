"""Whether the levels at which units failed can identify a law: whether its features have full rank there."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.model.parameters import ParameterRecord
from jpalt.model.status import Status

# A feature adds nothing to those before it if they leave less than this share of its sum of squares unexplained.
RANK_TOLERANCE = 1e-10


class Extent(NamedTuple):
    """The least and the greatest value of a feature at which a unit may have failed, and at which one ran."""

    least_failing: Array
    most_failing: Array
    least: Array
    most: Array


class Coverage(NamedTuple):
    """What one sample's levels cover of the features whose parameters are to be estimated.

    Attributes:
        records: Those parameters.
        extents: The extent of each one's feature.
        stepped: Whether the stress of a unit can change.
        anchored: Whether the life at use is known, so that the features need no intercept beside them.
        over_failures: Takes a function of the list of features, and sums it over each row and step in which a unit
            may have failed. None says that the features mark separate levels, and so cannot depend on each other.
    """

    records: Sequence[ParameterRecord]
    extents: Sequence[Extent]
    stepped: bool
    anchored: bool
    over_failures: Callable[[Callable[[Sequence[Numeric]], Array]], Any] | None = None


def verdict(coverage: Coverage) -> Array:
    """The code of the status that the levels alone settle, and "converged" where they settle nothing."""
    codes = [
        _of_factor(extent) if record.is_positive else _of_slope(extent, coverage)
        for record, extent in zip(coverage.records, coverage.extents, strict=True)
    ]
    code = functools.reduce(_graver, codes)
    if len(codes) == 1 or coverage.over_failures is None:
        return code
    joint = jnp.where(_has_full_rank(coverage), Status.CONVERGED.code, Status.UNIDENTIFIED.code)
    return jnp.where(code == Status.CONVERGED.code, joint, code)


def _graver(one: Array, other: Array) -> Array:
    """Unidentified comes before a ridge, and a ridge before neither."""
    return jnp.where((one == Status.CONVERGED.code) | (other == Status.UNIDENTIFIED.code), other, one)


def _of_factor(extent: Extent) -> Array:
    """A factor whose level has no failure goes to zero, and one whose level no unit ran at could be anything."""
    code = jnp.where(extent.most_failing < 1, Status.RIDGE.code, Status.CONVERGED.code)
    return jnp.where(extent.most < 1, Status.UNIDENTIFIED.code, code)


def _of_slope(extent: Extent, coverage: Coverage) -> Array:
    """Failures at one level give no slope, whatever the likelihood makes of the levels that had none."""
    at_the_lowest = extent.least_failing == extent.least
    at_the_highest = (extent.most_failing == extent.most) & (not coverage.stepped)
    runs_away = (extent.most > extent.least) & (at_the_lowest | at_the_highest)
    code = jnp.where(runs_away, Status.RIDGE.code, Status.UNIDENTIFIED.code)
    has_two_levels = extent.most_failing > extent.least_failing
    return jnp.where(has_two_levels | coverage.anchored, Status.CONVERGED.code, code)


def _has_full_rank(coverage: Coverage) -> Array:
    assert coverage.over_failures is not None, "the caller has checked"

    def cross_products(features: Sequence[Numeric]) -> Array:
        if coverage.anchored:
            columns = list(features)
        else:
            # Centred features keep their digits when the use level is far from the tested ones.
            centres = [(extent.least_failing + extent.most_failing) / 2 for extent in coverage.extents]
            columns = [1.0, *(feature - centre for feature, centre in zip(features, centres, strict=True))]
        row = jnp.stack([jnp.asarray(column, float) for column in columns])
        return row[:, None] * row[None, :]

    gram = coverage.over_failures(cross_products)

    def eliminate(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """One step of Gaussian elimination. The pivot is what the earlier features leave unexplained."""
        rest, is_full = state
        pivot = rest[place, place]
        is_full &= pivot > RANK_TOLERANCE * gram[place, place]
        return rest - rest[place][:, None] * rest[place][None, :] / pivot, is_full

    return lax.fori_loop(0, len(gram), eliminate, (gram, jnp.asarray(True)))[1]  # type: ignore[no-any-return]
