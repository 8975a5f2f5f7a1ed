import json
import os
import subprocess
import sys

import pytest
from shared_examples import SOLAR_PARAMS

import jpalt as jp

SOLAR = "dataset:solar_lighting"
TRUTH = ["--param", "shape=1.5,scale=3", "--param", "acceleration=2"]


def test_fit_as_json(jpalt_command):
    result = jpalt_command("fit", SOLAR, "--lifetime", "Weibull", "--json", "--interval", "profile")
    printed = json.loads(result.out)
    assert (result.code, printed["status"], printed["failed"], printed["censored"]) == (0, "converged", 31, 4)
    assert {name: each["estimate"] for name, each in printed["parameters"].items()} == pytest.approx(SOLAR_PARAMS)
    assert printed["parameters"]["acceleration"]["upper"] == pytest.approx(38.09108, rel=1e-6)


def test_the_table_states_the_parameterisation_the_counts_and_the_method(jpalt_command):
    out = jpalt_command("fit", SOLAR, "--target", "quantile(0.1)", "--interval", "bootstrap").out
    for words in ("exp(-(t / scale) ^ shape)", "change at 5: 16 failed", "bootstrap percentile", "quantile(0.1)"):
        assert words in out


def test_no_estimate_exits_with_three(jpalt_command, tmp_path):
    (file := tmp_path / "tied.csv").write_text("time,failed,censored\n5,4,0\n")
    result = jpalt_command("fit", file, "--json", "--interval", "bca")
    assert (result.code, json.loads(result.out)["parameters"]["shape"]["estimate"]) == (3, None)


@pytest.mark.parametrize(
    "plan", [["--change-time", "2", "--time-limit", "3"], ["--accelerated-units", "10", "--accelerated-failures", "6"]]
)
def test_what_simulate_writes_fit_reads(jpalt_command, tmp_path, plan):
    file = tmp_path / "test.csv"
    assert jpalt_command("simulate", *TRUTH, "--units", "20", *plan, "--seed", "3", "--out", file).code == 0
    scheme = jp.Scheme.type1(20, 3)
    same = jp.Plan.step_stress(scheme, 2)
    if "--accelerated-units" in plan:
        same = jp.Plan.constant_stress(jp.Scheme.complete(20), jp.Scheme.type2(10, 6))
    model = jp.Model(jp.Weibull)
    expected = jp.fit(model, jp.simulate(model, {"shape": 1.5, "scale": 3, "acceleration": 2}, same, seed=3))
    assert json.loads(jpalt_command("fit", file, "--json").out)["aic"] == pytest.approx(expected.aic, rel=1e-12)
    assert "exists" in jpalt_command("simulate", *TRUTH, "--units", "20", *plan, "--out", file).err


def test_compare(jpalt_command):
    result = jpalt_command("compare", SOLAR, "--lifetime", "weibull", "--effect", "none", "--effect", "time", "--json")
    assert json.loads(result.out)["columns"]["effect"] == ["time", "none"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["fit", "missing.csv"], "missing.csv"),
        (["fit", SOLAR, "--lifetime", "weibul"], "Did you mean 'Weibull'"),
        (["fit", SOLAR, "--interval", "exact"], "Unknown interval"),
        (["fit", SOLAR, "--fixed", "shape"], "NAME=VALUE"),
        (["fit", SOLAR, "--level", "95"], "write 0.95"),
        (["fit", "dataset:ball_bearings", "--effect", "time"], "needs a stressed test"),
        (["compare", SOLAR, "--effect", "both"], "Unknown effect"),
        (["simulate", *TRUTH], "--removals"),
        (["simulate", *TRUTH, "--removals", "1,x"], "whole numbers"),
        (["simulate", *TRUTH, "--units", "5"], "Unknown parameter"),
    ],
)
def test_bad_input_exits_with_two(jpalt_command, arguments, complaint):
    result = jpalt_command(*arguments)
    assert (result.code, result.out) == (2, "")
    assert complaint in result.err


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"]])
def test_help_does_not_import_jax(arguments):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jpalt", *arguments], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "Usage" in run.stdout and "typer" in imported
    assert not imported & {"jax", "pandas", "scipy", "matplotlib"}


def test_the_cache_is_kept_in_the_users_folder_unless_turned_off(tmp_path):
    def run(setting):
        environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        environment |= {"JPALT_CACHE": setting, "XDG_CACHE_HOME": str(tmp_path)}
        command = [sys.executable, "-m", "jpalt", "fit", SOLAR, "--lifetime", "exponential"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout, done.stderr

    plain = run("off")
    assert not list(tmp_path.iterdir())
    assert run("") == plain
    assert list((tmp_path / "jpalt").rglob("*.kernel"))
    assert run("") == plain
