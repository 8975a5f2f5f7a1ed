"""Likelihood-ratio tests."""

from __future__ import annotations

import dataclasses

import numpy as np

from jpalt.base.arrays import NumberOrArray
from jpalt.base.tabular import Table, Tabular, unboxed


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
