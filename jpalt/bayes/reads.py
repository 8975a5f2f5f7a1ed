"""Reads quantiles, intervals and densities off a distribution, with each read refined as it needs."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_level, unknown
from jpalt.base.numerics import Array
from jpalt.bayes.cloud import Cloud
from jpalt.bayes.marginals import Drawn, Marginal
from jpalt.bayes.quadrature import Question

# Some numbers for each sample, from a distribution.
Read: TypeAlias = Callable[[Marginal | Drawn], Sequence[Array]]
INTERVALS = ("equal_tailed", "shortest")


def question_of(marginal: Callable[[Cloud], Marginal | Drawn], reads: list[Read]) -> Question:
    """A question with a part for each read."""

    def question(cloud: Cloud, parts: Array) -> Array:
        shared = marginal(cloud)

        def one(read: Read) -> Array:
            own = copy.copy(shared)  # so that it has an error of its own
            return np.stack([*read(own), own.error], 1)

        return np.stack([one(reads[part]) for part in parts], 1)

    return question


def quantile_reads(probability: ArrayLike) -> tuple[tuple[int, ...], list[Read]]:
    """The shape of some probabilities, and a read for each."""
    given = np.array(probability, object)
    if not given.size:
        raise InputError("No probability was given. Give at least one, between 0 and 1.")

    def read(share: float, marginal: Marginal | Drawn) -> list[Array]:
        return [marginal.quantile(share)]

    return given.shape, [functools.partial(read, as_level(each)) for each in given.flat]


def interval_read(level: float, method: str) -> tuple[float, str, Read]:
    """The checked level and method, and the read that gives both ends."""
    level, name = as_level(level), str(method).replace("-", "_")
    if name not in INTERVALS:
        raise unknown("interval method", method, INTERVALS)
    if name == "shortest":
        return level, name, lambda marginal: marginal.shortest(level)
    return level, name, lambda marginal: [marginal.quantile((1 - level) / 2), marginal.quantile((1 + level) / 2)]
