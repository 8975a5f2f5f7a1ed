"""A quick refusal of work that this machine's memory could never hold."""

from __future__ import annotations

import os

from jpalt.base.errors import InputError

# Where the system does not tell, as on Windows.
_ASSUMED_BYTES = 1 << 37


def physical_memory() -> int:
    """In bytes."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES


def require_memory(numbers: int, what: str, remedy: str) -> None:
    """Refuse to hold so many float64 numbers. `what` is a plural subject, and `remedy` a sentence without its stop."""
    needed = 8 * numbers
    memory = physical_memory()
    if needed > memory:
        raise InputError(
            f"{what} need {needed / 1e9:,.0f} GB or more, but this machine has {memory / 1e9:,.0f} GB. {remedy}."
        )
