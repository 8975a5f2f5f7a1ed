"""The page for one test: life at use conditions and the warnings first, and the evidence after them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.tabular import Table
from jpalt.inference.goodness import kaplan_meier
from jpalt.inference.intervals import METHOD_NAMES
from jpalt.model.data import Data
from jpalt.model.targets import Hazard, Quantile, Reliability
from jpalt.report.concerns import POOR_FIT, check_text, concerns_of, p_text
from jpalt.report.drawing import LITERAL, number, percentage, printable, with_unit
from jpalt.report.findings import COMPARED, LARGE, OBSERVED, STRESSED, Check, Findings, Quantity, is_large
from jpalt.report.fit_plots import plot_probability, plot_profile, plot_survival
from jpalt.report.observed import MOST_STEPS
from jpalt.report.page import Content, Html, cards, notes, picture, section, table, tag, warning_list

_HALF_WIDTH = (4.6, 3.0)
_LISTED_ROWS = 200


def fit_content(found: Findings, unit: str | None, account: Sequence[str]) -> Content:
    """`account` says how the data were read."""
    fit, concerns = found.fit, concerns_of(found)
    about = [*fit.data.describe(), f"Model: {fit.model}.", *[f"Time unit: {unit}."] * bool(unit)]
    if fit.fixed:
        known = ", ".join(f"{name} = {value:g}" for name, value in fit.fixed.items())
        about.append(f"Every interval takes as exactly known: {known}.")
    header, data = tag("header", tag("p", " ".join(about))), _data(fit.data, unit, account)
    if not fit.converged:
        verdict = section("no-estimate", "This test gives no estimate under this model", warning_list(concerns))
        parts = [verdict, header, section("survival", "What was observed", *_pictures(found, unit))]
        return Content([*parts, *_rivals(found), data], _headline(found), concerns)
    assert found.check
    none_found = "None." if found.rivals else "None, but no other model was tried."
    parts = [
        header,
        section("life", "Life at use conditions" if fit.model.effect else "Life", *_leading(found, found.check, unit)),
        section("warnings", "Warnings", warning_list(concerns, none_found)),
        section("fit", "How well the model fits", _test(found.check), *_pictures(found, unit)),
        section("estimates", "Estimates", *_estimates(found, unit), *_profiles(found, unit)),
    ]
    return Content([*parts, *_rivals(found), data], _headline(found), concerns)


def _headline(found: Findings) -> Table:
    shown = [*found.life, *filter(None, [found.acceleration])]
    columns = {key: [getattr(each.interval, key) for each in shown] for key in ("estimate", "lower", "upper")}
    title = f"{found.fit.model}, with {percent(found.level)} intervals" if shown else str(found.fit.model)
    return Table(title, {"quantity": [each.label for each in shown], **columns})


def _texts(quantity: Quantity) -> list[str]:
    """The estimate and its bounds."""
    bounds = quantity.interval
    show = percentage if isinstance(quantity.target, Reliability) else number
    if quantity.target.range == "positive" and 0 < bounds.upper - bounds.lower < 0.02 * bounds.estimate:
        return [number(each, 5) for each in (bounds.estimate, bounds.lower, bounds.upper)]
    return [show(each) for each in (bounds.estimate, bounds.lower, bounds.upper)]


def _labelled(quantity: Quantity, unit: str | None) -> str:
    if unit and isinstance(quantity.target, Reliability | Hazard) and quantity.target.change_time is None:
        return f"{quantity.label} {unit}" if " " not in unit else with_unit(quantity.label, unit)
    return with_unit(quantity.label, unit) if isinstance(quantity.target, Quantile) else quantity.label


def _leading(found: Findings, check: Check, unit: str | None) -> list[Html]:
    def card(label: str, quantity: Quantity, remark: str) -> list[str]:
        value, lower, upper = _texts(quantity)
        known = quantity.label in found.fit.fixed
        label, units = (quantity.label, unit or "") if isinstance(quantity.target, Quantile) else (label, "")
        return [label, value, "fixed, not estimated" if known else f"{lower} to {upper} {units}".strip(), remark]

    remarks = {OBSERVED: "", STRESSED: "rests on stressed units"}
    entries = [card(_labelled(each, unit), each, remarks.get(each.basis, each.basis)) for each in found.life]
    if found.acceleration:
        entries.append(card("Acceleration factor", found.acceleration, f"multiplies the {found.fit.model.effect}"))
    verdict = "Poor" if check.p_value < POOR_FIT else "Not rejected"
    entries.append(["Model fit", verdict, check_text(check), "" if check.bootstrapped else "a lenient test"])
    method = f"Ranges are {percent(found.level)} confidence intervals: {METHOD_NAMES[found.method or 'log']}."
    return [cards(entries), notes(f"The B10 life is the time by which 10% of units have failed. {method}")]


def _test(check: Check) -> Html:
    return tag(
        "p",
        f"The largest gap between the fitted survival and the Kaplan-Meier estimate is {100 * check.distance:.2g} "
        f"percentage points (Kolmogorov-Smirnov, {check_text(check)}). {check.note}",
    )


def _pictures(found: Findings, unit: str | None) -> list[Html]:
    fit, method = found.fit, None if is_large(found.fit.data) else found.method
    band = f" The band is pointwise: {METHOD_NAMES[method or 'log']}." * fit.converged
    crowded = len(np.unique(fit.data.time[fit.data.failed > 0])) > MOST_STEPS
    thinned = f" The plot is thinned to at most {MOST_STEPS:,} failure times an arm; the fit uses them all." * crowded
    survival = picture(
        lambda ax: plot_survival(fit, ax=ax, level=found.level, method=method, time_unit=unit),
        "Survival over the test." + " Ticks mark censored units." * bool(fit.data.counts.censored) + band + thinned,
    )
    if not fit.data.counts.failed:
        return [survival]
    probability = picture(
        lambda ax: plot_probability(fit, ax=ax, level=found.level, method=method, time_unit=unit),
        "Probability plot." + " If the model is right, the failures follow the line." * fit.converged + thinned,
    )
    return [survival, probability]


def _estimates(found: Findings, unit: str | None) -> list[Html]:
    fit, bounds = found.fit, [f"Lower {percent(found.level)}", f"Upper {percent(found.level)}"]
    lives = [[_labelled(each, unit), *_texts(each), each.basis] for each in found.life]
    parameters = []
    for each in found.parameters:
        at = each.interval
        figures = [number(value, 5) for value in (at.estimate, at.stderr, at.lower, at.upper)]
        parameters.append(
            [f"{each.label} (fixed)", figures[0], "", "", ""] if each.label in fit.fixed else [each.label, *figures]
        )
    said = [*fit.model.describe(), f"Log-likelihood {fit.log_likelihood:,.3f}, AIC {fit.aic:,.2f}, BIC {fit.bic:,.2f}."]
    if not math.isnan(found.no_acceleration):
        said.append(f"Likelihood-ratio test of no acceleration: {p_text(found.no_acceleration)}.")
    return [
        table(["Quantity", "Estimate", *bounds, "Basis"], lives),
        table(["Parameter", "Estimate", "Standard error", *bounds], parameters),
        notes(" ".join(said)),
    ]


def _profiles(found: Findings, unit: str | None) -> list[Html]:
    if is_large(found.fit.data):
        return [notes(f"Profile likelihoods are not drawn for data of over {LARGE:,} rows.")]

    def profile(quantity: Quantity) -> Html:
        label = "Acceleration factor" if quantity is found.acceleration else _labelled(quantity, unit)
        return picture(
            lambda ax: plot_profile(found.fit, quantity.target, ax=ax, level=found.level).set_xlabel(
                printable(label), **LITERAL
            ),
            f"Profile likelihood: {label}. The data allow the values at which the curve is above the line.",
            _HALF_WIDTH,
        )

    wanted = [found.life[0], found.acceleration or found.life[1]]
    return [tag("div", *(profile(each) for each in wanted if 0 < each.interval.stderr < math.inf), class_="figures")]


def _rivals(found: Findings) -> list[Html]:
    if not found.rivals:
        return []
    rows, least = [], found.rivals[0].fit.aic
    for fit, lives in found.rivals:
        name = f"{fit.model.lifetime.name}{' (this report)' * (fit is found.fit)}"
        figures = [f"{fit.aic:,.2f}", f"{fit.aic - least:,.2f}"] if fit.converged else ["-", "-"]
        status = "" if fit.converged else f"no estimate ({fit.status})"
        rows.append([name, fit.model.effect or "none", *figures, *map(number, lives), status])
    said = "A lower AIC is better. The data hardly tell apart models within about 2 of the best."
    header = ["Lifetime", "Effect", "AIC", "Behind the best", *COMPARED, ""]
    return [section("rivals", "Other models", table(header, rows), notes(said))]


def _data(data: Data, unit: str | None, account: Sequence[str]) -> Html:
    live = data.failed + data.censored > 0
    columns = {with_unit("Time", unit): data.time[live], "Failed": data.failed[live], "Censored": data.censored[live]}
    changes = data.change_time[live]
    if len(np.unique(changes)) <= _LISTED_ROWS:
        steps = kaplan_meier(data)
        columns = dict(zip(columns, (steps.time, steps.failed, steps.censored), strict=True))
        columns |= {"At risk": steps.at_risk, "Kaplan-Meier survival": steps.survival.round(6)}
        changes = steps.change_time
    rows = [
        [f"{value:,.12g}" for value in row] for row in zip(*(c[:_LISTED_ROWS] for c in columns.values()), strict=True)
    ]
    header = list(columns)
    if changes.min() < changes.max():
        header.insert(0, "Stress raised")
        for row, change in zip(rows, changes, strict=False):
            row.insert(0, {math.inf: "never", 0.0: "from the start"}.get(change, f"at {change:g}"))
    count = f"The first {len(rows)} of {len(changes):,}" if len(changes) > len(rows) else f"All {len(rows)}"
    listing = tag("details", tag("summary", f"{count} rows of the life table"), table(header, rows))
    return section("data", "The data", notes(*(account or data.describe())), listing)
