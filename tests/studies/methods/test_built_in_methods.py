"""The registry's entries other than maximum likelihood, and the road that warnings take."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import jpalt as jp
from jpalt.likelihood.estimators import ESTIMATORS, PARAMETRISED
from jpalt.model.families import BUILT_IN
from jpalt.studies.first_layout import first_layout
from jpalt.studies.methods.label_switching import twin_of
from jpalt.studies.methods.registry import BUILT_IN_TABLES
from jpalt.studies.sweep import Sweep

PLAIN = {
    "replicates": 200,
    "model": {"lifetime": "Exponential", "effect": "none"},
    "params": {"rate": 2},
    "schemes": {"a": {"units": 12, "time_limit": 1.5}},
}


def test_every_estimator_has_a_table_and_the_estimates_of_a_fit(tmp_path):
    assert {*ESTIMATORS, *PARAMETRISED} < set(BUILT_IN_TABLES)
    study = jp.run_study(PLAIN | {"least_squares": {}, "divergence": {"beta": [0.3, 1], "intervals": "log"}}, tmp_path)
    assert study.summary.method.tolist() == ["least_squares", "divergence(0.3)_log", "divergence(1)_log"]
    model, data = jp.Model(jp.Exponential, None), study.samples(0)
    for row, method in zip(study.summary.itertuples(), ["least_squares", *map(jp.Divergence, (0.3, 1))], strict=True):
        assert row.mean == pytest.approx(jp.fit(model, data, method=method).params["rate"].mean(), rel=1e-9)
    notes = study.tables(labels={"divergence(1)": "L2"}).to_markdown()
    assert "Log-Wald, L2: CP" in notes and "least squares" in notes


def test_the_size_and_the_power_of_the_test_of_acceleration(small, tmp_path):
    """With two complete arms of n units, the ratio of their mean lives is the acceleration times F(2n, 2n)."""
    changes = {"plan": {"stress": "constant"}, "params": {"rate": 1, "acceleration": [1, 2]}, "levels": [0.9, 0.95]}
    study = jp.run_study(small(**changes, schemes={"a": {"units": 8}}, tests={}, mle={}, replicates=3000), tmp_path)
    rows = study.summary[study.summary.rejection.notna()]
    assert rows.method.tolist() == ["acceleration_test"] * 4 and rows.coverage.isna().all()
    for row in rows.itertuples():
        # The statistic is 2 n log((1 + r)^2 / 4 r), which passes its bound where r does.
        cosh = 2 * math.exp(stats.chi2.ppf(row.level, 1) / 16) - 1
        bound = math.exp(math.acosh(cosh))
        power = stats.f.sf(bound / row.acceleration, 16, 16) + stats.f.cdf(1 / bound / row.acceleration, 16, 16)
        assert abs(row.rejection - power) < 4 * row.rejection_mcse
    assert "Rejection rate of tests at the 10% and 5% level" in study.tables().to_markdown()
    with pytest.raises(jp.InputError, match=r"tests\.names: acceleration_test needs"):
        Sweep(PLAIN | {"tests": {}})


def test_a_ridge_can_give_its_limit(small, tmp_path):
    """With no failure at use, the likelihood rises as the rate falls, and the rate under stress settles."""
    changes = {"mle": {"ridges": "limit"}, "bootstrap": {"resamples": 2}, "targets": "rate * acceleration"}
    study = jp.run_study(small(**changes, replicates=200), tmp_path / "with")
    early = jp.run_study(small(replicates=200, plan={"change_time": 0.1}), tmp_path / "without")
    assert 'ridges = "limit"' in early.cautions()[-1]
    assert "ridge" not in " ".join(study.cautions())
    data = study.samples(0)
    exposure = (np.maximum(data.time - 0.3, 0) * (data.failed + data.censored)).sum(-1)
    stressed = data.counts.failed_after > 0
    for row in study.summary.query("cell == 0").itertuples():
        assert row.converged < row.estimates == stressed.sum()
        assert row.mean == pytest.approx(np.mean(data.counts.failed_after[stressed] / exposure[stressed]), rel=1e-4)


def test_unreliable_bounds_are_counted_once_and_noted_only_beside_intervals(small, tmp_path):
    study = jp.run_study(small(replicates=60, bootstrap={"resamples": 40}), tmp_path)
    assert study.summary.unreliable.min() > 3 and study.summary.warnings.isna().all()
    estimates, intervals = study.tables().sheets
    assert "Warning" not in " ".join(estimates.notes)
    assert f"up to {study.summary.unreliable.max()} replicates of a setting (Percentile" in intervals.notes[-1]
    assert all(r"\ast" in figure.marks for panel in intervals.panels for line in panel.figures for figure in line)


def test_a_cell_with_nothing_to_test_has_no_row(small, tmp_path, tiny_tasks):
    tiny_tasks()
    study = jp.run_study(small(tests={}, model={"lifetime": "Exponential", "effect": ["none", "time"]}), tmp_path)
    assert study.summary.cell.tolist() == [1, 2]


def test_several_engines_see_the_same_samples_and_their_warnings_are_shown(tmp_path):
    bayes = {"method": ["quadrature", "lindley", "metropolis"], "intervals": "equal_tailed", "draws": 20, "warmup": 20}
    specification = PLAIN | {"replicates": 30, "bayes": bayes, "priors": {"rate": "Gamma(2, 1)"}}
    study = jp.run_study(specification, tmp_path)
    rows, data = study.summary.set_index("method"), study.samples(0)
    failures, exposure = data.failed.sum(-1), (data.time * (data.failed + data.censored)).sum(-1)
    assert rows.loc["bayes(quadrature)", "mean"] == pytest.approx(np.mean((failures + 2) / (exposure + 1)), rel=1e-4)
    lindley = (failures + 2 - failures / exposure) / exposure
    assert rows.loc["bayes(lindley)", "mean"] == pytest.approx(lindley.mean(), rel=1e-6)
    assert rows.warnings.dropna().index.tolist() == ["bayes(metropolis)", "credible_equal_tailed(metropolis)"]
    assert "not mixed" in " ".join(study.cautions()) and "not mixed" in study.replay(0, 0).warnings[0]
    tables = study.tables().to_markdown()
    assert "Bayes, squared error, Lindley: MSE" in tables and "Warning, in up to 30 replicates" in tables
    forecast = jp.forecast_study(specification)
    assert list(forecast.by_method)[:3] == ["bayes(quadrature)", "bayes(lindley)", "bayes(metropolis)"]
    assert sum(forecast.by_method.values()) == pytest.approx(forecast.seconds, abs=0.051)


@pytest.mark.parametrize(
    ("survival", "values", "twin"),
    [
        ("w/(1+w)*exp(-t/a) + 1/(1+w)*exp(-b*t)", {"w": 0.5, "a": 0.8, "b": 0.2}, {"w": 2, "a": 5, "b": 1.25}),
        ("w/(1+w)*exp(-t/a) + 1/(1+w)*exp(-t/(a+b))", {"w": 0.5, "a": 0.8, "b": 6}, None),
    ],
)
def test_a_mixture_has_a_twin_unless_its_parts_are_in_order(survival, values, twin):
    model = jp.Model(jp.Lifetime.from_formula("Mix", survival=survival), None)
    found = twin_of(model, tuple(values[name] for name in model.parameters), model.parameters)
    assert found == (twin and pytest.approx(twin, rel=1e-6))


def test_a_target_that_depends_on_the_labels_is_flagged(tmp_path):
    changes = {"lifetimes": {"Two": {"cumulative_hazard": "(a + b) * t + a * b * t^2"}}, "params": {"a": 1, "b": 3}}
    changes |= {"model": {"lifetime": "Two", "effect": "none"}, "targets": ["a", "a + b"], "replicates": 20}
    assert "Two" not in BUILT_IN
    flagged = jp.run_study(PLAIN | changes, tmp_path).summary.dropna(subset="warnings")
    assert set(flagged.target) == {"a"} and "labels" in flagged.warnings.iloc[0]


@pytest.mark.parametrize(
    ("tables", "replicates_per_stream"),
    [
        ({}, 125_000),
        ({"bootstrap": {"resamples": 500}, "mle": {"intervals": "profile"}}, 3598),
        ({"bootstrap": {}, "bayes": {}}, 698),
        ({"bayes": {"method": "nuts"}}, 26),
        ({"prediction": {"sizes": [300, "units"], "ranks": "last", "forms": "plug_in"}}, 6945),
    ],
)
def test_streams_of_resamples_begin_where_release_0_3_0_began_them(small, tables, replicates_per_stream):
    """Whatever methods of a later release stand beside."""
    sweep = Sweep(small(replicates=500_000, least_squares={}, tests={}, **tables))
    assert first_layout(sweep.grid).replicates_per_stream == replicates_per_stream


def test_a_folder_of_an_earlier_format_keeps_its_default_engine(small, tmp_path, monkeypatch):
    from jpalt.bayes.api import FORMER_DEFAULT
    from jpalt.studies.methods import bayes

    asked = []
    compute = bayes.posterior
    monkeypatch.setattr(bayes, "posterior", lambda *a, **k: (asked.append(k["method"]), compute(*a, **k))[1])
    specification = PLAIN | {"replicates": 30, "bayes": {}, "priors": {"rate": "Gamma(2, 1)"}}
    jp.run_study(specification, tmp_path / "new")
    (tmp_path / "old").mkdir()
    (tmp_path / "old/manifest.json").write_text(json.dumps(Sweep(specification).manifest | {"format": 2}))
    jp.run_study(specification, tmp_path / "old")
    (tmp_path / "old/manifest.json").unlink()
    jp.run_study(specification, tmp_path / "old").replay(0, 0)
    assert asked == [None, FORMER_DEFAULT, FORMER_DEFAULT]
    with pytest.raises(jp.InputError, match="by another release"):
        jp.merge_study(tmp_path / "new", tmp_path / "old")
