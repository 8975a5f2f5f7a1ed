"""The maximum product of spacings, as the likelihood of interval rows.

In each arm the objective is the sum of log(F(t_i) - F(t_(i-1))) over the ordered failures, plus log S at the last
of them, plus log S for each censored unit. A repeated time, whose spacing would be zero, gives its density.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax
import numpy as np

from jpalt.likelihood.estimators.mle import MaximumLikelihood
from jpalt.likelihood.estimators.ordering import by_arm_and_time, taken
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations


@dataclass(frozen=True)
class Spacings(MaximumLikelihood):
    """Maximises the likelihood of `spacing_rows`."""

    name = "spacings"
    label = "maximum product of spacings"
    abbreviation = "MPS"
    cost = 2
    has_likelihood = False
    is_traceable = False
    needs_exact_times = True
    allows_causes = False

    def rows_of(self, model: LifeModel, data: Data) -> Observations:
        return spacing_rows(super().rows_of(model, data))


def spacing_rows(observations: Observations[np.ndarray]) -> Observations[np.ndarray]:
    """Rows whose log-likelihood is the logarithm of the product of spacings of exact failure times."""
    rows, opens_arm = by_arm_and_time(observations)
    place = np.arange(rows.time.shape[-1])
    fails = rows.failed > 0

    # A failure is taken to lie between the one before it in its arm, or time 0, and its own time.
    arm_start = np.maximum.accumulate(np.where(opens_arm, place, 0), -1)
    previous = np.maximum.accumulate(_shifted(np.where(fails, place, -1), 1, -1), -1)
    previous_time = np.where(previous >= arm_start, taken(rows.time, previous), 0.0)
    since = np.where(fails, previous_time, rows.time)

    # The last spacing of an arm is S at its last failure, which is the term of one more survivor there.
    arm = np.cumsum(opens_arm, -1)
    later_arms = _shifted(np.where(fails, arm, np.inf), -1, np.inf)
    arm_of_next_failure = np.minimum.accumulate(later_arms[..., ::-1], -1)[..., ::-1]
    is_last_failure = fails & (arm_of_next_failure > arm)
    spaced = rows._replace(since=since, censored=rows.censored + is_last_failure)
    if (rows.failed <= 1).all():
        return spaced

    repeats = rows._replace(since=rows.time, failed=rows.failed - fails, censored=np.zeros_like(rows.censored))
    spaced = spaced._replace(failed=fails.astype(rows.failed.dtype))
    return jax.tree.map(lambda *both: np.concatenate(np.broadcast_arrays(*both), -1), spaced, repeats)


def _shifted(column: np.ndarray, by: int, filler: float) -> np.ndarray:
    """The column moved one row on (by = 1) or back (by = -1), with `filler` in the row that falls free."""
    moved = np.roll(column, by, -1)
    moved[..., 0 if by > 0 else -1] = filler
    return moved


SPACINGS = Spacings()
