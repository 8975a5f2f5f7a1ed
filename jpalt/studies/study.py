"""A study folder as users see it: its summary, its tables, and any one of its replicates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from jpalt.base.errors import InputError, as_whole, unknown
from jpalt.base.tabular import Table, Tabular, format_cell
from jpalt.inference.fit import Fit, fit_quietly
from jpalt.model.data import Data
from jpalt.model.model import Model
from jpalt.model.status import Status
from jpalt.studies import parquet, tables
from jpalt.studies.cells import DERIVED
from jpalt.studies.folder import SUMMARY, Folder, PathLike
from jpalt.studies.methods import counting_doubts
from jpalt.studies.specification import Source
from jpalt.studies.summaries import CONDITIONS
from jpalt.studies.work import Work

if TYPE_CHECKING:
    import pandas as pd


def load_study(folder: PathLike, specification: Source | None = None, *, partial: bool = False) -> Study:
    """Open the folder of a study. Nothing in it is changed.

    Args:
        folder: The `out` of `run_study`, or the `--out` of `jpalt study`.
        specification: Needed only to replay a study whose lifetime or target was defined in Python.
        partial: Let `summary` hold just the finished cells of a study that is still running.
    """
    opened, work = Folder(folder), None if specification is None else Work(specification)
    if work and work.hash != opened.hash:
        raise InputError(f"That is not the specification of the study in {folder}. Give the one that it was run with.")
    return Study(opened, work, partial)


@dataclass(frozen=True, repr=False, eq=False)
class Replay(Tabular):
    """One replicate, computed again.

    Attributes:
        model: The model that was fitted.
        params: The true values.
        fixed: The parameters taken as known.
        priors: Those of the free parameters, as text.
        data: The sample, which remembers its plan.
        values: Every estimate and bound, as the study had them.
    """

    cell: int
    index: int
    model: Model
    params: dict[str, float]
    fixed: dict[str, float]
    priors: dict[str, str]
    data: Data
    values: dict[str, Any]

    @cached_property
    def fit(self) -> Fit:
        """The sample fitted by itself."""
        return fit_quietly(self.model, self.data, self.fixed)

    def _table(self) -> Table:
        truth = ", ".join(f"{name} = {value:.6g}" for name, value in self.params.items())
        notes = [f"True values: {truth}.", *self.data.describe()]
        notes += [Status(self.values["status"]).message] if "status" in self.values else []
        columns = {"quantity": list(self.values), "value": list(self.values.values())}
        return Table(f"Replicate {self.index} of cell {self.cell}", columns, notes)


class Study(Tabular):
    """The results of a study.

    Attributes:
        folder: Its path.
        manifest: The format, the specification with every default filled in, its hash, versions and the device.
    """

    def __init__(self, folder: Folder, work: Work | None = None, partial: bool = False) -> None:
        self._folder, self._work, self._partial = folder, work, partial
        self.folder, self.manifest = folder.path, folder.manifest

    @property
    def title(self) -> str:
        """From the specification, or else the folder's name."""
        return self.manifest["specification"]["title"] or self.folder.resolve().name  # type: ignore[no-any-return]

    @cached_property
    def cells(self) -> pd.DataFrame:
        """A row for each cell of the grid, with its settings."""
        return self._folder.cells.to_pandas()

    @property
    def axes(self) -> list[str]:
        """The columns of the summary that hold the grid's settings, whether or not they vary."""
        return [name for name in self._folder.cells.column_names if name not in ("cell", *DERIVED)]

    @property
    def runs(self) -> list[dict[str, Any]]:
        """For each run that worked on the folder: when, for how many seconds, and on what."""
        return self._folder.runs()

    @cached_property
    def summary(self) -> pd.DataFrame:
        """What summary.csv holds: a row for each cell, target, method, loss and level."""
        folder = self._folder
        if (table := folder.read(SUMMARY)) is not None:
            return table.to_pandas()
        if not self._partial and (missing := folder.missing(range(folder.layout.tasks))):
            raise folder.unfinished(missing)
        return self._frame([folder.rows(chunk) for chunk in range(folder.layout.chunks)])

    def cautions(self) -> list[str]:
        """What a reader of the summary must not miss, in sentences."""
        table = self._folder.read(SUMMARY, ["replicates", "estimates", "dominated", "unreliable"])
        rows = self.summary if table is None else table.to_pandas()
        counts = {
            "belong to cells with no optimal change time (see plan_status)": rows.replicates == 0,
            "cover only some of their replicates (see estimates, intervals and the statuses)": (
                rows.estimates < rows.replicates
            ),
            "have a mean that a few replicates dominate (see dominated, and prefer the median)": rows.dominated.notna(),
            "include unreliable bootstrap bounds (see unreliable)": rows.unreliable > 0,
        }
        return [f"{which.sum():,} of {len(rows):,} rows {what}." for what, which in counts.items() if which.any()]

    def _frame(self, chunks: list[pa.Table | None]) -> pd.DataFrame:
        parts = [each.replace_schema_metadata() for each in chunks if each is not None]
        return self._folder.with_axes(pa.concat_tables([parquet.summary_table([]), *parts])).to_pandas()

    def summarise(self, condition: str = "none") -> pd.DataFrame:
        """The summary afresh from the kept replicates: all, or with "both_phases" those with a failure in each."""
        if condition not in CONDITIONS:
            raise unknown("condition", condition, CONDITIONS)
        chunks = [self._folder.summarise(chunk, condition) for chunk in range(self._folder.layout.chunks)]
        if not self._folder.keeps or (not self._partial and any(each is None for each in chunks)):
            raise self._not_kept()
        return self._frame(chunks)

    def replicates(self, cell: int) -> pd.DataFrame:
        """The kept replicates of a cell: a row for each, with its status, true values, estimates and bounds."""
        import pandas as pd

        if (record := self._folder.record(_below("cell", cell, self._folder.layout.cells))) is None:
            raise self._not_kept()
        return pd.DataFrame(_named(record.columns))

    def _not_kept(self) -> InputError:
        return InputError(
            f"{self.folder} does not hold all its replicates. Run the study again on that folder with "
            "--keep-replicates (keep_replicates=True in Python)."
        )

    def replay(self, cell: int, index: int) -> Replay:
        """Compute one replicate again, whether or not it was kept. Cells and replicates count from 0."""
        layout = self._folder.layout
        cell, index = _below("cell", cell, layout.cells), _below("index", index, layout.replicates)
        work = self._work = self._work or Work(self.manifest["specification"])
        piece, place = divmod(index, layout.replicates_per_piece)
        # Its whole piece is run, as in the study, so the figures agree to the last bit.
        with counting_doubts():
            trial = work.trial(cell, self._folder.change_times(range(cell, cell + 1))[0], layout.replicates_of(piece))
        if trial is None:
            raise InputError(f"Cell {cell} has no optimal change time (see plan_status), so it has no replicates.")

        def own(columns: Mapping[str, Any]) -> dict[str, Any]:
            return {name: np.broadcast_to(each, trial.count)[place].item() for name, each in columns.items()}

        block, values = trial.block, own(_named(trial.record().columns))
        settings = own(trial.truth), own(trial.fixed), dict(block.priors)
        return Replay(cell, index, block.fitted, *settings, trial.data[place], values)

    def to_markdown(
        self, columns: Sequence[str] | None = None, where: Mapping[str, Any] | None = None, digits: int = 4
    ) -> str:
        """A table with the axes that vary, and figures with their Monte Carlo errors.

        Args:
            columns: Columns of the summary. By default, the usual figures that this study has.
            where: Keep the rows with these values, such as {"target": "scale", "method": ["wald", "log"]}.
            digits: Significant digits.
        """
        return tables.markdown(tables.page_of(self.summary, self.axes, columns, where, digits))

    def to_latex(
        self, columns: Sequence[str] | None = None, where: Mapping[str, Any] | None = None, digits: int = 4
    ) -> str:
        """`to_markdown` as a LaTeX tabular, which needs no package."""
        return tables.latex(tables.page_of(self.summary, self.axes, columns, where, digits))

    def _table(self) -> Table:
        return Table(self.title, {name: self.summary[name].tolist() for name in self.summary})

    def _summary(self) -> Table:
        layout, columns = self._folder.layout, self._folder.cells
        values = [[format_cell(each) for each in columns[name].unique().to_pylist()] for name in self.axes]
        shown = [", ".join(each if len(each) < 7 else [*each[:3], "...", each[-1]]) for each in values]
        state = "summary.csv is written." if (self.folder / "summary.csv").exists() else "It has no summary.csv yet."
        note = f"{layout.cells:,} cells of {layout.replicates:,} replicates, in {self.folder}. {state}"
        return Table(f"Study: {self.title}", {"axis": self.axes, "values": shown}, [note])


def _below(name: str, value: int, count: int) -> int:
    if as_whole(name, value, least=0) >= count:
        raise InputError(f"{name} is {value}, but it must be from 0 to {count - 1}.")
    return int(value)


def _named(columns: Mapping[str, Any]) -> dict[str, Any]:
    """With each status as its name."""
    return {name: np.array(list(Status))[each] if name == "status" else each for name, each in columns.items()}
