"""Quadrature against compiled NUTS: time a sample, accuracy and peak memory.

    python -m benchmarks.bayes [--samples 10000] [--nuts-samples 16]

Both find the posterior mean and variance of every parameter of a step-stress GIED test with 15 failures.
Times are CPU seconds after compilation, so neither gains from more cores. NUTS keeps 4,000 draws after 1,000
steps of warm-up. It is run as a plain NumPyro model and as jpalt's own, and the faster sets the ratio.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS

import jpalt as jp
from benchmarks.measuring import cpu_timed, peak_megabytes

MODEL = jp.Model(jp.GIED)
PLAN = jp.Plan.step_stress(jp.Scheme([1] * 15), change_time=1.5)
TRUTH = {"shape": 0.8, "scale": 2.0, "acceleration": 2.0}
PRIORS = {"shape": "Gamma(1.25, 1)", "scale": "Gamma(1.25, 1)", "acceleration": "LogUniform(0.01, 100)"}
WARMUP, DRAWS = 1000, 4000
LEAST_RATIO, MOST_BYTES = 1000, 2e9


def moments(post: Any) -> np.ndarray:
    """Means and standard deviations, as (samples, 2, parameters)."""
    estimates = [post.estimate(name) for name in MODEL.parameters]
    return np.transpose([[each.value, np.sqrt(each.risk)] for each in estimates])


def by_quadrature(data: jp.Data) -> np.ndarray:
    return moments(jp.posterior(MODEL, data, PRIORS))


def by_own_nuts(data: jp.Data) -> np.ndarray:
    return moments(jp.posterior(MODEL, data, PRIORS, "nuts", draws=DRAWS, warmup=WARMUP, chains=1))


def numpyro_model(rows: jp.core.Rows) -> None:
    priors = {
        "shape": dist.Gamma(1.25, 1.0),
        "scale": dist.Gamma(1.25, 1.0),
        "acceleration": dist.LogUniform(0.01, 100),
    }
    params = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    numpyro.factor("data", jp.core.log_likelihood(MODEL, params, rows))


@jax.jit
def chain(key: jax.Array, rows: jp.core.Rows) -> jax.Array:
    """Warm-up and draws as one compiled program, with no Python between the steps."""
    sampler = NUTS(numpyro_model)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = sampler.sample(state, (rows,), {})
        return state, state.z

    points = jax.lax.scan(step, sampler.init(key, WARMUP, model_args=(rows,)), length=WARMUP + DRAWS)[1]
    values = jax.vmap(sampler.postprocess_fn((rows,), {}))(points)
    return jax.numpy.stack([values[name][WARMUP:] for name in MODEL.parameters], 1)


def by_numpyro(data: jp.Data) -> np.ndarray:
    with jax.enable_x64(True):
        draws = np.array([chain(jax.random.key(i), data[i].rows) for i in range(len(data.time))])
    return np.stack([draws.mean(1), draws.std(1)], 1)


def reference(data: jp.Data) -> np.ndarray:
    """One sample's moments on a fixed, dense Gauss-Legendre grid, sharing no code with jpalt."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    scale, pace = np.exp(5.5 * nodes - 1.5)[:, None], np.exp(np.log(100) * nodes)
    log_weight, exposure = 1.25 * np.log(scale) - scale, 1.0
    for time_, leaving, change in zip(data.time, data.failed + data.censored, data.change_time, strict=True):
        age, stretch = (change + pace * (time_ - change), pace) if time_ > change else (time_, 1.0)
        log_survival = np.log(-np.expm1(-scale / age))
        log_weight = log_weight + np.log(stretch * scale / age**2) - scale / age - log_survival
        exposure = exposure - leaving * log_survival
    gamma_shape = 1.25 + len(data.time)
    log_weight = log_weight - gamma_shape * np.log(exposure)
    weight = np.exp(log_weight - log_weight.max()) * np.outer(weights, weights)
    powers = [gamma_shape / exposure, scale, pace, gamma_shape * (gamma_shape + 1) / exposure**2, scale**2, pace**2]
    means, squares = np.reshape([(weight * each).sum() / weight.sum() for each in powers], (2, 3))
    return np.array([means, np.sqrt(squares - means**2)])


def per_sample(method: Callable[[jp.Data], np.ndarray], data: jp.Data) -> tuple[np.ndarray, float, float]:
    """The answers, and CPU and wall seconds a sample."""
    method(data[: max(2, len(data.time) // 20)])
    answers, cpu, wall = cpu_timed(lambda: method(data))
    return answers, cpu / len(answers), wall / len(answers)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--nuts-samples", type=int, default=16)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jp.JpaltWarning)
    data = jp.simulate(MODEL, TRUTH, PLAN, replicates=options.samples, seed=1)
    few = min(options.nuts_samples, options.samples)
    results = {"quadrature": per_sample(by_quadrature, data)}
    peak = 1e6 * peak_megabytes()
    results |= {
        "NUTS, NumPyro model": per_sample(by_numpyro, data[:few]),
        "NUTS, jpalt": per_sample(by_own_nuts, data[:few]),
    }
    exact = np.array([reference(data[i]) for i in range(few)])
    errors = {name: np.abs(found[:few] - exact) / exact[:, 1:] for name, (found, *_) in results.items()}

    print(
        f"Errors are those of the means and standard deviations of {few} samples, in posterior standard deviations.\n"
    )
    print(f"{'method':<22}{'samples':>8}{'CPU ms':>10}{'wall ms':>10}{'median error':>14}{'worst error':>13}")
    for name, (found, cpu, wall) in results.items():
        error = errors[name]
        times = f"{1e3 * cpu:>10.3f}{1e3 * wall:>10.3f}"
        print(f"{name:<22}{len(found):>8}{times}{np.median(error):>14.1e}{error.max():>13.1e}")
    (answers, ours, _), our_error = results.pop("quadrature"), errors.pop("quadrature").max()
    ratio, missing = min(cpu for _, cpu, _ in results.values()) / ours, int(np.isnan(answers).any((1, 2)).sum())
    checks = {
        f"ratio {ratio:,.0f} (at least {LEAST_RATIO})": ratio >= LEAST_RATIO,
        "more accurate than NUTS": our_error < min(error.max() for error in errors.values()),
        f"peak memory {peak / 1e9:.2f} GB (under {MOST_BYTES / 1e9:g})": peak < MOST_BYTES,
        f"{missing} samples without an answer": not missing,
    }
    print("", *(f"{'holds ' if holds else 'MISSED'}  {claim}" for claim, holds in checks.items()), sep="\n")
    return int(not all(checks.values()))


if __name__ == "__main__":
    sys.exit(main())
