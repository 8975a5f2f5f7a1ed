"""An extended study reuses what it can, and ends with the summary of a fresh run."""

import collections
import errno
import itertools
import json
import os
import shutil
import tempfile
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jpalt as jp
from jpalt.studies import sweep

STORED = Path(__file__).parents[1] / "format1"
BOOTSTRAP = {"mle": {}, "bootstrap": {"resamples": 40}}
BAYES = {"bayes": {}, "priors": {"rate": "Gamma(2, 2)", "acceleration": "Gamma(2, 1)"}}
MORE_CELLS = {"params": {"rate": 1, "acceleration": [5, 2, 3]}}


@pytest.fixture
def computed(monkeypatch):
    """Counts the replicates that each method is run on."""
    counts = []

    run = sweep._run
    monkeypatch.setattr(sweep, "_run", lambda each, trial: (counts.extend([each.name] * trial.count), run(each, trial)))

    def so_far():
        found = collections.Counter(counts)
        counts.clear()
        return found

    return so_far


def summary_in(folder):
    return (folder / "summary.csv").read_bytes()


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("before", "added", "expected"),
    [
        ({}, MORE_CELLS, {"mle": 600}),
        ({}, {"schemes": {"new": {"units": 6}, "renamed": {"removals": "2, 0, 1, 0, 0, 2"}}}, {"mle": 1200}),
        ({}, {"replicates": 700}, {"mle": 1400}),
        ({"keep_replicates": True}, {"replicates": 700, "keep_replicates": False}, {"mle": 200}),
        (BOOTSTRAP, MORE_CELLS | {"replicates": 900}, {"mle": 1500, "bootstrap": 1500}),
        (BOOTSTRAP, {"mle": {"losses": "Linex(1)"}}, {"mle": 1200}),
        (BOOTSTRAP, {"levels": [0.9, 0.95]}, {"mle": 1200, "bootstrap": 1200}),
        (BOOTSTRAP | {"replicates": 60}, BAYES, {"bayes": 120}),
        (BAYES | {"replicates": 60}, {"mle": {}, "replicates": 70}, {"mle": 140, "bayes": 20}),
    ],
)
@pytest.mark.parametrize("piece", [None, 250])
def test_only_what_is_added_is_computed(small, tmp_path, computed, tiny_tasks, before, added, expected, piece):
    if piece:
        tiny_tasks(piece * (41 if "bootstrap" in before else 1) * (60 if "bayes" in before | added else 1))
    earlier = jp.run_study(small(**before), tmp_path / "grown").summary
    computed()
    larger = small(**before | added)
    with pytest.raises(jp.InputError, match="add --extend"):
        jp.run_study(larger, tmp_path / "grown")
    grown = jp.run_study(larger, tmp_path / "grown", extend=True)
    assert computed() == expected
    jp.run_study(larger, tmp_path / "fresh")
    assert summary_in(grown.folder) == summary_in(tmp_path / "fresh")
    assert sorted(path.name for path in (grown.folder / "earlier/1").iterdir()) == ["manifest.json", "summary.csv"]
    assert (grown.folder / "earlier/1/summary.csv").read_text().count("\n") == 1 + len(earlier)


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(1, 300), min_size=3, max_size=3).map(sorted), st.permutations([2, 3, 5]), st.booleans())
def test_any_chain_of_extensions_ends_as_a_fresh_run(small, counts, accelerations, keep):
    with tempfile.TemporaryDirectory() as name:
        for step, count in enumerate(counts):
            params = {"rate": 1, "acceleration": sorted(accelerations[: step + 1])}
            specification = small(replicates=count, params=params, **BOOTSTRAP if step else {})
            grown = jp.run_study(specification, Path(name, "grown"), extend=True, keep_replicates=keep)
        assert summary_in(grown.folder) == summary_in(jp.run_study(specification, Path(name, "fresh")).folder)


def test_resamples_are_reused_only_while_their_streams_agree(small, tmp_path, computed):
    """Format 1 would cut 1,100 of these replicates into two runs of 550, and 1,200 into two of 600."""
    one_cell = {"bootstrap": {"resamples": 2000}, "targets": "rate"}
    one_cell |= {"model": {"lifetime": "Exponential", "effect": "none"}, "params": {"rate": 1}, "plan": {}}
    jp.run_study(small(**one_cell, replicates=1100), tmp_path / "grown")
    computed()
    jp.run_study(small(**one_cell, replicates=1200), tmp_path / "grown", extend=True)
    assert computed() == {"bootstrap": 650}
    jp.run_study(small(**one_cell, replicates=1200), tmp_path / "fresh")
    assert summary_in(tmp_path / "grown") == summary_in(tmp_path / "fresh")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicates": 599}, "replicates would fall from 600 to 599"),
        ({"seed": 4}, "seed would change from 3 to 4"),
        ({"levels": 0.9}, "levels lacks 0.95"),
        ({"mle": {"intervals": "log"}}, "mle.intervals lacks wald"),
        ({"bootstrap": {}}, r"\[mle\] is missing"),
        ({"targets": "rate"}, "targets lacks acceleration"),
        ({"params": {"rate": 1, "acceleration": [2, 4]}}, r"cell 1 \(.*acceleration = 3.*\) is missing"),
        ({"schemes": {"a": {"units": 11}}}, "cell 0 .* is missing or changed"),
        ({"fit": {"fixed": "rate"}}, "cell 0 .* is missing or changed"),
    ],
)
def test_an_extension_may_only_add(small, tmp_path, changes, message):
    jp.run_study(small(), tmp_path)
    before = files_in(tmp_path)
    with pytest.raises(jp.InputError, match=message):
        jp.run_study(small(**changes), tmp_path, extend=True)
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("failing", ["fsync", "rename"])
def test_an_extension_that_is_cut_off_at_any_step_loses_nothing(small, tmp_path, monkeypatch, computed, failing):
    monkeypatch.setenv("JPALT_THREADS", "1")
    larger, largest = small(**MORE_CELLS), small(params={"rate": 1, "acceleration": [5, 2, 3, 4]})
    jp.run_study(small(), tmp_path / "small")
    jp.run_study(largest, tmp_path / "fresh")
    real = getattr(os, failing)
    for allowed in itertools.count():
        folder, calls = shutil.copytree(tmp_path / "small", tmp_path / str(allowed)), itertools.count()

        def fail(*arguments, calls=calls, allowed=allowed):
            if next(calls) >= allowed:
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            real(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(os, failing, fail)
            try:
                jp.run_study(larger, folder, extend=True)
                break
            except OSError:
                computed()
        jp.run_study(largest, folder, extend=True)
        assert computed()["mle"] <= 1200
        assert summary_in(folder) == summary_in(tmp_path / "fresh")
    assert allowed >= 4


def test_shards_extend_a_folder_together(small, tmp_path, tiny_tasks, jpalt_command, computed):
    tiny_tasks()
    jp.run_study(small(**MORE_CELLS), tmp_path / "fresh")
    jp.run_study(small(), tmp_path / "grown")
    (tmp_path / "spec.json").write_text(json.dumps(small(**MORE_CELLS)))
    command = ("study", tmp_path / "spec.json", "--out", tmp_path / "grown", "--extend")
    assert "can grow into this one" in jpalt_command(*command, "--dry-run").out
    computed()
    assert [jpalt_command(*command, "--shard", f"{number}/2").code for number in (1, 2)] == [0, 0]
    merged = jp.merge_study(tmp_path / "grown")
    assert (computed(), sum(run["reused"] for run in merged.runs)) == ({"mle": 600}, 1200)
    assert summary_in(merged.folder) == summary_in(tmp_path / "fresh")


def test_a_folder_of_format_1_grows(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "grown")
    larger = tomllib.loads(STORED.with_suffix(".toml").read_text()) | {"replicates": 50}
    grown = jp.run_study(larger, folder, extend=True)
    jp.run_study(larger, tmp_path / "fresh")
    assert summary_in(folder) == summary_in(tmp_path / "fresh")
    assert summary_in(folder / "earlier/1") == summary_in(STORED)
    first = jp.load_study(STORED).replicates(1)["rate:mle"]
    assert grown.replicates(1)["rate:mle"][:20].tolist() == pytest.approx(first.tolist(), nan_ok=True)


def test_a_study_with_a_target_written_in_python_grows(small, tmp_path, computed):
    def mean(power):
        return jp.Function(lambda params: params["rate"] ** power, "mean", "positive")

    jp.run_study(small(targets=mean(-1)), tmp_path)
    with pytest.raises(jp.InputError, match="mean, which was defined in Python, is missing or changed"):
        jp.run_study(small(targets=mean(-2), **MORE_CELLS), tmp_path, extend=True)
    computed()
    jp.run_study(small(targets=mean(-1), **MORE_CELLS), tmp_path, extend=True)
    assert computed() == {"mle": 600}
