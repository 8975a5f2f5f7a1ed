"""The operations that an expression is made of, and their values in plain NumPy.

These values are not accurate in the tails. They serve only to show limits and identities.

    normal_hazard(x)            -log(1 - Phi(x)), the cumulative hazard of a standard normal
    normal_log_hazard(x)        its log hazard
    normal_quantile(u)          the inverse of normal_hazard
    gamma_lower(shape, x)       -log P(shape, x), with P the regularised lower incomplete gamma function
    gamma_upper(shape, x)       -log(1 - P(shape, x))
    beta_lower(a, b, logit)     -log I_x(a, b), with I the regularised incomplete beta function and x given by its logit

`accuracy` and `calculus` add some more, which only `evaluation` has to know.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

# The operations whose value is positive whatever their arguments are
ALWAYS_POSITIVE = ("time", "exp", "normal_hazard", "gamma_upper", "gamma_lower", "beta_lower")


def _special() -> ModuleType:
    from scipy import special  # slow to import, and few formulas need it

    return special


IN_NUMPY: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: sum(terms),
    "product": lambda *factors: math.prod(factors),
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "atan": np.arctan,
    "log_gamma": lambda x: _special().gammaln(np.where(x > 0, x, np.nan)),
    "normal_hazard": lambda x: -_special().log_ndtr(-x),
    "normal_log_hazard": lambda x: -_special().log_ndtr(-x) - x * x / 2 - math.log(2 * math.pi) / 2,
    "normal_quantile": lambda u: -_special().ndtri_exp(-u),
    "gamma_upper": lambda shape, x: -np.log(_special().gammaincc(shape, x)),
    "gamma_lower": lambda shape, x: -np.log(_special().gammainc(shape, x)),
    "beta_lower": lambda a, b, logit: -np.log(_special().betainc(a, b, _special().expit(logit))),
}
