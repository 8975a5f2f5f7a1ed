"""The compiled means, their roots and the error of a rule, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import optimize, special

import jpalt as jp
from jpalt.bayes.integration import tilts
from jpalt.bayes.integration.error import Profile, spectrum, trapezoid_errors
from jpalt.bayes.integration.roots import solve

OWNER = np.array([0, 0, 0, 1, 2, 2])
LOG_WEIGHT, LOG_X = np.random.default_rng(1).normal(size=(2, 6, 64))
RATES, SHAPES = np.array([0.3, 2.0, 40.0]), np.array([12.5, 0.7, 12.5])


def by_sample(log_terms):
    return np.array([special.logsumexp(log_terms[sample == OWNER]) for sample in range(3)])


def log_bessel_mean(shape, t):
    """log E[exp(-t / g)] for g ~ Gamma(shape, 1)."""
    return np.log(2 * special.kve(shape, 2 * t**0.5)) - 2 * t**0.5 + shape / 2 * np.log(t) - special.gammaln(shape)


def test_a_mean_beyond_float64_ignores_nodes_without_mass():
    log_weight, x = LOG_WEIGHT.copy(), LOG_X.copy()
    log_weight[1], x[1] = -np.inf, np.inf
    found, shares = tilts.log_mean(tilts.Tilt(tilts.linear, x, (900.0,)), log_weight, OWNER)
    log_terms = log_weight + 900 * LOG_X
    np.testing.assert_allclose(found, by_sample(log_terms), rtol=1e-14)
    np.testing.assert_allclose(shares, np.exp(log_terms - found[OWNER, None]), atol=1e-11)


@pytest.mark.parametrize("conjugate", [False, True])
def test_a_curve_has_the_derivatives_of_its_closed_form(conjugate):
    def exact(step):
        t = RATES[OWNER, None] * np.exp(step - LOG_X)
        return by_sample(LOG_WEIGHT - LOG_X + (log_bessel_mean(SHAPES[OWNER, None], t) if conjugate else -t))

    tilt = tilts.Tilt(tilts.inverse, LOG_X, (-1.0, -RATES))
    if conjugate:
        tilt = tilts.Tilt(tilts.gamma_inverse, LOG_X, (-1.0, np.log(RATES)), SHAPES)
    found = tilts.log_mean_curve(tilt, LOG_WEIGHT, OWNER, slice(None))[0]
    before, here, after = map(exact, (-1e-3, 0.0, 1e-3))
    np.testing.assert_allclose(found[0], here, atol=2e-6)
    np.testing.assert_allclose(found[1], (after - before) / 2e-3, rtol=1e-4)
    np.testing.assert_allclose(found[2], (after - 2 * here + before) / 1e-6, rtol=5e-3)
    some = tilts.log_mean_curve(tilt, LOG_WEIGHT, OWNER, np.array([3, 4, 5]))[0]
    np.testing.assert_array_equal(some, found[:, 1:])


def test_halleys_method_survives_flat_and_steep_functions():
    roots = np.array([0.1, -9.0, 30.0, 800.0])

    def miss_at(which, x):
        gap = x - roots[which]
        return np.array([np.arctan(gap), 1 / (1 + gap**2), -2 * gap / (1 + gap**2) ** 2])

    with np.errstate(all="ignore"):
        found = solve(miss_at, np.zeros(4), (-700.0, 700.0), 1e-7)
    np.testing.assert_allclose(found, [*roots[:3], np.inf], atol=1e-7)


@pytest.mark.parametrize("asymmetry", [-0.01, -1.0, -12.0])
def test_invariant_linex_of_gamma_posteriors_of_several_shapes(asymmetry):
    times = np.random.default_rng(2).exponential(size=(8, 6))
    failed = times < 1
    data = jp.Data(time=np.minimum(times, 1.0), failed=1 * failed, censored=1 - failed)
    post = jp.posterior(jp.Model(jp.Exponential, effect=None), data, {"rate": "Gamma(2, 1)"})
    shapes, rates = 2 + failed.sum(1), 1 + np.minimum(times, 1.0).sum(1)
    assert len(set(shapes)) > 1
    exact = [optimize.brentq(lambda t, s=s: log_bessel_mean(s - 1, t) - asymmetry, 1e-6, 1e4) for s in shapes]
    np.testing.assert_allclose(
        post.estimate("rate", jp.InvariantLinex(asymmetry)).value, exact / rates / -asymmetry, 1e-6
    )


def test_the_error_of_a_rule_covers_that_of_a_normal_density():
    places, widths = np.arange(-130, 20), np.array([0.6, 0.8, 1.0])
    terms = np.exp(-(((places[:, None] + 90) / widths) ** 2) / 2) / widths / (2 * np.pi) ** 0.5
    total = terms.sum(0)
    error, narrow = trapezoid_errors([Profile(places, terms), Profile(places[10:70], terms[10:70])], total)
    assert (error > np.abs(total - 1)).all()
    np.testing.assert_allclose(narrow, error, rtol=1e-9)
    waves = np.exp(1j * np.pi * np.outer([0.5, 0.675, 0.85], places))
    np.testing.assert_allclose(spectrum(Profile(places, terms / total)), np.abs(waves @ terms / total), rtol=1e-10)


@pytest.mark.parametrize(
    ("power", "use", "stressed"),
    [
        (1, [0.5858, 2.8207, 2.8723, 11.9205, 12.3286], [1.3982, 1.9659, 2.1081, 2.1474, 2.3135]),
        (-2, [0.0705, 0.0808, 0.6241, 0.671, 0.692], [1.1153, 1.8036, 2.1548, 3.0448, 3.389]),
    ],
)
def test_a_negligible_share_stays_so_beside_an_enormous_value(power, use, stressed):
    """Given the Gompertz shape, the acceleration is a ratio of gammas, so its moments are integrals on one axis."""
    shape = np.exp(np.linspace(-120, 4, 4000))
    sums = [(np.expm1(np.outer(shape, times)) / shape[:, None]).sum(1) for times in (use, stressed)]
    log_weight = 0.5 * np.log(shape) + shape * (sum(use + stressed) - 1) - 5.5 * np.log1p(sums[0]) - 5 * np.log(sums[1])
    log_ratio = np.log1p(sums[0]) - np.log(sums[1])
    low, middle, high = (
        np.exp(special.logsumexp(log_weight + k * log_ratio) - special.logsumexp(log_weight))
        * special.poch(5, k)
        * special.poch(5.5, -k)
        for k in power + np.arange(3)
    )
    data = jp.Plan.constant_stress(jp.Scheme([0] * 5), jp.Scheme([0] * 5)).observe(use, stressed)
    priors = {"shape": "Gamma(0.5, 1)", "rate": "Gamma(0.5, 1)", "acceleration": "Reciprocal"}
    found = jp.posterior(jp.Model(jp.Gompertz, "hazard"), data, priors).estimate("acceleration", jp.AlBayyati(power))
    assert (found.value, found.risk) == pytest.approx((middle / low, high - middle**2 / low), rel=1e-3)
