"""Prints the optimal change times that tests hold: `python tests/references/plans.py`.

The information is the integral, over the cumulative hazard u, of the expected number at risk times the outer product
of the log hazard's gradient, which is taken by a complex step.
"""

import numpy as np
from scipy import linalg, optimize

NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)


class Weibull:
    values, limit = (1.5, 10, 4), 8.0
    cumulative = staticmethod(lambda t, shape, scale: (t / scale) ** shape)
    hazard = staticmethod(lambda t, shape, scale: shape / t * (t / scale) ** shape)
    time_at = staticmethod(lambda u, shape, scale: scale * u ** (1 / shape))
    at_risk = staticmethod(lambda u: 200 * np.exp(-u))


class GIED:
    values, limit = (3.67, 3.5, 1.4), None
    cumulative = staticmethod(lambda t, shape, scale: -shape * np.log(1 - np.exp(-scale / t)))
    hazard = staticmethod(lambda t, shape, scale: shape * scale / t**2 / np.expm1(scale / t))
    time_at = staticmethod(lambda u, shape, scale: -scale / np.log(-np.expm1(-u / shape)))

    @staticmethod
    def at_risk(u):
        """Groups of 5 under progressive removals: a chain of deaths."""
        units = 5.0 * np.cumsum(np.array([1, 0, 0, 5, 0, 0, 1, 4, 2, 1])[::-1] + 1)[::-1]
        return linalg.expm(u[:, None, None] * (np.diag(units[:-1], 1) - np.diag(units)))[:, 0] @ units


def covariance(test, change):
    *life, factor = test.values
    middle = test.cumulative(change, *life)
    end = test.cumulative(change + factor * (test.limit - change), *life) if test.limit else middle + 3
    information = np.zeros((3, 3))
    for start, stop, late in (0, middle, False), (middle, end, True):
        # The fourth power tames the logarithm at zero.
        share = (NODES + 1) / 2
        u, weights = start + (stop - start) * share**4, (stop - start) * 2 * share**3 * WEIGHTS
        age = test.time_at(u, *life)

        def log_hazard(shape, scale, trial, age=age, late=late):
            moved = change + trial * (age - change) / factor if late else age
            return np.log(test.hazard(moved, shape, scale) * (trial if late else 1))

        slopes = np.array([log_hazard(*(test.values + 1e-20j * axis)).imag / 1e-20 for axis in np.eye(3)])
        information += (slopes * weights * test.at_risk(u)) @ slopes.T
    return np.linalg.inv(information)


if __name__ == "__main__":
    for test, bounds in (Weibull, (2, 7.9)), (GIED, (0.7, 1.4)):
        for name, criterion in {"D": np.linalg.det, "A": np.trace, "acceleration": lambda c: c[2, 2]}.items():
            best = optimize.minimize_scalar(
                lambda change, test=test, criterion=criterion: np.log(criterion(covariance(test, change))),
                bounds=bounds,
                options={"xatol": 1e-9},
            )
            print(test.__name__, name, best.x)
