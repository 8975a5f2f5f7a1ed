"""Reads text of the form `name(1, key=[2, 3])`. It is parsed, and never executed."""

from __future__ import annotations

import ast
import math
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from jpalt.base.errors import InputError

# The functions that a value may call, by the name that it calls them.
Makers: TypeAlias = Mapping[str, Callable[..., Any]]

_LONGEST = 2000
_SOURCE = "<call>"
# The filters of warnings are shared by all threads, so two that overlapped would restore each other's.
_filtering = threading.Lock()


def parse_call(text: str, makers: Makers | None = None) -> tuple[str, list[Any], dict[str, Any]] | None:
    """The name in lower case, the arguments and the keyword arguments; None if the text has another form.

    The brackets may be left out. A value is a number, `inf`, a word with or without quotes, or a list of these.
    With `makers`, it may also be a dict, or a call of one of them.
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
        options = {str(each.arg).lower(): _value(each.value, makers) for each in call.keywords}
        return name.strip().lower(), [_value(each, makers) for each in call.args], options
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        return None


def parse_value(text: str, makers: Makers) -> Any:
    """One value as `parse_call` reads it, or None if the text is not one."""
    _, values, options = parse_call(f"f({text})", makers) or ("", [], {})
    return values[0] if len(values) == 1 and not options else None


def _value(node: ast.expr, makers: Makers | None) -> Any:
    if isinstance(node, ast.Name):
        return math.inf if node.id.lower() in ("inf", "infinity") else node.id
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(each, makers) for each in node.elts]
    if makers is not None and isinstance(node, ast.Dict):
        pairs = zip(node.keys, node.values, strict=True)
        return {key and _value(key, None): _value(value, makers) for key, value in pairs}
    if makers is not None and isinstance(node, ast.Call) and (make := makers.get(ast.unparse(node.func))):
        options = {str(each.arg): _value(each.value, makers) for each in node.keywords}
        return make(*(_value(each, makers) for each in node.args), **options)
    return ast.literal_eval(node)
