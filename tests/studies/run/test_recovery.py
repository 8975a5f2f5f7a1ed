"""Whatever befalls a run, nothing finished is lost and the summary is that of an unbroken one."""

import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import jpalt as jp
from jpalt.studies.folder import encoding


def snapshot(folder, pattern="**/*"):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.glob(pattern) if path.is_file()}


def summary_in(folder):
    return (folder / "summary.csv").read_bytes()


@pytest.mark.posix("signals to one process")
def test_ctrl_c_then_a_second_run_then_kill_9(sweep, tmp_path, launch, wait_for_chunks, jpalt_command):
    specification, expected = sweep
    command = ("study", specification, "--out", tmp_path)
    process = launch(*command, JPALT_THREADS="2")
    wait_for_chunks(tmp_path, 1, lambda: process.poll() is None)
    process.send_signal(signal.SIGINT)
    errors = process.communicate()[1]
    assert process.returncode == 130
    assert "run the same command to resume" in errors
    assert "Traceback" not in errors

    process = launch(*command, JPALT_THREADS="1")
    wait_for_chunks(tmp_path, len(snapshot(tmp_path, "chunks/*")) + 1, lambda: process.poll() is None)
    process.send_signal(signal.SIGSTOP)
    for rival in (command, (*command, "--shard", "1/2"), ("merge", tmp_path)):
        outcome = jpalt_command(*rival)
        assert (outcome.code, "Another run is working" in outcome.err) == (2, True)
    process.kill()
    assert process.wait() == -signal.SIGKILL

    finished = snapshot(tmp_path, "chunks/*.parquet")
    assert 2 <= len(finished) < 12
    with pytest.raises(jp.InputError, match=f"{12 - len(finished)} of 12 tasks are missing"):
        _ = jp.load_study(tmp_path).summary
    assert jp.load_study(tmp_path, partial=True).summary.cell.nunique() == 2 * len(finished)
    outcome = jpalt_command(*command)
    assert f"Resuming: {len(finished) * 200_000:,} of 2,400,000" in outcome.err
    assert "a second" in outcome.err
    assert finished.items() <= snapshot(tmp_path).items()
    assert summary_in(tmp_path) == expected


@pytest.mark.posix("signals to one process")
def test_one_ctrl_c_ends_a_task_that_would_never_return(small, tmp_path):
    (tmp_path / "spec.json").write_text(json.dumps(small()))
    script = (
        "import os, signal, sys, threading; from jpalt.cli import main; from jpalt.studies.sweep import Sweep\n"
        "Sweep.compute = lambda *_: (os.kill(os.getpid(), signal.SIGINT), threading.Event().wait())\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); main(sys.argv[1:])"
    )
    command = [sys.executable, "-c", script, "study", tmp_path / "spec.json", "--out", tmp_path / "run"]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (ended.returncode, ended.stderr.splitlines()[-1][:12]) == (130, "Interrupted.")


@pytest.mark.parametrize("piece", [600, 500])
def test_a_disk_that_fills_at_any_write(small, tmp_path, monkeypatch, tiny_tasks, piece):
    tiny_tasks(piece)
    monkeypatch.setenv("JPALT_THREADS", "1")
    jp.run_study(small(), tmp_path / "plain")
    for allowed in itertools.count():
        folder, writes = tmp_path / str(allowed), itertools.count()

        def flush(_, writes=writes, allowed=allowed):
            if next(writes) >= allowed:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", flush)
            try:
                jp.run_study(small(), folder)
                break
            except OSError as error:
                assert "No space left on device. Nothing finished is lost" in str(error)
        finished = snapshot(folder, "chunks/*")
        assert not list(folder.rglob("*.unfinished"))
        jp.run_study(small(), folder)
        assert finished.items() <= snapshot(folder).items()
        assert summary_in(folder) == summary_in(tmp_path / "plain")
        assert not list(folder.glob("replicates/*"))
    assert allowed >= 7


@pytest.mark.posix("limits on the size of a file")
def test_a_write_that_the_system_cuts_short(small, tmp_path, jpalt_command):
    import resource

    (tmp_path / "spec.json").write_text(json.dumps(small(keep_replicates=True)))
    jpalt_command("study", tmp_path / "spec.json", "--out", tmp_path / "plain")
    command, limits = (
        ("study", tmp_path / "spec.json", "--out", tmp_path / "cut"),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        outcome = jpalt_command(*command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (outcome.code, "Cannot write" in outcome.err) == (2, True)
    assert jpalt_command(*command).code == 0
    assert summary_in(tmp_path / "cut") == summary_in(tmp_path / "plain")


DAMAGE = {
    "truncated": lambda content, other: content[: len(content) // 2],
    "emptied": lambda content, other: b"",
    "zeroed": lambda content, other: content[:40] + bytes(400) + content[440:],
    "misplaced": lambda content, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["chunks/0000000.parquet", "cells.parquet", "replicates/0000000-00001.parquet"])
def test_a_damaged_file_is_made_again(small, tmp_path, tiny_tasks, damage, name):
    tiny_tasks(500)
    jp.run_study(small(), tmp_path, keep_replicates=name.startswith("replicates"))
    expected, content, other = summary_in(tmp_path), (tmp_path / name).read_bytes(), snapshot(tmp_path, "*/0000001*")
    (tmp_path / name).write_bytes(DAMAGE[damage](content, next(iter(other.values()))[1]))
    (tmp_path / "chunks/.left.unfinished").write_bytes(b"half")
    jp.run_study(small(), tmp_path)
    assert (tmp_path / name).read_bytes() == content
    assert summary_in(tmp_path) == expected
    assert other.items() <= snapshot(tmp_path).items()
    assert not list(tmp_path.rglob("*.unfinished"))


def test_pieces_add_up_to_the_whole_cell(small, tmp_path, tiny_tasks, monkeypatch):
    specification = small(
        replicates=2400, params={"rate": "Gamma(4, 4)", "acceleration": 2}, mle={"losses": "Linex(1)"}
    )
    whole = jp.run_study(specification, tmp_path / "whole", keep_replicates=True)
    tiny_tasks(1000)
    monkeypatch.setattr(encoding, "_MOST_HELD", 1000)
    pieces = jp.run_study(specification, tmp_path / "pieces", keep_replicates=True)
    assert pieces.manifest["layout"]["replicates_per_piece"] == 1000
    assert summary_in(pieces.folder) == summary_in(whole.folder)
    kept = pieces.replicates(0)
    index = kept["rate:mle"][2000:].idxmax()
    assert kept.equals(whole.replicates(0))
    assert pieces.replay(0, index).values == kept.loc[index].to_dict()
    assert pieces.replay(0, index).fit.params["rate"] == pytest.approx(kept["rate:mle"][index])


def test_replicates_can_be_kept_after_the_event(small, tmp_path):
    study = jp.run_study(small(), tmp_path)
    for asks in (study.summarise, lambda: study.replicates(0)):
        with pytest.raises(jp.InputError, match="--keep-replicates"):
            asks()
    expected = summary_in(tmp_path)
    jp.run_study(small(), tmp_path, keep_replicates=True)
    again = jp.run_study(tmp_path / "manifest.json", tmp_path)
    assert again.summarise().equals(study.summary)
    assert summary_in(tmp_path) == expected


def test_a_folder_with_anything_else_is_left_alone(small, tmp_path):
    jp.run_study(small(), tmp_path / "study")
    for name, content in {
        "notes/a.txt": "mine",
        "broken/manifest.json": "{",
        "newer/manifest.json": '{"format": 99}',
    }.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(content)
    before = snapshot(tmp_path)
    messages = {"study": "differ in seed", "notes": "other files", "notes/a.txt": "is a file"}
    for name, message in (messages | {"broken": "is damaged", "newer": "Upgrade"}).items():
        with pytest.raises(jp.InputError, match=message):
            jp.run_study(small(seed=4), tmp_path / name)
    assert snapshot(tmp_path) == before


STORED = Path(__file__).parents[1] / "format1"


def test_a_stored_folder_of_format_1_still_opens():
    import pandas as pd

    before, study = snapshot(STORED), jp.load_study(STORED)
    written = pd.read_csv(STORED / "summary.csv")
    for summary in (study.summary, study.summarise()):
        for name in ("converged", "mean", "median", "coverage", "risk"):
            assert summary[name].tolist() == pytest.approx(written[name].tolist(), nan_ok=True)
    kept = study.replicates(1).dropna().iloc[0]
    assert study.replay(1, kept.replicate).values == pytest.approx(kept.to_dict())
    assert snapshot(STORED) == before


def test_a_stored_folder_of_format_1_still_resumes(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    for path in [*folder.glob("summary.*"), *folder.glob("chunks/*"), folder / "replicates/0000001-00000.parquet"]:
        path.unlink()
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["versions"]["jax"] = "0.0"
    (folder / "manifest.json").write_text(json.dumps(manifest))
    with pytest.warns(jp.JpaltWarning, match="jax 0.0 is now") as caught:
        study = jp.run_study(STORED.with_suffix(".toml"), folder)
    assert "None is now" not in str(caught[0].message)
    assert study.summary["median"].tolist() == pytest.approx(jp.load_study(STORED).summary["median"].tolist())


def test_a_run_resumed_on_another_processor_warns(tmp_path):
    specification = STORED.with_suffix(".toml")
    manifest = jp.run_study(specification, tmp_path).manifest
    here, manifest["device"]["vectors"] = manifest["device"]["vectors"], "other"
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    for path in [*tmp_path.glob("summary.*"), *tmp_path.glob("chunks/*"), *tmp_path.glob("replicates/*")]:
        path.unlink()
    with pytest.warns(jp.JpaltWarning, match=f"began, vectors other is now {here}\\. "):
        jp.run_study(specification, tmp_path)
