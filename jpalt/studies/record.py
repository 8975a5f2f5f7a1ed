"""What a run of replicates leaves behind: enough to summarise it without the model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from jpalt.base.numerics import Array


class Row(NamedTuple):
    """One row of the summary, and the columns that it reads."""

    target: str
    method: str
    estimator: str  # names the column of estimates, which several rows may share
    posterior: bool = False
    loss: str | None = None
    level: float | None = None

    @property
    def truth(self) -> str:
        return f"{self.target}:truth"

    @property
    def estimate(self) -> str:
        return f"{self.target}:{self.estimator}"

    @property
    def posterior_risk(self) -> str:
        return f"{self.estimate}:posterior_risk"

    def bound(self, part: str) -> str:
        """The column "lower", "upper" or "unreliable" of the interval."""
        return f"{self.target}:{self.method}:{self.level}:{part}"


class Record(NamedTuple):
    """Columns with an entry for each replicate, and the summary rows to make of them.

    Attributes:
        drawn: Whether some true values were drawn, which makes the mean loss a Bayes risk.
    """

    columns: Mapping[str, Array]
    rows: list[Row]
    drawn: bool
