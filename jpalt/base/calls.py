"""Reads text of the form `name(1, key=[2, 3])`. It is parsed, and never executed."""

from __future__ import annotations

import ast
import math
import threading
import warnings
from typing import Any

_LONGEST = 2000
_SOURCE = "<call>"
# The filters of warnings are shared by all threads, so two that overlapped would restore each other's.
_filtering = threading.Lock()


def parse_call(text: str) -> tuple[str, list[Any], dict[str, Any]] | None:
    """The name in lower case, the arguments and the keyword arguments; None if the text has another form.

    The brackets may be left out. A value is a number, `inf`, a word with or without quotes, or a list of these.
    """
    name, bracket, rest = text.strip().partition("(")
    if len(text) > _LONGEST:
        return None
    try:
        with _filtering, warnings.catch_warnings():
            warnings.filterwarnings("error", module=_SOURCE)
            call = ast.parse(f"f({rest}" if bracket else "f()", _SOURCE, mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            return None
        options = {str(each.arg).lower(): _value(each.value) for each in call.keywords}
        return name.strip().lower(), [_value(each) for each in call.args], options
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        return None


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):
        return math.inf if node.id.lower() in ("inf", "infinity") else node.id
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(each) for each in node.elts]
    return ast.literal_eval(node)
