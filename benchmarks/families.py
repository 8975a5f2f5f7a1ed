"""jpalt beside a SciPy loop, across families and designs. Run it as `python -m benchmarks.families [WORD ...]`."""

from __future__ import annotations

import argparse
import sys
from functools import partial

import numpy as np

import jpalt as jp
from benchmarks.cases import CASES, Case
from benchmarks.measuring import best_seconds

SAMPLES = 1 << 17
SCIPY_SAMPLES = 200
SAME_HEIGHT = 1e-5
# The benchmark fails if SciPy finds a higher point, of which jpalt gave no warning, in more than this share of samples.
MOST_BEATEN = 0.01


def measure(case: Case) -> float:
    """Print a case's line, and return the share of its maxima that SciPy beat."""
    samples = SAMPLES // case.thinning
    data = case.draw(samples)
    runs = {
        "jpalt": partial(jp.fit, case.model, data, case.fixed),
        "scipy": partial(case.scipy_loop, data[:SCIPY_SAMPLES]),
    }
    fit = runs["jpalt"]()
    is_maximum = (fit.converged & ~fit.higher_at_boundary)[:SCIPY_SAMPLES]
    lead = (fit.log_likelihood[:SCIPY_SAMPLES] - runs["scipy"]())[is_maximum]
    seconds = best_seconds(runs | {"draw": partial(case.draw, samples)}, turns=4)
    ours = samples / seconds["jpalt"]
    theirs = SCIPY_SAMPLES / seconds["scipy"]
    rates = f"{ours:13,.0f}{theirs:14,.0f}{ours / theirs:7,.0f}"
    agreement = f"{np.mean(np.abs(lead) < SAME_HEIGHT):8.1%}{np.mean(lead >= SAME_HEIGHT):8.1%}"
    print(f"{case.name:30}{rates}{1 - fit.converged.mean():12.1%}{agreement}{seconds['draw'] / seconds['jpalt']:12.2f}")
    return float(np.mean(lead <= -SAME_HEIGHT))


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases whose names hold one of these")
    words = parser.parse_args().words
    rates = f"{'':30}{'jpalt fits/s':>13}{'SciPy fits/s':>14}{'ratio':>7}"
    print(f"{rates}{'no maximum':>12}{'agree':>8}{'higher':>8}{'draw / fit':>12}")
    beaten = [measure(case) for case in CASES if not words or any(word in case.name for word in words)]
    print("Of the samples with a maximum: those where the log-likelihoods agree to 1e-5, and where jpalt's is higher.")
    return any(share > MOST_BEATEN for share in beaten)


if __name__ == "__main__":
    sys.exit(main())
