"""The rows of replicates that were stored by releases up to 0.3.0, which told a row's method by its name.

These are facts about files that exist, so they never change.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jpalt.studies.summary.record import Row

_SOURCES = {"spacings": "spacings", "bootstrap": "bootstrap", "bayes": "bayes", "credible": "bayes"}
_SOURCES["predict"] = "prediction"
_PROBABILITIES = ("reliability(", "incidence(")


def row_from(stored: Mapping[str, Any]) -> Row:
    """A row from the notes of a file of replicates, whichever release wrote it."""
    if "source" in stored:
        return Row(**stored)
    source = _SOURCES.get(stored["method"].partition("_")[0], "mle")
    status = "spacings_status" if stored["estimator"] == "spacings" else "status"
    return Row(
        target=stored["target"],
        method=stored["method"],
        estimator=stored["estimator"],
        verdict="proper" if stored["posterior"] else status,
        loss=stored["loss"],
        level=stored["level"],
        source=source,
        is_probability=stored["target"].startswith(_PROBABILITIES),
        is_prediction=source == "prediction",
    )
