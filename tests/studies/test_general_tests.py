"""Laws, arms, inspections, causes, formulas and further estimators, each against a closed form."""

import json
import math

import numpy as np
import pytest
from scipy import optimize, stats

import jpalt as jp


def replicates_of(specification, folder):
    study = jp.run_study(specification, folder, keep_replicates=True)
    return study, study.replay(0, 7)


def under_a_law(small, **changes):
    model = {"model": {"lifetime": "Exponential", "law": "InversePower(2)"}, "params": {"rate": 0.5, "exponent": 2}}
    return small(**model, **changes)


def test_arms_at_two_levels_under_a_law(small, tmp_path):
    """Each arm's rate is its failures over its time on test, and the law passes through both."""
    schemes = {"a": {"arms": [{"units": 12}, {"units": 8}]}}
    targets = ["exponent", "B10(stress=4)", "mttf"]
    study, again = replicates_of(
        under_a_law(small, plan={"levels": [3, 6]}, schemes=schemes, targets=targets), tmp_path
    )
    low, high = 1 / again.data.time[:12].mean(), 1 / again.data.time[12:].mean()
    assert again.values["exponent:mle"] == pytest.approx(math.log2(high / low))
    assert (again.values["failed_before"], again.values["failed_after"]) == (12, 8)
    rows = study.summary.query("method == 'wald'")
    assert rows.truth.tolist() == pytest.approx([2, -math.log(0.9) / 2, 2])
    median = 2 + math.log2(stats.f(24, 16).median())
    assert abs(rows["median"].iloc[0] - median) < 4 * rows.median_mcse.iloc[0]


def test_the_best_change_times_of_several_steps(small, tmp_path):
    plan, model = {"levels": [3, 4, 6], "change_times": "optimal"}, {"law": "FreeFactors([3, 4, 6])"}
    params = {"rate": 1, "acceleration_1": 2, "acceleration_2": 4}
    specification = small(model={"lifetime": "Exponential", **model}, params=params, plan=plan, replicates=20)
    study = jp.run_study(specification | {"schemes": {"a": {"units": 20}}}, tmp_path)
    # Under D, a third of the units should fail in each step.
    best = [math.log(1.5), math.log(1.5) + math.log(2) / 2]
    assert study.cells[["change_time_1", "change_time_2"]].values[0].tolist() == pytest.approx(best, rel=1e-3)
    assert [each[0] for each in study.replay(0, 0).data.stress.changes] == pytest.approx(best, rel=1e-3)


def test_inspections(small, tmp_path, jpalt_command):
    """With an inspection at the change and one at the end, each phase is a binomial trial."""
    schemes = {"a": {"units": 40, "times": [0.3, 0.6], "inspected": True}}
    study, again = replicates_of(small(schemes=schemes), tmp_path)
    first, second = again.data.failed
    rates = -math.log(1 - first / 40) / 0.3, -math.log(1 - second / (40 - first)) / 0.3
    assert [again.values["rate:mle"], again.values["acceleration:mle"]] == pytest.approx(
        [rates[0], rates[1] / rates[0]]
    )
    kept = study.replicates(0)
    assert stats.binomtest(int(kept.failed_before.sum()), 600 * 40, 1 - math.exp(-0.3)).pvalue > 1e-4
    shown = json.loads(jpalt_command("replay", tmp_path, "--cell", 0, "--index", 7, "--json").out)
    assert shown["data"]["since"] == [0, 0.3]


def test_competing_causes_of_which_some_are_masked(small, tmp_path):
    changes = {"model": {"lifetime": "Exponential", "effect": "none"}, "causes": {"wear": {}, "shock": {}}}
    changes |= {"params": {"wear": {"rate": 1}, "shock.rate": 3}, "plan": {"masking": 0.25}}
    changes |= {"schemes": {"a": {"units": 40}}, "targets": ["wear.rate", "incidence(1, cause=wear)"]}
    study, again = replicates_of(small(**changes), tmp_path)
    counts = again.data.counts_by_cause()
    assert counts[None] > 0
    share = counts["wear"] / (counts["wear"] + counts["shock"])
    assert again.values["wear.rate:mle"] == pytest.approx(share * 40 / again.data.time.sum())
    assert study.summary.truth.unique().tolist() == pytest.approx([1, (1 - math.exp(-4)) / 4])


def test_a_formula_is_stored_with_the_study_and_spacings_see_the_same_samples(small, tmp_path):
    changes = {"lifetimes": {"Mine": {"survival": "exp(-t / life)"}}, "model": {"lifetime": "Mine", "effect": "none"}}
    changes |= {"params": {"life": 2}, "plan": {}, "schemes": {"a": {"units": 8}}, "mle": {}, "spacings": {}}
    study = jp.run_study(small(**changes), tmp_path)
    assert study.summary.method.tolist() == ["wald", "log", "spacings_wald", "spacings_log"]
    again = jp.load_study(tmp_path).replay(0, 7)

    def minus_log_spacings(life):
        return -np.log(np.diff(stats.expon(scale=life).cdf([0, *again.data.time, math.inf]))).sum()

    best = optimize.minimize_scalar(minus_log_spacings, bounds=(0.1, 20), options={"xatol": 1e-9}).x
    assert [again.values["life:mle"], again.values["life:spacings"]] == pytest.approx([again.data.time.mean(), best])
    as_object = {"lifetime": jp.Lifetime.from_formula("Mine", survival="exp(-t / life)"), "effect": "none"}
    changes |= {"lifetimes": {}, "model": as_object}
    assert jp.run_study(small(**changes), tmp_path / ".object").manifest["hash"] == study.manifest["hash"]
    with pytest.raises(jp.InputError, match="differ in lifetimes"):
        other = {"lifetimes": {"Mine": {"survival": "exp(-t * life)"}}, "model": {"lifetime": "Mine", "effect": "none"}}
        jp.run_study(small(**changes | other), tmp_path)


def test_prediction_under_a_law(small, tmp_path):
    """With the truth drawn from the prior, the posterior's bounds cover exactly, at use and under the plan's stress."""
    changes = {"priors": {"rate": "Gamma(3, 2)"}, "fit": {"fixed": "exponent"}, "levels": 0.8}
    changes |= {"plan": {"levels": [3, 4], "change_time": 0.1}}
    medians = []
    for when in ("never", "plan"):
        specification = under_a_law(small, **changes, prediction={"sizes": 3, "change_time": when})
        specification["params"]["rate"] = "prior"
        (row,) = jp.run_study(specification, tmp_path / when).summary.to_dict("records")
        assert abs(row["coverage"] - 0.8) < 4 * row["coverage_mcse"]
        medians.append(row["median"])
    assert 1.5**2 <= medians[0] / medians[1] * (1 + 1e-6) < 4.01


def test_peaks_that_a_limit_exceeds_are_counted(small, tmp_path):
    changes = {"model": {"lifetime": "ScaledBurrXII", "effect": "none"}, "plan": {}, "schemes": {"a": {"units": 8}}}
    changes |= {"params": {"shape": 1, "power": 2, "scale": 1}, "replicates": 200}
    study, _ = replicates_of(small(**changes), tmp_path)
    (index, *_) = marked = np.flatnonzero(study.replicates(0).higher_at_boundary)
    assert set(study.summary.higher_at_boundary) == {len(marked)}
    assert study.replay(0, index).fit.higher_at_boundary
    assert "higher_at_boundary" in " ".join(study.cautions())
