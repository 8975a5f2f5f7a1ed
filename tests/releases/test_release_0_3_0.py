"""What release 0.3.0 stored still opens, answers as it did, and resumes."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest
from releases.stored_objects import SAVED_FITS, answers

import jpalt as jp

STORED = Path(__file__).with_name("0.3.0")
ANSWERS = json.loads((STORED / "answers.json").read_text())
# A quadrature may be replaced by another that keeps the same tolerance.
QUADRATURE_TOLERANCE = 1e-3
KEYS = ["cell", "target", "method"]


def assert_answers_as_before(name, stored):
    tolerance = QUADRATURE_TOLERANCE if name in ("posterior_by_quadrature", "posterior_of_a_batch") else 1e-7
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.JpaltWarning)
        found = answers(name, stored)
    assert found.keys() == ANSWERS[name].keys()
    for question, answer in ANSWERS[name].items():
        is_text = any(isinstance(each, str) for each in answer)
        assert found[question] == (answer if is_text else pytest.approx(answer, tolerance, nan_ok=True)), question


@pytest.mark.parametrize("name", ANSWERS)
def test_a_pickle_answers_as_before_and_can_be_pickled_again(name):
    stored = pickle.loads((STORED / "pickles" / f"{name}.pickle").read_bytes())
    assert_answers_as_before(name, pickle.loads(pickle.dumps(stored)))
    assert str(stored)


@pytest.mark.parametrize("name", SAVED_FITS)
def test_a_saved_fit_answers_as_before(name):
    assert_answers_as_before(name, jp.load_fit(STORED / "fits" / f"{name}.json"))


def assert_is_the_stored_summary(summary, tolerance):
    stored = pd.read_csv(STORED / "finished/summary.csv")
    assert summary[KEYS].to_numpy().tolist() == stored[KEYS].to_numpy().tolist()
    for name in stored.select_dtypes("number"):
        expected = pytest.approx(stored[name].tolist(), rel=tolerance, abs=tolerance / 10, nan_ok=True)
        assert summary[name].astype(float).tolist() == expected, name


def test_a_finished_study_opens_whole():
    study = jp.load_study(STORED / "finished")
    assert study.manifest["format"] == 2
    assert_is_the_stored_summary(study.summary, 1e-12)
    assert_is_the_stored_summary(study.summarise(), 1e-12)
    assert len(study.replicates(1)) == 60
    assert "acceleration" in study.tables().to_markdown()


def test_a_half_finished_study_resumes_and_keeps_its_work(tmp_path):
    folder = shutil.copytree(STORED / "half-finished", tmp_path / "study")
    (done,) = folder.glob("chunks/*")
    before = done.read_bytes()
    with warnings.catch_warnings():
        # The releases and the processor may differ from those that began it.
        warnings.simplefilter("ignore", jp.JpaltWarning)
        study = jp.run_study(STORED / "study.toml", folder)
    assert done.read_bytes() == before
    assert_is_the_stored_summary(study.summary, 3 * QUADRATURE_TOLERANCE)
