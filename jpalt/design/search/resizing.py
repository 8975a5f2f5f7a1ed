"""Larger and smaller copies of a scheme."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jpalt.base.errors import InputError
from jpalt.model.scheme import Scheme, TimedScheme

_ROUNDING = 1e-9  # a whole number of groups may come out just below itself


def size_of(scheme: Scheme) -> int:
    """What copies are counted in: planned failures, or groups if removals come at set times."""
    return scheme.groups if isinstance(scheme, TimedScheme) else scheme.failures


def resized(scheme: Scheme, factor: float) -> Scheme:
    """A scheme with `factor` times the units and failures, and each removal after the same share of the failures.

    Its times, shares, chance of removal and group size stay as they are.
    """
    groups = max(1, math.floor(scheme.groups * factor + _ROUNDING))
    removed = np.cumsum([0, *scheme.removals])
    if isinstance(scheme, TimedScheme):
        removals = np.diff(np.round(removed * (groups / scheme.groups))).clip(max=groups)
        return replace(scheme, size=groups, removals=removals.tolist())
    failures = min(groups, max(1, round(scheme.failures * factor))) if removed[-1] else groups
    share = removed[np.arange(failures + 1) * scheme.failures // failures] / max(removed[-1], 1)
    least = min(failures, math.ceil(scheme.min_failures * failures / scheme.failures))
    return replace(scheme, removals=np.diff(np.round(share * (groups - failures))).tolist(), min_failures=least)


def divided(scheme: Scheme, ratio: Sequence[int]) -> list[Scheme]:
    """Copies of a scheme that together have its groups, in a ratio. The largest remainders get the odd groups."""
    groups, remainders = np.array([divmod(scheme.groups * each, sum(ratio)) for each in ratio]).T
    groups[np.argsort(-remainders, kind="stable")[: scheme.groups - groups.sum()]] += 1
    if not groups.all():
        raise InputError(
            f"Divided as {':'.join(map(str, ratio))}, {scheme.groups:,} units leave an arm with none. Give more units."
        )
    return [resized(scheme, each / scheme.groups) for each in groups.tolist()]
