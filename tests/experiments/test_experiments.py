import math
import multiprocessing
import re
import shutil
import sys
from concurrent.futures import as_completed
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

# The experiments are not installed with the library.
sys.path.insert(0, str(Path(__file__).parents[2]))

import jpalt as jp
from experiments import PAPERS, pages, running, verdicts
from experiments.__main__ import main
from experiments.measures import TOLERANCE, figures
from experiments.one_at_a_time import Future, gied_cdf, prediction_rows, quantiles
from experiments.plans import printed_split
from experiments.real_tests import failure_times, step_stress_tests
from experiments.running import HERE, QUICK_REPLICATES, Run

TRUTH = {"shape": 3.67, "scale": 3.5, "acceleration": 1.4}
SCHEME = jp.Scheme([1, 2, 0, 2, 1, 1, 0, 0, 5, 0], group_size=5)


def published():
    return [path for path in HERE.rglob("*") if path.is_file() and not {"runs", "__pycache__"} & set(path.parts)]


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    out, before = tmp_path_factory.mktemp("quick"), {path: path.read_bytes() for path in published()}
    assert main(["--quick", "--out", str(out)]) == 0
    assert before == {path: path.read_bytes() for path in published()}
    return out


@pytest.mark.parametrize("paper", PAPERS)
def test_a_quick_run_gives_every_summary_page_and_figure(quick, paper):
    names = {path.name for path in (HERE / paper / "results").iterdir()}
    assert {path.name for path in (quick / paper / "results").iterdir()} == names
    assert set(pages.Results(paper, quick)["study"]["replicates"]) == {QUICK_REPLICATES}
    assert (quick / paper / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert re.search(r"\| (reproduced|differs) \|", (quick / paper / "README.md").read_text(encoding="utf-8"))
    assert f"({paper}/README.md)" in (quick / "README.md").read_text(encoding="utf-8")


def test_the_worked_examples_match_independent_values(quick):
    example = pages.Results("shafay2022", quick)["example"].set_index(["point", "target"])["estimate"]
    assert list(example["maximum"].iloc[:3]) == pytest.approx([0.41217, 1.39021, 1.08664], abs=2e-5)
    assert list(example["printed"].iloc[3:]) == pytest.approx([0.9280, 0.1317, -30.3701], abs=1e-4)
    poison = pages.Results("prakash2021", quick)["complete_fit"].iloc[0]
    assert [poison["distance"], poison["classical_p_value"]] == pytest.approx([0.1440, 0.2724], abs=1e-4)


def test_a_stopped_run_redoes_only_what_is_missing(quick, tmp_path):
    folder = shutil.copytree(quick / "prakash2018_gompertz", tmp_path / "prakash2018_gompertz")
    lost, *kept = sorted((folder / "runs" / "real").iterdir())
    stamps = [path.stat().st_mtime_ns for path in kept]
    for path in (lost, folder / "runs" / "study" / "summary.csv", *(folder / "results").iterdir()):
        path.unlink()
    assert main(["--quick", "--out", str(tmp_path), folder.name]) == 0
    assert stamps == [path.stat().st_mtime_ns for path in kept]
    for name in ("results/study.csv", "results/real.csv", "README.md"):
        assert (folder / name).read_bytes() == (quick / folder.name / name).read_bytes()


def test_the_published_pages_follow_from_the_published_summaries():
    built = {paper: pages.build(paper, HERE) for paper in PAPERS}
    for paper, page in built.items():
        assert pages.text(paper, page) == (HERE / paper / "README.md").read_text(encoding="utf-8")
        assert verdicts.NOT_RUN not in {each.verdict for each in page.verdicts}
    assert pages.overview(built, HERE) == (HERE / "README.md").read_text(encoding="utf-8")
    assert sum(path.stat().st_size for path in published()) < 5e6


@pytest.mark.parametrize("path", sorted(HERE.glob("*/*.toml")), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_the_published_summaries_have_the_replicates_of_their_specification(path):
    replicates = Run(path.parent.name, HERE).specification(path.stem, ())["replicates"]
    assert set(pages.Results(path.parent.name, HERE)[path.stem]["replicates"]) == {replicates}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--quick", "--out", str(HERE)], "would overwrite"),
        (["--replicates", "5"], "would overwrite"),
        (["--replicates", "0"], "2 or more"),
        (["prakash1999"], "Choose from shafay2022"),
    ],
)
def test_a_mistake_stops_the_command_before_any_work(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert message in capsys.readouterr().err


def test_tests_made_from_exponential_lives_have_exponential_spacings():
    lives, scheme = stats.expon.ppf((np.arange(4000) + 0.5) / 4000), jp.Scheme([3, 0, 2, 1], group_size=2)
    times = failure_times(lives, scheme, np.asarray, 3000, (1,))
    assert (np.diff(times, prepend=0) * [20, 12, 10, 4]).mean(0) == pytest.approx(1, abs=0.07)


def test_stress_shortens_life_past_the_change_and_the_limit_censors_it():
    (data,) = step_stress_tests(np.array([9.0, 1.0, 4.0]), jp.Scheme.type1(3, 5), 2.0, 2.0, 2, (1,))
    assert data.time.tolist() == [[1, 3, 5]] * 2
    assert data.failed.tolist() == [[1, 1, 0]] * 2


def test_five_failures_follow_the_printed_split_on_average():
    # In a complete sample of 10, that is the median life.
    median = -3.5 / math.log(1 - 0.5 ** (1 / 3.67))
    assert printed_split(TRUTH, jp.Scheme.complete(10)) == pytest.approx(median, rel=1e-5)


def test_the_papers_bounds_match_an_integral_of_the_marginal_density():
    model, shares = jp.Model(jp.GIED), np.array([0.0005, 0.05, 0.95])
    data = jp.simulate(model, TRUTH, jp.Plan.step_stress(SCHEME, 0.75), QUICK_REPLICATES, seed=1)
    priors = {"shape": "Gamma(1.25, 1)", "scale": "Gamma(1.25, 1)", "acceleration": "ReciprocalPrior"}
    # In a far tail, the density on the experiments' own coarse grid is below its error, and no yardstick.
    posterior, fine = (jp.posterior(model, data, priors, tolerance=each) for each in (TOLERANCE, 1e-7))
    logs, step = np.linspace(-9, 3, 150, retstep=True)
    for name in ("shape", "scale"):
        weights = fine.density(name, np.exp(logs)) * np.exp(logs) * step
        times = quantiles(posterior, gied_cdf, name, TRUTH, shares)
        values = TRUTH | {name: np.exp(logs)}
        survival = (1 - np.exp(-values["scale"] / times[..., None])) ** values["shape"]
        reached = ((1 - survival) * weights[:, None]).sum(-1)
        assert reached[posterior.proper] / shares == pytest.approx(1, rel=0.02)
    rows = pd.DataFrame(prediction_rows([posterior], gied_cdf, TRUTH, [Future("third", 3, 10)]))
    exact = pages.where(rows, method="papers_acceleration")
    assert list(exact["coverage"]) == pytest.approx([0.9, 0.95, 0.99], abs=1e-4)


def test_errors_of_a_mean_and_a_median_match_normal_theory():
    found = figures("", np.append(stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000), np.nan))
    assert [found["mean_mcse"], found["median_mcse"]] == pytest.approx([0.01, 0.01 * math.sqrt(math.pi / 2)], rel=0.01)


@pytest.mark.parametrize(
    ("ours", "verdict", "evidence"),
    [
        ([1.05, 2.1, 9.0], "reproduced", "2 of 2"),
        ([1.05, 9.0, 2.1], "reproduced", "2 of 2"),
        ([1.05, 2.3, math.inf], "differs", "1 of 2"),
        ([1.05, math.nan, math.nan], "reproduced", "1 more have no estimator"),
        ([1.5, math.nan, math.nan], "partly defined", "0 of 1 values agree; 1 more have no estimator"),
        ([math.nan] * 3, "not defined", "None of the 2"),
    ],
)
def test_a_table_is_judged_on_the_best_reading_of_each_value(ours, verdict, evidence):
    printed = pd.DataFrame({"scheme": ["a", "b"], "printed": [1.0, 2.0]})
    found = verdicts.table("Table", printed, pd.DataFrame({"scheme": ["a", "b", "b"], "ours": ours}))
    assert found.verdict == verdict
    assert evidence in found.evidence


@pytest.mark.parametrize(
    ("method", "widest", "verdict"), [("log", 1.06, "inconsistent"), ("log", 1.6, "differs"), ("t", 1.06, "differs")]
)
def test_only_log_intervals_that_grow_too_little_with_the_level_are_inconsistent(method, widest, verdict):
    labels = pd.DataFrame({"method": method, "level": [0.9, 0.99]})
    printed, ours = labels.assign(printed=[1, widest]), labels.assign(median_length=[5, 9])
    assert verdicts.length_table("Table", printed, ours, "method").verdict == verdict


def test_no_log_interval_grows_by_less_than_the_least_ratio():
    errors = np.geomspace(1e-5, 10, 50)
    ratios = np.sinh(stats.norm.ppf(0.995) * errors) / np.sinh(stats.norm.ppf(0.95) * errors)
    assert ratios.min() == pytest.approx(verdicts.LEAST_RATIO, rel=1e-9)


def test_a_claim_is_judged_on_its_share_of_comparisons():
    wide = pd.DataFrame({"a": [1, 1, 3], "b": [2, 3, 2], "c": [3, 2, 1]})
    assert verdicts.rising(wide).tolist() == [True, False, False]
    assert verdicts.winners(wide, 0) == "a 2, c 1"
    least = verdicts.ranked(wide, "a", 0)
    assert verdicts.claim("", least).verdict == "differs"
    assert verdicts.claim("", least, share=verdicts.MOST).verdict == "reproduced"
    assert verdicts.claim("", [True, False], share=verdicts.MOST).verdict == "differs"


def test_a_killed_worker_ends_the_run_with_advice(monkeypatch, tmp_path, capsys):
    def kill_one(futures):
        multiprocessing.active_children()[0].kill()
        return as_completed(futures)

    monkeypatch.setattr(running, "core_count", lambda: 2)
    monkeypatch.setattr(running, "as_completed", kill_one)
    assert main(["shafay2022", "prakash2021_grid", "--quick", "--out", str(tmp_path)]) == 2
    assert "a worker was killed" in capsys.readouterr().err
    assert not multiprocessing.active_children()
