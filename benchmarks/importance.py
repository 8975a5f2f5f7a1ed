"""Importance sampling on hard posteriors: how often it answers, and its true error against the one that it states.

    python -m benchmarks.importance [SAMPLES]

The truth is a much finer quadrature, where that resolves the integral.
"""

from __future__ import annotations

import sys
import warnings
from typing import NamedTuple

import numpy as np

import jpalt as jp

SHARES = np.array([0.025, 0.5, 0.975])
TEN_FAILURES = jp.Scheme([4, 2, 4, 3, 2] * 2)
VAGUE = "Gamma(0.001, 0.001)"


class Case(NamedTuple):
    model: jp.Model
    truth: tuple[float, ...]
    plan: jp.Plan
    prior: str | None


CASES = {
    "GIED, vague priors": Case(jp.Model(jp.GIED), (0.4, 2, 2), jp.Plan.step_stress(TEN_FAILURES, 0.7), VAGUE),
    "GIED, default priors": Case(jp.Model(jp.GIED), (0.4, 2, 2), jp.Plan.step_stress(TEN_FAILURES, 0.7), None),
    "Weibull on a ridge": Case(
        jp.Model(jp.Weibull), (1.5, 2, 2), jp.Plan.step_stress(TEN_FAILURES, 0.1), "Gamma(1.25, 1)"
    ),
    "Weibull on a ridge, vague priors": Case(
        jp.Model(jp.Weibull), (1.5, 2, 2), jp.Plan.step_stress(TEN_FAILURES, 0.1), VAGUE
    ),
    "Gompertz with a plateau": Case(
        jp.Model(jp.Gompertz), (0.5, 0.3, 2), jp.Plan.step_stress(TEN_FAILURES, 0.5), VAGUE
    ),
}


def compare(case: Case, count: int) -> str:
    model = case.model
    truth = dict(zip(model.parameters, case.truth, strict=True))
    data = jp.simulate(model, truth, case.plan, replicates=count, seed=1)
    priors = None if case.prior is None else dict.fromkeys(model.parameters, case.prior)
    exact = jp.posterior(model, data, priors, "quadrature", tolerance=5e-5)
    sampled = jp.posterior(model, data, priors, "importance", seed=1)
    errors = []
    stated = []
    misses = []
    for name in model.parameters:
        expected = exact.estimate(name)
        found = sampled.estimate(name)
        errors.append(np.abs(found.value / expected.value - 1)[expected.exists])
        stated.append(found.error[expected.exists])
        tails = np.minimum(SHARES, 1 - SHARES)
        low, high = (exact.quantile(name, SHARES + side * np.minimum(tails / 4, 0.02)) for side in (-1, 1))
        quantiles = sampled.quantile(name, SHARES)
        misses.append(((quantiles < low) | (quantiles > high))[sampled.proper & exact.proper])
    error = np.concatenate(errors)
    ratio = error / np.concatenate(stated)
    return (
        f"{sampled.proper.sum()} of {exact.proper.sum()} posteriors, {np.isfinite(error).sum()} of {len(error)} means; "
        f"true error median {np.nanmedian(error):.2%}, largest {np.nanmax(error):.2%}; "
        f"true / stated at most {np.nanmax(ratio):.2f}; {np.concatenate(misses).mean():.1%} of quantiles off"
    )


def main() -> None:
    warnings.simplefilter("ignore", jp.JpaltWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    print("A quantile is off if its probability misses by a quarter of its tail's, or by 0.02.")
    for name, case in CASES.items():
        print(f"{name}: {compare(case, count)}", flush=True)


if __name__ == "__main__":
    main()
