"""A table of a specification's schemes against the criteria of planning, which needs no simulation."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jpalt.base.errors import InputError
from jpalt.base.progress import counting
from jpalt.base.tabular import Table, Tabular
from jpalt.design.arguments import settings_for
from jpalt.design.assessment import Assessment
from jpalt.design.at_risk.process import process_of
from jpalt.design.criteria import Criterion
from jpalt.studies.cells import cell_table, changes_of, known_parameters
from jpalt.studies.spec.fields import at
from jpalt.studies.spec.grid import Grid
from jpalt.studies.spec.plans import Changes
from jpalt.studies.spec.schemes import OPTIONS
from jpalt.studies.spec.source import Source, load
from jpalt.studies.spec.true_values import median_of
from jpalt.studies.sweep import Sweep

MOST_CELLS = 100_000
# The information does not depend on these columns of a cell, or does not allow for them.
_NOT_SHOWN = ("cell", "prior", "masking", "contamination")
_ALWAYS_SHOWN = ("scheme", "units", "failures")
_LARGER_IS_BETTER = ("determinant", "trace")
_TIE = 1e-6  # figures within this share of each other are equal, to the accuracy of the quadrature
_LEGEND = (
    "determinant and trace are those of the expected information, and larger is better. For the others smaller is: "
    "sum_of_variances is the trace of its inverse.",
    "best_for names the figures in which a scheme is best among those with the same settings, units and failures.",
)
_PAPERS_LEGEND = (
    "The determinant and the trace are those of the expected information, and larger is better. The sum of variances "
    "is the trace of its inverse; for that and the other figures, smaller is better."
)

Row = dict[str, Any]


@dataclass(frozen=True, repr=False, eq=False)
class SchemeComparison(Tabular):
    """A row for each scheme and setting. `to_frame()` has them all."""

    _contents: Table

    def _table(self) -> Table:
        return self._contents

    def _for_a_paper(self) -> list[Table]:
        """A page has no room for what the other columns already say."""
        title, columns, notes = self._contents
        kept = {name: column for name, column in columns.items() if name not in ("size", "best_for")}
        return [Table(title, kept, [_PAPERS_LEGEND, *notes[len(_LEGEND) :]])]


def compare_schemes(specification: Source) -> SchemeComparison:
    """The criteria of planning for every scheme and setting of a study, without simulating.

    The figures are those of large samples under the true model. Parameters in `plan.known`, or else in `fit.fixed`,
    count as known. A parameter that is drawn from a prior is taken at its median.

    Args:
        specification: As for `run_study`. It needs no `replicates`.

    Returns:
        A table of the axes that vary, and of each row's `determinant` (the D criterion), `sum_of_variances` (A), the
        `trace` of its information, the variance of each target, and its `expected_duration`. A figure that does not
        exist is NaN. `best_for` names the figures in which a scheme beats its rivals.

    Raises:
        InputError: For a faulty specification, or a scheme or a grid larger than planning takes.

    Example:
        >>> import jpalt as jp
        >>> table = jp.compare_schemes(
        ...     {
        ...         "model": {"lifetime": "exponential", "effect": "none"},
        ...         "params": {"rate": 1},
        ...         "schemes": {"early": {"removals": "2, 0"}, "late": {"removals": "0, 2"}},
        ...     }
        ... )
        >>> table.to_frame()["expected_duration"].round(3).tolist()
        [1.25, 0.583]
    """
    grid = Sweep({"replicates": 1, **load(specification)}).grid
    if grid.size > MOST_CELLS:
        raise InputError(f"The grid has {grid.size:,} cells, but at most {MOST_CELLS:,} are compared. Shorten a list.")
    cells = cell_table(grid, range(grid.size))
    axes = [name for name in cells.column_names if name not in _NOT_SHOWN]
    # Of the cells that differ only in what is not shown, the first stands for all.
    first_cells: dict[tuple[Any, ...], int] = {}
    for index, setting in enumerate(zip(*(cells[name].to_pylist() for name in axes), strict=True)):
        first_cells.setdefault(setting, index)
    settings = [dict(zip(axes, each, strict=True)) for each in first_cells]
    figures = _figures(grid, {index: changes_of(grid, cells, index) for index in first_cells.values()})

    names = list(dict.fromkeys(name for row in figures for name in row))
    names.sort(key=lambda name: name == "expected_duration")
    shown = [name for name in axes if name in _ALWAYS_SHOWN or _is_worth_showing(name, settings)]
    columns: dict[str, Any] = {f"param_{name}" if name in names else name: _column(settings, name) for name in shown}
    columns |= {name: np.array([row.get(name, math.nan) for row in figures]) for name in names}
    columns["best_for"] = _best_for(_rivals(grid, settings), {name: columns[name] for name in names})
    title = grid.document["title"] or "Schemes against the criteria of planning"
    notes = [*_LEGEND, *_cautions(grid, cells.column_names, list(first_cells.values()), figures)]
    return SchemeComparison(Table(title, columns, notes))


def _is_worth_showing(name: str, settings: Sequence[Row]) -> bool:
    values = {row[name] for row in settings}
    return len(values) > 1 or (name == "plan_status" and values != {"optimal"})


def _column(rows: Sequence[Row], name: str) -> list[Any]:
    return [row[name] for row in rows]


def _figures(grid: Grid, changes: dict[int, Changes | None]) -> list[Row]:
    """The figures of some cells, given their change times. A cell without an optimal plan has none."""
    batches = defaultdict(list)
    for index, times in changes.items():
        cell = grid[index]
        if times is not None:
            batches[id(cell.block), cell.schemes, cell.loading.kind, cell.loading.levels].append(index)
    found: dict[int, Row] = {}
    with counting(len(changes), "cells") as advance:
        for indices in batches.values():
            with at(f"schemes.{grid[indices[0]].block.scheme}"):
                columns = _of_batch(grid, indices, np.array([changes[index] for index in indices]))
            for place, index in enumerate(indices):
                found[index] = {name: column[place] for name, column in columns.items()}
            advance(len(indices))
    return [found.get(index, {}) for index in changes]


def _of_batch(grid: Grid, indices: list[int], changes: np.ndarray) -> dict[str, Any]:
    """The figures of cells that differ only in their parameters and change times."""
    cells = [grid[index] for index in indices]
    first = cells[0]
    model = first.block.model
    values = {
        name: np.array([median_of(cell.params[name], record) for cell in cells])
        for name, record in model.records.items()
    }
    known = known_parameters(first, grid)
    targets = [each for each in first.block.targets if first.block.has_truth(each) and each.name not in known]
    settings, arms = settings_for(model, values, first.plan(tuple(changes.T)), known)
    found = Assessment(settings, arms, targets)

    def value_of(name: str) -> np.ndarray:
        criterion = Criterion.of(settings, name)
        return criterion.value(criterion.loss(found._outcome))

    return {
        "determinant": value_of("D"),
        "sum_of_variances": value_of("A"),
        "trace": np.trace(found.information, axis1=-2, axis2=-1),
        **{f"variance_{each.name}": found.stderr[each.name] ** 2 for each in targets},
        "expected_duration": found.expected_duration,
    }


def _rivals(grid: Grid, settings: Sequence[Row]) -> list[list[int]]:
    """The places of the rows that differ only in their scheme, and in what follows from that."""
    # An option such as the time limit is a scheme's own, unless the study varies it.
    own = [name for name in OPTIONS if all(len(block.options[name]) == 1 for block in grid.blocks)]
    of_scheme = {"scheme", "plan_status", *own}
    groups = defaultdict(list)
    for place, row in enumerate(settings):
        optimal_times = {name for name in row if row.get("criterion") and name.startswith("change_time")}
        groups[tuple(row[name] for name in row if name not in of_scheme | optimal_times)].append(place)
    return list(groups.values())


def _best_for(rivals: list[list[int]], figures: dict[str, np.ndarray]) -> list[str]:
    """For each row, the figures in which no rival beats it and some rival is beaten."""
    best: list[list[str]] = [[] for places in rivals for _ in places]
    for name, values in figures.items():
        with np.errstate(divide="ignore"):
            losses = np.log(values) * (-1 if name in _LARGER_IS_BETTER else 1)
        losses[np.isnan(losses)] = math.inf
        for places in map(np.array, rivals):
            is_best = losses[places] <= losses[places].min() + _TIE
            for place in () if is_best.all() else places[is_best]:
                best[place].append(name)
    return [", ".join(names) for names in best]


def _cautions(grid: Grid, columns: Sequence[str], indices: Sequence[int], figures: Sequence[Row]) -> list[str]:
    schemes = {scheme: None for index in indices for scheme in grid[index].schemes}
    notes = list(dict.fromkeys(filter(None, (process_of(each).approximation for each in schemes))))
    if lacking := sum(not row or np.isnan(list(row.values())).any() for row in figures):
        notes.append(
            f"In {lacking:,} of the rows a figure does not exist: the plan does not identify it, it cannot be "
            "computed accurately, or there is no optimal plan. assess_plan says which."
        )
    if "drawn" in columns:
        notes.append("A parameter that the study draws from a prior is taken at its median.")
    for axis in ("masking", "contamination"):
        if axis in columns:
            notes.append(f"The figures do not allow for the study's {axis}.")
    if any(block.model != block.fitted for block in grid.blocks):
        notes.append("The figures are those of fitting the true model, even where the study fits another.")
    return notes
