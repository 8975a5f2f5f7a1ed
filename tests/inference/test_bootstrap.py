import math

import numpy as np
import pytest
from scipy import stats
from shared_examples import EXPONENTIAL, GIED, HARD_PLAN, PLAIN_EXPONENTIAL, SOLAR, WEIBULL

import jpalt as jp
from jpalt.inference import bootstrap
from jpalt.model.plan.from_data import evident_plan

PLAN = jp.Plan.unstressed(jp.Scheme([0, 0, 3, 0, 3, 0, 0, 5]))
DATA = PLAN.observe([0.19, 0.78, 0.96, 1.31, 2.78, 4.85, 6.5, 7.35])
PIVOT = stats.gamma(8, scale=1 / 8)  # of the true rate over its estimate


def test_every_method_matches_the_exponential_pivot():
    fit = jp.fit(PLAIN_EXPONENTIAL, DATA)
    rate, resampled = fit.params["rate"], fit.bootstrap(100_000, seed=1)
    ends = PIVOT.ppf([0.05, 0.95])
    for method, expected in [("percentile", rate / ends[::-1]), ("t", rate * ends), ("bca", rate * ends)]:
        got, life = resampled.intervals(["rate", jp.Reliability(2)], [0.9], [method])
        assert [got.lower, got.upper] == pytest.approx(expected, rel=0.012), method
        assert [life.upper, life.lower] == pytest.approx(np.exp(-2 * expected), rel=0.005), method
    assert resampled.bias("rate").bias == pytest.approx(rate / 7, rel=0.03)
    assert resampled.bias("rate").corrected == pytest.approx(rate * 6 / 7, rel=0.005)
    assert (resampled.source, resampled.missing) == ("plan", 0)


def test_a_batch_covers_at_the_exact_rate_whether_or_not_its_resamples_are_kept(monkeypatch):
    fit = jp.fit(PLAIN_EXPONENTIAL, jp.simulate(PLAIN_EXPONENTIAL, {"rate": 2.0}, PLAN, 2000, seed=1))
    kept = fit.bootstrap(199, seed=2).interval("rate", 0.9, "t")
    assert np.mean((kept.lower < 2) & (kept.upper > 2)) == pytest.approx(0.9, abs=0.02)
    monkeypatch.setattr(bootstrap, "_MOST_KEPT", 0)
    streamed = fit.bootstrap(199, seed=2)
    assert np.array_equal(streamed.interval("rate", 0.9, "t").upper, kept.upper)
    assert not streamed._kept


def test_resamples_without_a_maximum_are_counted_and_warned_of():
    fit = jp.fit(EXPONENTIAL, jp.Plan.step_stress(jp.Scheme.complete(8), 1).observe([0.5, 1.5, 2, 2, 3, 3, 4, 5]))
    resampled = fit.bootstrap(4000, seed=1)
    assert resampled.missing / 4000 == pytest.approx(math.exp(-8 * fit.params["rate"]), abs=0.025)
    assert np.isnan(resampled.values("rate")).sum() == resampled.status_counts["ridge"] == resampled.missing
    with pytest.warns(jp.JpaltWarning, match=f"{resampled.missing:,} of 4,000 resamples have no maximum"):
        assert not resampled.interval("acceleration").reliable


def test_a_sample_without_a_fit_does_not_spoil_the_others():
    times = [[0.1, 0.2, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6, 0.65], jp.load_dataset("shafay_example").time]
    resampled = jp.fit(GIED, HARD_PLAN.observe(times)).bootstrap(200)
    with pytest.warns(jp.JpaltWarning):
        got = resampled.interval("scale")
    assert np.isnan(got.lower).tolist() == [True, False]


def test_a_fixed_parameter_stays_fixed():
    resampled = jp.fit(WEIBULL, SOLAR, fixed={"shape": 1}).bootstrap(100)
    assert (resampled.values("shape") == 1).all()
    assert [(each.lower, each.upper) for each in resampled.intervals(["shape"], methods=["t", "bca"])] == [(1, 1)] * 2


@pytest.mark.parametrize(
    ("data", "plan"),
    [
        (jp.Data([3, 1, 2]), jp.Plan.unstressed(jp.Scheme.complete(3))),
        (jp.Data([1, 2, 2], [1, 2, 0], [3, 0, 4], 1.5), jp.Plan.step_stress(jp.Scheme([3, 0, 4]), 1.5)),
        (jp.Data(*SOLAR.rows), jp.Plan.step_stress(jp.Scheme.type1(35, 6), 5)),
        (jp.Data([1, 2], 1, [2, 0], [0, math.inf]), jp.Plan.constant_stress(jp.Scheme([0]), jp.Scheme([2]))),
        (jp.Data([[1, 2], [3, 4]], 1, [2, 0]), jp.Plan.unstressed(jp.Scheme([2, 0]))),
        (jp.Data([[1, 2], [4, 3]], 1, [2, 0]), None),
        (jp.Data([1, 2, 3], [1, 0, 1], [0, 1, 0]), None),
        (jp.Data([1, 2, 3], [1, 1, 0], [2, 0, 1]), None),
        (jp.Data([1, 2], change_time=[0.5, 0.7]), None),
    ],
)
def test_a_plan_is_inferred_only_where_it_is_evident(data, plan):
    assert evident_plan(data) == plan


def test_without_a_plan_units_are_resampled_as_scipy_does():
    rng = np.random.default_rng(0)
    time, failed = rng.exponential(size=40), rng.random(40) < 0.7
    resampled = jp.fit(PLAIN_EXPONENTIAL, jp.Data(time, failed, ~failed)).bootstrap(30_000)
    assert resampled.source == "units"
    for method in ("percentile", "bca"):
        options = {"paired": True, "method": method, "n_resamples": 30_000, "random_state": rng}
        expected = stats.bootstrap((time, failed), lambda t, d, axis: d.sum(axis) / t.sum(axis), **options)
        got = resampled.interval("rate", method=method)
        assert [got.lower, got.upper] == pytest.approx(list(expected.confidence_interval), rel=0.015)
