"""The registry's entries other than maximum likelihood, and the road that warnings take."""

import math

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
