"""Ranks models on one data set."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from jpalt.backend import map_chunks
from jpalt.base.errors import InputError, require_type, unknown
from jpalt.base.tabular import Table, Tabular
from jpalt.inference.fit import Fit, fit_quietly
from jpalt.likelihood.fitting import SEARCHES
from jpalt.model.base import LifeModel, require_model
from jpalt.model.causes import CompetingRisks
from jpalt.model.data import Data
from jpalt.model.families import LIFETIMES
from jpalt.model.laws import LAWS, Eyring, Law
from jpalt.model.lifetime import Lifetime
from jpalt.model.model import EFFECTS, Model
from jpalt.model.stress import AT_USE, Stress

# With more levels than this they are measured on each unit, and a factor for each says nothing.
_MOST_FREE_FACTORS = 12
# A lifetime's name and its effect, and then its law if it has one.
ModelNames: TypeAlias = tuple[str | None, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Ranking(Tabular):
    """Models in order of AIC.

    Attributes:
        fits: The best first, and those without a maximum last.
        errors: Why each model that could not be fitted at all was not, by (lifetime name, effect), and then by
            its law if it has one.
    """

    fits: tuple[Fit, ...]
    errors: dict[ModelNames, str]

    @property
    def best(self) -> Fit | None:
        """The fit with the least AIC, if any has a maximum."""
        return self.fits[0] if self.fits and self.fits[0].converged else None

    def _table(self) -> Table:
        models = [names_of(each.model) for each in self.fits] + list(self.errors)

        def column(name: str) -> np.ndarray:
            return np.array([getattr(each, name) for each in self.fits] + [math.nan] * len(self.errors))

        delta_aic = column("aic") - (self.best.aic if self.best else math.nan)
        relative_likelihood = np.exp(-delta_aic / 2)
        columns: dict[str, Any] = {
            "lifetime": [names[0] for names in models],
            "effect": [names[1] or "none" for names in models],
        }
        laws = [names[2:] for names in models]
        if any(laws):
            columns["law"] = [law[0] if law else "none" for law in laws]
        columns |= {
            "status": [str(each.status) for each in self.fits] + ["error"] * len(self.errors),
            "log_likelihood": column("log_likelihood"),
            "aic": column("aic"),
            "delta_aic": delta_aic,
            "weight": relative_likelihood / max(np.nansum(relative_likelihood), 1),
            "bic": column("bic"),
        }
        notes = ["The data hardly tell apart models within about 2 of the least AIC."]
        if peaks := [str(each.model) for each in self.fits if each.higher_at_boundary]:
            notes.append(f"Ranked at a peak, although a limit of the family is higher: {'; '.join(peaks)}.")
        return Table("Models by AIC", columns, notes + [f"{names[0]}: {why}" for names, why in self.errors.items()])


def compare(
    data: Data,
    lifetimes: Sequence[Lifetime] | None = None,
    effects: Sequence[str | None] | None = None,
    *,
    laws: Law | Sequence[Law] | None = None,
    shared: Sequence[str] = (),
    models: Sequence[LifeModel] = (),
    search: str | None = None,
) -> Ranking:
    """Fit every lifetime with every effect and law, and rank them by AIC. One model's failure does not stop the others.

    Data with causes are fitted as competing risks, with the same lifetime, effect and law for every cause.

    Args:
        data: One sample.
        lifetimes: By default, the eight usual families; or none, if `models` are given.
        effects: By default "time" and "hazard", or None alone for a test without stress.
        laws: For data with levels of stress. By default, every law that does not need temperatures, with the lowest
            level as its use level. The AIC does not depend on that level, but a fit's figures at use conditions do.
        shared: Parameters that the causes share, in the models that have them.
        models: Further models, such as competing risks with a lifetime of its own for each cause.
        search: "thorough", which is the default, or "fast", as in `fit`.

    Returns:
        A table of the models, with `.fits` in order and `.best`.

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

    def attempt(one: slice) -> Fit | str:
        model = candidates[one.start]
        try:
            return fit_quietly(model, data if model.neutral else pooled, search=search)
        except Exception as error:  # a user's family can raise anything
            return f"{type(error).__name__}: {error}"

    fits = []
    for model, result in zip(candidates, map_chunks(attempt, len(candidates), 1), strict=True):
        if isinstance(result, Fit):
            fits.append(result)
        else:
            errors[names_of(model)] = result
    fits.sort(key=lambda fit: fit.aic if fit.converged else math.inf)
    return Ranking(fits=tuple(fits), errors=errors)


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


def laws_for(stress: Stress, use: float, kelvin: bool) -> list[Law]:
    """Every law that can describe some levels. Temperatures are never guessed."""
    laws = []
    # Eyring's law is so near to Arrhenius's that no test tells them apart.
    for kind in (kind for kind in LAWS.values() if kind is not Eyring):
        if kind.kelvin and not kelvin:
            continue
        with contextlib.suppress(InputError):
            law = kind.for_test(use, stress.distinct_levels().tolist())
            law.check(stress, "the data have")
            laws.append(law)
    return laws


def names_of(model: LifeModel) -> ModelNames:
    """A model's lifetime and effect, and its law if it has one. What differs between causes is listed."""

    def listed(names: list[str | None]) -> str | None:
        return names[0] if len(set(names)) == 1 else " + ".join(name or "none" for name in names)

    parts = [part for part, _ in model.components]
    laws = [repr(part.law) if part.has_levels else None for part in parts]
    lifetime = listed([part.lifetime.name for part in parts])
    effect = listed([part.effect for part in parts])
    return (lifetime, effect, listed(laws)) if any(laws) else (lifetime, effect)


def _checked_laws(data: Data, laws: Law | Sequence[Law] | None) -> Sequence[Law | None]:
    if not laws:
        levels = data.stress.distinct_levels()
        usual = laws_for(data.stress, levels[0], kelvin=False) if len(levels) else []
        return [law for law in usual if len(law.parameters) < _MOST_FREE_FACTORS] or [None]
    laws = laws if isinstance(laws, Sequence) and not isinstance(laws, str) else [laws]
    for law in laws:
        require_type("Each law", law, Law, "jp.Arrhenius(313.15)")
        law.check(data.stress, "the data have")
    if not data.stress.levels:
        raise InputError("Laws are given, but the data have no levels of stress. Give stress=, or leave out the laws.")
    return laws
