"""The published data sets that come with jpalt, and their credits."""

from __future__ import annotations

from dataclasses import replace
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError, unknown
from jpalt.base.tabular import Table, Tabular
from jpalt.io.choices import Choices, option
from jpalt.io.interpret import Interpretation, interpret
from jpalt.io.sources import read_grid
from jpalt.io.stress import one_change_time
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme

_SECOND_HAND = "; read from a secondary copy"


class Dataset(NamedTuple):
    description: str
    credit: str
    time_unit: str | None = None
    change_time: float | None = None
    time_limit: float | None = None


DATASETS = {
    "solar_lighting": Dataset(
        "35 devices at 293 K, then 353 K from time 5; stopped at 6; both causes of failure pooled",
        "Han and Kundu, IEEE Transactions on Reliability 64(1)" + _SECOND_HAND,
        "hundreds of hours",
        change_time=5.0,
        time_limit=6.0,
    ),
    "insulating_fluid": Dataset(
        "76 breakdown times at seven voltages, 26 to 38 kV",
        "Nelson (1990), Accelerated Testing, Table 3.1" + _SECOND_HAND,
        "minutes",
    ),
    "cancer_survival": Dataset(
        "45 survival times, treated as complete", "Bekker, Roux and Mostert (2000)" + _SECOND_HAND, "years"
    ),
    "ball_bearings": Dataset("23 bearing lives", "Lieblein and Zelen (1956)", "millions of revolutions"),
    "poison_survival": Dataset("48 survival times", "Box and Cox (1964)"),
    "shafay_example": Dataset(
        "Simulated: 40 units, 10 failures with removals, stress raised at 0.7",
        "Shafay (2022), section 5.2",
        change_time=0.7,
    ),
}


class Catalogue(Tabular):
    """The bundled data sets, one to a row."""

    def _table(self) -> Table:
        columns = {
            "name": list(DATASETS),
            "time_unit": [each.time_unit or "" for each in DATASETS.values()],
            "description": [each.description for each in DATASETS.values()],
            "credit": [each.credit for each in DATASETS.values()],
        }
        return Table("Bundled data sets", {name: np.array(cells) for name, cells in columns.items()}, [])


def list_datasets() -> Catalogue:
    """The names, units, descriptions and credits of the data sets that `load_dataset` gives.

    Example:
        >>> import jpalt as jp
        >>> jp.list_datasets().to_frame().set_index("name").credit["ball_bearings"]
        'Lieblein and Zelen (1956)'
    """
    return Catalogue()


def read_bundled(name: str, choices: Choices) -> Interpretation:
    key = name.lower().replace("-", "_")
    if key not in DATASETS:
        raise unknown("data set", name, DATASETS)
    dataset = DATASETS[key]
    if dataset.change_time is not None:
        if one_change_time(choices.change_time) not in (None, dataset.change_time):
            given = option("change_time", choices.change_time)
            raise InputError(f"{given} disagrees with this test's change at {dataset.change_time:g}. Leave it out.")
        choices = replace(choices, change_time=dataset.change_time)
    with files("jpalt.io").joinpath("datasets", f"{key}.csv").open("rb") as stream:
        data, _, notes = interpret(read_grid(stream, choices), choices)
    if dataset.time_limit and dataset.change_time and choices == Choices(dataset.change_time):
        plan = Plan.step_stress(Scheme.type1(data.counts.units, dataset.time_limit), dataset.change_time)
        data = plan.observe(np.repeat(data.time, data.failed))
    return Interpretation(data, dataset.time_unit, [f"{dataset.description}.", f"Source: {dataset.credit}.", *notes])
