"""The best times to change the stress."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jpalt.backend import map_chunks
from jpalt.base.arrays import NumberOrArray
from jpalt.base.progress import counting
from jpalt.design.arguments import Levels, check_changes_to_choose, checked_steps, require_scheme
from jpalt.design.assessment import warn
from jpalt.design.at_risk.process import process_of
from jpalt.design.information.duration import EARLIEST, LATEST
from jpalt.design.information.planning_values import Fixed, Settings
from jpalt.design.search.line_search import refine_by_values, search
from jpalt.design.search.optimum import Found, OptimalPlan, Question, Verdict, warning_of
from jpalt.design.search.several_changes import best_changes
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress
from jpalt.model.targets import TargetLike

# The scan is over the log odds that a failure of a test left at its first level would come before the change.
_LOG_ODDS = 1.5 * np.sinh(np.linspace(-3.0, 3.0, 33))
# Further times to scan, as multiples of the first and of the last of those.
_EARLIER = np.array([[0.0], [1e-3], [0.1], [0.4], [0.7]])
_LATER = np.array([[1.3], [3.0]])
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
    levels: Levels = None,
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
        levels: Under a law, the level of each step, in order. `FreeFactors` has its own by default. For named
            stresses, give a dict for each step, or one dict of lists.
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


def best_change_time(question: Question, scheme: Scheme, steps: Stress) -> OptimalChangeTime:
    """`optimal_change_time` for a checked question. The change times of `steps` only hold a place."""
    check_changes_to_choose(steps)
    process_of(scheme)  # once, before the threads need it
    count = question.settings.count
    parts = []
    if len(steps.changes) > 1:
        # One at a time, as SciPy's SLSQP is not safe across threads in every version.
        with counting(count, "settings") as advance:
            for index in np.arange(count)[:, None]:
                parts.append(_several_changes(question.take(index), scheme, steps))
                advance(1)
    else:

        def work(chunk: slice) -> Found:
            return _one_change(question.take(np.arange(chunk.start, chunk.stop)), scheme, steps)

        parts = map_chunks(work, count, _SETTINGS_AT_ONCE, "settings")
    found = Found._make(map(np.concatenate, zip(*parts, strict=True)))
    stress = steps.with_changes(list(found.best.reshape(count, -1).T))
    return OptimalChangeTime(question, [Arm(scheme, stress)], found.status, found.at, found.losses)


def scan_times(settings: Settings, scheme: Scheme, steps: Stress) -> np.ndarray:
    """For each setting, a row of times for one change from 0 to the end, spread by the failures before them."""
    process = process_of(scheme)
    unchanged = steps.with_changes([np.inf])
    last = process.times[-1]
    top = np.fmin(settings.cumulative_hazard(min(last, LATEST), unchanged), process.ceiling)
    before = np.interp(top, process.knots, process.failures) / (1 + np.exp(-_LOG_ODDS[:, None]))
    times = settings.time_at(np.interp(before, process.failures, process.knots), unchanged)
    inner = np.clip(np.nan_to_num(times, nan=0.0), EARLIEST, min(last, LATEST))
    # Stress can act on stretches of time in which the unchanged test has next to no failures, so cover those too.
    early = inner[0] * _EARLIER
    late = np.minimum(inner[-1] * _LATER, inner[-1] / _LATER + (1 - 1 / _LATER) * last)
    # The criterion has a kink at each of the scheme's own times, and the best is often at one.
    set_times = np.broadcast_to(process.times[1:, None], (len(process.times) - 1, settings.count))
    return np.sort(np.concatenate([early, inner, late, set_times]).T, 1)


def _one_change(question: Question, scheme: Scheme, steps: Stress) -> Found:
    def score(times: np.ndarray, row: np.ndarray) -> Verdict:
        arm = Arm(scheme, steps.with_changes([times.ravel()]))
        return question.take(row.ravel().astype(int)).judge([arm]).reshaped(times.shape)

    scanned = scan_times(question.settings, scheme, steps)
    return search(score, refine_by_values, scanned, question.criterion.defined, question.is_capped)


def _several_changes(question: Question, scheme: Scheme, steps: Stress) -> Found:
    def judge(changes: np.ndarray) -> Verdict:
        arm = Arm(scheme, steps.with_changes(list(changes)))
        return question.take(np.zeros(changes.shape[1], int)).judge([arm])

    found = best_changes(judge, question.settings, scheme, steps, bool(np.all(question.criterion.defined)))
    return Found._make(each[None] for each in found)
