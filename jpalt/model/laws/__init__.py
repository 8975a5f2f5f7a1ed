"""Life-stress laws: the factor by which each level of stress accelerates a life. It is 1 at the use level."""

from jpalt.model.laws.base import Law
from jpalt.model.laws.factors import FreeFactors, OneFactor
from jpalt.model.laws.identification import Coverage, Extent, verdict
from jpalt.model.laws.registry import LAWS, law_named
from jpalt.model.laws.slopes import Arrhenius, InversePower, LogLinear, SlopeLaw

__all__ = [
    "LAWS",
    "Arrhenius",
    "Coverage",
    "Extent",
    "FreeFactors",
    "InversePower",
    "Law",
    "LogLinear",
    "OneFactor",
    "SlopeLaw",
    "law_named",
    "verdict",
]
