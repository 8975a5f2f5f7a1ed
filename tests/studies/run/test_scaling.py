"""Shards, Dask and several devices all give the summary of a plain run."""

import itertools
import json
import logging
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import numpy as np
import psutil
import pytest

import jpalt as jp
from jpalt.backend import xla
from jpalt.backend.lanes import machine
from jpalt.studies.methods.trial import Trial
from jpalt.studies.run import cluster
from jpalt.studies.sweep import Sweep


def test_shards_in_folders_of_their_own(sweep, tmp_path, jpalt_command):
    specification, expected = sweep

    def run(shard):
        assert jpalt_command("study", specification, "--out", tmp_path / str(shard), "--shard", f"{shard}/3").code == 0

    run(2)
    outcome = jpalt_command("merge", tmp_path / "2", "--out", tmp_path / "all")
    assert (outcome.code, "Missing shards: 1/3, 3/3." in outcome.err) == (2, True)
    assert not (tmp_path / "all/summary.csv").exists()
    run(1)
    run(3)
    assert jpalt_command("merge", tmp_path / "3", tmp_path / "1", "--out", tmp_path / "all").code == 0
    assert (tmp_path / "all/summary.csv").read_bytes() == expected


def test_shards_at_once_in_one_folder_that_split_its_cells(small, tmp_path, tiny_tasks):
    tiny_tasks(500)
    specification, folder = small(replicates=1500), tmp_path / "shared"
    plain = jp.run_study(specification, tmp_path / "plain")
    with ThreadPoolExecutor(7) as pool:  # one more than there are tasks
        list(pool.map(lambda shard: jp.run_study(specification, folder, shard=(shard, 7)), range(1, 8)))
    (folder / "replicates/0000001-00000.parquet").write_bytes(b"PAR1")
    with pytest.raises(jp.InputError, match=r"Missing shards: 4/7\."):
        jp.merge_study(folder)
    jp.run_study(specification, folder, shard="4/7")
    assert jp.merge_study(folder).summary.equals(plain.summary)
    assert (folder / "summary.csv").read_bytes() == (plain.folder / "summary.csv").read_bytes()


def test_shards_of_different_studies_do_not_merge(small, tmp_path):
    for seed in (1, 2):
        jp.run_study(small(seed=seed), tmp_path / str(seed), shard=(seed, 2))
    with pytest.raises(jp.InputError, match="differ in seed"):
        jp.merge_study(tmp_path / "1", tmp_path / "2")


@pytest.mark.parametrize("option", [{"shard": "0/3"}, {"shard": "4/3"}, {"shard": 2}, {"dask": "lokal"}])
def test_bad_options_come_before_any_work(small, tmp_path, option):
    with pytest.raises(jp.InputError, match=f"{next(iter(option))} is"):
        jp.run_study(small(), tmp_path / "out", **option)
    assert not (tmp_path / "out").exists()


def test_without_dask_the_error_says_how_to_get_it(small, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(jp.InputError, match=r"pip install .*\[dask\]"):
        jp.run_study(small(), tmp_path, dask="local")


def test_several_devices(sweep, tmp_path, launch):
    specification, expected = sweep
    process = launch("study", specification, "--out", tmp_path, JAX_NUM_CPU_DEVICES="3", JPALT_THREADS="3")
    assert process.communicate()[0] and process.returncode == 0
    assert jp.load_study(tmp_path).runs[0]["devices"] == 3
    assert (tmp_path / "summary.csv").read_bytes() == expected


def test_new_values_compile_nothing(small, tmp_path, caplog):
    def run(name, rates, removals):
        changes = {"params": {"life": rates, "acceleration": 2}, "schemes": {"a": {"removals": removals}}}
        changes |= {"lifetimes": {"Unseen": {"cumulative_hazard": "t / life"}}, "model": {"lifetime": "Unseen"}}
        caplog.clear()
        counting = mock.patch.object(machine, "object_code", wraps=machine.object_code)
        with caplog.at_level(logging.DEBUG, "jax"), counting as compiler:
            jp.run_study(small(**changes, targets=f"hazard({rates[0]})", plan={"change_time": rates}), tmp_path / name)
        return compiler.call_count + sum("Compiling" in record.message for record in caplog.records)

    assert run("first", [0.4], [0] * 35) > 0
    assert run("more", [0.5, 0.6, 0.7], [1] * 38) == 0


def test_samples_stay_on_an_accelerator(small, tmp_path, monkeypatch):
    """XLA on a CPU device stands in for one. Nothing as large as the samples may come to the host or leave it."""
    specification = small(schemes={"a": {"removals": [2, 0, 1, 0, 0, 2], "time_limit": 0.6}}, targets=["rate", "B10"])
    specification |= {"mle": {}, "tests": {}, "bootstrap": {"resamples": 2}}
    expected, seen, run = jp.run_study(specification, tmp_path / "lanes").summary, [], xla.run

    def watched(trace, inputs, count):
        seen.extend(isinstance(each, jax.Array) for each in inputs if np.ndim(each) == 2 and len(each) >= 600)
        return run(trace, inputs, count)

    monkeypatch.setenv("JPALT_BACKEND", "xla")
    monkeypatch.setattr(xla, "run", watched)
    monkeypatch.setattr(Trial, "data", None)
    found = jp.run_study(specification, tmp_path / "xla").summary
    assert seen and all(seen)
    for name in ("converged", "no_failure_after", "median", "median_length"):
        assert found[name].tolist() == pytest.approx(expected[name].tolist(), nan_ok=True)


@pytest.mark.posix("signals to one process")
def test_dask_local_stays_on_loopback_and_survives_a_killed_worker(sweep, tmp_path, launch, wait_for_chunks):
    pytest.importorskip("distributed")
    specification, expected = sweep
    process = launch("study", specification, "--out", tmp_path, "--dask", "local", JPALT_THREADS="2")
    wait_for_chunks(tmp_path, 1, lambda: process.poll() is None)
    parent = psutil.Process(process.pid)
    parent.suspend()  # so that the run cannot end before the worker does

    def listening(each):
        return [link.laddr.ip for link in each.net_connections() if link.status == psutil.CONN_LISTEN]

    workers = [child for child in parent.children() if listening(child)]
    assert len(workers) == 2
    assert {address for each in (parent, *workers) for address in listening(each)} == {"127.0.0.1"}
    for worker in workers:
        worker.send_signal(signal.SIGINT)  # a terminal's Ctrl-C reaches them too, and is not theirs to act on
    max(workers, key=lambda each: each.cpu_times().user).kill()
    assert len(list(tmp_path.glob("chunks/*.parquet"))) < 10
    parent.resume()
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    assert "KeyboardInterrupt" not in errors
    assert (tmp_path / "summary.csv").read_bytes() == expected


def test_each_dask_worker_takes_a_device_of_its_own(small, tmp_path, tiny_tasks, monkeypatch):
    """A run lists only the workers that returned a task, so each is given one by name."""
    distributed = pytest.importorskip("distributed")
    tiny_tasks()
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    monkeypatch.setenv("TMPDIR", str(tmp_path))  # where the devices' locks are, out of reach of other runs
    with cluster.local_cluster(2) as running, distributed.Client(running, set_as_default=False) as client:
        turns, submit = itertools.cycle(running.scheduler.workers), client.submit
        monkeypatch.setattr(client, "submit", lambda *task, key: submit(*task, key=key, workers=[next(turns)]))
        workers = jp.run_study(small(), tmp_path / "run", dask=client).runs[0]["workers"]
    assert sorted(each["device"]["id"] for each in workers) == [0, 1]
    assert {each["versions"]["jax"] for each in workers} == {jax.__version__}


def test_a_running_scheduler_whose_workers_are_elsewhere(small, tmp_path, tiny_tasks, jpalt_command, monkeypatch):
    """The folder is relative, and the worker starts in another: it would miss, if it wrote the files itself."""
    pytest.importorskip("distributed")
    specification = small(replicates=1200, keep_replicates=True, bootstrap={"resamples": 2})
    tiny_tasks(1800)
    plain = jp.run_study(specification, tmp_path / "plain")
    (tmp_path / "spec.json").write_text(json.dumps(specification))
    (tmp_path / "theirs").mkdir()
    monkeypatch.chdir(tmp_path / "theirs")
    with cluster.local_cluster(1) as running:
        monkeypatch.chdir(tmp_path)
        outcome = jpalt_command("study", "spec.json", "--out", "remote", "--dask", running.scheduler_address)
        assert outcome.code == 0, outcome.err
        assert len(running.scheduler.workers) == 1
    assert not list((tmp_path / "theirs").iterdir())
    assert (tmp_path / "remote/summary.csv").read_bytes() == (plain.folder / "summary.csv").read_bytes()
    assert jp.load_study("remote").replicates(1).equals(plain.replicates(1))


def test_only_cheap_posteriors_come_in_large_tasks(small):
    def piece(lifetime="GIED", **changes):
        params = dict.fromkeys(jp.Model(getattr(jp, lifetime)).parameters, 1.0)
        specification = small(replicates=100_000, model={"lifetime": lifetime}, params=params, bayes={}, **changes)
        return Sweep(specification).layout.replicates_per_piece

    assert piece() == 5000
    assert piece("LogNormal") == piece(targets=["scale", "Quantile(0.1)"]) == 2500
