"""What tables and plots call a study's methods. Each method defines its own terms."""

from __future__ import annotations

import re
from typing import NamedTuple

from jpalt.base.errors import InputError
from jpalt.base.typesetting.markup import maths

_LOSSES = {
    "Linex": "LINEX",
    "InvariantLinex": "invariant LINEX",
    "GeneralEntropy": "general entropy",
    "AlBayyati": "Al-Bayyati",
}


class Term(NamedTuple):
    """The words for a name.

    Attributes:
        heading: Heads a column of a paper's table.
        parts: In place of a heading, the names whose headings are joined, so that a user's label for one shows.
        meaning: What the heading leaves unsaid, for the notes.
        legend: Stands in the legend of a plot.
        loss: The loss that an estimator is made to minimise.
    """

    heading: str = ""
    parts: tuple[str, ...] = ()
    meaning: str = ""
    legend: str = ""
    loss: str | None = None


class Glossary:
    """The terms of one study.

    Attributes:
        terms: By the name of an estimator, or of a `method` in the summary.
        with_priors: The methods whose rows depend on the priors.
        tests: The methods whose rows are those of a test.
    """

    def __init__(self) -> None:
        self.terms: dict[str, Term] = {}
        self.tests: set[str] = set()
        self.with_priors: set[str] = set()
        self._estimators: dict[tuple[str, str | None], str | None] = {}

    @property
    def methods(self) -> set[str]:
        """Those of all the rows that are claimed."""
        return {method for method, _ in self._estimators}

    def define(self, name: str, term: Term) -> None:
        self.terms.setdefault(name, term)

    def add_rows(self, method: str, estimator: str | None, loss: str | None = None) -> None:
        """Claim the rows of the summary with this `method`, or those of them with one loss."""
        if (method, loss) in self._estimators:
            raise InputError(f"Two methods of the study would have rows called {method!r}. Give one another name.")
        self._estimators[method, loss] = estimator

    def estimator_of(self, method: str, loss: object) -> str | None:
        """Several methods make intervals around one estimate. A prediction or a test estimates nothing."""
        if isinstance(loss, str) and (method, loss) in self._estimators:
            return self._estimators[method, loss]
        return self._estimators.get((method, None))

    def term(self, name: str) -> Term:
        return self.terms.get(name, Term())


def loss_heading(loss: str) -> str:
    """A loss as papers write it, such as LINEX(0.5)."""
    if loss == "SquaredError()":
        return "squared error"
    return re.sub(r"^(\w+)\((.*)\)", lambda found: f"{_LOSSES.get(found[1], found[1])}({maths(found[2])})", loss)
