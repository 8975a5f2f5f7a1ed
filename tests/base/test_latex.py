"""Every result as LaTeX: its figures, its users' text, and its pages under pdflatex."""

import math

import numpy as np
import pytest
from shared_examples import EXPONENTIAL, SOLAR

import jpalt as jp
from jpalt.base.tabular import Table, Tabular

HOSTILE = "50% & \\input{x} $_^ \x01\\def\x01\n\n#~ \\\\[1]"


class Given(Tabular):
    def __init__(self, columns, title="Given", notes=()):
        self.table = Table(title, columns, notes)

    def _table(self):
        return self.table


def test_each_figure_has_its_digits_and_a_criterion_two_decimals():
    columns = {"quantity": ["a", "b", "c"], "estimate": [1234.56, -1.23456e-9, math.nan], "aic": [123456.789, 0.0, 1]}
    latex = Given(columns | {"count": [1234567, 0, 2], "reliable": np.array([True, False, True])}).to_latex()
    assert "a & 1235 & 123456.79 & 1234567 & yes" in latex
    assert r"b & $-1.23{\times}10^{-9}$ & 0.00 & 0 & no" in latex
    assert "c & -- &" in latex


def test_labels_a_caption_and_a_name():
    latex = Given({"quantity": ["rate"], "estimate": [0.5]}).to_latex(
        digits=2, labels={"rate": r"$\lambda$", "estimate": "MLE"}, caption="At 5% of $t$", name="own"
    )
    for expected in (r"$\lambda$ & 0.50 \\", "quantity & MLE", r"\caption{At 5\% of $t$}\label{tab:own}"):
        assert expected in latex


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"labels": {"rat": "r"}}, "Did you mean 'rate'"),
        ({"labels": {"rate": r"$\input{x}$"}}, "cannot be set"),
        ({"caption": r"$\def\a{}$"}, "cannot be set"),
        ({"name": r"a}\input{x"}, "letters, digits and hyphens"),
        ({"digits": 0}, "digits"),
    ],
)
def test_bad_options_are_refused(options, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        Given({"rate": [1.0]}).to_latex(**options)


def test_users_text_stays_text():
    latex = Given({HOSTILE: [HOSTILE], "n": [1]}, HOSTILE, [HOSTILE]).to_latex()
    assert r"\input" not in latex and r"\def" not in latex.partition(r"\begin{table}")[2]


def test_results_of_every_shape_fit_their_pages(compiled):
    fit = jp.fit(EXPONENTIAL, SOLAR)
    results = [
        fit,
        fit.interval("acceleration"),
        fit.goodness_of_fit(0),
        fit.acceleration_test(),
        jp.compare(SOLAR, [jp.Exponential], ["time", None]),
        jp.kaplan_meier(SOLAR),
        jp.load_dataset("device_a"),
        jp.list_datasets(),
        Given({HOSTILE: [HOSTILE], "n": [1], "word": ["[*]"]}, HOSTILE, [HOSTILE]),
        Given({"empty": []}),
        Given({"only": ["text"]}),
        Given({f"column_{place}": np.geomspace(1e-9, 1e9, 60) for place in range(14)}),
    ]
    latex = "\n\\clearpage\n".join(each.to_latex(name=f"t{place}") for place, each in enumerate(results))
    for size, preamble in ((10, ""), (12, r"\usepackage{booktabs}")):
        assert "multiply" not in compiled(latex, size, preamble)
