"""The one road of a warning: from any method, through the summary, to the cautions, the tables and the report.

A method flags replicates with `Trial.warn`, which adds a column to the record. The summary counts those flags in its
column `warnings`. Whatever shows a summary calls `warnings_in`, and so need not know what can go wrong in a method.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_KINDS = {"warning": True, "notice": False}
_BETWEEN = " | "
_COUNTED = re.compile(r"(.*) \((\d+)\)")


class Doubt(NamedTuple):
    """A warning in a record.

    Attributes:
        scope: What it is about: one of the `scopes` of the rows that it concerns.
        is_counted: False if it came for a whole batch, so that the replicates which caused it are not known.
    """

    scope: str
    sentence: str
    is_counted: bool

    @property
    def column(self) -> str:
        kind = "warning" if self.is_counted else "notice"
        return "|".join([kind, self.scope, self.sentence.replace("|", "/")])

    @classmethod
    def of_column(cls, name: str) -> Doubt | None:
        kind, _, rest = name.partition("|")
        if kind not in _KINDS or not rest:
            return None
        scope, _, sentence = rest.rpartition("|")
        return cls(scope=scope, sentence=sentence, is_counted=_KINDS[kind])


def in_one_cell(flags: Mapping[Doubt, np.ndarray]) -> str | None:
    """Warnings as the summary holds them, such as "The chains have not mixed. (12)"."""
    merged: dict[tuple[str, bool], np.ndarray] = {}
    for doubt, flagged in flags.items():
        key = (doubt.sentence, doubt.is_counted)
        merged[key] = merged.get(key, False) | flagged
    entries = [
        f"{sentence} ({np.count_nonzero(flagged)})" if is_counted else sentence
        for (sentence, is_counted), flagged in merged.items()
        if flagged.any()
    ]
    return _BETWEEN.join(sorted(entries)) or None


class Warned(NamedTuple):
    """One kind of warning in some rows of a summary.

    Attributes:
        title: Heads it in a report.
        caution: Ends a sentence that begins "3 of 9 rows".
        counts: The replicates that it concerns in each row: 0 for none, and NaN for an unknown number.
    """

    title: str
    sentence: str
    caution: str
    counts: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return self.counts != 0

    @property
    def extent(self) -> str:
        """Such as "up to 12 replicates of a setting"."""
        if np.isnan(self.counts).any():
            return "some replicates"
        most = int(self.counts.max())
        return "1 replicate of a setting" if most == 1 else f"up to {most:,} replicates of a setting"


# Two warnings have a column of their own in the summary: its name, and the title, sentence and caution.
_IN_OWN_COLUMNS = {
    "unreliable": (
        "Unreliable bootstrap bounds",
        "Bootstrap bounds are unreliable, because too many resamples have no maximum.",
        "include unreliable bootstrap bounds (see unreliable)",
    ),
    "higher_at_boundary": (
        "Higher at the boundary",
        "The estimates are those of a peak that a limit of the family exceeds.",
        "include peaks that a limit of the family exceeds (see higher_at_boundary)",
    ),
}
WARNING_COLUMNS = (*_IN_OWN_COLUMNS, "warnings")


def warnings_in(summary: pd.DataFrame) -> list[Warned]:
    """Each kind of warning that some rows of a summary have."""
    found = [
        Warned(*words, counts=summary[column].to_numpy(float, na_value=0.0))
        for column, words in _IN_OWN_COLUMNS.items()
    ]
    by_sentence: dict[str, np.ndarray] = {}
    cells = summary["warnings"]
    for place in np.flatnonzero(cells.notna()):
        for entry in cells.iloc[place].split(_BETWEEN):
            counted = _COUNTED.fullmatch(entry)
            sentence = counted[1] if counted else entry
            if sentence not in by_sentence:
                by_sentence[sentence] = np.zeros(len(summary))
            by_sentence[sentence][place] = int(counted[2]) if counted else np.nan
    for sentence, counts in by_sentence.items():
        caution = f"have a warning (see warnings): {sentence.removesuffix('.')}"
        found.append(Warned(title="A method's warning", sentence=sentence, caution=caution, counts=counts))
    return [each for each in found if each.rows.any()]
