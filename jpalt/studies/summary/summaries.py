"""From the replicates of a cell to its rows of the summary, each figure with its Monte Carlo standard error."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jpalt.bayes.losses import parse_loss
from jpalt.model.status import Status
from jpalt.studies.summary.doubts import Doubt, in_one_cell
from jpalt.studies.summary.figures import Figures
from jpalt.studies.summary.heavy_tails import HEAVY_BESIDE_GAPS, HEAVY_FOR_ESTIMATES
from jpalt.studies.summary.record import Record, Row, boundary_column, is_status

CONDITIONS = ("none", "both_phases")
OF_INTERVALS = ("coverage", "coverage_all", "mean_length", "median_length", "mean_lower", "mean_upper")
RISKS = ("risk", "bayes_risk", "posterior_risk")
OF_TESTS = ("rejection",)
_FIRST_FIGURES = ("mean", "median", "bias", "mse", "median_abs_error", *OF_INTERVALS, *RISKS)
# These come last in the summary, so that the others keep the places that they have in stored studies.
_LAST_FIGURES = ("rmse", "mean_abs_error", "mean_relative_error", "relative_bias", *OF_TESTS)
FIGURES = (*_FIRST_FIGURES, *_LAST_FIGURES)
_STATUSES = {f"status_{status}": status.code for status in Status if status != Status.CONVERGED}
COLUMNS = {
    **dict.fromkeys(("target", "method", "loss"), "string"),
    **dict.fromkeys(("level", "truth"), "float64"),
    **dict.fromkeys(("replicates", "converged", "eligible", "estimates", "intervals"), "int64"),
    **{name: "float64" for figure in _FIRST_FIGURES for name in (figure, f"{figure}_mcse")},
    **dict.fromkeys(("dominated", "condition"), "string"),
    **dict.fromkeys(("unreliable", "no_failure_before", "no_failure_after", *_STATUSES, "higher_at_boundary"), "int64"),
    **{name: "float64" for figure in _LAST_FIGURES for name in (figure, f"{figure}_mcse")},
    "warnings": "string",
}
# These have the tail of another figure, and the column `dominated` names only that.
_SAME_TAIL = {"rmse": "mse", "mean_abs_error": "bias", "mean_relative_error": "bias", "relative_bias": "bias"}


def is_flagged(figure: str, dominated: object) -> bool:
    """Whether a few replicates dominate a figure, by its row's entry in the column `dominated`."""
    return isinstance(dominated, str) and not {figure, _SAME_TAIL.get(figure)}.isdisjoint(dominated.split())


def summarise(record: Record, condition: str) -> list[dict[str, Any]]:
    """A dict for each row of a record. A figure that does not exist is absent or NaN."""
    columns = record.columns
    if not len(columns["replicate"]):
        return [{"target": row.target, "method": row.method, "replicates": 0, "converged": 0} for row in record.rows]
    before = columns["failed_before"] > 0
    after = columns["failed_after"] > 0
    eligible = before & after if condition == "both_phases" else np.ones(len(before), bool)
    shared = {
        "replicates": len(before),
        "eligible": np.count_nonzero(eligible),
        "condition": condition,
        "no_failure_before": np.count_nonzero(~before),
        "no_failure_after": np.count_nonzero(~after),
    }
    doubts = {doubt: columns[name] & eligible for name in columns if (doubt := Doubt.of_column(name))}
    counts: dict[str, dict[str, int]] = {}
    points: dict[str, Figures] = {}
    rows = []
    with np.errstate(all="ignore"):
        for row in record.rows:
            verdict = row.verdict or row.estimate
            if verdict not in counts:
                counts[verdict] = _counts(columns, row)
            parts = [_rejections(record, row, eligible)] if row.is_test else _figures(record, row, eligible, points)
            labels = {"target": row.target, "method": row.method, "loss": row.loss, "level": row.level}
            figures = {name: value for part in parts for name, value in part.values.items()}
            remarks = {
                "dominated": " ".join(name for part in parts for name in part.dominated) or None,
                "warnings": in_one_cell({doubt: doubts[doubt] for doubt in doubts if doubt.scope in row.scopes}),
            }
            rows.append(labels | shared | counts[verdict] | figures | remarks)
    return rows


def _figures(record: Record, row: Row, eligible: np.ndarray, points: dict[str, Figures]) -> list[Figures]:
    """`points` keeps the figures of each column of estimates, for the other rows that share it."""
    if row.estimate not in points:
        points[row.estimate] = _estimates(record, row, eligible)
    parts = [points[row.estimate]]
    if row.loss:
        parts.append(_risks(record, row, eligible))
    if row.level:
        parts.append(_intervals(record, row, eligible))
    return parts


def _counts(columns: Mapping[str, np.ndarray], row: Row) -> dict[str, int]:
    """In how many replicates a row's estimator exists, and how the other fits ended."""
    if row.verdict is None:
        return {"converged": int(np.count_nonzero(~np.isnan(columns[row.estimate])))}
    if not is_status(row.verdict):
        return {"converged": int(np.count_nonzero(columns[row.verdict]))}
    by_code = np.bincount(columns[row.verdict], minlength=len(Status)).tolist()
    counts = {"converged": by_code[Status.CONVERGED.code]} | {name: by_code[code] for name, code in _STATUSES.items()}
    if boundary_column(row.verdict) in columns:  # format 1 did not record it
        counts["higher_at_boundary"] = int(np.count_nonzero(columns[boundary_column(row.verdict)]))
    return counts


def _present(eligible: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    """The columns in the eligible replicates for which the first has a value."""
    kept = eligible & ~np.isnan(columns[0])
    return list(columns) if kept.all() else [column[kept] for column in columns]


def _reach(row: Row) -> float:
    """The most that one replicate's estimate or bound can differ from another's."""
    return 1.0 if row.is_probability else math.inf


def _estimates(record: Record, row: Row, eligible: np.ndarray) -> Figures:
    figures = Figures()
    every_truth = record.columns[row.truth]
    estimate, truth = _present(eligible, record.columns[row.estimate], every_truth)
    figures.values["estimates"] = len(estimate)
    heavy = HEAVY_FOR_ESTIMATES if len(estimate) == np.count_nonzero(eligible) else HEAVY_BESIDE_GAPS
    figures.mean("mean", estimate, heavy, _reach(row))
    figures.median("median", estimate)
    if np.isnan(every_truth[0]):
        return figures
    is_constant = not row.is_prediction and (every_truth == every_truth[0]).all()
    if is_constant:
        figures.values["truth"] = every_truth[0]
    if not len(estimate):
        return figures
    error = np.where(estimate == truth, 0.0, estimate - truth)
    size = np.abs(error)
    figures.mean("bias", error, heavy, _reach(row))
    figures.mean("mse", error * error, reach=_reach(row))
    if "bias" in figures.dominated and "mse" not in figures.dominated:  # squaring doubles a tail's shape
        figures.dominated.append("mse")
    figures.median("median_abs_error", size)
    figures.root("rmse", "mse")
    figures.mean("mean_abs_error", size, heavy=None)
    # An error has no relative size where a true value is zero or infinite. A future failure can be nearly zero.
    scale = np.abs(truth[:1] if is_constant else truth)
    if row.is_prediction or not ((scale > 0) & (scale < math.inf)).all():
        return figures
    if is_constant:
        figures.quotient("mean_relative_error", "mean_abs_error", scale[0])
        figures.quotient("relative_bias", "bias", scale[0])
    else:
        figures.mean("mean_relative_error", size / scale, heavy)
        figures.mean("relative_bias", error / scale, heavy)
    return figures


def _risks(record: Record, row: Row, eligible: np.ndarray) -> Figures:
    figures = Figures()
    columns = record.columns
    estimate, truth = _present(eligible, columns[row.estimate], columns[row.truth])
    figures.mean("bayes_risk" if record.drawn else "risk", parse_loss(str(row.loss))(estimate, truth))
    if row.posterior_risk in columns:
        figures.mean("posterior_risk", _present(eligible, columns[row.estimate], columns[row.posterior_risk])[1])
    return figures


def _intervals(record: Record, row: Row, eligible: np.ndarray) -> Figures:
    figures = Figures()
    columns = record.columns
    lower = columns[row.bound("lower")]
    upper = columns[row.bound("upper")]
    truth = columns[row.truth]
    has_truth = not np.isnan(truth[0])
    bounded = eligible & (lower <= upper)
    if not bounded.all():
        lower, upper, truth = (column[bounded] for column in (lower, upper, truth))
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


def _rejections(record: Record, row: Row, eligible: np.ndarray) -> Figures:
    """The share of the tests that reject: their size where the hypothesis holds, and their power elsewhere."""
    assert row.level is not None, "a test has a row for each level"
    figures = Figures()
    (p_values,) = _present(eligible, record.columns[row.estimate])
    figures.values["estimates"] = len(p_values)
    figures.share("rejection", int(np.count_nonzero(p_values < 1 - row.level)), len(p_values))
    return figures
