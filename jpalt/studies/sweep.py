"""A checked specification: its identity, its tasks, and the computing of each."""

from __future__ import annotations

import contextlib
import json
import time
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jpalt.backend import float64
from jpalt.base.errors import InputError
from jpalt.base.tabular import plain
from jpalt.model.lifetime import Lifetime
from jpalt.model.targets import Function, Target
from jpalt.studies.effort import layout_of, worth_retaining
from jpalt.studies.folder import encoding
from jpalt.studies.folder.manifest import FORMAT, Manifest, hash_of, new_manifest
from jpalt.studies.methods import listening, own
from jpalt.studies.methods.base import StudyMethod
from jpalt.studies.methods.label_switching import warn_of_switching
from jpalt.studies.methods.registry import Registry
from jpalt.studies.methods.trial import Conventions, Trial
from jpalt.studies.spec.fields import Section
from jpalt.studies.spec.grid import Grid
from jpalt.studies.spec.plans import Changes
from jpalt.studies.spec.source import Source, load
from jpalt.studies.spec.specification import OWN_METHODS, read_specification
from jpalt.studies.spec.unused_keys import check_use
from jpalt.studies.summary.record import Record, Row, end_to_end
from jpalt.studies.summary.summaries import summarise
from jpalt.studies.tasks import Layout, Task, chunk_file, cut, piece_file


class Known(NamedTuple):
    """The results of some methods in some replicates of a cell."""

    replicates: range
    record: Record


class Reused(NamedTuple):
    """What a smaller study has of a cell: its rows of the summary, or else some of its replicates."""

    rows: list[dict[str, Any]] | None
    known: list[Known]


class Order(NamedTuple):
    """A task with all that it needs from the folder, so that a worker needs no disk."""

    task: Task
    layout: Layout
    stamp: str
    retains: bool
    changes: list[Changes | None]
    reused: list[Reused]


class Sweep:
    """Making one finds every mistake in a specification, and computes nothing.

    Args:
        methods: The user's own. Each takes the place of any that the specification describes under its name.

    Attributes:
        format: That of the folder that it computes for.
    """

    def __init__(self, source: Source, methods: Iterable[own.OwnMethod] = ()) -> None:
        given = load(source)
        code = own.by_name(methods)
        described = own.read_descriptions(Section(given.get(OWN_METHODS, {}), OWN_METHODS))
        described |= {name: own.describe(method) for name, method in code.items()}
        self.__setstate__({"given": {**given, OWN_METHODS: described}, "code": code, "format": FORMAT})

    def __getstate__(self) -> dict[str, Any]:
        """The descriptions go along, because a function that was sent to a worker may have another fingerprint."""
        return {"given": self.document, "code": self._own_code, "format": self.format}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._own_code: own.Code = state["code"]
        self._described_code: dict[str, Lifetime | Target] = {}
        self.format: int = state["format"]
        registry = Registry(state["given"].get(OWN_METHODS, {}), self._own_code)
        self.document = read_specification(state["given"], registry)
        self.grid = Grid(self.document)
        self.methods = registry.methods(self.document)
        registry.glossary(self.document)
        self._check()
        self.layout = layout_of(self.grid, self.methods)

    def _check(self) -> None:
        check_use(self.grid, uses_priors=any(method.uses_priors for method in self.methods))
        for method in self.methods:
            method.check(self.grid)
        if all(method.needs_targets for method in self.methods) and not all(b.targets for b in self.grid.blocks):
            raise InputError("targets: none of them is free in one of the fitted models. List one that is.")
        active = [method for method in self.methods if not method.asks_for_nothing]
        for method in self.methods:
            if method.asks_for_nothing and not any(each.uses_priors for each in active):
                raise InputError(f"{method.name}: it asks for nothing. List a loss or an interval.")
        self.methods = active

    def for_format(self, folder_format: int) -> Sweep:
        """The same study, computed as the folders of a format are."""
        sweep = object.__new__(Sweep)
        vars(sweep).update(vars(self), format=folder_format)
        return sweep

    def require_code(self) -> None:
        """Refuse to go on if a method is known only from its stored description."""
        for method in self.methods:
            if method.lacks_code:
                raise InputError(
                    f"The method {method.name!r} was defined in Python, and a study stores no code. "
                    "Give it again, with --methods FILE (methods=[...] in Python)."
                )

    @cached_property
    def stored(self) -> dict[str, Any]:
        """The specification as JSON can hold it."""
        return json.loads(json.dumps(plain(self.document), default=self._describe))

    @cached_property
    def hash(self) -> str:
        return hash_of(self.stored)

    @cached_property
    def manifest(self) -> Manifest:
        """That of a folder in which this study starts today."""
        return new_manifest(self.stored, self.layout, worth_retaining(self.grid, self.methods))

    def _describe(self, thing: Lifetime | Target) -> dict[str, Any]:
        """Code is never stored. A few of its values are, so that a changed formula is a different study."""
        values: Any = []
        with float64():
            if isinstance(thing, Lifetime):
                times = np.array([0.3, 1.1, 7.0])
                probe = 0.7 + 0.4 * np.arange(len(thing.parameters))
                values = np.broadcast_arrays(thing.cumulative_hazard(times, *probe), thing.log_hazard(times, *probe))
            elif isinstance(thing, Function):
                model = self.grid.blocks[0].fitted
                probes = {name: np.array([0.7, 2.3]) + 0.4 * i for i, name in enumerate(model.parameters)}
                values = thing.value(model, probes)
        described = {"python": thing.name, "values": [f"{value:.8g}" for value in np.ravel(np.asarray(values))]}
        self._described_code[json.dumps(described)] = thing
        return described

    def sibling(self, stored: dict[str, Any]) -> Sweep:
        """Another stored study, with this one's lifetimes and targets wherever it names some from Python."""

        def with_code(value: object) -> Any:
            if isinstance(value, Mapping) and value.keys() == {"python", "values"}:
                if (code := self._described_code.get(json.dumps(value))) is None:
                    raise InputError(f"{value['python']}, which was defined in Python, is missing or changed.")
                return code
            if isinstance(value, Mapping):
                return {key: with_code(each) for key, each in value.items()}
            return list(map(with_code, value)) if isinstance(value, list) else value

        return self if hash_of(stored) == self.hash else Sweep(with_code(stored))

    def listening(self) -> contextlib.AbstractContextManager[None]:
        """Within this, the warnings that methods raise go to the summary. Enter it before starting threads."""
        has_own = any(method.is_own for method in self.methods)
        return listening.listening(listening.OF_ANY_CODE if has_own else listening.OF_JPALT)

    def samples(self, cell: int, changes: Changes, replicates: range, layout: Layout) -> Trial:
        """Some replicates, under no method yet."""
        conventions = Conventions(format=self.format, replicates_per_stream=layout.replicates_per_stream)
        return Trial(self.document, self.grid[cell], changes, replicates, conventions)

    def trial(
        self,
        cell: int,
        changes: Changes,
        replicates: range,
        layout: Layout,
        known: Record | None = None,
        methods: list[StudyMethod] | None = None,
    ) -> Trial:
        """Some replicates under some methods, by default all. A method whose results are `known` is not run."""
        trial = self.samples(cell, changes, replicates, layout)
        if known:
            trial.columns |= known.columns
        for method in self.methods if methods is None else methods:
            if known and (rows := [row for row in known.rows if row.source == method.name]):
                trial.rows += rows
            else:
                _run(method, trial)
        warn_of_switching(trial)
        return trial

    def record(
        self, cell: int, changes: Changes | None, replicates: range, layout: Layout, known: list[Known]
    ) -> Record:
        """The results of some replicates, of which only those that are not known are computed."""
        if changes is None:
            names = [each.name for each in self.grid[cell].block.targets] or ["none"]
            rows = [Row(target=name, method="no_plan", estimator="none") for name in names]
            return Record(columns={"replicate": np.arange(0)}, rows=rows, drawn=False)

        def completed(part: range, record: Record | None, methods: list[StudyMethod]) -> Record:
            if record is not None and {row.source for row in record.rows} == {method.name for method in methods}:
                return record
            return self.trial(cell, changes, part, layout, record, methods).record()

        parts = cut(replicates, [end for each in known for end in (each.replicates.start, each.replicates.stop)])
        by_part = dict(known)
        if len(parts) == 1:
            return completed(replicates, by_part.get(replicates), self.methods)
        # A method that depends on its batch must see the same one as in a fresh run.
        divisible = [method for method in self.methods if method.is_by_replicate]
        joined = end_to_end([completed(part, by_part.get(part), divisible) for part in parts])
        return joined if divisible == self.methods else completed(replicates, joined, self.methods)

    def compute(self, order: Order, after_cell: Callable[[int], None] | None = None) -> dict[str, bytes]:
        """The files of a task, by name. `after_cell` is told the replicates of each of its cells but the last."""
        task = order.task
        is_whole = order.layout.pieces == 1
        files = {}
        rows = []
        for cell, changes, (finished, known) in zip(task.cells, order.changes, order.reused, strict=True):
            if finished is None:
                record = self.record(cell, changes, task.replicates, order.layout, known)
                if order.retains or not is_whole:
                    name = piece_file(cell, task.piece)
                    files[name] = encoding.encode_record(record, encoding.label(order.stamp, name))
                finished = summarise(record, self.document["condition"]) if is_whole else []
            rows += [{"cell": cell, **row} for row in finished]
            if after_cell and cell != task.cells[-1]:
                after_cell(len(task.replicates))
        if rows or is_whole:  # a cell to which no method applies has no row, and is finished all the same
            name = chunk_file(task.chunk)
            files[name] = encoding.encode(encoding.summary_table(rows), encoding.label(order.stamp, name))
        return files


def _run(method: StudyMethod, trial: Trial) -> None:
    trial.source = method.name
    started = time.perf_counter()
    with listening.collecting(listening.OF_ANY_CODE if method.is_own else listening.OF_JPALT) as heard:
        method.run(trial)
    trial.seconds[method.name] = time.perf_counter() - started
    for sentence in sorted(heard)[: listening.MOST_KINDS]:
        trial.warn(method.name, sentence)
