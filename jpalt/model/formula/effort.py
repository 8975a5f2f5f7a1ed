"""Bounds the symbolic work on one formula, and keeps any part of it from being done twice.

Rewriting can make an expression grow exponentially with its depth. So the expressions that are built are counted,
and the work stops at an allowance. Results are remembered for one piece of work only, so that whether a formula is
refused does not depend on which formulas were read before it.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


class AllowanceSpentError(Exception):
    """More expressions were built than `allowance` permits."""


@dataclass
class _Work:
    expressions_left: int
    results: dict[Any, Any] = field(default_factory=dict)


_current_work: ContextVar[_Work | None] = ContextVar("current_work", default=None)


@contextlib.contextmanager
def allowance(expressions: int) -> Iterator[None]:
    """One piece of work, in which at most this many expressions may be built."""
    token = _current_work.set(_Work(expressions_left=expressions))
    try:
        yield
    finally:
        _current_work.reset(token)


def count_expression() -> None:
    """Charge one new expression to the work in hand, if there is any."""
    work = _current_work.get()
    if work is None:
        return
    work.expressions_left -= 1
    if work.expressions_left < 0:
        raise AllowanceSpentError


def memoised(function: Callable[P, R]) -> Callable[P, R]:
    """Remember a function's results until the work in hand ends."""

    @functools.wraps(function)
    def remembering(*args: P.args, **kwargs: P.kwargs) -> R:
        work = _current_work.get()
        if work is None:
            return function(*args, **kwargs)
        key = (function, *args, *kwargs.items())
        if key not in work.results:
            work.results[key] = function(*args, **kwargs)
        return work.results[key]

    return remembering
