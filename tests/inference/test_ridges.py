"""Limits along a ridge, against the simpler family that the ridge leads to."""

import math

import numpy as np
import pytest

import jpalt as jp

CHANGE = 0.7


def test_a_lomax_tends_to_the_exponential():
    random = np.random.default_rng(2)
    # The last sample has a heavy tail, and so a maximum.
    lives = np.vstack([1.3 * random.weibull(2, (8, 60)), random.pareto(1, 60)])
    times = np.where(lives > CHANGE, CHANGE + (lives - CHANGE) / 2, lives)
    at_use = (times <= CHANGE).sum(1) / np.minimum(times, CHANGE).sum(1)
    stressed = (times > CHANGE).sum(1) / np.maximum(times - CHANGE, 0).sum(1)

    fit = jp.fit(jp.Model(jp.Lomax), jp.Data(times, change_time=CHANGE))
    assert fit.status.tolist() == ["ridge"] * 8 + ["converged"]
    assert fit.limit("acceleration")[:8] == pytest.approx((stressed / at_use)[:8], rel=3e-4)
    assert fit.limit(jp.Reliability([0.2, 1.0]))[:8] == pytest.approx(np.exp(-np.outer(at_use, [0.2, 1]))[:8], rel=3e-4)
    assert fit.limit("shape").tolist() == [math.inf] * 8 + [fit.params["shape"][8]]
    assert np.isnan(fit.params["acceleration"][:8]).all()
    with pytest.warns(jp.JpaltWarning, match="shape goes to infinity and scale goes to infinity"):
        jp.fit(fit.model, fit.data[0])


def test_without_a_failure_under_stress_the_acceleration_goes_to_zero():
    data = jp.Data([[1, 2, 3], [1, 2, 3]], failed=[[1, 1, 0], [0, 0, 0]], censored=[0, 0, 3], change_time=2.5)
    fit = jp.fit(jp.Model(jp.Exponential), data)
    assert fit.limit("acceleration") == pytest.approx([0, math.nan], nan_ok=True)
    assert fit.limit("rate") == pytest.approx([2 / (1 + 2 + 3 * 2.5), math.nan], rel=3e-4, nan_ok=True)


def test_a_parameter_that_the_ridge_leaves_free_has_no_limit():
    plain = jp.Model(jp.Exponential, None)
    model = jp.CompetingRisks({"seen": plain, "unseen": jp.Model(jp.Weibull, None)})
    fit = jp.fit(model, jp.Data([[1, 2, 5]], cause="seen"))
    assert fit.limit("seen.rate") == pytest.approx([3 / 8], rel=3e-4)
    assert not np.isfinite(fit.limit("unseen.shape")).any()
