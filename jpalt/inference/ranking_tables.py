"""How a ranking shows itself: its information criteria, its estimates and its distances."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jpalt.base.tabular import Table
from jpalt.inference.distances import ANDERSON_DARLING, CRAMER_VON_MISES, KOLMOGOROV_SMIRNOV, LABELS
from jpalt.inference.fit import Fit
from jpalt.inference.fit_summary import cautions
from jpalt.inference.goodness import GoodnessOfFit
from jpalt.model.status import Status

# A lifetime's name and its effect, and then its law if it has one.
ModelNames: TypeAlias = tuple[str | None, ...]
_PREFIXES = {KOLMOGOROV_SMIRNOV: "ks", CRAMER_VON_MISES: "cvm", ANDERSON_DARLING: "ad"}
# The columns of release 0.3.0 keep their places in a frame. A person reads them in this order.
_READING_ORDER = ("status", "parameters", "log_likelihood", "aic", "aicc", "bic", "hqic", "delta_aic", "weight")


class Entry(NamedTuple):
    """One model of a ranking: its fit, or the error that prevented one.

    Attributes:
        log_likelihood: The maximum, or its limit along a ridge.
        tests: By statistic. A fit without a maximum has none.
    """

    names: ModelNames
    fit: Fit | None = None
    log_likelihood: float = math.nan
    tests: Mapping[str, GoodnessOfFit] = MappingProxyType({})
    error: str = ""


def joined(entries: Sequence[Entry]) -> Table:
    """Everything, with a row for each model. A parameter that a model lacks is NaN."""
    columns = _names(entries) | _criteria(entries)
    for statistic, prefix in _PREFIXES.items():
        for field in ("distance", "p_value", _known_p_value(statistic)):
            columns[f"{prefix}_{field}"] = _of_tests(entries, statistic, field)
    for name in dict.fromkeys(name for each in entries if each.fit for name in each.fit.params):
        columns[f"{name}_estimate"] = [
            each.fit.params.get(name, math.nan) if each.fit else math.nan for each in entries
        ]
        columns[f"{name}_stderr"] = [each.fit.stderr.get(name, math.nan) if each.fit else math.nan for each in entries]
    notes = [*_notes_on_criteria(entries), *_notes_on_estimates(entries), *_notes_on_distances(entries)]
    return Table("Models by AIC", columns, notes)


def for_a_screen(entries: Sequence[Entry]) -> list[Table]:
    """Three tables, in which the estimates of a model share a line."""
    fitted = _fitted(entries)
    if not fitted:
        return [_criteria_table(entries, _names(entries))]
    lines = [
        ", ".join(f"{name} {value:.4g} ({_or_dash(fit.stderr[name])})" for name, value in fit.params.items())
        for _, fit in fitted
    ]
    kept = [each for each, _ in fitted]
    names = _telling_names(kept)
    estimates = Table("Estimates (standard errors)", names | {"estimates": lines}, _notes_on_estimates(kept))
    return [_criteria_table(entries, _names(entries)), estimates, _distances_table(kept, names)]


def for_a_paper(entries: Sequence[Entry]) -> list[Table]:
    """Three tables, in which each estimate has a row. What all the models share is said once, in a note."""
    criteria = _criteria_table(entries, _telling_names(entries))
    shared = [
        f"All have the {heading} {column[0]}." if heading == "law" else f"All have the {column[0]} {heading}."
        for heading, column in _names(entries).items()
        if heading not in criteria.columns and column[0] != "none"
    ]
    needless = ["delta_aic"] if set(criteria.columns["status"]) != {Status.CONVERGED} else ["delta_aic", "status"]
    columns = {heading: column for heading, column in criteria.columns.items() if heading not in needless}
    criteria = Table(criteria.title, columns, [*shared, *criteria.notes])
    fitted = _fitted(entries)
    if not fitted:
        return [criteria]
    kept = [each for each, _ in fitted]
    names = _telling_names(kept)
    rows = [(place, fit, name) for place, (_, fit) in enumerate(fitted) for name in fit.params]
    estimates = {
        heading: [column[place] if name == fit.model.parameters[0] else "" for place, fit, name in rows]
        for heading, column in names.items()
    }
    estimates["parameter"] = [name for _, _, name in rows]
    estimates["estimate"] = [fit.params[name] for _, fit, name in rows]
    estimates["stderr"] = [fit.stderr[name] for _, fit, name in rows]
    estimated = Table("Maximum likelihood estimates", estimates, _notes_on_estimates(kept))
    return [criteria, estimated, _distances_table(kept, names)]


def _fitted(entries: Sequence[Entry]) -> list[tuple[Entry, Fit]]:
    """Those that have estimates."""
    return [(each, each.fit) for each in entries if each.fit and each.fit.converged]


def _or_dash(stderr: float) -> str:
    return "-" if math.isnan(stderr) else f"{stderr:.3g}"


def _names(entries: Sequence[Entry]) -> dict[str, Any]:
    columns = {
        "lifetime": [each.names[0] for each in entries],
        "effect": [each.names[1] or "none" for each in entries],
    }
    if any(each.names[2:] for each in entries):
        columns["law"] = [each.names[2] if each.names[2:] else "none" for each in entries]
    return columns


def _telling_names(entries: Sequence[Entry]) -> dict[str, Any]:
    """The lifetime, and whatever else differs between the models."""
    names = _names(entries)
    return {heading: column for heading, column in names.items() if heading == "lifetime" or len(set(column)) > 1}


def _criteria(entries: Sequence[Entry]) -> dict[str, Any]:
    """With k parameters and n units, censored ones included."""
    k = np.array([len(each.fit.model.parameters) if each.fit else math.nan for each in entries])
    n = max((int(each.fit.data.counts.units) for each in entries if each.fit), default=0)
    log_likelihood = np.array([each.log_likelihood for each in entries])
    aic = 2 * k - 2 * log_likelihood
    delta_aic = aic - np.fmin.reduce(aic, initial=math.inf)
    relative_likelihood = np.exp(-delta_aic / 2)
    # With fewer than three units the penalty of Hannan and Quinn would be negative.
    log_log_n = math.log(math.log(n)) if n >= 3 else math.nan
    return {
        "status": [str(each.fit.status) if each.fit else "error" for each in entries],
        "log_likelihood": log_likelihood,
        "aic": aic,
        "delta_aic": delta_aic,
        "weight": relative_likelihood / max(np.nansum(relative_likelihood), 1),
        "bic": k * math.log(max(n, 1)) - 2 * log_likelihood,
        "aicc": aic + 2 * k * (k + 1) / np.where(n > k + 1, n - k - 1, np.nan),
        "hqic": 2 * k * log_log_n - 2 * log_likelihood,
        "parameters": [len(each.fit.model.parameters) if each.fit else math.nan for each in entries],
    }


def _criteria_table(entries: Sequence[Entry], names: Mapping[str, Any]) -> Table:
    criteria = _criteria(entries)
    columns = {**names, **{heading: criteria[heading] for heading in _READING_ORDER}}
    return Table("Models by AIC", columns, _notes_on_criteria(entries))


def _notes_on_criteria(entries: Sequence[Entry]) -> list[str]:
    notes = ["The data hardly tell apart models within about 2 of the least AIC."]
    if peaks := [str(each.fit.model) for each in entries if each.fit and each.fit.higher_at_boundary]:
        notes.append(f"Ranked at a peak, although a limit of the family is higher: {'; '.join(peaks)}.")
    ridges = [(each.fit.model, each.log_likelihood) for each in entries if each.fit and each.fit.status == Status.RIDGE]
    if settled := [str(model) for model, height in ridges if not math.isnan(height)]:
        notes.append(
            "On a ridge, with no estimates, and ranked by the log-likelihood that is approached as a parameter runs "
            f"to the end of its range: {'; '.join(settled)}."
        )
    if unsettled := [str(model) for model, height in ridges if math.isnan(height)]:
        notes.append(f"On a ridge whose log-likelihood was not seen to settle, so not ranked: {'; '.join(unsettled)}.")
    return notes + [f"{each.names[0]}: {each.error}" for each in entries if each.error]


def _notes_on_estimates(entries: Sequence[Entry]) -> list[str]:
    return [f"{each.names[0]}: {sentence}" for each, fit in _fitted(entries) for sentence in cautions(fit)]


def _known_p_value(statistic: str) -> str:
    """The best p-value there is that takes the parameters as known."""
    return "exact_p_value" if statistic == KOLMOGOROV_SMIRNOV else "classical_p_value"


def _of_tests(entries: Sequence[Entry], statistic: str, field: str) -> np.ndarray:
    return np.array(
        [getattr(each.tests[statistic], field) if statistic in each.tests else math.nan for each in entries]
    )


def _distances_table(fitted: Sequence[Entry], names: Mapping[str, Any]) -> Table:
    """Each distance with one p-value, which is the bootstrap's if there is one."""
    columns = dict(names)
    for statistic, test in fitted[0].tests.items():
        prefix = _PREFIXES[statistic]
        columns[f"{prefix}_distance"] = _of_tests(fitted, statistic, "distance")
        field = "p_value" if test.resamples else _known_p_value(statistic)
        if not np.isnan(p_values := _of_tests(fitted, statistic, field)).all():
            columns[f"{prefix}_{field}"] = p_values
    statistics = ", ".join(LABELS[statistic] for statistic in fitted[0].tests)
    return Table(f"Distances from the data: {statistics}", columns, _notes_on_distances(fitted))


def _notes_on_distances(entries: Sequence[Entry]) -> list[str]:
    tests = [(fit.model, each.tests[KOLMOGOROV_SMIRNOV]) for each, fit in _fitted(entries)]
    if not tests:
        return []
    _, first = tests[0]
    if first.resamples:
        notes = [f"The p-values are from {first.resamples:,} resamples of each model, refitted."]
        if lacking := [f"{test.missing:,} for {model}" for model, test in tests if test.missing]:
            notes.append(f"They leave out resamples without a maximum: {'; '.join(lacking)}.")
        return notes
    # Before its last note, a test says why a bootstrap that was asked for could not be run.
    notes = list(first.notes[:-1]) or ["There are no bootstrap p-values, as no resamples were asked for."]
    if not math.isnan(first.classical_p_value):
        notes.insert(
            0,
            "The p-values are exact for Kolmogorov-Smirnov and otherwise large-sample limits. They ignore that the "
            "parameters were estimated, and so are too kind to every model.",
        )
    return notes
