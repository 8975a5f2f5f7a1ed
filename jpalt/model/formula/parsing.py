"""Reads a formula into a tree. The text is matched against a short list of tokens, and never executed."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jpalt.base.errors import InputError

LONGEST = 1000  # characters
DEEPEST = 32  # operations, one inside another
TIME = "t"
CONSTANTS = {"e": math.e, "pi": math.pi}
# Each function with its number of arguments
FUNCTIONS = {
    **dict.fromkeys(["exp", "log", "sqrt", "expm1", "log1p", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh"], 1),
    **dict.fromkeys(["Phi", "erf", "erfc", "gamma"], 1),
    **dict.fromkeys(["gammainc", "gammaincc"], 2),
}

_SPELLINGS = {
    "**": "^",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{MULTIPLICATION SIGN}": "*",
    "\N{MIDDLE DOT}": "*",
    "\N{GREEK SMALL LETTER PI}": "pi",
}
_FUNCTION_SPELLINGS = {
    "ln": "log",
    "arctan": "atan",
    "Gamma": "gamma",
    "\N{GREEK CAPITAL LETTER GAMMA}": "gamma",
    "\N{GREEK CAPITAL LETTER PHI}": "Phi",
}
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_LETTER = r"A-Za-z\u0391-\u03a1\u03a3-\u03a9\u03b1-\u03c9"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>[{_LETTER}][{_LETTER}0-9_]*)|(?P<sign>\*\*|\S)"
)


class Tree(NamedTuple):
    """A "number", a "name", a "call" of a function, a "negative", or one of the operators + - * / ^."""

    kind: str
    text: str = ""
    branches: tuple[Tree, ...] = ()
    depth: int = 0

    def names(self) -> Iterator[str]:
        """Every name that is not a function's, from left to right."""
        if self.kind == "name":
            yield self.text
        for branch in self.branches:
            yield from branch.names()


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def parse(text: str, what: str = "the formula") -> Tree:
    """The tree of a formula. An error shows the place in `text`, which it calls `what`."""
    if not isinstance(text, str):
        raise InputError(f"Give {what} as text, such as '1 - exp(-rate * t)'. It is {repr(text)[:80]}.")
    if len(text) > LONGEST:
        raise InputError(f"Cannot read {what}: it has {len(text):,} characters, and the most is {LONGEST:,}.")
    return _Parser(text, what).whole()


class _Parser:
    """Recursive descent, with a method for each level of precedence."""

    def __init__(self, text: str, what: str) -> None:
        self.text, self.what, self.nesting = text, what, 0
        found = [_Token(str(m.lastgroup), _SPELLINGS.get(m[0], m[0]), m.start()) for m in _TOKEN.finditer(text)]
        self.tokens = [_Token("end", "", len(text.rstrip())), *reversed(found)]

    @property
    def next(self) -> _Token:
        return self.tokens[-1]

    def whole(self) -> Tree:
        tree = self.sum()
        if self.next.kind != "end":
            raise self.unexpected("an operator")
        return tree

    def sum(self) -> Tree:
        return self.chain(("+", "-"), self.product)

    def product(self) -> Tree:
        return self.chain(("*", "/"), self.signed)

    def chain(self, operators: tuple[str, ...], operand: Callable[[], Tree]) -> Tree:
        tree = operand()
        while self.next.text in operators:
            tree = self.joined(self.tokens.pop().text, "", tree, operand())
        return tree

    def signed(self) -> Tree:
        self.nesting += 1
        self.check_depth(self.nesting)
        if self.next.text in ("+", "-"):
            sign, tree = self.tokens.pop().text, self.signed()
            tree = self.joined("negative", "", tree) if sign == "-" else tree
        else:
            tree = self.atom()
            if self.next.text == "^":
                tree = self.joined(self.tokens.pop().text, "", tree, self.signed())
        self.nesting -= 1
        return tree

    def atom(self) -> Tree:
        if self.next.text in _BRACKETS:
            return self.bracketed(several=False)[0]
        if self.next.kind not in ("number", "name"):
            raise self.unexpected("a number, a name or a bracket")
        token = self.tokens.pop()
        if token.kind == "number":
            if float(token.text) == math.inf:
                raise self.error(token, "this number is too large.")
        elif self.next.text in _BRACKETS:
            return self.call(token)
        elif token.text in FUNCTIONS and token.text != "gamma":
            raise self.error(token, f"{token.text} is a function. Put its argument in brackets: {token.text}(...).")
        return Tree(token.kind, token.text)

    def call(self, token: _Token) -> Tree:
        name = _FUNCTION_SPELLINGS.get(token.text, token.text)
        if name not in FUNCTIONS:
            by_lower_case = {each.lower(): each for each in FUNCTIONS}
            nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.5)
            hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
            choices = f"For a product, write {name} * (...). The functions are {', '.join(FUNCTIONS)}."
            raise self.error(token, f"unknown function {name!r}.{hint} {choices}")
        arguments = self.bracketed(several=True)
        if len(arguments) != FUNCTIONS[name]:
            takes = "one argument" if FUNCTIONS[name] == 1 else "two arguments, the shape and the limit"
            raise self.error(token, f"{name} takes {takes}, but has {len(arguments)}.")
        return self.joined("call", name, *arguments)

    def bracketed(self, several: bool) -> list[Tree]:
        opening, trees = self.tokens.pop(), [self.sum()]
        while several and self.next.text == ",":
            self.tokens.pop()
            trees.append(self.sum())
        if self.next.kind == "end":
            raise self.error(opening, "this bracket is never closed.")
        if self.next.text != _BRACKETS[opening.text]:
            raise self.unexpected(f"an operator or {_BRACKETS[opening.text]!r}")
        self.tokens.pop()
        return trees

    def joined(self, kind: str, text: str, *branches: Tree) -> Tree:
        depth = 1 + max(branch.depth for branch in branches)
        self.check_depth(depth)
        return Tree(kind, text, branches, depth)

    def check_depth(self, depth: int) -> None:
        if depth > DEEPEST:
            raise self.error(self.next, f"it is more than {DEEPEST} operations deep. Simplify it.")

    def unexpected(self, wanted: str) -> InputError:
        token = self.next
        if token.kind == "end":
            return self.error(token, f"it ends where {wanted} should follow.")
        hint = ""
        if token.kind != "sign" or token.text in _BRACKETS:
            hint = " Write every product with *."
        elif token.text not in "+-*/^)]},":
            hint = " A formula has only numbers, names, brackets, functions and + - * / ^."
        return self.error(token, f"expected {wanted}, but found {token.text!r}.{hint}")

    def error(self, token: _Token, complaint: str) -> InputError:
        start = max(token.place - 50, 0)
        part = self.text[start : token.place + 20]
        shown = "".join(each if each.isprintable() else " " if each.isspace() else "?" for each in part)
        pointer = " " * (token.place - start) + "^"
        where = f"Cannot read {self.what} at character {token.place + 1}"
        return InputError(f"{where}: {complaint}\n    {shown}\n    {pointer}")
