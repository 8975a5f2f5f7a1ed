"""Warns, once, of temperatures in a specification that are read as kelvin but are more likely Celsius."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator

from jpalt.base.errors import JpaltWarning
from jpalt.model.stress import Stress
from jpalt.model.targets import LifeTarget
from jpalt.studies.spec.grid import Block, Grid
from jpalt.studies.spec.laws import law_that_warns


def warn_of_celsius(grid: Grid) -> None:
    """A study's own laws are quiet, since they are checked again in every task."""
    if grid.document.get("cryogenic"):
        return
    loud = functools.cache(law_that_warns)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", JpaltWarning)
        for block in grid.blocks:
            for quiet in dict.fromkeys(block.model.laws + block.fitted.laws):
                if quiet.use is not None and not seen and (law := loud(quiet)):
                    for stress, what in _histories(block):
                        law.check(stress, what)
    if seen:
        message = str(seen[0].message).replace("give the law cryogenic=True", "write cryogenic = true under [model]")
        warnings.warn(message, JpaltWarning, stacklevel=3)


def _histories(block: Block) -> Iterator[tuple[Stress, str]]:
    for loading in {each.levels: each for each in block.loadings}.values():
        for stress in loading.any_histories(block.entry):
            yield stress, "the plan has"
    for target in block.targets:
        if isinstance(target, LifeTarget):
            yield target.stress, f"the target {target.name} has"
