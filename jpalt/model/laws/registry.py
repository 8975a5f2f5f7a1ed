"""The laws that commands, specifications and saved fits can name."""

from __future__ import annotations

from jpalt.base.errors import unknown
from jpalt.model.laws.base import Law
from jpalt.model.laws.factors import FreeFactors
from jpalt.model.laws.slopes import Arrhenius, Eyring, InversePower, LogLinear

LAWS: dict[str, type[Law]] = {law.__name__: law for law in (Arrhenius, InversePower, LogLinear, FreeFactors, Eyring)}


def law_named(name: str) -> type[Law]:
    """A law by name, in any letter case and with or without separators."""
    wanted = "".join(filter(str.isalnum, str(name))).lower()
    for law in LAWS.values():
        if law.__name__.lower() in (wanted, wanted + "factors"):
            return law
    raise unknown("law", name, LAWS)
