"""What the rest of a study may know of a method: how it is asked for, run, costed, reused and named."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from jpalt.studies.methods.glossary import Glossary
from jpalt.studies.methods.trial import Trial
from jpalt.studies.spec.fields import Document, Section
from jpalt.studies.spec.grid import Cell, Grid
from jpalt.studies.tasks import Layout

if TYPE_CHECKING:
    import pandas as pd


class Size(NamedTuple):
    """The most that a replicate of any cell has.

    Attributes:
        parameters: Those that are free.
        is_factored: Whether a multiplier takes an axis off every posterior's grid.
        has_ridges: Whether many fits may have to follow a ridge.
        futures: How many failures are predicted.
        width: That of its widest array.
    """

    rows: int
    parameters: int
    is_factored: bool
    has_ridges: bool
    targets: int
    levels: int
    futures: int
    width: int

    @property
    def bounds(self) -> int:
        return self.targets * self.levels


class Shared(Protocol):
    """Work that several methods put questions to, such as a posterior. It is done once."""

    def effort(self, size: Size, questions: int) -> int: ...


class Cost(NamedTuple):
    """The effort of one replicate, in fits of a sample of 16 rows.

    Attributes:
        fits: Those that grow dearer with the square of the number of parameters.
        questions: The effort of what is asked of `shared`.
    """

    fits: int = 0
    shared: Shared | None = None
    questions: int = 0


class StudyMethod:
    """One method of a study, with its settings.

    Attributes:
        name: Tells it from the study's other methods, in stored replicates and in the dry run.
        settings: All that its results depend on, besides the cell, the targets and the levels.
        uses_priors: Whether they depend on the cell's priors.
        needs_targets: Whether its rows are those of the study's targets.
        is_by_replicate: Whether a replicate's results are the same in any batch.
        is_own: Whether it runs the user's code.
        has_rehearsal: Whether its code can be judged before the study, by `rehearse`.
        lacks_code: Whether it is known only from a stored description, and so cannot run.
    """

    name: str
    settings: Any
    uses_priors = False
    needs_targets = True
    is_by_replicate = True
    is_own = False
    has_rehearsal = False
    lacks_code = False

    @property
    def asks_for_nothing(self) -> bool:
        """Whether its table only holds settings that other methods may use."""
        return False

    def run(self, trial: Trial) -> None:
        """Add its rows, their columns and any warnings to a trial."""
        raise NotImplementedError

    def cost(self, size: Size) -> Cost:
        raise NotImplementedError

    def define_terms(self, glossary: Glossary) -> None:
        """Say what tables call its rows, and which estimator each belongs to."""
        raise NotImplementedError

    def check(self, grid: Grid) -> None:
        """Refuse a grid that it does not suit. Nothing is computed."""

    def rehearse(self, trial: Trial) -> None:
        """Refuse code that cannot work, from a few samples."""

    def advice(self, summary: pd.DataFrame) -> list[str]:
        """Sentences for a study's cautions, on settings of its own that the results call for."""
        return []

    def future_ranks(self, cell: Cell) -> list[int]:
        """The rank of each future failure that it predicts."""
        return []

    def shared_replicates(self, old: Layout, new: Layout) -> int:
        """How many of the first replicates of a study have the same results when it is cut in another way."""
        return old.replicates


class Entry(NamedTuple):
    """A table of the specification, and the methods that it asks for.

    Attributes:
        table: Its key.
        read: Gives the table's normal form, from the whole specification and its levels.
        methods: Makes the methods, from the normal form of the whole specification.
    """

    table: str
    read: Callable[[Section, list[float]], Document]
    methods: Callable[[Mapping[str, Any]], Iterable[StudyMethod]]
