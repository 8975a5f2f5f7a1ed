"""Bounds on the j-th failure among N new units, held against units drawn afresh from the true model."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.likelihood.estimators import MLE
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme
from jpalt.model.stress import AT_USE, Stress
from jpalt.model.targets import Quantile
from jpalt.simulation.simulate import simulate
from jpalt.studies.methods.base import Cost, Entry, Size, StudyMethod
from jpalt.studies.methods.bayes import ROUGH_BOUNDS, whole_engine
from jpalt.studies.methods.estimators import fits_of, status_column
from jpalt.studies.methods.glossary import Glossary, Term
from jpalt.studies.methods.trial import FUTURE, Trial
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Document, Section, SpecificationError, at
from jpalt.studies.spec.grid import Cell, Grid
from jpalt.studies.spec.models import has_levels, laws_of
from jpalt.studies.spec.schemes import MOST_FAILURES
from jpalt.studies.spec.true_values import values_of
from jpalt.studies.summary.record import Row

_TABLE = "prediction"
_FORMS = {"posterior": "Posterior predictive", "independent": "Independent predictive", "plug_in": "Plug-in predictive"}
_EACH_INTERVAL = 60  # fits of one sample


class _Future(NamedTuple):
    """The `rank`-th failure among `size` new units."""

    name: str
    rank: int
    size: int


class Prediction(StudyMethod):
    name = _TABLE
    needs_targets = False

    def __init__(self, document: Mapping[str, Any]) -> None:
        self._asked = document[_TABLE]
        self._engine = whole_engine(document)
        self.settings = (self._asked, self._engine)
        self.uses_priors = self._asked["forms"] != ["plug_in"]
        # The history of the new units. None stands for that of the test's last arm.
        when = self._asked["change_time"]
        self._stress = None
        if when != "plan":
            self._stress = AT_USE if when in ("never", "inf", math.inf) else Stress.raised_at(float(when))

    def _futures(self, cell: Cell) -> list[_Future]:
        counts = {"failures": sum(each.failures for each in cell.schemes), "units": sum(s.units for s in cell.schemes)}
        futures = []
        for given_size, given_rank in itertools.product(self._asked["sizes"], self._asked["ranks"]):
            size = counts.get(given_size, given_size)
            rank = size if given_rank == "last" else given_rank
            if rank > min(size, MOST_FAILURES):
                raise SpecificationError(
                    f"prediction.ranks: rank {rank} is out of reach among {size} units (scheme {cell.block.scheme}). "
                    f'Give a rank up to the size and at most {MOST_FAILURES:,}, or "last".'
                )
            futures.append(_Future(name=f"failure({given_rank} of {given_size})", rank=rank, size=size))
        return futures

    def future_ranks(self, cell: Cell) -> list[int]:
        return [future.rank for future in self._futures(cell)]

    def check(self, grid: Grid) -> None:
        if self._stress is None or self._stress is AT_USE:
            return
        with at("prediction.change_time"):
            if not all(laws_of(block.model) for block in grid.blocks):
                raise InputError('a model whose effect is "none" cannot predict under stress. Remove the key.')
            if any(has_levels(block.model) for block in grid.blocks):
                raise InputError(
                    'under a law, a time alone names no stress. Write "plan", or "never" for the use level.'
                )

    def run(self, trial: Trial) -> None:
        stress = trial.plan.arms[-1].stress if self._stress is None else self._stress
        for future in self._futures(trial.cell):
            plan = Plan.of((Scheme.type2(future.size, future.rank), stress))
            seed = (*trial.stream, FUTURE, future.size)
            lives = simulate(trial.block.model, trial.truth, plan, trial.count, seed, start=trial.start)
            trial.columns[f"{future.name}:truth"] = lives.time[:, -1].copy()
            for form in self._asked["forms"]:
                self._add(trial, future, stress, form)

    def _add(self, trial: Trial, future: _Future, stress: Stress, form: str) -> None:
        method = f"predict_{form}"
        verdict = status_column(MLE) if form == "plug_in" else self._engine.verdict
        row = Row(future.name, method, method, verdict, is_prediction=True)
        levels = sorted(trial.levels, reverse=True)
        shares = [0.5, *((1 + side * level) / 2 for level in levels for side in (-1, 1))]
        if form == "posterior":
            # The widest interval reaches farthest into the tails, so its error speaks for the others'.
            result = self._engine.posterior(trial)
            widest = result.predict(future.rank, future.size, levels[0], stress=stress)
            trial.warn(row.estimate, ROUGH_BOUNDS, np.broadcast_to(widest.doubtful, trial.count))
            quantiles = [widest.estimate, widest.lower, widest.upper]
            if others := shares[len(quantiles) :]:
                quantiles += list(result.predictive_quantile(others, future.rank, future.size, stress=stress).T)
        else:
            quantiles = self._of_independent_units(trial, future, stress, form, shares)
        median, *ends = quantiles
        bounds = dict(zip(levels, zip(ends[::2], ends[1::2], strict=True), strict=True))
        for level in trial.levels:
            trial.add(row._replace(level=level), median, *bounds[level])

    def _of_independent_units(
        self, trial: Trial, future: _Future, stress: Stress, form: str, shares: list[float]
    ) -> list[np.ndarray]:
        """The failure's quantiles if the new units were independent, with a distribution that is known exactly."""
        from scipy.special import betaincinv

        of_one_unit = betaincinv(future.rank, future.size - future.rank + 1, shares).tolist()
        if form == "independent":
            return list(self._engine.posterior(trial).predictive_quantile(of_one_unit, stress=stress).T)
        fits = fits_of(trial)
        fitted = (values_of(fits.model, Quantile(share, stress=stress), fits.params) for share in of_one_unit)
        return [np.where(fits.converged, each, np.nan) for each in fitted]

    def cost(self, size: Size) -> Cost:
        if not self.uses_priors:
            return Cost()
        return Cost(shared=self._engine, questions=_EACH_INTERVAL * size.futures * size.levels)

    def define_terms(self, glossary: Glossary) -> None:
        for form in self._asked["forms"]:
            glossary.define(f"predict_{form}", Term(heading=_FORMS[form]))
            glossary.add_rows(f"predict_{form}", estimator=None)


def _read(top: Section, levels: list[float]) -> Document:
    section = top.section(_TABLE, ("ranks", "sizes", "change_time", "forms"))
    return {
        "ranks": section.few("ranks", fields.word_or(fields.whole(1), "last"), [1]),
        "sizes": section.few("sizes", fields.word_or(fields.whole(1, MOST_FAILURES), "failures", "units")),
        "change_time": section.one("change_time", fields.word_or(fields.change_time, "never", "plan"), "never"),
        "forms": section.few("forms", fields.choice("form", _FORMS), ["posterior"]),
    }


ENTRY: Entry = Entry(table=_TABLE, read=_read, methods=lambda document: [Prediction(document)])
