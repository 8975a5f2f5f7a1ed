"""Ranks models on one data set."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jpalt.base.errors import InputError, require_type
from jpalt.base.tabular import Table, Tabular
from jpalt.inference.fit import Fit, fit_quietly
from jpalt.model.data import Data
from jpalt.model.families import LIFETIMES
from jpalt.model.lifetime import Lifetime
from jpalt.model.model import EFFECTS, Model
from jpalt.runtime import map_chunks


@dataclass(frozen=True, repr=False, eq=False)
class Ranking(Tabular):
    """Models in order of AIC.

    Attributes:
        fits: The best first, and those without a maximum last.
        errors: Why each model that could not be fitted at all was not, by (lifetime name, effect).
    """

    fits: tuple[Fit, ...]
    errors: dict[tuple[str, str | None], str]

    @property
    def best(self) -> Fit | None:
        """The fit with the least AIC, if any has a maximum."""
        return self.fits[0] if self.fits and self.fits[0].converged else None

    def _table(self) -> Table:
        models = [(each.model.lifetime.name, each.model.effect) for each in self.fits] + list(self.errors)

        def column(name: str) -> np.ndarray:
            return np.array([getattr(each, name) for each in self.fits] + [math.nan] * len(self.errors))

        behind = column("aic") - (self.best.aic if self.best else math.nan)
        support = np.exp(-behind / 2)
        columns = {
            "lifetime": [name for name, _ in models],
            "effect": [effect or "none" for _, effect in models],
            "status": [str(each.status) for each in self.fits] + ["error"] * len(self.errors),
            "log_likelihood": column("log_likelihood"),
            "aic": column("aic"),
            "delta_aic": behind,
            "weight": support / max(np.nansum(support), 1),
            "bic": column("bic"),
        }
        notes = ["The data hardly tell apart models within about 2 of the least AIC."]
        return Table("Models by AIC", columns, notes + [f"{name}: {why}" for (name, _), why in self.errors.items()])


def compare(
    data: Data, lifetimes: Sequence[Lifetime] | None = None, effects: Sequence[str | None] | None = None
) -> Ranking:
    """Fit every lifetime with every effect, and rank them by AIC. One model's failure does not stop the others.

    Args:
        data: One sample.
        lifetimes: By default, all the built-in ones.
        effects: By default "time" and "hazard", or None alone for a test without stress.
    """
    require_type("data", data, Data, "jp.read_data('test.csv')")
    if data.batch_shape:
        raise InputError("compare takes one sample. Pick one from the batch with data[i].")
    effects = effects or (EFFECTS if data.is_stressed else [None])
    for effect in effects:
        Model(LIFETIMES["Weibull"], effect)
    for lifetime in lifetimes or ():
        require_type("Each lifetime", lifetime, Lifetime, "jp.Weibull")
    pairs = [(lifetime, effect) for lifetime in lifetimes or LIFETIMES.values() for effect in effects]
    # Without an effect, stressed data are pooled on purpose: that is the model being ranked.
    pooled = Data._trusted(data.rows._replace(change_time=math.inf), None)

    def attempt(one: slice) -> Fit | str:
        lifetime, effect = pairs[one.start]
        try:
            return fit_quietly(Model(lifetime, effect), data if effect else pooled)
        except Exception as error:  # a user's family can raise anything
            return f"{type(error).__name__}: {error}"

    results = map_chunks(attempt, len(pairs), 1)
    fits = sorted((each for each in results if isinstance(each, Fit)), key=lambda f: f.aic if f.converged else math.inf)
    errors = {(pair[0].name, pair[1]): each for pair, each in zip(pairs, results, strict=True) if isinstance(each, str)}
    return Ranking(tuple(fits), errors)
