"""Tries the user's own methods on a few samples, so that a fault in one shows before a folder is made."""

from __future__ import annotations

import pyarrow as pa

from jpalt.studies.cells import changes_of
from jpalt.studies.sweep import Sweep

_SAMPLES = 4


def rehearse(sweep: Sweep, cells: pa.Table) -> None:
    """The first cell of each fitted model stands for all of that model's. `cells` is the table of the whole grid."""
    own = [method for method in sweep.methods if method.has_rehearsal]
    tried = set()
    for first, block in zip(sweep.grid.starts, sweep.grid.blocks, strict=False):
        if not own or block.fitted in tried or (changes := changes_of(sweep.grid, cells, first)) is None:
            continue
        tried.add(block.fitted)
        trial = sweep.samples(first, changes, range(_SAMPLES), sweep.layout)
        for method in own:
            method.rehearse(trial)
