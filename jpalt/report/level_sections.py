"""The parts of a test's page on its levels of stress: life against each stress, and each level by itself."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.interval_names import LABELS
from jpalt.inference.likelihood_ratio import LikelihoodRatio
from jpalt.model.data import Data
from jpalt.model.stress import Stress
from jpalt.model.stress.levels import levels_and_labels
from jpalt.report.by_level import factors_at, own_fits
from jpalt.report.drawing import number, p_text, with_unit
from jpalt.report.findings import Findings
from jpalt.report.observed import few_arms, quantiles
from jpalt.report.page import Html, notes, picture, section, table, tag
from jpalt.report.rivals import COMPARED
from jpalt.report.stress_plot import plot_life_stress
from jpalt.report.stresses import MOST_SET_LEVELS, as_conditions, constant, is_at, use_conditions

_SHARES = np.array([*COMPARED.values()])[:, None]


def with_bounds(estimate: float, lower: float, upper: float, show: Callable[[float], str] = number) -> str:
    """An estimate, and in brackets its interval if it has one."""
    return f"{show(estimate)} ({show(lower)} to {show(upper)})" if lower < upper else show(estimate)


def stress_section(found: Findings) -> list[Html]:
    fit = found.fit
    use = use_conditions(fit.model)
    if not use or not fit.data.stress.levels:
        return []
    draw = functools.partial(
        plot_life_stress, fit, level=found.level, method=found.band_method, **found.units.arguments()
    )
    parts = [picture(functools.partial(draw, against=name or None), _caption(fit.data, name)) for name in use]
    parts += _by_ramp(found) if fit.data.stress.slopes else _by_level(found)
    if isinstance(found.law_test, LikelihoodRatio):
        subject = "Likelihood-ratio test of the law against a free factor for each level"
        scope = "It speaks only for the levels at which units failed."
        parts.append(tag("p", f"{subject}: {_test_in_words(found.law_test)}. {scope}"))
    elif found.law_test:
        parts.append(tag("p", f"The law could not be tested against free factors. {found.law_test}"))
    return [section("stress", "Life against stress", *parts)]


def _caption(data: Data, name: str) -> str:
    if len(data.stress.names) > 1:
        return (
            f"Life against {name}, with the other stresses at use. Each unit stands at its last level of {name}, at "
            "the time that would have aged it as much under those conditions."
        )
    caption = f"Life against {name or 'stress'}."
    if data.stress.changes or data.stress.slopes:
        how = "on a ramp" if data.stress.slopes else "in steps"
        caption += (
            f" A unit that ran {how} stands at its last level, at the time that would have aged it as much there."
        )
    if data.stress.slopes:
        caption += " Units that last longer reach higher levels, so the points need not lie along the lines."
    return caption


def _test_in_words(test: LikelihoodRatio) -> str:
    degrees = "degree" if test.degrees_of_freedom == 1 else "degrees"
    return f"statistic {test.statistic:.3g} on {test.degrees_of_freedom} {degrees} of freedom, {p_text(test.p_value)}"


def _life_headers(found: Findings) -> list[str]:
    return [with_unit(name, found.units.time) for name in COMPARED]


def _by_level(found: Findings) -> list[Html]:
    """The counts, the acceleration factors and the fitted lives at use and at each level."""
    fit = found.fit
    counts = fit.data.counts_by_level()
    if len(counts) > MOST_SET_LEVELS:
        return []
    names = fit.data.stress.names or ("",)
    use = use_conditions(fit.model)
    # A row for each level, and a column for each stress.
    levels = np.array([levels_and_labels(level)[0] for level in counts]).reshape(len(counts), -1)
    pairs = list(counts.values())
    if not is_at(dict(zip(names, levels.T, strict=True)), use).any():
        levels = np.vstack([[use[name] for name in names], levels])
        pairs.insert(0, (0, 0))
    conditions = dict(zip(names, levels.T, strict=True))

    columns = {"Failed": [f"{failed:,}" for failed, _ in pairs], "Censored": [f"{left:,}" for _, left in pairs]}
    intervals = {each.label: each.interval for each in found.parameters}
    methods = []
    for place, (part, _) in enumerate(fit.model.components):
        if part.law:
            factors = factors_at(fit, place, conditions, intervals, found.level)
            header = f"Factor, {fit.model.causes[place]}" if fit.model.causes else "Acceleration factor"
            columns[header] = list(map(with_bounds, factors.estimate, factors.lower, factors.upper))
            if (factors.lower < factors.upper).any():
                methods.append(LABELS["log" if factors.is_wald else found.of_stress[0].interval.method])
    lives = quantiles(fit, _SHARES, constant(conditions, fit.data))
    columns |= {header: list(map(number, life)) for header, life in zip(_life_headers(found), lives, strict=True)}

    rows = []
    for level, *figures in zip(levels, *columns.values(), strict=True):
        own = dict(zip(names, level, strict=True))
        cells = [found.units.stresses[name].level(own[name]) for name in use]
        if is_at(own, use):
            cells[0] += " (use)"
        rows.append([*cells, *figures])
    said = []
    if methods:
        said.append(f"Brackets hold {percent(found.level)} intervals: {'; '.join(dict.fromkeys(methods))}.")
    if any(part.varying and part.law for part, _ in fit.model.components):
        said.append("Other parameters vary with stress too, so a factor is not the ratio of the lives.")
    # A header can wrap only at a space.
    stresses = [name.replace("_", " ") or "Level" for name in use]
    return [table([*stresses, *columns], rows), notes(" ".join(said))]


def _by_ramp(found: Findings) -> list[Html]:
    """The counts and the fitted lives under each history."""
    rows = []
    for stress, own in few_arms(found.fit.data, MOST_SET_LEVELS):
        lives = quantiles(found.fit, _SHARES[:, 0], stress)
        rows.append(
            [found.units.history(stress), f"{own.failed.sum():,}", f"{own.censored.sum():,}", *map(number, lives)]
        )
    return [table(["Stress", "Failed", "Censored", *_life_headers(found)], rows)] if rows else []


def own_fits_section(found: Findings) -> list[Html]:
    parts = _own_fits(found)
    if isinstance(found.shape_test, LikelihoodRatio):
        subject = "Likelihood-ratio test of a common shape against one for each level"
        parts.append(tag("p", f"{subject}: {_test_in_words(found.shape_test)}."))
    elif parts and found.shape_test:
        parts.append(tag("p", f"A common shape could not be tested. {found.shape_test}"))
    return [section("levels", "Each level alone", *parts)] if parts else []


def _own_fits(found: Findings) -> list[Html]:
    own = own_fits(found.fit)
    if own is None:
        return []
    fits = own.fit
    columns = {"Failed": [f"{count:,}" for count in fits.data.counts.failed]}
    for name in fits.model.parameters:
        if fits.estimator.has_covariance:
            interval = fits.interval(name, found.level)
            columns[name] = list(map(with_bounds, interval.estimate, interval.lower, interval.upper))
        else:
            columns[name] = list(map(number, fits.params[name]))
    lives = np.where(fits.converged, quantiles(fits, _SHARES), np.nan)
    columns |= {header: list(map(number, life)) for header, life in zip(_life_headers(found), lives, strict=True)}
    rows = list(zip((_level_in_short(found, each) for each in own.levels), *columns.values(), strict=True))
    said = ["The same lifetime is fitted to the units of each level, without the others and without a law."]
    if found.fit.data.stress.names:
        said.append(f"Each level is written as {' / '.join(found.units.stresses)}.")
    if fits.estimator.has_covariance:
        said.append(f"Brackets hold {percent(found.level)} Wald intervals, on the log scale for a positive parameter.")
    if statuses := dict.fromkeys(map(str, fits.status[~fits.converged])):
        said.append(f"Dashes mark a level that has no estimate by itself ({', '.join(statuses)}).")
    return [table(["Level", *columns], rows), notes(" ".join(said))]


def _level_in_short(found: Findings, stress: Stress) -> str:
    if not stress.levels:
        return found.units.history(stress)
    conditions = as_conditions(stress.levels[0])
    return " / ".join(unit.level(conditions[name]) for name, unit in found.units.stresses.items())
