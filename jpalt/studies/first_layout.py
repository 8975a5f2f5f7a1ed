"""How format 1 cut a study into tasks. Each of its pieces began a stream of resamples, so this rule can never change.

It therefore reads the specification by itself, and shares no code with the rule that cuts a study today. A method that
came later has no say in it, so adding one to a study moves no resample.
"""

from __future__ import annotations

from jpalt.studies.spec.fields import Document, as_list
from jpalt.studies.spec.grid import Grid
from jpalt.studies.tasks import Layout


def first_layout(grid: Grid) -> Layout:
    document = grid.document
    replicates = document["replicates"]
    bounds = len(document["levels"]) * max(len(block.targets) for block in grid.blocks)
    tests = [schemes for block in grid.blocks for schemes in block.extremes()]
    rows = max(sum(each.rows for each in schemes) for schemes in tests)
    units = max(sum(each.units for each in schemes) for schemes in tests)
    failures = max(sum(each.failures for each in schemes) for schemes in tests)
    width = max(16, rows, 4 * bounds, _highest_rank(document, {"units": units, "failures": failures}))
    effort = _effort(document, bounds) * -(-rows // 16)
    pieces = -(-replicates // max(1, 2**21 // max(effort, width)))
    piece = -(-replicates // pieces)
    return Layout(
        cells=grid.size,
        replicates=replicates,
        cells_per_chunk=max(1, 2**18 // (effort * replicates + 2**12)) if pieces == 1 else 1,
        replicates_per_piece=piece,
        replicates_per_stream=piece,
    )


def _highest_rank(document: Document, counts: dict[str, int]) -> int:
    if "prediction" not in document:
        return 0
    largest = max(counts.get(size, size) for size in document["prediction"]["sizes"])
    return max(largest if rank == "last" else rank for rank in document["prediction"]["ranks"])


def _effort(document: Document, bounds: int) -> int:
    effort = 1 + bounds // 8 + document.get("bootstrap", {}).get("resamples", 0)
    if "profile" in document.get("mle", {}).get("intervals", ()):
        effort += 40 * bounds
    bayes = document.get("bayes")
    if bayes and {"nuts", "metropolis"} & set(as_list(bayes["method"])):
        effort += 10 * bayes["chains"] * (bayes["draws"] + bayes["warmup"])
    elif bayes or {"posterior", "independent"} & set(document.get("prediction", {}).get("forms", ())):
        effort += 2000
    return effort
