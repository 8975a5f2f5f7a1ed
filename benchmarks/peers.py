"""jpalt beside SurPyval and lifelines. Install `".[peers]"`, then run `python -m benchmarks.peers`.

SurPyval's time-varying accelerated failure time model is the step-stress model with the time effect. lifelines is
given the constant-stress test, which is its Weibull regression. It exits with 1 if the answers disagree.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial

import lifelines
import numpy as np
import pandas as pd
import surpyval

import jpalt as jp
from benchmarks.measuring import best_seconds

MODEL, TRUTH = jp.Model(jp.Weibull), {"shape": 1.5, "scale": 8.0, "acceleration": 4.0}
SAMPLES, PEER_SAMPLES = 1 << 16, 20


def units_of(data: jp.Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's time, whether it failed, and its change time."""
    counts = np.r_[data.failed, data.censored]
    failed = np.repeat(np.arange(len(counts)) < len(data.time), counts)
    return np.repeat(np.tile(data.time, 2), counts), failed, np.repeat(np.tile(data.change_time, 2), counts)


def by_surpyval(data: jp.Data) -> list[float]:
    spells = []
    for unit, (time, failed, change) in enumerate(zip(*units_of(data), strict=True)):
        spells += [(unit, 0, min(time, change), time > change or not failed, 0)]
        spells += [(unit, change, time, not failed, 1)] if time > change else []
    unit, start, stop, continues, stressed = np.array(spells, float).T
    fit = surpyval.AFT(surpyval.Weibull).fit_tvc(
        unit.astype(int), start, stop, continues.astype(int), stressed[:, None]
    )
    scale, shape, log_acceleration = fit.params
    return [shape, scale, np.exp(log_acceleration)]


def by_lifelines(data: jp.Data) -> list[float]:
    time, failed, change = units_of(data)
    frame = pd.DataFrame({"time": time, "failed": failed, "stressed": change == 0})
    logs = lifelines.WeibullAFTFitter().fit(frame, "time", "failed").params_
    return list(np.exp([logs["rho_", "Intercept"], logs["lambda_", "Intercept"], -logs["lambda_", "stressed"]]))


def loop(fitter: Callable[[jp.Data], list[float]], data: jp.Data) -> np.ndarray:
    return np.array([fitter(data[i]) for i in range(PEER_SAMPLES)])


def main() -> bool:
    arm, gaps = jp.Scheme.type2(20, 15), []
    for peer, fitter, plan in [
        (surpyval, by_surpyval, jp.Plan.step_stress(jp.Scheme.type2(40, 30), 5)),
        (lifelines, by_lifelines, jp.Plan.constant_stress(arm, arm)),
    ]:
        data = jp.simulate(MODEL, TRUTH, plan, SAMPLES, seed=1)
        runs = {"jpalt": partial(jp.fit, MODEL, data), "peer": partial(loop, fitter, data)}
        fit = runs["jpalt"]()
        ours, stderr = (np.transpose(list(each.values()))[:PEER_SAMPLES] for each in (fit.params, fit.stderr))
        gaps.append(np.max(np.abs(runs["peer"]() - ours) / stderr))
        seconds = best_seconds(runs, turns=3)
        our_rate, their_rate = SAMPLES / seconds["jpalt"], PEER_SAMPLES / seconds["peer"]
        print(
            f"{peer.__name__} {peer.__version__}: {their_rate:,.0f} fits/s, jpalt {our_rate:,.0f}, "
            f"{our_rate / their_rate:,.0f} times as many; estimates differ by at most {gaps[-1]:.0e} standard errors"
        )
    return not max(gaps) < 0.01


if __name__ == "__main__":
    sys.exit(main())
