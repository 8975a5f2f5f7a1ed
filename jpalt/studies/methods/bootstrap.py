"""Bootstrap intervals around the maximum likelihood estimates."""

from __future__ import annotations

import operator

import jax

from jpalt.base import interval_names
from jpalt.inference.fit import Fit
from jpalt.inference.intervals import Interval
from jpalt.likelihood.estimators import MLE
from jpalt.studies.methods.base import Cost, Entry, Size, StudyMethod
from jpalt.studies.methods.estimators import (
    INTERVAL_HEADINGS,
    MOST_RESAMPLES,
    USUAL_RESAMPLES,
    add_resampled,
    estimator_term,
    fits_of,
    resampled_intervals,
)
from jpalt.studies.methods.glossary import Glossary, Term
from jpalt.studies.methods.trial import RESAMPLES, Trial
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Document, Section
from jpalt.studies.tasks import Layout, cut

_TABLE = "bootstrap"


class Bootstrap(StudyMethod):
    """It starts another stream of resamples after every `replicates_per_stream` replicates."""

    name = _TABLE

    def __init__(self, settings: Document) -> None:
        self.settings = settings

    def run(self, trial: Trial) -> None:
        span = trial.conventions.replicates_per_stream
        origins = range(trial.start - trial.start % span, trial.replicates.stop, span)
        runs = [self._intervals(trial, part, part.start - part.start % span) for part in cut(trial.replicates, origins)]
        add_resampled(trial, MLE, f"{_TABLE}_", runs)

    def _intervals(self, trial: Trial, part: range, origin: int) -> list[Interval]:
        """Those of some replicates, whose stream of resamples began at the replicate `origin`."""
        fits = fits_of(trial)
        if part != trial.replicates:
            own = slice(part.start - trial.start, part.stop - trial.start)
            fixed, found = jax.tree.map(operator.itemgetter(own), (fits.fixed, fits.found))
            fits = fits._replace(data=trial.data[own], fixed=fixed, found=found)
        seed = (*trial.stream, RESAMPLES, origin)
        resamples = Fit(fits).bootstrap(self.settings["resamples"], seed, start=part.start - origin)
        return resampled_intervals(trial, resamples, self.settings["intervals"])

    def cost(self, size: Size) -> Cost:
        return Cost(fits=self.settings["resamples"])

    def define_terms(self, glossary: Glossary) -> None:
        glossary.define(MLE.name, estimator_term(MLE))
        for kind in self.settings["intervals"]:
            glossary.define(f"{_TABLE}_{kind}", Term(heading=INTERVAL_HEADINGS.get(kind, kind)))
            glossary.add_rows(f"{_TABLE}_{kind}", MLE.name)

    def shared_replicates(self, old: Layout, new: Layout) -> int:
        """Resamples are the same while both studies are in their first stream, or if they change streams together."""
        if old.replicates_per_stream == new.replicates_per_stream:
            return old.replicates
        return min(old.replicates_per_stream, new.replicates_per_stream)


def _read(top: Section, levels: list[float]) -> Document:
    section = top.section(_TABLE, ("resamples", "intervals"))
    return {
        "resamples": section.one("resamples", fields.whole(2, MOST_RESAMPLES), USUAL_RESAMPLES),
        "intervals": section.many("intervals", fields.choice("interval", interval_names.BOOTSTRAP), ["percentile"]),
    }


ENTRY: Entry = Entry(table=_TABLE, read=_read, methods=lambda document: [Bootstrap(document[_TABLE])])
