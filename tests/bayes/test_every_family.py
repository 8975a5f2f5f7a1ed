"""The posterior of every built-in family under both effects, against a dense grid over SciPy's distributions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import jpalt as jp

CHANGE = 1.0
TIMES = np.array([0.35, 0.6, 0.8, 0.95, 1.1, 1.25, 1.5, 1.9])
CENSORED = np.array([0, 1, 0, 0, 1, 0, 0, 2])


def gied(shape, scale):
    def logsf(t):
        return shape * np.log1p(-stats.invgamma.cdf(t, 1, scale=scale))

    def logpdf(t):
        return np.log(shape) + stats.invgamma.logpdf(t, 1, scale=scale) + logsf(t) * (1 - 1 / shape)

    return SimpleNamespace(logsf=logsf, logpdf=logpdf)


FAMILIES = {
    "Exponential": lambda rate: stats.expon(scale=1 / rate),
    "Weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "Gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "LogNormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "LogLogistic": lambda shape, scale: stats.fisk(shape, scale=scale),
    "Gompertz": lambda shape, rate: stats.gompertz(rate / shape, scale=1 / shape),
    "BurrXII": lambda shape, power: stats.burr12(power, shape),
    "ScaledBurrXII": lambda shape, power, scale: stats.burr12(power, shape, scale=scale),
    "GIED": gied,
}


def log_survival_and_density(law, effect, pace, time):
    if time <= CHANGE:
        return law.logsf(time), law.logpdf(time)
    if effect == "time":
        age = CHANGE + pace * (time - CHANGE)
        return law.logsf(age), law.logpdf(age) + np.log(pace)
    log_survival = law.logsf(CHANGE) + pace * (law.logsf(time) - law.logsf(CHANGE))
    return log_survival, np.log(pace) + law.logpdf(time) - law.logsf(time) + log_survival


@pytest.mark.parametrize("effect", ["time", "hazard"])
@pytest.mark.parametrize("family", FAMILIES)
def test_means_intervals_and_a_prediction(dense_grid, family, effect):
    model = jp.Model(getattr(jp, family), effect)

    def law_of(params):
        return FAMILIES[family](*(params[name] for name in model.parameters[:-1]))

    def log_density(params):
        total, law = sum(7 * np.log(x) - 6 * x for x in params.values()), law_of(params)
        for time, censored in zip(TIMES, CENSORED, strict=True):
            log_survival, log_pdf = log_survival_and_density(law, effect, params["acceleration"], time)
            total = total + log_pdf + censored * log_survival
        return total

    nodes = 30 if len(model.parameters) > 3 else 45
    exact = dense_grid(log_density, dict.fromkeys(model.parameters, np.linspace(-2.9, 1.8, nodes)))
    post = jp.posterior(model, jp.Data(TIMES, 1, CENSORED, CHANGE), dict.fromkeys(model.parameters, "Gamma(8, 6)"))
    exact.check(post)
    time = post.predictive_quantile(0.9, 1, 3, change_time=CHANGE)
    with np.errstate(all="ignore"):
        log_survival = log_survival_and_density(law_of(exact.params), effect, exact.params["acceleration"], time)[0]
    assert exact.mean(np.exp(3 * log_survival)) == pytest.approx(0.1, abs=2e-4)
