"""Likelihood-ratio tests, and the wider model that a life-stress law is tested against."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from jpalt.base.arrays import NumberOrArray
from jpalt.base.errors import InputError
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.model.base import LifeModel
from jpalt.model.causes import CompetingRisks
from jpalt.model.data import Data
from jpalt.model.laws import FreeFactors, SlopeLaw
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress

# Any law passes through two levels exactly, and beyond a dozen the levels are measured on each unit, not set.
_LEAST_LEVELS = 3
_MOST_LEVELS = 12


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LikelihoodRatio(Tabular):
    """Twice the gain in log-likelihood over a simpler model, and its chi-squared p-value."""

    statistic: NumberOrArray
    p_value: NumberOrArray
    degrees_of_freedom: int = 1
    hypothesis: str = "no acceleration"

    @classmethod
    def of(cls, gain: NumberOrArray, degrees_of_freedom: int, hypothesis: str) -> LikelihoodRatio:
        from scipy.special import chdtrc

        statistic = np.maximum(2 * gain, 0.0)
        return cls(
            statistic=unboxed(statistic),
            p_value=unboxed(chdtrc(degrees_of_freedom, statistic)),
            degrees_of_freedom=degrees_of_freedom,
            hypothesis=hypothesis,
        )

    def _table(self) -> Table:
        columns = {"statistic": np.ravel(self.statistic), "p_value": np.ravel(self.p_value)}
        notes = [f"{self.degrees_of_freedom} degrees of freedom."] if self.degrees_of_freedom > 1 else []
        return Table(f"Likelihood-ratio test of {self.hypothesis}", columns, notes)


def free_factors_for(model: LifeModel, data: Data, fixed: Params) -> tuple[LifeModel, Data]:
    """The model with free factors in place of its law, and the data that both can be fitted to."""
    parts = [part for part, _ in model.components]
    anchored = any(names[own] in fixed for part, names in model.components for own in (*part.neutral, *part.scales))
    if data.batch_shape or anchored or not any(isinstance(part.law, SlopeLaw) for part in parts):
        raise InputError(
            "The test of a law needs one sample, and a law whose parameter and life at use were both fitted."
        )
    if data.stress.slopes or data.stress.names:
        raise InputError("The test of a law needs one stress at set levels, with no ramp. Compare laws by AIC instead.")
    levels = [level for level, (failed, _) in data.counts_by_level().items() if failed]
    if not _LEAST_LEVELS <= len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"Units failed at {len(levels)} levels, but the test of a law needs {_LEAST_LEVELS} to {_MOST_LEVELS}: "
            "any law passes through two levels exactly."
        )
    law = FreeFactors(levels)
    wider = [dataclasses.replace(part, law=law) if isinstance(part.law, SlopeLaw) else part for part in parts]
    free: LifeModel = wider[0]
    if isinstance(model, CompetingRisks):
        shared = [name for name in model.shared if name not in model.neutral]
        if len(shared) < len(model.shared):
            # Causes that share the law share its free factors.
            shared += law.parameters
        free = CompetingRisks(dict(zip(model.causes, wider, strict=True)), shared, model.copula)
    return free, _at_levels(data, levels)


def _at_levels(data: Data, levels: list[float]) -> Data:
    """The data without units that ran only at other levels, and with the clock stopped before any other level."""
    rows = data.observations
    first, *later = data.stress.levels
    kept = np.isin(first, levels)
    end = np.full(data.time.shape, math.inf)
    for level, change in zip(later, data.stress.changes, strict=True):
        end = np.where(np.isin(level, levels), end, np.minimum(end, change))
    if (rows.failed[~kept | (rows.time > end)] > 0).any():
        raise InputError(
            "The test of a law needs a failure in every step up to the last that has one, but some step has none. "
            "Compare laws by AIC instead."
        )
    # No unit now runs at another level, so any level that the law knows can stand in for it.
    known_levels = [np.where(np.isin(level, levels), level, levels[0]) for level in data.stress.levels]
    stress = Stress.unchecked(known_levels, data.stress.changes)
    since = None if rows.since is None else np.minimum(rows.since, end)
    rows = rows._replace(time=np.minimum(rows.time, end), censored=rows.censored * kept, stress=stress, since=since)
    return Data.unchecked(rows, None, data.causes)
