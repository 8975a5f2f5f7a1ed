"""Text, bad input and the command."""

import json
import math

import numpy as np
import numpyro.distributions as dist
import pytest

import jpalt as jp
from jpalt.bayes.losses import parse_loss
from jpalt.bayes.priors import describe_prior, parse_prior

MODEL = jp.Model(jp.Exponential, effect=None)
DATA = jp.Data([1.0, 2.0, 6.0], censored=[0, 0, 2])
COMMAND = ("bayes", "dataset:shafay_example", "--lifetime", "gied")
PRIORS = ("--prior", "shape=Gamma(1.25, 1)", "--prior", "scale=gamma(1.25,1)", "--prior", "acceleration=1/x")


@pytest.mark.parametrize("text", ["Gamma(1.25, 1)", "LogUniform(0.01, 100)", "StudentT(3, -1, 2)", "Reciprocal"])
def test_priors_survive_text(text):
    assert describe_prior(parse_prior(text)) == text


def test_losses_survive_text_and_match_their_formulas():
    expected = {
        "SquaredError()": 1,
        "AlBayyati(-2)": 0.25,
        "Linex(0.5)": math.exp(0.5) - 1.5,
        "InvariantLinex(-1)": math.exp(-0.5) - 0.5,
        "GeneralEntropy(2)": 1.25 - 2 * math.log(1.5),
    }
    for text, value in expected.items():
        assert str(parse_loss(text)) == text
        np.testing.assert_allclose(parse_loss(text)(np.array([3.0, 2.0]), 2.0), [value, 0])
    assert parse_loss("al-bayyati(power=1)") == jp.AlBayyati(1)
    assert math.isnan(jp.GeneralEntropy(1)(-1.0, -2.0))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: parse_prior("Gama(1, 1)"), "Did you mean 'Gamma'"),
        (lambda: parse_prior("Gamma(1)"), r"Gamma\(concentration, rate\)"),
        (lambda: parse_prior("Gamma(1, scale=2)"), r"Gamma\(concentration, rate\)"),
        (lambda: parse_prior("Gamma(1, 1 + 1)"), "finite number"),
        (lambda: parse_prior("print('x').y"), "not a prior"),
        (lambda: parse_prior("Gamma(-1, 1)"), "greater than zero"),
        (lambda: parse_prior("LogUniform(5, 1)"), "less than its high"),
        (lambda: jp.Linex(0), "other than zero"),
        (lambda: jp.posterior(MODEL, DATA, {"rat": "Gamma(1, 1)"}), "Did you mean 'rate'"),
        (lambda: jp.posterior(MODEL, DATA, {"rate": 2.0}), "fixed="),
        (lambda: jp.posterior(MODEL, DATA, {"rate": dist.Poisson(2.0)}), "continuous"),
        (lambda: jp.posterior(MODEL, DATA, {"rate": "Uniform(-2, -1)"}), "no positive values"),
        (lambda: jp.posterior(MODEL, DATA, ["Gamma(1, 1)"]), "priors must be"),
        (lambda: jp.posterior(MODEL, DATA, fixed={"rate": 1}), "Every parameter is fixed"),
        (lambda: jp.posterior(MODEL, DATA, method="nut"), "Did you mean 'nuts'"),
        (lambda: jp.posterior(MODEL, DATA, method="metropolis", draws=10**9), "GB"),
        (lambda: jp.posterior(jp.Model(jp.Exponential), DATA), "no change of stress"),
        (lambda: jp.posterior(MODEL, DATA).predict(3, 2), "only 2 units"),
        (lambda: jp.posterior(MODEL, DATA).predict(change_time=1), "effect=None"),
        (lambda: jp.posterior(MODEL, DATA).predict_censored(3), "2 units were censored"),
        (lambda: jp.posterior(MODEL, DATA).interval("rate", 95), "0.95 for 95%"),
        (lambda: jp.posterior(MODEL, DATA).estimate("rate", jp.Linex), "must be a Loss"),
        (lambda: jp.posterior(MODEL, DATA).draws, "no draws"),
    ],
)
def test_bad_input_names_its_mend(call, words):
    with pytest.raises(jp.InputError, match=words):
        call()


def test_the_command_reports_what_exists_and_what_does_not(jpalt_command):
    outcome = jpalt_command(*COMMAND, *PRIORS, "--predict", "1/10", "--predict-censored", "1", "--json")
    result = json.loads(outcome.out)
    shape, _, acceleration = result["estimates"]
    assert outcome.code == 0
    assert shape["value"] == pytest.approx(0.6397246, rel=1e-5)  # tests/references/posterior.py
    assert (acceleration["value"], acceleration["exists"]) == (None, False)
    assert result["predictions"][0]["upper"] < 8.9036 < result["predictions"][1]["lower"]
    text = jpalt_command(*COMMAND, *PRIORS).out
    assert "0.63972" in text
    assert "Bound the prior of acceleration" in text


def test_the_commands_exit_codes(jpalt_command, tmp_path):
    (tmp_path / "early.csv").write_text("time\n1\n2\n3\n")
    improper = jpalt_command("bayes", tmp_path / "early.csv", "--change-time", "5", "--lifetime", "gied", *PRIORS)
    assert improper.code == 3
    assert "improper" in improper.out
    for option, value in ("--prior", "Gamma(1, 1)"), ("--predict", "first"), ("--loss", "Linx(1)"):
        outcome = jpalt_command(*COMMAND, option, value)
        assert outcome.code == 2
        assert value.partition("(")[0] in outcome.err
