import json
import os
import subprocess
import sys
import time

import pytest

import jpalt as jp
from jpalt.studies import effort
from jpalt.studies.sweep import Sweep


@pytest.fixture(scope="session")
def small():
    """A specification of the cheapest stressed model, with any keys replaced."""

    def make(**changes):
        return {
            "replicates": 600,
            "seed": 3,
            "model": {"lifetime": "Exponential"},
            "params": {"rate": 1, "acceleration": [2, 3]},
            "plan": {"change_time": 0.3},
            "schemes": {"a": {"removals": [2, 0, 1, 0, 0, 2]}},
        } | changes

    return make


@pytest.fixture(scope="session")
def sweep(small, tmp_path_factory):
    """The file of a study of 12 tasks, and the summary of an unbroken run of it."""
    folder = tmp_path_factory.mktemp("sweep")
    params = {"rate": {"from": 0.5, "to": 2, "count": 12}, "acceleration": [2, 3]}
    specification = small(replicates=100_000, params=params, mle={"intervals": "log"}, targets="acceleration")
    (folder / "spec.json").write_text(json.dumps(specification))
    assert Sweep(specification).layout.tasks == 12
    jp.run_study(folder / "spec.json", folder / "plain")
    return folder / "spec.json", (folder / "plain/summary.csv").read_bytes()


@pytest.fixture
def tiny_tasks(monkeypatch):
    """Cut a small study as a large one would be: a cell to a chunk, or a cell into pieces."""

    def cut(piece=effort.PIECE_EFFORT):
        monkeypatch.setattr(effort, "CHUNK_EFFORT", 1)
        monkeypatch.setattr(effort, "PIECE_EFFORT", piece)

    return cut


@pytest.fixture
def launch(tmp_path_factory):
    """Start `jpalt` in a process of its own. Such processes share their compiled kernels."""
    started, cache = [], {"JPALT_CACHE": str(tmp_path_factory.getbasetemp() / "kernels")}

    def start(*arguments, **environment):
        command = [sys.executable, "-m", "jpalt", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, env=os.environ | cache | environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture(scope="session")
def wait_for_chunks():
    def wait(folder, count, running):
        while len(list(folder.glob("chunks/*.parquet"))) < count:
            assert running()
            time.sleep(0.005)

    return wait
