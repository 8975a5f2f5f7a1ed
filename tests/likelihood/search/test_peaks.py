"""Small samples whose likelihood has two peaks, or is highest in a limit of the family.

Each case of two_peaks.json holds a simulated sample and the highest point that `benchmarks.dense_search` found. Only
the point is stored: its log-likelihood is worked out here.
"""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jpalt as jp
from benchmarks import dense_search, peaks
from jpalt.inference.estimates import Estimates
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import taylor
from jpalt.likelihood.fitting import Found

CASES = json.loads(Path(__file__).with_name("two_peaks.json").read_text())


def sample_of(case):
    model = jp.Model(getattr(jp, case["lifetime"]), case["effect"])
    return model, jp.Data(case["time"], case["failed"], case["censored"], np.array(case["change_time"], float))


def log_likelihood(model, params, data):
    with jax.enable_x64(True):
        return float(jax.jit(jp.core.log_likelihood, static_argnums=0)(model, params, data))


@pytest.mark.parametrize("case", [case for case in CASES if "params" in case], ids=lambda case: case["lifetime"])
def test_the_higher_peak_is_found_alone_and_in_a_batch(case):
    model, data = sample_of(case)
    batch = jp.fit(model, jp.Data(data.time[None], *data.rows[1:]))
    assert batch.log_likelihood[0] == pytest.approx(log_likelihood(model, case["params"], data), abs=1e-6)
    if not batch.higher_at_boundary[0]:
        assert jp.fit(model, data).params == pytest.approx(case["params"], rel=1e-3)


def test_a_limit_of_the_family_above_the_peak_is_owned_up_to():
    (case,) = [case for case in CASES if "higher_point" in case]
    model, data = sample_of(case)
    with pytest.warns(jp.JpaltWarning, match="limit of the family"):
        fit = jp.fit(model, data)
    assert fit.converged and fit.higher_at_boundary and json.loads(fit.to_json())["higher_at_boundary"]
    assert log_likelihood(model, case["higher_point"], data) > fit.log_likelihood


@pytest.mark.parametrize("is_higher", [True, False])
def test_the_commands_warn_of_a_higher_limit_and_of_no_other_peak(jpalt_command, tmp_path, is_higher):
    (case,) = [case for case in CASES if "higher_point" in case]
    sample_of(case)[1].to_frame().to_csv(file := tmp_path / "test.csv", index=False)
    lifetime, page = case["lifetime"] if is_higher else "Exponential", tmp_path / "report.html"
    given = [file, "--lifetime", lifetime, "--effect", case["effect"]]

    table, as_json = jpalt_command("fit", *given), jpalt_command("fit", *given, "--json")
    report = jpalt_command("report", *given, "--out", page, "--rival", "none", "--resamples", 0)
    printed = json.loads(as_json.out)
    assert (table.code, as_json.code, report.code, printed["higher_at_boundary"]) == (0, 0, 0, is_higher)
    places = [table.out, table.err, as_json.err, " ".join(printed["warnings"]), report.out, page.read_text("utf-8")]
    assert [each.count("higher still in a limit of the family") for each in places] == [is_higher] * len(places)


def test_no_dense_search_beats_a_batch():
    model, params, features = peaks.setting("Gompertz", "time", "none")
    data = peaks.draw(model, params, 1500, seed=1)
    fit = jp.fit(model, data)
    lead = (dense_search.highest("Gompertz", "time", data, features)[0] - fit.log_likelihood)[fit.converged]
    assert lead.max() < 1e-6 and np.mean(lead > -1e-3) > 0.99


def test_a_profile_that_meets_a_higher_point_restarts_the_fit():
    """The fit is put short of its peak, as a search that had missed it would be."""
    model, data = sample_of(CASES[5])
    short = jp.fit(model, data, {"acceleration": 3.0})
    params, covariance = ([np.array([x]) for x in each] for each in (short.params.values(), (0.2, 0, 0.2, 0, 0, 0.2)))
    found = Found(np.zeros(1, np.int8), np.array([short.log_likelihood]), np.zeros(1, bool), params, covariance)
    fit = jp.Fit(Estimates(model, data, {}, "newton", found))
    with pytest.warns(jp.JpaltWarning, match="met a higher peak"):
        interval = fit.interval("acceleration", method="profile")
    assert (
        interval.estimate == fit.params["acceleration"] == pytest.approx(CASES[5]["params"]["acceleration"], rel=1e-5)
    )


def test_a_batch_flags_every_sample_whose_pareto_limit_is_higher():
    """As its power grows, Burr XII becomes S = u^-k for u > 1. The acceleration must lift every life above 1."""
    model, change = jp.Model(jp.BurrXII), 0.2
    plan = jp.Plan.step_stress(jp.Scheme([2, 1, 3, 2, 3, 2, 2, 0, 2, 3]), change)
    data = jp.simulate(model, {"shape": 0.5, "power": 2.5, "acceleration": 1.1}, plan, replicates=2000, seed=1)
    fit = jp.fit(model, data[data.time[:, 0] > change])
    late = fit.data.time[fit.converged] - change
    acceleration = (1 - change) / late[:, :1] * np.exp(np.linspace(0, 8, 200))
    log_life = np.log(change + acceleration[..., None] * late[:, None])
    index = 10 / (log_life @ (1 + np.array(plan.arms[0].scheme.removals)))
    limit = (10 * (np.log(index * acceleration) - 1) - log_life.sum(-1)).max(1)
    excess, flagged = limit - fit.log_likelihood[fit.converged], fit.higher_at_boundary[fit.converged]
    assert flagged.sum() > 100
    assert flagged[excess > 1e-3].all()
    assert not flagged[excess < -1e-3].any()


def test_one_early_failure_does_not_spare_the_shape_its_walk():
    """Burr XII has a peak here, and only the walk of its power sees that the likelihood is higher elsewhere."""
    times = [0.0270464, 0.0345842, 0.0511456, 0.0610177, 0.0670421, 0.0703692, 0.08422, 0.1014035, 0.3026898, 0.3036229]
    data = jp.Plan.step_stress(peaks.SCHEME, 0.0270923).observe(np.array([times]))
    model, peak = jp.Model(jp.BurrXII), dense_search.highest("BurrXII", "time", data, [[0.0], [1.0]])[0][0]
    ages = np.minimum(times, 0.0270923 + 0.0016 * (np.array(times) - 0.0270923))
    far = {"shape": 10 / (ages**148 @ peaks.SCHEME.leaving), "power": 148.0, "acceleration": 0.0016}
    assert log_likelihood(model, far, data[0]) > peak + 0.3
    assert jp.fit(model, data).status[0] == "ridge"


@pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")
def test_a_batch_that_cuts_its_climbs_short_ends_where_the_full_search_does():
    model, plan = jp.Model(jp.BurrXII), jp.Plan.step_stress(jp.Scheme([2] * 10), 0.2)
    data = jp.simulate(model, {"shape": 0.9, "power": 2.2, "acceleration": 1.6}, plan, replicates=300, seed=5)
    data = data[data.time[:, 0] > 0.2]
    batch, alone = jp.fit(model, data), [jp.fit(model, data[k]) for k in range(len(data.time))]
    assert 0 < batch.higher_at_boundary.sum() < batch.converged.sum() < len(alone)
    assert list(batch.status) == [each.status for each in alone]
    assert list(batch.higher_at_boundary) == [each.higher_at_boundary for each in alone]
    np.testing.assert_allclose(batch.log_likelihood, [each.log_likelihood for each in alone], atol=1e-7)


@pytest.mark.parametrize(
    ("rival", "outcome"), [(0.5, newton.STALLED), (1e-9, newton.STALLED), (-1e-3, newton.FLAT), (-np.inf, newton.FLAT)]
)
def test_a_climb_gives_way_only_to_a_rival_that_it_cannot_reach(rival, outcome):
    """-exp(-x) rises to 0, and Newton's method takes some twenty steps to find it flat."""
    with jax.enable_x64(True):
        evaluate = lambda point: taylor(lambda x: -jax.numpy.exp(-x[0]), point)  # noqa: E731
        search, _ = newton.climb(evaluate, lambda at: at, newton.begin([0.0]), 1.0, incumbent=rival, level=1e-3)
    assert float(search.outcome) == outcome
    assert (float(search.evaluations) < 10) == (outcome == newton.STALLED)


def test_either_search_gives_a_sample_the_same_fit_alone_and_in_a_batch():
    """Nothing at this sample's first peak suggests the second, so only the thorough search finds it."""
    model, plan = jp.Model(jp.Gompertz), jp.Plan.step_stress(peaks.SCHEME, 0.19629534220113207)
    data = jp.simulate(model, {"shape": 0.5, "rate": 0.3, "acceleration": 2}, plan, replicates=8, seed=1, start=6280)
    heights = {}
    for search in ("fast", "thorough"):
        heights[search] = jp.fit(model, data[5], search=search).log_likelihood
        assert jp.fit(model, data, search=search).log_likelihood[5] == heights[search]
        with jax.enable_x64(True):
            assert jp.core.fit(model, data[5], search=search).log_likelihood == heights[search]
    dense = dense_search.highest("Gompertz", "time", data, [[0.0], [1.0]])[0][5]
    assert heights["fast"] + 1e-3 < heights["thorough"] == pytest.approx(dense, abs=1e-4)
    assert jp.fit(model, data[5]).log_likelihood == heights["thorough"]
    assert jp.fit(model, data).log_likelihood[5] == heights["fast"]
    with pytest.raises(jp.InputError, match="thorough"):
        jp.fit(model, data, search="thorogh")
