"""How often a converged fit is not the maximum, on small designs. Run it as `python -m benchmarks.peaks`."""

from __future__ import annotations

import argparse
import itertools

import jax
import numpy as np

import jpalt as jp
from benchmarks import dense_search
from jpalt.likelihood.fitting import SEARCHES

TRUTHS = {
    "Weibull": (1.5, 2.0),
    "Exponential": (0.5,),
    "LogNormal": (0.5, 0.8),
    "LogLogistic": (2.0, 1.5),
    "GIED": (0.8, 2.0),
    "Gompertz": (1.0, 0.3),
    "BurrXII": (1.4, 0.9),
    "ScaledBurrXII": (1.0, 2.0, 1.5),
}
LEVELS = [300.0, 330.0, 360.0]
# Each law, with values that make its highest factor about 3.
LAWS = {
    "none": (None, (2.0,)),
    "FreeFactors": (jp.FreeFactors(LEVELS), (1.7, 3.0)),
    "Arrhenius": (jp.Arrhenius(300.0), (0.17,)),
    "InversePower": (jp.InversePower(300.0), (6.0,)),
    "LogLinear": (jp.LogLinear(300.0), (0.018,)),
}
SCHEME = jp.Scheme([4, 2, 4, 3, 2] * 2)
MARGIN = 1e-3


def draw(model: jp.Model, params: dict[str, float], samples: int, seed: int) -> jp.Data:
    """Tests of 10 failures among 40 units, whose stress first changes when 2% to 25% of units would have failed."""
    shares = np.random.default_rng(seed).uniform(0.02, 0.25, samples)
    with jax.enable_x64(True):
        first = np.asarray(jax.jit(lambda u: model.time_at(params, u))(-np.log1p(-shares)))
    if model.has_levels:
        return jp.simulate(model, params, jp.Plan.of((SCHEME, jp.Stress(LEVELS, np.outer(first, [1, 1.3])))), seed=seed)
    return jp.simulate(model, params, jp.Plan.step_stress(SCHEME, first), seed=seed)


def setting(family: str, effect: str, law: str) -> tuple[jp.Model, dict[str, float], list[list[float]]]:
    """The model, its true values, and each step's features, scaled so that the largest is 1."""
    model = jp.Model(getattr(jp, family), effect, LAWS[law][0])
    features = {
        "none": [[0.0], [1.0]],
        "FreeFactors": [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]],
        "Arrhenius": [[(1 / 300 - 1 / x) / (1 / 300 - 1 / 360)] for x in LEVELS],
        "InversePower": [[np.log(x / 300) / np.log(1.2)] for x in LEVELS],
        "LogLinear": [[(x - 300) / 60] for x in LEVELS],
    }
    return model, dict(zip(model.parameters, TRUTHS[family] + LAWS[law][1], strict=True)), features[law]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4000, help="for each family, effect and law")
    parser.add_argument("--families", nargs="+", default=list(TRUTHS))
    parser.add_argument("--laws", nargs="+", default=list(LAWS))
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--search", choices=SEARCHES, default="fast")
    arguments = parser.parse_args()
    total = np.zeros(4, int)
    print(f"{'':40}{'converged':>10}{'agree':>8}{'boundary':>9}{'missed':>7}")
    for family, effect, law in itertools.product(arguments.families, ("time", "hazard"), arguments.laws):
        model, params, features = setting(family, effect, law)
        data = draw(model, params, arguments.samples, arguments.seed)
        fit = jp.fit(model, data, search=arguments.search)
        lead = dense_search.highest(family, effect, data, features)[0] - fit.log_likelihood
        flagged = fit.higher_at_boundary
        counts = np.sum([fit.converged, np.abs(lead) <= MARGIN, flagged, (lead > MARGIN) & ~flagged], 1)
        total += counts
        print("{:40}{:10,}{:8,}{:9,}{:7,}".format(f"{family}, {effect}, {law}", *counts), flush=True)
    print("{:40}{:10,}{:8,}{:9,}{:7,}".format("All", *total))
    print(f"Missed: the dense search is over {MARGIN} higher, and higher_at_boundary does not say so.")


if __name__ == "__main__":
    main()
