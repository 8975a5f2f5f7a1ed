import csv
import io
import json
import re
from pathlib import Path

import pytest

import jpalt as jp

NAME = "50% & <b>|x_1_ \\"


@pytest.fixture(scope="module")
def study(small, tmp_path_factory):
    schemes = {NAME: {"units": 6}, "b": {"units": 7}}
    return jp.run_study(small(schemes=schemes), tmp_path_factory.mktemp("study"), keep_replicates=True)


def test_the_documented_example_runs_as_written(jpalt_command, tmp_path):
    page = (Path(__file__).parents[2] / "docs/studies.md").read_text(encoding="utf-8")
    (tmp_path / "spec.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    outcome = jpalt_command("study", tmp_path / "spec.toml", "--out", tmp_path / "run", "--quiet")
    assert (outcome.code, outcome.err) == (0, "")
    assert "a few replicates dominate" in outcome.out
    rows = list(csv.DictReader(io.StringIO((tmp_path / "run/summary.csv").read_text())))
    keys = {tuple(row[name] for name in ("acceleration", "change_time", "scheme", "target", "method")) for row in rows}
    assert len(rows) == len(keys) == 2 * 2 * 3 * 2
    assert all(0 < int(row["converged"]) < int(row["replicates"]) == 10_000 for row in rows)
    page = (Path(__file__).parents[2] / "docs/study-reference.md").read_text(encoding="utf-8")
    undocumented = {name for name in rows[0] if f"`{name}`" not in page and not re.search("_mcse$|^status_", name)}
    assert undocumented <= {"shape", "scale", "acceleration"}


def test_tables_keep_text_as_text(study):
    where = {"target": "rate", "method": "log", "acceleration": 2}
    row = study.summary.query("target == 'rate' and method == 'log'").iloc[0]
    figure = f"{row['median']:.3g} ({row.median_mcse:.2g})"
    lines = study.to_markdown(["estimates", "median"], where, digits=3).splitlines()
    assert lines[0] == "| scheme | target | method | estimates | median |"
    assert lines[2] == rf"| 50% \& \<b\>\|x_1\_ \\ | rate | log | {row.estimates} | {figure} |"
    latex = study.to_latex("median", where, digits=3)
    assert (
        rf"50\% \& \textless{{}}b\textgreater{{}}\textbar{{}}x\_1\_ \textbackslash{{}} & rate & log & {figure} \\"
        in latex
    )
    assert "<b>" not in study._repr_html_()
    assert json.loads(study.to_json())["columns"]["scheme"][0] == NAME


def test_summarise(study, jpalt_command):
    assert jpalt_command("summarise", study.folder).out == study.to_markdown()
    options = ("--where", "acceleration=3", "--column", "eligible", "--condition", "both_phases", "--format", "csv")
    rows = list(csv.DictReader(io.StringIO(jpalt_command("summarise", study.folder, *options).out)))
    assert [int(row["eligible"]) for row in rows] == study.summary.query("acceleration == 3").converged.tolist()


def test_replay(study, jpalt_command):
    kept = study.replicates(3).dropna().iloc[0]
    command = ("replay", study.folder, "--cell", 3, "--index", kept.replicate)
    shown = json.loads(jpalt_command(*command, "--json").out)
    assert shown["values"] == kept.to_dict()
    assert len(shown["data"]["time"]) == 7
    assert "True values: rate = 1, acceleration = 3." in jpalt_command(*command).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("summarise", "--column", "meen"), "Did you mean 'mean'"),
        (("summarise", "--where", "target=rat"), "Did you mean 'rate'"),
        (("summarise", "--where", "level=high"), "is not NAME=VALUE"),
        (("summarise", "--format", "tex"), "Did you mean 'latex'"),
        (("summarise", "--condition", "both"), "Did you mean 'both_phases'"),
        (("replay", "--cell", 4, "--index", 0), "cell is 4, but it must be from 0 to 3"),
        (("replay", "--cell", 0, "--index", -1), "index is -1"),
        (("study",), "--out DIR"),
        (("study", "--dry-run"), "Cannot read the specification"),
        (("merge", "nowhere"), "nowhere is not a study folder"),
    ],
)
def test_bad_input(study, jpalt_command, arguments, message):
    outcome = jpalt_command(arguments[0], study.folder, *arguments[1:])
    assert outcome.code == 2
    assert message in outcome.err


@pytest.mark.parametrize("keep", [False, True])
def test_a_dry_run_writes_nothing_and_foresees_the_disk(small, tmp_path, jpalt_command, keep):
    specification = small(
        params={"rate": {"from": 1, "to": 2, "count": 30}, "acceleration": [2, 3]}, keep_replicates=keep
    )
    (tmp_path / "spec.json").write_text(json.dumps(specification))
    outcome = jpalt_command("study", tmp_path / "spec.json", "--out", tmp_path / "run", "--dry-run")
    assert (outcome.code, "36000" in outcome.out, (tmp_path / "run").exists()) == (0, True, False)
    jp.run_study(specification, tmp_path / "run")
    written = sum(path.stat().st_size for path in (tmp_path / "run").rglob("*") if path.is_file())
    assert jp.forecast_study(specification).disk_bytes == pytest.approx(written, rel=0.4)
