"""Equally weighted draws from each posterior, and the checks on them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.arrays import NumberOrArray
from jpalt.base.errors import InputError
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.bayes.batch import Samples
from jpalt.bayes.integration.draws import Draws
from jpalt.bayes.results import columns_of

_MOST_BYTES = 1 << 31


class Settings(NamedTuple):
    """The length and number of the chains."""

    draws: int
    warmup: int
    chains: int


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Tabular):
    """Whether a sampler's draws can be trusted.

    Attributes:
        r_hat: Split R-hat of each parameter's normal scores. Near 1 when the chains agree. For importance sampling,
            it compares the sets of points.
        effective_size: How many independent draws those scores, or the weighted points, are worth.
        divergences: How many of NUTS's trajectories diverged after the warm-up.
        acceptance: The mean probability of accepting a proposal. For importance sampling, it is that of a
            Metropolis-Hastings chain with the same proposal.
    """

    r_hat: dict[str, NumberOrArray]
    effective_size: dict[str, NumberOrArray]
    divergences: NumberOrArray
    acceptance: NumberOrArray

    @classmethod
    def of(
        cls,
        samples: Samples,
        r_hat: np.ndarray,
        effective_size: np.ndarray,
        divergences: np.ndarray,
        acceptance: np.ndarray,
    ) -> Diagnostics:
        """From flat arrays. The first two have a column for each of `samples.layout.names`."""

        def shaped(array: np.ndarray) -> NumberOrArray:
            return unboxed(array.reshape(samples.batch))

        def by_name(array: np.ndarray) -> dict[str, NumberOrArray]:
            return {name: shaped(array[:, samples.layout.names.index(name)]) for name in samples.names}

        return cls(by_name(r_hat), by_name(effective_size), shaped(divergences), shaped(acceptance))

    def _table(self) -> Table:
        count = np.size(self.divergences)
        columns = {"sample": np.tile(np.arange(count), len(self.r_hat))} if np.ndim(self.divergences) else {}
        columns["parameter"] = np.repeat(list(self.r_hat), count).tolist()
        columns |= columns_of(r_hat=list(self.r_hat.values()), effective_size=list(self.effective_size.values()))
        return Table("Sampler diagnostics", columns, [f"Divergences: {np.sum(self.divergences):,}."])


class Chains(NamedTuple):
    """The draws of every sample.

    Attributes:
        samples: The samples.
        points: As (samples, chains, coordinates, draws), in the order of `samples.layout.names`.
        diverging: Which draws ended a divergent trajectory, as (samples, chains, draws).
    """

    samples: Samples
    points: np.ndarray
    diverging: np.ndarray

    def nodes(self, index: np.ndarray) -> Draws:
        """The draws of some samples, chain after chain."""
        names = self.samples.layout.names
        by_name = {name: self.points[index, :, k].reshape(len(index), -1) for k, name in enumerate(names)}
        return Draws.of(self.samples, index, by_name)

    def by_parameter(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, as (*batch, chains, draws)."""
        nodes = self.nodes(np.arange(self.samples.count))
        with np.errstate(invalid="ignore"):
            params = nodes.params()
        shape = self.samples.batch + self.diverging.shape[1:]
        return {name: nodes.by_sample(params[name]).reshape(shape) for name in self.samples.names}

    def to_arviz(self) -> Any:
        """The draws and the divergences, as the installed ArviZ holds them."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ. Install it with: pip install arviz") from None

        def chains_first(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(array, (-2, -1), (0, 1))

        diverging = self.diverging.reshape(self.samples.batch + self.diverging.shape[1:])
        groups: Any = {
            "posterior": {name: chains_first(array) for name, array in self.by_parameter().items()},
            "sample_stats": {"diverging": chains_first(diverging)},
        }
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def require_room(samples: Samples, settings: Settings) -> None:
    """Refuse draws that would not fit in memory, with the warm-up of the few chains that run at once."""
    steps = samples.count * settings.draws + 8 * settings.warmup
    size = 8 * len(samples.names) * settings.chains * steps
    if size > _MOST_BYTES:
        raise InputError(
            f"The draws of {samples.count:,} samples would take {size / 1e9:.1f} GB, and the limit is "
            f"{_MOST_BYTES / 1e9:.1f}. Take fewer draws, or part of the batch at a time with start=. "
            "The default method needs no draws for its results."
        )
