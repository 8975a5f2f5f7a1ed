"""Reads a formula into a syntax tree. The text is matched against a short list of tokens, and never executed.

The grammar, from the loosest binding to the tightest:

    sum      = product, then any number of ("+" or "-") product
    product  = signed, then any number of ("*" or "/") signed
    signed   = ("+" or "-") signed, or a power
    power    = atom, perhaps followed by "^" signed
    atom     = a number, a name, a function with its arguments, or a sum in brackets
"""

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
    **dict.fromkeys(["exp", "log", "sqrt", "expm1", "log1p"], 1),
    **dict.fromkeys(["sin", "cos", "tan", "asin", "atan", "sinh", "cosh", "tanh", "sech"], 1),
    **dict.fromkeys(["Phi", "erf", "erfc", "gamma"], 1),
    **dict.fromkeys(["gammainc", "gammaincc"], 2),
    "betainc": 3,
}
_ARGUMENTS_IN_WORDS = {
    1: "one argument",
    2: "two arguments, the shape and the limit",
    3: "three arguments, the two shapes and the limit",
}
# Without brackets these are parameters. Gamma is a common one, and release 0.3.0 took the others for parameters.
_ALSO_PARAMETER_NAMES = ("gamma", "asin", "sech", "betainc")

# How much of the text an error shows, in characters on each side of the place
_SHOWN_BEFORE = 50
_SHOWN_AFTER = 20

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
    "arcsin": "asin",
    "arctan": "atan",
    "Gamma": "gamma",
    "\N{GREEK CAPITAL LETTER GAMMA}": "gamma",
    "\N{GREEK CAPITAL LETTER PHI}": "Phi",
}
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_LETTER = r"A-Za-z\u0391-\u03a1\u03a3-\u03a9\u03b1-\u03c9"  # Latin and Greek
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>[{_LETTER}][{_LETTER}0-9_]*)|(?P<sign>\*\*|\S)"
)


class Tree(NamedTuple):
    """A "number", a "name", a "call" of a function, a "negative", or one of the operators + - * / ^."""

    kind: str
    text: str = ""  # the number, the name or the function
    branches: tuple[Tree, ...] = ()
    depth: int = 0

    def names(self) -> Iterator[str]:
        """Every name that is not a function's, from left to right."""
        if self.kind == "name":
            yield self.text
        for branch in self.branches:
            yield from branch.names()


class _Token(NamedTuple):
    kind: str  # "number", "name", "sign" or "end"
    text: str
    place: int  # of its first character


def parse(text: str, what: str = "the formula") -> Tree:
    """The tree of a formula. An error shows the place in `text`, which it calls `what`."""
    if not isinstance(text, str):
        raise InputError(f"Give {what} as text, such as '1 - exp(-rate * t)'. It is {repr(text)[:80]}.")
    if len(text) > LONGEST:
        raise InputError(f"Cannot read {what}: it has {len(text):,} characters, and the most is {LONGEST:,}.")
    return _Parser(text, what).formula()


def _tokens_of(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        yield _Token(kind=str(match.lastgroup), text=_SPELLINGS.get(match[0], match[0]), place=match.start())
    yield _Token(kind="end", text="", place=len(text.rstrip()))


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, text: str, what: str) -> None:
        self.text = text
        self.what = what
        self.tokens = _tokens_of(text)
        self.next = next(self.tokens)
        self.nesting = 0  # counted apart from a tree's depth, to which brackets add nothing

    def take(self) -> _Token:
        token = self.next
        self.next = next(self.tokens)
        return token

    def formula(self) -> Tree:
        tree = self.sum()
        if self.next.kind != "end":
            raise self.unexpected("an operator")
        return tree

    def sum(self) -> Tree:
        return self.left_to_right(("+", "-"), self.product)

    def product(self) -> Tree:
        return self.left_to_right(("*", "/"), self.signed)

    def left_to_right(self, operators: tuple[str, ...], read_operand: Callable[[], Tree]) -> Tree:
        tree = read_operand()
        while self.next.text in operators:
            operator = self.take().text
            tree = self.operation(operator, [tree, read_operand()])
        return tree

    def signed(self) -> Tree:
        self.nesting += 1
        self.check_depth(self.nesting)
        if self.next.text == "-":
            self.take()
            tree = self.operation("negative", [self.signed()])
        elif self.next.text == "+":
            self.take()
            tree = self.signed()
        else:
            tree = self.power()
        self.nesting -= 1
        return tree

    def power(self) -> Tree:
        base = self.atom()
        if self.next.text != "^":
            return base
        self.take()
        return self.operation("^", [base, self.signed()])

    def atom(self) -> Tree:
        if self.next.text in _BRACKETS:
            (tree,) = self.bracketed(allow_commas=False)
            return tree
        if self.next.kind == "number":
            return self.number()
        if self.next.kind == "name":
            return self.name_or_call()
        raise self.unexpected("a number, a name or a bracket")

    def number(self) -> Tree:
        token = self.take()
        if float(token.text) == math.inf:
            raise self.error(token, "this number is too large.")
        return Tree("number", token.text)

    def name_or_call(self) -> Tree:
        token = self.take()
        if self.next.text in _BRACKETS:
            return self.call(token)
        if token.text in FUNCTIONS and token.text not in _ALSO_PARAMETER_NAMES:
            raise self.error(token, f"{token.text} is a function. Put its argument in brackets: {token.text}(...).")
        return Tree("name", token.text)

    def call(self, token: _Token) -> Tree:
        function = _FUNCTION_SPELLINGS.get(token.text, token.text)
        if function not in FUNCTIONS:
            raise self.error(token, _unknown_function(function))
        arguments = self.bracketed(allow_commas=True)
        if len(arguments) != FUNCTIONS[function]:
            wanted = _ARGUMENTS_IN_WORDS[FUNCTIONS[function]]
            raise self.error(token, f"{function} takes {wanted}, but has {len(arguments)}.")
        return self.operation("call", arguments, text=function)

    def bracketed(self, allow_commas: bool) -> list[Tree]:
        opening = self.take()
        trees = [self.sum()]
        while allow_commas and self.next.text == ",":
            self.take()
            trees.append(self.sum())
        if self.next.kind == "end":
            raise self.error(opening, "this bracket is never closed.")
        closing = _BRACKETS[opening.text]
        if self.next.text != closing:
            raise self.unexpected(f"an operator or {closing!r}")
        self.take()
        return trees

    def operation(self, kind: str, branches: list[Tree], text: str = "") -> Tree:
        depth = 1 + max(branch.depth for branch in branches)
        self.check_depth(depth)
        return Tree(kind=kind, text=text, branches=tuple(branches), depth=depth)

    def check_depth(self, depth: int) -> None:
        if depth > DEEPEST:
            raise self.error(self.next, f"it is more than {DEEPEST} operations deep. Simplify it.")

    def unexpected(self, wanted: str) -> InputError:
        token = self.next
        if token.kind == "end":
            return self.error(token, f"it ends where {wanted} should follow.")
        complaint = f"expected {wanted}, but found {token.text!r}."
        if token.kind != "sign" or token.text in _BRACKETS:
            complaint += " Write every product with *."
        elif token.text not in "+-*/^)]},":
            complaint += " A formula has only numbers, names, brackets, functions and + - * / ^."
        return self.error(token, complaint)

    def error(self, token: _Token, complaint: str) -> InputError:
        """An error that shows the text around a token, with a pointer under it."""
        first = max(token.place - _SHOWN_BEFORE, 0)
        shown = "".join(map(_printable, self.text[first : token.place + _SHOWN_AFTER]))
        pointer = " " * (token.place - first) + "^"
        where = f"Cannot read {self.what} at character {token.place + 1}"
        return InputError(f"{where}: {complaint}\n    {shown}\n    {pointer}")


def _printable(character: str) -> str:
    """One character in place of each, so that the pointer stays in line."""
    if character.isprintable():
        return character
    return " " if character.isspace() else "?"


def _unknown_function(name: str) -> str:
    by_lower_case = {function.lower(): function for function in FUNCTIONS}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    choices = f"For a product, write {name} * (...). The functions are {', '.join(FUNCTIONS)}."
    return f"unknown function {name!r}.{hint} {choices}"
