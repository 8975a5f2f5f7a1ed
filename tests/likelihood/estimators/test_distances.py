"""The four minimum distance estimators and their plotting positions, against their definitions."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from shared_examples import EXPONENTIAL, PLAIN_EXPONENTIAL, WEIBULL

import jpalt as jp

TERMS = {
    "least_squares": lambda f, mean, variance, middle: (f - mean) ** 2,
    "weighted_least_squares": lambda f, mean, variance, middle: (f - mean) ** 2 / variance,
    "cramer_von_mises": lambda f, mean, variance, middle: (f - middle) ** 2,
    "anderson_darling": lambda f, mean, variance, middle: -middle * np.log(f) - (1 - middle) * np.log1p(-f),
}
# (time, failed, censored, change time): two arms out of order, with ties within and between rows, and padding.
ROWS = [
    (0.9, 2, 1, math.inf),
    (0.2, 1, 0, 0.0),
    (0.3, 1, 2, math.inf),
    (7.0, 0, 0, 0.0),
    (0.5, 0, 3, 0.0),
    (2.2, 1, 4, math.inf),
    (0.5, 3, 0, 0.0),
    (0.8, 1, 1, 0.0),
    (0.9, 1, 0, math.inf),
]


def each_failure(rows):
    """The time, arm, mean, variance and midpoint of each single failure, in exact arithmetic."""
    for arm in {row[3] for row in rows}:
        own = [row for row in rows if row[3] == arm]
        first = second = product_limit = Fraction(1)
        for time in sorted({row[0] for row in own}):
            at_risk = sum(row[1] + row[2] for row in own if row[0] >= time)
            for g in range(at_risk, at_risk - sum(row[1] for row in own if row[0] == time), -1):
                first *= Fraction(g, g + 1)
                second *= Fraction(g, g + 2)
                middle = 1 - product_limit * (1 - Fraction(1, 2 * g))
                product_limit *= 1 - Fraction(1, g)
                yield time, arm, float(1 - first), float(second - first**2), float(middle)


def data_of(rows):
    return jp.Data(*map(np.array, zip(*rows, strict=True)))


def positions_of(data):
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, jp.core.plotting_positions(data))


ROW = st.tuples(
    st.sampled_from([0.5, 1.0, 2.0]), st.integers(0, 3), st.integers(0, 2), st.sampled_from([0.0, math.inf])
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(ROW, min_size=6, max_size=6))
def test_the_positions_of_any_rows_add_up_to_those_of_their_single_failures(rows):
    data = data_of(rows)
    got = positions_of(data)
    time, arm, mean, variance, middle = np.reshape(list(each_failure(rows)), (-1, 5)).T
    ours = [got.mean, 1 / got.variance, got.weighted_mean / got.variance, got.midpoint]
    theirs = [mean, 1 / variance, mean / variance, middle]
    for at, history in {(row[0], row[3]) for row in rows}:
        weights = data.failed * (data.time == at) * (data.change_time == history)
        chosen = (time == at) & (arm == history)
        assert [weights @ each for each in ours] == pytest.approx([each[chosen].sum() for each in theirs], rel=1e-12)


def test_the_variance_keeps_its_digits_among_many_units():
    n, i = 10**12, np.arange(1, 7)
    got = positions_of(jp.Data(i, censored=[0, 0, 0, 0, 0, n - 6]))
    np.testing.assert_allclose(got.mean, i / (n + 1), rtol=1e-12)
    np.testing.assert_allclose(got.variance, i * (n + 1 - i) / ((n + 1.0) ** 2 * (n + 2)), rtol=1e-12)


@pytest.mark.parametrize("method", TERMS)
def test_a_distance_has_the_minimum_of_its_definition(method):
    time, arm, *positions = np.transpose(list(each_failure(ROWS)))

    def objective(logs):
        cdf = -np.expm1(-np.exp(logs[0] + logs[1] * (arm == 0)) * time)
        return TERMS[method](cdf, *positions).sum()

    best = optimize.minimize(objective, [-1, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14})
    fit = jp.fit(EXPONENTIAL, data_of(ROWS), method=method)
    assert list(fit.params.values()) == pytest.approx(np.exp(best.x), rel=1e-6)
    assert fit.method == method and math.isnan(fit.aic) and math.isnan(fit.stderr["rate"])


def test_a_fast_search_finds_the_lower_of_two_minima():
    plan = jp.Plan.step_stress(jp.Scheme([1] * 20), change_time=1.0)
    batch = jp.simulate(WEIBULL, {"shape": 1.5, "scale": 2.0, "acceleration": 2.0}, plan, replicates=600, seed=1)
    fit = jp.fit(WEIBULL, batch, method="least_squares")
    likeliest = np.log(list(jp.fit(WEIBULL, batch).params.values())).T
    found = np.log(list(fit.params.values())).T
    at_risk = np.arange(40, 0, -2)
    mean = 1 - np.cumprod(at_risk / (at_risk + 1))

    def objective(logs, time):
        shape, scale, acceleration = np.exp(logs)
        age = np.minimum(time, 1) + acceleration * np.maximum(time - 1, 0)
        return np.sum((-np.expm1(-((age / scale) ** shape)) - mean) ** 2)

    gains = []
    for sample in np.argsort(-np.abs(found - likeliest).max(1))[:5]:
        nearest = optimize.minimize(objective, likeliest[sample], args=(batch.time[sample],), method="SLSQP", tol=1e-14)
        gains.append(nearest.fun - objective(found[sample], batch.time[sample]))
    assert min(gains) > -1e-10 and max(gains) > 1e-3


def test_a_sample_without_a_minimum_has_a_status_and_no_number():
    time = [[0.3, 0.6, 1.2, 1.5], [0.3, 0.6, 0.8, 1.5], [0.3, 0.6, 1.2, 1.5]]
    failed = np.array([[1, 1, 1, 1], [1, 1, 1, 0], [0, 0, 0, 0]])
    data = jp.Data(time, failed, 2 - failed, change_time=np.ones((3, 4)))
    fit = jp.fit(EXPONENTIAL, data, method="least_squares")
    # The second has no failure after the change, so its objective does not depend on the acceleration.
    assert fit.status.tolist() == ["converged", "unidentified", "no_failures"]
    assert np.isnan(fit.params["rate"]).tolist() == [False, True, True]


def test_a_distance_runs_under_jit_and_vmap_in_any_order_of_rows():
    data = data_of(ROWS)

    def rate(unit):
        rows = jp.core.Rows(data.time * unit, data.failed, data.censored, data.change_time)
        return jp.core.fit(EXPONENTIAL, rows, method="least_squares").params["rate"]

    with jax.enable_x64(True):
        got = jax.jit(jax.vmap(rate))(np.array([1.0, 1e6]))
        with pytest.raises(jp.InputError, match=r"'least_squares'.*no derivatives"):
            jp.core.fit(EXPONENTIAL, data, method="least_squares", differentiable=True)
        with pytest.raises(jp.InputError, match=r"'spacings'.*traced"):
            jax.jit(lambda data: jp.core.fit(EXPONENTIAL, data, method="spacings"))(data)
    wanted = jp.fit(EXPONENTIAL, data, method="least_squares").params["rate"]
    np.testing.assert_allclose(got, [wanted, wanted / 1e6], rtol=1e-8)


@pytest.mark.parametrize(
    ("data", "method", "complaint"),
    [
        (jp.Data([1, 2], since=0), "cramer_von_mises", "'cramer_von_mises'.*inspected"),
        (jp.Data([1, 2], failed=10**12), "least_squares", "'least_squares'.*at most 10,000,000"),
        (jp.Data([1, 2]), "least_square", "Did you mean 'least_squares'"),
        (jp.Data([1, 2]), np.sum, "jp.Estimator"),
        (jp.Data([1, 2]), ["mle"], "Unknown method"),
    ],
)
def test_what_does_not_suit_is_refused_by_name(data, method, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        jp.fit(PLAIN_EXPONENTIAL, data, method=method)
