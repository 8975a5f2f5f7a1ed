"""What a run of replicates leaves behind: enough to summarise it without the model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

_TABLES = {name: name for name in ("spacings", "bootstrap", "bayes")} | {"credible": "bayes", "predict": "prediction"}


class Row(NamedTuple):
    """One row of the summary, and the columns that it reads."""

    target: str
    method: str
    estimator: str  # names the column of estimates, which several rows may share
    posterior: bool = False
    loss: str | None = None
    level: float | None = None

    @property
    def table(self) -> str:
        """The table of the specification that asks for this row."""
        return _TABLES.get(self.method.partition("_")[0], "mle")

    @property
    def verdict(self) -> str:
        """The column that says in which replicates this row's estimator exists."""
        return "proper" if self.posterior else f"{prefix_of(self.estimator)}status"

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

    columns: Mapping[str, np.ndarray]
    rows: list[Row]
    drawn: bool


def prefix_of(estimator: str) -> str:
    """What sets the columns and methods of the product of spacings apart from those of maximum likelihood."""
    return "spacings_" if estimator == "spacings" else ""


def is_status(column: str) -> bool:
    """Whether a column holds the codes of `Status`."""
    return column in ("status", "spacings_status")


def end_to_end(records: Sequence[Record]) -> Record:
    """One record from those of consecutive replicates."""
    first, *others = records
    if not others:
        return first
    return first._replace(columns={name: np.concatenate([r.columns[name] for r in records]) for name in first.columns})
