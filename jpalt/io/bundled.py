"""The published data sets that come with jpalt, and their credits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError, unknown
from jpalt.base.tabular import Table, Tabular
from jpalt.io.formats.sources import read_grid
from jpalt.io.interpret import Interpretation, interpret
from jpalt.io.options import Choices, option
from jpalt.io.stress.steps import given_changes
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme

_SECOND_HAND = "; read from a secondary copy"


class Dataset(NamedTuple):
    description: str
    credit: str
    time_unit: str | None = None
    changes: tuple[float, ...] = ()
    time_limit: float | None = None
    options: Mapping[str, Any] = {}


DATASETS = {
    "solar_lighting": Dataset(
        "35 devices at 293 K, then 353 K from time 5; stopped at 6; both causes of failure pooled",
        "Han and Kundu, IEEE Transactions on Reliability 64(1)" + _SECOND_HAND,
        "hundreds of hours",
        changes=(5.0,),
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
        changes=(0.7,),
    ),
    "solar_causes": Dataset(
        "The test of solar_lighting, with its two causes of failure",
        "Han and Kundu, IEEE Transactions on Reliability 64(1)" + _SECOND_HAND,
        "hundreds of hours",
        changes=(5.0,),
        options={"cause": "cause"},
    ),
    "device_a": Dataset(
        "165 devices at 10, 40, 60 and 80 C; stopped at 5,000 hours",
        "Hooper and Amster (1990)" + _SECOND_HAND,
        "hours",
        options={"stress": "celsius"},
    ),
    "new_technology": Dataset(
        "250 circuits at five temperatures, 150 to 300 C, inspected now and then",
        "Meeker and Escobar (1998), example 19.11" + _SECOND_HAND,
        "hours",
        options={"stress": "celsius"},
    ),
    "voltage_steps": Dataset(
        "11 units at 2 V, raised by 1 V at each of 250, 350, 370, 380 and 390",
        "ReliaSoft's teaching example" + _SECOND_HAND,
        changes=(250.0, 350.0, 370.0, 380.0, 390.0),
        options={"levels": (2, 3, 4, 5, 6, 7)},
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

    Returns:
        A table with a row for each.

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
    if dataset.changes:
        if choices.change_time is not None and tuple(given_changes(choices.change_time)) != dataset.changes:
            given = option("change_time", choices.change_time)
            own = ", ".join(f"{each:g}" for each in dataset.changes)
            raise InputError(f"{given} disagrees with this test's change at {own}. Leave it out.")
        choices = replace(choices, change_time=dataset.changes)
    # Whoever picks arms, one level or a pooled column has asked for another reading than the usual one.
    picked = any(each is not None for each in (choices.arm, choices.accelerated, choices.only, choices.ignore))
    if choices.law or "levels" in dataset.options or not picked:
        choices = replace(choices, **{k: v for k, v in dataset.options.items() if getattr(choices, k) is None})
    with files("jpalt.io").joinpath("datasets", f"{key}.csv").open("rb") as stream:
        found = interpret(read_grid(stream, choices), choices)
    data = found.data
    if dataset.time_limit and not found.stresses and choices == Choices(dataset.changes):
        plan = Plan.step_stress(Scheme.type1(data.counts.units, dataset.time_limit), dataset.changes[0])
        data = plan.observe(np.repeat(data.time, data.failed))
    notes = [f"{dataset.description}.", f"Source: {dataset.credit}.", *found.notes]
    return found._replace(data=data, time_unit=dataset.time_unit, notes=notes)
