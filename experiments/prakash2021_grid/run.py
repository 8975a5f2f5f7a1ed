"""All 21 x 21 x 21 settings of Prakash 2021, for its first scheme and time limit."""

from experiments.running import Run

CELL = ["shape", "power", "acceleration", "change_time", "replicates", "converged"]
FIGURES = ["median_length", "median_length_mcse", "mean_length", "coverage"]


def compute(run: Run) -> None:
    summary = run.study("study", run.specification("study", ("m10",))).summary
    wide = summary.pivot(index=CELL, columns="target", values=FIGURES)
    wide.columns = [f"{target}_{figure}" for figure, target in wide.columns]
    # Counts stay whole numbers, which the rounding leaves alone.
    run.save("study", wide.reset_index(), digits=4)
