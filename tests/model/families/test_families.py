"""The contract that every lifetime keeps. One line of FAMILIES enrols a family in all of it."""

import copy
import dataclasses
import doctest
import functools
import itertools
import pickle
import pydoc
from typing import Any, NamedTuple

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats
from shared_examples import LOMAX

import jpalt as jp
from jpalt.backend import batched
from jpalt.likelihood.derivatives import taylor
from jpalt.model.families import BUILT_IN, LIFETIMES, lifetime_named


class Family(NamedTuple):
    lifetime: Any
    values: tuple
    exact: Any  # H(t) in mpmath
    tails: tuple  # the earliest and the latest time to try


def normal_cumulative(x):
    return -mp.log1p(-mp.ncdf(x)) if x < 0 else -mp.log(mp.ncdf(-x))


def minus_log_rest(x):
    """-log(1 - exp(-x))"""
    return -mp.log1p(-mp.exp(-x)) if x > 1 else -mp.log(-mp.expm1(-x))


def exponentiated(shape, x):
    """The cumulative hazard of the distribution function (1 - exp(-x)) ^ shape."""
    return minus_log_rest(shape * minus_log_rest(x))


def gamma_cumulative(t, shape, scale):
    if t < shape * scale:
        return -mp.log1p(-mp.gammainc(shape, 0, t / scale, regularized=True))
    return -mp.log(mp.gammainc(shape, t / scale, mp.inf, regularized=True))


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
    Family(jp.Gamma, (2.3, 1.1), gamma_cumulative, (1e-30, 1e5)),
    Family(jp.GeneralisedExponential, (2.5, 0.7), lambda t, a, rate: exponentiated(a, rate * t), (1e-30, 2e3)),
    Family(jp.ExponentiatedWeibull, (1.6, 0.7, 1.2), lambda t, a, c, s: exponentiated(a, (t / s) ** c), (1e-30, 2e4)),
    Family(jp.InverseWeibull, (1.5, 1.4), lambda t, shape, scale: minus_log_rest((scale / t) ** shape), (0.03, 1e30)),
    Family(jp.Lomax, (0.9, 2.0), lambda t, shape, scale: shape * mp.log1p(t / scale), (1e-30, 1e30)),
    Family(jp.Lindley, (0.8,), lambda t, rate: rate * t - mp.log1p(rate * t / (1 + rate)), (1e-30, 1e30)),
    Family(jp.Chen, (0.2, 0.7), lambda t, rate, power: rate * mp.expm1(t**power), (1e-30, 3e3)),
    Family(jp.Kumaraswamy, (2.6, 1.8), lambda t, shape, power: -shape * mp.log1p(-(t**power)), (1e-30, 1e6)),
    Family(jp.NadarajahHaghighi, (0.6, 0.9), lambda t, a, rate: mp.expm1(a * mp.log1p(rate * t)), (1e-30, 1e30)),
    Family(jp.GeneralisedRayleigh, (0.7, 0.4), lambda t, a, rate: exponentiated(a, (rate * t) ** 2), (1e-30, 90)),
]
# Their H is the logarithm of a computed tail, so a derivative of order k is a difference of terms as large as H ^ k.
LOG_OF_A_TAIL = (jp.Gamma, jp.GeneralisedExponential, jp.InverseWeibull, jp.GeneralisedRayleigh)
every_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.lifetime.name)


def times_of(family):
    """Where the support ends at 1, the tails are given as odds."""
    times = np.r_[np.geomspace(family.tails[0], 0.1, 4), 0.5, 1.3, 2.0, 9.0, np.geomspace(30, family.tails[1], 5)]
    return times / (1 + times) if is_bounded(family) else times


def is_bounded(family):
    return family.lifetime.support == (0, 1)


def both_hazards(lifetime, time, values):
    return taylor(jax.jit(lambda p: (lifetime.log_hazard(time, *p), lifetime.cumulative_hazard(time, *p))), values)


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


def hold_against_mpmath(family, times, run=batched):
    got = run(both_hazards, family.lifetime)(times, list(family.values))
    size = len(family.values)
    entries = [((), got.value), *(((i,), got.gradient[i]) for i in range(size))]
    entries += [((i, j), got.hessian[i][j]) for i in range(size) for j in range(i + 1)]
    for (along, pair), (row, time) in itertools.product(entries, enumerate(times)):
        cumulative = got.value[1][row]
        floors = np.array([1e-13, 1e-15 * cumulative])
        if along and family.lifetime in LOG_OF_A_TAIL:
            floors += 1e-15 * cumulative ** len(along)
        for value, expected, floor in zip(pair, exact_derivative(family, time, along), floors, strict=True):
            assert value[row] == pytest.approx(expected, rel=2e-9 if along else 1e-12, abs=floor), (along, time)


def in_plain_jax(kernel, lifetime):
    def run(times, values):
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, jax.jit(jax.vmap(lambda time: kernel(lifetime, time, values)))(times))

    return run


def test_every_built_in_family_is_enrolled():
    assert set(BUILT_IN.values()) < {family.lifetime for family in FAMILIES}


@every_family
def test_values_and_derivatives_hold_far_into_both_tails(family):
    hold_against_mpmath(family, times_of(family))
    if family.lifetime.formula is None or family.lifetime is jp.GeneralisedExponential:
        hold_against_mpmath(family, times_of(family), in_plain_jax)


@pytest.mark.parametrize("shape", [0.05, 1.0, 3.0, 400.0])
def test_gamma_has_exact_derivatives_at_small_whole_and_large_shapes(shape):
    """At a whole shape the continued fraction ends early, but its derivatives do not."""
    times = shape + np.r_[-shape * np.array([0.7, 0.3, 0.1, 0.01]), 0, 0.99, 1.01, 3, 5, 9, 20, 60, 300]
    hold_against_mpmath(Family(jp.Gamma, (shape, 1.0), gamma_cumulative, ()), times)


@pytest.mark.parametrize("shape", [-3.0, -1e-3, 1e-9, 0.05])
def test_gompertz_is_smooth_through_a_shape_of_zero(shape):
    gompertz = FAMILIES[3]._replace(values=(shape, 0.4))
    hold_against_mpmath(gompertz, np.geomspace(1e-3, 10, 13))


def test_gompertz_with_no_shape_is_exponential_and_with_a_negative_one_may_never_fail():
    with jax.enable_x64(True):
        assert jp.Gompertz.cumulative_hazard(3.0, 0.0, 0.5) == 1.5
        assert jp.Gompertz.cumulative_hazard(np.inf, -2.0, 0.5) == 0.25
        assert jp.Gompertz.time_at(0.26, -2.0, 0.5) == np.inf


def round_trip(model, params, time, change):
    return model.time_at(params, model.cumulative_hazard(params, time, change), change)


@every_family
@pytest.mark.parametrize("effect", ["time", "hazard"])
def test_the_inverse_undoes_the_cumulative_hazard_under_any_stress(family, effect):
    model, times = jp.Model(family.lifetime, effect), times_of(family)
    params = dict(zip(model.parameters, (*family.values, 1.7), strict=True))
    times = times / 1.7 if is_bounded(family) else times
    times, changes = map(np.ravel, np.meshgrid(times, [np.inf, 0.0, 0.3 if is_bounded(family) else 1.0]))
    np.testing.assert_allclose(batched(round_trip, model)(params, times, changes), times, rtol=1e-9)


@every_family
def test_declared_hints_are_those_that_probing_finds(family):
    bare = dataclasses.replace(family.lifetime, units=None, multiplier=None)
    assert (bare.traits, bare.support) == (family.lifetime.traits, family.lifetime.support)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_family_is_exported_described_and_pickled_by_name(name):
    lifetime = getattr(jp, name)
    assert lifetime is lifetime_named(name.upper()) is pickle.loads(pickle.dumps(lifetime)) is copy.deepcopy(lifetime)
    page = pydoc.render_doc(lifetime)
    assert f"S(t) = {lifetime.survival}" in page
    assert [each for each in BUILT_IN if f"jp.{each}," in page] == [name]
    example = doctest.DocTestParser().get_doctest(lifetime.__doc__, {}, name, None, None)
    assert doctest.DocTestRunner().run(example) == (0, 2)


def test_the_catalogue_is_not_compared_by_default():
    usual = "Weibull Exponential LogNormal LogLogistic GIED Gompertz BurrXII ScaledBurrXII"
    assert list(LIFETIMES) == usual.split()


@every_family
def test_a_fit_is_the_maximum_that_scipy_finds_in_any_unit_of_time(family):
    model = jp.Model(family.lifetime)
    truth = dict(zip(model.parameters, (*family.values, 2.5), strict=True))
    change = 0.4 if is_bounded(family) else 1.5
    data = jp.simulate(model, truth, jp.Plan.step_stress(jp.Scheme([1, 0] * 60), change), seed=4)
    fit = jp.fit(model, data)
    log_likelihood = jax.jit(functools.partial(jp.core.log_likelihood, model))

    def loss(logs):
        with jax.enable_x64(True):
            return min(1e9, -float(log_likelihood(dict(zip(truth, np.exp(logs), strict=True)), data.rows)))

    best = optimize.minimize(loss, np.log(list(truth.values())), method="Powell", options={"ftol": 1e-14})
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    assert all(abs(fit.params[name] - truth[name]) < 4.5 * fit.stderr[name] for name in truth)
    for unit in [] if family.lifetime in (jp.BurrXII, jp.Lindley, jp.Chen, jp.Kumaraswamy) else [1e-6, 1e9]:
        other = jp.fit(model, jp.Data(data.time * unit, data.failed, data.censored, 1.5 * unit))
        assert other.log_likelihood + 120 * np.log(unit) == pytest.approx(fit.log_likelihood, abs=1e-9)
        assert other.params["acceleration"] == pytest.approx(fit.params["acceleration"], rel=1e-8)
        assert other.stderr["acceleration"] == pytest.approx(fit.stderr["acceleration"], rel=1e-5)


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
        (jp.Gamma, (2.3, 1.1), stats.gamma(2.3, scale=1.1).sf),
        (jp.GeneralisedExponential, (2.5, 0.8), stats.exponweib(2.5, 1, scale=1.25).sf),
        (jp.ExponentiatedWeibull, (1.6, 0.7, 1.2), stats.exponweib(1.6, 0.7, scale=1.2).sf),
        (jp.InverseWeibull, (1.5, 1.4), stats.invweibull(1.5, scale=1.4).sf),
        (jp.Lomax, (0.9, 2.0), stats.lomax(0.9, scale=2.0).sf),
        (jp.GeneralisedRayleigh, (0.7, 0.4), stats.exponweib(0.7, 2, scale=2.5).sf),
    ],
)
def test_the_manuals_conversions_to_scipy(lifetime, values, survival):
    times = np.array([0.3, 1.0, 4.0])
    np.testing.assert_allclose(np.exp(-batched(lifetime.cumulative_hazard)(times, *values)), survival(times))
