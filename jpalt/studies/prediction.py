"""Bounds on the j-th failure among N new units, held against units drawn afresh from the true model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jpalt.model.errors import InputError
from jpalt.model.numerics import Array
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme
from jpalt.model.targets import Quantile
from jpalt.runtime.simulation import simulate
from jpalt.studies.draws import values_of
from jpalt.studies.fields import at
from jpalt.studies.grid import Cell
from jpalt.studies.methods import FUTURE, Trial
from jpalt.studies.record import Row
from jpalt.studies.schemes import MOST_FAILURES
from jpalt.studies.specification import Document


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
        if cell.block.stress == "none" and settings["change_time"] not in ("never", "plan", math.inf):
            raise InputError('a model whose effect is "none" cannot predict under stress. Remove the key.')
    return found


def prediction(trial: Trial, settings: Document) -> None:
    from scipy.special import betaincinv

    as_planned = 0.0 if trial.block.stress == "constant" else trial.change_time
    change: Any = {"never": math.inf, "plan": as_planned}.get(settings["change_time"], settings["change_time"])
    one_unit = {"independent": _predictive_quantile(trial, change), "plug_in": _fitted_quantile(trial, change)}
    for name, rank, size in futures(settings, trial.cell):
        plan, stream = Plan.step_stress(Scheme.type2(size, rank), change), (*trial.stream, FUTURE, size)
        future = simulate(trial.block.model, trial.truth, plan, trial.count, stream, start=trial.start)
        trial.columns[f"{name}:truth"] = future.time[:, -1].copy()
        for form in settings["forms"]:
            for level in trial.document["levels"]:
                row = Row(name, f"predict_{form}", f"predict_{form}", form != "plug_in", level=level)
                if form == "posterior":
                    trial.add_interval(row, trial.posterior.predict(rank, size, level, change))
                else:
                    # Both take the new units as independent, with a distribution that is known exactly.
                    shares = betaincinv(rank, size - rank + 1, [0.5, (1 - level) / 2, (1 + level) / 2])
                    trial.add(row, *map(one_unit[form], shares.tolist()))


def _predictive_quantile(trial: Trial, change: float) -> Callable[[float], Array]:
    @functools.cache
    def quantile(share: float) -> Array:
        bounds = trial.posterior.predict(1, 1, abs(2 * share - 1) or 0.5, change)
        return bounds.estimate if share == 0.5 else bounds.upper if share > 0.5 else bounds.lower

    return quantile


def _fitted_quantile(trial: Trial, change: float) -> Callable[[float], Array]:
    def quantile(share: float) -> Array:
        values = values_of(trial.block.fitted, Quantile(share, change), trial.fit.params)
        return np.where(trial.fit.converged, values, np.nan)

    return quantile
