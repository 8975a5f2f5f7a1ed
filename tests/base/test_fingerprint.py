import functools
import subprocess
import sys

import jax
import pytest

from jpalt.base.fingerprint import fingerprint

SOURCE = """
import numpy as np
from scipy import stats
TRIM, WEIGHTS, KINDS, LAW = 0.1, np.ones(3), {"a", "b", "c"}, stats.gamma(2)
calls, counts = [], {"calls": 0}
class Shrink:
    def __init__(self, by): self.by, self.calls = by, 0
    def __call__(self, x):
        self.calls += 1
        return x * self.by
shrink = Shrink(0.9)
def helper(x): return x - 1 if x < 9 else helper(x - 1)
def method(x, power=2):
    calls.append(x)
    counts["calls"] += 1
    return shrink(helper(x)) ** power + TRIM + len(KINDS) + LAW.mean() + np.sum([each * 4 for each in WEIGHTS])
"""


def method_in(source):
    namespace = {"__name__": "mine"}
    exec(source, namespace)
    return namespace["method"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.1", "0.2"),
        ("ones", "zeros"),
        ('"c"}', '"d"}'),
        ("gamma(2)", "gamma(3)"),
        ("Shrink(0.9)", "Shrink(0.8)"),
        ("x * self.by", "x / self.by"),
        ("return x - 1", "return x + 1"),
        ("power=2", "power=3"),
        ("each * 4", "each * 5"),
        ("np.sum", "np.prod"),
    ],
)
def test_any_change_of_what_is_computed_shows(old, new):
    assert fingerprint(method_in(SOURCE.replace(old, new))) != fingerprint(method_in(SOURCE))


def test_comments_docstrings_and_earlier_calls_do_not_count():
    method = method_in("\n\n" + SOURCE.replace("    calls.append", '    "Mine."\n    # A log.\n    calls.append'))
    method(3.0)
    assert fingerprint(method) == fingerprint(method_in(SOURCE))


def test_wrappers_are_looked_through():
    first, second = (method_in(SOURCE.replace("0.1", trim)) for trim in ("0.1", "0.2"))
    assert fingerprint(jax.jit(first)) != fingerprint(jax.jit(second))
    assert fingerprint(functools.partial(first, power=1)) != fingerprint(functools.partial(first, power=3))


def test_another_process_agrees():
    source = SOURCE.replace("from scipy import stats", "").replace("stats.gamma(2)", "np.ones(2)")
    script = f"{source}\nfrom jpalt.base.fingerprint import fingerprint\nprint(fingerprint(method))"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == fingerprint(method_in(source))
