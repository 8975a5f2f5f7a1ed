"""The summary against closed forms. For n exponential lives the estimate of the rate is n / Gamma(n, rate)."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jpalt as jp
from jpalt.model.parameters import Bijector, Exp
from jpalt.studies.spec import true_values
from jpalt.studies.summary import heavy_tails
from jpalt.studies.summary.figures import ranked
from jpalt.studies.summary.record import Record, Row
from jpalt.studies.summary.summaries import summarise
from jpalt.studies.sweep import Sweep

UNITS, Z = 8, stats.norm.ppf(0.95)
ESTIMATE = stats.invgamma(UNITS, scale=UNITS)
PLAIN = {
    "seed": 5,
    "levels": 0.9,
    "model": {"lifetime": "Exponential", "effect": "none"},
    "params": {"rate": 1},
    "schemes": {"complete": {"units": UNITS}},
}


def row_of(study, **wanted):
    rows = study.summary
    for name, value in wanted.items():
        rows = rows[rows[name] == value]
    (index,) = rows.index
    return rows.loc[index]


def assert_near(row, **exact):
    for name, value in exact.items():
        assert abs(row[name] - value) < 4 * row[f"{name}_mcse"], name


def test_likelihood_figures_and_their_errors(tmp_path):
    """The rate only sets the unit, so 200 cells are 200 independent runs of one study."""
    changes = {"replicates": 1000, "params": {"rate": np.linspace(1, 2, 200)}, "mle": {"losses": "GeneralEntropy(1)"}}
    summary = jp.run_study(PLAIN | changes, tmp_path).summary
    mean, reach, median = ESTIMATE.mean(), Z / math.sqrt(UNITS), ESTIMATE.median()
    errors = np.linspace(0, 1, 100_001)
    exact = {
        ("wald", "mean", 1): mean,
        ("wald", "median", 1): median,
        ("wald", "bias", 1): 1 / (UNITS - 1),
        ("wald", "mse", 2): (UNITS + 2) / (UNITS - 1) / (UNITS - 2),
        ("wald", "median_abs_error", 1): np.interp(0.5, ESTIMATE.cdf(1 + errors) - ESTIMATE.cdf(1 - errors), errors),
        ("wald", "rmse", 1): math.sqrt((UNITS + 2) / (UNITS - 1) / (UNITS - 2)),
        ("wald", "relative_bias", 0): 1 / (UNITS - 1),
        ("wald", "mean_abs_error", 1): ESTIMATE.expect(lambda x: abs(x - 1)),
        ("wald", "mean_relative_error", 0): ESTIMATE.expect(lambda x: abs(x - 1)),
        ("wald", "coverage", 0): ESTIMATE.cdf(1 / (1 - reach)) - ESTIMATE.cdf(1 / (1 + reach)),
        ("wald", "mean_length", 1): 2 * reach * mean,
        ("log", "coverage_all", 0): ESTIMATE.cdf(math.exp(reach)) - ESTIMATE.cdf(math.exp(-reach)),
        ("log", "median_length", 1): 2 * math.sinh(reach) * median,
        ("log", "mean_lower", 1): mean * math.exp(-reach),
        ("log", "mean_upper", 1): mean * math.exp(reach),
        ("mle", "risk", 0): mean - math.log(UNITS) + special.digamma(UNITS) - 1,
    }
    for (method, name, power), value in exact.items():
        rows = summary[summary.method == method]
        found, error = (rows[column] / rows.rate**power for column in (name, f"{name}_mcse"))
        assert abs(found.mean() - value) < 4 * found.std() / math.sqrt(200), name
        assert error.mean() == pytest.approx(found.std(), rel=0.2), name
    assert summary.bayes_risk.isna().all()
    assert (summary.truth == summary.rate).all()


def test_bayes_risk_and_prediction_when_the_truth_comes_from_the_prior(tmp_path):
    changes = {"replicates": 3000, "params": {"rate": "prior"}, "priors": {"rate": "Gamma(3, 2)"}}
    changes["bayes"] = {"intervals": "equal_tailed"}
    changes["prediction"] = {"ranks": [1, "last"], "sizes": 40, "forms": ["posterior", "independent", "plug_in"]}
    study = jp.run_study(PLAIN | changes, tmp_path)
    risk, row = 3 * 4 / 2**2 / (3 + UNITS + 1), row_of(study, method="bayes")
    assert_near(row, bayes_risk=risk, posterior_risk=risk, bias=0, mean=1.5)
    # Over the truth, the estimate is 11 / (2 rate + Gamma(8)), and 2 rate is Gamma(3).
    assert_near(row, relative_bias=11 / 10 - 1)
    assert np.isnan([row.risk, row.truth, row.status_ridge]).all()
    assert_near(row_of(study, method="credible_equal_tailed"), coverage=0.9)
    for target in ("failure(1 of 40)", "failure(last of 40)"):
        assert_near(row_of(study, target=target, method="predict_posterior"), coverage=0.9)
    # The first of N exceeds c S / N with the chance (1 + c)^-n, where S is the total time on test.
    beyond = [(1 - math.log(share) / UNITS) ** -UNITS for share in (0.95, 0.05)]
    assert_near(row_of(study, target="failure(1 of 40)", method="predict_plug_in"), coverage=beyond[0] - beyond[1])
    # One unit's predictive distribution is Lomax.
    again = study.replay(0, 2500)
    lomax = stats.lomax(3 + UNITS, scale=2 + again.data.time.sum())
    bounds = [again.values[f"failure(last of 40):predict_independent:0.9:{side}"] for side in ("lower", "upper")]
    assert bounds == pytest.approx(lomax.ppf(np.array([0.05, 0.95]) ** (1 / 40)), rel=1e-3)
    assert again.params["rate"] == again.values["rate:truth"]


def test_each_level_of_a_prediction_has_its_own_bounds(tmp_path):
    changes = {"replicates": 5, "levels": [0.8, 0.95, 0.5], "priors": {"rate": "Gamma(3, 2)"}}
    again = jp.run_study(PLAIN | changes | {"prediction": {"sizes": 1}}, tmp_path).replay(0, 2)
    for level in changes["levels"]:
        bounds = [again.values[f"failure(1 of 1):predict_posterior:{level}:{side}"] for side in ("lower", "upper")]
        assert bounds == pytest.approx(stats.lomax(3 + UNITS, scale=2 + again.data.time.sum()).interval(level), 1e-3)


def test_bootstrap_and_profile_intervals(tmp_path):
    changes = {"replicates": 1000, "bootstrap": {"resamples": 99, "intervals": ["percentile", "t"]}}
    study = jp.run_study(PLAIN | changes | {"mle": {"intervals": ["profile", "calibrated"], "resamples": 19}}, tmp_path)
    assert_near(row_of(study, method="calibrated"), coverage=0.9)  # the signed root is a pivot
    assert_near(row_of(study, method="bootstrap_t"), coverage=0.9)  # the studentised estimate is a pivot
    low, high = ESTIMATE.ppf([0.05, 0.95])
    assert_near(row_of(study, method="bootstrap_percentile"), coverage=ESTIMATE.cdf(1 / low) - ESTIMATE.cdf(1 / high))
    ratios = ESTIMATE.ppf(np.linspace(0, 1, 100_001)[1:-1])
    deviance = 2 * UNITS * (np.log(ratios) + 1 / ratios - 1)
    assert_near(row_of(study, method="profile"), coverage=np.mean(deviance < Z * Z))


def test_empty_phases_are_counted_and_conditioning_is_explicit(small, tmp_path):
    specification = small(replicates=4000, schemes={"a": {"units": 4}}, params={"rate": 1, "acceleration": 2})
    study = jp.run_study(specification, tmp_path / "all", keep_replicates=True)
    row, kept = row_of(study, target="rate", method="log"), study.replicates(0)
    assert stats.binomtest(int(row.no_failure_before), 4000, math.exp(-4 * 0.3)).pvalue > 1e-4
    assert stats.binomtest(int(row.no_failure_after), 4000, (1 - math.exp(-0.3)) ** 4).pvalue > 1e-4
    assert row.converged == row.estimates == 4000 - row.no_failure_before - row.no_failure_after
    assert row.converged + row.filter(like="status_").sum() == row.eligible == 4000
    assert row.coverage_all == pytest.approx(row.coverage * row.intervals / 4000)
    assert (row["mean"], row["median"]) == pytest.approx((kept["rate:mle"].mean(), kept["rate:mle"].median()))
    assert (kept.status == "converged").sum() == row.converged
    assert "cover only some" in study.cautions()[0]

    conditioned = jp.run_study(specification | {"condition": "both_phases"}, tmp_path / "both").summary
    assert conditioned.equals(study.summarise("both_phases"))
    assert (conditioned.eligible == row.converged).all()
    assert (conditioned.coverage == conditioned.coverage_all).all()


@pytest.mark.parametrize("plan", [{"change_time": 0.3}, {"stress": "constant"}])
def test_failures_by_phase_are_those_of_the_samples(small, plan):
    sweep = Sweep(small(plan=plan | {"time_limit": [0.5, math.inf]}, schemes={"a": {"removals": [2, 0, 1, 1]}}))
    for cell in (0, 1):
        trial = sweep.trial(cell, sweep.grid[cell].loading.changes, range(600), sweep.layout)
        assert np.array_equal(trial.columns["failed_before"], trial.data.counts.failed_before)
        assert np.array_equal(trial.columns["failed_after"], trial.data.counts.failed_after)


def test_a_wrong_model_and_known_values(small, tmp_path):
    changes = {"model": {"lifetime": "Weibull"}, "fit": {"lifetime": "Exponential", "fixed": ["acceleration"]}}
    changes |= {
        "params": {"shape": 2, "scale": 1, "acceleration": "Uniform(2, 4)"},
        "targets": ["rate", "quantile(0.5)"],
    }
    study = jp.run_study(small(**changes), tmp_path)
    assert row_of(study, target="quantile(0.5)", method="log").truth == pytest.approx(math.sqrt(math.log(2)))
    assert row_of(study, target="rate", method="log")[["truth", "bias", "coverage"]].isna().all()
    assert "A dash in place of a figure: the target has no true value" in study.tables().to_markdown()
    again = study.replay(0, 7)
    data, faster = again.data, again.params["acceleration"]
    ages = np.minimum(data.time, 0.3) + faster * np.maximum(data.time - 0.3, 0)
    assert again.values["rate:mle"] == pytest.approx(6 / (ages * (data.failed + data.censored)).sum())


def test_samples_depend_only_on_what_makes_them(small, tmp_path):
    alone = jp.run_study(small(params={"rate": 1, "acceleration": 3}), tmp_path / "a").replay(0, 599)
    larger = jp.run_study(small(replicates=700, levels=0.8), tmp_path / "b")
    assert np.array_equal(larger.replay(1, 599).data.time, alone.data.time)
    assert larger.replay(0, 599).data.time[0] != alone.data.time[0]


def test_a_cell_without_an_optimal_plan_spoils_no_other(small, tmp_path):
    schemes = {"one": {"units": 1}, "many": {"units": 6}}
    plan = {"change_time": "optimal", "max_empty_chance": 0.2}
    study = jp.run_study(small(plan=plan, schemes=schemes), tmp_path, keep_replicates=True)
    assert study.summary.groupby("scheme").replicates.max().to_dict() == {"many": 600, "one": 0}
    assert study.summarise().equals(study.summary)
    assert study.replay(2, 0).data.change_time[0] == study.cells.change_time[2]
    with pytest.raises(jp.InputError, match="no optimal change time"):
        study.replay(0, 0)


def test_a_lifetime_and_a_target_written_in_python(small, tmp_path):
    def specification(power):
        own = jp.Lifetime(
            "Mine",
            lambda t, mean: jnp.log(power * t ** (power - 1) / mean),
            lambda t, mean: t**power / mean,
            units={},
        )
        target = jp.Function(lambda params: 1 / params["mean"], "rate", "positive")
        return PLAIN | {
            "replicates": 500,
            "model": {"lifetime": own, "effect": None},
            "params": {"mean": 1},
            "targets": target,
        }

    given = specification(2)
    study = jp.run_study(given, tmp_path)
    assert_near(row_of(study, method="log"), mean=ESTIMATE.mean())
    assert "param_mean" in study.axes
    assert jp.load_study(tmp_path, given).replay(0, 1).values == study.replay(0, 1).values
    with pytest.raises(jp.InputError, match="defined in Python"):
        jp.load_study(tmp_path).replay(0, 1)
    with pytest.raises(jp.InputError, match="different study"):
        jp.run_study(specification(3), tmp_path)


def summary_of(estimates):
    row, ones = Row("x", "mle", "mle", "status"), np.ones(len(estimates), np.int8)
    columns = {"replicate": ones, "failed_before": ones, "failed_after": ones, "status": 0 * ones}
    return summarise(Record(columns | {row.estimate: estimates, row.truth: 0.0 * ones}, [row], False), "none")[0]


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 10, 101, 1000])
def test_medians_at_every_size(count):
    values = np.random.default_rng(count).normal(size=count)
    assert summary_of(values)["median"] == pytest.approx(np.median(values), rel=1e-14)


def test_a_dominated_mean_is_flagged_and_extreme_values_stay_in():
    values = np.random.default_rng(0).normal(1, 1, 1000)
    assert summary_of(values)["dominated"] is None
    assert summary_of(np.r_[values, 25])["dominated"] == "mse"
    assert summary_of(np.r_[values, 1e9])["dominated"] == "mean bias mse"
    assert summary_of(values * 1e300)["mean_mcse"] == pytest.approx(stats.sem(values) * 1e300)
    assert summary_of(np.r_[values, math.inf])["mean"] == math.inf
    assert "mean" not in summary_of(values * math.nan)


@pytest.mark.parametrize("has_gap", [False, True])
def test_the_flag_has_few_false_alarms_and_few_misses(has_gap):
    from benchmarks.heavy_tails import CASES, share_wrong

    assert share_wrong(CASES["A probability, Beta(20, 1)"], 200, 100, has_gap) == 0
    assert share_wrong(CASES["Normal"], 200, 100, has_gap) < 0.06
    assert share_wrong(CASES["A small probability, Pareto / 1e6"], 1000, 50, has_gap) < 0.06


@pytest.mark.parametrize("shape", [-0.2, 0, 0.3])
def test_the_pareto_shape_of_a_known_tail(shape):
    excesses = stats.genpareto(shape, scale=7).ppf((np.arange(20_000) + 0.5) / 20_000)
    assert heavy_tails.pareto_shape(excesses) == pytest.approx(shape, abs=0.002)


def test_a_repeated_cell_is_flagged_where_its_error_does_not_hold(tmp_path):
    """The scale only sets the unit, so each set is one cell run 32 times over."""
    scales = np.geomspace(1, 2, 32)
    sets = [{"scale": scale, "change_time": 0.35 * scale, "scheme": "few"} for scale in scales]
    sets += [{"scale": scale, "change_time": 0.7 * scale, "scheme": "many"} for scale in scales]
    schemes = {"few": {"units": 40, "failures": 10}, "many": {"units": 64}}
    changes = {"model": {"lifetime": "Weibull"}, "params": {"shape": 1.5, "acceleration": 2}, "targets": "shape"}
    changes |= {"replicates": 1000, "sets": sets, "schemes": schemes, "mle": {"intervals": []}}
    summary = jp.run_study(PLAIN | changes, tmp_path).summary
    for scheme, (least, most) in {"few": (28, 32), "many": (0, 2)}.items():
        rows = summary[summary.scheme == scheme]
        flagged = rows.dominated.fillna("").str.contains("bias")
        assert least <= flagged.sum() <= most
        assert (~flagged & ((rows.bias - rows.bias.mean()).abs() > 2 * rows.bias_mcse)).sum() <= 4


@pytest.mark.parametrize(
    "prior",
    [
        *("Gamma(2, 3)", "InverseGamma(3, 2)", "Exponential(3)", "LogNormal(1, 2)", "Normal(1, 2)", "HalfNormal(2)"),
        *("Cauchy(1, 2)", "HalfCauchy(2)", "StudentT(3, 1, 2)", "Weibull(2, 3)", "Beta(2, 3)", "Uniform(1, 3)"),
        "LogUniform(1, 9)",
    ],
)
def test_true_values_come_from_the_prior_that_the_posterior_uses(prior):
    from jpalt.backend import float64
    from jpalt.bayes.priors import parse_prior

    drawn = true_values.draw(prior, Bijector(), (1, 2), 0, 2000)
    assert stats.kstest(drawn, true_values.distribution(prior)[0].cdf).pvalue > 1e-4
    assert np.array_equal(true_values.draw(prior, Bijector(), (1, 2), 1500, 500), drawn[1500:])
    with float64():
        density = np.asarray(parse_prior(prior).log_prob(drawn[:4]))
    assert density == pytest.approx(true_values.distribution(prior)[0].logpdf(drawn[:4]), rel=1e-6)


def test_a_positive_parameter_confines_its_prior():
    drawn = true_values.draw("Normal(1, 2)", Exp(), 1, 0, 2000)
    assert stats.kstest(drawn, stats.truncnorm(-0.5, math.inf, 1, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize(("low", "high"), [(1, math.inf), (1, 2), (-40, -30), (60, 70)])
def test_values_are_drawn_from_inside_a_prior_that_is_cut(low, high):
    drawn = true_values.draw(f"Normal(1, 2, low={low}, high={high})", Bijector(), 1, 0, 2000)
    assert stats.kstest(drawn, stats.truncnorm((low - 1) / 2, (high - 1) / 2, 1, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("kind", ["random", "sorted", "tied", "gaps"])
def test_ranked_values_are_those_of_a_full_sort(kind):
    random = np.random.default_rng(3)
    values = random.standard_cauchy(9000)
    gaps = np.where(random.random(9000) < 0.6, random.choice([np.nan, np.inf, -np.inf], 9000), values)
    values = {"random": values, "sorted": np.sort(values), "tied": np.sign(values), "gaps": gaps}[kind]
    for start, stop in [(0, 5), (4400, 4600), (8910, 9000), (7000, 7001)]:
        np.testing.assert_array_equal(ranked(values, start, stop), np.sort(values)[start:stop])
