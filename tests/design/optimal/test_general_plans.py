"""Plans with several steps, arms, levels and causes, against closed forms, SciPy and published plans."""

import itertools
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special

import jpalt as jp
from jpalt.model.families import lifetime_named

FREE = jp.Model(jp.Exponential, law=jp.FreeFactors([2, 3, 4]))
FACTORS = {"rate": 0.5, "acceleration_1": 2.0, "acceleration_2": 8.0}
LINEAR, SLOPE = jp.Model(jp.Exponential, law=jp.LogLinear(0)), {"rate": 0.01, "slope": 6.0}
EXPONENTIAL = jp.Model(jp.Exponential)
RISKS = jp.CompetingRisks({"wear": jp.Model(jp.Weibull), "shock": EXPONENTIAL}, shared=["acceleration"])
CAUSES = {"acceleration": 2.0, "wear.shape": 2.5, "wear.scale": 1.5, "shock.rate": 0.3}
COMPLETE = jp.Scheme.complete(30)
pytestmark = pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")


def by_quadrature(hazards, values, edges):
    """One unit's information, from a function that gives each cause's hazard and the total H."""
    values = np.array(values)

    def integrand(t):
        rates, reached = hazards(t, *values)
        steps = 1e-6 * np.eye(len(values))
        scores = np.array([np.log(hazards(t, *values + h)[0] / hazards(t, *values - h)[0]) / 2e-6 for h in steps])
        return (scores * rates) @ scores.T * math.exp(-reached)

    return sum(integrate.quad_vec(integrand, *ends, epsrel=1e-8)[0] for ends in itertools.pairwise(edges))


@pytest.mark.parametrize("effect", ["time", "hazard"])
def test_three_steps_under_a_law_against_scipy(effect):
    edges, levels = np.array([0, 0.6, 0.9, 1.0]), np.array([2.5, 3.0, 4.0])

    def hazards(t, shape, scale, exponent):
        factors, ends = (levels / 2) ** exponent, np.minimum(t, edges) / scale
        age = factors @ np.diff(ends) if effect == "time" else t / scale
        reached = age**shape if effect == "time" else factors @ np.diff(ends**shape)
        return np.array([factors[np.searchsorted(edges, t) - 1] * shape / scale * age ** (shape - 1)]), reached

    model, values = jp.Model(jp.Weibull, effect, jp.InversePower(2)), {"shape": 1.7, "scale": 3.0, "exponent": 3.0}
    found = jp.assess_plan(model, values, jp.Plan.of((jp.Scheme.type1(40, 1), jp.Stress(levels, edges[1:3]))))
    np.testing.assert_allclose(found.information, 40 * by_quadrature(hazards, [*values.values()], edges), rtol=1e-6)
    shares = -np.diff([1, *(math.exp(-hazards(t, *values.values())[1]) for t in edges[1:])])
    np.testing.assert_allclose(found.expected_failures, 40 * shares, rtol=1e-8)
    np.testing.assert_allclose(found.chance_of_no_failure, (1 - shares) ** 40, rtol=1e-8)
    subsets = [list(each) for size in (1, 2, 3) for each in itertools.combinations(range(3), size)]
    exact = sum((-1) ** (len(each) + 1) * (1 - shares[each].sum()) ** 40 for each in subsets)
    assert exact <= found.chance_of_empty_phase <= 1.01 * exact
    assert "at 2.5, then at 3 from time 0.6, then at 4 from time 0.9" in repr(found)
    assert json.loads(found.to_json())["change_time_2"] == 0.9


def test_competing_causes_against_scipy():
    def hazards(t, factor, shape, scale, rate):
        age = min(t, 0.8) + factor * max(t - 0.8, 0)
        speed = factor if t > 0.8 else 1
        return speed * np.array([shape / scale * (age / scale) ** (shape - 1), rate]), (
            age / scale
        ) ** shape + rate * age

    plan, target = jp.Plan.step_stress(jp.Scheme.type1(25, 1.4), 0.8), jp.Quantile(0.1, cause="shock")
    found = jp.assess_plan(RISKS, CAUSES, plan, targets=[target])
    expected = 25 * by_quadrature(hazards, list(CAUSES.values()), [0, 0.8, 1.4])
    np.testing.assert_allclose(found.information, expected, rtol=1e-6, atol=1e-9)
    assert found.expected_failures_by_cause["shock"] == pytest.approx(0.09 * expected[3, 3], rel=1e-6)
    assert found.stderr[target.name] == pytest.approx(-math.log(0.9) / 0.09 * found.stderr["shock.rate"])
    best = jp.optimal_change_time(RISKS, CAUSES, plan.arms[0].scheme, target)
    assert best.stderr[target.name] <= found.stderr[target.name]


def test_inspected_causes_against_the_closed_form():
    """With constant hazards the cause of a failure is independent of its interval."""
    model = jp.CompetingRisks(dict.fromkeys("ab", jp.Model(jp.Exponential, None)))
    plan = jp.Plan.unstressed(jp.Scheme.timed(50, [1, 2], inspected=True))
    timing, fails = (1 + math.exp(-0.5)) / math.expm1(0.5), -math.expm1(-1)
    expected = 50 * (timing + fails * (np.diag([1 / 0.2, 1 / 0.3]) / 0.5 - 1 / 0.25))
    np.testing.assert_allclose(jp.expected_information(model, {"a.rate": 0.2, "b.rate": 0.3}, plan), expected, 1e-7)


def test_best_times_of_two_changes_share_the_failures_equally():
    """With a free factor for each step, det I is proportional to the product of the steps' failures."""
    expected = np.cumsum([math.log(1.5) / 0.5, math.log(2) / 1.0])
    best = jp.optimal_change_time(FREE, {**FACTORS, "rate": [0.5, 5e-4]}, COMPLETE)
    np.testing.assert_allclose(best.change_time, [expected, 1000 * expected], rtol=1e-4)
    assert best.status.tolist() == ["optimal"] * 2 and best.curve.at.shape == (2, 2, 33)
    draft = jp.Plan.of((COMPLETE, jp.Stress([2, 3, 4], [2 * math.log(2), 3 * math.log(2)])))
    assert jp.plan_efficiency(FREE, FACTORS, draft) == pytest.approx((27 / 32) ** (1 / 3), rel=1e-6)
    robust = jp.robust_change_time(FREE, {**FACTORS, "acceleration_2": [4.0, 9.0]}, COMPLETE)
    np.testing.assert_allclose(robust.change_time, expected, rtol=1e-4)

    def log_determinant(changes):
        return jnp.linalg.slogdet(jp.core.expected_information(FREE, FACTORS, draft, changes))[1]

    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(jax.grad(log_determinant))(expected), 0, atol=1e-7)


def test_a_straight_law_needs_only_its_outer_levels_unless_a_cap_says_otherwise():
    best = jp.optimal_change_time(LINEAR, SLOPE, COMPLETE, "rate", levels=[0.4, 0.7, 1])
    # Extrapolating from x to 0, the best plan has 1 / (1 + x) of its failures at x.
    change = math.log(1.4 / 0.4) / (0.01 * math.exp(2.4))
    np.testing.assert_allclose(best.change_time, [change, change], rtol=1e-4)
    assert best.status == "skips_level" and best.plan.arms[0].stress.levels == (0.4, 1)
    two = jp.optimal_change_time(LINEAR, SLOPE, COMPLETE, "rate", levels=[0.4, 1])
    assert two.change_time == pytest.approx(change, rel=1e-5)
    capped = jp.optimal_change_time(LINEAR, SLOPE, COMPLETE, "rate", levels=[0.4, 0.7, 1], max_empty_chance=0.05)
    assert capped.status == "capped" and 0.0499 < capped.chance_of_empty_phase <= 0.05


def test_an_inspected_test_changes_its_stress_at_an_inspection():
    scheme = jp.Scheme.timed(40, [1, 2, 3], inspected=True)
    grid = np.linspace(0.1, 2.9, 141)
    best = jp.optimal_change_time(EXPONENTIAL, {"rate": 0.3, "acceleration": 3}, scheme)
    each = jp.expected_information(EXPONENTIAL, {"rate": 0.3, "acceleration": 3}, jp.Plan.step_stress(scheme, grid))
    assert best.change_time == pytest.approx(grid[np.linalg.det(each).argmax()], abs=1e-5)


def test_best_split_of_three_arms_against_every_split():
    best = jp.optimal_allocation(FREE, FACTORS, jp.Scheme.type1(30, 0.5), "A")
    splits = np.array([(a, b, 30 - a - b) for a in range(1, 29) for b in range(1, 30 - a)])
    use, middle, high = (splits * -np.expm1(-0.25 * np.array([1, 2, 8]))).T
    variance = (0.25 + 4 + 64) / use + 4 / middle + 64 / high
    assert best.units_by_arm.tolist() == splits[variance.argmin()].tolist()
    assert best.value == pytest.approx(variance.min()) and best.plan.units == 30


def test_levels_for_the_adhesive_bond():
    """Meeker and Escobar (1998), chapter 20: 212 of 300 units at 95 C, and the rest at 120 C."""
    model, b10 = jp.Model(jp.Weibull, law=jp.Arrhenius(323.15)), jp.Quantile(0.1)
    values = {"shape": 1.667, "scale": 183 / (-math.log(0.999)) ** (1 / 1.667), "activation_energy": 0.726}
    best = jp.optimal_levels(model, values, jp.Scheme.type1(300, 183), 393.15, b10)
    assert np.round(best.levels - 273.15).tolist() == [95, 120] and best.units_by_arm.tolist() == [212, 88]
    three = jp.optimal_levels(model, values, jp.Scheme.type1(300, 183), 393.15, b10, compromise=True)
    assert three.units_by_arm[1] == 60 and 2 / three.levels[1] == pytest.approx(np.sum(1 / three.levels[::2]))
    assert three.efficiency_against(best) == pytest.approx(best.value / three.value) and three.value > best.value


@pytest.mark.parametrize("middle", [0, 8])
def test_levels_against_scipy_for_every_split(middle):
    def variance(lower, units, slope):
        levels = np.array([lower, (lower + 1) / 2, 1])
        failures = np.array([units, middle, 40 - middle - units]) * -np.expm1(-0.01 * np.exp(slope * levels))
        powers = [failures @ levels**k for k in range(3)]
        return 1e-4 * powers[2] / (powers[0] * powers[2] - powers[1] ** 2)

    slopes, scheme = [6.0, 5.0], jp.Scheme.type1(40, 1)
    best = jp.optimal_levels(LINEAR, {**SLOPE, "slope": slopes}, scheme, 1, "rate", compromise=middle / 40)
    for setting, slope in enumerate(slopes):
        each = [optimize.minimize_scalar(variance, bounds=(0, 0.99), args=(n, slope)) for n in range(1, 40 - middle)]
        place = np.argmin([found.fun for found in each])
        assert best.units_by_arm[setting, 0] == place + 1
        assert best.levels[setting, 0] == pytest.approx(each[place].x, abs=1e-4)
        assert best.value[setting] == pytest.approx(each[place].fun, rel=1e-7)


def test_levels_at_an_end_and_under_a_cap():
    scheme = jp.Scheme.type1(40, 1)
    low = jp.optimal_levels(LINEAR, SLOPE, scheme, 1, "rate", lowest=0.7)
    assert (low.status, low.levels[0]) == ("lower_end", 0.7)
    capped = jp.optimal_levels(LINEAR, SLOPE, scheme, 1, "rate", max_empty_chance=1e-5)
    assert capped.status == "capped" and 0.999e-5 < capped.chance_of_empty_phase <= 1e-5


def test_units_needed_scales_every_arm_of_an_inspected_test():
    arm, target = jp.Scheme.timed(10, [1], inspected=True), jp.Hazard(1, stress=0.5)
    found = jp.units_needed(
        LINEAR, SLOPE, jp.Plan.of((arm, jp.Stress(0.5)), (arm, jp.Stress(0.8))), target, stderr=0.02
    )
    assert found.units == 2 * math.ceil(math.expm1(0.01 * math.exp(3)) / 0.02**2)


def test_failures_that_round_to_the_end_of_a_support_still_count():
    """Kumaraswamy's information in closed form. At a shape of 0.1, one failure in forty rounds to a time of 1."""
    shape, plan = np.array([0.1, 0.5, 3.0]), jp.Plan.unstressed(jp.Scheme.complete(1))
    found = jp.expected_information(jp.Model(lifetime_named("kumaraswamy"), None), {"shape": shape, "power": 2}, plan)
    spread = (special.digamma(shape) - special.digamma(2)) ** 2 - special.polygamma(1, shape) + special.polygamma(1, 2)
    expected = [shape**-2, (1 + shape / (shape - 2) * spread) / 4]
    np.testing.assert_allclose([found[:, 0, 0], found[:, 1, 1]], expected, rtol=1e-7)
    # Here the score goes on changing as log(1 - t) does, so nothing can stand in for those failures.
    steep = jp.Lifetime.from_formula("Steep", cumulative_hazard="rate * (-log(1 - t)) ^ power", support=(0, 1))
    found = jp.expected_information(jp.Model(steep, None), {"rate": [0.1, 2.0], "power": 1.0}, plan)
    assert np.isnan(found[0]).all() and found[1, 0, 0] == pytest.approx(1 / 4)


def test_a_bounded_support_works_or_is_refused_by_name():
    power = jp.Lifetime(
        "Beta",
        log_hazard=lambda t, shape: jnp.log(shape) - jnp.log1p(-t),
        cumulative_hazard=lambda t, shape: -shape * jnp.log1p(-t),
        support=(0, 1),
    )
    values, plan = {"shape": 2.0, "acceleration": 3.0}, jp.Plan.step_stress(jp.Scheme.complete(1), 0.5)
    found = jp.assess_plan(jp.Model(power, "hazard"), values, plan)
    np.testing.assert_allclose(found.information, [[1 / 4, 0.25 / 6], [0.25 / 6, 0.25 / 9]], rtol=1e-7)
    assert found.expected_duration == pytest.approx((1 - 0.125) / 3 + 0.25 * 0.5 / 7, rel=1e-6)
    with pytest.raises(jp.InputError, match=r"Beta has the support \(0, 1\).*moves its end"):
        jp.assess_plan(jp.Model(power), values, plan)
    early = jp.assess_plan(jp.Model(power), values, jp.Plan.step_stress(jp.Scheme.type1(1, 0.6), 0.5))
    assert early.expected_failures.accelerated == pytest.approx(0.25 - 0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.optimal_change_time(LINEAR, SLOPE, COMPLETE), "needs the levels"),
        (lambda: jp.optimal_change_time(LINEAR, SLOPE, COMPLETE, levels=[1]), "2 levels or more"),
        (lambda: jp.optimal_change_time(LINEAR, SLOPE, COMPLETE, levels=range(10)), "at most 9"),
        (lambda: jp.optimal_change_time(FREE, FACTORS, COMPLETE, levels=[2, 5]), "no factor for it"),
        (lambda: jp.optimal_change_time(RISKS, CAUSES, COMPLETE, levels=[2, 5]), "has no law"),
        (lambda: jp.assess_plan(LINEAR, SLOPE, jp.Plan.step_stress(COMPLETE, 1)), "needs levels"),
        (lambda: jp.plan_efficiency(LINEAR, SLOPE, jp.Plan.of((COMPLETE, jp.Stress(1)))), "two levels or more"),
        (lambda: jp.optimal_allocation(FREE, FACTORS, jp.Scheme.type2(9, 2)), "too few failures for 3 arms"),
        (lambda: jp.optimal_levels(FREE, FACTORS, COMPLETE, 4), "levels in between"),
        (lambda: jp.optimal_levels(LINEAR, SLOPE, COMPLETE, 0), "also the lowest"),
        (lambda: jp.optimal_levels(LINEAR, SLOPE, COMPLETE, [1, 2]), "one level"),
        (lambda: jp.optimal_levels(LINEAR, SLOPE, COMPLETE, 1, compromise=20), "middle level's share"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


def test_each_search_plots_what_it_varied():
    from matplotlib.figure import Figure

    steps = jp.optimal_change_time(FREE, FACTORS, COMPLETE)
    levels = jp.optimal_levels(LINEAR, SLOPE, jp.Scheme.type1(6, 1), 1, "rate")
    removals = jp.optimal_removals(jp.Model(jp.Weibull, None), {"shape": 1, "scale": 1}, 10, 5)
    for best, chosen in [(steps, steps.change_time), (levels, levels.levels[:1]), (removals, [2])]:
        lines = jp.plot_design(best, ax=Figure().subplots()).lines
        peaks = [line.get_xdata()[line.get_ydata().argmax()] for line in lines if line.get_gid() == "criterion"]
        np.testing.assert_allclose([peaks, lines[-1].get_xdata()], [chosen, chosen], rtol=1e-4)
