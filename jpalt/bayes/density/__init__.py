"""One sample's posterior density, its coordinates and its Laplace approximation."""

from jpalt.bayes.density.density import (
    Layout,
    NormalKernel,
    PositiveKernel,
    RowSums,
    Sample,
    gamma_shape,
    log_density,
    log_density_from,
    log_density_taylor,
    or_impossible,
    row_sums,
)

__all__ = [
    "Layout",
    "NormalKernel",
    "PositiveKernel",
    "RowSums",
    "Sample",
    "gamma_shape",
    "log_density",
    "log_density_from",
    "log_density_taylor",
    "or_impossible",
    "row_sums",
]
