"""The normal, gamma and beta functions, in logarithms and from ordinary arithmetic, with exact derivatives."""

from jpalt.base.special.beta import log_incomplete_beta
from jpalt.base.special.gamma import incomplete_gamma, log_gamma
from jpalt.base.special.normal import inverse_normal_hazard, normal_hazards

__all__ = ["incomplete_gamma", "inverse_normal_hazard", "log_gamma", "log_incomplete_beta", "normal_hazards"]
