"""The tests that the fitting benchmarks simulate, each with a NumPy likelihood for SciPy to maximise."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jpalt as jp

Hazards = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
Loss = Callable[[np.ndarray], float]
OVERFLOWED = 1e10


class Case(NamedTuple):
    """`hazards(t, x)` gives log h and H at unbounded coordinates x, with any multiplier left out."""

    name: str
    model: jp.Model | jp.CompetingRisks
    params: dict[str, float]
    plan: jp.Plan
    hazards: Hazards | None
    start: Callable[[np.ndarray], list[float]]
    loss: Callable[[jp.Data], Loss] | None = None  # in place of `hazards`, for a test that is not of two levels
    thinning: int = 1  # a slow case is timed on fewer samples, by this factor
    fixed: dict[str, float] | None = None

    def draw(self, replicates: int | None, seed: int = 1) -> jp.Data:
        return jp.simulate(self.model, self.params | (self.fixed or {}), self.plan, replicates, seed)

    def scipy_maximum(self, data: jp.Data) -> float:
        """The log-likelihood that BFGS reaches for one sample, with the multiplier profiled out as in jpalt."""
        loss = (self.loss or self._two_level_loss)(data)

        def finite_loss(x: np.ndarray) -> float:
            """A long step can overflow, and the line search comes back from a large number but not from NaN."""
            value = loss(x)
            return value if np.isfinite(value) else OVERFLOWED

        with np.errstate(all="ignore"):
            return -optimize.minimize(finite_loss, [*self.start(data.time), 0.0], method="BFGS").fun

    def _two_level_loss(self, data: jp.Data) -> Loss:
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

        return loss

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


def exponentiated_weibull(t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shape, power, scale = np.exp(x[:3])
    raised = (t / scale) ** power
    log_base = np.log(-np.expm1(-raised))
    cumulative = -np.log(-np.expm1(shape * log_base))
    return np.log(shape * power * raised / t) - raised + (shape - 1) * log_base + cumulative, cumulative


def nested(t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The family `NESTED`, by the chain rule from the inside out."""
    b, rate, theta, a = np.exp(x[:4])
    log_ratio = -np.log1p(np.expm1(rate * t) / b)
    inner = -np.expm1(theta * log_ratio)
    log_inner_slope = np.log(theta * rate / b) + rate * t + (theta + 1) * log_ratio
    log_density = np.log(a) + (a - 1) * np.log(inner) + log_inner_slope - inner**a - np.log(-np.expm1(-1))
    cumulative = -np.log(np.expm1(1 - inner**a) / np.expm1(1))
    return log_density + cumulative, cumulative


def weibull_loss(failed: np.ndarray, units: np.ndarray, log_age: np.ndarray, log_factor: np.ndarray, x: float) -> float:
    """Minus the log-likelihood at the log shape x, with the scale profiled out."""
    shape, failures = np.exp(x), failed.sum()
    lost = failures * (np.log(units @ np.exp(shape * log_age) / failures) + 1)
    return lost - failed @ (x + (shape - 1) * log_age + log_factor)


def arrhenius_loss(data: jp.Data) -> Loss:
    feature = (1 / 323.15 - 1 / data.stress.levels[0]) / 8.617333262e-5
    failed, units, log_time = data.failed * 1.0, data.failed + data.censored * 1.0, np.log(data.time / 1000)
    unit = failed.sum() * np.log(1000)
    return lambda x: weibull_loss(failed, units, log_time + x[1] * feature, x[1] * feature, x[0]) + unit


def steps_loss(data: jp.Data) -> Loss:
    features, edges = np.log([1, 1.5, 2]), np.array([0, *STEPS.changes, np.inf])
    spent, own = np.diff(np.minimum(edges, data.time[:, None])), features[np.searchsorted(edges, data.time) - 1]
    failed, units = data.failed * 1.0, data.failed + data.censored * 1.0
    return lambda x: weibull_loss(failed, units, np.log(spent @ np.exp(x[1] * features)), x[1] * own, x[0])


def inspected_loss(data: jp.Data) -> Loss:
    ends, failed, censored = np.array([data.since, data.time]), data.failed * 1.0, data.censored * 1.0
    before, after = np.minimum(ends, 1), np.maximum(ends - 1, 0)

    def loss(x: np.ndarray) -> float:
        start, end = ((before + np.exp(x[2]) * after) / np.exp(x[1])) ** np.exp(x[0])
        return censored @ end - special.xlogy(failed, np.exp(-start) - np.exp(-end)).sum()

    return loss


def causes_loss(data: jp.Data) -> Loss:
    before, after, late = np.minimum(data.time, 1), np.maximum(data.time - 1, 0), data.time > 1
    failed, units = (
        [data.failed * (data.cause == cause) * 1.0 for cause in data.causes],
        data.failed + data.censored * 1.0,
    )

    def loss(x: np.ndarray) -> float:
        pairs = zip(failed, x[:2], x[2:], strict=True)
        return sum(weibull_loss(own, units, np.log(before + np.exp(b) * after), late * b, a) for own, a, b in pairs)

    return loss


def two_stresses_loss(data: jp.Data) -> Loss:
    (level,) = data.stress.levels
    heat = (1 / 323.15 - 1 / level["T"]) / 8.617333262e-5
    voltage = np.log(level["V"] / 10)
    failed = data.failed * 1.0
    units = failed + data.censored
    log_time = np.log(data.time / 1000)
    unit = failed.sum() * np.log(1000)

    def loss(x: np.ndarray) -> float:
        log_factor = x[1] * heat + x[2] * voltage
        return weibull_loss(failed, units, log_time + log_factor, log_factor, x[0]) + unit

    return loss


def ramp_loss(data: jp.Data) -> Loss:
    """Under an inverse power n and a ramp from 0, the age is the time, times the factor then, over n + 1."""
    (rate,) = data.stress.slopes
    log_level = np.log(rate * data.time / 50)
    log_time = np.log(data.time)
    failed = data.failed * 1.0
    units = failed + data.censored

    def loss(x: np.ndarray) -> float:
        log_factor = np.expm1(x[1]) * log_level
        return weibull_loss(failed, units, log_time + log_factor - x[1], log_factor, x[0])

    return loss


def clayton_loss(data: jp.Data) -> Loss:
    before = np.minimum(data.time, 1)
    after = np.maximum(data.time - 1, 0)
    is_late = data.time > 1
    failed = np.array([data.failed * (data.cause == cause) * 1.0 for cause in data.causes])
    survivors = data.censored * 1.0
    weights = survivors + (1 + DEPENDENCE) * failed.sum(0)

    def loss(x: np.ndarray) -> float:
        log_shape, log_scale, log_factor = x.reshape(3, 2, 1)
        log_age = np.log(before + np.exp(log_factor) * after)
        log_own = np.exp(log_shape) * (log_age - log_scale)
        own = DEPENDENCE * np.exp(log_own)
        whole = np.log(np.exp(own).sum(0) - 1) / DEPENDENCE
        return weights @ whole - np.sum(failed * (log_shape + log_own - log_age + is_late * log_factor + own))

    return loss


# Chen's bathtub distribution as a user would add it: two functions and no hints.
CHEN = jp.Lifetime(
    "Chen",
    log_hazard=lambda t, rate, power: jnp.log(rate * power) + (power - 1) * jnp.log(t) + t**power,
    cumulative_hazard=lambda t, rate, power: rate * jnp.expm1(t**power),
)
# Four parameters in nested transformations, as papers build new families. Many of its samples lie on a ridge.
NESTED = jp.Lifetime.from_formula("Nested", cdf="(1-exp(-(1-(b/(b+exp(l*t)-1))^th)^a))/(1-exp(-1))")
THIRTY = jp.Scheme([1, 2, 1, 0, 0, 1, 0, 1, 0, 2, 1, 0, 1, 0, 2, 1, 2, 1, 0, 2, 1, 2, 1, 0, 2, 1, 2, 1, 0, 2])
STEPS = jp.Stress([2, 3, 4], changes=[0.7, 1.0])
DEPENDENCE = 1.5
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
    Case(
        "Arrhenius, three levels",
        jp.Model(jp.Weibull, law=jp.Arrhenius(323.15)),
        {"shape": 1.5, "scale": 50_000.0, "activation_energy": 0.6},
        jp.Plan.of(*((jp.Scheme.type2(20, 10), jp.Stress(kelvin)) for kelvin in (353.15, 373.15, 393.15))),
        None,
        lambda time: [0.0],
        arrhenius_loss,
    ),
    Case(
        "Inverse power, three steps",
        jp.Model(jp.Weibull, law=jp.InversePower(2)),
        {"shape": 1.5, "scale": 2.0, "exponent": 2.0},
        jp.Plan.of((THIRTY, STEPS)),
        None,
        lambda time: [0.0],
        steps_loss,
    ),
    Case(
        "Inspected eight times",
        jp.Model(jp.Weibull),
        {"shape": 1.5, "scale": 2.0, "acceleration": 2.0},
        jp.Plan.step_stress(jp.Scheme.timed(60, np.arange(1, 9) / 4, [2] * 7 + [0], inspected=True), 1.0),
        None,
        lambda time: [0.0, 0.0],
        inspected_loss,
    ),
    Case(
        "Two causes",
        jp.CompetingRisks(dict.fromkeys("ab", jp.Model(jp.Weibull))),
        {"a.shape": 1.0, "a.scale": 4.0, "a.acceleration": 2.0, "b.shape": 2.0, "b.scale": 2.2, "b.acceleration": 3.0},
        jp.Plan.step_stress(jp.Scheme.type2(60, 50), 1.0),
        None,
        lambda time: [0.0, 0.0, 0.0],
        causes_loss,
    ),
    Case(
        "Two stresses",
        jp.Model(jp.Weibull, law={"T": jp.Arrhenius(323.15), "V": jp.InversePower(10)}),
        {"shape": 1.5, "scale": 50_000.0, "T.activation_energy": 0.6, "V.exponent": 2.0},
        jp.Plan.of(*((jp.Scheme.type2(15, 8), {"T": t, "V": v}) for t in (353.15, 393.15) for v in (15, 25))),
        None,
        lambda time: [0.0, 0.0],
        two_stresses_loss,
    ),
    Case(
        "Two ramps",
        jp.Model(jp.Weibull, law=jp.InversePower(50)),
        {"shape": 1.5, "scale": 2.0, "exponent": 3.0},
        jp.Plan.of(*((jp.Scheme.type2(30, 15), jp.Stress.ramp(rate)) for rate in (10, 100))),
        None,
        lambda time: [0.0],
        ramp_loss,
    ),
    Case(
        "Two causes, Clayton copula",
        jp.CompetingRisks(dict.fromkeys("ab", jp.Model(jp.Weibull)), copula="clayton"),
        {"a.shape": 1.0, "a.scale": 4.0, "a.acceleration": 2.0, "b.shape": 2.0, "b.scale": 2.2, "b.acceleration": 3.0},
        jp.Plan.step_stress(jp.Scheme.type2(60, 50), 1.0),
        None,
        lambda time: [0.0, 0.0, 1.0, 1.0, 0.0],
        clayton_loss,
        thinning=4,
        fixed={"dependence": DEPENDENCE},
    ),
    Case(
        "Exponentiated Weibull",
        jp.Model(jp.ExponentiatedWeibull),
        {"shape": 1.5, "power": 1.2, "scale": 2.0, "acceleration": 2.0},
        jp.Plan.step_stress(jp.Scheme([1] * 20), 1.2),
        exponentiated_weibull,
        lambda time: [0.0, 0.0, np.log(time.mean())],
        thinning=16,
    ),
    Case(
        "Formula with four parameters",
        jp.Model(NESTED, "hazard"),
        {"b": 2.0, "l": 0.8, "th": 1.2, "a": 1.5, "acceleration": 2.0},
        jp.Plan.constant_stress(*[jp.Scheme("10, 0*29", group_size=2)] * 2),
        nested,
        lambda time: [0.0] * 4,
        thinning=128,
    ),
]
