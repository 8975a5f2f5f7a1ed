"""The tables of a paper: their figures against summary.csv, and their pages under pdflatex."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jpalt as jp
from jpalt.base.typesetting.markup import as_latex, as_plain, read_label
from jpalt.studies.sweep import Sweep
from jpalt.studies.tables import journal_tables
from jpalt.studies.tables.labels import removals_of, rules_of

GREEK, AWKWARD = "τ=1, R≥2", "[50%] & <b>|x_1 \\input{é} $x²"
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)
TOKENS = st.sampled_from(
    [*"ax1+=,^_'{}{}%#&~|", "β", "≥", r"\hat", r"\frac", r"\tau ", r"\log ", r"\,", r"\input", "\\"]
)


@pytest.fixture(scope="module")
def study(small, tmp_path_factory):
    schemes = {GREEK: {"removals": "4, 0*5"}, AWKWARD: {"removals": [2, 0, 1, 0, 0, 2], "time_limit": 3}}
    specification = small(schemes=schemes, levels=[0.9, 0.95], targets=["rate", "acceleration", "reliability(0.5)"])
    return jp.run_study(specification, tmp_path_factory.mktemp("tables"))


@pytest.fixture(scope="module")
def written(study):
    return pd.read_csv(study.folder / "summary.csv")


def panels(markdown):
    """Each panel of each table, as a frame of text under its heading."""
    found = {}
    for number, table in enumerate(markdown.split("**Table ")[1:], 1):
        for heading, body in re.findall(r"\*\*(.+)\*\*\n\n((?:\|.*\n)+)", table):
            header, _, *rows = (re.split(r" (?<!\\)\| ", line[2:-2]) for line in body.splitlines())
            found[number, heading] = pd.DataFrame(rows, columns=header)
    return found


def test_a_row_for_each_setting_and_each_estimator_once(study, written):
    found = panels(study.tables().to_markdown())
    estimates = found[1, "rate (true value 1)"]
    assert list(estimates) == ["acceleration", "Scheme", "$n$", "$m$", "$R$", "MLE: Bias", "MLE: MSE"]
    assert estimates.iloc[0, :5].tolist() == ["2", GREEK, "10", "6", r"(4, 0\*5)"]
    rows = written.query("target == 'rate' and level == 0.9").sort_values("acceleration", kind="stable")
    np.testing.assert_allclose(estimates["MLE: Bias"].str.rstrip("†‡").astype(float), rows.bias[::2], atol=5.1e-4)
    intervals = found[2, "rate (true value 1); 90% intervals"]
    for name, method in (("Wald", "wald"), ("Log-Wald", "log")):
        shown = intervals[f"{name}: CP"].str.rstrip("‡").tolist()
        assert shown == [f"{each:.3f}" for each in rows.coverage[rows.method == method]]
    assert [number for number, _ in found] == [1] * 3 + [2] * 6


def test_the_caption_counts_what_is_left_out(study, written):
    markdown, most = study.tables().to_markdown(), 600 - written.estimates.min()
    assert (
        f"from 600 replicates. Replicates with no estimate are left out: in one setting at most {most} (MLE)"
        in markdown
    )
    marked = sum(frame["MLE: Bias"].str.contains("‡").sum() for (n, _), frame in panels(markdown).items() if n == 1)
    assert 0 < marked == (written.query("method == 'log' and level == 0.9").estimates < 570).sum()
    assert "time limit 3" in markdown and "Exponential lifetime" in markdown


def test_the_workbook_holds_numbers_and_no_formula(study, written, tmp_path):
    labels = {"rate": r"$\hat\lambda_1$", GREEK: "=1+1"}
    page = openpyxl.load_workbook(study.tables(labels=labels, errors=True).save(tmp_path / "t.xlsx"))["Estimates"]
    first = written.query("target == 'rate'").iloc[0]
    assert page["A4"].value == "λ\u0302₁ (true value 1)" and (page["B5"].value, page["B5"].data_type) == ("=1+1", "s")
    assert [cell.value for cell in page[5][5:7]] == pytest.approx([first.bias, first.bias_mcse], rel=1e-13)


def test_decimals_line_up(study):
    latex = study.tables("mse").to_latex()
    cells = re.findall(r"& ([\d.]+)(?:\\rlap\{.*?\$\})?(?:\\phantom\{([.0]+)\})? \\\\", latex)
    assert len(cells) == 12 and len({len((shown + unseen).partition(".")[2]) for shown, unseen in cells}) == 1


@pytest.mark.parametrize(
    ("size", "preamble"), [(10, ""), (11, r"\usepackage{booktabs}"), (12, r"\usepackage{booktabs}")]
)
def test_tables_fit_an_article(study, compiled, size, preamble):
    labels = {"rate": r"$\lambda$", "acceleration": r"$\frac{\beta_1^{2}}{\sqrt{n}}$ in \$", "log": "W" * 40}
    every = study.tables(["mean", "median", "bias", "mse", "coverage", "mean_length"], labels=labels, errors=True)
    assert every.to_latex().count("(continued)") > 2
    compiled(study.tables().to_latex() + every.to_latex().replace("tab:", "all:"), size, preamble)


def test_a_large_and_unruly_study_is_split_and_loses_no_figure(study, compiled):
    """Eight methods, 80 settings with long names and removals, and figures from 1e-12 to infinity."""
    generator, names = np.random.default_rng(0), [f"{'WIDE name ' * (i % 4)}{'m' * i}{i}" for i in range(20)]
    schemes = {
        name: {"removals": generator.integers(0, 30, 3 + 2 * i).tolist(), "time_limit": 2}
        for i, name in enumerate(names)
    }
    methods = [
        "wald",
        "log",
        "profile",
        "calibrated",
        "spacings_log",
        "bootstrap_t",
        "bootstrap_bca",
        "credible_shortest",
    ]
    grid = pd.MultiIndex.from_product(
        [[1, 2], [0.5, 1e-7], names, methods], names=["rate", "change_time", "scheme", "method"]
    )
    summary = study.summary.iloc[[0] * len(grid)].reset_index(drop=True).assign(**grid.to_frame(index=False))
    wild = generator.choice([1e-12, 1e-3, 1, 1, 1, 4e3, 1e250, np.inf, np.nan], (3, len(grid))) * generator.lognormal(
        size=len(grid)
    )
    summary = summary.assign(cell=summary.index // 8, bias=-wild[0], mse=wild[1], mean_length=wild[2], coverage=0.875)
    summary = summary.assign(dominated="mse mean_length", estimates=100)
    tables = {"mle": {"intervals": methods[:4]}, "spacings": {}, "bootstrap": {"intervals": ["t", "bca"]}}
    tables |= {"bayes": {"intervals": "shortest"}, "schemes": schemes}
    manifest = {"specification": Sweep(study.manifest["specification"] | tables).stored}
    large = SimpleNamespace(axes=study.axes, manifest=manifest, cells=range(90), labels={})
    latex = journal_tables(large, summary).to_latex()
    assert latex.count("& 0.875") == len(grid) and "10 unfinished settings" in latex
    assert all(name in latex for name in ("MPS", "Posterior median", "Log-Wald, MPS"))
    for size in (11, 12):
        compiled(latex, size, r"\usepackage{booktabs}")


def test_every_label_that_is_accepted_compiles(compiled):
    accepted = set()

    @SEEDED
    @given(st.lists(st.lists(TOKENS, min_size=1, max_size=6), min_size=16, max_size=16))
    def collect(labels):
        for tokens in labels:
            try:
                accepted.add(as_latex(read_label(f"${''.join(tokens)}$")))
            except jp.InputError:
                continue

    collect()
    assert len(accepted) > 50 and not any("input" in each for each in accepted)
    letters = "αςωΑΓΩµ≤≥≠±×∞°²₁ñøßÅçő“”—…"  # noqa: RUF001
    compiled("\n\n".join([*sorted(accepted), as_latex(letters)]))


def test_schemes_with_several_arms_are_described():
    arms = [{"removals": [0] * 5, "levels": [2]}, {"units": 9, "failures": 4, "removal_chance": 0.2, "levels": [3]}]
    assert removals_of({"arms": arms}) == "(0*5); random"
    assert re.fullmatch("arm 1, 5 units.*stress=2; arm 2, 9 units.*chance 0.2; stress=3", rules_of({"arms": arms}))


def test_mathematics_in_plain_text():
    labels = (r"$\hat{\beta}$", r"$t_{0.1}^2$ in \$", r"$\frac{a+b}{2}$", r"$\Phi(x) \le 1$")
    assert [as_plain(read_label(each)) for each in labels] == ["β\u0302", "t_(0.1)² in $", "(a+b)/2", "Φ(x)≤1"]


def test_a_letter_that_pdflatex_lacks_is_not_lost_in_silence(study):
    with pytest.warns(jp.JpaltWarning, match="pdflatex has no '小'"):
        assert "U+5C0F" in study.tables(labels={"rate": "小"}).to_latex()


def test_a_folder_of_the_first_format_with_drawn_values_and_risks():
    found = panels(jp.load_study(Path(__file__).parents[1] / "format1").tables().to_markdown())
    (frame,) = (frame for (number, heading), frame in found.items() if number == 1 and heading.startswith("acc"))
    assert frame["MLE: Risk, LINEX($0.5$)"].tolist() == ["4.50", "\u2013"]
    assert frame["MLE: Bayes risk, LINEX($0.5$)"].tolist() == ["\u2013", "144‡"]


def test_the_command(study, jpalt_command, tmp_path):
    options = ("--journal", "--label", f"{GREEK}=$R=2$", "--where", "level=0.9")
    expected = study.tables(labels={GREEK: "$R=2$"}, where={"level": 0.9})
    assert jpalt_command("summarise", study.folder, *options).out == expected.to_markdown()
    assert jpalt_command("summarise", study.folder, *options, "--out", tmp_path / "t.tex").code == 0
    assert (tmp_path / "t.tex").read_text() == expected.to_latex()
    jpalt_command("summarise", study.folder, "--out", tmp_path / "t.xlsx")
    assert openpyxl.load_workbook(tmp_path / "t.xlsx").sheetnames == ["Estimates", "Intervals"]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (("--journal", "--label", r"rate=$\input{x}$"), r"\input is not among"),
        (("--journal", "--label", "rate=$x"), "without its partner"),
        (("--journal", "--label", "rate=$x^^5c$"), "needs an argument"),
        (("--journal", "--label", "rat=x"), "Did you mean 'rate'"),
        (("--journal", "--label", "rate"), "NAME=TEXT"),
        (("--journal", "--column", "risk"), "have no risk"),
        (("--journal", "--column", "estimates"), "Unknown figure"),
        (("--journal", "--digits", 0), "digits is 0"),
        (("--journal", "--format", "csv"), "no CSV form"),
        (("--errors",), "Add --journal"),
        (("--format", "xlsx"), "--out tables.xlsx"),
        (("--format", "latex", "--out", "spec.toml"), "must end in .tex"),
    ],
)
def test_bad_input(study, jpalt_command, options, complaint):
    outcome = jpalt_command("summarise", study.folder, *options)
    assert (outcome.code, outcome.out) == (2, "") and complaint in outcome.err


def test_the_studys_own_summary_is_never_replaced(study, jpalt_command):
    assert "own summary" in jpalt_command("summarise", study.folder, "--out", study.folder / "summary.csv").err
