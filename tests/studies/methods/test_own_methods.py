"""A user's `Method` and `Estimator`. For m exponential failures, rate times the total time on test is Gamma(m)."""

import json
import math
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jpalt as jp
from jpalt.studies.methods.loading import methods_in
from jpalt.studies.run import cluster

FAILURES = 6
PLAIN = {
    "replicates": 600,
    "seed": 2,
    "model": {"lifetime": "Exponential", "effect": "none"},
    "params": {"rate": 2},
    "schemes": {"a": {"units": 11, "failures": FAILURES}},
}
FILE = """
import numpy as np
import jpalt as jp

FAILURES = 6
def rate(model, data):
    return {"rate": (FAILURES - 1) / np.sum(data.time * (1 + data.censored), -1)}
unbiased = jp.Method("unbiased", rate)
"""


def time_on_test(data):
    return (data.time * (data.failed + data.censored)).sum(-1)


def exact(model, data, level):
    ends = stats.gamma.ppf([(1 - level) / 2, (1 + level) / 2], FAILURES)
    return {"rate": tuple(each / time_on_test(data) for each in (FAILURES - 1, *ends))}


def noisy(model, data, seed):
    return {"rate": np.random.default_rng(seed).normal(size=len(data.time))}


def minus_log_likelihood(model, params, rows):
    return params["rate"] * jnp.sum(rows.time * rows.units) - jnp.sum(rows.failed) * jnp.log(params["rate"])


def summary_in(study):
    return (study.folder / "summary.csv").read_bytes()


def test_a_method_gets_the_samples_and_all_the_figures(tmp_path):
    specification = PLAIN | {"replicates": 4000, "levels": [0.8, 0.95], "exact": {"losses": "SquaredError"}}
    study = jp.run_study(specification, tmp_path, methods=[jp.Method("exact", exact)])
    rows = study.summary.query("method == 'exact'")
    assert rows.level.tolist()[::2] == [0.8, 0.95] and rows.risk.iloc[1] == rows.mse.iloc[0]
    for row in rows.dropna(subset="level").itertuples():
        assert abs(row.bias) < 4 * row.bias_mcse and abs(row.coverage - row.level) < 4 * row.coverage_mcse
    # The samples need no code, and a replay says which code it needs.
    opened = jp.load_study(tmp_path)
    assert exact(None, opened.samples(0), 0.9)["rate"][0].mean() == pytest.approx(rows["mean"].iloc[0], rel=1e-12)
    assert "| MLE: Bias | MLE: MSE | exact: Bias | exact: MSE | exact: Risk, squared error |" in str(opened.tables())
    with pytest.raises(jp.InputError, match="'exact' was defined in Python"):
        opened.replay(0, 1)
    again = jp.load_study(tmp_path, methods=[jp.Method("exact", exact)]).replay(0, 1)
    assert again.values["rate:exact"] == pytest.approx((FAILURES - 1) / time_on_test(again.data))


def test_a_method_is_given_what_it_names_and_nan_is_counted(tmp_path):
    def some(model, data, fit, *, posterior, priors, fixed):
        assert (priors, fixed) == ({"rate": "Gamma(2, 1)"}, {})
        assert posterior.estimate("rate").value == pytest.approx((FAILURES + 2) / (time_on_test(data) + 1), rel=1e-4)
        rate = np.where(fit.params["rate"] < 3, fit.params["rate"], math.nan)
        return {"mttf": (1 / rate, 1 / rate, math.inf), "rate": rate}

    specification = PLAIN | {"replicates": 60, "targets": "mttf", "priors": {"rate": "Gamma(2, 1)"}}
    study = jp.run_study(specification, tmp_path, methods=jp.Method("some", some))
    rates = FAILURES / time_on_test(study.samples(0))
    (row,) = study.summary.query("method == 'some'").itertuples()
    assert row.converged == row.estimates == row.intervals == (rates < 3).sum() < row.replicates
    assert row.coverage == pytest.approx((rates[rates < 3] >= 2).mean())


def test_batches_are_bounded_and_an_extension_ends_as_a_fresh_run(tmp_path):
    sizes = []

    def counted(model, data):
        sizes.append(len(data.time))
        return {"rate": 1 / time_on_test(data)}

    methods = [jp.Method("counted", counted, cost=1500), jp.Method("noisy", noisy)]
    jp.run_study(PLAIN, tmp_path / "grown", methods=methods)
    assert sorted(sizes) == [100, 250, 250]
    larger = PLAIN | {"replicates": 700}
    grown = jp.run_study(larger, tmp_path / "grown", methods=methods, extend=True)
    assert sizes[3:] == [100]
    for shard in (1, 2):
        jp.run_study(larger, tmp_path / "fresh", methods=methods, shard=(shard, 2))
    assert summary_in(grown) == summary_in(jp.merge_study(tmp_path / "fresh"))
    # Each batch has a seed of its own.
    assert grown.replicates(0)["rate:noisy"].is_unique


def test_a_mended_function_is_another_method_and_finished_work_is_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("JPALT_THREADS", "1")
    calls = []

    def steady(model, data):
        calls.append(len(data.time))
        return {"rate": 1 / time_on_test(data)}

    def methods(last):
        return [jp.Method("steady", steady, cost=1500), jp.Method("mine", last)]

    def brittle(model, data):
        return {"rate": np.ones(250)[np.arange(len(data.time)) + 250 * (len(data.time) < 250)]}

    with pytest.raises(jp.InputError, match=r"'mine' raised IndexError.*\nIt was given replicates 500 to 599"):
        jp.run_study(PLAIN, tmp_path, methods=methods(brittle))
    mended = methods(lambda model, data: {"rate": np.full(len(data.time), 2.0)})
    with pytest.raises(jp.InputError, match="'mine' is missing, or its function has changed"):
        jp.run_study(PLAIN, tmp_path, methods=mended)
    calls.clear()
    study = jp.run_study(PLAIN, tmp_path, methods=mended, extend=True)
    assert calls == [100]
    assert study.summary.query("method == 'mine'").mse.tolist() == [0]
    with pytest.raises(jp.InputError, match="the method 'steady' is missing"):
        jp.run_study(PLAIN, tmp_path, extend=True)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda model, data: data.time[:, 0], "Return a dict"),
        (lambda model, data: {"rte": data.time[:, 0]}, "Unknown target 'rte'. Did you mean 'rate'"),
        (lambda model, data: {"B10": data.time[:, 0]}, "none of the study's targets"),
        (lambda model, data: {"rate": data.time}, r"has the shape \(600, 6\)"),
        (lambda model, data: {"rate": 1.0}, r"has the shape \(\)"),
        (lambda model, data: {"rate": ["fast"] * 600}, "must be a plain number"),
        (lambda model, data: {"rate": (data.time[:, 1], data.time[:, 2], data.time[:, 0])}, "is above the upper"),
        (lambda model, data: exact(model, data, 0.9), "several levels"),
        (lambda model, data: data.time.fill(0), "raised ValueError"),
    ],
)
def test_a_wrong_result_names_the_method_and_leaves_the_folder_usable(tmp_path, function, message):
    specification = PLAIN | {"levels": [0.9, 0.95]}
    with pytest.raises(jp.InputError, match=f"The method 'mine' .*{message}"):
        jp.run_study(specification, tmp_path, methods=[jp.Method("mine", function)])
    assert jp.run_study(specification, tmp_path, methods=[jp.Method("mine", exact)]).summary.method.iloc[-1] == "mine"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [jp.Method("a", exact), jp.Estimator("a", minus_log_likelihood)], "Two methods are called 'a'"),
        (lambda: [jp.Method("wald", exact)], "rows called 'wald'"),
        (lambda: [jp.Method("bayes", exact)], "cannot be called 'bayes'"),
        (lambda: [jp.Method("=1+1", exact)], "cannot be a name"),
        (lambda: [jp.Method("a", lambda model, data, alpha: {})], "'a' needs a function of .*alpha"),
        (lambda: [jp.Method("a", 3)], "'a' needs a function"),
        (lambda: [exact], "must be a jp.Method"),
        (lambda: [jp.Estimator("long", lambda model, params, rows: rows.time * params["rate"])], "'long'"),
        (lambda: [jp.Divergence(0.5)], r"'divergence\(0.5\)'.*scheme 'a'"),
    ],
)
def test_a_wrong_method_is_refused_before_any_work(tmp_path, make, message):
    with pytest.raises(jp.InputError, match=message):
        jp.run_study(PLAIN, tmp_path / "run", methods=make())
    assert not (tmp_path / "run").exists()


def test_an_estimator_of_ones_own_is_treated_as_a_built_in_one(tmp_path):
    tables = {"mle": {}, "mine": {"intervals": "percentile", "resamples": 39}, "replicates": 200, "levels": 0.9}
    study = jp.run_study(PLAIN | tables, tmp_path, methods=[jp.Estimator("mine", minus_log_likelihood)])
    usual, _, mine = study.summary.itertuples()
    assert (mine.method, mine.converged) == ("mine_percentile", 200)
    assert mine.mse == pytest.approx(usual.mse, rel=1e-6)
    ratio = stats.invgamma(FAILURES, scale=FAILURES)
    coverage = np.diff(ratio.cdf(1 / ratio.ppf([0.95, 0.05]))).item()
    assert abs(mine.coverage - coverage) < 4 * mine.coverage_mcse
    assert "Percentile bootstrap, mine: CP" in str(jp.load_study(tmp_path).tables())


def test_a_methods_warning_reaches_the_summary_the_cautions_and_the_tables(tmp_path):
    def worried(model, data):
        warnings.warn(f"{len(data.time)} samples | look <odd>", stacklevel=1)
        return {"rate": 1 / time_on_test(data)}

    study = jp.run_study(PLAIN, tmp_path, methods=[jp.Method("worried", worried, cost=1500)])
    said = 'The method warned "N samples / look <odd>"'
    assert study.summary.warnings.dropna().tolist() == [f"{said}."]
    assert f"1 of 3 rows have a warning (see warnings): {said}." in study.cautions()
    assert "Warning, in some replicates (worried): The method warned" in study.tables().to_markdown()
    assert r"look \textless{}odd\textgreater{}" in study.to_latex()


def test_the_commands_take_a_file_of_methods(tmp_path, jpalt_command):
    specification, file, out = tmp_path / "study.json", tmp_path / "mine.py", tmp_path / "run"
    specification.write_text(json.dumps(PLAIN))
    file.write_text(FILE)
    assert "  unbiased: " in jpalt_command("study", specification, "--methods", file, "--dry-run").out
    assert jpalt_command("study", specification, "--methods", file, "--out", out).code == 0
    assert "rate:unbiased" in jpalt_command("replay", out, "--cell", 0, "--index", 3, "--methods", file).out
    assert "--methods FILE" in jpalt_command("study", out / "manifest.json", "--out", out).err
    file.write_text(FILE.replace("FAILURES = 6", "FAILURES = 7"))
    assert "its function has changed" in jpalt_command("study", specification, "--methods", file, "--out", out).err
    for content, message in {"x = 1": "names no method", "x = 1\ny = z": "line 2, raised NameError"}.items():
        file.write_text(content)
        assert message in jpalt_command("study", specification, "--methods", file, "--dry-run").err


def test_dask_workers_run_a_file_of_methods_and_hear_its_warnings(tmp_path):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "mine.py").write_text(FILE.replace("    return", "    np.log(0.0)\n    return"))
    methods = methods_in(tmp_path / "mine.py")
    with cluster.local_cluster(1) as running, distributed.Client(running, set_as_default=False) as client:
        study = jp.run_study(PLAIN, tmp_path / "dask", methods=methods, dask=client)
    assert summary_in(study) == summary_in(jp.run_study(PLAIN, tmp_path / "plain", methods=methods))
    assert "divide by zero" in study.summary.warnings.iloc[-1]
