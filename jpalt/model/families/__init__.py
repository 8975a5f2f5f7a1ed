"""The built-in lifetimes. `LIFETIMES` holds those that are compared by default, and `BUILT_IN` all of them."""

from __future__ import annotations

from jpalt.model.families import catalogue, gamma
from jpalt.model.families.burr import BurrXII, ScaledBurrXII
from jpalt.model.families.exponential import Exponential
from jpalt.model.families.gied import GIED
from jpalt.model.families.gompertz import Gompertz
from jpalt.model.families.loglogistic import LogLogistic
from jpalt.model.families.lognormal import LogNormal
from jpalt.model.families.registry import BUILT_IN, lifetime_named
from jpalt.model.families.weibull import Weibull

__all__ = ["BUILT_IN", "LIFETIMES", "catalogue", "gamma", "lifetime_named"]

LIFETIMES = {
    lifetime.name: lifetime
    for lifetime in (Weibull, Exponential, LogNormal, LogLogistic, GIED, Gompertz, BurrXII, ScaledBurrXII)
}
