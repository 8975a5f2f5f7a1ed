"""The best times to change the stress."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jpalt.backend import map_chunks
from jpalt.base.arrays import NumberOrArray
from jpalt.base.errors import InputError, require_type
from jpalt.base.progress import counting
from jpalt.design.assessment import warn
from jpalt.design.at_risk.process import process_of
from jpalt.design.information.planning_values import Fixed, Settings
from jpalt.design.search.line_search import refine_by_values, search
from jpalt.design.search.optimum import OptimalPlan, Question, Verdict, warning_of
from jpalt.design.search.several_changes import MOST_CHANGES, best_changes
from jpalt.model.base import LifeModel, law_of, require_model
from jpalt.model.laws import FreeFactors
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress, as_stress_levels
from jpalt.model.targets import TargetLike

# The scan is over the log odds that a failure of a test left at its first level would come before the change.
_LOG_ODDS = 1.5 * np.sinh(np.linspace(-3.0, 3.0, 33))
_EARLIER, _LATER = np.array([[0.0], [1e-3], [0.1], [0.4], [0.7]]), np.array([[1.3], [3.0]])
# A scan holds some forty plans for each setting, so this bounds the memory.
_SETTINGS_AT_ONCE = 2048


class OptimalChangeTime(OptimalPlan):
    """An `OptimalPlan` for a step-stress test."""

    @property
    def change_time(self) -> NumberOrArray:
        """When to change the stress, with a last axis if there are several changes. NaN where there is no plan."""
        changes = [self._shown(each) for each in self._arms[0].stress.changes]
        return changes[0] if len(changes) == 1 else np.moveaxis(np.array(changes), 0, -1)


def optimal_change_time(
    model: LifeModel,
    params: Params,
    scheme: Scheme,
    criterion: TargetLike = "D",
    *,
    levels: ArrayLike | None = None,
    fixed: Fixed = None,
    max_empty_chance: float | None = None,
    targets: Sequence[TargetLike] = (),
) -> OptimalChangeTime:
    """The best times to change the stress in a step-stress test.

    Every change time from 0 to the end of the test is a candidate. A single setting warns if it has no plan, or if the
    best lies at an end of that range; in a batch, `status` says so for each.

    Args:
        model: A `Model`, or `CompetingRisks`.
        params: Planning values. Arrays broadcast to make a batch.
        scheme: The units, and when they leave the test.
        criterion: "D" for the largest determinant of the information, "A" for the least sum of the parameters'
            variances, or a parameter's name or a target for the least variance of that.
        levels: Under a law, the level of each step, in order. `FreeFactors` has its own by default.
        fixed: Known parameters, as names or as a mapping to their values.
        max_empty_chance: Allow only plans in which the chance of a phase with no failure is at most this.
        targets: Further quantities whose standard errors are wanted.

    Returns:
        The best plan, with its `change_time`, its `status` and all that `assess_plan` gives.

    Raises:
        InputError: If the model has no effect of stress, or the levels do not suit its law.

    Example:
        >>> import jpalt as jp
        >>> model, scheme = jp.Model(jp.Exponential), jp.Scheme.complete(20)
        >>> best = jp.optimal_change_time(model, {"rate": 1, "acceleration": 3}, scheme)
        >>> round(best.change_time, 4), best.status
        (0.6931, 'optimal')
    """
    require_scheme(scheme)
    steps = checked_steps(model, levels)
    best = best_change_time(Question.of(model, params, criterion, fixed, max_empty_chance, targets), scheme, steps)
    warn(warning_of(best))
    return best


def require_scheme(scheme: object) -> None:
    """Refuse an argument that is no scheme."""
    require_type("scheme", scheme, Scheme, "jp.Scheme([4, 2, 4]) or jp.Scheme.type1(40, time_limit=100)")


def checked_levels(model: LifeModel, levels: ArrayLike | None, least: int = 2) -> tuple[float, ...]:
    """The levels that a search is to use: none for the two-level test."""
    require_model(model)
    law = law_of(model)
    if levels is None and law is None:
        model.check_stress(Stress.raised_at(0.0), "the plans to compare have")
        return ()
    if levels is None and not isinstance(law, FreeFactors):
        raise InputError(f"The law {law!r} needs the levels of the test. Give them, as in levels=[2, 3, 4].")
    values = np.atleast_1d(as_stress_levels(law.levels if levels is None else levels, "levels"))  # type: ignore[union-attr]
    if values.ndim != 1 or len(values) < least:
        raise InputError(f"levels has the shape {values.shape}, but it must be one list of {least} levels or more.")
    model.check_stress(Stress.unchecked([values]), "the plans to compare have")
    return tuple(values.tolist())


def checked_steps(model: LifeModel, levels: ArrayLike | None, least: int = 2) -> tuple[float, ...]:
    """The levels of the steps whose change times are sought."""
    steps = checked_levels(model, levels, least)
    if len(steps) > MOST_CHANGES + 1:
        raise InputError(
            f"There are {len(steps)} steps, but the search takes at most {MOST_CHANGES + 1}. Leave some levels out, or "
            "compare plans of your own with assess_plan."
        )
    return steps


def best_change_time(question: Question, scheme: Scheme, levels: tuple[float, ...] = ()) -> OptimalChangeTime:
    """`optimal_change_time` for a checked question."""
    process_of(scheme)  # once, before the threads need it
    count, parts = question.settings.count, []
    if len(levels) > 2:
        # One at a time, as SciPy's SLSQP is not safe across threads in every version.
        with counting(count, "settings") as advance:
            for index in np.arange(count)[:, None]:
                parts.append(_several(question.take(index), scheme, levels))
                advance(1)
    else:

        def work(chunk: slice) -> tuple[np.ndarray, ...]:
            return _one(question.take(np.arange(chunk.start, chunk.stop)), scheme, levels)

        parts = map_chunks(work, count, _SETTINGS_AT_ONCE, "settings")
    changes, status, times, losses = map(np.concatenate, zip(*parts, strict=True))
    stress = Stress.unchecked(levels, list(changes.reshape(count, -1).T))
    return OptimalChangeTime(question, [Arm(scheme, stress)], status, times, losses)


def scan_times(settings: Settings, scheme: Scheme, levels: tuple[float, ...] = ()) -> np.ndarray:
    """For each setting, a row of change times from 0 to the end, spread by the share of failures before them."""
    process, unchanged = process_of(scheme), Stress.unchecked(levels[:2], [np.inf])
    last = process.times[-1]
    top = np.fmin(settings.cumulative_hazard(min(last, 1e300), unchanged), process.ceiling)
    before = np.interp(top, process.knots, process.failures) / (1 + np.exp(-_LOG_ODDS[:, None]))
    times = settings.time_at(np.interp(before, process.failures, process.knots), unchanged)
    inner = np.clip(np.nan_to_num(times, nan=0.0), 1e-300, min(last, 1e300))
    # Stress can act on stretches of time in which the unchanged test has next to no failures, so cover those too.
    early, late = inner[0] * _EARLIER, np.minimum(inner[-1] * _LATER, inner[-1] / _LATER + (1 - 1 / _LATER) * last)
    # The criterion has a kink at each of the scheme's own times, and the best is often at one.
    set_times = np.broadcast_to(process.times[1:, None], (len(process.times) - 1, settings.count))
    return np.sort(np.concatenate([early, inner, late, set_times]).T, 1)


def _one(question: Question, scheme: Scheme, levels: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    def score(change_time: np.ndarray, row: np.ndarray) -> Verdict:
        arm = Arm(scheme, Stress.unchecked(levels, [change_time.ravel()]))
        return question.take(row.ravel().astype(int)).judge([arm]).reshaped(change_time.shape)

    times = scan_times(question.settings, scheme, levels)
    return search(score, refine_by_values, times, question.criterion.defined, question.is_capped)


def _several(question: Question, scheme: Scheme, levels: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    def judge(changes: np.ndarray) -> Verdict:
        return question.take(np.zeros(changes.shape[1], int)).judge(
            [Arm(scheme, Stress.unchecked(levels, list(changes)))]
        )

    found = best_changes(judge, question.settings, scheme, levels, bool(np.all(question.criterion.defined)))
    return tuple(np.array([each]) for each in found)
