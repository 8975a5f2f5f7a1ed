"""Plots and pages of general tests. Exponential lives keep every figure in closed form."""

import math

import numpy as np
import pytest
from scipy import stats

import jpalt as jp
from jpalt.report.concerns import concerns_of
from jpalt.report.findings import examine

QUICK = ("--lifetime", "exponential", "--rival", "none", "--resamples", 0)
LAW, PLAIN = jp.Model(jp.Exponential, law=jp.InversePower(1)), jp.Model(jp.Exponential, None)
SPREAD = (lives := stats.expon.ppf((np.arange(10) + 0.5) / 10)) / lives.mean()


def at_levels(means, model=LAW):
    return jp.fit(model, jp.Data(np.outer([*means.values()], SPREAD).ravel(), stress=np.repeat([*means], 10)))


def concerns(fit):
    return dict(concerns_of(examine(fit, [], 0.95, [], 0, 0)))


@pytest.fixture(scope="module")
def power_fit():
    """The mean life is 64 / level^2."""
    return at_levels({2: 16, 4: 4, 8: 1})


def test_life_against_stress_is_the_law_and_is_straight(power_fit, ax, drawn):
    assert jp.plot_life_stress(power_fit, ax=ax, stress_unit="V") is ax
    (line,) = drawn(ax, "median-life")
    np.testing.assert_allclose(line[:, 1], 64 / line[:, 0] ** 2 * math.log(2), 1e-6)
    x, y = ax.transData.transform(line).T
    assert np.abs(np.polyval(np.polyfit(x, y, 1), x) - y).max() < 0.01 < np.ptp(y)
    assert drawn(ax, "use")[0][0, 0] == 1 and len(drawn(ax, "failures")[0]) == 30 and ax.get_xlabel() == "Stress (V)"


def test_units_that_ran_in_steps_stand_at_equivalent_times(ax, drawn):
    time = np.linspace(0.3, 4, 30)
    fit = jp.fit(LAW, jp.Data(time, stress=jp.Stress([1, 2], [2])))
    jp.plot_life_stress(fit, ax=ax)
    level, shown = drawn(ax, "failures")[0].T
    expected = time[time > 2] - 2 + 2 / 2 ** fit.params["exponent"]
    np.testing.assert_allclose(shown[level == 2], expected, 1e-9)


def test_the_probability_plot_has_each_level_and_use(power_fit, ax, drawn):
    jp.plot_probability(power_fit, ax=ax)
    for line, mean in zip([*drawn(ax, "fit"), *drawn(ax, "at-use")], (16, 4, 1, 64), strict=True):
        np.testing.assert_allclose(line[:, 1], -np.expm1(-line[:, 0] / mean), 1e-6)
    assert [len(points) for points in drawn(ax, "failures")] == [10] * 3


def test_inspections_stand_at_turnbulls_estimate(ax, drawn):
    data = jp.Data([1, 3], [2, 4], [0, 4], since=[0, 2])
    jp.plot_probability(data, ax=ax)
    np.testing.assert_allclose(drawn(ax, "failures")[0], [[1, 0.2], [3, 0.6]])
    ax.clear()
    jp.plot_survival(data, ax=ax)
    corners = {tuple(point) for point in drawn(ax, "turnbull")[0].round(6).tolist()}
    assert {(2, 0.8), (3, 0.8), (2, 0.4), (3, 0.4)} <= corners and not drawn(ax, "kaplan-meier")


def test_the_page_gives_life_at_use_and_says_how_far_that_is(power_fit, tmp_path, read_page):
    report = jp.write_report(power_fit, tmp_path / "r.html", stress_unit="V", rivals=[], resamples=0)
    page = read_page(report.path)
    assert list(page.sections) == ["life", "warnings", "stress", "levels", "fit", "estimates", "data"]
    assert "Life at use conditions, 1 V" in page.sections["life"]
    assert [page.cards[1][:2], page.cards[2][:2]] == [["Median life", "44.4"], ["Exponent", "2.00"]]
    # From 1 to 2 is half as far as from 2 to 8, on the scale of logarithms.
    assert (
        "is 2 V, with an acceleration factor of 4.00. On the law's scale, that gap is 0.50 times" in report.warnings[0]
    )
    assert "8 V 10 0 64.0 (" in page.sections["stress"] and "1 degree of freedom, p = 1" in page.sections["stress"]


def test_doubts_about_a_law():
    assert "The law does not fit" in concerns(at_levels({2: 16, 4: 30, 8: 1}))
    assert "0.250 at 4" in concerns(at_levels({1: 1, 2: 2, 4: 4}))["Acceleration below 1"]
    assert "The law is untested" in concerns(at_levels({2: 16, 8: 1}))
    assert concerns(at_levels({1: 16, 2: 4, 4: 1})) == {}
    # A level below use has a factor below 1, and rightly.
    assert concerns(at_levels({0.5: 16, 1: 4, 2: 1})) == {}


def test_causes(tmp_path, read_page, ax, drawn):
    model = jp.CompetingRisks({"<b>wear": PLAIN, "shock": PLAIN})
    fit = jp.fit(model, jp.Data(np.tile(SPREAD, 3), cause=["shock"] * 10 + ["<b>wear"] * 20))
    jp.plot_incidence(fit, ax=ax)
    for line, seen, share in zip(drawn(ax, "fit"), drawn(ax, "observed"), (2 / 3, 1 / 3), strict=True):
        np.testing.assert_allclose(line[:, 1], -share * np.expm1(-line[:, 0]), 1e-6)
        assert seen[-1, 1] == pytest.approx(share)
    page = read_page(jp.write_report(fit, tmp_path / "r.html", targets=["reliability(1)"], rivals=[], resamples=0).path)
    # (1 - exp(-1)) / 3, and 3 log(10 / 9).
    assert (
        all(text in page.sections["causes"] for text in ("shock 10 21.1%", "0.316", "<b>wear 20"))
        and "b" not in page.tags
    )


def test_plots_refuse_what_the_test_does_not_have(step_fit, ax):
    for plot, complaint in ((jp.plot_life_stress, "needs levels and a law"), (jp.plot_incidence, "has no causes")):
        with pytest.raises(jp.InputError, match=complaint):
            plot(step_fit, ax=ax)


@pytest.fixture
def ovens(tmp_path, monkeypatch):
    """Units inspected once, in two ovens: a share p has failed by 100 hours, so the rate is -log(1 - p) / 100."""
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "ovens.csv").write_text(
        "Lower,Upper,Count,DegreesC\n0,100,10,60\n100,,40,60\n0,100,40,80\n100,,10,80\n"
    )
    return path


def test_life_at_a_named_temperature(ovens, jpalt_command, read_page):
    outcome = jpalt_command("report", ovens, "--law", "arrhenius", "--use", 40, "--target", "B20(stress=60C)", *QUICK)
    page = read_page(ovens.with_name("ovens-report.html"))
    further = (1 / 313.15 - 1 / 333.15) / (1 / 333.15 - 1 / 353.15)
    b10 = 100 * math.log(0.9) / math.log(0.8) * (math.log(0.2) / math.log(0.8)) ** further
    assert outcome.code == 0 and "Life at use conditions, 40 °C" in page.text and "At 60: 10 failed" in page.text
    assert [page.cards[0][:2], page.cards[2][:2]] == [["B10 life", f"{b10:.0f}"], ["B20 life, 60 °C", "100"]]
    assert page.cards[-1][1] == "Not tested" and "Temperature (°C)" in page.pictures[0]


def test_a_bare_level_in_a_target_is_not_taken_for_kelvin(ovens, jpalt_command):
    outcome = jpalt_command("fit", ovens, "--law", "arrhenius", "--use", 40, "--target", "B10(stress=300)")
    assert outcome.code == 2 and "Write 300C or 300K" in outcome.err


def test_few_failures_get_calibrated_bounds_which_fit_can_repeat(tmp_path, jpalt_command):
    (file := tmp_path / "few.csv").write_text("time,failed,censored\n1,1,0\n2,1,0\n7,1,0\n")
    common = (file, "--lifetime", "exponential")
    report = jpalt_command("report", *common, "--rival", "none", "--out", tmp_path / "r.html").out
    bounds = next(line for line in report.splitlines() if line.startswith("B10")).split()[-2:]
    exact = math.log(10 / 9) * 10 / stats.gamma.ppf([0.975, 0.025], 3)
    np.testing.assert_allclose([*map(float, bounds)], exact, rtol=0.15)
    assert "--interval calibrated gives these" in report
    assert "it uses --interval calibrated" in jpalt_command("fit", *common).out
    again = jpalt_command("fit", *common, "--interval", "calibrated", "--target", "B10").out
    assert next(line for line in again.splitlines() if line.startswith("quantile")).split()[3:5] == bounds


def test_no_failure_gives_one_sided_bounds(tmp_path, jpalt_command, read_page):
    (file := tmp_path / "none.csv").write_text("time,failed,censored\n100,0,20\n")
    rate = -math.log(0.025) / 2000
    outcome = jpalt_command("fit", file, "--lifetime", "exponential")
    assert outcome.code == 3 and f"{rate:.3g}" in outcome.out and "97.5% confidence" in outcome.out
    assert jpalt_command("report", file, *QUICK, "--out", tmp_path / "r.html").code == 3
    cards = read_page(tmp_path / "r.html").cards
    assert cards[0] == ["B10 life", f"at least {math.log(10 / 9) / rate:.1f}"] and cards[-1][1] == f"at most {rate:.3g}"


def test_a_forgotten_stress_is_named(tmp_path, jpalt_command, read_page):
    (file := tmp_path / "a.csv").write_text(
        "Step stress test\n\ntime,status\n" + "".join(f"{t:.3f},F\n" for t in SPREAD)
    )
    fitted = jpalt_command("fit", file, "--lifetime", "exponential")
    assert "No stress was given" in fitted.out and "Warning: No stress was given" in fitted.err
    jpalt_command("report", file, *QUICK, "--out", tmp_path / "r.html")
    page = read_page(tmp_path / "r.html")
    assert "No stress was given" in page.sections["life"] and "Step stress test" in page.sections["warnings"]
    stepped = jpalt_command("fit", file, "--lifetime", "exponential", "--change-time", 0.06)
    assert "No stress" not in stepped.out and "Warning: Acceleration below 1" in stepped.err


def test_a_fit_by_spacings_claims_no_likelihood(step_fit, tmp_path, read_page):
    fit = jp.fit(step_fit.model, step_fit.data, method="spacings")
    page = read_page(jp.write_report(fit, tmp_path / "r.html", resamples=0).path)
    assert "product of spacings" in page.text and "AIC" not in page.text and "rofile" not in page.text


def test_the_profile_band_at_use_is_that_of_the_reliability(power_fit, ax):
    jp.plot_probability(power_fit, ax=ax, method="profile")
    time, share = ax.collections[0].get_paths()[0].vertices[[5, 40, -5]].T
    found = power_fit.interval(jp.Reliability(time), method="profile")
    assert (np.isclose(found.lower, 1 - share, 0, 1e-5) | np.isclose(found.upper, 1 - share, 0, 1e-5)).all()
