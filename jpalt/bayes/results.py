"""What a posterior's methods return. Each field is a number for one sample, and an array for a batch."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import NumberOrArray
from jpalt.base.confidence import percent
from jpalt.base.tabular import Table, Tabular
from jpalt.bayes.cautions import CAUTIONS

# A relative error that deserves a word.
ROUGH = 5e-3
# No answer is given whose error indicator is above this.
UNRESOLVED = 0.05


def columns_of(**arrays: ArrayLike) -> dict[str, np.ndarray]:
    """Arrays of one shape as the columns of a table."""
    return {name: np.ravel(array) for name, array in arrays.items()}


def explanations(reason: np.ndarray | str, remedy: np.ndarray | str) -> list[str]:
    """Each distinct reason once with its remedy, and in a batch with how often it applies."""
    counts: Counter[str] = Counter()
    for why, how in zip(np.ravel(reason), np.ravel(remedy), strict=True):
        if why:
            counts[f"{why} {how}"] += 1
    total = np.size(reason)
    return [f"In {count:,} of {total:,}: {text}" if total > 1 else text for text, count in counts.items()]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Tabular):
    """A Bayes estimate.

    Attributes:
        target: What is estimated.
        loss: Under which loss.
        value: The estimate; NaN where there is none.
        risk: The posterior mean of its loss. Where the estimate exists it can still be infinite,
            or NaN if the method could not resolve it.
        exists: Whether there is an estimate.
        error: A measured bound on the relative error of the integrals behind the value and the risk. For a Markov
            chain, their Monte Carlo standard error. For an approximation, the relative size of its last term.
        reason: Why there is no estimate, or "".
        mend: What would give one, or "".
        doubtful: Whether there is an estimate, but its integrals fell well short of the tolerance.
    """

    target: str
    loss: str
    value: NumberOrArray
    risk: NumberOrArray
    exists: NumberOrArray
    error: NumberOrArray
    reason: NumberOrArray
    mend: NumberOrArray
    doubtful: NumberOrArray = False

    def describe(self) -> list[str]:
        """Why estimates are missing, and which are rough, in sentences for a report."""
        notes = explanations(self.reason, self.mend)
        worst = np.max(self.error, where=self.exists, initial=0.0)
        if worst > ROUGH:
            notes.append(f"The estimate of {self.target} under {self.loss}, or its risk, may be off by {worst:.1%}.")
        return notes

    def _table(self) -> Table:
        columns = columns_of(value=self.value, risk=self.risk, exists=self.exists, error=self.error)
        return Table(f"Estimate of {self.target} under {self.loss}", columns, self.describe())


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Tabular):
    """A credible or prediction interval; NaN where the posterior is improper.

    Attributes:
        target: What is bounded.
        level: The probability between the bounds.
        method: "equal_tailed" or "shortest".
        estimate: The median.
        lower: The lower bound.
        upper: The upper bound. It is infinite where too many units never fail, or fail beyond 1e299.
        doubtful: Whether the probabilities behind the bounds fell well short of the tolerance.
        side: "both", or the one bound that was asked for. The other is then the end of the target's range.
    """

    target: str
    level: float
    method: str
    estimate: NumberOrArray
    lower: NumberOrArray
    upper: NumberOrArray
    doubtful: NumberOrArray = False
    side: str = "both"

    def describe(self) -> list[str]:
        """A sentence for a report if any bounds are doubtful."""
        reason = np.where(self.doubtful, f"The bounds of {self.target} fell short of the tolerance.", "")
        return explanations(reason, np.full(reason.shape, CAUTIONS["rough"].advice))

    def _table(self) -> Table:
        kind = f"{self.method.replace('_', '-')} interval" if self.side == "both" else f"{self.side} bound"
        title = f"{percent(self.level)} {kind} for {self.target}"
        return Table(title, columns_of(median=self.estimate, lower=self.lower, upper=self.upper), self.describe())
