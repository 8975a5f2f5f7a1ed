"""Laws, steps, inspections and competing causes."""

import json

import numpy as np
import pytest
from scipy import special, stats

import jpalt as jp

RISKS = jp.CompetingRisks(dict.fromkeys(["wear", "shock"], jp.Model(jp.Exponential, effect=None)))
CAUSED = jp.Data(
    [1.0, 2.0, 2.5, 4.0, 5.0, 6.0], [1, 1, 1, 1, 1, 0], [0, 0, 0, 0, 0, 3], cause=[*["wear"] * 3, "shock", None, None]
)
VOLTAGE = jp.Model(jp.Weibull, law=jp.InversePower(2))


def test_steps_under_a_law(dense_grid):
    data = jp.load_dataset("voltage_steps")
    edges, levels = np.array([0, 250, 350, 370, 380, 390, np.inf]), np.arange(2, 8)

    def log_density(p):
        total = stats.lognorm.logpdf(p["shape"], 0.5, scale=2) + stats.lognorm.logpdf(p["scale"], 0.5, scale=1000)
        total = total + stats.norm.logpdf(p["exponent"], 4, 1)
        for time, failed, censored in zip(data.time, data.failed, data.censored, strict=True):
            spent = np.diff(np.minimum(edges, time))
            age = sum(each * (level / 2) ** p["exponent"] for each, level in zip(spent, levels, strict=True))
            law, pace = stats.weibull_min(p["shape"], scale=p["scale"]), (levels[spent > 0][-1] / 2) ** p["exponent"]
            total = total + failed * (law.logpdf(age) + np.log(pace)) + censored * law.logsf(age)
        return total

    axes = {"shape": np.linspace(-1.2, 2.8, 40), "scale": np.linspace(5.2, 9.8, 160), "exponent": np.linspace(0, 8, 60)}
    exact = dense_grid(log_density, axes, real=["exponent"])
    priors = {"shape": f"LogNormal({np.log(2)}, 0.5)", "scale": f"LogNormal({np.log(1000)}, 0.5)"}
    post = jp.posterior(VOLTAGE, data, priors | {"exponent": "Normal(4, 1)"})
    exact.check(post)
    shape, scale = exact.params["shape"], exact.params["scale"] / 1.5 ** exact.params["exponent"]
    with pytest.warns(jp.JpaltWarning, match="infinite.*shape goes to 0"):
        mean, harmonic = post.estimates(jp.MeanLife(stress=3), ["SquaredError", "GeneralEntropy(1)"])
    assert not mean.exists
    assert 1 / harmonic.value == pytest.approx(exact.mean(1 / scale / special.gamma(1 + 1 / shape)), rel=2e-4)
    first = post.predict(1, 4, 0.8, stress=3)
    assert exact.mean(np.exp(-4 * (first.lower / scale) ** shape)) == pytest.approx(0.9, abs=2e-4)
    # Two ways to one distribution: the B10 life is below t when the reliability at t is below 0.9.
    life = post.quantile(jp.Quantile(0.1, stress=3), 0.05)
    assert post.quantile(jp.Reliability(life, stress=3), 0.05) == pytest.approx(0.9, abs=3e-4)


def test_default_priors_follow_the_unit_of_stress():
    times, levels = [90, 150, 210, 20, 35, 60, 5, 8, 14], np.repeat([3.0, 4.0, 5.0], 3)
    volts, millivolts = (
        jp.posterior(jp.Model(jp.Exponential, law=jp.LogLinear(2 * unit)), jp.Data(times, stress=levels * unit))
        for unit in (1, 1000)
    )
    assert 1000 * millivolts.median("slope") == pytest.approx(volts.median("slope"), rel=1e-6)
    assert millivolts.median("rate") == pytest.approx(volts.median("rate"), rel=1e-6)
    best = jp.fit(volts.model, volts.data)
    assert abs(volts.median("slope") - best.params["slope"]) < 0.1 * best.stderr["slope"]


def test_inspections_leave_the_multiplier_no_closed_form(dense_grid):
    since, time, failed, censored = np.array([[0, 1, 2, 2.5], [1, 2, 4, 2.5], [3, 4, 2, 1], [0, 0, 5, 0]])

    def log_density(p):
        rate = p["rate"][:, None]
        chances = np.where(since < time, np.exp(-rate * since) - np.exp(-rate * time), rate * np.exp(-rate * time))
        return (failed * np.log(chances) - censored * rate * time).sum(1) + stats.gamma.logpdf(p["rate"], 2)

    data = jp.Data(time, failed, censored, since=since)
    post = jp.posterior(jp.Model(jp.Exponential, effect=None), data, {"rate": "Gamma(2, 1)"})
    exact = dense_grid(log_density, {"rate": np.linspace(-5, 1, 200)})
    exact.check(post, 1e-5)
    assert exact.mean(np.exp(-5 * exact.params["rate"] * (post.predict_censored().upper - 4))) == pytest.approx(
        0.025, abs=1e-5
    )


def test_competing_exponential_causes():
    """The total rate is gamma and each cause's share is beta. An unknown cause adds to the first only."""
    post = jp.posterior(RISKS, CAUSED, dict.fromkeys(RISKS.parameters, "Gamma(2, 1.5)"))
    total, share = stats.gamma(4 + 5, scale=1 / (1.5 + 32.5)), stats.beta(2 + 3, 2 + 1)
    assert post.estimate("wear.rate").value == pytest.approx(total.mean() * share.mean(), rel=1e-5)
    assert post.estimate(jp.MeanLife()).value == pytest.approx(34 / 8, rel=1e-4)
    assert post.estimate(jp.Hazard(1, cause="shock")).value == pytest.approx(total.mean() * 3 / 8, rel=1e-5)
    assert post.estimate(jp.Incidence(3, "wear")).value == pytest.approx(5 / 8 * (1 - (34 / 37) ** 9), rel=1e-4)
    found = post.interval(jp.Quantile(0.1))
    np.testing.assert_allclose([found.lower, found.upper], -np.log(0.9) / total.isf([0.025, 0.975]), rtol=1e-3)
    np.testing.assert_allclose(
        post.predictive_quantile([0.1, 0.9]), stats.lomax(9, scale=34).ppf([0.1, 0.9]), rtol=2e-4
    )
    alone = post.predictive_quantile(0.5, cause="wear")
    assert share.expect(lambda x: (1 + x * alone / 34) ** -9) == pytest.approx(0.5, abs=2e-4)


def test_many_parameters_go_to_a_sampler():
    causes = [f"cause {k}" for k in range(8)]
    model = jp.CompetingRisks(dict.fromkeys(causes, jp.Model(jp.Exponential, effect=None)))
    data = jp.Data(np.arange(1.0, 9.0), np.arange(2, 10), 0, cause=causes)
    priors = dict.fromkeys(model.parameters, "Gamma(1, 1)")
    with pytest.raises(jp.InputError, match="8 axes"):
        jp.posterior(model, data, priors, "quadrature")
    post = jp.posterior(model, data, priors, "metropolis", draws=10_000, warmup=2000)
    for k, name in enumerate(model.parameters):
        found = post.estimate(name)
        assert found.value == pytest.approx((k + 3) / (1 + data.time @ data.failed), rel=4.5 * found.error)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: jp.posterior(VOLTAGE, jp.Data([1, 2], stress=3)), "two or more levels"),
        (lambda: jp.posterior(jp.Model(jp.Weibull), jp.Data([1, 2], stress=[2, 3])), "no law"),
        (lambda: jp.posterior(VOLTAGE, jp.load_dataset("voltage_steps")).predict(change_time=0), "needs levels"),
        (lambda: jp.posterior(RISKS, CAUSED).predict(cause="waer"), "Did you mean 'wear'"),
    ],
)
def test_what_the_model_does_not_describe_is_refused(ask, words):
    with pytest.raises(jp.InputError, match=words):
        ask()


def test_the_command_takes_a_law(jpalt_command):
    options = ("--law", "inverse-power", "--use", "2", "--prior", "exponent=Normal(4, 1)", "--predict", "1/4@3")
    result = json.loads(jpalt_command("bayes", "dataset:voltage_steps", *options, "--json").out)
    post = jp.posterior(VOLTAGE, jp.load_dataset("voltage_steps"), {"exponent": "Normal(4, 1)"})
    assert result["intervals"][2]["median"] == post.median("exponent")
    assert result["predictions"][0]["lower"] == post.predict(1, 4, stress=3).lower
