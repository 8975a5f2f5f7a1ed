"""The size and the power of tests: the share of the replicates in which each rejects."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jpalt.inference.fit import Fit
from jpalt.inference.likelihood_ratio import LikelihoodRatio
from jpalt.likelihood.estimators import MLE
from jpalt.studies.methods.base import Cost, Entry, Size, StudyMethod
from jpalt.studies.methods.estimators import fits_of, status_column
from jpalt.studies.methods.glossary import Glossary, Term
from jpalt.studies.methods.trial import Trial
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Document, Section, SpecificationError
from jpalt.studies.spec.grid import Block, Grid
from jpalt.studies.summary.record import Row

_TABLE = "tests"


class _Kind(NamedTuple):
    """A test of a batch of fits. `needs` says in words what `applies` asks of a cell."""

    run: Callable[[Fit], LikelihoodRatio]
    applies: Callable[[Block], bool]
    needs: str
    meaning: str


_KINDS = {
    "acceleration": _Kind(
        run=Fit.acceleration_test,
        applies=lambda block: bool(block.fitted.neutral.keys() - block.fixed.keys()),
        needs="a fitted model that estimates an acceleration",
        meaning="likelihood-ratio test that stress has no effect",
    ),
}


class HypothesisTest(StudyMethod):
    """One test. Its rows have the tested quantity as their target."""

    settings = None
    needs_targets = False

    def __init__(self, tested: str) -> None:
        self.name = f"{tested}_test"
        self._tested = tested
        self._kind = _KINDS[tested]

    def run(self, trial: Trial) -> None:
        if not self._kind.applies(trial.block):
            return
        p_values = np.asarray(self._kind.run(Fit(fits_of(trial))).p_value)
        for level in trial.levels:
            row = Row(self._tested, self.name, self.name, status_column(MLE), level=level, is_test=True)
            trial.add(row, p_values)

    def cost(self, size: Size) -> Cost:
        return Cost(fits=1)

    def define_terms(self, glossary: Glossary) -> None:
        glossary.define(self.name, Term(heading=f"{self._tested.capitalize()} test", meaning=self._kind.meaning))
        glossary.add_rows(self.name, estimator=None)
        glossary.tests.add(self.name)

    def check(self, grid: Grid) -> None:
        if not any(map(self._kind.applies, grid.blocks)):
            raise SpecificationError(f"{_TABLE}.names: {self.name} needs {self._kind.needs}, but no cell has one.")


def _read(top: Section, levels: list[float]) -> Document:
    section = top.section(_TABLE, ["names"])
    return {"names": section.many("names", fields.choice("test", _KINDS), ["acceleration"])}


ENTRY: Entry = Entry(table=_TABLE, read=_read, methods=lambda document: map(HypothesisTest, document[_TABLE]["names"]))
