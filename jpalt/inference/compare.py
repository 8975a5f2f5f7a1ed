"""Ranks models on one data set."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from jpalt.backend import map_chunks
from jpalt.base.errors import InputError, as_whole, require_type, unknown
from jpalt.base.tabular import Table, Tabular
from jpalt.inference import ranking_tables
from jpalt.inference.fit import Fit, fit_quietly
from jpalt.inference.goodness import goodness_by_statistic, statistics_for
from jpalt.inference.ranking_tables import Entry, ModelNames
from jpalt.inference.ridges import limiting_log_likelihood, ridges_of
from jpalt.inference.usual_laws import usual_laws
from jpalt.likelihood.fitting import SEARCHES
from jpalt.model.base import LifeModel, require_model
from jpalt.model.causes import CompetingRisks
from jpalt.model.data import Data
from jpalt.model.families import LIFETIMES
from jpalt.model.laws import Law, as_law
from jpalt.model.lifetime import Lifetime
from jpalt.model.model import EFFECTS, Model
from jpalt.model.stress import AT_USE
from jpalt.simulation.simulate import Seed, seed_sequence

LawLike: TypeAlias = Law | Mapping[str, Law]


@dataclass(frozen=True, repr=False, eq=False)
class Ranking(Tabular):
    """Models in order of AIC, with their estimates, their other criteria and their distances from the data.

    It prints as three tables. `to_frame()` joins them, with a row for each model.

    Attributes:
        fits: In order of AIC. A fit on a ridge takes its place by the log-likelihood that the ridge levels off at.
            Those with neither a maximum nor such a limit come last.
        errors: Why each model that could not be fitted at all was not, by (lifetime name, effect), and then by
            its law if it has one.
    """

    fits: tuple[Fit, ...]
    errors: dict[ModelNames, str]
    # Pickles of release 0.3.0 lack the fields below, and take these defaults.
    _heights: tuple[float, ...] = ()
    _resamples: int = 0
    _seed: Seed = 0

    @property
    def best(self) -> Fit | None:
        """Of the fits that have a maximum, that with the least AIC; or None if none has."""
        return next((each for each in self.fits if each.converged), None)

    @cached_property
    def _entries(self) -> list[Entry]:
        """The distances need a kernel for each model, so they wait until a table is wanted."""
        heights = self._heights or [each.log_likelihood for each in self.fits]

        def entry(one: slice) -> Entry:
            fit = self.fits[one.start]
            statistics = statistics_for(fit.data)
            tests = goodness_by_statistic(fit._fits, statistics, self._resamples, self._seed) if fit.converged else {}
            return Entry(names=names_of(fit.model), fit=fit, log_likelihood=heights[one.start], tests=tests)

        entries = map_chunks(entry, len(self.fits), 1) if self.fits else []
        return entries + [Entry(names=names, error=why) for names, why in self.errors.items()]

    def _table(self) -> Table:
        return ranking_tables.joined(self._entries)

    def _for_a_paper(self) -> list[Table]:
        return ranking_tables.for_a_paper(self._entries)

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in ranking_tables.for_a_screen(self._entries))

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in ranking_tables.for_a_screen(self._entries))


def compare(
    data: Data,
    lifetimes: Sequence[Lifetime] | None = None,
    effects: Sequence[str | None] | None = None,
    *,
    laws: LawLike | Sequence[LawLike] | None = None,
    shared: Sequence[str] = (),
    models: Sequence[LifeModel] = (),
    search: str | None = None,
    resamples: int = 0,
    seed: Seed = 0,
) -> Ranking:
    """Fit every lifetime with every effect and law, and rank them by AIC. One model's failure does not stop the others.

    Data with causes are fitted as competing risks, with the same lifetime, effect and law for every cause.

    Args:
        data: One sample.
        lifetimes: By default, the eight usual families; or none, if `models` are given.
        effects: By default "time" and "hazard", or None alone for a test without stress.
        laws: For data with levels of stress; for named stresses, each is a dict. By default, every law that does not
            need temperatures, with the lowest level as its use level. The AIC does not depend on that level, but a
            fit's figures at use conditions do. Named stresses then all take the same kind of law, and categories
            always take free factors.
        shared: Parameters that the causes share, in the models that have them.
        models: Further models, such as one with `varying`, or competing risks with a copula or several lifetimes.
        search: "thorough", which is the default, or "fast", as in `fit`.
        resamples: How many tests are simulated from each model and refitted, for the p-values of its distances. With
            0, only a complete sample has p-values, and they ignore that the parameters were estimated.
        seed: Their seed.

    Returns:
        The tables of the models, with `.fits` in order and `.best`.

    Raises:
        InputError: For a batch, a law that does not suit the data, or a model that leaves out the data's causes.

    Example:
        >>> import jpalt as jp
        >>> data = jp.load_dataset("ball_bearings")
        >>> jp.compare(data, [jp.Exponential, jp.Weibull]).best.model.lifetime.name
        'Weibull'
    """
    require_type("data", data, Data, "jp.read_data('test.csv')")
    if data.batch_shape:
        raise InputError("compare takes one sample. Pick one from the batch with data[i].")
    if search not in (None, *SEARCHES):
        raise unknown("search", search, SEARCHES)
    if resamples := as_whole("resamples", resamples, least=0):
        as_whole("resamples", resamples, least=2)
    seed_sequence(seed)
    for lifetime in lifetimes or ():
        require_type("Each lifetime", lifetime, Lifetime, "jp.Weibull")
    effects = effects or (EFFECTS if data.is_stressed else [None])
    tried_laws = _checked_laws(data, laws)
    causes = data.causes if len(data.causes) > 1 else ()
    shared = [shared] if isinstance(shared, str) else shared
    if not lifetimes:
        lifetimes = [] if models else list(LIFETIMES.values())

    parts, errors = _every_model(lifetimes, effects, tried_laws)
    _check_shared(shared, parts, causes)
    for model in models:
        require_model(model)
        if causes and not model.causes:
            raise InputError(
                f"The model ({model}) leaves out the causes, so its AIC is of other data. Pool them first."
            )
    candidates = list(dict.fromkeys([*(for_each_cause(part, causes, shared) for part in parts), *models]))
    # Without an effect, stressed data are pooled on purpose: that is the model being ranked.
    pooled = Data.unchecked(data.observations._replace(stress=AT_USE), None, data.causes)

    def attempt(one: slice) -> tuple[Fit, float] | str:
        model = candidates[one.start]
        try:
            fit = fit_quietly(model, data if model.laws else pooled, search=search)
            return fit, limiting_log_likelihood(fit._fits, ridges_of(fit._fits)).item()
        except Exception as error:  # a user's family can raise anything
            return f"{type(error).__name__}: {error}"

    found = []
    for model, result in zip(candidates, map_chunks(attempt, len(candidates), 1), strict=True):
        if isinstance(result, str):
            errors[names_of(model)] = result
        else:
            found.append(result)
    found.sort(key=lambda each: _half_aic(*each))
    return Ranking(
        fits=tuple(fit for fit, _ in found),
        errors=errors,
        _heights=tuple(height for _, height in found),
        _resamples=resamples,
        _seed=seed,
    )


def _half_aic(fit: Fit, log_likelihood: float) -> float:
    return math.inf if math.isnan(log_likelihood) else len(fit.model.parameters) - log_likelihood


def _every_model(
    lifetimes: Sequence[Lifetime], effects: Sequence[str | None], laws: Sequence[Law | None]
) -> tuple[list[Model], dict[ModelNames, str]]:
    """Each combination that makes a model, and why the others do not."""
    for effect in effects:
        # An unknown effect is the caller's mistake, and not the failure of one model.
        Model(LIFETIMES["Weibull"], effect)
    models = []
    errors: dict[ModelNames, str] = {}
    for lifetime, effect, law in itertools.product(lifetimes, effects, laws):
        try:
            models.append(Model(lifetime, effect, law if effect else None))
        except Exception as error:  # a user's family can raise anything
            errors[lifetime.name, effect] = f"{type(error).__name__}: {error}"
    return models, errors


def _check_shared(shared: Sequence[str], parts: Sequence[Model], causes: Sequence[str]) -> None:
    known = dict.fromkeys(name for part in parts for name in part.parameters)
    for name in shared:
        if not causes:
            raise InputError(f"{name!r} is to be shared, but the data do not have two causes. Leave out shared.")
        if name not in known:
            raise unknown("shared parameter", name, known)


def for_each_cause(model: Model, causes: Sequence[str], shared: Sequence[str]) -> LifeModel:
    """Competing risks of one kind, which share those of the names that they have; the model itself without causes."""
    if not causes:
        return model
    return CompetingRisks(dict.fromkeys(causes, model), [name for name in shared if name in model.records])


def names_of(model: LifeModel) -> ModelNames:
    """A model's lifetime and effect, and its laws if it has any. What differs between causes is listed."""

    def listed(names: list[str | None]) -> str | None:
        return names[0] if len(set(names)) == 1 else " + ".join(name or "none" for name in names)

    parts = [part for part, _ in model.components]
    laws = [_laws_in_words(part) for part in parts]
    lifetime = listed([part.lifetime.name for part in parts])
    if model.copula:
        lifetime = f"{lifetime} ({model.copula.title()} copula)"
    effect = listed([part.effect for part in parts])
    return (lifetime, effect, listed(laws)) if any(laws) else (lifetime, effect)


def _laws_in_words(model: Model) -> str | None:
    words = [repr(model.law)] if model.law and model.has_levels else []
    words += [f"{name} by {law!r}" for name, law in (model.varying or {}).items()]
    return ", ".join(words) or None


def _checked_laws(data: Data, laws: LawLike | Sequence[LawLike] | None) -> Sequence[Law | None]:
    if not laws:
        return [*usual_laws(data)] or [None]
    given = laws if isinstance(laws, Sequence) and not isinstance(laws, str) else [laws]
    checked = [as_law(law, "Each law") for law in given]
    for law in checked:
        law.check(data.stress, "the data have")
    if not data.stress.levels:
        raise InputError("Laws are given, but the data have no levels of stress. Give stress=, or leave out the laws.")
    return checked
