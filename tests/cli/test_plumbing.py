"""What all commands share: the flags of a model, guarded output, progress and the cache."""

import io
import os
import subprocess
import sys
import threading

import pytest
import typer
from typer.testing import CliRunner

import jpalt as jp
from jpalt.base import cache, progress
from jpalt.base.terminal import guarded_output, redraw
from jpalt.cli.groups import with_groups
from jpalt.cli.model_options import ModelOptions
from jpalt.cli.plan_options import PlanOptions
from jpalt.cli.reading import Source, reads_data
from jpalt.model.families import BUILT_IN

app, seen = typer.Typer(), []
HOT = "hours,status,DegreesC,mode\n900,S,40,\n500,F,40,wear\n100,F,80,shock\n"


@app.command()
@reads_data
def fitted(data: jp.Data, model_options: ModelOptions, source: Source):
    seen[:] = model_options.model(data), source


@app.command()
@with_groups
def planned(model_options: PlanOptions):
    stresses = model_options.stresses()
    seen[:] = model_options.planned(bool(stresses)), stresses


def run(line, *more, text=HOT):
    result = CliRunner().invoke(app, [*line.split(), *map(str, more)], input=text, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return seen


@pytest.mark.parametrize("use", ["10", "10C", "283.15K", "50°F"])
def test_the_use_level_is_in_the_unit_of_its_column_or_its_own(use):
    model, source = run("fitted - --law arrhenius --use", use)
    assert model == jp.Model(jp.Weibull, law=jp.Arrhenius(283.15))
    assert (source.stresses[""].header, source.stress_unit, source.stress_hint) == ("DegreesC", "C", None)


def test_other_laws_take_the_levels_as_written_and_arms_take_none():
    assert run("fitted - --law log-linear --use 293.15K")[0].law == jp.LogLinear(20)
    assert run("fitted - --law free --use 40")[0].law == jp.FreeFactors([40, 80])
    assert run("fitted - --use 40 --effect hazard")[0] == jp.Model(jp.Weibull, "hazard")


def test_each_cause_may_have_its_own_family_and_effect():
    model, _ = run("fitted - --use 40 --cause mode --lifetime shock=gied --effect wear=none --shared shape")
    assert model == jp.CompetingRisks({"wear": jp.Model(jp.Weibull, None), "shock": jp.Model(jp.GIED)}, ["shape"])


def test_a_formula_is_a_family_in_every_command():
    formula = ["--cdf", "1 - (1 - t ^ a) ^ b", "--support", "0,1", "--parameters", "b,a"]
    family = jp.Lifetime.from_formula("Formula", cdf=formula[1], support=(0, 1), parameters=["b", "a"])
    assert run("planned", *formula)[0] == jp.Model(family, None)
    mixed = run("planned --causes x,y --lifetime y=formula", *formula)[0]
    assert [model.lifetime for model in mixed.models.values()] == [jp.Weibull, family]
    rivals = ModelOptions(lifetime=["lomax"], cumulative_hazard="exp(k) * t", real="k").lifetimes()
    assert [each.name for each in rivals] == ["Lomax", "Formula"] and "k" in rivals[1].real


def test_the_help_names_every_family():
    flags = typer.main.get_command(app).commands["planned"].params
    help_text = "".join(filter(str.isalnum, "".join(flag.help or "" for flag in flags))).lower()
    assert [name for name in BUILT_IN if name.lower() not in help_text] == []


def test_a_plan_takes_arms_or_steps(tmp_path):
    assert run("planned")[1] == []
    assert run("planned --change-time 5")[1] == [jp.Stress.raised_at(5)]
    assert run("planned --law arrhenius --use 300 --levels 330,360")[1] == [jp.Stress(330), jp.Stress(360)]
    (table := tmp_path / "steps.csv").write_text("duration,celsius\n250,60\n100,80\n")
    expected = [jp.Model(jp.Weibull, law=jp.Arrhenius(313.15)), [jp.Stress([333.15, 353.15], [250])]]
    assert run("planned --law arrhenius --use 40C --steps", table) == expected
    assert run("planned --law arrhenius --use 40C --levels 60C,80C --change-time 250") == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fitted - --stress DegreesC", "needs a law"),
        ("fitted - --law arrhenius", "Give it with --use. The lowest level of the test is 313.15K"),
        ("fitted - --use 40 --shared shape", "--shared needs two or more causes"),
        ("fitted - --use 40 --cause mode --lifetime waer=gied", "Did you mean 'wear'"),
        ("fitted - --use 40 --lifetime gied --cumulative-hazard rate*t", "more than one lifetime"),
        ("fitted - --use 40 --support 0,1", "belongs to a formula"),
        ("fitted - --change-time soon", "must be numbers"),
        ("planned --law arrhenius --use 40 --levels 60,80", "Write 60C or 60K"),
        ("planned --law arrhenius --use 40C --levels 250,300", "Write 250C or 250K"),
        ("planned --law free --use 2 --change-time 5", "0 levels and 1 change time"),
        ("planned --use 2", "Add --law"),
        ("planned --causes a,a", "each cause once"),
    ],
)
def test_flags_that_do_not_make_a_model(line, message):
    with pytest.raises(jp.InputError, match=message):
        run(line)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("Step-stress test\ntime,status\n1,F\n2,S\n", "The title 'Step-stress test' suggests a stress."),
        ("time,status,volts\n1,F,3\n2,S,3\n", "The column 'volts' suggests a stress."),
        ("Pump test\ntime,status\n1,F\n2,S\n", None),
    ],
)
def test_a_title_or_a_column_may_suggest_a_forgotten_stress(text, hint):
    assert run("fitted -", text=text)[1].stress_hint == hint
    assert run("fitted - --change-time 1", text=text)[1].stress_hint is None


def test_no_control_character_reaches_the_terminal(jpalt_command, tmp_path):
    hostile = "\x1b]0;x\x07\x9b2J\u202e"
    (file := tmp_path / "a.csv").write_text(f"time,Removed{hostile}\n1,0\n2,1\n3,0\n", encoding="utf-8")
    for arguments in (["fit", f"missing{hostile}.csv"], ["fit", f"--bad{hostile}"], ["fit", file, "--effect", hostile]):
        result = jpalt_command(*arguments)
        assert result.code == 2 and "\\x1b" in result.err
        assert (result.out + result.err).replace("\n", "").isprintable()


def test_printed_results_survive_a_console_in_cp1252(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", newline="\n", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    with guarded_output():
        print("\u0441 \xb0C\x1b[2J\tend")
    assert console.buffer.getvalue() == b"\\u0441 \xb0C\\x1b[2J\tend\n"


class Watched(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.counted = lambda: is_terminal, threading.Event()

    def write(self, text):
        written = super().write(text)
        if "left" in text:
            self.counted.set()
        return written


@pytest.mark.parametrize("is_terminal", [True, False])
def test_slow_work_shows_its_outermost_count(is_terminal, monkeypatch):
    monkeypatch.delenv("JPALT_PROGRESS")
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream := Watched(is_terminal))
    with progress.counting(2000, "resamples") as advance, progress.counting(9, "samples") as inner:
        advance(500), inner(3)
        with guarded_output(), progress.showing_progress():
            assert stream.counted.wait(60)
    assert "500 of 2,000 resamples" in stream.getvalue()
    assert stream.getvalue().endswith(" \r" if is_terminal else " s left\n")
    assert progress.status_line(4) == "Working: 4 s"


def test_a_result_erases_the_progress_line(capsys):
    with guarded_output():
        redraw("Working")
        print("Warning", file=sys.stderr)
    assert capsys.readouterr().err == "\rWorking\r       \rWarning\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JPALT_CACHE", str(tmp_path / "cache"))
    return cache.folder()


def test_a_damaged_entry_counts_as_none_and_is_replaced(folder):
    cache.store("key", b"code" * 50)
    (entry,) = folder.iterdir()
    assert (cache.load("key"), cache.load("other")) == (b"code" * 50, None)
    for length in (100, 0):
        entry.write_bytes(entry.read_bytes()[:length])
        assert cache.load("key") is None
    cache.store("key", b"again")
    assert cache.load("key") == b"again"


def test_the_entries_longest_unused_make_room_and_nothing_else_does(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    (folder / "notes.txt").write_bytes(bytes(9000))
    cache.store("used", bytes(1000)), cache.store("unused", bytes(1000))
    for path in folder.iterdir():
        os.utime(path, (1, 1))
    cache.load("used"), cache.store("new", bytes(1000))
    assert [cache.load(key) is not None for key in ("used", "unused", "new")] == [True, False, True]
    assert (folder / "notes.txt").exists()


@pytest.mark.posix("the modes of files")
@pytest.mark.parametrize(("which", "mode"), [(".", 0o777), (".", 0o1777), (".", 0o770), ("..", 0o777)])
def test_a_cache_that_others_can_write_to_is_not_used(folder, which, mode):
    cache.store("key", b"code")
    (folder / which).chmod(mode)
    with pytest.warns(jp.JpaltWarning, match="others can write"):
        assert cache.load("key") is None


def test_a_truncated_entry_of_jax_is_made_again(folder):
    script = """
import jpalt.cli.app as cli

@cli.app.command()
def double():
    import jax
    print(jax.jit(lambda x: 2 * x)(21))

cli.main(["double"])
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def command():
        done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
        assert (done.stdout, done.stderr) == ("42\n", "")

    command()
    (entry,) = folder.glob("*lambda*-cache")
    whole = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: whole // 2])
    command()
    assert entry.stat().st_size > 0.9 * whole
