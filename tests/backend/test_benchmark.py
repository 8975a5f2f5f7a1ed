"""`jpalt benchmark`, on batches and a model that are small enough for a test."""

import json

import numpy as np
import pytest

import jpalt as jp
from jpalt.backend import chosen_backend
from jpalt.cli import rates


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(rates, "_MODEL", jp.Model(jp.Exponential))
    monkeypatch.setattr(rates, "_PARAMS", {"rate": 0.3, "acceleration": 2.0})
    monkeypatch.setattr(rates, "JOBS", [job._replace(sizes=(3, 4, 5)) for job in rates.JOBS])


def test_every_job_is_timed_and_checked(jpalt_command, monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "lanes")
    outcome = jpalt_command("benchmark", "--quick", "--json")
    record = json.loads(outcome.out)
    assert (outcome.code, record["backend"], record["device"], record["agree"]) == (0, "lanes", "cpu", True)
    jobs = [(job, size) for job in ("draw", "fit", "posterior", "design") for size in (3, 4)]
    assert [(row["job"], row["samples"]) for row in record["results"]] == jobs
    assert all(row["per_second"] > 0 and row["bytes_moved"] == 0 for row in record["results"])


def test_xla_reports_its_traffic_and_answers_that_differ_fail(jpalt_command, monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "xla")
    biased = rates.Job("biased", lambda count: lambda: np.full(count, len(chosen_backend())), (2,), 1e-6)
    monkeypatch.setattr(rates, "JOBS", [rates.JOBS[0]._replace(sizes=(1000,)), biased])
    outcome = jpalt_command("benchmark")
    draw, wrong = (line.split() for line in outcome.out.splitlines() if line.startswith(("draw", "biased")))
    assert 0.2 <= float(draw[-4]) <= 1.5 * 0.24  # the megabytes of 1,000 samples of 30 times
    assert draw[-3:] == ["1,000", "of", "1,000"] and wrong[-3:] == ["0", "of", "2"]
    assert outcome.code == 1 and "DO NOT AGREE" in outcome.out and chosen_backend() == "xla"
