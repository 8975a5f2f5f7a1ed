"""The quantities that a test is run to learn, and the forms in which users name them."""

from jpalt.model.targets.targets import (
    RANGES,
    Function,
    Hazard,
    Incidence,
    LifeTarget,
    MeanLife,
    MeanResidualLife,
    Parameter,
    Quantile,
    Reliability,
    Target,
    TargetLike,
)

__all__ = [
    "RANGES",
    "Function",
    "Hazard",
    "Incidence",
    "LifeTarget",
    "MeanLife",
    "MeanResidualLife",
    "Parameter",
    "Quantile",
    "Reliability",
    "Target",
    "TargetLike",
]
