"""Whatever is done to a specification or a manifest, the answer is a study or an `InputError`, and it comes at once."""

import contextlib
import copy
import json
import math
import tomllib
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jpalt as jp
from jpalt.studies.spec import fields
from jpalt.studies.sweep import Sweep

TEXT = """
replicates = 10
title = "All"
levels = [0.9, 0.95]
targets = ["rate", "B10(stress=3)", "reliability(1)"]
labels = { rate = "$r$" }
model = { lifetime = "Exponential", effect = ["time", "hazard"], law = "InversePower(1)" }
params = { rate = { from = 1, to = 2, count = 3 }, exponent = "prior" }
sets = { early = { change_time = 0.5, scheme = "a" }, late = { rate = 2, fixed = ["exponent"] } }
fit = { fixed = { exponent = 1.5 } }
plan = { levels = [2, 3], change_time = [1, "optimal"], sizes = [[12, 6]], time_limit = 4 }
priors = { exponent = "Gamma(2, 1)" }
contamination = { share = [0, 0.1], params = { rate = 9 } }
mle = { intervals = ["calibrated"], resamples = 99, losses = "Linex(1)" }
spacings = {}
bootstrap = { resamples = 50 }
bayes = { method = ["auto", "nuts"], intervals = "shortest", draws = 50 }
prediction = { sizes = [5, "units"], ranks = [1, "last"], change_time = "plan" }
[schemes]
a = { removals = "2, 0*3" }
b = { removals = "n-m, 0*(m-1)" }
c = { arms = [{ units = 5, levels = 2 }, { units = 5, times = [1, 2], levels = [2, 3], change_times = [1] }] }
"""
WHOLE = tomllib.loads(TEXT)
ODD = [
    None,
    True,
    -1,
    0,
    0.5,
    7,
    10**30,
    1e308,
    math.inf,
    math.nan,
    "",
    "n",
    "inf",
    "prior",
    "optimal",
    "\x1b",
    "(",
    [],
    {},
]
VALUES = st.recursive(
    st.sampled_from(ODD),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["from", "units", "python"]), inner),
    max_leaves=3,
)
SEEDED = {"derandomize": True, "deadline": None, "database": None}


def places(value, path=()):
    keys = value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    return [found for key in keys for found in [(*path, key), *places(value[key], (*path, key))]]


def replaced(document, path, value):
    document = parent = copy.deepcopy(document)
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    return document


@contextlib.contextmanager
def refusal_allowed():
    with contextlib.suppress(jp.InputError), warnings.catch_warnings(action="ignore", category=jp.JpaltWarning):
        yield


def test_the_undamaged_specification_is_its_own_normal_form():
    sweep = Sweep(WHOLE)
    assert Sweep(sweep.stored).hash == sweep.hash


@settings(max_examples=400, **SEEDED)
@given(st.sampled_from(places(WHOLE)), VALUES)
def test_any_value_in_any_place(path, value):
    with refusal_allowed():
        assert Sweep(replaced(WHOLE, path, value)).manifest["layout"]["cells"] > 0


@settings(max_examples=100, **SEEDED)
@given(st.integers(0, len(TEXT)), st.integers(0, 9), st.binary(max_size=3))
def test_any_damage_to_the_file(tmp_path_factory, start, length, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(TEXT.encode()[:start] + inserted + TEXT.encode()[start + length :])
    with refusal_allowed():
        assert Sweep(path).grid.size > 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sets": [{"rate": {"from": 1, "to": 2, "count": 10**6}}] * 30}, "the ranges hold more values"),
        ({"params": {"rate": range(1, 10**30)}}, "params.rate: with this one, the ranges"),
        ({"schemes": {f"s{number}": {"removals": "0*100000"} for number in range(900)}}, "failures together"),
    ],
)
def test_what_is_too_large_is_refused_before_it_is_made(small, monkeypatch, changes, message):
    monkeypatch.setattr(fields, "_range", None)
    with pytest.raises(jp.InputError, match=message):
        Sweep(small(**changes))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (".".join("a" * 20_000) + " = 1", "line 1 has far too many dots"),
        ("\n[" + " . ".join(['"a.b"', "'c'"] * 9000) + "]", "line 2 has far too many dots"),
        ("a = " + "[" * 30 + "]" * 30, "nested more than"),
        ("[params]\nshape = 1.5\nshape.exponent = 0.3", 'beside "shape.exponent"'),
    ],
    ids=["key", "table", "lists", "quotes"],
)
def test_files_that_are_no_specification(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(jp.InputError, match=message):
        Sweep(tmp_path / "study.toml")


def test_a_manifest_with_any_part_damaged_is_restored(small, tmp_path):
    study = jp.run_study(small(replicates=20, title="red\x1b[31m"), tmp_path)
    assert "\x1b" not in str(study)
    paths = [path for path in places(study.manifest) if len(path) == 1 or path[-1] in ("jpalt", "title", "cells")]
    for path, value in ((path, value) for path in paths for value in (None, [1])):
        (tmp_path / "manifest.json").write_text(json.dumps(replaced(study.manifest, path, value)))
        (tmp_path / "chunks/0000000.parquet").unlink()
        assert jp.run_study(small(replicates=20), tmp_path).summary.equals(study.summary), path


def test_shards_of_different_processors_are_not_merged_in_silence(small, tmp_path, tiny_tasks):
    tiny_tasks()
    for shard in (1, 2):
        jp.run_study(small(), tmp_path / str(shard), shard=(shard, 2))
    assert not any(
        "processors" in each for each in jp.merge_study(*tmp_path.glob("?"), out=tmp_path / "same").cautions()
    )
    (notes,) = tmp_path.glob("2/runs/*.json")
    notes.write_text(json.dumps(replaced(json.loads(notes.read_text()), ("device", "vectors"), "other")))
    with pytest.warns(jp.JpaltWarning, match=r"different releases or processors \(vectors .*other"):
        jp.merge_study(*tmp_path.glob("?"), out=tmp_path / "mixed")
    assert "other" in jp.load_study(tmp_path / "mixed").cautions()[-1]
