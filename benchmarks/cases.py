"""The tests that the fitting benchmarks simulate, each with a NumPy likelihood for SciPy to maximise."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jpalt as jp

Hazards = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Case(NamedTuple):
    """`hazards(t, x)` gives log h and H at unbounded coordinates x, with any multiplier left out."""

    name: str
    model: jp.Model
    params: dict[str, float]
    plan: jp.Plan
    hazards: Hazards
    start: Callable[[np.ndarray], list[float]]

    def draw(self, replicates: int | None, seed: int = 1) -> jp.Data:
        return jp.simulate(self.model, self.params, self.plan, replicates, seed)

    def scipy_maximum(self, data: jp.Data) -> float:
        """The log-likelihood that BFGS reaches for one sample, with the multiplier profiled out as in jpalt."""
        time, failed, censored, change = (np.array(column, float) for column in data.rows)
        before, after = np.minimum(time, change), np.maximum(time - change, 0)
        units, failures, late = failed + censored, failed.sum(), failed @ (after > 0)

        def loss(x: np.ndarray) -> float:
            factor = np.exp(x[-1])
            if self.model.effect == "time":
                log_hazard, cumulative = self.hazards(before + factor * after, x)
            else:  # the cases with a hazard effect have constant stress
                log_hazard, cumulative = self.hazards(time, x)
                cumulative = np.where(after > 0, factor, 1) * cumulative
            total = units @ cumulative
            lost = failures * (np.log(total / failures) + 1) if self.model.multiplier else total
            return lost - failed @ log_hazard - late * x[-1]

        with np.errstate(all="ignore"):
            return -optimize.minimize(loss, [*self.start(time), 0.0], method="BFGS").fun

    def scipy_loop(self, data: jp.Data) -> np.ndarray:
        return np.array([self.scipy_maximum(data[i]) for i in range(data.batch_shape[0])])


def gied(t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    q = np.exp(x[0]) / t
    cumulative = -np.log1p(-np.exp(-q))
    return np.log(q / t) - q + cumulative, cumulative


def burr(t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    power, log_t = np.exp(x[0]), np.log(t)
    cumulative = np.logaddexp(0, power * log_t)
    return x[0] + (power - 1) * log_t - cumulative, cumulative


def gompertz(t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return x[0] * t, t * special.exprel(x[0] * t)


def lognormal(t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    log_t = np.log(t)
    z = (log_t - x[0]) / np.exp(x[1])
    cumulative = -special.log_ndtr(-z)
    return cumulative - z * z / 2 - np.log(2 * np.pi) / 2 - x[1] - log_t, cumulative


def chen(t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    raised = t ** np.exp(x[0])
    return x[0] + np.log(raised / t) + raised, np.expm1(raised)


# Chen's bathtub distribution as a user would add it: two functions and no hints.
CHEN = jp.Lifetime(
    "Chen",
    log_hazard=lambda t, rate, power: jnp.log(rate * power) + (power - 1) * jnp.log(t) + t**power,
    cumulative_hazard=lambda t, rate, power: rate * jnp.expm1(t**power),
)
THIRTY = jp.Scheme([1, 2, 1, 0, 0, 1, 0, 1, 0, 2, 1, 0, 1, 0, 2, 1, 2, 1, 0, 2, 1, 2, 1, 0, 2, 1, 2, 1, 0, 2])
FIFTEEN = [1, 0, 1, 0, 1, 1, 2, 3, 0, 2, 0, 1, 0, 1, 2]

MAIN = Case(
    "GIED, 60 units, 30 failures",
    jp.Model(jp.GIED),
    {"shape": 0.4, "scale": 2.0, "acceleration": 2.0},
    jp.Plan.step_stress(THIRTY, 1.0),
    gied,
    lambda time: [np.log(3 * time[0])],
)
CASES = [
    MAIN,
    Case(
        "Burr XII, hybrid censoring",
        jp.Model(jp.BurrXII),
        {"shape": 1.4, "power": 0.9, "acceleration": 1.6},
        jp.Plan.step_stress(jp.Scheme(FIFTEEN, time_limit=0.9), 0.3),
        burr,
        lambda time: [0.0],
    ),
    Case(
        "Gompertz, constant stress",
        jp.Model(jp.Gompertz, "hazard"),
        {"shape": 1.0, "rate": 1.0, "acceleration": 2.0},
        jp.Plan.constant_stress(jp.Scheme(FIFTEEN), jp.Scheme(FIFTEEN)),
        gompertz,
        lambda time: [0.0],
    ),
    MAIN._replace(name="Shafay's hard design", plan=jp.Plan.step_stress(jp.Scheme([4, 2, 4, 3, 2] * 2), 0.7)),
    Case(
        "Lognormal, no multiplier",
        jp.Model(jp.LogNormal),
        {"mu": 1.0, "sigma": 1.0, "acceleration": 2.0},
        jp.Plan.step_stress(THIRTY, 1.5),
        lognormal,
        lambda time: [np.log(time).mean(), 0.0],
    ),
    Case(
        "Chen, user-defined",
        jp.Model(CHEN),
        {"rate": 0.4, "power": 0.7, "acceleration": 2.0},
        jp.Plan.step_stress(THIRTY, 0.5),
        chen,
        lambda time: [0.0],
    ),
]
