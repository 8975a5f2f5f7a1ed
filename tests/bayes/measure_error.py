"""The quadrature's true error against its stated one: `python tests/bayes/measure_error.py [SEED]`.

Grids stop at 65,536 nodes. The truth is the finest, wherever its own stated error is three times smaller.
"""

import itertools
import sys
import warnings
from collections import defaultdict

import jax
import numpy as np

import jpalt as jp
from jpalt.bayes.engines import quadrature
from jpalt.bayes.integration import walks

# A family, its true values, the change times of the two schemes, and the number of samples.
FAMILIES = [
    (jp.GIED, (0.4, 2, 2), (0.7, 1.5), 48),
    (jp.BurrXII, (1.5, 0.8, 2), (0.2, 1.0), 16),
    (jp.Gompertz, (0.5, 0.3, 2), (0.1, 1.0), 32),
    (jp.Weibull, (1.5, 2, 2), (0.1, 1.0), 12),
]
SCHEMES = jp.Scheme([4, 2, 4, 3, 2] * 2), jp.Scheme([1] * 20)
PRIORS = "Gamma(0.001, 0.001)", "Gamma(1.25, 1)"
TOLERANCES = 0.04, 2e-3, 2e-4
LOSSES = "SquaredError", "Linex(0.5)", "GeneralEntropy(1)"


def integrals(post):
    """The logarithm of each integral and its stated error, as (parameters, samples)."""
    found = defaultdict(list)
    for name in post.parameters:
        mean, linex, entropy = post.estimates(name, LOSSES)
        found["mean"].append((np.log(mean.value), mean.error))
        found["variance"].append((np.log(mean.risk), mean.error))
        found["E[exp(-x / 2)]"].append((-linex.value / 2, linex.error))
        found["E[1 / x]"].append((-np.log(entropy.value), entropy.error))
    return {kind: np.swapaxes(each, 0, 1) for kind, each in found.items()}


def errors(model, data, priors):
    """Each kind of answer, with its true and its stated errors."""
    fine = jp.posterior(model, data, priors, tolerance=1e-12)
    truth = integrals(fine)
    for tolerance in TOLERANCES:
        for kind, (found, stated) in integrals(jp.posterior(model, data, priors, tolerance=tolerance)).items():
            true = np.abs(np.expm1(found - truth[kind][0]))
            known = np.isfinite(true) & (truth[kind][1] < stated / 3)
            yield kind, true[known], stated[known]
    if model.lifetime is jp.GIED:
        yield from pure_errors(model, data, priors, fine)


def pure_errors(model, data, priors, fine):
    """The same for `core.posterior`. A quantile's error is that of its probability."""
    shares, nudge = np.array([0.025, 0.5, 0.975]), 1e-3
    with jax.enable_x64(True):
        found = jax.device_get(jp.core.posterior(model, data, priors, probabilities=shares))
    for name in model.parameters:
        below, at, above = np.log(fine.quantile(name, shares + np.array([[-nudge], [0], [nudge]]))).swapaxes(0, 1)
        missed = (np.abs(np.log(found.quantiles[name]) - at) * 2 * nudge / (above - below)).max(1)
        off = np.abs(found.mean[name] / fine.estimate(name).value - 1)
        for kind, true in ("core.posterior's quantiles", missed), ("core.posterior's mean", off):
            yield kind, true[np.isfinite(true)], found.error[np.isfinite(true)]


def main(seed=1):
    warnings.simplefilter("ignore")
    quadrature.MOST_NODES = walks.MOST_NODES = 1 << 16
    ratios = defaultdict(list)
    for family, values, changes, count in FAMILIES:
        model = jp.Model(family)
        for (scheme, change), prior in itertools.product(zip(SCHEMES, changes, strict=True), PRIORS):
            truth, plan = dict(zip(model.parameters, values, strict=True)), jp.Plan.step_stress(scheme, change)
            data = jp.simulate(model, truth, plan, replicates=count, seed=seed)
            for kind, true, stated in errors(model, data, dict.fromkeys(model.parameters, prior)):
                ratios[kind].extend(true / stated)
    for kind, each in ratios.items():
        print(f"{kind}: {len(each):,} answers; true / stated has median {np.median(each):.1g}, at most {max(each):.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
