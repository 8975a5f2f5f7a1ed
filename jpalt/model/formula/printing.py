"""A formula's syntax tree as plain text and as LaTeX, with no more brackets than it needs."""

from __future__ import annotations

import re
import unicodedata

from jpalt.model.formula.parsing import Tree

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "negative": 3, "^": 4, "number": 5, "name": 5, "call": 5}

# The Greek letters for which LaTeX has a command. The others look like Latin ones, mostly like their initial.
_GREEK_COMMAND = re.compile(
    "alpha|beta|[Gg]amma|[Dd]elta|epsilon|zeta|eta|[Tt]heta|iota|kappa|[Ll]ambda|mu|nu|[Xx]i|[Pp]i|rho|[Ss]igma|tau"
    "|[Uu]psilon|[Pp]hi|chi|[Pp]si|[Oo]mega"
)
_UNLIKE_THEIR_INITIAL = {"Eta": "H", "Rho": "P", "Chi": "X"}
_FUNCTION_COMMANDS = {
    **{name: rf"\{name}" for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "Phi")},
    "asin": r"\arcsin",
    "atan": r"\arctan",
    "gamma": r"\Gamma",
    "gammainc": "P",
    "gammaincc": "Q",
}
# A factor that starts so would seem to be part of a number before it, unless there is a dot between them.
_NEEDS_A_DOT = re.compile(r"[-0-9.{]|\\frac")


def as_text(tree: Tree) -> str:
    """Text that is parsed as the same tree."""
    if not tree.branches:
        return tree.text
    branches = [as_text(branch) for branch in tree.branches]
    if tree.kind == "call":
        return f"{tree.text}({', '.join(branches)})"
    operands = _bracketed_where_needed(tree, branches, "({})")
    if tree.kind == "negative":
        return "-" + operands[0]
    return f" {tree.kind} ".join(operands)


def as_latex(tree: Tree) -> str:
    """LaTeX for mathematics mode."""
    if tree.kind == "number":
        return _latex_number(tree.text)
    if tree.kind == "name":
        return _latex_name(tree.text)
    branches = [as_latex(branch) for branch in tree.branches]
    if tree.kind == "call":
        return _latex_call(tree.text, branches)
    if tree.kind == "/":
        return rf"\frac{{{branches[0]}}}{{{branches[1]}}}"
    operands = _bracketed_where_needed(tree, branches, r"\left({}\right)")
    if tree.kind == "negative":
        return "-" + operands[0]
    if tree.kind == "^":
        return f"{operands[0]}^{{{branches[1]}}}"
    if tree.kind == "*":
        between = r" \cdot " if _NEEDS_A_DOT.match(operands[1]) else r" \, "
        return between.join(operands)
    return f" {tree.kind} ".join(operands)


def _bracketed_where_needed(tree: Tree, branches: list[str], brackets: str) -> list[str]:
    """An operator's printed branches, with brackets around each that binds too loosely for its place."""
    own = _PRECEDENCE[tree.kind]
    if tree.kind == "negative":
        needed = [own + 1]
    elif tree.kind == "^":
        needed = [own + 1, _PRECEDENCE["negative"]]
    else:
        needed = [own, own + 1]  # the other operators group from the left
    return [
        printed if _PRECEDENCE[branch.kind] >= least else brackets.format(printed)
        for branch, printed, least in zip(tree.branches, branches, needed, strict=True)
    ]


def _latex_number(text: str) -> str:
    digits, _, exponent = text.lower().partition("e")
    return rf"{{{digits} \times 10^{{{int(exponent)}}}}}" if exponent else digits


def _latex_call(function: str, arguments: list[str]) -> str:
    if function == "sqrt":
        return rf"\sqrt{{{arguments[0]}}}"
    if function == "betainc":
        a, b, x = arguments
        return rf"I_{{{x}}}\left({a}, {b}\right)"
    command = _FUNCTION_COMMANDS.get(function, rf"\mathrm{{{function}}}")
    return rf"{command}\left({', '.join(arguments)}\right)"


def _latex_name(name: str) -> str:
    """A name, with what follows an underscore, or its last digits, as a subscript."""
    stem, subscript = re.split(r"_|(?=[0-9]*$)", name, maxsplit=1)
    if not subscript:
        return _latex_word(stem)
    return f"{_latex_word(stem)}_{{{_latex_word(subscript)}}}"


def _latex_word(word: str) -> str:
    if _GREEK_COMMAND.fullmatch(word):
        return "\\" + word
    letters = "".join(map(_latex_letter, word))
    return letters if len(word) == 1 or word.isdigit() else rf"\mathrm{{{letters}}}"


def _latex_letter(letter: str) -> str:
    if letter.isascii():
        return letter.replace("_", r"\_")
    # Unicode calls it, for example, GREEK SMALL LETTER LAMDA.
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    if letter.isupper():
        name = name.title()
    if _GREEK_COMMAND.fullmatch(name):
        return rf"{{\{name}}}"
    return _UNLIKE_THEIR_INITIAL.get(name, name[0])
