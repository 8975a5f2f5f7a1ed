"""Damaged files and impossible sizes get a clear error, and get it before any long work."""

import contextlib
import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from shared_examples import PLAIN_EXPONENTIAL, WEIBULL

import jpalt as jp
from jpalt.base import memory
from jpalt.inference import fit_file
from jpalt.inference.estimates import Estimates
from jpalt.likelihood.fitting import Found

WRONG = [
    None,
    True,
    -1,
    0,
    2.5,
    1e308,
    10**400,
    "",
    "nan",
    "inf",
    "x",
    [],
    [[]],
    [1, [2]],
    [-1.0],
    [[1], [2]],
    {},
    {"a": 1},
]


def made_up(model, data, fixed):
    size = len(model.parameters)
    ones = [np.ones(1)] * size
    found = Found(np.zeros(1, np.int8), -np.ones(1), np.zeros(1, bool), ones, [np.ones(1)] * (size * (size + 1) // 2))
    return jp.Fit(Estimates(model, data, fixed, "newton", found))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The text of two saved fits that use most keys between them, and a file to damage."""
    path = tmp_path_factory.mktemp("damaged") / "fit.json"
    power = jp.Model(jp.Weibull, law=jp.InversePower(2))
    risks = jp.CompetingRisks({"a": power, "b": jp.Model(jp.Weibull, law=jp.FreeFactors([2, 3]))}, shared=["shape"])
    plan = jp.Plan.of((jp.Scheme.timed(9, [1, 2], inspected=True), jp.Stress([2, 3], changes=[1])))
    general = made_up(risks, plan.observe({"a": [1, 2], "b": [0, 3]}), {"shape": np.array(1.0)})
    simple = made_up(WEIBULL, jp.Plan.step_stress(jp.Scheme([1, 0]), 1.5).observe([1, 2]), {})
    return [fit.save(path).read_text() for fit in (general, simple)], path


def places(node):
    """Each container within a record, with each of its keys."""
    keys = list(node) if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else []
    return [each for key in keys for each in [(node, key), *places(node[key])]]


def with_new_digest(path, record):
    path.write_text(json.dumps(record | {"sha256": fit_file._digest(record)}))
    return path


@settings(max_examples=300, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.randoms(use_true_random=True))
def test_any_wrong_value_under_a_right_digest_is_refused_or_leaves_a_fit_that_shows_itself(saved, random):
    texts, path = saved
    record = json.loads(random.choice(texts))
    del record["sha256"]
    node, key = random.choice(places(record))
    if random.random() < 0.15:
        del node[key]
    else:
        node[key] = random.choice(WRONG)
    try:
        fit = jp.load_fit(with_new_digest(path, record))
    except jp.InputError as error:
        assert path.name in str(error)
    else:
        with np.errstate(all="ignore"):
            assert str(fit) and str(fit.data) and json.dumps(fit.to_dict(), allow_nan=False)
        assert (fit.data.failed >= 0).all() and not (fit.data.time < 0).any()


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=4))
def test_any_damage_to_the_bytes_is_refused_unless_it_changes_nothing(saved, where, removed, inserted):
    (text, _), path = saved
    place = int(where * len(text))
    path.write_bytes(text[:place].encode() + inserted + text[place + removed :].encode())
    with contextlib.suppress(jp.InputError):
        assert jp.load_fit(path).save(path).read_text() == text


@pytest.mark.parametrize(
    ("section", "key", "value", "complaint"),
    [
        ("data", "failed", [1.5], "whole number"),
        ("data", "time", [-1, 2], "not negative"),
        ("data", "time", [None, 2], "other than numbers"),
        ("data", "cause", [3], "causes are named"),
        ("data", "changes", [], "changes of stress"),
        ("params", "shape", [-1], "out of range"),
    ],
)
def test_an_impossible_value_is_named(saved, section, key, value, complaint):
    (_, text), path = saved
    record = json.loads(text)
    del record["sha256"]
    record[section][key] = value
    with pytest.raises(jp.InputError, match=complaint):
        jp.load_fit(with_new_digest(path, record))


def test_a_large_file_is_read_only_if_it_begins_as_a_saved_fit(saved):
    (_, text), path = saved
    with path.open("wb") as file:
        file.truncate(1 << 26)
    tracemalloc.start()
    try:
        with pytest.raises(jp.InputError, match="not a saved fit"):
            jp.load_fit(path)
        assert tracemalloc.get_traced_memory()[1] < 1 << 24
    finally:
        tracemalloc.stop()
    path.write_text(json.dumps(json.loads(text), indent=2) + " " * (1 << 22), encoding="utf-16")
    assert jp.load_fit(path).model == WEIBULL


def test_sizes_that_no_memory_holds_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "physical_memory", lambda: 4 << 30)
    fit = jp.fit(PLAIN_EXPONENTIAL, jp.Data([1, 2, 6]))
    batch = jp.fit(PLAIN_EXPONENTIAL, jp.Data(np.broadcast_to([1.0, 2.0, 6.0], (100_000, 3))))
    curve = jp.Reliability(np.linspace(1, 2, 100_000))
    requests = [
        lambda: fit.profile("rate", points=10**11),
        lambda: fit.bootstrap(10**11),
        lambda: fit.goodness_of_fit(10**11),
        lambda: fit.interval("rate", method="calibrated", resamples=10**11),
        lambda: fit.bootstrap(10**8).interval("rate"),
        lambda: fit.bootstrap(10**8).missing,
        lambda: fit.bootstrap(10**5).bias(curve),
        lambda: batch.bootstrap(10**4).values("rate"),
        lambda: batch.interval(curve),
    ]
    for request in requests:
        with pytest.raises(jp.InputError, match=r"at most|GB or more"):
            request()
