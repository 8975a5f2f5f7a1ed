"""The plots that papers print, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from scipy import stats

import jpalt as jp

PLAIN = jp.Model(jp.Exponential, None)


@pytest.fixture(scope="module")
def censored():
    """Two failures in 10 of time, so the rate is 0.2. The Kaplan-Meier estimate falls to 3/4 and then to 3/8."""
    return jp.fit(PLAIN, jp.Data([1, 2, 3, 4], [1, 0, 1, 0], [0, 1, 0, 1]))


def test_pp_qq_and_residuals_of_a_small_sample(censored, ax, drawn):
    time, share, exact = np.array([1, 3]), np.array([0.125, 0.4375]), stats.expon(scale=5)
    expected = {
        jp.plot_pp: (exact.cdf(time), share),
        jp.plot_qq: (exact.ppf(share), time),
        jp.plot_residuals: (stats.expon.ppf(share), time / 5),
    }
    for plot, points in expected.items():
        ax.clear()
        assert plot(censored, ax=ax) is ax
        np.testing.assert_allclose(drawn(ax, "failures")[0].T, points, 1e-7)


def test_total_time_on_test_counts_the_censored_units_time(ax, drawn):
    jp.plot_ttt(jp.Data([1, 2, 3, 4, 6], [1, 0, 2, 1, 0], [0, 1, 0, 0, 1]), ax=ax)
    # The six units have run for 6, 15 and 17 by the failures at 1, 3 and 4.
    np.testing.assert_allclose(drawn(ax, "ttt")[0], [[0, 0], [1 / 4, 6 / 17], [3 / 4, 15 / 17], [1, 1]])
    with pytest.raises(jp.InputError, match="inspected"):
        jp.plot_ttt(jp.Data([1, 3], since=[0, 2]), ax=ax)


def test_total_time_on_test_tends_to_the_weibulls_transform(ax, drawn):
    jp.plot_ttt(jp.Data(stats.weibull_min(2).ppf((np.arange(5000) + 0.5) / 5000)), ax=ax)
    share, scaled = drawn(ax, "ttt")[0][:-1].T
    np.testing.assert_allclose(scaled, stats.gamma(0.5).cdf(-np.log1p(-share)), atol=5e-3)


def test_density_and_hazard_jump_at_the_change(step_fit, ax, drawn):
    jp.plot_hazard(step_fit, ax=ax)
    time, hazard = drawn(ax, "fit")[0].T
    rate = np.where(time > 6, 15 / 32, 3 / 32)
    np.testing.assert_allclose(hazard, rate, 1e-7)
    assert np.isclose(time, 6).sum() == 2
    ax.clear()
    jp.plot_density(step_fit, ax=ax)
    survival = np.exp(-3 / 32 * (np.minimum(time, 6) + 5 * np.maximum(time - 6, 0)))
    np.testing.assert_allclose(drawn(ax, "fit")[0][:, 1], rate * survival, 1e-7)
    heights, edges, _ = ax.patches[0].get_data()
    assert edges[-1] == 8.5
    counts = np.histogram(step_fit.data.time, edges, weights=step_fit.data.failed)[0]
    np.testing.assert_allclose(heights, counts / 28 / np.diff(edges))


def test_contours_are_where_the_likelihood_has_fallen_by_half_of_chi_squared(step_fit, ax):
    jp.plot_contours(step_fit, ax=ax, levels=[0.99, 0.5])
    for path, level in zip(ax.collections[0].get_paths(), (0.5, 0.99), strict=True):
        rate, factor = path.vertices.T
        fall = 24 * np.log(3 / 32 / rate) + 12 * np.log(5 / factor) + rate * (128 + 25.6 * factor) - 24
        np.testing.assert_allclose(2 * fall, stats.chi2.ppf(level, 2), 0.03)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Estimate", "50%", "99%"]
    for pair, complaint in ((("rate", "rate"), "two different"), (("rate", "shape"), "'shape'")):
        with pytest.raises(jp.InputError, match=complaint):
            jp.plot_contours(step_fit, *pair, ax=ax)


def test_contours_profile_the_other_parameters_out(ax):
    spread = np.arange(1, 11) / 5.5
    data = jp.Data(np.outer([6, 3, 1], spread).ravel(), stress=np.repeat([1, 2, 3], 10))
    fit = jp.fit(jp.Model(jp.Exponential, law=jp.FreeFactors([1, 2, 3])), data)
    jp.plot_contours(fit, "acceleration_1", "acceleration_2", ax=ax, levels=[0.9])
    second, third = ax.collections[0].get_paths()[0].vertices.T
    fall = 30 * np.log((6 + 3 * second + third) / 18) - 10 * np.log(second / 2 * third / 6)
    np.testing.assert_allclose(fall, math.log(10), 0.03)


def test_traces_are_chains_of_the_conjugate_gamma(censored, ax, drawn):
    priors = {"rate": "Gamma(2, 1)"}
    jp.plot_trace(jp.posterior(PLAIN, censored.data, priors, method="metropolis"), ax=ax)
    chains = np.array(drawn(ax, "chain"))
    assert len(chains) == 4 and (np.diff(chains[..., 0]) == 1).all()
    assert stats.kstest(chains[..., 1].ravel(), stats.gamma(4, scale=1 / 11).cdf).statistic < 0.06
    with pytest.raises(jp.InputError, match="no chains"):
        jp.plot_trace(jp.posterior(PLAIN, censored.data, priors), ax=ax)


@pytest.mark.parametrize("name", ["ttt", "pp", "qq", "residuals", "density", "hazard", "contours", "trace"])
def test_the_wrong_subject_is_refused(name, ax):
    for subject in (3, jp.Data([[1.0], [2.0]])):
        with pytest.raises(jp.InputError):
            getattr(jp, f"plot_{name}")(subject, ax=ax)
