"""`jpalt benchmark`, on batches and a model that are small enough for a test."""

import functools
import json
import operator

import jax.numpy as jnp
import numpy as np
import pytest
from backend import failing_tasks

import jpalt as jp
from jpalt.backend import batched, chosen_backend
from jpalt.cli import benchmark_child, benchmark_jobs, benchmark_runs
from jpalt.cli.benchmark_child import Failure, Outcome, in_child
from jpalt.cli.benchmark_jobs import Job, Timing

JOBS = {job.name: job for job in benchmark_jobs.JOBS}


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(benchmark_jobs, "_MODEL", jp.Model(jp.Exponential))
    monkeypatch.setattr(benchmark_jobs, "_PARAMS", {"rate": 0.3, "acceleration": 2.0})
    monkeypatch.setattr(benchmark_jobs, "_MOST_RUNS", 2)
    monkeypatch.delenv("JPALT_COMMAND_BUFFERS", raising=False)


def test_jobs_are_timed_and_checked(jpalt_command, monkeypatch):
    names = ("draw", "fit", "posterior", "design", "study")
    monkeypatch.setattr(benchmark_jobs, "JOBS", [JOBS[name]._replace(sizes=(3, 4, 5)) for name in names])
    monkeypatch.setenv("JPALT_BACKEND", "lanes")
    outcome = jpalt_command("benchmark", "--quick", "--json")
    record = json.loads(outcome.out)
    assert (outcome.code, record["backend"], record["device"], record["agree"]) == (0, "lanes", "cpu", True)
    rows = record["results"]
    assert [(row["job"], row["samples"]) for row in rows] == [(name, size) for name in names for size in (3, 4)]
    assert all(row["per_second"] > 0 and row["bytes_moved"] == 0 for row in rows)
    assert [row["agreeing"] for row in rows] == [1] * 8 + [None] * 2


def test_the_studys_answers_are_its_medians_lengths_and_coverages():
    medians, lengths, coverages = benchmark_jobs.answers(JOBS["study"].prepare(200)).reshape(-1, 3).T
    assert np.all(np.isclose(medians, 0.3, rtol=0.15) | np.isclose(medians, 2, rtol=0.15))
    assert np.nanmin(lengths) > 0 and 0.88 < np.nanmin(coverages) <= np.nanmax(coverages) <= 1


def test_xla_reports_its_traffic_and_answers_that_differ_fail(jpalt_command, monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "xla")
    biased = Job("biased", lambda count: lambda: np.full(count, len(chosen_backend())), (2,), 1e-6)
    monkeypatch.setattr(benchmark_jobs, "JOBS", [JOBS["draw"]._replace(sizes=(1000,)), biased])
    outcome = jpalt_command("benchmark")
    draw, wrong = (line.split() for line in outcome.out.splitlines() if line.startswith(("draw", "biased")))
    assert 0.2 <= float(draw[-4]) <= 1.5 * 0.24  # the megabytes of 1,000 samples of 30 times
    assert draw[-3:] == ["1,000", "of", "1,000"] and wrong[-3:] == ["0", "of", "2"]
    assert outcome.code == 1 and "DO NOT AGREE" in outcome.out and chosen_backend() == "xla"


def test_a_kernel_that_is_left_to_xla_is_named(monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "lanes")
    work = functools.partial(batched(lambda x: jnp.fft.fft(x).real), np.ones((2, 4)))
    (sentence,) = benchmark_jobs.timed(Job("fourier", lambda _: work, (2,), 0), 2).left_to_xla
    assert "runs through XLA" in sentence


def test_a_child_that_crashes_leaves_its_earlier_results():
    results, failure = in_child({"SETTING": "given"}, failing_tasks.crashing)
    assert results == ["given"] and failure.reason.startswith("The process")


def test_a_childs_error_is_reported_with_its_output():
    results, failure = in_child({}, failing_tasks.raising)
    assert (results, failure.reason) == ([1], "MemoryError: out of memory")
    assert "some output" in failure.output and "Traceback" in failure.output


def test_a_child_that_hangs_is_stopped(monkeypatch):
    monkeypatch.setattr(benchmark_child, "_MOST_SECONDS", 0.2)
    assert in_child({}, failing_tasks.hanging).failure.reason == "It was stopped after 0.2 seconds."


@pytest.fixture
def machine_with_gpu(monkeypatch):
    machine = benchmark_runs._machine() | {"platform": "cuda", "device": "Pretend GPU", "backend": "xla"}
    monkeypatch.setattr(benchmark_runs, "_machine", lambda: machine)


def test_real_children_time_a_setting_and_report_one_that_cannot_run(jpalt_command, monkeypatch, machine_with_gpu):
    """The children find only the CPU, on which `xla` runs and `ptx` does not."""
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setattr(benchmark_jobs, "JOBS", [JOBS["draw"]._replace(sizes=(20,))])
    monkeypatch.setattr(benchmark_runs, "_ON_NVIDIA", benchmark_runs._ON_NVIDIA[::2])
    outcome = jpalt_command("benchmark", "--json")
    record = json.loads(outcome.out)
    xla, ptx = record["settings"]
    assert (outcome.code, record["results"]) == (0, xla["results"])
    assert record["recommended"] == ("xla" if xla["speed_up"] >= 1 else "lanes")
    assert [(row["checked"], row["agreeing"]) for row in xla["results"]] == [(20, 1)]
    assert not ptx["results"] and "no NVIDIA GPU" in ptx["failures"][0]["reason"]


def finishing(backend, *rates, answer=1.0, failure=None):
    timings = [Timing(np.full(2, answer), rate, 0.0, 0, backend, left_to_xla=[]) for rate in rates]
    return Outcome(timings, failure)


CRASH = Failure("It crashed.", "")
PLAIN, BUFFERS = "JPALT_BACKEND=xla JPALT_COMMAND_BUFFERS=off", "JPALT_BACKEND=xla JPALT_COMMAND_BUFFERS=on"


@pytest.mark.parametrize(
    ("changed", "code", "phrases"),
    [
        ({}, 0, ["Use JPALT_BACKEND=ptx JPALT_COMMAND_BUFFERS=off. It is 9.00 times"]),
        ({"ptx off": finishing("ptx", 99, failure=CRASH)}, 0, ["fit failed at 20. It crashed.", f"Use {BUFFERS}"]),
        ({"ptx off": finishing("ptx", 99, 99, failure=CRASH)}, 0, ["It crashed.", f"Use {BUFFERS}"]),
        ({"ptx off": finishing("ptx", 99, 99, answer=2.0)}, 1, ["ptx DO NOT AGREE", f"Use {BUFFERS}"]),
        ({"ptx off": finishing("xla", 99, 99), "xla on": finishing("xla", failure=CRASH)}, 0, [f"Use {PLAIN}"]),
        ({"lanes off": finishing("lanes", 10, 100)}, 0, ["Use JAX_PLATFORMS=cpu", "only 0.90 times"]),
        ({"lanes off": finishing("lanes", 10, failure=CRASH)}, 1, ["On the CPU: It crashed.", "No setting finished"]),
    ],
)
def test_the_advice_is_the_fastest_setting_that_gave_every_answer(
    jpalt_command, monkeypatch, machine_with_gpu, changed, code, phrases
):
    outcomes = {
        "lanes off": finishing("lanes", 10, 10),
        "xla off": finishing("xla", 50, 20),
        "xla on": finishing("xla", 5, 30),
        "ptx off": finishing("ptx", 1, 90),
    } | changed
    setting_of = operator.itemgetter("JPALT_BACKEND", "JPALT_COMMAND_BUFFERS")
    monkeypatch.setattr(benchmark_runs, "in_child", lambda variables, _: outcomes[" ".join(setting_of(variables))])
    monkeypatch.setattr(benchmark_jobs, "JOBS", [JOBS["fit"]._replace(sizes=(2, 20))])
    outcome = jpalt_command("benchmark")
    assert outcome.code == code
    for phrase in phrases:
        assert phrase in outcome.out
