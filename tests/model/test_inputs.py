import json
import math
import pickle

import numpy as np
import pytest
from shared_examples import GIED, HARD_PARAMS, HARD_PLAN, SOLAR, WEIBULL

import jpalt as jp
from jpalt.base.tabular import Table

STEP = jp.Plan.step_stress(jp.Scheme([2, 0, 1]), 1.0)
HYBRID = jp.Plan.step_stress(jp.Scheme([2, 0, 1], group_size=2, time_limit=3), 1.0)
ARMS = jp.Plan.constant_stress(jp.Scheme([1, 0]), jp.Scheme.type1(3, 9))


@pytest.mark.parametrize(
    ("scheme", "removals", "units", "at_risk"),
    [
        (jp.Scheme.complete(3), (0, 0, 0), 3, [3, 2, 1]),
        (jp.Scheme.type1(2, 5.0), (0, 0), 2, [2, 1]),
        (jp.Scheme.type2(5, 2), (0, 3), 5, [5, 4]),
        (jp.Scheme.first_failure(2, 3), (0, 0), 6, [6, 3]),
        (jp.Scheme([2, 0, 1], group_size=2), (2, 0, 1), 12, [12, 6, 4]),
    ],
)
def test_schemes_count_their_units(scheme, removals, units, at_risk):
    assert (scheme.removals, scheme.units, scheme.at_risk.tolist()) == (removals, units, at_risk)


def test_survivors_at_the_time_limit_are_counted_once():
    data = HYBRID.observe([0.5])
    assert (data.time.tolist(), data.failed.tolist(), data.censored.tolist()) == ([0.5, 3, 3], [1, 0, 0], [5, 6, 0])
    assert HYBRID.observe([]).counts.censored == 12
    assert data.plan == HYBRID != STEP


def test_arms_stand_side_by_side():
    data = ARMS.observe([[4, 6], [5, 7]], [1.0])
    assert data.time.tolist() == [[4, 6, 1, 9, 9], [5, 7, 1, 9, 9]]
    assert data.change_time[1].tolist() == [math.inf, math.inf, 0, 0, 0]
    assert data[1].counts == (6, 3, 3, 2, 1, 1, 2)


def test_a_time_at_the_change_belongs_to_the_first_phase():
    assert STEP.observe([0.5, 1.0, 2.0]).counts.failed_before == 2


def test_data_are_not_changed_through_the_callers_array():
    times = np.array([1.0, 2.0, 3.0])
    data = [jp.Data(times), STEP.observe(times)]
    times[0] = -1
    assert [each.time[0] for each in data] == [1, 1]


def test_order_does_not_matter_where_the_removals_cannot_tell():
    assert jp.Plan.unstressed(jp.Scheme.type2(9, 3)).observe([3, 1, 2]).time.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: jp.Data([1, -2]), r"time\[1\] is -2"),
        (lambda: jp.Data([[1, 2], [3, math.nan]]), r"time\[1, 1\] is nan"),
        (lambda: jp.Data([math.inf], 0, 1), "is inf.*last time on test"),
        (lambda: jp.Data([0, 1]), "cannot fail at time 0"),
        (lambda: jp.Data([1, 2], failed=[1, 0.5]), r"failed\[1\] is 0.5.*whole"),
        (lambda: jp.Data([1, 2], censored=-1), "censored is -1"),
        (lambda: jp.Data([1, 2], change_time=math.nan), "change_time is nan"),
        (lambda: jp.Data([1, 2], failed=[1, 1, 1]), r"time \(2,\), failed \(3,\)"),
        (lambda: jp.Data([]), "at least one row"),
        (lambda: jp.Data(["soon"]), "plain number"),
        (lambda: jp.Data(np.array([1], "timedelta64[h]")), "durations"),
        (lambda: jp.Scheme([]), "one count for each"),
        (lambda: jp.Scheme([1, 1.5]), r"removals\[1\] is 1.5"),
        (lambda: jp.Scheme([1], group_size=0), "group_size is 0"),
        (lambda: jp.Scheme([1], time_limit=-1), "time_limit is -1"),
        (lambda: jp.Scheme.type2(3, 5), "only 3 units"),
        (lambda: jp.Plan.step_stress([1, 2], 1), "must be a Scheme"),
        (lambda: jp.Plan.step_stress(jp.Scheme([1]), -1), "change_time is -1"),
        (lambda: STEP.observe([1, 2]), "2 failure times were given, but the scheme plans 3"),
        (lambda: STEP.observe([1, 3, 2]), r"time\[2\] is 2.*increasing"),
        (lambda: STEP.observe([0, 1, 2]), "cannot fail at time 0"),
        (lambda: HYBRID.observe([1, 4]), "is 4, but the scheme stops at 3"),
        (lambda: ARMS.observe([1, 2, 3]), "use_times, accelerated_times"),
        (lambda: jp.Model(jp.GIED, "tim"), "Did you mean 'time'"),
        (lambda: jp.Model("GIED"), "must be a Lifetime"),
        (lambda: jp.simulate(GIED, HARD_PARAMS | {"scal": 1}, HARD_PLAN), "Did you mean 'scale'"),
        (lambda: jp.simulate(GIED, {"shape": 1}, HARD_PLAN), "No value for scale, acceleration"),
        (lambda: jp.simulate(GIED, HARD_PARAMS | {"shape": 0}, HARD_PLAN), "shape is 0.*greater than zero"),
        (lambda: jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, replicates=0), "replicates is 0"),
        (lambda: jp.simulate(GIED, HARD_PARAMS, HARD_PLAN, seed=-1), "seed is -1"),
        (lambda: jp.fit(WEIBULL, SOLAR, fixed={"shape": math.nan}), "shape is nan"),
        (lambda: jp.fit(WEIBULL, SOLAR, fixed={"shape": [1, 2]}), "one for each sample"),
        (lambda: jp.fit(WEIBULL, SOLAR, solver="bfgs"), "Did you mean 'lbfgs'"),
        (lambda: jp.fit(WEIBULL, [1, 2]), "must be a Data"),
        (lambda: jp.fit(jp.Model(jp.Weibull, None), SOLAR), "change of stress"),
        (lambda: jp.Quantile(10), "write 0.1 for B10"),
        (lambda: jp.Reliability(-1), "time is -1"),
    ],
)
def test_wrong_input_is_named(make, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        make()


def test_a_built_in_model_is_itself_after_pickling():
    assert pickle.loads(pickle.dumps(GIED)) == GIED


def test_text_stays_text_in_html_and_json_is_strict():
    assert "<b>" not in Table("<b>", {"<b>": ["<b>"]}, ["<b>"]).html()
    columns = json.loads(jp.Data([1.5]).to_json())["columns"]
    assert columns == {"time": [1.5], "failed": [1], "censored": [0], "change_time": ["inf"]}
