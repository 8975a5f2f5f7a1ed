"""The D-optimal change time for 9,261 settings in one call, beside SciPy and beside the cost of fits.

Then the best of the 92,378 progressive schemes for 20 units and 10 failures.

Run it as `python -m benchmarks.design`. Costs are CPU seconds, so that threads give no one an advantage.
"""

from __future__ import annotations

import functools
import math
import warnings
from typing import Any

import numpy as np
from scipy import integrate, optimize

import jpalt as jp
from benchmarks.measuring import cpu_timed, peak_megabytes

MODEL = jp.Model(jp.BurrXII, effect="time")
SCHEME = jp.Scheme([1, 0, 1, 0, 1, 1, 2, 3, 0, 2, 0, 1, 0, 1, 2], time_limit=5.0)
SCIPY_SETTINGS = 40
FITS = 200_000
WEIBULL, GUESS = jp.Model(jp.Weibull), {"shape": 1.5, "scale": 1.0, "acceleration": 3.0}
REMOVALS: dict[str, dict[str, Any]] = {
    "alone, with compilation": {"change_time": 0.6},
    "with the change time": {},
    "and a cap on the duration": {"max_duration": 0.7},
}


def at_risk_terms() -> tuple[np.ndarray, np.ndarray]:
    """Y(u) = weights @ exp(-rates u). With 15 failures the alternating sum still keeps about ten digits."""
    rates = SCHEME.at_risk.astype(float)
    weights = np.zeros(len(rates))
    for i in range(len(rates)):
        for j in range(i + 1):
            weights[j] += rates[: i + 1].prod() / np.delete(rates[: i + 1] - rates[j], j).prod()
    return weights, rates


WEIGHTS, RATES = at_risk_terms()


def scipy_log_determinant(change: float, shape: float, power: float, acceleration: float) -> float:
    """log det I from `quad`, to the same six digits, with scores derived by hand and entries that vanish skipped."""

    def integrand(u: float, i: int, j: int, late: bool) -> float:
        survival = math.exp(-u / shape)
        age = math.expm1(u / shape) ** (1 / power)
        by_factor = (1 + (1 - change / age) * (power * survival - 1)) / acceleration if late else 0.0
        scores = (1 / shape, 1 / power + math.log(age) * survival, by_factor)
        return scores[i] * scores[j] * (WEIGHTS @ np.exp(-u * RATES))

    last_age = change + acceleration * (SCHEME.time_limit - change)
    at_change, at_limit = (shape * math.log1p(age**power) for age in (change, last_age))
    information = np.zeros((3, 3))
    for start, end, late in ((0.0, at_change, False), (at_change, at_limit, True)):
        for i, j in zip(*np.tril_indices(2 + late), strict=True):
            information[i, j] += integrate.quad(integrand, start, end, (i, j, late), epsabs=1e-7, epsrel=1e-6)[0]
    return float(np.linalg.slogdet(information + np.tril(information, -1).T)[1])


def scipy_change_time(*values: float) -> float:
    """A local search on the log of the change time. Unlike jpalt, it does not scan the range first."""
    bounds = (math.log(1e-7), math.log(SCHEME.time_limit))
    return math.exp(optimize.minimize_scalar(lambda x: -scipy_log_determinant(math.exp(x), *values), bounds=bounds).x)


def main() -> None:
    axis = np.linspace(0.5, 2.5, 21)
    grid = np.array(np.meshgrid(axis, axis, axis, indexing="ij")).reshape(3, -1)
    params, count = dict(zip(MODEL.parameters, grid, strict=True)), grid.shape[1]
    middle = {"shape": 1.4, "power": 0.9, "acceleration": 1.6}

    one, _, first_call = cpu_timed(lambda: jp.optimal_change_time(MODEL, middle, SCHEME))
    _, _, first_batch = cpu_timed(lambda: jp.optimal_change_time(MODEL, params, SCHEME))
    best, cpu, wall = cpu_timed(lambda: jp.optimal_change_time(MODEL, params, SCHEME))
    peak = 1e6 * peak_megabytes()

    chosen = np.random.default_rng(0).choice(count, SCIPY_SETTINGS, replace=False)
    settings = grid.T[chosen].tolist()
    # quad sometimes warns of rounding in the alternating sum. The agreement printed below shows what that costs.
    warnings.simplefilter("ignore", integrate.IntegrationWarning)
    theirs, scipy_cpu, _ = cpu_timed(lambda: np.array([scipy_change_time(*values) for values in settings]))
    ours = best.change_time[chosen]
    at_ours, at_theirs = (
        np.array([scipy_log_determinant(e, *values) for e, values in zip(times, settings, strict=True)])
        for times in (ours, theirs)
    )
    apart = np.abs(theirs / ours - 1)
    same = apart < 0.01

    data = jp.simulate(MODEL, middle, one.plan, replicates=FITS, seed=1)
    jp.fit(MODEL, data)
    _, fit_cpu, _ = cpu_timed(lambda: jp.fit(MODEL, data))

    each, scipy_each = cpu / count, scipy_cpu / SCIPY_SETTINGS
    print(f"{count:,} settings, {np.sum(best.status == 'optimal'):,} with an interior optimum")
    print(f"first call, one setting   {first_call:8.2f} s, with compilation")
    print(f"the batch                 {wall:8.2f} s, and {first_batch:.2f} s the first time")
    print(f"jpalt, a setting          {1e3 * each:8.3f} CPU ms")
    print(f"SciPy, a setting          {1e3 * scipy_each:8.3f} CPU ms, over {SCIPY_SETTINGS} of the settings")
    print(f"times faster than SciPy   {scipy_each / each:8.0f} (goal: at least 200)")
    print(f"cost in fits              {each / (fit_cpu / FITS):8.0f} (goal: at most 1,000)")
    print(f"peak memory               {peak / 1e9:8.2f} GB (goal: under 2)")
    print(f"log det I differs by      {np.abs(at_ours - np.log(best.value[chosen])).max():8.1e} at most")
    print(f"change times differ by    {apart[same].max():8.1e} at most, in the {same.sum()} with the same optimum")
    print(f"a better optimum, by SciPy's own measure: jpalt {np.sum(~same & (at_ours > at_theirs))}", end=", ")
    print(f"SciPy {np.sum(~same & (at_theirs >= at_ours))}")

    for label, more in REMOVALS.items():
        _, seconds, _ = cpu_timed(functools.partial(jp.optimal_removals, WEIBULL, GUESS, 20, 10, **more))
        print(f"92,378 schemes, {label:<28}{seconds:5.2f} CPU s (goal: under 10)")


if __name__ == "__main__":
    main()
