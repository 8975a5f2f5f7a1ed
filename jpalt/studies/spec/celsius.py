"""Warns, once, of temperatures in a specification that are read as kelvin but are more likely Celsius."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator

from jpalt.base.errors import JpaltWarning
from jpalt.model.laws import Arrhenius
from jpalt.model.stress import Stress
from jpalt.model.targets import LifeTarget
from jpalt.studies.spec.grid import Block, Grid
from jpalt.studies.spec.models import laws_of


def warn_of_celsius(grid: Grid) -> None:
    """A study's own laws are quiet, since they are checked again in every task."""
    if grid.document.get("cryogenic"):
        return
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", JpaltWarning)
        for block in grid.blocks:
            for quiet in dict.fromkeys(laws_of(block.model) + laws_of(block.fitted)):
                if isinstance(quiet, Arrhenius) and not seen:
                    law = dataclasses.replace(quiet, cryogenic=False)
                    for stress, what in _histories(block):
                        law.check(stress, what)
    if seen:
        message = str(seen[0].message).replace("give the law cryogenic=True", "write cryogenic = true under [model]")
        warnings.warn(message, JpaltWarning, stacklevel=3)


def _histories(block: Block) -> Iterator[tuple[Stress, str]]:
    for loading in {each.levels: each for each in block.loadings}.values():
        for stress in loading.histories(block.entry, tuple(range(1, len(loading.levels)))):
            yield stress, "the plan has"
    for target in block.targets:
        if isinstance(target, LifeTarget):
            yield target.stress, f"the target {target.name} has"
