"""Predictive quantiles, from plain sums and from series, against a dense grid in NumPy."""

import numpy as np
import pytest
from scipy import special, stats

import jpalt as jp
from jpalt.bayes.integration.predictive import TimeToFailure

TIMES = 3.5 / -np.log1p(-((1 - (np.arange(12) + 0.5) / 12) ** (1 / 3.0)))
SHARES = np.array([1e-4, 0.005, 0.05, 0.5, 0.95, 0.995])


def exact_shares(times, rank, size, shape_prior):
    log_scale, log_shape = np.linspace(-2.5, 3.5, 900)[:, None], np.linspace(-4, 5, 1300)
    scale, shape = np.exp(log_scale), np.exp(log_shape)
    logs = stats.gamma(1.25).logpdf(scale) + log_scale + shape_prior.logpdf(shape) + log_shape
    for time in TIMES:
        logs = logs + log_shape + log_scale - scale / time + (shape - 1) * np.log(-np.expm1(-scale / time))
    weight = special.softmax(logs)
    near = weight > 1e-16
    failed = (-np.expm1(shape * np.log1p(-np.exp(-scale / time)))[near] for time in times)
    return np.array([weight[near] @ special.betainc(rank, size - rank + 1, each) for each in failed])


@pytest.mark.parametrize("tolerance", [5e-3, 2e-4])
@pytest.mark.parametrize(("rank", "size"), [(1, 1), (1, 15), (15, 15), (10, 100), (200, 400)])
@pytest.mark.parametrize(
    ("prior", "shape_prior"), [("Gamma(1.25, 1)", stats.gamma(1.25)), ("LogNormal(0, 1)", stats.lognorm(1))]
)
def test_quantiles_meet_the_tolerance_under_wide_and_narrow_noise(prior, shape_prior, rank, size, tolerance):
    priors = {"scale": "Gamma(1.25, 1)", "shape": prior}
    posterior = jp.posterior(jp.Model(jp.GIED, None), jp.Data(TIMES), priors, tolerance=tolerance)
    reached = exact_shares(posterior.predictive_quantile(SHARES, rank, size), rank, size, shape_prior)
    assert special.ndtri(reached) == pytest.approx(special.ndtri(SHARES), abs=tolerance / 0.06)


def test_wide_noise_needs_no_series(monkeypatch):
    monkeypatch.setattr(TimeToFailure, "cdf", None)
    priors = {"scale": "Gamma(1.25, 1)", "shape": "Gamma(1.25, 1)"}
    posterior = jp.posterior(jp.Model(jp.GIED, None), jp.Data(TIMES), priors)
    assert np.isfinite(posterior.predictive_quantile(SHARES[1:])).all()
