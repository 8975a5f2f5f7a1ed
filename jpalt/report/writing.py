"""`write_report`: one self-contained HTML page, written whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from jpalt.base.atomic import replacing
from jpalt.base.errors import InputError, as_level, as_whole
from jpalt.base.tabular import Table, Tabular
from jpalt.inference.fit import Fit
from jpalt.model.lifetime import Lifetime
from jpalt.model.targets import TargetLike
from jpalt.report.drawing import printable
from jpalt.report.findings import examine
from jpalt.report.fit_page import fit_content
from jpalt.report.observed import one_sample
from jpalt.report.page import OPENING, document
from jpalt.report.units import StressUnits, Units
from jpalt.simulation.simulate import Seed, seed_sequence

if TYPE_CHECKING:
    from jpalt.report.study_plots import StudyLike


@dataclass(frozen=True, repr=False, eq=False)
class Report(Tabular):
    """A page that was written. It prints as the page's leading figures and its warnings.

    Attributes:
        path: Where the page is.
        warnings: The text of each warning on it, the gravest first.
    """

    path: Path
    warnings: tuple[str, ...]
    _headline: Table

    def _table(self) -> Table:
        return self._headline._replace(notes=[*self._headline.notes, *self.warnings, f"Wrote {printable(self.path)}"])

    def __repr__(self) -> str:
        table = self._table()
        return table.text() if table.cells()[0] else "\n".join(table.notes)


def write_report(
    subject: Fit | StudyLike,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    notes: Sequence[str] = (),
    time_unit: str | None = None,
    targets: Sequence[TargetLike] = (),
    level: float = 0.95,
    rivals: Sequence[Lifetime] | None = None,
    resamples: int = 1000,
    seed: Seed = 0,
    stress_unit: StressUnits = None,
    stress_hint: str | None = None,
    side: str = "both",
    command: str | None = None,
) -> Report:
    """Write one HTML page, which needs no other file, on the fit of one test or on a study.

    Args:
        subject: A `Fit`, with or without an estimate; or a study, or its folder.
        path: The page. An earlier report there is replaced, but no other file is.
        title: The page's heading.
        notes: Sentences on where the data came from.
        time_unit: For labels. This and the arguments after it, but for `command`, are for a fit.
        targets: Figures to give besides the B10 life and the median.
        level: Of the intervals and bands.
        rivals: Lifetimes to compare the fit with. By default six common ones; `[]` for none.
        resamples: For the test of fit, and for the calibrated intervals of a test with under 30 failures. With 0,
            a more lenient test and profile intervals stand in.
        seed: For those resamples.
        stress_unit: For the levels of stress. Under Arrhenius's law, "C" or "F" converts them from kelvin. For
            several stresses, a dict by name.
        stress_hint: For data without stress, a sentence on what suggests that the test had one. It becomes a warning.
        side: "lower" or "upper" gives the figures of life that one bound, at the whole `level`.
        command: What made the page, for its last line, which also has the date.

    Returns:
        The page's `path` and `warnings`. It prints as the leading figures.

    Raises:
        InputError: For a batch, a target that the model lacks, or a path that holds some other file.

    Example:
        >>> import jpalt as jp, pathlib, tempfile
        >>> fit = jp.fit(jp.Model(jp.Weibull), jp.load_dataset("solar_lighting"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = jp.write_report(fit, pathlib.Path(folder, "solar.html"), rivals=[], resamples=0)
        >>> report.to_frame().quantity.tolist()
        ['B10 life', 'Median life', 'acceleration']
    """
    destination = writable(path)
    notes = [notes] if isinstance(notes, str) else [str(note) for note in notes]
    if isinstance(subject, Fit):
        one_sample(subject)
        seed_sequence(seed)
        units = Units.of(subject, time_unit, stress_unit)
        resamples = as_whole("resamples", resamples, least=0)
        found = examine(subject, targets, as_level(level), rivals, resamples, seed, units, side)
        content = fit_content(found, notes, stress_hint)
        title = title or "Life test report"
    else:
        from jpalt.report.study_page import study_content
        from jpalt.report.study_plots import as_study

        _require_study(subject)
        are_defaults = (time_unit, level, rivals, resamples, seed, side) == (None, 0.95, None, 1000, 0, "both")
        if not are_defaults or targets or stress_unit or stress_hint:
            raise InputError("A report on a study takes only a title and notes. Leave out the other options.")
        study = as_study(subject, partial=True)
        content = study_content(study, notes)
        title = title or f"Simulation study: {study.title}"
    with replacing(destination) as file:
        file.write(document(title, content.parts, command).encode())
    return Report(Path(path).expanduser(), tuple(map(str, content.concerns)), content.headline)


def _require_study(subject: object) -> None:
    from jpalt.studies.study import Study

    is_folder = isinstance(subject, str | os.PathLike) and not os.path.isfile(subject)
    if not (is_folder or isinstance(subject, Study)):
        raise InputError(
            f"A report is on a fit, a study or a study's folder, but this is {repr(subject)[:80]}. "
            "For data, write jp.write_report(jp.fit(model, data), path)."
        )


def writable(path: str | os.PathLike[str]) -> Path:
    """Where a report may go: a new file, an empty one or an earlier report, in a folder that exists."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The report's path is {path!r}, but it must be a file name, such as 'report.html'.")
    place = Path(os.path.realpath(os.path.expanduser(path)))
    if not place.parent.is_dir():
        raise InputError(f"There is no folder {Path(path).parent} to write the report in. Make it first.")
    if not place.exists():
        return place
    if not place.is_file():
        raise InputError(f"{path} is not a file. Name the page itself, such as report.html.")
    with place.open("rb") as stream:
        if stream.read(len(OPENING)) not in (b"", OPENING.encode()):
            raise InputError(f"{path} exists and is not a jpalt report, so it is left alone. Choose another name.")
    return place
