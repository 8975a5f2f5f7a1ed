"""A user's estimator: its minimum, its intervals, its faults, and how it is kept."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from shared_examples import PLAIN_EXPONENTIAL

import jpalt as jp

DATA = jp.Plan.unstressed(jp.Scheme([2, 0, 1, 0, 0, 3])).observe([0.2, 0.7, 1.1, 2.5, 4.0, 4.4])
RATE = 6 / (DATA.time * (DATA.failed + DATA.censored)).sum()


def minus_log_likelihood(model, params, rows):
    gain = rows.failed * model.log_hazard(params, rows.time, stress=rows.stress)
    return jnp.sum(rows.units * model.cumulative_hazard(params, rows.time, stress=rows.stress) - gain)


OWN = jp.Estimator("own", minus_log_likelihood)


def fitted(objective, data=DATA):
    return jp.fit(PLAIN_EXPONENTIAL, data, method=jp.Estimator("mine", objective))


@pytest.mark.parametrize(("factor", "constant"), [(1e-14, 0), (1e14, 0), (1, 1e7)])
def test_the_minimum_does_not_depend_on_the_scale_of_the_objective(factor, constant):
    def objective(model, params, rows):
        return constant + factor * jnp.sum(rows.failed * (params["rate"] * rows.time - 1) ** 2)

    assert fitted(objective).params["rate"] == pytest.approx(DATA.time.sum() / (DATA.time**2).sum(), rel=1e-8)


def test_the_objective_sees_rows_in_order_and_padding_at_a_real_time():
    def objective(model, params, rows):
        first = jnp.sum(jnp.where(jnp.cumsum(rows.failed) == 1, rows.failed * rows.time, 0.0))
        # A time of 0 in the padding would make this NaN.
        return (params["rate"] - first) ** 2 + 0 * jnp.sum(jnp.log(rows.time))

    assert fitted(objective, jp.Data([5, 0, 2, 3], failed=[1, 0, 1, 1], censored=0)).params["rate"] == pytest.approx(2)


def test_a_penalty_gives_an_estimate_where_the_likelihood_has_none():
    def penalised(model, params, rows):
        return minus_log_likelihood(model, params, rows) - jnp.log(params["rate"]) / 2

    assert fitted(penalised, jp.Data([4.0], failed=0, censored=5)).params["rate"] == pytest.approx(0.5 / 20)


def test_the_likelihood_as_an_objective_has_the_bootstrap_of_maximum_likelihood():
    own = jp.fit(PLAIN_EXPONENTIAL, DATA, method=OWN)
    assert own.params["rate"] == pytest.approx(RATE, rel=1e-9)
    ours, theirs = (
        fit.bootstrap(400, seed=1).intervals(["rate", "B10"], [0.8], ["percentile", "bca"])
        for fit in (own, jp.fit(PLAIN_EXPONENTIAL, DATA))
    )
    for a, b in zip(ours, theirs, strict=True):
        assert (a.lower, a.upper) == pytest.approx((b.lower, b.upper), rel=1e-6)
    assert own.interval("rate", 0.8, resamples=400, seed=1).upper == ours[0].upper


def test_it_claims_no_standard_errors_and_no_likelihood():
    fit = jp.fit(PLAIN_EXPONENTIAL, DATA, method=OWN)
    assert np.isnan([fit.stderr["rate"], fit.covariance.item(), fit.information.item(), fit.log_likelihood]).all()
    assert "Method own" in str(fit) and "no standard errors" in str(fit) and "AIC" not in str(fit)
    assert fit.to_dict()["parameters"]["rate"]["lower"] is None
    for method in ("wald", "log", "profile", "calibrated"):
        with pytest.raises(jp.InputError, match="own"):
            fit.interval("rate", method=method)
    with pytest.raises(jp.InputError, match=r"'own'.*standard errors"):
        fit.bootstrap(50).interval("rate", method="t")


@pytest.mark.parametrize(
    ("objective", "status"),
    [
        (lambda model, params, rows: 1 / (1 + params["rate"]), "ridge"),
        (lambda model, params, rows: jnp.sum(rows.failed), "unidentified"),
        (lambda model, params, rows: math.nan * params["rate"], "not_converged"),
    ],
)
def test_an_objective_without_a_minimum_gives_a_status_and_no_number(objective, status):
    with pytest.warns(jp.JpaltWarning, match=status):
        fit = fitted(objective)
    assert fit.status == status and math.isnan(fit.params["rate"])


@pytest.mark.parametrize(
    ("objective", "complaint"),
    [
        (lambda model, params, rows: params["rate"] * rows.time, "returns an array"),
        (lambda model, params, rows: None, "returns NoneType"),
        (lambda model, params, rows: params["rate"] > 1, "of type bool"),
        (lambda model, params, rows: np.log(params["rate"]), "fails when JAX traces it"),
        (lambda model, params, rows: rows.time[rows.failed > 0].sum(), "fails when JAX traces it"),
        (lambda model, params, rows: params["scale"], "KeyError"),
        (lambda params: params["rate"], "must take"),
        (lambda model, params, rows: jnp.sum((params["rate"] * rows.time - 1) ** 2), "reads the padding"),
        (lambda model, params, rows: (params["rate"] - jnp.mean(rows.failed)) ** 2, "reads the padding"),
    ],
)
def test_a_faulty_objective_is_refused_by_name(objective, complaint):
    with pytest.raises(jp.InputError, match=f"'mine'.*{complaint}"):
        fitted(objective)


@pytest.mark.parametrize("name", ["", "a\x1b[2J", 3, "x" * 101, "mle", "divergence(1)"])
def test_a_name_must_be_plain_and_its_own(name):
    with pytest.raises(jp.InputError, match="name"):
        jp.fit(PLAIN_EXPONENTIAL, DATA, method=jp.Estimator(name, minus_log_likelihood))


def test_a_saved_fit_is_read_without_the_function_and_resampled_with_it(tmp_path):
    fit = jp.fit(PLAIN_EXPONENTIAL, DATA, method=OWN, search="fast")
    path = fit.save(tmp_path / "fit.json")
    wanted = fit.bootstrap(50).values("rate")
    for again in (jp.load_fit(path, method=OWN), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(again.bootstrap(50).values("rate"), wanted)

    alone = jp.load_fit(path)
    assert str(alone) == str(fit)
    assert alone.save(tmp_path / "again.json").read_bytes() == path.read_bytes()
    with pytest.raises(jp.InputError, match="method=your_estimator"):
        alone.bootstrap(50).values("rate")
    with pytest.raises(jp.InputError, match="not the method 'own'"):
        jp.load_fit(path, method=jp.Estimator("own", lambda model, params, rows: params["rate"]))
