"""Bayes estimates and credible intervals, by one engine or by several on the same samples."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.bayes.api import ESTIMATES_ONLY, FORMER_DEFAULT, LIKELIHOODS, METHODS, posterior
from jpalt.bayes.cautions import CAUTIONS
from jpalt.bayes.posterior import Posterior
from jpalt.bayes.quantiles import INTERVALS
from jpalt.likelihood.estimators import as_estimator
from jpalt.model.targets import Target
from jpalt.studies.methods.base import Cost, Entry, Size, StudyMethod
from jpalt.studies.methods.estimators import check_suits, estimator_term, read_losses
from jpalt.studies.methods.glossary import Glossary, Term, loss_heading
from jpalt.studies.methods.trial import CHAINS, Trial
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Document, Section
from jpalt.studies.spec.grid import Grid
from jpalt.studies.summary.record import Row

_TABLE = "bayes"
_AUTO = "auto"
_MEDIAN = "posterior_median"
_USUAL_LIKELIHOOD = LIKELIHOODS[0]
_LAST_FORMAT_OF_THE_FORMER_DEFAULT = 2
_ADVICE = {caution.phrase: caution.advice for caution in CAUTIONS.values()}
_ROUGH_ESTIMATE = "The integrals behind an estimate fell well short of their tolerance."
ROUGH_BOUNDS = "The probabilities behind some bounds fell well short of their tolerance."
_DEFAULTS: Document = {"method": _AUTO, "tolerance": 2e-4, "draws": 1000, "warmup": 1000, "chains": 4}
_HEADINGS = {
    "equal_tailed": "Equal-tailed credible",
    "shortest": "Shortest credible",
    "nuts": "NUTS",
    "tierney_kadane": "Tierney-Kadane",
    "importance": "Importance sampling",
}
# Efforts, in fits of one sample.
_GRID = 120
_USUAL_AXES = 3
_EACH_ESTIMATE = 10
_EACH_INTERVAL = 40
_EACH_FURTHER_AXIS = 20  # a factor
_SAVED_BY_A_MULTIPLIER = 5  # a factor
_LEAST = 100  # a piece's grids are held together, so this bounds its memory
_APPROXIMATION = 15
_EIGHT_STEPS = {"nuts": 200, "metropolis": 1}


class Engine(NamedTuple):
    """How posteriors are computed.

    Attributes:
        tags: The settings that tell it from the study's other engines.
    """

    method: str
    tolerance: float
    draws: int
    warmup: int
    chains: int
    likelihood: str
    tags: tuple[str, ...] = ()

    def tagged(self, name: str) -> str:
        """A name such as "bayes(lindley)"."""
        return f"{name}({', '.join(self.tags)})" if self.tags else name

    @property
    def verdict(self) -> str:
        return self.tagged("proper")

    def effort(self, size: Size, questions: int) -> int:
        if self.method in ESTIMATES_ONLY:
            return _APPROXIMATION + questions
        # Importance sampling, the default for many parameters, costs about what a grid with four axes does.
        further_axes = min(max(size.parameters - _USUAL_AXES, 0), 1 if self.method == _AUTO else 2)
        if self.method == "importance":
            further_axes = 1
        effort = (_GRID + questions) * _EACH_FURTHER_AXIS**further_axes
        if size.is_factored:
            effort = max(effort // _SAVED_BY_A_MULTIPLIER, _LEAST)
        return effort + self.chains * (self.draws + self.warmup) * _EIGHT_STEPS.get(self.method, 0) // 8

    def posterior(self, trial: Trial) -> Posterior:
        """That of each of a trial's samples, made once."""
        return trial.once(self, lambda: self._compute(trial))

    def _compute(self, trial: Trial) -> Posterior:
        # A folder keeps the default that it began with, so that no cell mixes the digits of two engines.
        default = FORMER_DEFAULT if trial.conventions.format <= _LAST_FORMAT_OF_THE_FORMER_DEFAULT else None
        result = posterior(
            trial.block.fitted,
            trial.data_in_place if self.likelihood == _USUAL_LIKELIHOOD else trial.data,
            trial.block.priors,
            method=default if self.method == _AUTO else self.method,
            likelihood=self.likelihood,
            fixed=trial.fixed,
            tolerance=self.tolerance,
            draws=self.draws,
            warmup=self.warmup,
            chains=self.chains,
            seed=(*trial.stream, CHAINS),
            start=trial.start,
        )
        trial.columns[self.verdict] = result.proper
        for phrase, flagged in result.cautions.items():
            trial.warn(self.verdict, f"There are {phrase}. {_ADVICE[phrase]}", flagged)
        return result


def engines_of(document: Mapping[str, Any]) -> list[Engine]:
    given = document.get(_TABLE, _DEFAULTS)
    shared = {key: given[key] for key in _DEFAULTS if key != "method"}
    methods = fields.as_list(given["method"])
    engines = []
    for likelihood, method in itertools.product(given.get("likelihood", [_USUAL_LIKELIHOOD]), methods):
        tags = [method] if len(methods) > 1 else []
        if likelihood != _USUAL_LIKELIHOOD:
            tags.append(likelihood)
        engines.append(Engine(method=method, likelihood=likelihood, tags=tuple(tags), **shared))
    return engines


def whole_engine(document: Mapping[str, Any]) -> Engine:
    """The engine of the posterior that other methods use: the first listed that gives a whole distribution."""
    listed = engines_of(document)
    fallback = listed[0]._replace(method=_AUTO, tags=(_AUTO, *listed[0].tags))
    return next((each for each in listed if each.method not in ESTIMATES_ONLY), fallback)


class Bayes(StudyMethod):
    """The estimates and intervals of one engine."""

    uses_priors = True

    def __init__(self, engine: Engine, losses: list[str], intervals: list[str]) -> None:
        self.name = engine.tagged(_TABLE)
        self.settings = (engine, losses, intervals)
        self._engine = engine
        self._losses = losses
        self._intervals = [] if engine.method in ESTIMATES_ONLY else intervals

    def _estimator(self, name: str) -> str:
        return ", ".join([name, *self._engine.tags])

    def run(self, trial: Trial) -> None:
        result = self._engine.posterior(trial)
        for target in trial.block.targets:
            self._add_estimates(trial, result, target)
            self._add_intervals(trial, result, target)

    def _add_estimates(self, trial: Trial, result: Posterior, target: Target) -> None:
        for loss, best in zip(self._losses, result.estimates(target, self._losses), strict=True):
            row = Row(target.name, self.name, self._estimator(loss), self._engine.verdict, loss=loss)
            trial.add(row, best.value)
            trial.columns[row.posterior_risk] = best.risk
            trial.warn(row.estimate, _ROUGH_ESTIMATE, np.broadcast_to(best.doubtful, trial.count))

    def _add_intervals(self, trial: Trial, result: Posterior, target: Target) -> None:
        for kind, level in itertools.product(self._intervals, trial.levels):
            method = self._engine.tagged(f"credible_{kind}")
            row = Row(target.name, method, self._estimator(_MEDIAN), self._engine.verdict, level=level)
            bounds = result.interval(target, level, kind)
            trial.add(row, bounds.estimate, bounds.lower, bounds.upper)
            trial.warn(row.interval, ROUGH_BOUNDS, np.broadcast_to(bounds.doubtful, trial.count))

    def cost(self, size: Size) -> Cost:
        estimates = size.targets * len(self._losses)
        intervals = size.bounds * len(self._intervals)
        return Cost(shared=self._engine, questions=_EACH_ESTIMATE * estimates + _EACH_INTERVAL * intervals)

    def define_terms(self, glossary: Glossary) -> None:
        tags = self._engine.tags
        if self._engine.likelihood != _USUAL_LIKELIHOOD:
            glossary.define(self._engine.likelihood, estimator_term(as_estimator(self._engine.likelihood)))
        for tag in tags:
            glossary.define(tag, Term(heading=_HEADINGS.get(tag, tag.capitalize())))

        def define(name: str, tagged: str, term: Term) -> None:
            glossary.define(name, term)
            glossary.define(tagged, term._replace(parts=(name, *tags), legend=", ".join([term.legend, *tags])))

        for loss in self._losses:
            term = Term(heading=f"Bayes, {loss_heading(loss)}", legend=f"Bayes, {loss}", loss=loss)
            define(loss, self._estimator(loss), term)
            glossary.add_rows(self.name, self._estimator(loss), loss)
        define(_MEDIAN, self._estimator(_MEDIAN), Term(heading="Posterior median", legend="posterior median"))
        for kind in self._intervals:
            method = self._engine.tagged(f"credible_{kind}")
            define(f"credible_{kind}", method, Term(heading=_HEADINGS[kind]))
            glossary.add_rows(method, self._estimator(_MEDIAN))

    def check(self, grid: Grid) -> None:
        if self._engine.likelihood != _USUAL_LIKELIHOOD:
            check_suits(as_estimator(self._engine.likelihood), grid, "bayes.likelihood")

    @property
    def asks_for_nothing(self) -> bool:
        return not (self._losses or self._intervals)


def _read(top: Section, levels: list[float]) -> Document:
    section = top.section(_TABLE, ("losses", "intervals", "likelihood", *_DEFAULTS))
    methods = section.few("method", fields.choice("method", (_AUTO, *METHODS)), [_AUTO])
    settings = {
        "losses": read_losses(section, ["SquaredError()"]),
        "intervals": section.few("intervals", fields.choice("interval", INTERVALS), [], empty=True),
        # One method is held as text, as in the studies that were stored before there could be a list.
        "method": methods if len(methods) > 1 else methods[0],
        "tolerance": section.one("tolerance", fields.chance, _DEFAULTS["tolerance"]),
        "draws": section.one("draws", fields.whole(20, 1_000_000), _DEFAULTS["draws"]),
        "warmup": section.one("warmup", fields.whole(20, 1_000_000), _DEFAULTS["warmup"]),
        "chains": section.one("chains", fields.whole(1, 64), _DEFAULTS["chains"]),
    }
    likelihoods = section.few("likelihood", fields.choice("likelihood", LIKELIHOODS), [_USUAL_LIKELIHOOD])
    if likelihoods != [_USUAL_LIKELIHOOD]:  # a default that was written out would change the hash of stored studies
        settings["likelihood"] = likelihoods
    approximations = [each for each in methods if each in ESTIMATES_ONLY]
    if settings["intervals"] and approximations == methods:
        raise InputError(f'bayes.intervals: {methods[0]} gives estimates only. Add "auto" to a list in bayes.method.')
    if approximations and not settings["losses"]:
        raise InputError(f"bayes.losses: {approximations[0]} gives estimates only, so it needs a loss.")
    return settings


def _methods(document: Mapping[str, Any]) -> list[StudyMethod]:
    return [Bayes(engine, document[_TABLE]["losses"], document[_TABLE]["intervals"]) for engine in engines_of(document)]


ENTRY: Entry = Entry(table=_TABLE, read=_read, methods=_methods)
