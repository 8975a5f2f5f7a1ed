"""The built-in lifetimes, one file each."""

from __future__ import annotations

from jpalt.base.errors import unknown
from jpalt.model.families.burr import BurrXII, ScaledBurrXII
from jpalt.model.families.exponential import Exponential
from jpalt.model.families.gied import GIED
from jpalt.model.families.gompertz import Gompertz
from jpalt.model.families.loglogistic import LogLogistic
from jpalt.model.families.lognormal import LogNormal
from jpalt.model.families.weibull import Weibull
from jpalt.model.lifetime import Lifetime

LIFETIMES = {
    lifetime.name: lifetime
    for lifetime in (Weibull, Exponential, LogNormal, LogLogistic, GIED, Gompertz, BurrXII, ScaledBurrXII)
}


def lifetime_named(name: str) -> Lifetime:
    """A built-in lifetime by name, in any letter case and with or without separators."""
    wanted = "".join(filter(str.isalnum, str(name))).lower().replace("12", "xii")
    for lifetime in LIFETIMES.values():
        if lifetime.name.lower() in (wanted, wanted + "xii"):
            return lifetime
    raise unknown("lifetime", name, LIFETIMES)
