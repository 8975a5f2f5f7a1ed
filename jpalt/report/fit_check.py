"""The test of fit that a report gives."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jpalt.inference.fit import Fit
from jpalt.inference.nonparametric import is_inspected, life_table
from jpalt.model.data import Data
from jpalt.report.observed import as_hazards
from jpalt.simulation.simulate import Seed

# Above this many rows (units, for the bootstrap), whatever refits the data hundreds of times is left out.
LARGE = 5000


class Check(NamedTuple):
    """The Kolmogorov-Smirnov distance, its p-value if any, and whether that is from a bootstrap or only a bound."""

    distance: float
    p_value: float
    bootstrapped: bool
    note: str


def is_large(data: Data) -> bool:
    return data.time.size > LARGE


def check_of(fit: Fit, resamples: int, seed: Seed) -> Check:
    inspected = is_inspected(fit.data.observations)
    # Inspections are simulated as counts, so there it is the rows that cost.
    too_many = is_large(fit.data) if inspected else fit.data.counts.units > LARGE
    test = fit.goodness_of_fit(0 if too_many else resamples, seed)
    if not math.isnan(test.p_value):
        return Check(distance=test.distance, p_value=test.p_value, bootstrapped=True, note=test.notes[0])
    if too_many:
        why = f"the test has over {LARGE:,} units"
    elif not resamples:
        why = "no resamples were asked for"
    elif test.resamples:
        why = "no resample had a maximum"
    else:
        why = "the censoring follows no plan that could be replayed"
    if inspected:
        note = f"There is no p-value, as {why}. Judge the fit by the plots."
        return Check(distance=test.distance, p_value=math.nan, bootstrapped=False, note=note)
    note = (
        f"The bootstrap was skipped, as {why}. The p-value is that of Hall and Wellner's test, which ignores that the "
        "parameters were estimated. It is too kind to the model: it can expose a bad fit, but not confirm a good one."
    )
    return Check(distance=test.distance, p_value=p_value_bound(fit), bootstrapped=False, note=note)


def p_value_bound(fit: Fit) -> float:
    """Hall and Wellner's form of the Kolmogorov-Smirnov test, which holds under any independent right censoring.

    Each gap between the Kaplan-Meier estimate S and the fit is divided by S (1 + n G), with G Greenwood's sum.
    That is 1 in a complete sample. Estimated parameters make the gaps smaller, so the true p-value is lower.
    """
    from scipy.special import kolmogorov

    table = life_table(as_hazards(fit))
    units = fit.data.counts.units
    after = table["survival"]
    before = np.append(1.0, after[:-1])
    fitted = np.exp(-table["time"])
    gaps = np.maximum(np.abs(after - fitted), np.abs(before - fitted))
    with np.errstate(invalid="ignore"):
        spread = np.fmax.accumulate(np.fmax(after + units * table["stderr"] ** 2 / after, 1.0))
    return float(kolmogorov(math.sqrt(units) * (gaps / spread).max()))
