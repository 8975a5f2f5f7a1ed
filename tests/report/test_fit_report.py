import math
import os

import numpy as np
import pytest
from scipy import stats

import jpalt as jp
from jpalt.report.concerns import concerns_of
from jpalt.report.findings import examine
from jpalt.report.fit_check import p_value_bound

STEP, PLAIN = jp.Model(jp.Exponential), jp.Model(jp.Exponential, None)
QUICK = ("--lifetime", "exponential", "--rival", "none", "--resamples", 0)
EVEN = stats.expon.ppf((np.arange(30) + 0.5) / 30)
AWKWARD = "_$x^$ <script>&amp; 小时"


def concerns(fit, targets=(), rivals=(), resamples=0):
    return dict(concerns_of(examine(fit, list(targets), 0.95, list(rivals), resamples, 0)))


def arms(use, accelerated):
    return jp.Data([*use, *accelerated], change_time=[math.inf] * len(use) + [0] * len(accelerated))


def test_the_page_leads_with_life_acceleration_and_fit(step_fit, tmp_path, read_page):
    report = jp.write_report(step_fit, tmp_path / "r.html", time_unit="h", rivals=[], resamples=0)
    page = read_page(report.path)
    assert list(page.sections) == ["life", "warnings", "fit", "estimates", "data"]
    # 32/3 times log(10/9) and log(2).
    assert [card[:2] for card in page.cards] == [
        ["B10 life", "1.12"],
        ["Median life", "7.39"],
        ["Acceleration factor", "5.00"],
        ["Model fit", "Not rejected"],
    ]
    # The bounds on a life are where the profile likelihood of the rate, from 12 failures, has fallen by 1.92.
    for bound in report.to_frame().loc[1, ["lower", "upper"]]:
        ratio = math.log(2) / bound * 32 / 3
        assert 24 * (ratio - 1 - math.log(ratio)) == pytest.approx(stats.chi2.ppf(0.95, 1), 1e-4)
    assert len(page.pictures) == 5 and "profile likelihood" in page.sections["life"]
    assert [text.split(".")[0] for text in report.warnings] == ["Beyond the time at use conditions"]
    assert "Beyond the time at use conditions" in page.sections["warnings"]


def test_a_sound_test_has_no_warning():
    assert concerns(jp.fit(STEP, arms(EVEN[::2], EVEN[1::2] / 6))) == {}


def test_doubts_about_the_acceleration():
    assert set(concerns(jp.fit(STEP, arms(EVEN[::2], EVEN[1::2] * 6)))) == {"Acceleration below 1"}
    assert set(concerns(jp.fit(STEP, arms(EVEN[::2], EVEN[1::2] / 1.5)))) == {"No clear acceleration"}


def test_few_failures_and_extrapolation(step_fit):
    assert "3 in the use arm." in concerns(jp.fit(STEP, arms([5, 9, 20], EVEN[:27])))["Few failures"]
    found = concerns(step_fit, [jp.Reliability(18), jp.Reliability(19)])
    # The oldest unit ran for 6 at use, and for 2.5 at five times the pace.
    assert found["Extrapolation"].startswith("Reliability at 19: no unit reached an age above 18.5")
    assert "Reliability at 18" in found["Beyond the time at use conditions"]


def test_a_poor_fit_and_a_better_model():
    fit = jp.fit(PLAIN, jp.Data(np.exp(0.2 * stats.norm.ppf((np.arange(23) + 0.5) / 23))))
    found = concerns(fit, rivals=[jp.LogNormal], resamples=99)
    assert "(p = 0.01)" in found["Poor fit"] and "tied" not in found["Poor fit"]
    assert "tied" in concerns(jp.fit(PLAIN, jp.Data(np.ceil(EVEN))))["Poor fit"]
    assert found["Another model fits much better"].startswith("LogNormal")
    assert "the median at 1.00" in found["Another model fits much better"]


def test_models_that_fit_alike_can_disagree():
    data = jp.Data([*np.linspace(0.05, 1, 22) ** 1.4, 1], [1] * 22 + [0], [0] * 22 + [2000])
    found = concerns(jp.fit(PLAIN, data), rivals=[jp.LogNormal])
    assert "(LogNormal, no acceleration)" in found["The choice of model matters"]
    assert "Another model fits much better" not in found


def test_a_fixed_parameter_is_not_passed_off_as_an_estimate(step_fit, tmp_path, read_page):
    fit = jp.fit(STEP, step_fit.data, {"acceleration": 0.5})
    report = jp.write_report(fit, tmp_path / "r.html", targets=["reliability(1e9)"], rivals=[], resamples=0)
    page = read_page(report.path)
    assert page.cards[3][:3] == ["Acceleration factor", "0.500", "fixed, not estimated"]
    assert "exactly known: acceleration = 0.5" in page.text
    assert not [text for text in report.warnings if text.startswith(("Acceleration", "Open"))]


def test_an_endless_life_and_an_open_bound():
    data = jp.Data([1, 2, 3, 5, 8, 100], [1, 1, 1, 1, 1, 0], [0, 0, 0, 0, 0, 15])
    found = concerns(jp.fit(jp.Model(jp.Gompertz, None), data))
    assert "Median life" in found["Some units never fail"] and "B10 life (upper)" in found["Open bounds"]


def test_the_lenient_test_is_kolmogorovs_and_keeps_its_level_under_censoring():
    time, generator = EVEN**1.4, np.random.default_rng(1)
    exact = stats.kstest(time, stats.expon(scale=time.mean()).cdf, method="asymp").pvalue
    assert p_value_bound(jp.fit(PLAIN, jp.Data(time))) == pytest.approx(exact, 1e-6)

    def rejected(life):
        leave = generator.exponential(2.0, 30)
        return p_value_bound(jp.fit(PLAIN, jp.Data(np.minimum(life, leave), life <= leave, life > leave))) < 0.05

    assert np.mean([rejected(generator.exponential(size=30)) for _ in range(100)]) <= 0.05
    assert np.mean([rejected(generator.weibull(8, 30)) for _ in range(20)]) > 0.8


def test_a_large_test_is_thinned_and_says_so(tmp_path, read_page):
    fit = jp.fit(PLAIN, jp.Data(np.random.default_rng(2).exponential(size=50_000)))
    page = read_page(path := jp.write_report(fit, tmp_path / "r.html", rivals=[]).path)
    assert "bootstrap was skipped" in page.sections["fit"] and "thinned" in page.sections["fit"]
    assert "The first 200 of 50,000 rows" in page.sections["data"] and path.stat().st_size < 500_000


def test_users_text_stays_text(tmp_path, read_page):
    family = jp.Lifetime(AWKWARD, jp.Exponential.log_hazard, jp.Exponential.cumulative_hazard)
    fit = jp.fit(jp.Model(family, None), jp.Data(EVEN))
    options = {"title": AWKWARD + "\x00\udcff", "time_unit": AWKWARD, "notes": [AWKWARD], "rivals": [], "resamples": 0}
    page = read_page(jp.write_report(fit, tmp_path / "r.html", **options).path)
    assert "script" not in page.tags and f"{AWKWARD}\ufffd\ufffd" in page.text and AWKWARD in page.sections["data"]
    assert {f"Time ({AWKWARD})", f"{AWKWARD} fit and 95% band"} <= set(page.pictures[0])
    assert f"B10 life ({AWKWARD})" in page.pictures[3]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "pumps.csv").write_text("Time (h),Status\n" + "".join(f"{t:.4f},F\n" for t in EVEN))
    return path


def test_the_command_names_the_page_after_the_file(file, jpalt_command, read_page):
    outcome = jpalt_command("report", file, "--change-time", 0.7, "--target", "reliability(0.25)", *QUICK)
    assert outcome.code == 0 and outcome.out.endswith("Wrote pumps-report.html\n")
    page = read_page(file.with_name("pumps-report.html"))
    assert "Life test report: pumps.csv" in page.text and page.cards[2][0] == "Reliability at 0.25 h"
    assert "'F' = failed" in page.sections["data"]


def test_no_estimate_still_gives_a_page_that_says_so_first(file, jpalt_command, read_page):
    for _ in range(2):
        assert jpalt_command("report", file, "--change-time", 50, "--out", "r.html", *QUICK).code == 3
    page = read_page(file.with_name("r.html"))
    assert list(page.sections) == ["no-estimate", "survival", "data"] and not page.cards
    assert "Kaplan-Meier" in page.pictures[0] and "All 30 rows" in page.sections["data"]
    assert sorted(os.listdir()) == ["pumps.csv", "r.html"]


@pytest.mark.posix("symbolic links that any user may make")
def test_no_other_file_is_overwritten(file, jpalt_command, step_fit):
    before = file.read_bytes()
    os.link(file, "hard.html")
    os.symlink(file, "soft.html")
    for out in (file, "hard.html", "soft.html", file.parent, "missing/r.html"):
        outcome = jpalt_command("report", file, "--out", out, *QUICK)
        assert outcome.code == 2 and "Error: " in outcome.err
    with pytest.raises(jp.InputError, match="not a jpalt report"):
        jp.write_report(step_fit, file)
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    "option", [("--level", 95), ("--target", "b100"), ("--rival", "weibul2"), ("--resamples", -1), ("--seed", -1)]
)
def test_a_bad_option_leaves_no_page(option, file, jpalt_command):
    assert jpalt_command("report", file, *QUICK, *option).code == 2
    assert os.listdir() == ["pumps.csv"]


def test_data_must_be_fitted_first(file, step_fit):
    for subject in (step_fit.data, file):
        with pytest.raises(jp.InputError, match=r"jp\.fit\(model, data\)"):
            jp.write_report(subject, "r.html")
