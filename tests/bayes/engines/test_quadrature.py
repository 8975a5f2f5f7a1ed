"""Posteriors with no closed form, against independent integrals and against simulation."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jpalt as jp
from jpalt.backend.lanes import machine
from jpalt.bayes.engines import quadrature, weighted
from jpalt.bayes.engines.base import Answer, Request

MODEL = jp.Model(jp.GIED)
PLAN = jp.Plan.step_stress(jp.Scheme([4, 2, 4, 3, 2] * 2), change_time=0.7)
SHAFAY = PLAN.observe([0.398, 0.5722, 0.7582, 0.8235, 0.8763, 1.7621, 1.9303, 2.4606, 4.6408, 8.9036])
PRIORS = {"shape": dist.Gamma(1.25, 1.0), "scale": dist.Gamma(1.25, 1.0), "acceleration": jp.ReciprocalPrior()}
TRUTH = {"shape": 0.4, "scale": 2.0, "acceleration": 2.0}


def test_reference_values():
    """They are from tests/references/posterior.py."""
    post = jp.posterior(MODEL, SHAFAY, PRIORS | {"acceleration": dist.LogUniform(0.01, 100.0)})
    references = [
        ("shape", jp.SquaredError(), 0.63987235, 0.30957714),
        ("shape", jp.Linex(0.5), 0.57710064, 0.03138586),
        ("shape", jp.InvariantLinex(-1), 0.28275394, 0.20897973),
        ("scale", jp.AlBayyati(1), 1.66095029, 0.38644881),
        ("scale", jp.GeneralEntropy(1), 1.28693783, 0.07934681),
        ("acceleration", jp.SquaredError(), 1.88699772, 12.91530575),
        ("acceleration", jp.AlBayyati(1), 8.73136515, 344.53504794),
    ]
    for name, loss, value, risk in references:
        found = post.estimate(name, loss)
        np.testing.assert_allclose([found.value, found.risk], [value, risk], rtol=1e-4)
    for rank, bounds in (1, [0.23085386, 3.88856051]), (10, [4.50361641, 2.90364356e12]):
        found = post.predict(rank, 10)
        np.testing.assert_allclose([found.lower, found.upper], bounds, rtol=5e-4)
    assert post.priors["acceleration"] == "LogUniform(0.01, 100)"


def test_three_axes_without_a_maximum_likelihood():
    """No unit fails before the change, so the likelihood rises for ever along a ridge."""
    times, leaving = np.array([3.2, 3.5, 3.6, 4.1, 4.4, 5.0]), np.array([1, 1, 1, 1, 1, 8])
    priors = {"shape": "Gamma(4, 2)", "scale": "LogNormal(2, 1)", "acceleration": "LogNormal(1, 1)"}
    post = jp.posterior(jp.Model(jp.Weibull), jp.Data(times, 1, leaving - 1, change_time=3), priors)
    shape, scale, pace = (
        np.exp(np.linspace(-2.5, 2.8, 60))[:, None, None],
        np.exp(np.linspace(0, 8, 400))[:, None],
        np.exp(np.linspace(-3.5, 7, 70)),
    )
    log_weight = 4 * np.log(shape) - 2 * shape - (np.log(scale) - 2) ** 2 / 2 - (np.log(pace) - 1) ** 2 / 2
    for time, count in zip(times, leaving, strict=True):
        age = 3 + pace * (time - 3)
        cumulative_hazard = (age / scale) ** shape
        log_weight = log_weight + np.log(pace * shape * cumulative_hazard / age) - count * cumulative_hazard
    weight = np.exp(log_weight) / np.exp(log_weight).sum()
    for target, values in ("shape", shape), ("scale", scale), (jp.Reliability(5.0), np.exp(-((5 / scale) ** shape))):
        assert post.estimate(target).value == pytest.approx((weight * values).sum(), rel=2e-4)
    first = post.predict(1, 5, 0.9).lower
    assert (weight * -np.expm1(-5 * (first / scale) ** shape)).sum() == pytest.approx(0.05, abs=2e-4)


def test_intervals_cover_when_the_truth_is_drawn_from_the_prior():
    count, random = 1500, np.random.default_rng(1)
    truth = {"shape": random.gamma(3, 1 / 2, count), "scale": random.gamma(4, 1 / 2, count)}
    truth["acceleration"] = random.lognormal(0.7, 0.6, count)
    data = jp.simulate(MODEL, truth, PLAN, seed=2)
    post = jp.posterior(
        MODEL, data, {"shape": "Gamma(3, 2)", "scale": "Gamma(4, 2)", "acceleration": "LogNormal(0.7, 0.6)"}
    )
    assert post.proper.all()

    def age_at(cumulative_hazard):
        return -truth["scale"] / np.log(-np.expm1(-cumulative_hazard / truth["shape"]))

    def on_the_clock(age):
        return np.where(age > 0.7, 0.7 + (age - 0.7) / truth["acceleration"], age)

    def ordered(rank, size):
        return np.sort(random.exponential(size=(size, count)), 0)[rank - 1]

    left_at = data.time[:, 2]
    age = np.where(left_at > 0.7, 0.7 + truth["acceleration"] * (left_at - 0.7), left_at)
    spent = -truth["shape"] * np.log(-np.expm1(-truth["scale"] / age))
    cases = [(post.interval(name, 0.8), values) for name, values in truth.items()]
    with np.errstate(divide="ignore"):
        cases += [
            (post.interval(jp.Quantile(0.1), 0.8), age_at(-np.log(0.9))),
            (post.predict(3, 10, 0.8), age_at(ordered(3, 10))),
            (post.predict(1, 4, 0.8, change_time=0.7), on_the_clock(age_at(ordered(1, 4)))),
            (post.predict_censored(2, row=2, level=0.8), on_the_clock(age_at(spent + ordered(2, 4)))),
        ]
    for found, values in cases:
        seen = np.bincount(sum(values > end for end in (found.lower, found.estimate, found.upper)), minlength=4)
        assert stats.chisquare(seen, count * np.array([0.1, 0.4, 0.4, 0.1])).pvalue > 0.001, found.target


def answers(post):
    estimates = [post.estimate(name, jp.InvariantLinex(-1)) for name in MODEL.parameters] + [post.estimate("shape")]
    bounds = [post.interval("shape"), post.interval("acceleration"), post.predict(1, 10)]
    numbers = [post.error] + [x for each in estimates for x in (each.value, each.risk, each.error)]
    return np.array(numbers + [x for each in bounds for x in (each.lower, each.estimate, each.upper)])


@pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")
def test_a_sample_does_not_depend_on_its_batch_or_on_the_cache(monkeypatch):
    data = jp.simulate(MODEL, TRUTH, PLAN, replicates=70, seed=3)
    together = answers(jp.posterior(MODEL, data, PRIORS))
    assert np.isfinite(together).all()
    monkeypatch.setattr(weighted, "_KEPT_BYTES", 0)
    np.testing.assert_array_equal(answers(jp.posterior(MODEL, data[69:50:-1], PRIORS)), together[:, 69:50:-1])
    np.testing.assert_array_equal(answers(jp.posterior(MODEL, data[66], PRIORS)), together[:, 66])


def test_new_numbers_compile_nothing(caplog, monkeypatch):
    def use(data, priors, rank):
        post = jp.posterior(MODEL, data, priors)
        return post.predict(rank, 10).lower, post.interval("shape").lower

    use(SHAFAY, PRIORS, 1)
    use(jp.simulate(MODEL, TRUTH, PLAN, replicates=3), PRIORS, 1)
    data = jp.simulate(MODEL, TRUTH, jp.Plan.step_stress(jp.Scheme([1] * 15), 2.0), replicates=5)
    monkeypatch.setattr(machine, "object_code", None)
    with jax.log_compiles():
        assert np.isfinite(use(data, {"shape": "Gamma(3, 0.5)", "scale": "LogNormal(0, 1)"}, 4)).all()
    assert "Compiling" not in caplog.text


def test_defaults_follow_the_unit_of_time_and_are_printed():
    hours = jp.posterior(MODEL, SHAFAY)
    seconds = jp.posterior(MODEL, jp.Data(SHAFAY.time * 3600, 1, SHAFAY.censored, 0.7 * 3600))
    for name, factor in ("shape", 1), ("scale", 3600), ("acceleration", 1):
        assert seconds.median(name) == pytest.approx(hours.median(name) * factor, rel=1e-6)
    assert "scale ~ LogNormal(2.18646, 2.5) (default)" in repr(hours)
    assert hours.to_frame()["median"].tolist() == [hours.median(name) for name in MODEL.parameters]


def test_the_stated_error_bounds_the_error():
    data = jp.simulate(MODEL, TRUTH, PLAN, replicates=64, seed=1)
    coarse, fine = (jp.posterior(MODEL, data, tolerance=each).estimate("scale") for each in (0.04, 1e-6))
    error = np.abs(coarse.risk / fine.risk - 1)
    assert error.max() > 1e-3
    assert np.all(error < coarse.error)


@pytest.mark.parametrize("loss", ["Linex(0.5)", "GeneralEntropy(1)"])
def test_an_estimate_is_refined_on_the_normalising_constant_too(loss):
    """These integrands are small where the posterior is worst resolved, so their own sums look exact."""
    data = jp.simulate(MODEL, TRUTH, PLAN, replicates=200, seed=11)[np.array([83, 138, 164])]
    coarse, fine = (jp.posterior(MODEL, data, tolerance=each).estimate("shape", loss) for each in (2e-4, 1e-7))
    error = np.abs(coarse.value / fine.value - 1)
    assert np.all(error < np.minimum(coarse.error, 1e-4))


def test_a_loose_tolerance_starts_with_fewer_nodes():
    def nodes(tolerance):
        return jp.posterior(MODEL, SHAFAY, PRIORS, tolerance=tolerance)._engine._kept[0][0].weight.size

    assert nodes(0.04) == nodes(0.005) < 0.75 * nodes(2e-4)
    assert nodes(2e-4) == nodes(1e-6)


@pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")
def test_a_plateau_keeps_the_full_first_grid():
    """On a lighter one, a mean was off by more than its stated error."""
    model, plan = jp.Model(jp.Gompertz), jp.Plan.step_stress(jp.Scheme([4, 2, 4, 3, 2] * 2), 0.1)
    data = jp.simulate(model, {"shape": 0.5, "rate": 0.3, "acceleration": 2}, plan, replicates=8, seed=4)
    priors = dict.fromkeys(model.parameters, "Gamma(0.001, 0.001)")
    usual, loose = (jp.posterior(model, data, priors, tolerance=each)._engine for each in (2e-4, 2e-3))
    assert (loose._steps[0] == usual._steps[0]).all()
    assert (loose._first_depth == quadrature.FIRST_GRIDS[2].depth).all()


def test_a_fine_grid_does_not_depend_on_its_batch():
    data = jp.simulate(MODEL, TRUTH, PLAN, replicates=9, seed=3)
    together, alone = (jp.posterior(MODEL, each, PRIORS, tolerance=1e-13) for each in (data, data[4]))
    assert max(alone._engine._kept) >= 2
    assert alone.estimate("scale").value == together.estimate("scale").value[4]


def test_mass_beyond_the_deepest_grid_is_not_refined_away():
    """The rim's share falls with the spacing, although what lies beyond it stays."""
    source, levels = jp.posterior(MODEL, SHAFAY, PRIORS)._engine, []

    def question(nodes, _):
        levels.append(nodes.refinement)
        share = np.full((1, 1), 0.015 * 0.7**nodes.refinement)
        return Answer(np.empty((1, 1, 0)), error=share, boundary=share)

    error = source.answer(weighted.Question(question), Request(np.ones((1, 1), bool), columns=0)).error[0, 0]
    assert source._later_depth(levels[-1]) == source._later_depth(quadrature.DEEP) > source._later_depth(levels[-2])
    assert error > source.tolerance
