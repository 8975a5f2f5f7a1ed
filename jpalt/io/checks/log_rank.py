"""The stratified log-rank test, in NumPy, so that reading a file compiles nothing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jpalt.io.cells.table import Floats, Indices

# Directions in which the scores have less than this share of their largest variance count for no degree of freedom.
_NEGLIGIBLE = 1e-9


class Lives(NamedTuple):
    """Rows of failures and survivors, with the stratum within which each is compared."""

    time: Floats
    failed: Floats
    censored: Floats
    strata: Indices


def log_rank_p_value(lives: Lives, scores: Floats) -> float:
    """The chance of so strong a link between the lives and `scores`, of shape (rows, k), if there is none.

    At each time, the failures' scores are compared with the mean over the units at risk, with the hypergeometric
    variance. Indicators of groups give the usual test, and one column of numbers gives the test for trend.
    """
    from scipy.special import chdtrc

    excess = np.zeros(scores.shape[1])
    variance = np.zeros((scores.shape[1],) * 2)
    for stratum in np.flatnonzero(np.bincount(lives.strata) > 1):
        rows = lives.strata == stratum
        own_excess, own_variance = _within_stratum(Lives(*(column[rows] for column in lives)), scores[rows])
        excess += own_excess
        variance += own_variance
    sizes, directions = np.linalg.eigh(variance)
    kept = sizes > _NEGLIGIBLE * max(sizes.max(), 1.0)
    if not kept.any():
        return 1.0
    statistic = np.sum((excess @ directions[:, kept]) ** 2 / sizes[kept])
    return float(chdtrc(np.count_nonzero(kept), statistic))


def _within_stratum(lives: Lives, scores: Floats) -> tuple[Floats, Floats]:
    """The failures' scores less their expectation, and the variance of that."""
    units = lives.failed + lives.censored
    times, places = np.unique(lives.time, return_inverse=True)

    def at_risk(values: Floats) -> Floats:
        at_each = np.zeros((len(times), *values.shape[1:]))
        np.add.at(at_each, places, values)
        return np.cumsum(at_each[::-1], axis=0)[::-1]

    exposed = np.maximum(at_risk(units), 1)
    failures = np.bincount(places, lives.failed)
    means = at_risk(units[:, None] * scores) / exposed[:, None]
    weights = failures * (exposed - failures) / np.maximum(exposed - 1, 1)
    # A row is at risk at every time up to its own, so its squares are weighted by a running sum.
    row_weights = units * np.cumsum(weights / exposed)[places]
    variance = (scores.T * row_weights) @ scores - (means.T * weights) @ means
    return lives.failed @ scores - failures @ means, variance
