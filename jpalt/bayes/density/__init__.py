"""One sample's posterior density, its coordinates and its Laplace approximation."""

from jpalt.bayes.density.density import (
    Layout,
    NormalKernel,
    PositiveKernel,
    RowSums,
    Sample,
    gamma_shape,
    joint_log_prior,
    log_density,
    log_density_from,
    log_density_of_all,
    log_density_taylor,
    log_jacobian,
    log_prior,
    or_impossible,
    params_at,
    row_sums,
)

__all__ = [
    "Layout",
    "NormalKernel",
    "PositiveKernel",
    "RowSums",
    "Sample",
    "gamma_shape",
    "joint_log_prior",
    "log_density",
    "log_density_from",
    "log_density_of_all",
    "log_density_taylor",
    "log_jacobian",
    "log_prior",
    "or_impossible",
    "params_at",
    "row_sums",
]
