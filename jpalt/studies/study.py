"""A study folder as users see it: its summary, its tables, and any one of its replicates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from jpalt.base.errors import InputError, as_whole, unknown
from jpalt.base.tabular import Table, Tabular, format_cell
from jpalt.base.terminal import printable
from jpalt.inference.fit import Fit, fit_quietly
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.status import Status
from jpalt.studies import tables
from jpalt.studies.cells import DERIVED, changes_of
from jpalt.studies.folder import encoding
from jpalt.studies.folder.provenance import mixture_in
from jpalt.studies.folder.store import SUMMARY, SUMMARY_TEXT, PathLike, Store
from jpalt.studies.methods.own import OwnMethod, by_name
from jpalt.studies.methods.registry import Registry
from jpalt.studies.spec.plans import Changes
from jpalt.studies.spec.source import Source
from jpalt.studies.summary.doubts import WARNING_COLUMNS, Doubt, warnings_in
from jpalt.studies.summary.record import is_status
from jpalt.studies.summary.summaries import CONDITIONS
from jpalt.studies.sweep import Sweep
from jpalt.studies.tables import JournalTables, journal_tables

if TYPE_CHECKING:
    import pandas as pd

_MOST_VALUES_SHOWN = 6


def load_study(
    folder: PathLike, specification: Source | None = None, *, methods: Iterable[OwnMethod] = (), partial: bool = False
) -> Study:
    """Open the folder of a study. Nothing in it is changed.

    Args:
        folder: The `out` of `run_study`, or the `--out` of `jpalt study`.
        specification: Needed only to replay a study whose lifetime or target was defined in Python.
        methods: Needed only to replay a study that was run with methods of your own.
        partial: Let `summary` hold just the finished cells of a study that is still running.

    Returns:
        The study, whose files are read as they are needed.

    Raises:
        InputError: If the folder holds no study, or another than that of `specification` and `methods`.

    Example:
        >>> import tempfile, jpalt as jp
        >>> model = {"model": {"lifetime": "Exponential", "effect": "none"}, "params": {"rate": [1, 2]}}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = jp.run_study({"replicates": 50, **model, "schemes": {"complete": {"units": 8}}}, folder)
        ...     jp.load_study(folder).cells.rate.tolist()
        [1.0, 2.0]
    """
    opened = Store(folder)
    code = list(by_name(methods).values())
    if specification is None and not code:
        return Study(opened, None, partial)
    sweep = Sweep(opened.specification if specification is None else specification, code)
    if sweep.hash != opened.hash:
        raise InputError(
            f"That is not the specification of the study in {folder}, or those are not its methods. "
            "Give what it was run with."
        )
    return Study(opened, sweep, partial)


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
        warnings: What any method doubted in it.
    """

    cell: int
    index: int
    model: LifeModel
    params: dict[str, float]
    fixed: dict[str, float]
    priors: dict[str, str]
    data: Data
    values: dict[str, Any]
    warnings: tuple[str, ...] = ()

    @cached_property
    def fit(self) -> Fit:
        """The sample fitted by itself."""
        return fit_quietly(self.model, self.data, self.fixed)

    def _table(self) -> Table:
        truth = ", ".join(f"{name} = {value:.6g}" for name, value in self.params.items())
        notes = [f"True values: {truth}.", *self.data.describe()]
        if "status" in self.values:
            notes.append(Status(self.values["status"]).message)
        notes += self.warnings
        columns = {"quantity": list(self.values), "value": list(self.values.values())}
        return Table(f"Replicate {self.index} of cell {self.cell}", columns, notes)


class Study(Tabular):
    """The results of a study, as `run_study`, `merge_study` and `load_study` return them.

    Attributes:
        folder: Its path.
        manifest: The format, the specification with every default filled in, its hash, versions and the device.

    Example:
        >>> import tempfile, jpalt as jp
        >>> model = {"model": {"lifetime": "Exponential", "effect": "none"}, "params": {"rate": 1}}
        >>> specification = {"replicates": 50, **model, "schemes": {"complete": {"units": 8}}}
        >>> folder = tempfile.TemporaryDirectory()
        >>> study = jp.run_study(specification, folder.name, keep_replicates=True)
        >>> study.summary.method.tolist(), study.replay(0, 49).data.time.shape
        (['wald', 'log'], (8,))
        >>> len(study.replicates(cell=0)), len(study.summarise())
        (50, 2)
        >>> study.samples(cell=0).time.shape
        (50, 8)
        >>> study.cautions()
        ['2 of 2 rows have a mean that a few replicates dominate (see dominated, and prefer the median).']
        >>> "coverage" in study.to_markdown(), "tabular" in study.to_latex(), "MSE" in study.tables().to_markdown()
        (True, True, True)
        >>> folder.cleanup()
    """

    def __init__(self, store: Store, sweep: Sweep | None = None, partial: bool = False) -> None:
        self._store = store
        self._sweep = sweep
        self._partial = partial
        self.folder = store.path
        self.manifest = store.manifest

    @property
    def title(self) -> str:
        """From the specification, or else the folder's name."""
        return printable(self.manifest["specification"]["title"] or self.folder.resolve().name)

    @property
    def labels(self) -> dict[str, str]:
        """What tables call a parameter, method or scheme, from the specification's [labels]."""
        return dict(self.manifest["specification"].get("labels", {}))

    @cached_property
    def cells(self) -> pd.DataFrame:
        """A row for each cell of the grid, with its settings."""
        return self._store.cells.to_pandas()

    @property
    def axes(self) -> list[str]:
        """The columns of the summary that hold the grid's settings, whether or not they vary."""
        return [name for name in self._store.cells.column_names if name not in ("cell", *DERIVED)]

    @property
    def runs(self) -> list[dict[str, Any]]:
        """For each run that worked on the folder: when, for how many seconds, and on what."""
        return self._store.runs()

    @cached_property
    def summary(self) -> pd.DataFrame:
        """What summary.csv holds: a row for each cell, target, method, loss and level."""
        store = self._store
        if (table := store.stored_rows(SUMMARY)) is not None:
            return table.to_pandas()
        if not self._partial and (missing := store.missing(range(store.layout.tasks))):
            raise store.unfinished(missing)
        return self._frame([store.rows(chunk) for chunk in range(store.layout.chunks)])

    def cautions(self) -> list[str]:
        """What a reader of the summary must not miss, such as means that a few replicates dominate.

        Returns:
            A sentence for each kind of trouble that some rows have.
        """
        needed = ["method", "replicates", "estimates", "status_ridge", "dominated", *WARNING_COLUMNS]
        table = self._store.read(SUMMARY, needed)  # far less to read than the whole
        rows = self.summary if table is None or table.num_columns < len(needed) else table.to_pandas()
        counts = {
            "belong to cells with no optimal change time (see plan_status)": rows.replicates == 0,
            "cover only some of their replicates (see estimates, intervals and the statuses)": (
                rows.estimates < rows.replicates
            ),
            "have a mean that a few replicates dominate (see dominated, and prefer the median)": rows.dominated.notna(),
            **{warned.caution: warned.rows for warned in warnings_in(rows)},
        }
        said = [f"{which.sum():,} of {len(rows):,} rows {what}." for what, which in counts.items() if which.any()]
        specification = self.manifest["specification"]
        for method in Registry.of(specification).methods(specification):
            said += method.advice(rows)
        return [*said, *filter(None, [mixture_in(self.runs, self._store.hash)])]

    def _frame(self, chunks: list[pa.Table | None]) -> pd.DataFrame:
        parts = [each for each in chunks if each is not None]
        return self._store.with_axes(pa.concat_tables([encoding.summary_table([]), *parts])).to_pandas()

    def summarise(self, condition: str = "none") -> pd.DataFrame:
        """The summary afresh, from the kept replicates.

        Args:
            condition: "none" for all of them, or "both_phases" for those with a failure in each phase.

        Returns:
            A frame with the columns of `summary`.

        Raises:
            InputError: For an unknown condition, or if the replicates were not kept.
        """
        if condition not in CONDITIONS:
            raise unknown("condition", condition, CONDITIONS)
        chunks = [self._store.summarise(chunk, condition) for chunk in range(self._store.layout.chunks)]
        if not self._store.retains or (not self._partial and any(each is None for each in chunks)):
            raise self._not_kept()
        return self._frame(chunks)

    def replicates(self, cell: int) -> pd.DataFrame:
        """The kept replicates of a cell.

        Args:
            cell: Its number in `cells`, from 0.

        Returns:
            A frame with a row for each replicate: its status, true values, estimates and bounds.

        Raises:
            InputError: If there is no such cell, or the replicates were not kept.
        """
        import pandas as pd

        if (record := self._store.record(_below("cell", cell, self._store.layout.cells))) is None:
            raise self._not_kept()
        return pd.DataFrame(_named(record.columns))

    def _not_kept(self) -> InputError:
        return InputError(
            f"{self.folder} does not hold all its replicates. Run the study again on that folder with "
            "--keep-replicates (keep_replicates=True in Python)."
        )

    def samples(self, cell: int) -> Data:
        """The samples of a cell, drawn again. They are those that every method of the study was given.

        Args:
            cell: Its number in `cells`, from 0.

        Returns:
            A batch with a sample for each replicate, which remembers its plan.

        Raises:
            InputError: If there is no such cell, it does not fit in memory, or its lifetime was defined in Python and
                `load_study` was not given the specification.
        """
        layout = self._store.layout
        cell = _below("cell", cell, layout.cells)
        return self._computer().samples(cell, self._changes(cell), range(layout.replicates), layout).data

    def _computer(self) -> Sweep:
        """The study as something that can compute."""
        self._sweep = self._sweep or Sweep(self.manifest["specification"])
        return self._sweep.for_format(self.manifest["format"])

    def _changes(self, cell: int) -> Changes:
        if (changes := changes_of(self._computer().grid, self._store.cells, cell)) is None:
            raise InputError(f"Cell {cell} has no optimal change time (see plan_status), so it has no replicates.")
        return changes

    def replay(self, cell: int, index: int) -> Replay:
        """Compute one replicate again, whether or not it was kept.

        Args:
            cell: As in the summary.
            index: The replicate, counted from 0.

        Returns:
            Its `.data`, true `.params`, `.fit`, and `.values` as the study had them.

        Raises:
            InputError: If there is no such replicate, or the study needs Python code that `load_study` was not given.
        """
        layout = self._store.layout
        cell = _below("cell", cell, layout.cells)
        index = _below("index", index, layout.replicates)
        sweep = self._computer()
        sweep.require_code()
        piece, place = divmod(index, layout.replicates_per_piece)
        # Its whole piece is run, as in the study, so the figures agree to the last bit on any back end.
        with sweep.listening():
            trial = sweep.trial(cell, self._changes(cell), layout.replicates_of(piece), layout)

        def own(columns: Mapping[str, Any]) -> dict[str, Any]:
            return {name: np.broadcast_to(each, trial.count)[place].item() for name, each in columns.items()}

        values = own(_named(trial.record().columns))
        doubts = [doubt for doubt in map(Doubt.of_column, list(values)) if doubt and values.pop(doubt.column)]
        if self.manifest["format"] == 1:  # which did not record it
            values.pop("higher_at_boundary", None)
        return Replay(
            cell=cell,
            index=index,
            model=trial.block.fitted,
            params=own(trial.truth),
            fixed=own(trial.fixed),
            priors=dict(trial.block.priors),
            data=trial.data[place],
            values=values,
            warnings=tuple(dict.fromkeys(doubt.sentence for doubt in doubts)),
        )

    def to_markdown(
        self, columns: Sequence[str] | None = None, where: Mapping[str, Any] | None = None, digits: int = 4
    ) -> str:
        """A table with the axes that vary, and figures with their Monte Carlo errors.

        Args:
            columns: Columns of the summary. By default, the usual figures that this study has.
            where: Keep the rows with these values, such as {"target": "scale", "method": ["wald", "log"]}.
            digits: Significant digits.

        Returns:
            The table as Markdown, with a line for each row of the summary.

        Raises:
            InputError: For a column or a value that the summary does not have.
        """
        return tables.markdown(tables.page_of(self.summary, self.axes, columns, where, digits))

    def to_latex(  # type: ignore[override]
        self, columns: Sequence[str] | None = None, where: Mapping[str, Any] | None = None, digits: int = 4
    ) -> str:
        """`to_markdown` as a LaTeX tabular, which needs no package.

        Args:
            columns: Columns of the summary. By default, the usual figures that this study has.
            where: Keep the rows with these values.
            digits: Significant digits.

        Returns:
            The table as LaTeX.

        Raises:
            InputError: For a column or a value that the summary does not have.
        """
        return tables.latex(tables.page_of(self.summary, self.axes, columns, where, digits))

    def tables(
        self,
        columns: Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        digits: int = 3,
        *,
        labels: Mapping[str, str] | None = None,
        errors: bool = False,
    ) -> JournalTables:
        r"""The tables of a paper: a row for each setting, methods across, and estimates apart from intervals.

        Args:
            columns: Figures of the summary. By default the bias and MSE, and the mean length and coverage.
            where: Keep the rows with these values, as in `to_markdown`.
            digits: Significant digits of a typical figure.
            labels: What to call any name of the summary, such as {"rate": r"$\lambda$"}.
            errors: Give each figure's Monte Carlo error beside it.

        Returns:
            The tables, with `to_latex()`, `to_markdown()` and `save("tables.xlsx")`.

        Raises:
            InputError: For an unknown name, or mathematics that a label may not hold.
        """
        return journal_tables(self, self.summary, columns, where, digits, labels, errors)

    def _table(self) -> Table:
        return Table(self.title, {name: self.summary[name].tolist() for name in self.summary})

    def _summary(self) -> Table:
        layout = self._store.layout
        columns = self._store.cells
        values = [[format_cell(each) for each in columns[name].unique().to_pylist()] for name in self.axes]
        shown = [
            ", ".join(each if len(each) <= _MOST_VALUES_SHOWN else [*each[:3], "...", each[-1]]) for each in values
        ]
        state = "summary.csv is written." if (self.folder / SUMMARY_TEXT).exists() else "It has no summary.csv yet."
        note = f"{layout.cells:,} cells of {layout.replicates:,} replicates, in {printable(str(self.folder))}. {state}"
        return Table(f"Study: {self.title}", {"axis": self.axes, "values": shown}, [note])


def _below(name: str, value: int, count: int) -> int:
    if as_whole(name, value, least=0) >= count:
        raise InputError(f"{name} is {value}, but it must be from 0 to {count - 1}.")
    return int(value)


def _named(columns: Mapping[str, Any]) -> dict[str, Any]:
    """With each status as its name."""
    return {name: np.array(list(Status))[each] if is_status(name) else each for name, each in columns.items()}
