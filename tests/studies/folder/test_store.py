"""Damage, lost manifests, locks and paths."""

import errno
import json
import os
import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import jpalt as jp
from jpalt.studies.folder import encoding, locks
from jpalt.studies.folder.store import Store

STORED = Path(__file__).parents[1] / "format1"
CHUNK = "chunks/0000000.parquet"


def flips(path, count):
    """Damage a file in one seeded bit after another."""
    content = path.read_bytes()
    with path.open("r+b", buffering=0) as file:
        for bit in np.random.default_rng(0).choice(8 * len(content), count, replace=False).tolist():
            file.seek(0)
            file.write(content[: bit // 8] + bytes([content[bit // 8] ^ 1 << bit % 8]) + content[bit // 8 + 1 :])
            yield


def test_every_flipped_bit_is_seen(small, tmp_path):
    jp.run_study(small(), tmp_path)
    store, expected = Store(tmp_path), (tmp_path / "summary.csv").read_bytes()
    for name in (CHUNK, "summary.parquet"):
        assert store.has(name)
        assert not any(store.has(name) for _ in flips(tmp_path / name, 1500))
    jp.run_study(small(), tmp_path)
    assert (tmp_path / "summary.csv").read_bytes() == expected


def test_a_flip_in_the_seal_itself_is_seen(small, tmp_path):
    jp.run_study(small(), tmp_path)
    content = (tmp_path / CHUNK).read_bytes()
    for place in range(content.rindex(b"seal") - 3, content.rindex(b"jpalt-crc32") + 22):
        (tmp_path / CHUNK).write_bytes(content[:place] + bytes([content[place] ^ 2]) + content[place + 1 :])
        assert not Store(tmp_path).has(CHUNK)


@pytest.mark.parametrize("name", [CHUNK, "replicates/0000001-00000.parquet"])
def test_in_format_1_a_flipped_bit_is_seen_or_changes_nothing(tmp_path, name):
    store = Store(shutil.copytree(STORED, tmp_path / "copy"))
    sound = store.read(name)
    for _ in flips(store.path / name, 500):
        if (table := store.read(name)) is not None:
            assert table.schema.equals(sound.schema, check_metadata=True)
            assert str(table.to_pydict()) == str(sound.to_pydict())


def test_old_chunks_join_new_ones():
    old = Store(STORED).read(CHUNK).drop_columns("status_ridge")
    assert encoding.up_to_date(old).schema == encoding.SUMMARY_SCHEMA
    assert encoding.up_to_date(old)["mean"] == old["mean"]


@pytest.mark.parametrize("damage", ["deleted", "emptied", "seed", "layout"])
def test_a_lost_manifest_loses_no_results(small, tmp_path, tiny_tasks, damage):
    tiny_tasks(500)
    jp.run_study(small(), tmp_path, keep_replicates=True)
    manifest, results = (
        (tmp_path / "manifest.json").read_text(),
        {p: p.stat().st_mtime_ns for p in tmp_path.glob("*/*")},
    )
    edits = {"seed": ('"seed": 3', '"seed": 2'), "layout": ('piece": 500', 'piece": 400'), "emptied": (manifest, "")}
    (tmp_path / "manifest.json").unlink()
    if damage in edits:
        (tmp_path / "manifest.json").write_text(manifest.replace(*edits[damage]))
    with pytest.raises(jp.InputError, match=r"not the one that its results were run with|different study"):
        jp.run_study(small(seed=4), tmp_path)
    tiny_tasks(100)  # as if a later release would cut it otherwise
    jp.run_study(small(), tmp_path)
    assert (tmp_path / "manifest.json").read_text() == manifest
    assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/*")} == results


def test_a_lost_manifest_of_format_1(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    (folder / "manifest.json").unlink()
    with pytest.raises(jp.InputError, match="restores the manifest"):
        jp.load_study(folder)
    study = jp.run_study(STORED.with_suffix(".toml"), folder)
    assert (folder / CHUNK).read_bytes() == (STORED / CHUNK).read_bytes()
    assert study.summary.equals(jp.load_study(STORED).summary)


def test_a_path_may_start_with_a_tilde(small, tmp_path, monkeypatch, jpalt_command):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spec.json").write_text(json.dumps(small()))
    assert jpalt_command("study", "~/spec.json", "--out=~/run", "--shard=1/1").code == 0
    assert jpalt_command("merge", "~/run", "--out=~/all").code == 0
    assert len(jp.load_study("~/all").summary) == 8
    assert sorted(path.name for path in tmp_path.iterdir()) == ["all", "run", "spec.json"]


def test_locks_on_windows(tmp_path, monkeypatch):
    """Against a stand-in for msvcrt, which locks bytes from the file's position on."""
    held = {}

    def locking(descriptor, mode, count):
        first = os.lseek(descriptor, 0, os.SEEK_CUR)
        if mode == "unlock":
            assert held.pop(descriptor) == (first, first + count)
        elif any(first < stop and start < first + count for start, stop in held.values()):
            raise PermissionError(errno.EACCES, "Permission denied")
        else:
            held[descriptor] = first, first + count

    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setitem(
        sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK="lock", LK_UNLCK="unlock")
    )
    path = tmp_path / ".lock"
    for first, second in [(False, False), (False, True), (True, False)]:
        refused = pytest.raises(jp.InputError, match="Another run is working")
        with locks.locked(path, shared=first), refused, locks.locked(path, shared=second):
            pass
    with locks.locked(path, shared=True) as one, locks.locked(path, shared=True) as other:
        assert one and other
    assert not held


@pytest.mark.posix("flock")
def test_a_shard_on_another_node_keeps_its_scratch_file(small, tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", lambda *_: None)  # every node gets the lock
    jp.run_study(small(), tmp_path, shard="1/1")
    scratch, abandoned = tmp_path / "chunks/.jpalt-1.unfinished", tmp_path / "chunks/.jpalt-2.unfinished"
    scratch.touch()
    abandoned.touch()
    os.utime(abandoned, (0, 0))
    jp.merge_study(tmp_path)
    (tmp_path / "runs/elsewhere.json").write_text('{"shard": [2, 2], "seconds": null}')
    jp.run_study(small(), tmp_path)
    assert (scratch.exists(), abandoned.exists()) == (True, False)
