"""Hands the Python warnings that a method raises to the thread that runs it.

`warnings.catch_warnings` changes what all threads share, so it is entered once, however many studies are running.
"""

from __future__ import annotations

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from jpalt.base.errors import JpaltWarning
from jpalt.base.terminal import printable

# What `warnings.warn` and NumPy raise by default. JpaltWarning is a UserWarning.
OF_ANY_CODE = (UserWarning, RuntimeWarning)
OF_JPALT = (JpaltWarning,)
MOST_KINDS = 5  # different warnings that are kept of one method in one batch
_LONGEST = 300  # characters that are kept of a warning
_NUMBER = re.compile(r"(?<![\w.])\d+(?:[,.]\d+)*(?:e[-+]?\d+)?")

_lock = threading.Lock()
_filters = contextlib.ExitStack()
_listeners = 0
_thread = threading.local()


@contextlib.contextmanager
def listening(categories: tuple[type[Warning], ...] = OF_JPALT) -> Iterator[None]:
    """Let `collecting` hear every warning of some categories. Enter this before starting threads."""
    global _listeners
    with _lock:
        if not _listeners:
            _filters.enter_context(warnings.catch_warnings())
            warnings.showwarning = _diverted(warnings.showwarning)
        _listeners += 1
        for category in categories:
            warnings.simplefilter("always", category)
    try:
        yield
    finally:
        with _lock:
            _listeners -= 1
            if not _listeners:
                _filters.close()


def _collector() -> tuple[tuple[type[Warning], ...], set[str]]:
    """The categories that this thread is collecting, and what it has heard of them."""
    return getattr(_thread, "collector", ((), set()))


def _diverted(show: Any) -> Any:
    def divert(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        categories, heard = _collector()
        if issubclass(category, categories):
            heard.add(_as_sentence(message))
        else:
            show(message, category, *place, **options)

    return divert


@contextlib.contextmanager
def collecting(categories: tuple[type[Warning], ...]) -> Iterator[set[str]]:
    """The sentences of the warnings that this thread raises."""
    heard: set[str] = set()
    outer = _collector()
    _thread.collector = (categories, heard)
    try:
        yield heard
    finally:
        _thread.collector = outer


@contextlib.contextmanager
def counted(*phrases: str) -> Iterator[None]:
    """Leave out the warnings that hold one of some phrases, because the caller flags their replicates itself."""
    _, outer = _collector()
    with collecting(OF_JPALT) as heard:
        yield
    outer.update(sentence for sentence in heard if not any(phrase in sentence for phrase in phrases))


def _as_sentence(message: Warning | str) -> str:
    """Numbers are left out, because they differ from batch to batch while the trouble is the same."""
    text = printable(_NUMBER.sub("N", " ".join(str(message).split())[:_LONGEST]))
    return f'The method warned "{text.removesuffix(".")}".'
