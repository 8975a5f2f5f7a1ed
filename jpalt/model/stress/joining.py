"""One history from several: those of several arms side by side, or those of several stresses on one unit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, Numeric, compact, is_traced
from jpalt.base.errors import InputError, broadcast_shapes
from jpalt.model.stress.levels import own_copy, sorted_labels
from jpalt.model.stress.stress import Stress


def side_by_side(histories: Sequence[Stress], widths: Sequence[int]) -> Stress:
    """Histories joined along their last axis, each repeated to its width: the stress of the rows of several arms."""
    if len({bool(each.levels) for each in histories}) > 1:
        raise InputError("Some units have levels of stress and others have none. Give the use level by its value too.")
    if len(names := {each.names for each in histories}) > 1:
        listed = "; ".join(", ".join(each) or "one without a name" for each in sorted(names))
        raise InputError(f"The units differ in their stresses ({listed}). Give each unit a level of every stress.")
    steps = 1 + max(len(each.changes) for each in histories)
    has_ramp = any(each.slopes for each in histories)
    labels: dict[str, list[str]] = {}
    for name, own in (pair for each in histories for pair in each.categories):
        labels.setdefault(name, []).extend(own)
    categories = tuple((name, sorted_labels(labels[name])) for name in sorted(labels))

    def alike(stress: Stress) -> Stress:
        stress = stress.with_steps(steps)
        slopes = stress.slopes or (jax.tree.map(lambda _: 0.0, stress.levels) if has_ramp else ())
        return Stress.unchecked(stress.levels, stress.changes, slopes=slopes, categories=categories)

    joined: Stress = jax.tree.map(lambda *columns: joined_rows(columns, widths), *map(alike, histories))
    return joined


def joined_rows(columns: Sequence[Numeric], widths: Sequence[int]) -> np.ndarray | Array:
    """Columns end to end along the last axis. What all samples share stays unrepeated."""
    xp = jnp if is_traced(columns) else np
    pieces = [compact(xp.atleast_1d(column)) for column in columns]
    batch = np.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
    widened = [xp.broadcast_to(piece, (*batch, width)) for piece, width in zip(pieces, widths, strict=True)]
    return xp.concatenate(widened, -1)


def together(stresses: Mapping[str, Stress]) -> Stress:
    """The history of several named stresses, which has a new step wherever any of them has."""
    if not stresses:
        raise InputError("The dict of stresses is empty. Give the level of each, such as {'T': 350}.")
    for name, stress in stresses.items():
        if not isinstance(name, str) or not name or stress.names or not stress.levels:
            raise InputError(f"The stress {name!r} must have text for its name, and levels of that one stress.")
    broadcast_shapes({name: stress.shape for name, stress in stresses.items()})
    changes = _all_changes([stress.changes for stress in stresses.values() if stress.changes])
    recut = {name: _cut_at(stress, changes) for name, stress in stresses.items()}
    steps = range(1 + len(changes))
    levels = [{name: stress.levels[step] for name, stress in recut.items()} for step in steps]
    slopes = []
    if any(stress.slopes for stress in stresses.values()):
        slopes = [{name: each.slopes[step] if each.slopes else 0.0 for name, each in recut.items()} for step in steps]
    categories = tuple((name, stresses[name].labels) for name in sorted(stresses) if stresses[name].labels)
    return Stress.unchecked(levels, changes, slopes=slopes, categories=categories)


def _all_changes(by_stress: Sequence[tuple[Numeric, ...]]) -> tuple[Numeric, ...]:
    """In rising order. A time that two stresses share in every unit is kept once."""
    if len(by_stress) < 2:
        return by_stress[0] if by_stress else ()
    ordered = np.sort(np.broadcast_arrays(*(change for changes in by_stress for change in changes)), axis=0)
    kept = [now for place, now in enumerate(ordered) if place == 0 or np.any(now > ordered[place - 1])]
    return tuple(own_copy(np.asarray(change)) for change in kept)


def _cut_at(stress: Stress, changes: tuple[Numeric, ...]) -> Stress:
    """The same history with steps that start at these times, among which are its own."""
    if stress.changes is changes:
        return stress
    if not stress.changes and not stress.slopes:
        return Stress.unchecked(stress.levels * (1 + len(changes)), changes)
    levels = [stress.levels[0]]
    slopes = list(stress.slopes[:1])
    for change in changes:
        # A step that never begins takes the level of an ordinary time, since a ramp may start where a law has none.
        start = np.where(np.asarray(change) < math.inf, change, 1.0)
        # The step that holds just after the change.
        after = np.asarray(np.nextafter(start, math.inf))
        level = stress.in_force(after, stress.levels)
        if stress.slopes:
            slope = stress.in_force(after, stress.slopes)
            level = level + slope * (start - stress.in_force(after, (0.0, *stress.changes)))
            slopes.append(own_copy(np.asarray(slope)))
        levels.append(own_copy(np.asarray(level)))
    return Stress.unchecked(levels, changes, slopes=slopes)
