"""A target written as a formula in the parameters, such as "scale / acceleration". The text is never executed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError
from jpalt.model.formula.parsing import CONSTANTS, FUNCTIONS, Tree, parse
from jpalt.model.formula.tree_value import value_of

# The dot in a name such as "wear.scale", and what stands for it while the text is parsed.
_DOT_IN_NAME = re.compile(r"\b([^\W\d]\w*)\.(?=[^\W\d])")
_DOT = "__"


def is_formula(text: str) -> bool:
    """Whether text has an operator outside all brackets, or starts with a bracket or a mathematical function."""
    outside, _, inside = text.partition("(")
    if re.search(r"[-+*/^]", outside + inside.rpartition(")")[2]):
        return True
    return bool(inside) and outside.strip() in ("", "ln", *FUNCTIONS)


@dataclass(frozen=True)
class TargetFormula:
    """A function of the dict of parameters. Equal formulas share their compiled kernels."""

    tree: Tree

    @classmethod
    def read(cls, text: str) -> TargetFormula:
        formula = cls(parse(_DOT_IN_NAME.sub(rf"\1{_DOT}", text), "the target"))
        if not formula.parameters:
            raise InputError(f"The target {text!r} names no parameter. Write, say, 'scale / acceleration'.")
        return formula

    @property
    def parameters(self) -> list[str]:
        """The names in it, other than the constants e and pi."""
        return [name.replace(_DOT, ".") for name in dict.fromkeys(self.tree.names()) if name not in CONSTANTS]

    def __call__(self, params: Mapping[str, Array]) -> Numeric:
        return value_of(self.tree, {name.replace(".", _DOT): value for name, value in params.items()})
