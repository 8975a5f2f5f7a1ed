"""Bounds on the j-th failure among N new units, held against units drawn afresh from the true model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jpalt.base.errors import InputError
from jpalt.base.numerics import Array
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme
from jpalt.model.targets import Quantile
from jpalt.simulation.simulate import simulate
from jpalt.studies.draws import values_of
from jpalt.studies.fields import Document, at
from jpalt.studies.grid import Cell
from jpalt.studies.methods import FUTURE, Trial
from jpalt.studies.record import Row
from jpalt.studies.schemes import MOST_FAILURES


def futures(settings: Document, cell: Cell) -> list[tuple[str, int, int]]:
    """The name, rank and size of each failure that a cell predicts."""
    counts = {"failures": sum(each.failures for each in cell.schemes), "units": sum(s.units for s in cell.schemes)}
    found = []
    for given_size in settings["sizes"]:
        for given_rank in settings["ranks"]:
            size = counts.get(given_size, given_size)
            rank = size if given_rank == "last" else given_rank
            with at("prediction.ranks"):
                if rank > min(size, MOST_FAILURES):
                    raise InputError(
                        f"rank {rank} is out of reach among {size} units (scheme {cell.block.scheme}). "
                        f'Give a rank up to the size and at most {MOST_FAILURES:,}, or "last".'
                    )
            found.append((f"failure({given_rank} of {given_size})", rank, size))
    with at("prediction.change_time"):
        if cell.loading.kind == "none" and settings["change_time"] not in ("never", "plan", math.inf):
            raise InputError('a model whose effect is "none" cannot predict under stress. Remove the key.')
    return found


def prediction(trial: Trial, settings: Document) -> None:
    as_planned = trial.plan.arms[-1].change_time
    change: Any = {"never": math.inf, "plan": as_planned}.get(settings["change_time"], settings["change_time"])
    levels = trial.document["levels"]
    shares = [0.5, *((1 + side * level) / 2 for level in levels for side in (-1, 1))]
    for name, rank, size in futures(settings, trial.cell):
        plan, stream = Plan.step_stress(Scheme.type2(size, rank), change), (*trial.stream, FUTURE, size)
        future = simulate(trial.block.model, trial.truth, plan, trial.count, stream, start=trial.start)
        trial.columns[f"{name}:truth"] = future.time[:, -1].copy()
        for form in settings["forms"]:
            median, *ends = _quantiles(trial, form, shares, rank, size, change)
            for level, lower, upper in zip(levels, ends[::2], ends[1::2], strict=True):
                row = Row(name, f"predict_{form}", f"predict_{form}", form != "plug_in", level=level)
                trial.add(row, median, lower, upper)


def _quantiles(trial: Trial, form: str, shares: list[float], rank: int, size: int, change: float) -> list[Array]:
    """For each share, the time by which the failure has come with that probability."""
    from scipy.special import betaincinv

    if form == "posterior":
        return list(trial.posterior.predictive_quantile(shares, rank, size, change).T)
    # The other forms take the new units as independent, with a distribution that is known exactly.
    of_one_unit = betaincinv(rank, size - rank + 1, shares).tolist()
    if form == "independent":
        return list(trial.posterior.predictive_quantile(of_one_unit, change_time=change).T)
    fitted = (values_of(trial.block.fitted, Quantile(share, change), trial.fit.params) for share in of_one_unit)
    return [np.where(trial.fit.converged, each, np.nan) for each in fitted]
