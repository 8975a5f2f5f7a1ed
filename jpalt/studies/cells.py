"""The table of a grid's cells, with the optimal change times found in batches."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from jpalt.backend import slices
from jpalt.design.optimal.change_time import optimal_change_time
from jpalt.studies.spec.fields import at
from jpalt.studies.spec.grid import Block, Cell, Grid
from jpalt.studies.spec.models import MODEL_KEYS, describe, has_levels
from jpalt.studies.spec.plans import Changes, Optimal
from jpalt.studies.spec.schemes import OPTIONS
from jpalt.studies.spec.stresses import listed
from jpalt.studies.spec.true_values import median_of
from jpalt.studies.summary.summaries import COLUMNS

_BEFORE = ("set", *MODEL_KEYS, *(f"fit_{key}" for key in MODEL_KEYS))
_AFTER = (
    "drawn",
    "fixed",
    "prior",
    "size",
    "scheme",
    "removal_chance",
    "stress",
    "stress_levels",
    *OPTIONS,
    "masking",
    "contamination",
    "criterion",
)
# These follow from the axes, and are no axes themselves.
DERIVED = ("units", "failures", "plan_status")
_SETTINGS_PER_CALL = 1 << 14


def cell_table(grid: Grid, cells: range) -> pa.Table:
    """A row for each of some cells. A column that would be empty throughout is left out."""
    names = dict.fromkeys(name for block in grid.blocks for name in block.model.parameters)
    steps = max(len(each.levels) for block in grid.blocks for each in block.loadings)
    after: tuple[str, ...] = (
        *_AFTER,
        *_change_columns(1),
        *(_change_columns(steps - 1) if steps > 2 else ()),
        *DERIVED,
    )
    # A parameter keeps its name beside an axis that this study does not have, if stored studies could call it so.
    unused = {"size": not any(block.units_and_failures for block in grid.blocks)}
    unused["removal_chance"] = all(block.removal_chance is None for block in grid.blocks)
    unused["contamination"] = "contamination" not in grid.document
    after = tuple(key for key in after if not unused.get(key))
    headers = {name: f"param_{name}" if name in ("cell", *_BEFORE, *after, *COLUMNS) else name for name in names}
    columns: dict[str, list[Any]] = {key: [] for key in (*_BEFORE, *headers.values(), *after)}
    searches = defaultdict(list)
    block = None
    shared = {}
    for index in cells:
        cell = grid[index]
        if cell.block is not block:
            block = cell.block
            shared = _describe_block(block, grid)
        row = shared | _describe(cell) | {headers[n]: v for n, v in cell.params.items() if not isinstance(v, str)}
        for key, column in columns.items():
            column.append(row.get(key))
        if isinstance(cell.loading.changes, Optimal):
            searches[block.model, cell.schemes[0], cell.loading, known_parameters(cell, grid)].append(index)
    for indices in searches.values():
        for some in (indices[part] for part in slices(0, len(indices), _SETTINGS_PER_CALL)):
            for index, times, status in zip(some, *_best_times(grid, some), strict=True):
                for key, time in zip(_change_columns(len(times)), times, strict=True):
                    columns[key][cells.index(index)] = None if math.isnan(time) else time
                columns["plan_status"][cells.index(index)] = status
    kept = {key: column for key, column in columns.items() if any(each is not None for each in column)}
    return pa.table({"cell": np.array(cells, np.int64), **kept})


def _change_columns(count: int) -> list[str]:
    return ["change_time"] if count == 1 else [f"change_time_{number}" for number in range(1, count + 1)]


def changes_of(grid: Grid, table: pa.Table, cell: int, row: int | None = None) -> Changes | None:
    """A cell's change times, from its row of the table if they are optimal. None if there is no optimum."""
    _, levels, changes = grid[cell].loading
    if not isinstance(changes, Optimal):
        return changes
    names = [name for name in _change_columns(max(len(levels) - 1, 1)) if name in table.column_names]
    times = tuple(table[name][cell if row is None else row].as_py() for name in names)
    return None if None in times or not times else times


def _describe_block(block: Block, grid: Grid) -> dict[str, Any]:
    fixed = [name if value == "true" else f"{name} = {value:.12g}" for name, value in block.fixed.items()]
    is_shown = {key: any(key in each for each in _model_tables(grid)) for key in ("varying", "copula")}
    is_shown["law"] = has_levels(block.model)
    return {
        "set": block.set,
        **{key: describe(block.model, key) for key in MODEL_KEYS if is_shown.get(key, True)},
        **{f"fit_{key}": describe(block.fitted, key) for key in MODEL_KEYS if key in grid.document["fit"]},
        "fixed": "; ".join(fixed) or None,
        "prior": block.prior,
        "size": listed(block.units_and_failures or ()) or None,
        "scheme": block.scheme,
        "removal_chance": block.removal_chance,
    }


def _model_tables(grid: Grid) -> list[dict[str, Any]]:
    return [grid.document["model"], *grid.document["sets"].values(), *grid.document.get("causes", {}).values()]


def _describe(cell: Cell) -> dict[str, Any]:
    kind, levels, changes = cell.loading
    schemes = cell.schemes
    drawn = [f"{name} ~ {value}" for name, value in cell.params.items() if isinstance(value, str)]
    # Of several arms, the value that is farthest from the default is shown.
    options = {
        key: (min if usual == math.inf else max)(getattr(s, key) for s in schemes) for key, usual in OPTIONS.items()
    }
    row = {
        "drawn": "; ".join(drawn) or None,
        "stress": kind,
        "stress_levels": listed(levels) or None,
        **{key: value for key, value in options.items() if key == "group_size" or value != OPTIONS[key]},
        "masking": cell.masking if cell.block.maskings != [0] else None,
        "contamination": cell.contamination if cell.block.outliers else None,
        "units": sum(each.units for each in schemes),
        "failures": sum(each.failures for each in schemes),
    }
    if isinstance(changes, Optimal):
        return row | {"criterion": str(changes.criterion)}
    return row | dict(zip(_change_columns(len(changes)), changes, strict=True))


def known_parameters(cell: Cell, grid: Grid) -> tuple[str, ...]:
    """The plan is best for the true model, so it follows the fixed parameters only if that is the model fitted."""
    if "known" in grid.document["plan"]:
        return tuple(name for name in grid.document["plan"]["known"] if name in cell.block.model.parameters)
    return tuple(cell.block.fixed) if cell.block.model == cell.block.fitted else ()


def _best_times(grid: Grid, indices: list[int]) -> tuple[list[list[float]], list[str]]:
    cells = [grid[index] for index in indices]
    plan = grid.document["plan"]
    first = cells[0]
    model = first.block.model
    _, levels, optimal = first.loading
    assert isinstance(optimal, Optimal)

    def planning_value(cell: Cell, name: str) -> float:
        return median_of(plan.get("planning", {}).get(name, cell.params[name]), model.records[name])

    values = {name: np.array([planning_value(cell, name) for cell in cells]) for name in model.parameters}
    steps: list[Any] = [dict(each) if isinstance(each, Mapping) else each for each in levels]
    with at("plan.criterion"):
        best = optimal_change_time(
            model,
            values,
            first.schemes[0],
            optimal.criterion,
            fixed=list(known_parameters(first, grid)),
            max_empty_chance=plan.get("max_empty_chance"),
            levels=steps or None,
        )
    return np.reshape(best.change_time, (len(cells), -1)).tolist(), best.status.tolist()
