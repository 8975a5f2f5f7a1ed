"""Why a posterior or an estimate does not exist, in words, with the smallest change that would give one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jpalt.bayes.batch import Samples
from jpalt.bayes.engines.base import MOST_BEYOND, Engine
from jpalt.bayes.engines.minimising import Minimum
from jpalt.bayes.integration import divergence
from jpalt.bayes.integration.checked import INFINITE_VALUES, NO_APPROXIMATION
from jpalt.bayes.integration.divergence import CONVERGES, RUNS, STANDS_ASIDE
from jpalt.bayes.losses import AlBayyati, GeneralEntropy, InvariantLinex, Linex, Loss
from jpalt.bayes.priors import Prior
from jpalt.model.targets import Parameter, Target

_TIGHTEN = "Use narrower or bounded priors, such as LogUniform(low, high)"
_NO_MODE = "The posterior has no mode that could be found", f"{_TIGHTEN}."
_NEVER_ENDED = "The test never ended, as too few of its units would ever fail.", "Give the scheme a time_limit."
# With room for rounding
_LARGEST_PROBABILITY = 1 + 1e-9


class Explained(NamedTuple):
    """The fields of an `Estimate`, for each sample."""

    value: np.ndarray
    risk: np.ndarray
    exists: np.ndarray
    error: np.ndarray
    reason: np.ndarray
    mend: np.ndarray
    doubtful: np.ndarray


class _Words:
    """A reason and a remedy for each sample. They are empty until set, and a later one replaces an earlier one."""

    def __init__(self, count: int) -> None:
        self._number = np.zeros(count, int)
        self._texts = [("", "")]

    def copy(self) -> _Words:
        words = _Words(0)
        words._number = self._number.copy()
        words._texts = self._texts.copy()
        return words

    def set(self, where: np.ndarray, reason: str, remedy: str) -> None:
        self._number[where] = len(self._texts)
        self._texts.append((reason, remedy))

    @property
    def is_empty(self) -> np.ndarray:
        return self._number == 0

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        reason, remedy = np.array(self._texts, object).T
        return reason[self._number], remedy[self._number]


class Verdicts:
    """Which samples have a posterior, and why the others have none.

    Attributes:
        proper: Whether each has one.
        reason: Why not, or "".
        mend: What would give one, or "".
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        survey = engine.survey
        samples = survey.samples
        self._words = _Words(samples.count)
        self._words.set(engine.indicator > engine.most_error, *engine.unresolved)
        fault, remedy = _NO_MODE
        if not samples.has_proper_priors:
            fault += ", and is probably improper"
        self._words.set(~survey.mode.settled, f"{fault}.", remedy)
        for number in np.unique(survey.ray[survey.ray != CONVERGES]):
            ray = _Ray.of(samples, number)
            reason = f"The posterior is improper: its density does not fall off {ray.where()}."
            self._words.set(survey.ray == number, reason, ray.remedy())
        self._words.set(~survey.ended, *_NEVER_ENDED)
        self.proper = self._words.is_empty
        self.reason, self.mend = self._words.arrays()

    def explained(self, target: Target, loss: Loss, minimum: Minimum) -> Explained:
        engine = self._engine
        words = self._why_no_estimate(target, loss, minimum)
        exists = words.is_empty
        estimate_error = minimum.estimate.findings.error
        risk, findings = minimum.risk

        is_unresolved = findings.error > engine.most_error * engine.risk_allowance
        is_unresolved |= (findings.beyond > MOST_BEYOND) | (findings.ray == NO_APPROXIMATION)
        risk = np.where(np.isnan(risk), np.inf, np.maximum(risk, 0.0))
        risk_error = np.where(is_unresolved, 0.0, findings.error)
        error = engine.stated_error(np.maximum(estimate_error, risk_error))
        is_rough = np.maximum(estimate_error, risk_error / engine.risk_allowance) > engine.rough_error
        reason, mend = words.arrays()
        return Explained(
            value=np.where(exists, minimum.estimate.value, np.nan),
            risk=np.where(exists & ~is_unresolved, risk, np.nan),
            exists=exists,
            error=np.where(exists, error, np.nan),
            reason=reason,
            mend=mend,
            doubtful=exists & is_rough,
        )

    def _why_no_estimate(self, target: Target, loss: Loss, minimum: Minimum) -> _Words:
        engine = self._engine
        words = self._words.copy()
        if loss.needs_positive and target.range == "real":
            reason = f"{loss} is defined for a positive quantity, but {target} can be zero or negative."
            words.set(self.proper, reason, "Use SquaredError or Linex, or a prior that keeps it positive.")
        wanted = words.is_empty
        value, findings = minimum.estimate
        is_missing = wanted & np.isnan(value)
        # Only an approximation can leave the range.
        is_impossible = (target.range == "probability") & (value > _LARGEST_PROBABILITY) & np.isnan(engine.indicator)
        words.set(is_missing | (wanted & (is_impossible | (findings.error > engine.most_error))), *engine.unresolved)

        change = None
        if isinstance(target, Parameter):
            change = _change_of_gamma(target.name, engine.samples.priors[target.name], loss)
        remedy = f"{change or _TIGHTEN}, or report the median."
        reason = f"No estimate of {target} is given under {loss}: {loss.integral} comes from a far tail"
        words.set(findings.beyond > MOST_BEYOND, f"{reason}, where the posterior has next to no mass.", remedy)
        lacking = f"No estimate of {target} exists under {loss}: {loss.integral} is infinite"
        reason = f"{lacking}, or comes from where the posterior has next to no mass."
        words.set(findings.boundary == np.inf, reason, remedy)
        words.set(is_missing & (findings.ray == INFINITE_VALUES), f"{lacking}, or too large for float64.", remedy)
        for number in np.unique(findings.ray[is_missing & (findings.ray >= 0)]):
            ray = _Ray.of(engine.samples, number)
            reason = f"{lacking}, as its integrand does not fall off {ray.where()}."
            remedy = f"{ray.remedy(target, loss)} The median always exists."
            words.set(is_missing & (findings.ray == number), reason, remedy)
        return words


class _Ray(NamedTuple):
    """A direction of divergence: each parameter's move and prior, in the model's order."""

    moves: dict[str, int]
    priors: dict[str, Prior]

    @classmethod
    def of(cls, samples: Samples, number: int) -> _Ray:
        moves = dict(zip(samples.layout.names, divergence.rays(samples.layout)[number], strict=True))
        return cls({name: int(moves[name]) for name in samples.names}, samples.priors)

    def where(self) -> str:
        running = [f"{name} goes to {self._end(name)}" for name in self._running()]
        aside = [
            f"{name} is {'large' if move > 0 else 'small'}"
            for name, move in self.moves.items()
            if abs(move) == STANDS_ASIDE
        ]
        words = f"as {' and '.join(running)}"
        return f"{words} while {' and '.join(aside)}" if aside else words

    def remedy(self, target: Target | None = None, loss: Loss | None = None) -> str:
        """A change to one prior that closes the ray. That of the target comes first, and then an improper one."""
        running = self._running()
        own = target.name if isinstance(target, Parameter) and target.name in running else None
        name = own or next((each for each in running if not self.priors[each].is_proper), running[0])
        side, cut = ("above", "high=") if self.moves[name] > 0 else ("below", "low=")
        bound = f"the prior of {name} {side}, with {cut} or as LogUniform(low, high)"
        if own and (change := _change_of_gamma(own, self.priors[own], loss)):
            return f"{change}, or bound {bound}."
        return f"Bound {bound}."

    def _running(self) -> list[str]:
        return [name for name, move in self.moves.items() if abs(move) == RUNS]

    def _end(self, name: str) -> str:
        bound = self.priors[name].high if self.moves[name] > 0 else self.priors[name].low
        if np.size(bound) > 1:
            return "its bound"
        return f"{np.asarray(bound).item():g}".replace("inf", "infinity")


def _change_of_gamma(name: str, prior: Prior, loss: Loss | None) -> str | None:
    """What gives a gamma prior itself the mean that a loss needs. A bounded likelihood then keeps that finite."""
    if not (prior.is_gamma and prior.is_proper):
        return None
    if isinstance(loss, Linex) and np.any(prior.density.rate <= -loss.asymmetry):
        return f"Raise the rate of the gamma prior of {name} above {-loss.asymmetry:g}"
    if isinstance(loss, GeneralEntropy):
        order = loss.power
    elif isinstance(loss, AlBayyati):
        order = -loss.power
    elif isinstance(loss, InvariantLinex) and loss.asymmetry < 0:
        order = 1.0
    else:
        return None
    if np.any(prior.density.shape <= order):
        return f"Raise the concentration of the gamma prior of {name} above {order:g}"
    return None
