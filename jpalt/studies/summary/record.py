"""What a run of replicates leaves behind: enough to summarise it without the model."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jpalt.studies.summary.doubts import Doubt

_OF_THE_SAMPLES = ("replicate", "failed_before", "failed_after")


class Row(NamedTuple):
    """One row of the summary, and the columns that it reads.

    Attributes:
        estimator: Names the column of estimates, which several rows may share. For a test, that column has p-values.
        verdict: The column that says in which replicates the estimator exists; by default, where it is not NaN.
        source: The name of the study's method that made the row.
        is_probability: Whether the target lies between 0 and 1.
        is_prediction: Whether the truth is a future failure, and so no property of the cell.
    """

    target: str
    method: str
    estimator: str
    verdict: str | None = None
    loss: str | None = None
    level: float | None = None
    source: str = ""
    is_probability: bool = False
    is_prediction: bool = False
    is_test: bool = False

    @property
    def truth(self) -> str:
        return f"{self.target}:truth"

    @property
    def estimate(self) -> str:
        return f"{self.target}:{self.estimator}"

    @property
    def posterior_risk(self) -> str:
        return f"{self.estimate}:posterior_risk"

    @property
    def interval(self) -> str:
        return f"{self.target}:{self.method}:{self.level}"

    def bound(self, part: str) -> str:
        """The column "lower", "upper" or "unreliable" of the interval."""
        return f"{self.interval}:{part}"

    @property
    def scopes(self) -> tuple[str | None, ...]:
        """What a warning must be about to concern this row: its method, fit, target, estimate or interval."""
        return self.source, self.verdict, self.truth, self.estimate, self.interval

    @property
    def columns(self) -> list[str]:
        """All that it may read, other than warnings."""
        names = [self.truth, self.estimate, self.posterior_risk, *map(self.bound, ("lower", "upper", "unreliable"))]
        if self.verdict is not None:
            names += [self.verdict, boundary_column(self.verdict)]
        return names


class Record(NamedTuple):
    """Columns with an entry for each replicate, and the summary rows to make of them.

    Attributes:
        drawn: Whether some true values were drawn, which makes the mean loss a Bayes risk.
    """

    columns: Mapping[str, np.ndarray]
    rows: list[Row]
    drawn: bool

    def part(self, sources: Collection[str], replicates: slice) -> Record:
        """What some methods found in some replicates."""
        rows = [row for row in self.rows if row.source in sources]
        read = {*_OF_THE_SAMPLES, *(name for row in rows for name in row.columns)}
        scopes = {scope for row in rows for scope in row.scopes}

        def is_kept(name: str) -> bool:
            doubt = Doubt.of_column(name)
            return doubt.scope in scopes if doubt else name in read or name.startswith("drawn:")

        columns = {name: self.columns[name][replicates] for name in self.columns if is_kept(name)}
        return Record(columns=columns, rows=rows, drawn=self.drawn)


def is_status(column: str) -> bool:
    """Whether a column holds the codes of `Status`."""
    return column.endswith("status") and not _is_optional(column)


def boundary_column(status: str) -> str:
    """The column that goes with one of statuses, and marks the peaks that a limit of the family exceeds."""
    return status.removesuffix("status") + "higher_at_boundary"


def _is_optional(column: str) -> bool:
    """Warnings are stored only where they arise, and a user's function may leave a target out of some batches."""
    return ":" in column or Doubt.of_column(column) is not None


def joined_columns(pieces: Sequence[Collection[str]]) -> list[str]:
    """The columns of pieces that are put end to end. One that an earlier release did not record is left out."""
    names = dict.fromkeys(name for piece in pieces for name in piece)
    return [name for name in names if _is_optional(name) or all(name in piece for piece in pieces)]


def joined_rows(pieces: Iterable[list[Row]]) -> list[Row]:
    """The rows that any of some pieces has."""
    return list({(row.target, row.method, row.loss, row.level): row for rows in pieces for row in rows}.values())


def blank(column: str, count: int) -> np.ndarray:
    """What stands for a column in a piece that lacks it."""
    return np.zeros(count, bool) if Doubt.of_column(column) else np.full(count, np.nan)


def end_to_end(records: Sequence[Record]) -> Record:
    """One record from those of consecutive replicates."""
    if len(records) == 1:
        return records[0]
    pieces = [record.columns for record in records]
    columns = {
        name: np.concatenate([each[name] if name in each else blank(name, len(each["replicate"])) for each in pieces])
        for name in joined_columns(pieces)
    }
    return Record(columns=columns, rows=joined_rows(record.rows for record in records), drawn=records[0].drawn)
