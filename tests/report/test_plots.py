import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import jpalt as jp
from jpalt.report.drawing import number, percentage

STEP, PLAIN = jp.Model(jp.Exponential), jp.Model(jp.Exponential, None)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_survival_shows_the_closed_form_its_band_and_the_change(step_fit, ax, drawn):
    assert jp.plot_survival(step_fit, ax=ax, level=0.9) is ax
    ((time, fitted),) = (line.T for line in drawn(ax, "fit"))
    np.testing.assert_allclose(fitted, np.exp(-3 / 32 * (np.minimum(time, 6) + 5 * np.maximum(time - 6, 0))), 1e-7)
    ((time, at_use),) = (line.T for line in drawn(ax, "at-use"))
    np.testing.assert_allclose(at_use, np.exp(-3 / 32 * time), 1e-7)
    assert drawn(ax, "change")[0][:, 0].tolist() == [6, 6]
    # Before the change only the rate matters, and its logarithm has the variance 1 / 12.
    edge = ax.collections[0].get_paths()[0].vertices
    reach = math.exp(stats.norm.ppf(0.95) / math.sqrt(12))
    expected = np.exp(-18 / 32 * np.array([reach, 1 / reach]))
    np.testing.assert_allclose(np.unique(edge[edge[:, 0] == 6, 1].round(12)), expected, 1e-6)
    assert "Exponential fit and 90% band" in legend(ax)


def test_steps_and_plotting_positions_of_a_small_sample(ax, drawn):
    data = jp.Data([1, 2, 3, 4], [1, 0, 1, 0], [0, 1, 0, 1])
    jp.plot_survival(data, ax=ax)
    assert drawn(ax, "kaplan-meier")[0].tolist() == [[0, 1], [1, 0.75], [3, 0.375], [4, 0.375]]
    assert drawn(ax, "censored")[0].tolist() == [[2, 0.75], [4, 0.375]]
    ax.clear()
    jp.plot_probability(data, ax=ax)
    assert drawn(ax, "failures")[0].tolist() == [[1, 0.125], [3, 0.4375]]


@pytest.mark.parametrize("lifetime", [jp.Exponential, jp.LogNormal, jp.LogLogistic])
def test_a_fit_is_straight_on_its_own_paper(lifetime, ax, drawn):
    jp.plot_probability(jp.fit(jp.Model(lifetime, None), jp.load_dataset("ball_bearings")), ax=ax)
    x, y = ax.transData.transform(drawn(ax, "fit")[0]).T
    assert np.abs(np.polyval(np.polyfit(x, y, 1), x) - y).max() < 1e-6 < np.ptp(y)


def test_each_arm_has_its_own_curve(ax, drawn):
    data = jp.Data([2, 4, 6, 0.5, 1, 1.5] * 5, change_time=([math.inf] * 3 + [0] * 3) * 5)
    jp.plot_survival(jp.fit(STEP, data), ax=ax)
    for curve, rate in zip(drawn(ax, "fit"), (0.25, 1), strict=True):
        np.testing.assert_allclose(curve[:, 1], np.exp(-rate * curve[:, 0]), 1e-7)
    assert not drawn(ax, "change")


def test_many_change_times_become_ages_at_use(ax, drawn):
    time, change = np.linspace(1, 9, 30), np.linspace(6, 2, 30)
    fit = jp.fit(STEP, jp.Data(time, change_time=change))
    ages = np.minimum(time, change) + fit.params["acceleration"] * np.maximum(time - change, 0)
    jp.plot_probability(fit, ax=ax)
    np.testing.assert_allclose(drawn(ax, "failures")[0][:, 0], np.sort(ages), 1e-9)


def test_thinning_keeps_the_curve_and_both_tails(ax, drawn):
    time = np.sort(np.random.default_rng(0).weibull(0.7, 100_000))
    jp.plot_survival(jp.Data(time), ax=ax)
    x, y = drawn(ax, "kaplan-meier")[0].T
    assert len(x) <= 1002 and x[1] == time[0] and x[-1] == time[-1]
    assert np.abs(y[np.searchsorted(x, time, "right") - 1] - (1 - np.arange(1, 100_001) / 1e5)).max() < 0.0021


def test_profile_is_the_likelihood_ratio(step_fit, ax, drawn):
    def ratio(b):
        return (b / 5) ** 12 * (256 / (128 + 25.6 * b)) ** 24

    jp.plot_profile(step_fit, ax=ax)
    values, height = drawn(ax, "profile")[0].T
    np.testing.assert_allclose(height, ratio(values), atol=1e-5)
    np.testing.assert_allclose(ratio(drawn(ax, "bounds")[0][:, 0]), [math.exp(-stats.chi2.ppf(0.95, 1) / 2)] * 2, 1e-4)


@pytest.mark.parametrize(("times", "in_logs"), [([1.0, 2.0, 6.0], False), ([9.0], True)])
def test_posterior_is_the_conjugate_gamma(times, in_logs, ax, drawn):
    jp.plot_posterior(jp.posterior(PLAIN, jp.Data(times), {"rate": "Gamma(0.5, 1)"}), ax=ax)
    exact = stats.gamma(0.5 + len(times), scale=0.1)
    values, density = drawn(ax, "density")[0].T
    assert (ax.get_xscale() == "log") == in_logs
    np.testing.assert_allclose(density, exact.pdf(values) * (values * math.log(10) if in_logs else 1), 5e-3)
    assert drawn(ax, "median")[0][0, 0] == pytest.approx(exact.median(), 1e-3)


def test_design_curve_is_the_d_efficiency(ax, drawn):
    params = {"rate": 1, "acceleration": 3}
    jp.plot_design(jp.optimal_change_time(STEP, params, jp.Scheme.complete(20)), ax=ax)
    (curve,) = drawn(ax, "criterion")
    change, efficiency = curve[curve[:, 0] > 1e-3].T
    # The determinant goes as p (1 - p), with p the share that fails before the change.
    np.testing.assert_allclose(efficiency, 200 * np.sqrt(-np.expm1(-change) * np.exp(-change)), 1e-5)
    np.testing.assert_allclose(drawn(ax, "best")[0], [[math.log(2), 100]], 1e-4)
    ax.clear()
    jp.plot_design(jp.optimal_allocation(STEP, params, jp.Scheme.complete(20)), ax=ax)
    assert drawn(ax, "best")[0].tolist() == [[10, 100]]
    with pytest.raises(jp.InputError, match="one setting"):
        jp.plot_design(jp.optimal_change_time(STEP, params | {"rate": [1, 2]}, jp.Scheme.complete(20)), ax=ax)


def test_what_does_not_exist_is_not_drawn(ax, drawn):
    with pytest.warns(jp.JpaltWarning):
        fit = jp.fit(STEP, jp.Data(np.arange(1, 31), 0, 1, change_time=5))
    jp.plot_survival(fit, ax=ax)
    assert not drawn(ax, "fit") and ax.get_legend().get_title().get_text() == "The model has no estimate"
    with pytest.raises(jp.InputError, match="no profile"):
        jp.plot_profile(fit, ax=ax)
    with pytest.raises(jp.InputError, match="No unit failed"):
        jp.plot_probability(fit, ax=ax)


@pytest.mark.parametrize("name", ["survival", "probability", "profile", "posterior", "design", "coverage", "mse"])
def test_the_wrong_subject_is_refused(name, ax):
    for subject in (3, jp.Data([[1.0], [2.0]])):
        with pytest.raises(jp.InputError):
            getattr(jp, f"plot_{name}")(subject, ax=ax)


def test_backend_and_settings_stay_the_callers(tmp_path):
    script = """
import sys, matplotlib, jpalt as jp
from jpalt.report.page import picture
matplotlib.use("pdf")
matplotlib.rcParams.update({"text.usetex": True, "font.size": 3})
before, data = dict(matplotlib.rcParams), jp.Data([1, 2])
picture(lambda ax: jp.plot_survival(data, ax=ax), "Survival.")
assert "matplotlib.pyplot" not in sys.modules
ax = jp.plot_survival(data)
assert ax is sys.modules["matplotlib.pyplot"].gca() and dict(matplotlib.rcParams) == before
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)


def test_figures_for_reading():
    assert [number(x) for x in (12345.6, 1.2, 0.012345, 0, 2e-9, math.nan)] == [
        *("12,346", "1.20", "0.0123", "0", "2e-09", "-")
    ]
    assert [percentage(x) for x in (0.5431, 0.99996, 1.0, 3e-5)] == ["54.3%", "99.9960%", "100%", "0.003%"]
