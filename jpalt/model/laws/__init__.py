"""Life-stress laws: the factor by which each level of stress accelerates a life. It is 1 at the use level."""

from jpalt.model.laws.base import Law, TermsLaw
from jpalt.model.laws.factors import FreeFactors, OneFactor
from jpalt.model.laws.identification import Coverage, Extent, verdict
from jpalt.model.laws.registry import LAWS, law_named
from jpalt.model.laws.several import Prefixed, SeveralStresses, as_law
from jpalt.model.laws.slopes import Arrhenius, Eyring, InversePower, LogLinear, SlopeLaw

__all__ = [
    "LAWS",
    "Arrhenius",
    "Coverage",
    "Extent",
    "Eyring",
    "FreeFactors",
    "InversePower",
    "Law",
    "LogLinear",
    "OneFactor",
    "Prefixed",
    "SeveralStresses",
    "SlopeLaw",
    "TermsLaw",
    "as_law",
    "law_named",
    "verdict",
]
