"""Pages and plots of several stresses, categories, ramps and shapes. Exponential lives keep figures in closed form."""

import datetime
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jpalt as jp
from jpalt.inference.fit import fit_quietly
from jpalt.report import stress_concerns
from jpalt.report.concerns import concerns_of
from jpalt.report.findings import examine
from jpalt.report.observed import longest_at_use
from jpalt.report.rivals import rival_models
from jpalt.report.sections import described
from jpalt.report.units import Units
from jpalt.report.wording import range_of

SPREAD = (lives := stats.expon.ppf((np.arange(10) + 0.5) / 10)) / lives.mean()
MAKER = "<b>$B$"
LAWS = {"V": jp.InversePower(1), "maker": jp.FreeFactors(["A", MAKER])}
POWER = jp.Model(jp.Exponential, law=jp.InversePower(1))


def two_stresses(volts, makers):
    """The mean life is 64 / V^2, and a third of that for the second maker. Each pair has ten units."""
    means = [64 / each**2 / (3 if maker == MAKER else 1) for each, maker in zip(volts, makers, strict=True)]
    stress = {"V": np.repeat(volts, 10), "maker": np.repeat(makers, 10)}
    return fit_quietly(jp.Model(jp.Exponential, law=LAWS), jp.Data(np.outer(means, SPREAD).ravel(), stress=stress))


@pytest.fixture(scope="module")
def crossed():
    return two_stresses([2, 2, 4, 4], ["A", MAKER] * 2)


def test_life_against_each_stress_holds_the_others(crossed, ax, drawn):
    jp.plot_life_stress(crossed, ax=ax, held={"maker": MAKER}, stress_unit={"V": "kV"})
    volts, median = drawn(ax, "median-life")[0].T
    np.testing.assert_allclose(median, 64 / 3 / volts**2 * math.log(2), 1e-6)
    volts, time = drawn(ax, "failures")[0].T
    np.testing.assert_allclose(time[volts == 4], np.repeat(SPREAD, 2) * 4 / 3, 1e-6)
    assert (ax.get_xlabel(), ax.get_legend().get_title().get_text()) == ("V (kV)", f"With maker = {MAKER}")
    ax.clear()
    jp.plot_life_stress(crossed, ax=ax, against="maker")
    np.testing.assert_allclose(drawn(ax, "median-life")[0][::3, 1], np.array([64, 64 / 3]) * math.log(2), 1e-6)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["A (use)", MAKER]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"against": "T"}, "'T'"),
        ({"held": {"V": 2}}, "cannot be held"),
        ({"held": {"maker": "C"}}, "no factor for it"),
        ({"held": {"maker": ["A", "A"]}}, "one constant level"),
        ({"stress_unit": "kV"}, "Say which"),
        ({"stress_unit": {"T": "C"}}, "'T'"),
    ],
)
def test_a_stress_that_the_model_lacks_is_named(crossed, ax, options, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        jp.plot_life_stress(crossed, ax=ax, **options)


def test_the_page_of_two_stresses(crossed, tmp_path, read_page):
    report = jp.write_report(crossed, tmp_path / "r.html", rivals=[], resamples=0, side="lower", command="a <b>")
    page = read_page(report.path)
    assert "Life at use conditions, V = 1, maker = A" in page.sections["life"] and "b" not in page.tags
    assert page.cards[3][:2] == [f"Factor at {MAKER}, maker", "3.00"] and page.cards[0][2].startswith("at least")
    assert [text.split(".")[0] for text in report.warnings if "Extrap" in text] == ["Extrapolation in V"]
    assert f"on {datetime.date.today()}" in page.text and "a <b>" in page.text
    # In a balanced design of 40 failures, the two log factors are independent, and each has the variance 1 / 10.
    reach = math.exp(stats.norm.ppf(0.975) * math.sqrt((2**2 + 1) / 10))
    assert f"4 {MAKER} 10 0 48.0 ({48 / reach:.1f} to {48 * reach:.0f})" in page.sections["stress"]
    # Alone, that level has the rate 3 / 4 from ten failures.
    reach = math.exp(stats.norm.ppf(0.975) / math.sqrt(10))
    assert f"4 / {MAKER} 10 0.750 ({0.75 / reach:.3f} to {0.75 * reach:.2f})" in page.sections["levels"]
    bound = crossed.interval(jp.Quantile(0.01, stress={"V": 1, "maker": "A"}), 0.9, "wald").lower
    estimate, lower = page.sections["estimates"].split("B1 life")[1].split()[:2]
    assert estimate == f"{-64 * math.log(0.99):.3f}" and bound < float(lower) < float(estimate)
    assert "Upper" not in page.sections["estimates"].split("Parameters")[0]


def test_a_factor_of_one_slope_has_that_slopes_profile_interval(tmp_path, read_page):
    fit = jp.fit(POWER, jp.Data(np.outer([16, 4, 4], SPREAD).ravel(), stress=np.repeat([1, 2, 2], 10)))
    page = read_page(jp.write_report(fit, tmp_path / "r.html", rivals=[], resamples=0).path)

    def excess(factor):
        return 20 * math.log(factor / 4) - 30 * math.log((160 + 80 * factor) / 480) + stats.chi2.ppf(0.95, 1) / 2

    lower, upper = optimize.brentq(excess, 0.1, 4), optimize.brentq(excess, 4, 99)
    assert f"2 20 0 4.00 ({lower:.2f} to {upper:.2f})" in page.sections["stress"]


def test_stresses_that_moved_together(crossed):
    assert not list(stress_concerns.moved_together(crossed))
    fit = two_stresses([2, 2, 4, 4], ["A", "A", MAKER, MAKER])
    assert not fit.converged
    assert "V and maker moved together (correlation 1.000)" in str(*stress_concerns.moved_together(fit))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 9), min_size=4, max_size=4).filter(lambda volts: len(set(volts)) > 1))
def test_the_correlation_is_pearsons_on_the_laws_scale(volts):
    found = stress_concerns.correlation_with_the_others(two_stresses(volts, ["A", MAKER] * 2))
    expected = abs(stats.pearsonr(np.log(volts), [0, 1, 0, 1]).statistic)
    assert found == pytest.approx({"V": expected, "maker": expected}, abs=1e-9)


def test_rivals_change_one_law_and_keep_what_varies(crossed):
    assert [model.law.name for model in rival_models(crossed, [jp.Exponential])] == [
        "InversePower(V) x FreeFactors(maker)",
        "LogLinear(V) x FreeFactors(maker)",
    ]


def test_units_on_a_ramp_stand_at_equivalent_times(ax, drawn):
    time = np.linspace(1, 4, 30)
    fit = jp.fit(POWER, jp.Data(time, stress=jp.Stress.ramp(2)))
    jp.plot_life_stress(fit, ax=ax)
    # Under a power law from zero, the age is that of the last level held for t / (exponent + 1).
    expected = np.column_stack([2 * time, time / (fit.params["exponent"] + 1)])
    np.testing.assert_allclose(drawn(ax, "failures")[0], expected, 1e-9)
    (concern,) = stress_concerns.stress_extrapolation(fit, Units.of(fit))
    assert "a unit failed is 2," in concern.detail and longest_at_use(fit) == 0


def test_histories_keep_their_rates_and_labels_in_the_users_units():
    data = jp.Data([1, 2], stress={"T": jp.Stress.ramp(5, start="50F"), "maker": ["A", "B"]})
    units = Units.of(data)
    units = units._replace(stresses=units.stresses | {"T": units.stresses["T"]._replace(unit="F", kelvin=True)})
    assert (
        units.history(data.stress.map(lambda column: column[1]))
        == "T = ramp of 9 per unit of time from 50 °F, maker = B"
    )
    assert "from 59 to 68" in described(data, units)[1]


@pytest.mark.parametrize(("means", "is_wrong"), [([16, 4, 1], False), ([1, 4, 16], True)])
def test_of_negative_levels_the_lowest_is_the_harshest(means, is_wrong):
    data = jp.Data(np.outer(means, SPREAD).ravel(), stress=np.repeat([-2, -3, -4], 10))
    fit = jp.fit(jp.Model(jp.Exponential, law=jp.LogLinear(-1)), data)
    assert any(stress_concerns.acceleration_below_1(fit, Units.of(fit))) == is_wrong


def test_fit_warns_of_a_shape_that_differs_and_gives_one_bound(tmp_path, jpalt_command):
    normal = stats.norm.ppf((np.arange(10) + 0.5) / 10)
    logs = {"use": 3 + 0.4 * normal, "hot": normal}
    rows = [f"{math.exp(each):.12g},{arm}" for arm, some in logs.items() for each in some]
    (file := tmp_path / "a.csv").write_text("\n".join(["time,arm", *rows]))
    outcome = jpalt_command("fit", file, "--use", "use", "--lifetime", "lognormal", "--side", "lower")
    statistic = 20 * math.log((0.4**2 + 1) / 2) - 10 * math.log(0.4**2)
    assert "Warning: The shape differs between levels" in outcome.err
    assert f"(p = {stats.chi2.sf(statistic, 1):.2g})" in outcome.err
    _, estimate, stderr, lower, upper, _ = next(x for x in outcome.out.splitlines() if x.startswith("mu")).split()
    assert (
        float(lower) == pytest.approx(float(estimate) - stats.norm.ppf(0.95) * float(stderr), 1e-4) and upper == "inf"
    )


def test_a_bound_that_is_not_reliable_is_marked(step_fit):
    found = examine(step_fit, [], 0.95, [], 0, 0)
    doubted = found.life[0]._replace(interval=replace(found.life[0].interval, reliable=False, upper=math.inf))
    assert range_of(doubted).endswith("∞*") and "*" not in range_of(found.life[0])
    assert "B10 life" in dict(concerns_of(replace(found, life=[doubted, found.life[1]])))["Unreliable bounds"]
