"""The expected information against closed forms, a separate quadrature in time, and simulation."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import jpalt as jp
from jpalt.core import observed_information
from jpalt.design.at_risk.process import process_of
from jpalt.design.information.traceable import expected_information as traceable_information

EXPONENTIAL, WEIBULL, GOMPERTZ = jp.Model(jp.Exponential), jp.Model(jp.Weibull), jp.Model(jp.Gompertz, "hazard")
LOMAX = jp.Lifetime(
    "Lomax",
    log_hazard=lambda t, shape, scale: jnp.log(shape / (scale + t)),
    cumulative_hazard=lambda t, shape, scale: shape * jnp.log1p(t / scale),
)
REMOVALS = [1, 0, 1, 0, 1, 1, 2, 3, 0, 2, 0, 1, 0, 1, 2]


def scaled_error(got, expected):
    root = np.sqrt(np.diagonal(expected, axis1=-2, axis2=-1))
    return np.max(np.abs(got - expected) / (root[..., None] * root[..., None, :]))


def from_scipy(make):
    return lambda t, *values: (make(*values).logpdf(t) - make(*values).logsf(t), -make(*values).logsf(t))


def gied(t, shape, scale):
    x = scale / t
    log_failed = np.where(x < 1, np.log(-np.expm1(-x)), np.log1p(-np.exp(-x)))
    return np.log(shape * x / t) - x - log_failed, -shape * log_failed


# The log hazard and the cumulative hazard, written without the package.
FORMULAS = {
    "Weibull": lambda t, k, scale: (np.log(k / t) + k * np.log(t / scale), (t / scale) ** k),
    "LogNormal": from_scipy(lambda mu, sigma: stats.lognorm(sigma, scale=math.exp(mu))),
    "LogLogistic": from_scipy(lambda shape, scale: stats.burr12(shape, 1, scale=scale)),
    "ScaledBurrXII": from_scipy(lambda shape, power, scale: stats.burr12(power, shape, scale=scale)),
    "Lomax": from_scipy(lambda shape, scale: stats.lomax(shape, scale=scale)),
    "GIED": gied,
    "Gompertz": lambda t, shape, rate: (np.log(rate) + shape * t, rate * np.expm1(shape * t) / shape),
}


def by_time(model, values, units, failures, change, limit):
    """Gauss-Legendre in log time, with differenced scores and the binomial law of a Type-II test."""

    def hazards(t, values):
        *own, factor = values
        formula, late = FORMULAS[model.lifetime.name], t > change
        log_hazard, reached = formula(
            np.where(late & (model.effect == "time"), change + factor * (t - change), t), *own
        )
        if model.effect == "hazard":
            at_change = formula(change, *own)[1] if change else 0.0
            reached = np.where(late, at_change + factor * (reached - at_change), reached)
        return log_hazard + late * math.log(factor), reached

    node, weight = np.polynomial.legendre.leggauss(8)
    total = 0.0
    for start, end in [(0.0, min(change, limit)), (change, limit)]:
        if end <= start:
            continue
        edges = np.linspace(-100, math.log(min(end - start, 1e40)), 6000)
        half = (edges[1] - edges[0]) / 2
        offset = np.exp(edges[:-1, None] + half * (1 + node)).ravel()
        with np.errstate(all="ignore"):
            log_hazard, reached = hazards(start + offset, values)
            at_risk = units * np.exp(-reached) * stats.binom.cdf(failures - 1, units - 1, -np.expm1(-reached))
            mass = np.exp(log_hazard) * at_risk * offset * half * np.tile(weight, len(edges) - 1)
            time, mass = (start + offset)[mass > 1e-25], mass[mass > 1e-25]
            steps = 1e-5 * np.diag(np.abs(values))
            scores = np.array(
                [(hazards(time, values + h)[0] - hazards(time, values - h)[0]) / 2 / h.sum() for h in steps]
            )
        total = total + (scores * mass) @ scores.T
    return total


@pytest.mark.parametrize(
    ("model", "values", "change"),
    [
        (WEIBULL, [0.4, 1.0, 30.0], 0.2),
        (WEIBULL, [8.0, 1.0, 0.25], 0.8),
        (jp.Model(jp.LogNormal, "hazard"), [0.3, 1.5, 4.0], 0.5),
        (jp.Model(jp.LogLogistic, "hazard"), [2.0, 1.0, 0.3], 0.6),
        (jp.Model(jp.ScaledBurrXII), [0.7, 2.0, 1.0, 3.0], 0.7),
        (jp.Model(jp.GIED), [0.4, 2.0, 2.0], 1.5),
        (jp.Model(LOMAX), [1.5, 2.0, 5.0], 0.4),
        (GOMPERTZ, [1.5, 0.2, 3.0], 0.7),
        (GOMPERTZ, [-1.0, 0.4, 2.0], 0.5),
        (jp.Model(jp.Gompertz), [-2.0, 3.0, 2.0], 0.1),
    ],
    ids=str,
)
def test_agrees_with_a_quadrature_in_time(model, values, change):
    params = dict(zip(model.parameters, values, strict=True))
    for units, failures, limit in [(20, 20, math.inf), (1000, 1000, 2.0), (2000, 1000, math.inf), (30, 12, 2.0)]:
        scheme = jp.Scheme(jp.Scheme.type2(units, failures).removals, time_limit=limit)
        got = jp.expected_information(model, params, jp.Plan.step_stress(scheme, change))
        assert scaled_error(got, by_time(model, np.array(values), units, failures, change, limit)) < 1e-7
    got = jp.expected_information(
        model, params, jp.Plan.constant_stress(jp.Scheme.type1(9, 2.0), jp.Scheme.type2(7, 4))
    )
    arms = [(9, 9, math.inf, 2.0), (7, 4, 0.0, math.inf)]
    assert scaled_error(got, sum(by_time(model, np.array(values), *arm) for arm in arms)) < 1e-7


def test_exponential_closed_form():
    rng = np.random.default_rng(1)
    rate, factor, share = np.exp(rng.uniform(-20, 14, 300)), np.exp(rng.uniform(-3, 6, 300)), rng.uniform(size=300)
    for limit in (math.inf, 1e-3, 1e4):
        change = share * np.minimum(limit, 8 / rate)
        before = -50 * np.expm1(-rate * change)
        after = -(50 * np.exp(-rate * change)) * np.expm1(-rate * factor * (limit - change))
        expected = [[(before + after) / rate**2, after / rate / factor], [after / rate / factor, after / factor**2]]
        plan = jp.Plan.step_stress(jp.Scheme.type1(50, limit), change)
        got = jp.expected_information(EXPONENTIAL, {"rate": rate, "acceleration": factor}, plan)
        np.testing.assert_allclose(got, np.moveaxis(expected, -1, 0), rtol=1e-8)


@pytest.mark.parametrize(
    "removals", [[0] * 500 + [5000] + [0] * 499, [10**9, 0, 0], [3] * 1000, [0] * 4 + [10**6], [5]], ids=len
)
def test_without_a_limit_every_planned_failure_counts(removals):
    plan = jp.Plan.step_stress(jp.Scheme(removals, group_size=2), np.geomspace(1e-10, 5, 40))
    got = jp.expected_information(EXPONENTIAL, {"rate": 1.0, "acceleration": 2.0}, plan)
    np.testing.assert_allclose(got[:, 0, 0], len(removals), rtol=1e-8)


def test_number_at_risk_is_stable_where_the_alternating_sum_needs_hundreds_of_digits():
    scheme = jp.Scheme(np.random.default_rng(2).integers(0, 4, 200))
    rates = scheme.at_risk.tolist()
    with mpmath.workdps(250):
        weights, total = [mpmath.mpf(1)], [mpmath.mpf(0)] * len(rates)
        for i, rate in enumerate(rates):  # the chance of i failures is the sum of weights[j] exp(-rates[j] u)
            if i:
                weights = [w * rates[i - 1] / (rate - rates[j]) for j, w in enumerate(weights)]
                weights.append(-sum(weights))
            total[: i + 1] = [t + rate * w for t, w in zip(total, weights, strict=False)]
        points = np.array([1e-4, 0.05, 0.4, 1.0, 3.0, 8.0])
        expected = [
            float(sum(t * mpmath.exp(-r * mpmath.mpf(u)) for t, r in zip(total, rates, strict=True))) for u in points
        ]
    np.testing.assert_allclose(np.exp(process_of(scheme).risk.log_at_risk.at(0, points)), expected, rtol=1e-8)


@pytest.mark.parametrize("removals", [REMOVALS, [0] * 12])
def test_chance_of_no_failure_agrees_with_the_matrix_exponential(removals):
    scheme = jp.Scheme(removals, group_size=3)
    rates = np.append(scheme.at_risk, 0.0)
    generator = np.diag(-rates) + np.diag(rates[:-1], 1)
    start, width = np.array([0.0, 0.01, 0.3, 1.5, 4.0]), np.array([0.02, 0.1, 0.01, 1.0, 50.0])
    expected = [expm(generator * u)[0] @ np.exp(-rates * w) for u, w in zip(start, width, strict=True)]
    marks = np.outer([0.0, np.inf], np.ones(len(start)))
    np.testing.assert_allclose(process_of(scheme).no_failure(marks, start, start + width), expected, rtol=1e-9)


SCHEMES = {
    "complete": jp.Scheme.complete(15),
    "type I": jp.Scheme.type1(15, 0.9),
    "type II": jp.Scheme.type2(25, 15),
    "progressive": jp.Scheme(REMOVALS),
    "first failure": jp.Scheme.first_failure(15, 3),
    "progressive first failure": jp.Scheme(REMOVALS, 2),
    "hybrid": jp.Scheme(REMOVALS, time_limit=0.7),
}
PLANS = {name: jp.Plan.step_stress(scheme, 0.4) for name, scheme in SCHEMES.items()}
PLANS["constant"] = jp.Plan.constant_stress(jp.Scheme.type1(8, 1.0), jp.Scheme([1, 0, 2, 0, 0, 1, 1]))
_observed = jax.jit(observed_information, static_argnums=0)


@pytest.mark.parametrize("name", PLANS)
def test_agrees_with_simulated_tests(name):
    params, plan, count = {"shape": 1.5, "scale": 1.0, "acceleration": 2.5}, PLANS[name], 20_000
    data, expected = jp.simulate(WEIBULL, params, plan, count, seed=3), jp.assess_plan(WEIBULL, params, plan)
    columns = [
        np.asarray(c, float) for c in np.broadcast_arrays(data.time, data.failed, data.censored, data.change_time)
    ]
    with jax.enable_x64(True):
        observed = np.asarray(_observed(WEIBULL, params, jp.core.Rows(*columns)))
    time, failed, censored, change = columns
    before, after = (failed * (time <= change)).sum(1), (failed * (time > change)).sum(1)
    means = [
        (observed, expected.information),
        (np.stack([before, after], 1), expected.expected_failures),
        (np.where(failed + censored > 0, time, 0).max(1), expected.expected_duration),
    ]
    for sample, mean in means:
        assert np.all(np.abs(sample.mean(0) - mean) <= 4 * sample.std(0) / math.sqrt(count) + 1e-9)
    chances = [*expected.chance_of_no_failure, expected.chance_of_empty_phase]
    for empty, chance in zip([before == 0, after == 0, before * after == 0], chances, strict=True):
        assert stats.binomtest(int(empty.sum()), count, chance).pvalue > 1e-4


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_follows_the_unit_of_time(unit):
    def information(model, values, unit):
        plan = jp.Plan.step_stress(jp.Scheme(REMOVALS, time_limit=2 * unit), 0.3 * unit)
        return jp.expected_information(model, dict(zip(model.parameters, values, strict=True)), plan)

    cases = [(WEIBULL, [1.5, 1, 3], [1, unit, 1]), (GOMPERTZ, [-0.7, 1, 3], [1 / unit, 1 / unit, 1])]
    for model, values, scales in [*cases, (jp.Model(LOMAX), [1.5, 1, 3], [1, unit, 1])]:
        got = information(model, np.multiply(values, scales), unit) * np.outer(scales, scales)
        assert scaled_error(got, information(model, values, 1.0)) < 1e-9


def test_fixed_takes_names_or_values():
    params, plan = {"shape": 1.5, "scale": 1.0, "acceleration": 2.5}, PLANS["hybrid"]
    expected = jp.expected_information(WEIBULL, params, plan)[1:, 1:]
    rest = {"scale": 1.0, "acceleration": 2.5}
    for values, fixed in [(params, ["shape"]), (params, "shape"), (params, {"shape": 1.5}), (rest, {"shape": 1.5})]:
        np.testing.assert_array_equal(jp.expected_information(WEIBULL, values, plan, fixed=fixed), expected)
    refused = [({"shape": 2.0}, "another in fixed"), (["shap"], "mean 'shape'"), (params, "Every"), (3, "must list")]
    for fixed, message in refused:
        with pytest.raises(jp.InputError, match=message):
            jp.expected_information(WEIBULL, params, plan, fixed=fixed)


def test_failure_times_beyond_float64_give_no_number():
    params = {"shape": np.array([0.004, 1.0]), "scale": 2.0, "acceleration": 2.0}
    with pytest.warns(jp.JpaltWarning, match="float64 cannot"):
        got = jp.expected_information(jp.Model(jp.GIED), params, PLANS["complete"])
    assert np.isnan(got[0]).all() and np.isfinite(got[1]).all()


@pytest.mark.parametrize(("model", "first"), [(WEIBULL, 1.5), (GOMPERTZ, -1.0)], ids=str)
def test_traceable_information_has_the_right_gradient(model, first):
    """Without a limit the Gompertz test never ends; a change at 0 or at infinity leaves a phase empty."""
    plan = PLANS["hybrid" if model is WEIBULL else "progressive"]
    points = np.array([[first, 0.8, 2.0, change] for change in (0.3, 0.0, 5.0, math.inf)])
    weights = np.random.default_rng(4).normal(size=(3, 3))

    def traced(point):
        params = dict(zip(model.parameters, point[:3], strict=True))
        return jnp.sum(weights * traceable_information(model, params, plan, point[3]))

    def checked(points):
        params = dict(zip(model.parameters, points.T[:3], strict=True))
        changed = jp.Plan.step_stress(plan.arms[0].scheme, np.abs(points[:, 3]))
        return np.sum(weights * jp.expected_information(model, params, changed), (1, 2))

    with jax.enable_x64(True):
        values, gradients = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(traced)))(points))
    expected = np.array([(checked(points + h) - checked(points - h)) / 2e-5 for h in 1e-5 * np.eye(4)]).T
    expected[1, 3] = gradients[1, 3]  # one-sided at a change time of 0
    assert np.isfinite(gradients).all()
    np.testing.assert_allclose(values, checked(points), rtol=1e-9)
    np.testing.assert_allclose(gradients, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("model", [WEIBULL, jp.Model(LOMAX, "hazard")], ids=str)
def test_traceable_information_lowers_for_cuda(model):
    def criterion(params, change):
        both = traceable_information(model, params, PLANS["hybrid"], change, fixed=["shape"])
        return jnp.sum(both + traceable_information(model, params, PLANS["constant"], fixed=["shape"]))

    with jax.enable_x64(True):
        batch = jax.ShapeDtypeStruct((64,), jnp.float64)
        export = jax.export.export(jax.jit(jax.value_and_grad(criterion, (0, 1))), platforms=["cuda"])
        exported = export(dict.fromkeys(model.parameters, batch), batch)
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


def test_traceable_information_needs_float64():
    with pytest.raises(RuntimeError, match="needs float64"):
        traceable_information(EXPONENTIAL, {"rate": 1.0, "acceleration": 2.0}, PLANS["hybrid"])
