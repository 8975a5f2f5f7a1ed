"""A criterion averaged over draws of the planning values, as a function of the change times."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched, float64
from jpalt.base.arrays import Array
from jpalt.design.at_risk.process import Risk, process_of
from jpalt.design.criteria import loss_of
from jpalt.design.information.evaluation import chances_of_no_failure, evaluate
from jpalt.design.information.expectations import places_in_triangle
from jpalt.design.information.integrals import checked_triangle
from jpalt.design.information.planning_values import shared
from jpalt.design.search.line_search import Score, refine_by_values
from jpalt.design.search.optimum import OVER_CAP, Question, Verdict, excess_of
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress

_MOST_STEPS = 20
_SMALLEST_STEP = 1e-6  # as a share of the bracket
_NO_WEIGHT = 1e-300


@dataclass(frozen=True)
class Average:
    """The average loss over the draws."""

    question: Question
    scheme: Scheme
    steps: Stress
    best: np.ndarray  # each draw's own least loss, or NaN
    in_logs: bool

    def losses(self, information: np.ndarray) -> np.ndarray:
        """Each draw's loss. Even a phase with few failures counts, or the worst draw would become a hard limit."""
        with np.errstate(all="ignore"):
            loss = loss_of(information, self.question.criterion.gradients)
        return np.where(np.isfinite(loss + self.best), loss, np.inf)

    def efficiencies(self, losses: np.ndarray) -> np.ndarray:
        return np.exp(np.nan_to_num(self.best, nan=-np.inf) - losses)

    def of(self, losses: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return losses.mean(-1) if self.in_logs else -np.log(self.efficiencies(losses).mean(-1))

    def judge(self, changes: np.ndarray) -> Verdict:
        """The verdict on each column of change times."""
        losses, excesses, computed = zip(*map(self._judge, changes.T), strict=True)
        return Verdict(loss=np.array(losses), excess=np.array(excesses), computed=np.array(computed))

    def _judge(self, changes: np.ndarray) -> tuple[np.ndarray, float | np.ndarray, np.bool_]:
        arms = [Arm(self.scheme, self.steps.with_changes(list(changes)))]
        cap = self.question.cap
        outcome = evaluate(self.question.settings, arms)
        excess = -np.inf if cap is None else excess_of(chances_of_no_failure(arms, outcome)[1].mean(), cap)
        return self.of(self.losses(outcome.information)), excess, outcome.computed.all()

    def score(self, times: np.ndarray, _: np.ndarray) -> Verdict:
        return self.judge(times.reshape(1, -1)).reshaped(times.shape)

    def refine(
        self, score: Score, brackets: np.ndarray, known: np.ndarray, row: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Descend in each bracket. Where that does not settle at a better time that is allowed, compare values."""
        times, settled = np.array([self._descend(*bracket) for bracket in brackets.T]).T
        ranks = score(times, row).rank
        barred = (settled == 0) | (ranks >= OVER_CAP) | (ranks > known[1])
        if barred.any():
            times[barred], ranks[barred] = refine_by_values(score, brackets[:, barred], known[:, barred], row[barred])
        return times, ranks

    def _descend(self, low: float, start: float, high: float) -> tuple[float, bool]:
        """L-BFGS on the log of the change time, kept inside a bracket: where it stops, and whether it has settled."""
        place = np.float64(0)
        box = np.log([low / start, high / start])
        with float64():
            state = jax.tree.map(np.asarray, _optimiser().init(place))
        for step in range(_MOST_STEPS):
            before = place
            slope = self._slope(start * math.exp(place))
            if math.isnan(slope):
                break
            with float64():
                place, state = jax.device_get(_step(place, state, slope, box))
            if step and abs(place - before) < _SMALLEST_STEP * (box[1] - box[0]):
                return start * math.exp(place), True
        return start, False

    def _slope(self, time: float) -> float:
        """The average's derivative in the log of the change time, or NaN if it cannot be trusted."""
        settings = self.question.settings
        process = process_of(self.scheme)
        gradients = self.question.criterion.gradients
        losses, slopes, is_smooth = batched(_loss_and_slope, settings.model, tuple(settings.free))(
            settings.values,
            self.steps.with_changes([time]),
            None if gradients is None else np.moveaxis(gradients, -1, 0),
            shared(process.risk),
            2 * process.nodes,
        )
        if not is_smooth[np.isfinite(losses)].all():
            return math.nan
        usable = np.isfinite(losses) & np.isfinite(slopes)
        weights = usable if self.in_logs else self.efficiencies(np.where(usable, losses, np.inf))
        return np.sum(weights * np.where(usable, slopes, 0.0)) / max(weights.sum(), _NO_WEIGHT)


def _loss_and_slope(
    model: LifeModel,
    free: tuple[int, ...],
    params: Params,
    stress: Stress,
    gradients: Array | None,
    risk: Risk,
    nodes: Array,
) -> tuple[Array, Array, Array]:
    def loss(change: Array) -> tuple[Array, Array]:
        triangle, is_smooth = checked_triangle(model, params, stress.with_changes([change]), risk, nodes)
        return loss_of(triangle[places_in_triangle(len(model.parameters), free)], gradients), is_smooth

    return jax.jvp(loss, stress.changes, stress.changes, has_aux=True)


@functools.cache
def _optimiser() -> Any:
    import optax

    # In one variable and inside a bracket this is the secant method, which needs no line search.
    return optax.lbfgs(memory_size=1, linesearch=None)


@jax.jit
def _step(place: Array, state: Any, slope: Array, box: Array) -> tuple[Array, Any]:
    update, state = _optimiser().update(slope, state, place)
    return jnp.clip(place + update, *box), state
