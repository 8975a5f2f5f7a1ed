"""Dependent causes, against the copulas as textbooks write them and against their frailty constructions."""

import pickle

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jpalt as jp
from jpalt.model.copulas import COPULAS

EXPONENTIAL = jp.Model(jp.Exponential, None)
RAYLEIGH = jp.Model(jp.Lifetime.from_formula("Rayleigh", cumulative_hazard="(t / scale) ^ 2"), None)
GUMBEL = jp.CompetingRisks({"shock": EXPONENTIAL, "wear": RAYLEIGH}, copula="gumbel")
TRUTH = {"shock.rate": 0.6, "wear.scale": 1.2}
PLAN = jp.Plan.unstressed(jp.Scheme.type1(80, 1.5))


def joined(copula, d, own):
    """Minus the logarithm of the copula of the survival functions exp(-own)."""
    if copula == "clayton":
        return mpmath.log(sum(mpmath.exp(-u) ** -d for u in own) - len(own) + 1) / d
    return sum(u**d for u in own) ** (1 / d)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(list(COPULAS)), st.floats(-12, 4), st.lists(st.floats(-25, 5), min_size=2, max_size=4))
def test_hazards_keep_their_digits_for_any_dependence_and_any_number_of_causes(name, log_excess, logs):
    copula = COPULAS[name]
    d = copula.record.bijector.low + np.exp(log_excess)
    own = np.exp(logs)
    with jax.enable_x64(True):
        whole = float(copula.cumulative_hazard(d, list(own)))
        slope = float(np.exp(copula.log_slope(d, own[0], whole)))
    with mpmath.workdps(80):
        first, *others = map(mpmath.mpf, own)
        assert whole == pytest.approx(float(joined(name, mpmath.mpf(d), [first, *others])), rel=1e-13, abs=0)
        exact = mpmath.diff(lambda u: joined(name, mpmath.mpf(d), [u, *others]), first)
    assert slope == pytest.approx(float(exact), rel=1e-10, abs=1e-60)


@pytest.mark.parametrize("name", COPULAS)
def test_a_cause_that_has_not_begun_or_has_ended(name):
    first = np.array([0.0, 0.0, np.inf, np.inf])
    second = np.array([0.0, 2.0, 2.0, np.inf])
    with jax.enable_x64(True):
        assert COPULAS[name].cumulative_hazard(1.5, [first, second]).tolist() == [0, 2, np.inf, np.inf]


def test_simulated_tests_agree_with_claytons_gamma_frailty():
    model = jp.CompetingRisks(GUMBEL.models, copula="clayton")
    rng = np.random.default_rng(1)
    frailty = rng.gamma(1 / 2, size=20_000)
    shock, wear = np.log1p(rng.exponential(size=(2, 20_000)) / frailty) / 2
    shock = shock / 0.6
    wear = 1.2 * np.sqrt(wear)
    assert stats.kendalltau(shock, wear).statistic == pytest.approx(COPULAS["clayton"].kendalls_tau(2), abs=0.01)
    data = jp.simulate(model, TRUTH | {"dependence": 2}, jp.Plan.unstressed(jp.Scheme.complete(10)), 2000, seed=1)
    signed = np.where(data.cause == "wear", data.time, -data.time).ravel()
    assert stats.ks_2samp(signed, np.where(wear < shock, wear, -shock)).pvalue > 0.01


def by_hand(data, rate, scale, d):
    u = rate * data.time
    v = (data.time / scale) ** 2
    whole = (u**d + v**d) ** (1 / d)
    hazard = np.where(data.cause == "wear", 2 * v**d, u**d) / data.time * whole ** (1 - d)
    return data.failed @ np.log(hazard) - (data.failed + data.censored) @ whole


@pytest.fixture(scope="module")
def fits():
    return jp.fit(GUMBEL, jp.simulate(GUMBEL, TRUTH | {"dependence": 1}, PLAN, 12, seed=2))


def test_gumbels_dependence_is_estimated_at_one_or_above(fits):
    assert fits.converged.all()
    assert 2 < fits.at_bound["dependence"].sum() < 10
    for i in range(12):
        best = optimize.minimize(
            lambda x, data=fits.data[i]: -by_hand(data, *x),
            [0.5, 1, 1.5],
            bounds=[(0.01, 9), (0.1, 9), (1, 30)],
            options={"ftol": 1e-14},
        )
        assert fits.log_likelihood[i] == pytest.approx(-best.fun, abs=1e-6)
        assert (fits.params["dependence"][i] == 1) == (best.x[2] == 1)
    assert "tell very little of the dependence" in str(fits)


def test_the_profile_of_the_dependence_reaches_one_where_independence_is_not_ruled_out(fits):
    exposure = (fits.data.failed + fits.data.censored) * fits.data.time
    rates = (fits.data.cause == "shock").sum(1) / exposure.sum(1)
    scales = np.sqrt((exposure * fits.data.time).sum(1) / (fits.data.cause == "wear").sum(1))
    independent = np.array([by_hand(fits.data[i], rates[i], scales[i], 1) for i in range(12)])
    is_kept = 2 * (fits.log_likelihood - independent) < stats.chi2.ppf(0.95, 1)
    assert ((fits.interval("dependence", method="profile").lower == 1) == is_kept).all()


def test_a_fit_at_one_is_that_of_independent_causes(fits, tmp_path):
    data = fits.data[int(np.argmax(fits.at_bound["dependence"]))]
    with pytest.warns(jp.JpaltWarning, match="very little of the dependence"):
        fit = jp.fit(GUMBEL, data)
    shocks = data.failed[data.cause == "shock"].sum()
    rate = shocks / ((data.failed + data.censored) @ data.time)
    assert fit.params["shock.rate"] == pytest.approx(rate, rel=1e-9)
    assert fit.stderr["shock.rate"] == pytest.approx(rate / np.sqrt(shocks), rel=1e-6)
    assert np.isnan(fit.stderr["dependence"])
    for again in (jp.load_fit(fit.save(tmp_path / "fit.json")), pickle.loads(pickle.dumps(fit))):
        assert again.model == GUMBEL != jp.CompetingRisks(GUMBEL.models)
        assert again.to_dict() == fit.to_dict()
    assert '"format": 2' in (tmp_path / "fit.json").read_text().replace('":2', '": 2')


def test_the_posterior_of_the_dependence_against_a_grid(fits):
    data = fits.data[0]
    posterior = jp.posterior(GUMBEL, data, {"dependence": "Gamma(2, 1)"}, fixed=TRUTH)
    grid = np.linspace(1, 5, 2001)
    density = np.exp([by_hand(data, *TRUTH.values(), d) for d in grid]) * stats.gamma(2).pdf(grid)
    below = integrate.cumulative_trapezoid(density, initial=0)
    assert posterior.median("dependence") == pytest.approx(np.interp(0.5, below / below[-1], grid), rel=1e-3)


def test_a_study_of_what_it_costs_to_assume_independence(tmp_path):
    """With equal exponential causes, Gumbel's copula multiplies each hazard by 2 ^ (1 / d - 1)."""
    specification = {
        "replicates": 200,
        "model": {"lifetime": "Exponential", "effect": "none", "copula": "gumbel", "shared": ["rate"]},
        "causes": {"a": {}, "b": {}},
        "params": {"rate": 1, "dependence": [1, 2]},
        "fit": {"copula": "none"},
        "schemes": {"all": {"units": 50}},
    }
    rows = jp.run_study(specification, tmp_path).summary.query("method == 'log'")
    assert (rows.copula.tolist(), rows.fit_copula.tolist()) == (["gumbel"] * 2, ["none"] * 2)
    assert (abs(rows["mean"] - np.array([1, 2**-0.5]) * 50 / 49) < 4 * rows.bias_mcse).all()


@pytest.mark.parametrize(
    ("copula", "value", "words"),
    [
        ("gumbel", 0.99, "Gumbel copula it must be at least 1"),
        ("clayton", 0, "greater than zero"),
        ("frank", 1, "gumbel"),
    ],
)
def test_what_is_refused(copula, value, words):
    with pytest.raises(jp.InputError, match=words):
        jp.CompetingRisks(GUMBEL.models, copula=copula).checked(TRUTH | {"dependence": value})
