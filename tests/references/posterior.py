"""Prints the Bayes estimates that tests hold for Shafay's example: `python tests/references/posterior.py`.

The model is GIED with Gamma(1.25, 1) priors. Given the other two, the shape is gamma; they are summed on a plain grid.
"""

import numpy as np
from scipy import optimize, special

TIME = np.array([0.398, 0.5722, 0.7582, 0.8235, 0.8763, 1.7621, 1.9303, 2.4606, 4.6408, 8.9036])
LEAVING, CHANGE, GAMMA_SHAPE = np.array([5, 3, 5, 4, 3] * 2), 0.7, 1.25 + len(TIME)


def posterior(low, high):
    """Scales, accelerations, the shape's rate and weights, with the log acceleration uniform between two ends."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    scale, factor = np.meshgrid(np.exp(np.linspace(-10, 3, 260)), np.exp(low + (high - low) * (nodes + 1) / 2))
    age = np.minimum(TIME, CHANGE) + factor[..., None] * np.maximum(TIME - CHANGE, 0)
    ratio = scale[..., None] / age
    log_survival = np.log(-np.expm1(-ratio))
    rate = 1 - log_survival @ LEAVING
    log_density = (np.log(ratio / age * factor[..., None] ** (TIME > CHANGE)) - ratio - log_survival).sum(-1)
    weight = np.exp(log_density + 1.25 * np.log(scale) - scale - GAMMA_SHAPE * np.log(rate)) * weights[:, None]
    kept = weight > 1e-16 * weight.max()
    return scale[kept], factor[kept], rate[kept], weight[kept] / weight.sum()


def main():
    _, _, rate, weight = posterior(-25, 25)
    print("Reciprocal prior: shape", GAMMA_SHAPE * weight @ (1 / rate))

    scale, factor, rate, weight = posterior(np.log(0.01), np.log(100))
    gamma = np.exp(np.linspace(-1.5, 4, 80))
    weight = weight[:, None] * special.softmax(GAMMA_SHAPE * np.log(gamma) - gamma)
    values = {"shape": gamma / rate[:, None], "scale": scale[:, None], "acceleration": factor[:, None]}
    for name, label, loss in [
        ("shape", "SquaredError", lambda a, x: (a - x) ** 2),
        ("shape", "Linex(0.5)", lambda a, x: np.expm1(0.5 * (a - x)) - 0.5 * (a - x)),
        ("shape", "InvariantLinex(-1)", lambda a, x: np.exp(1 - abs(a) / x) + abs(a) / x - 2),
        ("scale", "AlBayyati(1)", lambda a, x: x * (a - x) ** 2),
        ("scale", "GeneralEntropy(1)", lambda a, x: a / x - np.log(a / x) - 1),
        ("acceleration", "SquaredError", lambda a, x: (a - x) ** 2),
        ("acceleration", "AlBayyati(1)", lambda a, x: x * (a - x) ** 2),
    ]:
        best = optimize.minimize_scalar(lambda a, loss=loss, x=values[name]: (weight * loss(a, x)).sum(), (0.3, 1))
        print(name, label, best.x, best.fun)

    def excess(log_time, rank, share):
        failed = -np.expm1(values["shape"] * np.log(-np.expm1(-values["scale"] * np.exp(-log_time))))
        return (weight * special.betainc(rank, 11 - rank, failed)).sum() - share

    for rank in (1, 10):
        print(f"failure {rank} of 10", [np.exp(optimize.brentq(excess, -3, 40, (rank, p))) for p in (0.025, 0.975)])


if __name__ == "__main__":
    main()
