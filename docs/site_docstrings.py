"""A Griffe extension that prepares the docstrings for the API pages."""

from __future__ import annotations

import ast
import re
from typing import Any

import griffe


class SiteDocstrings(griffe.Extension):
    """Shows `Example:` sections as code, and describes the built-in families, whose docstrings are made on import."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)

    def on_attribute_instance(self, *, node: Any, attr: griffe.Attribute, **_: Any) -> None:
        match getattr(node, "value", None):
            case ast.Call(ast.Name("built_in"), [ast.Constant(summary), family, *_]):
                given = {each.arg: each.value for each in getattr(family, "keywords", [])}
                formula = f"S(t) = {ast.literal_eval(given['survival'])}" if "survival" in given else ""
            case ast.Call(ast.Name("printed"), [_, ast.Constant(summary), _, ast.Constant(cdf), *_]):
                formula = f"F(t) = {cdf}"
            case _:
                return
        attr.value = None
        attr.docstring = griffe.Docstring(f"{summary}\n\n`{formula}`" if formula else summary, parent=attr)
