"""How a fit shows itself: as a table, and as the JSON of `jpalt fit`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.tabular import Table, plain
from jpalt.inference.intervals import METHOD_NAMES, Interval

if TYPE_CHECKING:
    from jpalt.inference.fit import Fit

JSON_FORMAT = 1
HIGHER_AT_BOUNDARY = (
    "The estimates are those of a peak, but the likelihood is higher still in a limit of the family, where a parameter "
    "is zero or infinite. Treat them with care, and compare with a simpler lifetime."
)


def fit_as_dict(fit: Fit, intervals: Sequence[Interval] | None = None) -> dict[str, Any]:
    """What `Fit.to_dict` returns."""
    described = {
        each.target: {key: value for key, value in vars(each).items() if key != "target"}
        for each in intervals or map(fit.interval, fit.model.parameters)
    }
    summary = {
        "format": JSON_FORMAT,
        **fit.model.to_dict(),
        "method": fit.method,
        "status": fit.status,
        **({} if fit.data.batch_shape else {"message": fit.status.message}),
        "higher_at_boundary": fit.higher_at_boundary,
        **fit.data.counts_as_dict(),
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "bic": fit.bic,
        "fixed": fit.fixed,
        "parameters": {name: each for name, each in described.items() if name in fit.params},
        "targets": {name: each for name, each in described.items() if name not in fit.params},
        "covariance": fit.covariance,
    }
    return plain(summary)


def fit_table(fit: Fit, intervals: Sequence[Interval] | None = None) -> Table:
    """A row for each sample of a batch, or else for each interval: by default, those of the parameters."""
    title = f"Maximum {'likelihood' if fit.method == 'mle' else 'product of spacings'}: {fit.model}"
    notes = [*fit.model.describe(), *fit.data.describe()]
    columns: dict[str, Any]
    if fit.data.batch_shape:
        columns = {"status": np.ravel(fit.status).astype(str), "log_likelihood": np.ravel(fit.log_likelihood)}
        columns |= {name: np.ravel(value) for name, value in fit.params.items()}
        columns |= {f"{name}_stderr": np.ravel(value) for name, value in fit.stderr.items()}
        counts = ", ".join(f"{count:,} {status}" for status, count in fit.status_counts.items() if count)
        return Table(title, columns, [*notes, f"Status: {counts}."])
    intervals = list(intervals or map(fit.interval, fit.model.parameters))
    columns = {"quantity": [each.target for each in intervals]}
    columns |= {key: [getattr(each, key) for each in intervals] for key in ("estimate", "stderr", "lower", "upper")}
    columns["interval"] = ["fixed" if each.target in fit.fixed else each.method for each in intervals]
    if not fit.converged:
        notes.append(f"No estimate ({fit.status}). {fit.status.message}")
        if all(math.isnan(each.lower) and math.isnan(each.upper) for each in intervals):
            return Table(title, columns, notes)
    elif fit.method == "mle":
        notes.append(f"Log-likelihood {fit.log_likelihood:.6g}, AIC {fit.aic:.6g}, BIC {fit.bic:.6g}.")
    notes += [HIGHER_AT_BOUNDARY] * fit.higher_at_boundary
    methods = "; ".join(dict.fromkeys(METHOD_NAMES[each.method] for each in intervals))
    notes.append(f"{percent(intervals[0].level)} intervals: {methods}.")
    for each in intervals:
        for side in [side for side in ("lower", "upper") if getattr(each, f"{side}_open")]:
            notes.append(f"The {side} bound of {each.target} is open: the data do not rule out the range's end.")
    return Table(title, columns, notes)
