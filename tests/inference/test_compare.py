import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats
from shared_examples import LOMAX, PLAIN_EXPONENTIAL

import jpalt as jp
from jpalt.inference.compare import names_of
from jpalt.inference.usual_laws import usual_laws

BEARINGS = jp.load_dataset("ball_bearings")
RELEASED = ["lifetime", "effect", "status", "log_likelihood", "aic", "delta_aic", "weight", "bic"]


def test_the_row_of_an_exponential_worked_by_hand():
    ranking = jp.compare(BEARINGS, [jp.Exponential])
    row = ranking.to_frame().iloc[0]
    n, mean = 23, BEARINGS.time.mean()
    deviance = 2 * n * (math.log(mean) + 1)
    exact = stats.kstest(BEARINGS.time, stats.expon(scale=mean).cdf, method="exact")
    expected = {
        "aic": deviance + 2,
        "aicc": deviance + 2 * n / (n - 2),
        "bic": deviance + math.log(n),
        "hqic": deviance + 2 * math.log(math.log(n)),
        "rate_estimate": 1 / mean,
        "rate_stderr": 1 / mean / math.sqrt(n),
        "ks_distance": exact.statistic,
        "ks_exact_p_value": exact.pvalue,
        "cvm_distance": stats.cramervonmises(BEARINGS.time, stats.expon(scale=mean).cdf).statistic,
    }
    assert row[list(expected)].tolist() == pytest.approx(list(expected.values()))
    assert list(json.loads(ranking.to_json())["columns"])[:8] == RELEASED
    assert math.isnan(row["ks_p_value"]) and "too kind" in repr(ranking)
    assert repr(pickle.loads(pickle.dumps(ranking))) == repr(ranking)


def test_its_bootstrap_is_that_of_each_test_alone():
    ranking = jp.compare(BEARINGS, [jp.Exponential], resamples=500, seed=3)
    alone = ranking.best.goodness_of_fit(500, 3, statistic="anderson_darling")
    assert ranking.to_frame()["ad_p_value"].tolist() == [alone.p_value]
    assert "too kind" not in repr(ranking)
    with pytest.raises(jp.InputError, match="resamples"):
        jp.compare(BEARINGS, [jp.Exponential], resamples=1)


def test_criteria_that_too_few_units_do_not_have():
    row = jp.compare(jp.Data([1, 2]), [jp.Exponential]).to_frame().iloc[0]
    assert math.isnan(row["aicc"]) and math.isnan(row["hqic"])


def test_a_ridge_is_ranked_by_the_family_that_it_tends_to():
    ranking = jp.compare(BEARINGS, [LOMAX, jp.Exponential])
    table = ranking.to_frame()
    assert table["status"].tolist() == ["converged", "ridge"]
    assert table["delta_aic"].tolist() == pytest.approx([0, 2], abs=1e-5)
    assert "ranked by the log-likelihood that is approached" in repr(ranking)
    assert jp.compare(BEARINGS, [LOMAX]).best is None


def test_an_unbounded_likelihood_has_no_limit_and_comes_last():
    # With all failures at one time, the density there grows with the Weibull's shape.
    ranking = jp.compare(jp.Data([3.0] * 23), [jp.Weibull, jp.Exponential])
    table = ranking.to_frame()
    assert table["status"].tolist() == ["converged", "ridge"] and math.isnan(table["aic"][1])
    assert "not seen to settle" in repr(ranking)


def test_named_stresses_and_categories_are_ranked_and_replayed():
    # Each arm's mean life is its one time, and these are exactly 16 / V^2, halved for the maker B.
    stress = {"V": np.repeat([1, 2, 4, 1], 2), "maker": ["A"] * 6 + ["B"] * 2}
    data = jp.Data([8, 24, 2, 6, 0.5, 1.5, 4, 12], stress=stress)
    laws = usual_laws(data)
    assert [type(law.laws["V"]) for law in laws] == [jp.InversePower, jp.LogLinear, jp.FreeFactors]
    assert {law.laws["maker"] for law in laws} == {jp.FreeFactors(["A", "B"])}
    ranking = jp.compare(data, [jp.Exponential], ["time"], laws=dict(laws[0].laws))
    assert ranking.to_frame()["log_likelihood"][0] == pytest.approx(-8 - 2 * math.log(16 * 4 * 8))
    test = ranking.best.goodness_of_fit(20)
    assert len(test.arms) == 4 and test.arms["V = 1, maker = B"].distance == pytest.approx(1 - math.exp(-0.5))
    assert all(0 < arm.p_value <= 1 for arm in test.arms.values())


def test_a_ramp_from_zero_is_tried_under_a_power_law():
    data = jp.Data([4, 5, 1], stress=[jp.Stress.ramp(1), jp.Stress.ramp(1), jp.Stress.ramp(10)])
    assert usual_laws(data) == [jp.InversePower(4), jp.LogLinear(4)]


def test_varying_parameters_and_copulas_are_named():
    varying = jp.Model(jp.Weibull, None, varying={"scale": jp.InversePower(2)})
    assert names_of(varying) == ("Weibull", None, "scale by InversePower(2)")
    joined = jp.CompetingRisks({"a": PLAIN_EXPONENTIAL, "b": PLAIN_EXPONENTIAL}, copula="gumbel")
    assert names_of(joined) == ("Exponential (Gumbel copula)", None)
