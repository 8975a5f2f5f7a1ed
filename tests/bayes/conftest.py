import numpy as np
import pytest
from scipy.interpolate import CubicSpline


class DenseGrid:
    """A posterior on an even product grid, from a log density that shares no code with jpalt.

    `axes` gives each parameter's even coordinates, which are its logarithm unless it is named in `real`.
    """

    def __init__(self, log_density, axes, real=()):
        self.axes, self.real = axes, real
        mesh = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij", sparse=True), strict=True))
        self.params = {name: x if name in real else np.exp(x) for name, x in mesh.items()}
        with np.errstate(all="ignore"):
            log_weight = log_density(self.params) + sum(x for name, x in mesh.items() if name not in real)
        weight = np.nan_to_num(np.exp(log_weight - np.nanmax(log_weight)))
        self.weight = weight / weight.sum()

    def mean(self, values):
        return np.nansum(self.weight * values)

    def below(self, name, value):
        x, others = self.axes[name], tuple(k for k, each in enumerate(self.axes) if each != name)
        marginal = self.weight.sum(others)
        x, marginal = x[marginal > 1e-13], marginal[marginal > 1e-13]
        fine = np.linspace(x[0], x[-1], 2001)
        cdf = CubicSpline(fine, np.exp(CubicSpline(x, np.log(marginal))(fine))).antiderivative()
        return cdf(value if name in self.real else np.log(value)) / cdf(x[-1])

    def check(self, post, rtol=2e-4):
        """Every parameter's mean, variance, and both kinds of interval."""
        for name, values in self.params.items():
            found, bounds, mean = post.estimate(name), post.interval(name), self.mean(values)
            variance = self.mean((values - mean) ** 2)
            assert found.value == pytest.approx(mean, rel=rtol, abs=rtol * variance**0.5), name
            assert found.risk == pytest.approx(variance, rel=5 * rtol), name
            reached = self.below(name, np.array([bounds.lower, bounds.estimate, bounds.upper]))
            np.testing.assert_array_less(np.abs(reached - [0.025, 0.5, 0.975]), rtol * np.array([1.5, 8, 1.5]), name)
            shortest, nudge = post.interval(name, method="shortest"), 1e-4 * variance**0.5
            below, above = (self.below(name, np.array([shortest.lower, shortest.upper]) + x) for x in (0, nudge))
            assert below[1] - below[0] == pytest.approx(0.95, abs=3 * rtol), name
            assert above[0] - below[0] == pytest.approx(above[1] - below[1], rel=0.03), name


@pytest.fixture(scope="session")
def dense_grid():
    return DenseGrid
