"""A formula's tree as plain text and as LaTeX, with no more brackets than it needs."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable

from jpalt.model.formula.parsing import Tree

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "negative": 3, "^": 4}
_ATOM = 5
_GREEK = re.compile(
    "alpha|beta|[Gg]amma|[Dd]elta|epsilon|zeta|eta|[Tt]heta|iota|kappa|[Ll]ambda|mu|nu|[Xx]i|[Pp]i|rho|[Ss]igma|tau"
    "|[Uu]psilon|[Pp]hi|chi|[Pp]si|[Oo]mega"
)
_COMMANDS = {
    **{name: rf"\{name}" for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "Phi")},
    **{"atan": r"\arctan", "gamma": r"\Gamma", "gammainc": "P", "gammaincc": "Q"},
}


def as_text(tree: Tree) -> str:
    """Text that is parsed as the same tree."""
    if tree.kind == "call":
        return f"{tree.text}({', '.join(map(as_text, tree.branches))})"
    parts = _operands(tree, as_text, "({})")
    return "-" + parts[0] if tree.kind == "negative" else f" {tree.kind} ".join(parts) or tree.text


def as_latex(tree: Tree) -> str:
    """LaTeX for mathematics mode."""
    if tree.kind == "number":
        digits, _, exponent = tree.text.lower().partition("e")
        return rf"{{{digits} \times 10^{{{int(exponent)}}}}}" if exponent else digits
    if tree.kind == "name":
        return _symbol(tree.text)
    bare = {id(branch): as_latex(branch) for branch in tree.branches}
    inner = [bare[id(branch)] for branch in tree.branches]
    if tree.kind == "/":
        return rf"\frac{{{inner[0]}}}{{{inner[1]}}}"
    if tree.kind == "call":
        command = _COMMANDS.get(tree.text, rf"\mathrm{{{tree.text}}}")
        return rf"\sqrt{{{inner[0]}}}" if tree.text == "sqrt" else rf"{command}\left({', '.join(inner)}\right)"
    parts = _operands(tree, lambda branch: bare[id(branch)], r"\left({}\right)")
    if tree.kind == "^":
        return f"{parts[0]}^{{{inner[1]}}}"
    if tree.kind == "*":
        return (r" \cdot " if re.match(r"[-0-9.{]|\\frac", parts[1]) else r" \, ").join(parts)
    return "-" + parts[0] if tree.kind == "negative" else f" {tree.kind} ".join(parts)


def _operands(tree: Tree, show: Callable[[Tree], str], brackets: str) -> list[str]:
    own = _PRECEDENCE.get(tree.kind, _ATOM)
    least = {"^": (_ATOM, _PRECEDENCE["negative"]), "negative": (own + 1,)}.get(tree.kind, (own, own + 1))
    return [
        show(branch) if _PRECEDENCE.get(branch.kind, _ATOM) >= needed else brackets.format(show(branch))
        for branch, needed in zip(tree.branches, least, strict=False)
    ]


def _symbol(name: str) -> str:
    """A name, with what follows an underscore, or its last digits, as a subscript."""
    stem, subscript = re.split(r"_|(?=[0-9]*$)", name, maxsplit=1)
    return _word(stem) + (f"_{{{_word(subscript)}}}" if subscript else "")


def _word(word: str) -> str:
    if _GREEK.fullmatch(word):
        return "\\" + word
    letters = "".join(map(_letter, word))
    return letters if len(word) == 1 or word.isdigit() else rf"\mathrm{{{letters}}}"


def _letter(letter: str) -> str:
    if letter.isascii():
        return letter.replace("_", r"\_")
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    name = name.title() if letter.isupper() else name
    # The Greek letters that have no command look like Latin ones.
    return rf"{{\{name}}}" if _GREEK.fullmatch(name) else {"Eta": "H", "Rho": "P", "Chi": "X"}.get(name, name[0])
