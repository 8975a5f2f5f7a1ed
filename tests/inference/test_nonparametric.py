"""Turnbull's and Aalen and Johansen's estimates, and goodness of fit and rankings for general tests."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jpalt as jp
from jpalt.inference.goodness import distances_of
from jpalt.inference.nonparametric import incidences_of

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=60)
PLAIN, LAW = jp.Model(jp.Exponential, None), jp.Model(jp.Exponential, law=jp.InversePower(1))
# A start, a width (0 for an exact failure, None for a survivor) and a count.
ROWS = st.lists(
    st.tuples(st.integers(0, 6), st.sampled_from([0, 1, 2, 4, None]), st.integers(1, 9)), min_size=1, max_size=9
)


def test_turnbull_gives_the_figures_of_his_paper():
    """Turnbull (1974), JASA 69: 44 units seen at four ages, some first seen after they had failed."""
    deaths, losses, late = [12, 6, 2, 3], [3, 2, 0, 3], [2, 4, 2, 5]
    data = jp.Data([1, 2, 3, 4] * 2, deaths + late, losses + [0] * 4, since=[0, 1, 2, 3, 0, 0, 0, 0])
    assert jp.turnbull(data).survival == pytest.approx([0.538, 0.295, 0.210, 0.095], abs=5e-4)


def test_units_seen_once_give_the_isotonic_regression():
    generator = np.random.default_rng(0)
    seen = np.sort(generator.uniform(0, 3, 400))
    failed = generator.exponential(size=400) < seen
    found = jp.turnbull(jp.Data(seen, failed * 1, 1 - failed, since=np.where(failed, 0, seen)))
    expected = optimize.isotonic_regression(failed * 1.0).x
    np.testing.assert_allclose(1 - found.survival, expected[np.searchsorted(seen, found.time)], atol=1e-7)
    assert len(found.time) == len(np.unique(expected[expected > 0].round(9)))


@SEEDED
@given(ROWS)
def test_no_distribution_is_likelier_than_turnbulls(rows):
    """The likelihood is concave, so it is at its maximum if moving mass to no time would raise it."""
    rows = [(start + (not width), width, count) for start, width, count in rows]
    since, time = np.array([(start, start + (width or 0)) for start, width, _ in rows], float).T
    counts, alive = np.array([count for *_, count in rows]), np.array([width is None for _, width, _ in rows])
    found = jp.turnbull(jp.Data(time, counts * ~alive, counts * alive, since=since))

    def holds(at):
        lower, upper = since[:, None], time[:, None]
        return np.where(alive[:, None], at > upper, np.where(lower == upper, at == upper, (lower < at) & (at <= upper)))

    chances = holds(np.append(found.time, 99)) @ -np.diff([1, *found.survival, 0])
    assert ((counts / chances) @ holds(np.arange(0.5, 13, 0.5))).max() <= counts.sum() * (1 + 1e-7)


def test_arms_at_levels_stay_apart():
    curve = jp.kaplan_meier(jp.Data([1, 2, 1], 1, [0, 0, 3], stress=[5, 5, 7])).to_frame()
    assert curve[["stress", "survival"]].to_numpy().tolist() == [[5, 0.5], [5, 0], [7, 0.75]]
    circuits = jp.load_dataset("new_technology")
    assert jp.turnbull(circuits).survival == pytest.approx(np.array([49, 46, 41, 46, 19, 3]) / 50)
    with pytest.raises(jp.InputError, match=r"jp\.turnbull"):
        jp.kaplan_meier(circuits)


def test_incidences_worked_by_hand():
    data = jp.Data([1, 2, 3, 4, 5], [1, 0, 1, 1, 0], [0, 1, 0, 0, 1], cause=["a", None, "b", "a", None])
    time, shares = incidences_of(data.observations, 2)
    # 4/5 survive the first failure, and each later one is a third of those.
    assert time.tolist() == [1, 3, 4]
    np.testing.assert_allclose(shares, [[1 / 5, 1 / 5, 1 / 5 + 4 / 15], [0, 4 / 15, 4 / 15]])
    masked = jp.Data([1, 2, 3], cause=["a", None, "b"])
    np.testing.assert_allclose(incidences_of(masked.observations, 2)[1][:, -1], [0.5, 0.5])
    assert incidences_of(jp.Data([2, 3], since=[0, 1], cause=["a", "b"]).observations, 2) is None


def test_residuals_under_a_law_are_rate_times_exposure():
    data = jp.Data([1, 2.5, 3, 3.5, 4], stress=jp.Stress([1, 2], [2]))
    fit = jp.fit(LAW, data)
    exposure = np.minimum(data.time, 2) + 2 ** fit.params["exponent"] * np.maximum(data.time - 2, 0)
    np.testing.assert_allclose(fit.residuals, fit.params["rate"] * exposure)


def test_the_distance_of_inspected_data_worked_by_hand():
    # Of the 18 units that began an interval, 6 failed in it: the fit survives each with the chance 2 / 3.
    test = jp.fit(PLAIN, jp.Data([1, 2], [2, 4], [0, 4], since=[0, 1])).goodness_of_fit(0)
    assert test.distance == pytest.approx(0.8 - 2 / 3) and math.isnan(test.classical_p_value)


def test_p_values_of_inspected_levels_are_uniform_and_expose_a_wrong_family():
    scheme = jp.Scheme.timed(units=60, times=[0.2, 0.5, 1, 1.5], removals=[5, 5, 0, 0], inspected=True)
    plan = jp.Plan.of((scheme, jp.Stress(1)), (scheme, jp.Stress(2)))
    fit = jp.fit(LAW, jp.simulate(LAW, {"rate": 0.7, "exponent": 1}, plan, 150, seed=1))
    # The quick way for resamples, and Turnbull's estimate itself.
    few = jp.fit(LAW, fit.data[:30])
    quick, slow = (
        distances_of(few._fits, ["kolmogorov_smirnov"], [jp.Stress(1), jp.Stress(2)], replayed)
        for replayed in (True, False)
    )
    np.testing.assert_allclose(quick, slow, atol=1e-7)
    np.testing.assert_allclose(slow[..., 0], slow[..., 1:].max(-1))
    assert stats.kstest(fit.goodness_of_fit(99).p_value, "uniform").pvalue > 0.01
    worn = jp.Data(
        [0.2, 0.5, 1] * 2, [0, 3, 40, 2, 45, 13], [0, 0, 17, 0, 0, 0], since=[0, 0.2, 0.5] * 2, stress=[1] * 3 + [2] * 3
    )
    assert jp.fit(LAW, worn).goodness_of_fit(99).p_value == 0.01


def test_laws_are_ranked():
    # Mean lives of 16, 4 and 1: exactly a power of the level, so the law loses nothing to free factors.
    data = jp.Data([8, 24, 2, 6, 0.5, 1.5], stress=[1, 1, 2, 2, 4, 4])
    table = jp.compare(data, [jp.Exponential], ["time", None]).to_frame().set_index("law")
    best = 12 + 4 * math.log(16 * 4)
    assert table.index[0] == "InversePower(1)" and "Arrhenius(1)" not in table.index
    assert table.aic[["InversePower(1)", "FreeFactors([1, 2, 4])"]].tolist() == pytest.approx([best + 4, best + 6])
    assert table.aic["none"] == pytest.approx(14 + 12 * math.log(7))
    with pytest.raises(jp.InputError, match="no levels"):
        jp.compare(jp.Data([1, 2]), laws=jp.LogLinear(1))


def test_causes_are_ranked_as_competing_risks():
    data = jp.Data([1, 2, 3, 4], cause=["a", "a", "a", "b"])
    shared = jp.CompetingRisks({"a": PLAIN, "b": PLAIN}, shared=["rate"])
    ranking = jp.compare(data, [jp.Exponential], models=[shared])
    assert [each.log_likelihood for each in ranking.fits] == pytest.approx(
        [4 * math.log(0.2) - 4, 3 * math.log(0.3) + math.log(0.1) - 4]
    )
    for options, complaint in (({"models": [PLAIN]}, "leaves out the causes"), ({"shared": ["rat"]}, "'rate'")):
        with pytest.raises(jp.InputError, match=complaint):
            jp.compare(data, [jp.Exponential], **options)
