"""What a fit says about stress that its reader must not miss. The command `fit` warns of these too."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.base.tabular import listed
from jpalt.inference.fit import Fit
from jpalt.inference.likelihood_ratio import LikelihoodRatio
from jpalt.inference.nonparametric import rows_at
from jpalt.model.laws import Law
from jpalt.model.parameters import Params
from jpalt.report.by_level import common_shape_test, own_fits
from jpalt.report.drawing import number, p_text
from jpalt.report.stresses import (
    is_at,
    is_smooth,
    log_factors,
    on_laws_scale,
    reached,
    slope_law_on,
    tested_levels,
    use_conditions,
)
from jpalt.report.units import StressUnit, Units

NO_STRESS = (
    "No stress was given, so every unit counts as having run under the same conditions throughout, "
    "and every figure is for those conditions."
)
# A test rejects the model below this p-value.
POOR_FIT = 0.05
# At this correlation with the other stresses, the variance of a stress's slope is over five times what it would be.
_MOVED_TOGETHER = 0.9
# Directions of the levels with less than this share of the largest singular value are rounding.
_RANK_TOLERANCE = 1e-9
_LARGEST_LOG = 700.0


class Concern(NamedTuple):
    """A warning: a few words that name it, and what it means here."""

    topic: str
    detail: str

    def __str__(self) -> str:
        return f"{self.topic}. {self.detail}"


def forgotten_stress(fit: Fit, hint: str | None) -> Iterator[Concern]:
    if hint and not fit.data.is_stressed:
        remedy = "Give --change-time for a step, --arm for two arms, or --law and --use for levels"
        detail = f"{hint} If the test had one, these figures are not those at use conditions. {remedy}."
        yield Concern("No stress was given", detail)


def acceleration_below_1(fit: Fit, units: Units) -> Iterator[Concern]:
    """Each cause and stress under which the estimate lets units last longer. Categories have no order to judge by."""
    if not fit.converged:
        return
    for place, (part, names) in enumerate(fit.model.components):
        if part.law is None or all(names[own] in fit.fixed for own in part.law.parameters):
            continue
        params = {own: fit.params[name] for own, name in names.items()}
        against = f" against the cause {fit.model.causes[place]}" if fit.model.causes else ""
        if part.law.use is None:
            if (factor := params["acceleration"]) < 1:
                detail = f"At {number(factor)}, the estimate says that units last longer under stress{against}."
                yield Concern("Acceleration below 1", f"{detail} Check the change time, or which arm is which.")
        elif fit.data.stress.levels:
            for unit in units.stresses.values():
                yield from _falling_factor(fit, part.law, params, unit, against)


def _falling_factor(fit: Fit, law: Law, params: Params, unit: StressUnit, against: str) -> Iterator[Concern]:
    if unit.labels:
        return
    use = use_conditions(fit.model)
    levels = tested_levels(fit.data, unit.name)
    logs = log_factors(law, params, use | {unit.name: levels})
    # Of negative levels below use, as of a reverse bias, the lowest is the harshest.
    is_reversed = levels.max() <= use[unit.name] <= 0
    harshness = use[unit.name] - levels if is_reversed else levels - use[unit.name]
    # At a milder level than use, a factor under 1 is as it should be.
    wrong = np.flatnonzero(logs * harshness < 0)
    if wrong.size:
        worst = wrong[np.abs(logs[wrong]).argmax()]
        yield Concern(
            "Acceleration below 1",
            f"With a factor of {_factor(logs[worst])} at {unit.level(levels[worst])}, the estimate says that units "
            f"last longer as {unit.name or 'the stress'} {'falls' if is_reversed else 'rises'}{against}. "
            "Check the levels and the use level.",
        )


def stress_extrapolation(fit: Fit, units: Units) -> Iterator[Concern]:
    """For each stress, how far its use level lies from the levels at which units failed."""
    if not (fit.converged and fit.data.stress.levels and fit.data.counts.failed):
        return
    use = use_conditions(fit.model)
    failing = reached(rows_at(fit.data.observations, fit.data.failed > 0))
    for name, level in use.items():
        ends = np.array([failing[name].min(), failing[name].max()])
        nearest = float(np.clip(level, *ends))
        if not is_smooth(fit.model, name) or is_at({name: nearest}, {name: level}):
            continue
        unit = units.stresses[name]
        yield Concern(
            f"Extrapolation in {name or 'stress'}",
            f"Use conditions are at {unit.level(level)}, but the nearest level at which a unit failed is "
            f"{unit.level(nearest)}{_factors_at(fit, name, nearest)}.{_reach(fit, name, nearest, ends)} "
            "The intervals assume that the law holds all the way, and that no other cause of failure takes over.",
        )


def _factors_at(fit: Fit, name: str, level: float) -> str:
    """The range of the causes' factors, with the other stresses at use. Where parameters vary, there is none."""
    parts = fit.model.parts(fit.params)
    if any(part.varying for part, _ in parts):
        return ""
    conditions = use_conditions(fit.model) | {name: level}
    logs = [float(log_factors(part.law, own, conditions)) for part, own in parts if part.law]
    return ", with an acceleration factor of " + " to ".join(dict.fromkeys([_factor(min(logs)), _factor(max(logs))]))


def _factor(log_factor: float) -> str:
    return number(math.exp(min(log_factor, _LARGEST_LOG)))


def _reach(fit: Fit, name: str, nearest: float, ends: np.ndarray) -> str:
    use = use_conditions(fit.model)[name]
    gap = np.ptp(on_laws_scale(fit.model, name, np.array([use, nearest])))
    span = np.ptp(on_laws_scale(fit.model, name, ends))
    if not span:
        return ""
    subject = "On the law's scale, that gap" if slope_law_on(fit.model, name) else "That gap"
    return f" {subject} is {number(gap / span, 2)} times the range of the levels with failures."


def law_test_of(fit: Fit) -> LikelihoodRatio | str:
    """The test of the law against free factors, or why there is none. It is "" if the model has no such law."""
    if not any(part.law and not part.law.is_categorical for part, _ in fit.model.components):
        return ""
    return _tested(fit.law_test, "With a free factor for each level, the likelihood has no maximum.")


def shape_test_of(fit: Fit) -> LikelihoodRatio | str:
    """The same for the test of a common shape. It is "" where the model has no stress, or no shape to test."""
    has_shape = any(len(part.lifetime.parameters) > 1 and part.laws for part, _ in fit.model.components)
    if not (has_shape and fit.converged and fit.estimator.has_likelihood):
        return ""
    return _tested(
        lambda: common_shape_test(fit, own_fits(fit)), "With a shape for each level, the likelihood has no maximum."
    )


def _tested(run: Callable[[], LikelihoodRatio], without_maximum: str) -> LikelihoodRatio | str:
    try:
        test = run()
    except InputError as error:
        return str(error)
    return without_maximum if math.isnan(test.p_value) else test


def changing_shape(fit: Fit, test: LikelihoodRatio | str) -> Iterator[Concern]:
    """A shape that differs between levels, unless the model lets it."""
    if isinstance(test, str) or test.p_value >= POOR_FIT or any(part.varying for part, _ in fit.model.components):
        return
    remedy = "Let it follow a law with --varying, or leave" if fit.data.stress.levels else "If you can, leave"
    yield Concern(
        "The shape differs between levels",
        f"A shape for each level fits better than chance explains ({p_text(test.p_value)}), so stress does more than "
        f"the model allows, and early percentiles at use may be far off. {remedy} out units that failed in "
        "another way.",
    )


def moved_together(fit: Fit) -> Iterator[Concern]:
    """The stresses whose levels, over the failures, nearly follow from those of the others."""
    if len(fit.data.stress.names) < 2 or not fit.data.counts.failed:
        return
    correlations = correlation_with_the_others(fit)
    close = [name for name, correlation in correlations.items() if correlation >= _MOVED_TOGETHER]
    if not close:
        return
    moved = f"{listed(close)} moved together" if len(close) > 1 else f"{close[0]} moved with the other stresses"
    yield Concern(
        "Stresses moved together",
        f"Over the failures, {moved} (correlation {max(correlations.values()):.3f}), so the data hardly tell the "
        "effect of one from that of another. Life is well known only where they keep that relation. "
        "A test in which one is high and another low would part them.",
    )


def correlation_with_the_others(fit: Fit) -> dict[str, float]:
    """Each stress's multiple correlation with the others, over the failures and on the scales of their laws.

    A stress with free factors has a column for each level, and so gets the first canonical correlation.
    """
    rows = rows_at(fit.data.observations, fit.data.failed > 0)
    weights = rows.failed / rows.failed.sum()
    levels = reached(rows)
    columns = {}
    for name in fit.model.stresses:
        if is_smooth(fit.model, name):
            own = on_laws_scale(fit.model, name, levels[name])[:, None]
        else:
            own = 1.0 * (levels[name][:, None] == np.unique(levels[name]))
        # Measured from the first row, a stress that never moved is exactly zero.
        own = own - own[0]
        columns[name] = _basis((own - weights @ own) * np.sqrt(weights)[:, None])
    correlations = {}
    for name, own in columns.items():
        others = _basis(np.hstack([basis for other, basis in columns.items() if other != name]))
        correlations[name] = float(np.linalg.svd(own.T @ others, compute_uv=False).max(initial=0.0))
    return correlations


def _basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span."""
    directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(directions[:, sizes > _RANK_TOLERANCE * sizes.max(initial=0.0)])
