"""The Bayes estimates of one target under several losses, whichever engine takes the means."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jpalt.bayes.engines.base import Engine, Request
from jpalt.bayes.engines.minimising import Integral, Minimising, Minimum
from jpalt.bayes.integration.checked import Findings
from jpalt.bayes.integration.divergence import CONVERGES
from jpalt.bayes.integration.node_moments import collapsed_moments
from jpalt.bayes.losses import Loss
from jpalt.model.targets import Target

# From the most special kind of mean to the most general.
_KINDS_OF_MEAN = ("powers", "exponentials", "any")


def minimise(engine: Engine, target: Target, losses: Sequence[Loss], wanted: np.ndarray) -> dict[Loss, Minimum]:
    """The minimum of each loss. It is NaN for samples that are not `wanted`, and if the target's range rules it out."""
    unknown = np.full(len(wanted), np.nan)
    nothing = Integral(unknown, Findings.of(np.full(len(wanted), CONVERGES), unknown))
    minima = dict.fromkeys(losses, Minimum(nothing, nothing))
    # Losses are asked for together if they treat a conjugate multiplier alike.
    groups = defaultdict(list)
    for loss in minima:
        if not (loss.needs_positive and target.range == "real"):
            groups[collapsed_moments(engine.samples.layout.conjugate, target, loss.means)].append(loss)

    for group in groups.values():
        question = Minimising(tuple(group))
        request = Request(
            wanted=np.repeat(wanted[:, None], 2 * len(group), 1),
            columns=2,
            means=max((loss.means for loss in group), key=_KINDS_OF_MEAN.index),
            grows_exponentially=np.repeat([loss.grows_exponentially(target.range) for loss in group], 2),
            is_risk=np.tile([False, True], len(group)),
        )
        minima |= question.read(engine.expect(target, question, request))
    return minima
