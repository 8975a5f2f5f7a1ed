"""The one interface of the methods that integrate over a posterior.

An engine does two things. `expect` lends a loss the posterior means of a target, and `distribution` lends an interval
or a prediction the distribution of a quantity. Both report an error for each sample, and an engine that can do better
asks again, with more nodes, for the samples whose error is too large.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.bayes.engines.draws import Chains, Diagnostics
from jpalt.bayes.integration.checked import CheckedMoments
from jpalt.bayes.integration.distributions import Distribution
from jpalt.bayes.integration.survey import Survey
from jpalt.bayes.prediction import Units
from jpalt.model.targets import Target

# No estimate is given if more than this share of one of its means lies beyond the nodes.
MOST_BEYOND = 0.25


class Answer(NamedTuple):
    """What a question gives for each of its parts, as (samples, parts).

    Parts share what can be worked out once, and each gets the answer that it would get alone.

    Attributes:
        value: Its numbers, on a further axis.
        error: Their error indicator.
        boundary: The share of a mean that lies at the boundary of the nodes, or beyond it.
        beyond: The share that lies beyond them.
    """

    value: np.ndarray
    error: np.ndarray
    boundary: np.ndarray | float = 0.0
    beyond: np.ndarray | float = 0.0


class Request(NamedTuple):
    """Which parts of a question are wanted, and what an engine should know of them.

    Attributes:
        wanted: A mask of (samples, parts).
        columns: How many numbers each part gives.
        means: The most general kind of mean that is taken, as in `Loss.means`.
        grows_exponentially: The parts whose integrand may rise again far beyond the posterior's mass.
        is_risk: The parts that only qualify an estimate, and are worth less effort.
    """

    wanted: np.ndarray
    columns: int
    means: str = "powers"
    grows_exponentially: np.ndarray | bool = False
    is_risk: np.ndarray | bool = False


class Answers(NamedTuple):
    """An `Answer` for every sample, which is NaN where none was wanted."""

    value: np.ndarray
    error: np.ndarray
    boundary: np.ndarray
    beyond: np.ndarray

    @classmethod
    def blank(cls, request: Request) -> Answers:
        shape = request.wanted.shape
        return cls(np.full((*shape, request.columns), np.nan), *np.full((3, *shape), np.nan))

    def fill(self, index: np.ndarray, parts: np.ndarray, answer: Answer) -> None:
        """Write in the chosen parts of some samples' answer."""
        self.value[index] = np.where(parts[..., None], answer.value, self.value[index])
        for whole, own in zip(self[1:], answer[1:], strict=True):
            whole[index] = np.where(parts, own, whole[index])


class Engine(abc.ABC):
    """A method of integration, for all the samples of a survey.

    Attributes:
        method: Its name.
        indicator: The error indicator of each sample's posterior as a whole.
        most_error: There is no answer whose indicator is above this.
        rough_error: An answer whose indicator is above this is doubtful.
        risk_allowance: How many times larger the indicator of a risk may be before it is doubtful.
        unresolved: Why there is no answer when the indicator is too large, and what would give one.
    """

    method: str
    indicator: np.ndarray
    most_error = math.inf
    rough_error = math.inf
    risk_allowance = 1.0
    unresolved = (
        "The integral could not be resolved.",
        "Use narrower or bounded priors, such as LogUniform(low, high), or another method.",
    )

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.samples = survey.samples

    @abc.abstractmethod
    def expect(self, target: Target, ask: Callable[[CheckedMoments, np.ndarray], Answer], request: Request) -> Answers:
        """Answer `ask`, which takes the means of a target for some samples, and the mask of their wanted parts."""

    @abc.abstractmethod
    def distribution(
        self, quantity: Target | Units, ask: Callable[[Distribution, np.ndarray], Answer], request: Request
    ) -> Answers:
        """The same, for the distribution of a target or of the time at which some units fail."""

    @abc.abstractmethod
    def describe(self, proper: np.ndarray) -> str:
        """The method and the worst of its own checks among some samples, in a sentence."""

    def stated_error(self, indicator: np.ndarray) -> np.ndarray:
        """What a result gives as its `error`."""
        return indicator

    def cautions(self) -> dict[str, np.ndarray]:
        """The samples for which each of the method's own cautions holds, by its key in `CAUTIONS`."""
        return {}

    def chains(self) -> Chains:
        """Equally weighted draws."""
        raise self._has_no("draws")

    def diagnostics(self) -> Diagnostics:
        """The checks on those draws."""
        raise self._has_no("diagnostics")

    def _has_no(self, what: str) -> InputError:
        return InputError(f"The method {self.method!r} has no {what}. Use method='importance', 'nuts' or 'metropolis'.")
