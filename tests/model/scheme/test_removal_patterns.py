"""Removal patterns with groups, and in terms of the units n and the failures m."""

import contextlib
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jpalt as jp
from jpalt.model.scheme.removal_patterns import parse_removals, removals_for_size


def test_a_count_that_is_repeated_no_times_is_questioned_where_it_was_written():
    with pytest.warns(jp.JpaltWarning, match=r'For 9 zeros, write "0\*9"') as caught:
        assert jp.Scheme("5, 9*0").units == 6
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert jp.Scheme("5, 0*0").units == 6
        assert removals_for_size("n-m, 1*(m-1)", units=4, failures=1) == [3]


def test_groups_repeat_and_nest():
    assert parse_removals("((2, 0)*2, 1)*2 [0*2]*1") == [2, 0, 2, 0, 1] * 2 + [0, 0]


@pytest.mark.parametrize(
    ("text", "removals"),
    [
        ("n-m, 0*(m-1)", [8, 0, 0, 0]),
        ("(0*(m - 1), n - m)", [0, 0, 0, 8]),
        ("(4, 0)*(m/2)", [4, 0, 4, 0]),
        ("((n-m)/2, 0)*m/2", [4, 0, 4, 0]),
        ("(n/m-1)*m", [2, 2, 2, 2]),
        ("(2*m)", [2, 2, 2, 2]),
        ("n-2m+1, 1*(m-1)", [5, 1, 1, 1]),
        ("(n-2*m+1) 1*(m-1)", [5, 1, 1, 1]),
        ("8, 0*3", [8, 0, 0, 0]),
    ],
)
def test_a_pattern_in_n_and_m(text, removals):
    assert removals_for_size(text, units=12, failures=4) == removals


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("(2, 0)*(m/2)", "n = 12 and m = 5.* holds 2.5"),
        ("m-n, 0*(m-1)", "n = 12 and m = 5.* holds -7"),
        ("n, 0*(m-1)", "n = 12 and m = 5.* 5 entries that add up to 12.* n - m = 7"),
        ("n/(m-5)", "n = 12 and m = 5.* divides by zero"),
        ("n-m, 4*0", r'write "0\*4"'),
        ("(" + "n*" * 900 + "n), 0", "too large"),
        ("((0, 0)*9999999)*9999999, m", "at most 10,000,000"),
        ("(" * 500 + "m" + ")" * 500, "not a pattern"),
        ("m, __import__('os')", "not a pattern"),
        ("m**m", "not a pattern"),
    ],
    ids=range(10),
)
def test_a_pattern_that_does_not_suit_a_size_is_refused(text, complaint):
    with pytest.raises(jp.InputError, match=complaint):
        removals_for_size(text, units=12, failures=5)


def test_n_and_m_need_a_size():
    with pytest.raises(jp.InputError, match=r"plan\.sizes"):
        jp.Scheme("n-m, 0*(m-1)")


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.lists(st.sampled_from([*"nm012()[],*/+- ", "9" * 16, "9" * 17]), max_size=14).map("".join))
def test_any_text_adds_up_or_is_refused(text):
    with contextlib.suppress(jp.InputError):
        removals = removals_for_size(text, units=4, failures=2, most=100)
        assert (len(removals), sum(removals)) == (2, 2)
        assert min(removals) >= 0
