"""The built wheel, installed outside the checkout, carries everything that the commands need."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
SPECIFICATION = """
replicates = 20
seed = 1
model = { lifetime = "Exponential", effect = "time" }
params = { rate = 1, acceleration = 2 }
plan = { change_time = 0.5 }
schemes = { light = { removals = [4, 2, 4, 3, 2] } }
"""


def test_fit_report_and_study_work_from_a_wheel(tmp_path):
    site = tmp_path / "site"

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl"))
    assert python("-c", "import jpalt; print(jpalt.__file__)").startswith(str(site))
    assert (site / "jpalt/py.typed").exists()

    (command,) = site.glob("*/jpalt.exe" if os.name == "nt" else "bin/jpalt")  # either is a file that Python can run
    data = ["dataset:solar_lighting", "--lifetime", "exponential"]
    assert json.loads(python(command, "fit", *data, "--json"))["failed"] == 31
    python(command, "report", *data, "--rival", "none", "--out", "report.html")
    assert "<style>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    (tmp_path / "study.toml").write_text(SPECIFICATION)
    python(command, "study", "study.toml", "--out", "study")
    assert "acceleration" in (tmp_path / "study/summary.csv").read_text(encoding="utf-8")
