"""The page for one test: life at use conditions and the warnings first, and the evidence after them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.interval_names import LABELS
from jpalt.base.tabular import Table
from jpalt.inference.compare import names_of
from jpalt.model.base import law_of
from jpalt.model.stress import Stress
from jpalt.model.targets import MeanLife, MeanResidualLife, Quantile
from jpalt.report.concerns import POOR_FIT, check_text, concerns_of, p_text
from jpalt.report.drawing import LITERAL, number, percentage, printable, with_unit
from jpalt.report.findings import (
    CALIBRATED_BELOW,
    LARGE,
    OBSERVED,
    STRESSED,
    Check,
    Findings,
    Quantity,
    as_plotted,
    is_large,
    label_of,
)
from jpalt.report.fit_plots import plot_probability, plot_survival
from jpalt.report.observed import MOST_STEPS, estimate_name, use_level
from jpalt.report.page import Content, Html, cards, notes, picture, section, table, tag, warning_list
from jpalt.report.profile_plot import plot_profile
from jpalt.report.rivals import COMPARED
from jpalt.report.sections import HALF_WIDTH, causes_section, data_section, described, stress_section
from jpalt.report.stress_concerns import NO_STRESS

_MOST_STRESS_CARDS = 3


def fit_content(found: Findings, account: Sequence[str], stress_hint: str | None = None) -> Content:
    """`account` says how the data were read."""
    fit, units, concerns = found.fit, found.units, concerns_of(found, stress_hint)
    about = [
        *described(fit.data, units),
        f"Model: {found.units.model_name(found.fit.model)}.",
        *[f"Time unit: {units.time}."] * bool(units.time),
    ]
    if not fit.estimator.has_likelihood:
        about.append(f"Method: {fit.estimator.label}.")
    if fit.fixed:
        known = ", ".join(f"{name} = {value:g}" for name, value in fit.fixed.items())
        about.append(f"Every interval takes as exactly known: {known}.")
    header, data = tag("header", tag("p", " ".join(about))), data_section(fit.data, units, account)
    unstressed = [] if fit.data.is_stressed else [tag("p", tag("strong", NO_STRESS))]
    if not fit.converged:
        verdict = section("no-estimate", "This test gives no estimate under this model", warning_list(concerns))
        observed = section("survival", "What was observed", *unstressed, *_pictures(found))
        return Content(
            [verdict, header, *_one_sided(found), observed, *_rivals(found), data], _headline(found), concerns
        )
    assert found.check
    none_found = "None." if found.rivals else "None, but no other model was tried."
    parts = [
        header,
        section("life", f"Life{_at_use(found)}", *unstressed, *_leading(found, found.check)),
        section("warnings", "Warnings", warning_list(concerns, none_found)),
        *stress_section(found),
        *causes_section(found),
        section("fit", "How well the model fits", _test(found, found.check), *_pictures(found)),
        section("estimates", "Estimates", *_estimates(found), *_profiles(found)),
    ]
    return Content([*parts, *_rivals(found), data], _headline(found), concerns)


def _at_use(found: Findings) -> str:
    level = f", {found.units.history(Stress(use_level(found.fit.model)))}" if law_of(found.fit.model) else ""
    return f" at use conditions{level}" * bool(found.fit.model.neutral)


def _headline(found: Findings) -> Table:
    shown, title = [*found.life, *found.of_stress], found.units.model_name(found.fit.model)
    columns = {key: [getattr(each.interval, key) for each in shown] for key in ("estimate", "lower", "upper")}
    said = [NO_STRESS] * (not found.fit.data.is_stressed)
    said += [_method(found) if found.fit.converged else _one_sided_note(found)] * bool(shown)
    title += f", with {percent(found.level)} intervals" * bool(shown)
    return Table(title, {"quantity": [each.label for each in shown], **columns}, said)


def _method(found: Findings) -> str:
    """What the intervals are, and why `jpalt fit` prints others."""
    method = found.method or found.fit.estimator.intervals[0]
    said = f"Ranges are {percent(found.level)} confidence intervals: {LABELS[method]}."
    if found.method is None:
        return said
    why = "follow the likelihood's own shape"
    if found.method == "calibrated":
        why = f"keep their level better with under {CALIBRATED_BELOW} failures"
    return f"{said} They {why}, and so differ from the Wald bounds of jpalt fit; --interval {found.method} gives these."


def _one_sided_note(found: Findings) -> str:
    return (
        f"There is no estimate, but the data bound these on one side. Each is an end of a {percent(found.level)} "
        f"interval, and so holds alone with {percent((1 + found.level) / 2)} confidence."
    )


def _one_sided(found: Findings) -> list[Html]:
    def card(quantity: Quantity) -> list[str]:
        _, lower, upper = _texts(quantity)
        sides = (("at least", lower, quantity.interval.lower_open), ("at most", upper, quantity.interval.upper_open))
        said = ", ".join(f"{words} {bound}" for words, bound, is_open in sides if not is_open and bound != "-")
        return [_labelled(quantity, found), said]

    if not found.life:
        return []
    heading = f"What the data do bound{_at_use(found)}"
    return [section("bounds", heading, cards(map(card, found.life)), notes(_one_sided_note(found)))]


def _texts(quantity: Quantity) -> list[str]:
    """The estimate and its bounds."""
    bounds = quantity.interval
    show = percentage if quantity.target.range == "probability" else number
    if quantity.target.range == "positive" and 0 < bounds.upper - bounds.lower < 0.02 * bounds.estimate:
        return [number(each, 5) for each in (bounds.estimate, bounds.lower, bounds.upper)]
    return [show(each) for each in (bounds.estimate, bounds.lower, bounds.upper)]


def _labelled(quantity: Quantity, found: Findings) -> str:
    record = found.fit.model.records.get(quantity.label)
    if record is None or record.role != "stress":
        is_time = isinstance(quantity.target, Quantile | MeanLife | MeanResidualLife)
        return with_unit(label_of(quantity.target, found.units), found.units.time if is_time else None)
    cause, _, own = quantity.label.rpartition(".")
    name = own.replace("_", " ").capitalize()
    if record.is_positive:
        name = name.replace(" ", " factor ") if " " in name else f"{name} factor"
    return with_unit(name, "eV" if found.units.kelvin and not record.is_positive else None) + f", {cause}" * bool(cause)


def _leading(found: Findings, check: Check) -> list[Html]:
    def card(quantity: Quantity, remark: str) -> list[str]:
        value, lower, upper = _texts(quantity)
        is_time = isinstance(quantity.target, Quantile | MeanLife | MeanResidualLife)
        label, unit = (quantity.label, found.units.time or "") if is_time else (_labelled(quantity, found), "")
        bounds = "fixed, not estimated" if quantity.label in found.fit.fixed else f"{lower} to {upper} {unit}".strip()
        return [label, value, bounds, remark]

    model, remarks = found.fit.model, {OBSERVED: "", STRESSED: "rests on stressed units"}
    entries = [card(each, remarks.get(each.basis, each.basis)) for each in found.life]
    effects = {names[own]: part.effect for part, names in model.components for own in part.neutral}
    for each in found.of_stress[:_MOST_STRESS_CARDS]:
        entries.append(card(each, f"multiplies the {effects[each.label]}" * model.is_positive(each.label)))
    if math.isnan(check.p_value):
        entries.append(["Model fit", "Not tested", "see the plots"])
    else:
        verdict = "Poor" if check.p_value < POOR_FIT else "Not rejected"
        entries.append(["Model fit", verdict, check_text(check), "" if check.bootstrapped else "a lenient test"])
    return [cards(entries), notes(f"The B10 life is the time by which 10% of units have failed. {_method(found)}")]


def _test(found: Findings, check: Check) -> Html:
    test = "" if math.isnan(check.p_value) else f" (Kolmogorov-Smirnov, {check_text(check)})"
    return tag(
        "p",
        f"The largest gap between the fitted survival and the {estimate_name(found.fit.data)} estimate is "
        f"{100 * check.distance:.2g} percentage points{test}. {check.note}",
    )


def _pictures(found: Findings) -> list[Html]:
    fit, method, data = found.fit, found.band_method, found.fit.data
    options: dict[str, Any] = {"level": found.level, "method": method, **found.units.arguments()}
    band = f" Any band is pointwise: {LABELS[method or fit.estimator.intervals[0]]}." * fit.converged
    crowded = len(np.unique(data.time[data.failed > 0])) > MOST_STEPS
    thinned = f" The plot is thinned to at most {MOST_STEPS:,} failure times an arm; the fit uses them all." * crowded
    steps = f"Survival over the test. Thin steps are the {estimate_name(data)} estimate."
    boxes = " It falls at unknown times within each box." * (estimate_name(data) == "Turnbull")
    ticks = " Ticks mark censored units." * bool(data.counts.censored)
    survival = picture(lambda ax: plot_survival(fit, ax=ax, **options), steps + boxes + ticks + band + thinned)
    if not data.counts.failed:
        return [survival]
    lines = "each level's failures follow its line" if data.stress.levels else "the failures follow the line"
    probability = picture(
        lambda ax: plot_probability(fit, ax=ax, **options),
        "Probability plot." + f" If the model is right, {lines}." * fit.converged + thinned,
    )
    return [survival, probability]


def _estimates(found: Findings) -> list[Html]:
    fit, bounds = found.fit, [f"Lower {percent(found.level)}", f"Upper {percent(found.level)}"]
    lives = [[_labelled(each, found), *_texts(each), each.basis] for each in found.life]
    parameters = []
    for each in found.parameters:
        at = each.interval
        figures = [number(value, 5) for value in (at.estimate, at.stderr, at.lower, at.upper)]
        parameters.append(
            [f"{each.label} (fixed)", figures[0], "", "", ""] if each.label in fit.fixed else [each.label, *figures]
        )
    said = [*fit.model.describe(), *["The law takes levels in kelvin."] * found.units.kelvin]
    if fit.estimator.has_likelihood:
        said.append(f"Log-likelihood {fit.log_likelihood:,.3f}, AIC {fit.aic:,.2f}, BIC {fit.bic:,.2f}.")
    if not math.isnan(found.no_acceleration):
        said.append(f"Likelihood-ratio test of no acceleration: {p_text(found.no_acceleration)}.")
    return [
        table(["Quantity", "Estimate", *bounds, "Basis"], lives),
        table(["Parameter", "Estimate", "Standard error", *bounds], parameters),
        notes(" ".join(said)),
    ]


def _profiles(found: Findings) -> list[Html]:
    if not found.fit.estimator.has_likelihood:
        return []
    if is_large(found.fit.data):
        return [notes(f"Profile likelihoods are not drawn for data of over {LARGE:,} rows.")]

    def profile(quantity: Quantity) -> Html:
        label = _labelled(quantity, found)
        return picture(
            lambda ax: plot_profile(
                found.fit, as_plotted(found.fit, quantity.target), ax=ax, level=found.level
            ).set_xlabel(printable(label), **LITERAL),
            f"Profile likelihood: {label}. The profile interval is where the curve is above the line.",
            HALF_WIDTH,
        )

    wanted = [found.life[0], *found.of_stress, found.life[1]][:2]
    return [tag("div", *(profile(each) for each in wanted if 0 < each.interval.stderr < math.inf), class_="figures")]


def _rivals(found: Findings) -> list[Html]:
    if not found.rivals:
        return []
    rows, least, with_laws = [], found.rivals[0].fit.aic, bool(law_of(found.fit.model))
    for fit, lives in found.rivals:
        lifetime, effect, *_ = names_of(fit.model)
        law = [own.name] if (own := law_of(fit.model)) else []
        figures = [f"{fit.aic:,.2f}", f"{fit.aic - least:,.2f}"] if fit.converged else ["-", "-"]
        status = "higher at the boundary" * fit.higher_at_boundary if fit.converged else f"no estimate ({fit.status})"
        name = f"{lifetime}{' (this report)' * (fit is found.fit)}"
        rows.append([name, effect or "none", *law, *figures, *map(number, lives), status])
    said = "A lower AIC is better. The data hardly tell apart models within about 2 of the best."
    header = ["Lifetime", "Effect", *["Law"] * with_laws, "AIC", "Behind the best", *COMPARED, ""]
    return [section("rivals", "Other models", table(header, rows), notes(said))]
