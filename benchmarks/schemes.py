"""What drawing a test costs beside fitting it, in CPU time. Run it as `python -m benchmarks.schemes [WORD ...]`."""

from __future__ import annotations

import functools
import sys
import time
from collections.abc import Callable

import jpalt as jp

MODEL, PARAMS = jp.Model(jp.Weibull), {"shape": 1.5, "scale": 2.0, "acceleration": 2.0}
REPLICATES = 1 << 16
TIMES, SHARES = [0.5, 1.0, 1.4, 1.9], [0.25, 0.25, 0, 1]
SCHEMES = {
    "progressive": jp.Scheme([1] * 20),
    "time limit": jp.Scheme([1] * 20, time_limit=1.5),
    "adaptive": jp.Scheme([1] * 20, removals_until=0.6),
    "unified": jp.Scheme([1] * 20, time_limit=1.8, min_failures=12, min_time=1.5),
    "binomial": jp.Scheme.binomial(40, 20, 0.2),
    "set times": jp.Scheme.timed(40, TIMES, shares=SHARES),
    "inspected": jp.Scheme.timed(40, TIMES, shares=SHARES, inspected=True),
    "inspected, 10,000 units": jp.Scheme.timed(10_000, TIMES, shares=SHARES, inspected=True),
    "inspected groups of 4": jp.Scheme.timed(40, TIMES, shares=SHARES, inspected=True, group_size=4),
}


def microseconds(work: Callable[[], object]) -> float:
    """For one replicate, in the best of three runs, of which the first compiles."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds) / REPLICATES * 1e6


def main() -> None:
    for name, scheme in SCHEMES.items():
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            draw = functools.partial(jp.simulate, MODEL, PARAMS, jp.Plan.step_stress(scheme, 1.0), REPLICATES)
            drawing, fitting = microseconds(draw), microseconds(functools.partial(jp.fit, MODEL, draw()))
            print(f"{name}: {drawing:.2f} us to draw, {fitting:.2f} us to fit, {drawing / fitting:.2f} of a fit.")


if __name__ == "__main__":
    main()
