"""Tests of the mixture, against units that are drawn one by one."""

import numpy as np
import pytest
from scipy import integrate, stats

import jpalt as jp
from jpalt.simulation.contamination import Contaminated
from jpalt.simulation.simulate import draw

SHARE = 0.2


def contaminated(model, clean, replaced, plan, count=3000):
    mixture = Contaminated(model)
    return draw(mixture, mixture.values(clean, replaced, SHARE), plan, (count,), 1, 0)


@pytest.mark.parametrize("scale", [1e-4, 0.3, 1e3])
def test_order_statistics_under_step_stress(scale):
    plan = jp.Plan.step_stress(jp.Scheme.type2(10, 9), change_time=0.8)
    data = contaminated(jp.Model(jp.Weibull), {"shape": 4, "scale": 1, "acceleration": 3}, {"scale": scale}, plan)
    random = np.random.default_rng(0)
    ages = np.sort(random.weibull(4, (3000, 10)) * np.where(random.random((3000, 10)) < SHARE, scale, 1))
    lives = np.minimum(ages, 0.8) + np.maximum(ages - 0.8, 0) / 3
    for rank in (0, 2, 8):
        assert stats.ks_2samp(data.time[:, rank], lives[:, rank]).pvalue > 1e-4


def test_a_cause_claims_its_share_of_each_kind_of_unit():
    part = jp.Model(jp.Exponential, None)
    model, plan = jp.CompetingRisks({"wear": part, "shock": part}), jp.Plan.unstressed(jp.Scheme.type1(10, 0.5))
    data = contaminated(model, {"wear.rate": 1, "shock.rate": 0.5}, {"shock.rate": 20}, plan)

    def density(time):
        return (1 - SHARE) * 0.5 * np.exp(-1.5 * time) + SHARE * 20 * np.exp(-21 * time)

    shocks = int((data.failed * (data.cause == "shock")).sum())
    assert stats.binomtest(shocks, 30_000, integrate.quad(density, 0, 0.5)[0]).pvalue > 1e-4
