"""From the replicates of a cell to its rows of the summary, each figure with its Monte Carlo standard error."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jpalt.bayes.losses import parse_loss
from jpalt.model.status import Status
from jpalt.studies.summary.heavy_tails import HEAVY, HEAVY_BESIDE_GAPS, HEAVY_FOR_ESTIMATES, is_dominated
from jpalt.studies.summary.record import Record, Row, is_status

CONDITIONS = ("none", "both_phases")
FIGURES = (
    *("mean", "median", "bias", "mse", "median_abs_error"),
    *("coverage", "coverage_all", "mean_length", "median_length", "mean_lower", "mean_upper"),
    *("risk", "bayes_risk", "posterior_risk"),
)
_STATUSES = {f"status_{status}": status.code for status in Status if status != Status.CONVERGED}
COLUMNS = {
    **dict.fromkeys(("target", "method", "loss"), "string"),
    **dict.fromkeys(("level", "truth"), "float64"),
    **dict.fromkeys(("replicates", "converged", "eligible", "estimates", "intervals"), "int64"),
    **{name: "float64" for figure in FIGURES for name in (figure, f"{figure}_mcse")},
    **dict.fromkeys(("dominated", "condition"), "string"),
    **dict.fromkeys(("unreliable", "no_failure_before", "no_failure_after", *_STATUSES, "higher_at_boundary"), "int64"),
}
_PILOT = 512


class _Figures:
    """Some columns of a row."""

    def __init__(self) -> None:
        self.values: dict[str, float | np.integer] = {}
        self.dominated: list[str] = []

    def mean(self, name: str, values: np.ndarray, heavy: float = HEAVY) -> None:
        count = len(values)
        if not count:
            return
        largest = float(max(values.max(), -values.min()))
        # Scaled by a power of two where the squares would leave float64.
        unit = 1.0 if 1e-100 < largest < 1e100 or not 0 < largest < math.inf else 2.0 ** math.floor(math.log2(largest))
        values = values if unit == 1 else values / unit
        mean = values.sum() / count
        squares = np.square(values - mean)
        spread = squares.sum()
        self.values[name] = mean * unit
        self.values[f"{name}_mcse"] = np.sqrt(spread / (count * (count - 1.0))) * unit
        if largest == math.inf or is_dominated(values, squares, spread, heavy):
            self.dominated.append(name)

    def median(self, name: str, values: np.ndarray) -> None:
        """The error comes from the order statistics that bound the median with 95% confidence."""
        count = len(values)
        if not count:
            return
        low = max(round((count - 1) / 2 - 0.98 * math.sqrt(count)), 0)
        high = count - 1 - low
        middle = ranked(values, low, high + 1)
        self.values[name] = middle[(count - 1) // 2 - low] / 2 + middle[count // 2 - low] / 2
        if high > low:
            self.values[f"{name}_mcse"] = (middle[-1] - middle[0]) * math.sqrt(count) / (2 * (high - low))

    def share(self, name: str, hits: int, count: int) -> None:
        if count:
            self.values[name] = hits / count
            self.values[f"{name}_mcse"] = math.sqrt(hits / count * (1 - hits / count) / count)


def ranked(values: np.ndarray, start: int, stop: int) -> np.ndarray:
    """`np.sort(values)[start:stop]`, several times sooner: the first few values show where to look for the rest."""
    if len(values) > 4 * _PILOT:
        pilot = np.concatenate([[-np.inf], np.sort(values[:_PILOT]), [np.inf]])

        def bound(rank: int, side: int) -> float:
            share = rank / len(values)
            place = _PILOT * share + side * (3 * math.sqrt(_PILOT * share * (1 - share)) + 2)
            return pilot[min(max(round(place), 0), _PILOT + 1)]

        least, most = bound(start, -1), bound(stop, 1)
        below, near = np.count_nonzero(values < least), values.compress((values >= least) & (values <= most))
        if below <= start and stop <= below + len(near):
            return np.sort(near)[start - below : stop - below]
    return np.sort(values)[start:stop]


def summarise(record: Record, condition: str) -> list[dict[str, Any]]:
    """A dict for each row of a record. A figure that does not exist is absent or NaN."""
    columns = record.columns
    if not len(columns["replicate"]):
        return [{"target": row.target, "method": row.method, "replicates": 0, "converged": 0} for row in record.rows]
    before, after = columns["failed_before"] > 0, columns["failed_after"] > 0
    eligible = before & after if condition == "both_phases" else np.ones(len(before), bool)
    shared = {"replicates": len(before), "eligible": np.count_nonzero(eligible), "condition": condition}
    shared |= {"no_failure_before": np.count_nonzero(~before), "no_failure_after": np.count_nonzero(~after)}
    counts = {name: _counts(columns, name) for name in {row.verdict for row in record.rows}}
    points: dict[str, _Figures] = {}
    rows = []
    with np.errstate(all="ignore"):
        for row in record.rows:
            if row.estimate not in points:
                points[row.estimate] = _estimates(record, row, eligible)
            parts = [points[row.estimate]]
            parts += [_risks(record, row, eligible)] if row.loss else []
            parts += [_intervals(record, row, eligible)] if row.level else []
            labels = {"target": row.target, "method": row.method, "loss": row.loss, "level": row.level}
            figures = {name: value for part in parts for name, value in part.values.items()}
            dominated = " ".join(name for part in parts for name in part.dominated) or None
            rows.append({**labels, **shared, **counts[row.verdict], **figures, "dominated": dominated})
    return rows


def _counts(columns: Mapping[str, np.ndarray], verdict: str) -> dict[str, int]:
    if not is_status(verdict):
        return {"converged": int(np.count_nonzero(columns[verdict]))}
    by_code = np.bincount(columns[verdict], minlength=len(Status)).tolist()
    counts = {"converged": by_code[Status.CONVERGED.code]} | {name: by_code[code] for name, code in _STATUSES.items()}
    if (higher := verdict.replace("status", "higher_at_boundary")) in columns:  # format 1 did not record it
        counts["higher_at_boundary"] = int(np.count_nonzero(columns[higher]))
    return counts


def _present(eligible: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    """The columns in the eligible replicates for which the first has a value."""
    kept = eligible & ~np.isnan(columns[0])
    return list(columns) if kept.all() else [column[kept] for column in columns]


def _estimates(record: Record, row: Row, eligible: np.ndarray) -> _Figures:
    figures, every_truth = _Figures(), record.columns[row.truth]
    estimate, truth = _present(eligible, record.columns[row.estimate], every_truth)
    figures.values["estimates"] = len(estimate)
    heavy = HEAVY_FOR_ESTIMATES if len(estimate) == np.count_nonzero(eligible) else HEAVY_BESIDE_GAPS
    figures.mean("mean", estimate, heavy)
    figures.median("median", estimate)
    if np.isnan(every_truth[0]):
        return figures
    if not row.method.startswith("predict") and (every_truth == every_truth[0]).all():
        figures.values["truth"] = every_truth[0]
    error = np.where(estimate == truth, 0.0, estimate - truth)
    figures.mean("bias", error, heavy)
    figures.mean("mse", error * error)
    if "bias" in figures.dominated and "mse" not in figures.dominated:  # squaring doubles a tail's shape
        figures.dominated.append("mse")
    figures.median("median_abs_error", np.abs(error))
    return figures


def _risks(record: Record, row: Row, eligible: np.ndarray) -> _Figures:
    figures, columns = _Figures(), record.columns
    estimate, truth = _present(eligible, columns[row.estimate], columns[row.truth])
    figures.mean("bayes_risk" if record.drawn else "risk", parse_loss(str(row.loss))(estimate, truth))
    if row.posterior:
        figures.mean("posterior_risk", _present(eligible, columns[row.estimate], columns[row.posterior_risk])[1])
    return figures


def _intervals(record: Record, row: Row, eligible: np.ndarray) -> _Figures:
    figures, columns = _Figures(), record.columns
    lower, upper, truth = columns[row.bound("lower")], columns[row.bound("upper")], columns[row.truth]
    has_truth, bounded = not np.isnan(truth[0]), eligible & (lower <= upper)
    if not bounded.all():
        lower, upper, truth = lower[bounded], upper[bounded], truth[bounded]
    figures.values["intervals"] = len(lower)
    if row.bound("unreliable") in columns:
        figures.values["unreliable"] = np.count_nonzero(columns[row.bound("unreliable")] & bounded)
    if has_truth:
        hits = int(np.count_nonzero((lower <= truth) & (truth <= upper)))
        figures.share("coverage", hits, len(lower))
        figures.share("coverage_all", hits, int(np.count_nonzero(eligible)))
    length = np.where(lower == upper, 0.0, upper - lower)
    figures.mean("mean_length", length)
    figures.median("median_length", length)
    figures.mean("mean_lower", lower)
    figures.mean("mean_upper", upper)
    return figures
