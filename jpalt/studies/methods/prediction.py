"""Bounds on the j-th failure among N new units, held against units drawn afresh from the true model."""

from __future__ import annotations

import math

import numpy as np

from jpalt.base.errors import InputError
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme
from jpalt.model.stress import AT_USE, Stress
from jpalt.model.targets import Quantile
from jpalt.simulation.simulate import simulate
from jpalt.studies.methods.trial import FUTURE, Trial
from jpalt.studies.spec.fields import Document, at
from jpalt.studies.spec.grid import Cell
from jpalt.studies.spec.models import has_levels
from jpalt.studies.spec.schemes import MOST_FAILURES
from jpalt.studies.spec.true_values import values_of
from jpalt.studies.summary.record import Row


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
    if settings["change_time"] not in ("never", "plan", math.inf):
        with at("prediction.change_time"):
            if cell.loading.kind == "none":
                raise InputError('a model whose effect is "none" cannot predict under stress. Remove the key.')
            if has_levels(cell.block.model):
                raise InputError(
                    'under a law, a time alone names no stress. Write "plan", or "never" for the use level.'
                )
    return found


def _history(trial: Trial, change_time: str | float) -> Stress:
    """That of the new units."""
    if change_time == "plan":
        return trial.plan.arms[-1].stress
    return AT_USE if change_time in ("never", math.inf) else Stress.raised_at(float(change_time))


def prediction(trial: Trial, settings: Document) -> None:
    stress = _history(trial, settings["change_time"])
    levels = trial.document["levels"]
    shares = [0.5, *((1 + side * level) / 2 for level in levels for side in (-1, 1))]
    for name, rank, size in futures(settings, trial.cell):
        plan, stream = Plan.of((Scheme.type2(size, rank), stress)), (*trial.stream, FUTURE, size)
        future = simulate(trial.block.model, trial.truth, plan, trial.count, stream, start=trial.start)
        trial.columns[f"{name}:truth"] = future.time[:, -1].copy()
        for form in settings["forms"]:
            median, *ends = _quantiles(trial, form, shares, rank, size, stress)
            for level, lower, upper in zip(levels, ends[::2], ends[1::2], strict=True):
                row = Row(name, f"predict_{form}", f"predict_{form}", form != "plug_in", level=level)
                trial.add(row, median, lower, upper)


def _quantiles(trial: Trial, form: str, shares: list[float], rank: int, size: int, stress: Stress) -> list[np.ndarray]:
    """For each share, the time by which the failure has come with that probability."""
    from scipy.special import betaincinv

    if form == "posterior":
        return list(trial.posterior.predictive_quantile(shares, rank, size, stress=stress).T)
    # The other forms take the new units as independent, with a distribution that is known exactly.
    of_one_unit = betaincinv(rank, size - rank + 1, shares).tolist()
    if form == "independent":
        return list(trial.posterior.predictive_quantile(of_one_unit, stress=stress).T)
    fits = trial.estimates()
    fitted = (values_of(fits.model, Quantile(share, stress=stress), fits.params) for share in of_one_unit)
    return [np.where(fits.converged, each, np.nan) for each in fitted]
