"""The results of `jpalt benchmark`, and which setting they speak for."""

from __future__ import annotations

import dataclasses
import statistics
from typing import Any, NamedTuple

from jpalt.base.tabular import Table, Tabular

# One sample in a thousand may lie on the edge between a peak and a ridge, and fall on either side by rounding.
_LEAST_AGREEING = 0.999


class Setting(NamedTuple):
    name: str
    backend: str
    command_buffers: bool = False

    @property
    def environment(self) -> dict[str, str]:
        return {"JPALT_BACKEND": self.backend, "JPALT_COMMAND_BUFFERS": "on" if self.command_buffers else "off"}


class Row(NamedTuple):
    """One job at one size."""

    job: str
    samples: int
    per_second: float
    cpu_per_second: float
    compile_seconds: float
    bytes_moved: int
    checked: int
    agreeing: float | None  # the share of the answers checked that agree with the other back end's
    left_to_xla: list[str]


class FailedRow(NamedTuple):
    """A job at the first size that did not finish. Larger ones were not tried."""

    job: str
    samples: int
    reason: str
    output: str


class Trial(NamedTuple):
    """All the jobs under one setting."""

    setting: Setting
    rows: list[Row]
    failures: list[FailedRow]

    @property
    def agrees(self) -> bool:
        return all(row.agreeing is None or row.agreeing >= _LEAST_AGREEING for row in self.rows)

    @property
    def is_usable(self) -> bool:
        return self.agrees and not self.failures

    @property
    def speed_up(self) -> float:
        """The geometric mean over the jobs of the rate over the CPU's, each at its largest size."""
        largest = {row.job: row for row in self.rows}
        return statistics.geometric_mean(row.per_second / row.cpu_per_second for row in largest.values())

    def as_record(self) -> dict[str, Any]:
        return {
            "name": self.setting.name,
            "environment": self.setting.environment,
            "agree": self.agrees,
            "speed_up": self.speed_up if self.is_usable else None,
            "results": [row._asdict() for row in self.rows],
            "failures": [row._asdict() for row in self.failures],
        }


@dataclasses.dataclass(frozen=True, repr=False)
class Rates(Tabular):
    machine: dict[str, Any]
    checked_against: str  # a back end on the CPU
    trials: list[Trial]

    @property
    def best(self) -> Trial | None:
        """The fastest of the settings that finished every job with the right answers."""
        return max((each for each in self.trials if each.is_usable), key=lambda each: each.speed_up, default=None)

    @property
    def agree(self) -> bool:
        """Whether no answer was wrong, and some setting gave them all."""
        return all(each.agrees for each in self.trials) and self.best is not None

    @property
    def _current(self) -> Trial:
        """The trial of the setting that the user has now."""
        backend = self.machine["backend"]
        wanted = (backend, backend == "xla" and self.machine["command_buffers"])
        matching = (each for each in self.trials if (each.setting.backend, each.setting.command_buffers) == wanted)
        return next(matching, self.trials[0])

    def as_record(self) -> dict[str, Any]:
        return {
            "format": 1,
            **self.machine,
            "checked_against": self.checked_against,
            "agree": self.agree,
            "results": [row._asdict() for row in self._current.rows],
            "settings": [each.as_record() for each in self.trials],
            "recommended": self._recommended(),
        }

    def _recommended(self) -> str | None:
        """The name of the best setting, or that of the CPU's if none beats it. On a CPU there is no choice to make."""
        if self.machine["platform"] == "cpu":
            return None
        return "lanes" if self.best is None or self.best.speed_up < 1 else self.best.setting.name

    def _table(self) -> Table:
        lines = [
            {"setting": trial.setting.name, **_cells(row)}
            for trial in self.trials
            for rows in (trial.rows, trial.failures)
            for row in rows
        ]
        columns = {heading: [line[heading] for line in lines] for heading in lines[0]}
        title = "jpalt {jpalt}, JAX {jax}: {devices} x {device}; {cores} CPU cores"
        if len(self.trials) == 1:
            del columns["setting"]
            title = "jpalt {jpalt}, JAX {jax}: the {backend} back end on {devices} x {device}; {cores} CPU cores"
        return Table(title.format(**self.machine), columns, self._notes())

    def __str__(self) -> str:
        return self._table().text(most=None)

    def _notes(self) -> list[str]:
        notes = []
        for trial in self.trials:
            name = trial.setting.name
            notes += [f"With {name}, {row.job} failed at {row.samples:,}. {row.reason}" for row in trial.failures]
            notes += sorted({f"With {name}, {sentence}" for row in trial.rows for sentence in row.left_to_xla})
            if trial.rows:
                verdict = "agree" if trial.agrees else "DO NOT AGREE"
                other = f"the {self.checked_against} back end on the CPU"
                notes.append(f"The answers of {name} {verdict} with those of {other}.")
        if self.machine["platform"] != "cpu":
            notes.append(self._advice())
        return notes

    def _advice(self) -> str:
        if self.best is None:
            return "No setting finished every job with the right answers. Run on the CPU, with JAX_PLATFORMS=cpu."
        variables = " ".join(f"{name}={value}" for name, value in self.best.setting.environment.items())
        speed = f"{self.best.speed_up:,.2f} times as fast as the CPU, on average over the jobs' largest sizes"
        if self.best.speed_up < 1:
            return f"Use JAX_PLATFORMS=cpu. The device's best setting, {variables}, is only {speed}."
        return f"Use {variables}. It is {speed}."


def _cells(row: Row | FailedRow) -> dict[str, str]:
    which = {"job": row.job, "samples": f"{row.samples:,}"}
    if isinstance(row, FailedRow):
        return which | {"a second": "failed"} | dict.fromkeys(("on the CPU", "compiling, s", "MB moved", "agree"), "-")
    return which | {
        "a second": f"{row.per_second:,.0f}",
        "on the CPU": f"{row.cpu_per_second:,.0f}",
        "compiling, s": f"{row.compile_seconds:.1f}",
        "MB moved": f"{row.bytes_moved / 1e6:,.1f}",
        "agree": "-" if row.agreeing is None else f"{round(row.agreeing * row.checked):,} of {row.checked:,}",
    }
