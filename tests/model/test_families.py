"""The contract that every lifetime keeps. One line of FAMILIES enrols a family in all of it."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats
from shared_examples import LOMAX

import jpalt as jp
from jpalt.backend.rewrite import with_shared_terms
from jpalt.likelihood.derivatives import taylor
from jpalt.model import probing
from jpalt.model.families import LIFETIMES
from jpalt.runtime import kernel


class Family(NamedTuple):
    lifetime: Any
    values: tuple
    exact: Any  # H(t) in mpmath
    tails: tuple  # the earliest and the latest time to try


def normal_cumulative(x):
    return -mp.log1p(-mp.ncdf(x)) if x < 0 else -mp.log(mp.ncdf(-x))


FAMILIES = [
    Family(jp.Exponential, (0.5,), lambda t, rate: rate * t, (1e-30, 1e30)),
    Family(jp.Weibull, (1.7, 2.0), lambda t, shape, scale: (t / scale) ** shape, (1e-30, 1e30)),
    Family(jp.GIED, (0.8, 2.0), lambda t, shape, scale: -shape * mp.log1p(-mp.exp(-scale / t)), (5e-3, 1e30)),
    Family(jp.Gompertz, (0.6, 0.4), lambda t, shape, rate: rate * mp.expm1(shape * t) / shape, (1e-30, 500)),
    Family(jp.BurrXII, (1.4, 2.1), lambda t, shape, power: shape * mp.log1p(t**power), (1e-30, 1e30)),
    Family(jp.ScaledBurrXII, (0.7, 3.0, 2.0), lambda t, a, c, scale: a * mp.log1p((t / scale) ** c), (1e-25, 1e25)),
    Family(jp.LogNormal, (0.4, 0.7), lambda t, mu, sigma: normal_cumulative((mp.log(t) - mu) / sigma), (1e-9, 1e60)),
    Family(jp.LogLogistic, (2.2, 2.0), lambda t, shape, scale: mp.log1p((t / scale) ** shape), (1e-30, 1e30)),
    Family(LOMAX, (0.9, 2.0), lambda t, shape, scale: shape * mp.log1p(t / scale), (1e-30, 1e30)),
]
every_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.lifetime.name)


def times_of(family):
    return np.array([*np.geomspace(family.tails[0], 0.1, 4), 0.5, 1.3, 2.0, 9.0, *np.geomspace(30, family.tails[1], 5)])


def both_hazards(lifetime, times, values):
    def at(time, point):
        return taylor(lambda p: (lifetime.log_hazard(time, *p), lifetime.cumulative_hazard(time, *p)), point)

    return jax.vmap(with_shared_terms(at), (0, None))(times, values)


@functools.cache
def exact_derivative(family, time, along):
    """Of log h and of H, along some parameters, by differences in 90-digit arithmetic."""

    def log_hazard(t, *values):
        return mp.log(mp.diff(lambda s: family.exact(s, *values), t, h=t * mp.mpf("1e-30"), addprec=0))

    with mp.workdps(90):
        points = [([mp.mpf(value) for value in family.values], 1)]
        for i in along:
            step = mp.mpf("1e-12")
            points = [([*p[:i], p[i] + s * step, *p[i + 1 :]], w * s / (2 * step)) for p, w in points for s in (1, -1)]
        return [float(mp.fsum(w * f(mp.mpf(time), *p) for p, w in points)) for f in (log_hazard, family.exact)]


def hold_against_mpmath(family, times, quick):
    got = kernel(both_hazards, family.lifetime, quick=quick)(times, list(family.values))
    size = len(family.values)
    entries = [((), got.value), *(((i,), got.gradient[i]) for i in range(size))]
    entries += [((i, j), got.hessian[i][j]) for i in range(size) for j in range(i + 1)]
    for (along, pair), (row, time) in itertools.product(entries, enumerate(times)):
        floors = (1e-13, 1e-15 * got.value[1][row])
        for value, expected, floor in zip(pair, exact_derivative(family, time, along), floors, strict=True):
            assert value[row] == pytest.approx(expected, rel=2e-9 if along else 1e-12, abs=floor), (along, time)


def test_every_built_in_family_is_enrolled():
    assert set(LIFETIMES.values()) < {family.lifetime for family in FAMILIES}


@every_family
@pytest.mark.parametrize("quick", [True, False])
def test_values_and_derivatives_hold_far_into_both_tails(family, quick):
    hold_against_mpmath(family, times_of(family), quick)


@pytest.mark.parametrize("shape", [-3.0, -1e-3, 1e-9, 0.05])
def test_gompertz_is_smooth_through_a_shape_of_zero(shape):
    gompertz = FAMILIES[3]._replace(values=(shape, 0.4))
    hold_against_mpmath(gompertz, np.geomspace(1e-3, 10, 13), quick=True)


def test_gompertz_with_no_shape_is_exponential_and_with_a_negative_one_may_never_fail():
    with jax.enable_x64(True):
        assert jp.Gompertz.cumulative_hazard(3.0, 0.0, 0.5) == 1.5
        assert jp.Gompertz.cumulative_hazard(np.inf, -2.0, 0.5) == 0.25
        assert jp.Gompertz.time_at(0.26, -2.0, 0.5) == np.inf


def round_trip(model, params, times):
    changes = jnp.array([[jnp.inf], [0.0], [1.0]])
    return model.time_at(params, model.cumulative_hazard(params, times, changes), changes)


@every_family
@pytest.mark.parametrize("effect", ["time", "hazard"])
def test_the_inverse_undoes_the_cumulative_hazard_under_any_stress(family, effect):
    model, times = jp.Model(family.lifetime, effect), times_of(family)
    params = dict(zip(model.parameters, (*family.values, 1.7), strict=True))
    back = kernel(round_trip, model, quick=True)(params, times)
    np.testing.assert_allclose(back, np.broadcast_to(times, back.shape), rtol=1e-9)


@every_family
def test_declared_hints_are_those_that_probing_finds(family):
    found = probing.probe(family.lifetime)
    assert found == family.lifetime.traits


@every_family
def test_a_fit_is_the_maximum_that_scipy_finds_in_any_unit_of_time(family):
    model = jp.Model(family.lifetime)
    truth = dict(zip(model.parameters, (*family.values, 2.5), strict=True))
    data = jp.simulate(model, truth, jp.Plan.step_stress(jp.Scheme([1, 0] * 60), 1.5), seed=4)
    fit = jp.fit(model, data)
    height = kernel(jp.core.log_likelihood, model, quick=True)

    def loss(logs):
        return -height(dict(zip(truth, np.exp(logs), strict=True)), data.rows)

    best = optimize.minimize(loss, np.log(list(truth.values())), method="Powell", options={"ftol": 1e-14})
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    assert all(abs(fit.params[name] - truth[name]) < 4.5 * fit.stderr[name] for name in truth)
    for unit in [] if family.lifetime is jp.BurrXII else [1e-6, 1e9]:
        other = jp.fit(model, jp.Data(data.time * unit, data.failed, data.censored, 1.5 * unit))
        assert other.log_likelihood + 120 * np.log(unit) == pytest.approx(fit.log_likelihood, abs=1e-9)
        assert other.params["acceleration"] == pytest.approx(fit.params["acceleration"], rel=1e-8)
        assert other.stderr["acceleration"] == pytest.approx(fit.stderr["acceleration"], rel=1e-5)


def test_a_searched_inverse_has_the_derivative_of_the_closed_form():
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda shape: LOMAX.time_at(0.7, shape, 2.0)))(0.9)
    assert slope == pytest.approx(-2 * np.exp(0.7 / 0.9) * 0.7 / 0.81, rel=1e-12)


@pytest.mark.parametrize(
    ("log_hazard", "cumulative_hazard", "hints", "complaint"),
    [
        (lambda t, a: jnp.log(a), lambda t, a: a * t**2, {}, "do not agree"),
        (lambda t, a: np.log(a), lambda t, a: a * t, {}, "jax.numpy"),
        (lambda t, a: -jnp.log(a), lambda t, a: t / a, {"multiplier": "a"}, "does not multiply"),
        (lambda t, a: jnp.log(a), lambda t, a: a * t, {"real": ["b"]}, "Unknown parameter"),
        (lambda t: 0.0, lambda t: t, {}, "at least one"),
    ],
)
def test_a_faulty_family_is_refused(log_hazard, cumulative_hazard, hints, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        jp.Model(jp.Lifetime("Faulty", log_hazard, cumulative_hazard, **hints))


@pytest.mark.parametrize(
    ("lifetime", "values", "survival"),
    [
        (jp.Weibull, (1.7, 2.0), stats.weibull_min(1.7, scale=2.0).sf),
        (jp.Exponential, (0.5,), stats.expon(scale=2.0).sf),
        (jp.LogNormal, (0.4, 0.7), stats.lognorm(0.7, scale=np.exp(0.4)).sf),
        (jp.LogLogistic, (2.2, 2.0), stats.fisk(2.2, scale=2.0).sf),
        (jp.GIED, (0.8, 2.0), lambda t: stats.exponweib(0.8, 1, scale=0.5).cdf(1 / t)),
        (jp.Gompertz, (0.6, 0.4), stats.gompertz(0.4 / 0.6, scale=1 / 0.6).sf),
        (jp.BurrXII, (1.4, 2.1), stats.burr12(2.1, 1.4).sf),
        (jp.ScaledBurrXII, (0.7, 3.0, 2.0), stats.burr12(3.0, 0.7, scale=2.0).sf),
    ],
)
def test_the_manuals_conversions_to_scipy(lifetime, values, survival):
    times = np.array([0.3, 1.0, 4.0])
    np.testing.assert_allclose(np.exp(-kernel(lifetime.cumulative_hazard, quick=True)(times, *values)), survival(times))
