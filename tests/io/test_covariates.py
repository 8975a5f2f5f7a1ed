"""A column that is left out gets a warning if it matters, whatever it is called, and seldom otherwise."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jpalt as jp
from jpalt.io.checks.log_rank import Lives, log_rank_p_value


def cautions(source, **options):
    source = io.StringIO(source.replace(" / ", "\n")) if isinstance(source, str) else pd.DataFrame(source)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jp.read_data(source, **options)
    return " ".join(str(each.message) for each in caught)


def test_the_log_rank_test_is_that_of_scipy():
    random = np.random.default_rng(1)
    group = np.arange(60) % 2
    time = np.ceil(random.exponential(6 + 5 * group))
    failed = random.random(60) < 0.7
    samples = [stats.CensoredData(time[(group == k) & failed], right=time[(group == k) & ~failed]) for k in (0, 1)]
    lives = Lives(time=time, failed=1.0 * failed, censored=1.0 * ~failed, strata=np.zeros(60, int))
    for scores in (np.eye(2)[group], 1.0 * group[:, None]):
        assert log_rank_p_value(lives, scores) == pytest.approx(stats.logrank(*samples).pvalue, rel=1e-9)


def test_a_column_that_explains_the_lives_is_named_and_an_idle_one_seldom():
    random = np.random.default_rng(2)
    volts, vendor = np.repeat([5, 9], 30), np.tile(["north", "south", "east"], 20)
    alarms = 0
    for _ in range(100):
        hours = 1e5 / volts**2 * random.weibull(2, 60)
        idle = {"hours": hours, "volts": volts, "who": vendor, "width": random.normal(size=60), "row": np.arange(60)}
        alarms += bool(cautions(idle, stress="volts"))
    assert alarms <= 4
    by_vendor = idle | {"hours": hours * np.where(vendor == "east", 4, 1)}
    assert "'who' is left out, but the lives differ" in cautions(by_vendor, stress="volts")
    assert "--law who=free" in cautions(by_vendor, stress="volts")
    assert not cautions(by_vendor, stress="volts", ignore="who")
    assert "'width' is left out" in cautions(idle | {"hours": hours * np.exp(idle["width"])}, stress="volts")


@pytest.mark.parametrize(
    ("cells", "is_named"),
    [
        (["red", "red", "red", "blue", "blue", "blue"], True),
        ([-40.2, -39.9, -40.1, -70.3, -69.8, -70.0], True),
        ([176, 176, 176, 248, 248, 248], False),
        ([2.832, 2.832, 2.832, 2.544, 2.544, 2.544], False),
        (["a", "b", "c", "b", "a", "c"], False),
    ],
)
def test_a_column_that_moves_with_the_stress_is_named_unless_it_is_that_stress(cells, is_named):
    columns = {"time": [90, 150, 40, 20, 50, 10], "Temp (C)": [80] * 3 + [120] * 3, "other": cells}
    assert ("changes with the stress" in cautions(columns, stress="Temp")) == is_named


@pytest.mark.parametrize(
    "content",
    [
        "Serial no.,time / 5007,10 / 5002,25 / 5007,31",
        "Truck,Miles / 101,500 / 101,900 / 102,700 / 103,300 / 103,1200",
        "Fan #,Hours / 1,500 / 1,900 / 1,1500 / 2,700 / 2,800 / 3,300 / 3,1200",
        "tag,time / K-17,10 / K-02,25 / K-17,31 / K-40,12",
        "crane,time,status / ann,10,F / ann,50,S / bob,7,F / bob,30,F / bob,60,S / cy,55,S",
    ],
)
def test_a_name_that_repeats_is_named(content):
    assert "Each row is taken as a new unit" in cautions(content)


def test_what_only_looks_like_a_covariate_passes_in_silence():
    assert not cautions(
        "unit,time,volts / 1,50,5 / 2,80,5 / 3,30,5 / 1,9,8 / 2,40,8 / 3,7,8", law="log-linear", ignore=[]
    )
    time = np.arange(1.0, 41.0)
    assert not cautions(
        {"hours": time, "rank": time + 100, "status": "F", "remark": "-"}, named_only=False, time="hours"
    )


def test_small_groups_are_named_if_their_lives_never_overlap():
    content = "time,room / 100,hot / 150,hot / {},hot / 900,cold / 1000,cold / 700,cold"
    assert "the lives differ" in cautions(content.format(120))
    assert not cautions(content.format(800))


def test_a_column_that_follows_the_steps_is_not_said_to_explain_the_lives():
    assert not cautions("time,ratio / 10,0.5 / 20,0.5 / 25,0.5 / 35,1.1 / 40,1.1 / 44,1.1 / 47,1.1", change_time=30)


def test_conditions_in_words_are_named_however_few_the_rows():
    assert "look like conditions of test" in cautions("time,leg / 9,60C 5V / 7,90C 5V / 3,60C 5V / 8,90C 5V")
