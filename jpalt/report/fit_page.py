"""The page for one test: life at use conditions and the warnings first, and the evidence after them."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.interval_names import LABELS
from jpalt.base.tabular import Table
from jpalt.inference.compare import names_of
from jpalt.model.base import LifeModel
from jpalt.report.check_plots import plot_residuals
from jpalt.report.concerns import check_text, concerns_of
from jpalt.report.drawing import LITERAL, number, p_text, printable
from jpalt.report.findings import OBSERVED, STRESSED, Findings, Quantity, as_plotted, closed_bounds
from jpalt.report.fit_check import LARGE, Check, is_large
from jpalt.report.fit_plots import plot_probability, plot_survival
from jpalt.report.level_sections import own_fits_section, stress_section
from jpalt.report.observed import MOST_STEPS, estimate_name
from jpalt.report.page import HALF_WIDTH, Content, Html, cards, notes, picture, section, table, tag, warning_list
from jpalt.report.profile_plot import plot_profile
from jpalt.report.rivals import COMPARED
from jpalt.report.sections import causes_section, data_section, described
from jpalt.report.stress_concerns import NO_STRESS, POOR_FIT
from jpalt.report.stresses import use_conditions
from jpalt.report.units import law_name
from jpalt.report.wording import LIMITS, figures_of, labelled, method_note, multiplied, one_sided_note, range_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STRESS_CARDS = 3
_PROFILES = 2
_PARAMETER_DIGITS = 5


def fit_content(found: Findings, account: Sequence[str], stress_hint: str | None = None) -> Content:
    """`account` says how the data were read."""
    fit = found.fit
    concerns = concerns_of(found, stress_hint)
    header = _header(found)
    data = data_section(fit.data, found.units, account)
    unstressed = [] if fit.data.is_stressed else [tag("p", tag("strong", NO_STRESS))]
    if found.check is None:
        parts = [
            section("no-estimate", "This test gives no estimate under this model", warning_list(concerns)),
            header,
            *_one_sided(found),
            section("survival", "What was observed", *unstressed, *_pictures(found)),
        ]
    else:
        none_found = "None." if found.rivals else "None, but no other model was tried."
        parts = [
            header,
            section("life", f"Life{_at_use(found)}", *unstressed, *_leading(found, found.check)),
            section("warnings", "Warnings", warning_list(concerns, none_found)),
            *stress_section(found),
            *own_fits_section(found),
            *causes_section(found),
            section("fit", "How well the model fits", _test(found, found.check), *_pictures(found)),
            section("estimates", "Estimates", *_lives(found), *_parameters(found), *_profiles(found)),
        ]
    return Content(parts=[*parts, *_rivals(found), data], headline=_headline(found), concerns=concerns)


def _header(found: Findings) -> Html:
    fit = found.fit
    units = found.units
    about = described(fit.data, units)
    if fit.data.stress.names:
        # The counts at each combination of levels would fill the first screen, and the page has them further on.
        del about[1]
    about.append(f"Model: {units.model_name(fit.model)}.")
    if units.time:
        about.append(f"Time unit: {units.time}.")
    if not fit.estimator.has_likelihood:
        about.append(f"Method: {fit.estimator.label}.")
    if fit.fixed:
        known = ", ".join(f"{name} = {value:g}" for name, value in fit.fixed.items())
        about.append(f"Every interval takes as exactly known: {known}.")
    return tag("header", tag("p", " ".join(about)))


def _at_use(found: Findings) -> str:
    if use := use_conditions(found.fit.model):
        levels = found.units.conditions(use)
        is_bare_number = "" in use and not (found.units.stresses[""].unit or found.units.stresses[""].labels)
        return f" at use conditions, level {levels}" if is_bare_number else f" at use conditions, {levels}"
    return " at use conditions" if found.fit.model.neutral else ""


def _headline(found: Findings) -> Table:
    shown = [*found.life, *found.of_stress]
    columns = {key: [getattr(each.interval, key) for each in shown] for key in ("estimate", "lower", "upper")}
    title = found.units.model_name(found.fit.model)
    said = [] if found.fit.data.is_stressed else [NO_STRESS]
    if shown:
        title += f", with {percent(found.level)} {'intervals' if found.side == 'both' else 'bounds'}"
        said.append(method_note(found) if found.fit.converged else one_sided_note(found.level, found.side))
    return Table(title, {"quantity": [each.label for each in shown], **columns}, said)


def _one_sided(found: Findings) -> list[Html]:
    def card(quantity: Quantity) -> list[str]:
        figures = figures_of(quantity)
        sides = [side for side, bound in closed_bounds(quantity.interval).items() if not math.isnan(bound)]
        return [labelled(quantity, found), ", ".join(f"{LIMITS[side]} {figures[side]}" for side in sides)]

    if not found.life:
        return []
    said = notes(one_sided_note(found.level, found.side))
    return [section("bounds", f"What the data do bound{_at_use(found)}", cards(map(card, found.life)), said)]


def _leading(found: Findings, check: Check) -> list[Html]:
    def card(quantity: Quantity, remark: str) -> list[str]:
        label = quantity.label if quantity.is_time else labelled(quantity, found)
        bounds = range_of(quantity)
        if quantity.label in found.fit.fixed:
            bounds = "fixed, not estimated"
        elif quantity.is_time and found.units.time:
            bounds += f" {found.units.time}"
        return [label, figures_of(quantity)["estimate"], bounds, remark]

    remarks = {OBSERVED: "", STRESSED: "rests on stressed units"}
    entries = [card(each, remarks.get(each.basis, each.basis)) for each in found.life]
    entries += [card(each, multiplied(found.fit.model, each.label)) for each in found.of_stress[:_MOST_STRESS_CARDS]]
    if math.isnan(check.p_value):
        entries.append(["Model fit", "Not tested", "see the plots"])
    else:
        verdict = "Poor" if check.p_value < POOR_FIT else "Not rejected"
        entries.append(["Model fit", verdict, check_text(check), "" if check.bootstrapped else "a lenient test"])
    return [cards(entries), notes(f"The B10 life is the time by which 10% of units have failed. {method_note(found)}")]


def _test(found: Findings, check: Check) -> Html:
    test = "" if math.isnan(check.p_value) else f" (Kolmogorov-Smirnov, {check_text(check)})"
    return tag(
        "p",
        f"The largest gap between the fitted survival and the {estimate_name(found.fit.data)} estimate is "
        f"{100 * check.distance:.2g} percentage points{test}. {check.note}",
    )


def _pictures(found: Findings) -> list[Html]:
    fit = found.fit
    data = fit.data
    options: dict[str, Any] = {"level": found.level, "method": found.band_method, **found.units.arguments()}
    survival = [f"Survival over the test. Thin steps are the {estimate_name(data)} estimate."]
    probability = ["Probability plot."]
    if estimate_name(data) == "Turnbull":
        survival.append("It falls at unknown times within each box.")
    if data.counts.censored:
        survival.append("Ticks mark censored units.")
    if fit.converged:
        survival.append(f"Any band is pointwise: {LABELS[found.band_method or fit.estimator.intervals[0]]}.")
        lines = "each level's failures follow its line" if data.stress.levels else "the failures follow the line"
        probability.append(f"If the model is right, {lines}.")
    if len(np.unique(data.time[data.failed > 0])) > MOST_STEPS:
        thinned = f"The plot is thinned to at most {MOST_STEPS:,} failure times an arm; the fit uses them all."
        survival.append(thinned)
        probability.append(thinned)
    pictures = [picture(functools.partial(plot_survival, fit, **options), " ".join(survival))]
    if data.counts.failed:
        pictures.append(picture(functools.partial(plot_probability, fit, **options), " ".join(probability)))
    if fit.converged:
        caption = (
            "Residual plot. A unit's residual is its fitted cumulative hazard, which puts all units on one scale. "
            "If the model is right they follow the line, with the most scatter at its ends."
        )
        pictures.append(picture(functools.partial(plot_residuals, fit), caption, HALF_WIDTH))
    return pictures


def _lives(found: Findings) -> list[Html]:
    """The percentiles, and any other figures that were asked for."""
    sides = ["lower", "upper"] if found.side == "both" else [found.side]
    bounds = [f"{side.title()} {percent(found.level)}" for side in sides]

    def listed(quantities: Sequence[Quantity], caption: str) -> Html:
        rows = []
        for each in quantities:
            figures = figures_of(each)
            rows.append([labelled(each, found), figures["estimate"], *(figures[side] for side in sides), each.basis])
        return table(["Quantity", "Estimate", *bounds, "Basis"], rows, caption)

    percentiles = {each.target for each in found.percentiles}
    tables = [listed(found.percentiles, "Percentiles")]
    if others := [each for each in found.life if each.target not in percentiles]:
        tables.append(listed(others, "Other targets"))
    return tables


def _parameters(found: Findings) -> list[Html]:
    fit = found.fit
    rows = []
    for each in found.parameters:
        figures = figures_of(each, _PARAMETER_DIGITS)
        if each.label in fit.fixed:
            rows.append([f"{each.label} (fixed)", figures["estimate"], "", "", ""])
            continue
        name = f"{each.label} (at its bound)" if fit.at_bound[each.label] else each.label
        stderr = number(each.interval.stderr, _PARAMETER_DIGITS)
        rows.append([name, figures["estimate"], stderr, figures["lower"], figures["upper"]])
    said = fit.model.describe()
    for unit in found.units.stresses.values():
        if unit.kelvin:
            said.append(f"The law takes {unit.name or 'levels'} in kelvin.")
    if fit.estimator.has_likelihood:
        said.append(f"Log-likelihood {fit.log_likelihood:,.3f}, AIC {fit.aic:,.2f}, BIC {fit.bic:,.2f}.")
    if not math.isnan(found.no_acceleration):
        said.append(f"Likelihood-ratio test of no acceleration: {p_text(found.no_acceleration)}.")
    bounds = [f"{side} {percent(found.level)}" for side in ("Lower", "Upper")]
    return [table(["Parameter", "Estimate", "Standard error", *bounds], rows, "Parameters"), notes(" ".join(said))]


def _profiles(found: Findings) -> list[Html]:
    fit = found.fit
    if not fit.estimator.has_likelihood:
        return []
    if is_large(fit.data):
        return [notes(f"Profile likelihoods are not drawn for data of over {LARGE:,} rows.")]

    def profile(quantity: Quantity) -> Html:
        label = labelled(quantity, found)

        def draw(ax: Axes) -> None:
            plot_profile(fit, as_plotted(fit, quantity.target), ax=ax, level=found.level)
            ax.set_xlabel(printable(label), **LITERAL)

        caption = f"Profile likelihood: {label}. The profile interval is where the curve is above the line."
        return picture(draw, caption, HALF_WIDTH)

    wanted = [found.life[0], *found.of_stress, found.life[1]][:_PROFILES]
    return [tag("div", *(profile(each) for each in wanted if 0 < each.interval.stderr < math.inf), class_="figures")]


def _rivals(found: Findings) -> list[Html]:
    if not found.rivals:
        return []
    least = found.rivals[0].fit.aic
    has_laws = bool(use_conditions(found.fit.model))
    rows = []
    for fit, lives in found.rivals:
        lifetime, effect, *_ = names_of(fit.model)
        names = [f"{lifetime} (this report)" if fit is found.fit else str(lifetime), effect or "none"]
        if has_laws:
            names.append(_laws_in_words(fit.model))
        if fit.converged:
            figures = [f"{fit.aic:,.2f}", f"{fit.aic - least:,.2f}"]
            status = "higher at the boundary" if fit.higher_at_boundary else ""
        else:
            figures = ["-", "-"]
            status = f"no estimate ({fit.status})"
        rows.append([*names, *figures, *map(number, lives), status])
    kinds = ["Lifetime", "Effect", "Law"] if has_laws else ["Lifetime", "Effect"]
    header = [*kinds, "AIC", "Behind the best", *COMPARED, ""]
    said = "A lower AIC is better. The data hardly tell apart models within about 2 of the best."
    return [section("rivals", "Other models", table(header, rows), notes(said))]


def _laws_in_words(model: LifeModel) -> str:
    words = []
    for part, _ in model.components:
        if part.law:
            words.append(law_name(part.law))
        words += [f"{name} by {law_name(law)}" for name, law in (part.varying or {}).items()]
    return "; ".join(dict.fromkeys(words))
