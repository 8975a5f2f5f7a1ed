"""Life-stress laws: the factor by which each level of stress accelerates a life."""

from jpalt.model.laws.base import (
    LAWS,
    Arrhenius,
    Contrast,
    Extent,
    FreeFactors,
    InversePower,
    Law,
    LogLinear,
    OneFactor,
    SlopeLaw,
    law_named,
)

__all__ = [
    "LAWS",
    "Arrhenius",
    "Contrast",
    "Extent",
    "FreeFactors",
    "InversePower",
    "Law",
    "LogLinear",
    "OneFactor",
    "SlopeLaw",
    "law_named",
]
