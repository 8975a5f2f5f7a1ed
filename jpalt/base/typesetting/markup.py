"""Text with mathematics in it, as LaTeX, Markdown or plain Unicode. Whatever is not marked by `maths` stays text."""

from __future__ import annotations

import functools
import re
import unicodedata
import warnings

from jpalt.base.errors import InputError, JpaltWarning

# Names in a specification and labels hold no control character, so they cannot forge this.
_FENCE = "\x01"
_GREEK = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau "
_GREEK += "upsilon varphi chi psi omega"
_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega")
_SYMBOLS = {name: chr(0x3B1 + place) for place, name in enumerate(_GREEK.split()) if name != "-"}
_SYMBOLS |= {name: _SYMBOLS[name.lower().replace("phi", "varphi")].upper() for name in _CAPITALS}
_OTHERS = (
    "epsilon:ϵ phi:ϕ vartheta:ϑ ell:ℓ le:≤ leq:≤ ge:≥ geq:≥ ne:≠ neq:≠ approx:≈ sim:∼ equiv:≡ propto:∝ ll:≪ gg:≫ "  # noqa: RUF001
    "pm:± mp:∓ times:× div:÷ cdot:· ast:∗ star:⋆ circ:∘ infty:∞ in:∈ to:→ rightarrow:→ leftarrow:← partial:∂ "  # noqa: RUF001
    "sum:∑ prod:∏ surd:√ ldots:… dots:… cdots:⋯ dagger:† ddagger:‡ mid:∣"  # noqa: RUF001
)
_SYMBOLS |= dict(pair.split(":") for pair in _OTHERS.split())
_ACCENTS = {"hat": "\u0302", "widehat": "\u0302", "tilde": "\u0303", "widetilde": "\u0303", "bar": "\u0304"}
_ACCENTS |= {"overline": "\u0304", "dot": "\u0307", "check": "\u030c"}
_ARGUMENTS = dict.fromkeys((*_ACCENTS, "mathrm", "mathbf", "mathit", "mathcal", "mathsf", "sqrt"), 1) | {"frac": 2}
_OPERATORS = ("log", "ln", "exp", "min", "max", "det", "Pr")
_SPACES = {",": " ", ";": " ", " ": " ", "!": "", "%": "%", "{": "{", "}": "}", "quad": " "}

_IN_MATHS = {symbol: f"\\{name} " for name, symbol in reversed(_SYMBOLS.items())}
_IN_MATHS |= {"\u2212": "-", "°": r"{}^\circ ", "\u2032": "'", "µ": r"\mu ", "\u03bf": "o"}
# The Greek capitals that look Latin have no command.
_IN_MATHS |= {chr(0x391 + place): rf"\mathrm{{{x}}}" for place, x in enumerate("AB..EZH.IK.MN.O.P..T..X") if x != "."}
_IN_TEXT = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_IN_TEXT |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_IN_TEXT |= {mark: "\\" + mark for mark in "&%$#_{}"}
_IN_TEXT |= {"\u2013": "--", "—": "---", "\u2018": "`", "\u2019": "'", "“": "``", "”": "''", "\xa0": "~"}
_IN_TEXT |= {x: f"\\{name}{{}}" for x, name in zip("ßøØłŁæÆœŒ", "ss o O l L ae AE oe OE".split(), strict=True)}  # noqa: SIM905
_MARKS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_SCRIPTS = {
    "^": str.maketrans("0123456789+-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"),
    "_": str.maketrans("0123456789+-", "₀₁₂₃₄₅₆₇₈₉₊₋"),
}


def maths(source: str) -> str:
    """Mark LaTeX mathematics, which may then be joined with text like any string."""
    return f"{_FENCE}{source}{_FENCE}"


def read_label(label: object) -> str:
    r"""A user's label, with mathematics between dollar signs and \$ for the sign itself."""
    if not isinstance(label, str) or not label.strip() or not label.isprintable() or len(label) > 200:
        raise InputError(f"{repr(label)[:80]} cannot be a label. Give one short line of text.")
    pieces = re.split(r"(?<!\\)\$", label)
    if len(pieces) % 2 == 0:
        raise InputError(f"The label {label!r} has a $ without its partner. Write \\$ for a dollar sign.")
    try:
        for source in pieces[1::2]:
            _spelled(source)
    except ValueError as error:
        raise InputError(f"The label {label!r} cannot be set: {error}.") from None
    return "".join(maths(each) if place % 2 else each.replace("\\$", "$") for place, each in enumerate(pieces))


def pieces_of(text: str) -> list[tuple[str, bool]]:
    """The runs of a text, each with whether it is mathematics."""
    return [(each, bool(place % 2)) for place, each in enumerate(text.split(_FENCE)) if each]


def as_plain(text: str) -> str:
    return "".join(_spelled(each) if is_maths else each for each, is_maths in pieces_of(text))


def as_markdown(text: str) -> str:
    def escaped(words: str) -> str:
        # An underscore inside a word is no markup.
        return re.sub(r"([\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", words)

    def fenced(source: str) -> str:
        # A bar would end the cell, and a bracket could open a link or a tag where mathematics is not known.
        words = {"|": r"\vert ", "<": r"\lt ", ">": r"\gt ", "[": r"\lbrack ", "]": r"\rbrack ", "*": r"\ast "}
        return f"${source.translate(str.maketrans(words)).strip()}$"

    return "".join(fenced(each) if is_maths else escaped(each) for each, is_maths in pieces_of(text))


def as_latex(text: str) -> str:
    """For pdflatex with no package."""
    return "".join(
        f"${''.join(_IN_MATHS.get(letter, letter) for letter in each)}$" if is_maths else _latex_text(each)
        for each, is_maths in pieces_of(text)
    )


def _latex_text(text: str) -> str:
    letters = "".join(map(_latex_letter, unicodedata.normalize("NFC", text)))
    # A star between digits, as in the removals 0*19, cannot be taken for that of a command.
    return re.sub(r"(?<=\d)\{\*\}(?=\d)", "*", letters)


def _latex_letter(letter: str) -> str:
    if known := _known_letter(letter):
        return known
    warnings.warn(
        f"pdflatex has no {letter!r}, so the table shows its code. Give the name that holds it a label.",
        JpaltWarning,
        stacklevel=2,
    )
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def _known_letter(letter: str) -> str | None:
    if letter in _IN_TEXT or letter.isascii():
        return _IN_TEXT.get(letter, letter)
    if letter in _IN_MATHS:
        return f"${_IN_MATHS[letter].strip()}$"
    base, *marks = list(unicodedata.normalize("NFKD", letter))
    kind = unicodedata.decomposition(letter).partition(" ")[0]
    if kind in ("<super>", "<sub>") and not marks and (base.isascii() or base in _IN_MATHS):
        return f"${'^' if kind == '<super>' else '_'}{{{_IN_MATHS.get(base, base)}}}$"
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _MARKS:
        return f"\\{_MARKS[marks[0]]}{{{base}}}"
    return None


@functools.cache
def is_settable(letter: str) -> bool:
    """Whether pdflatex can print the letter itself, and not just its code."""
    return _known_letter(letter) is not None


def _spelled(source: str) -> str:
    """Mathematics in Unicode. Only what this reads may reach LaTeX, so a label can neither run a command nor fail."""
    tokens = re.findall(r"\\[a-zA-Z]+|\\.?|\S", source)[::-1]
    if not tokens:
        raise ValueError("there is nothing between two of its dollar signs")

    def run(closing: str | None) -> str:
        said = ""
        scripts = ""
        while tokens and tokens[-1] != closing:
            if tokens[-1] in ("^", "_", "'"):
                mark = tokens.pop()
                if mark in scripts or (mark == "'" and "^" in scripts):
                    raise ValueError(f"a second {mark} needs braces")
                scripts += "" if mark == "'" else mark
                said += mark if mark == "'" else _script(mark, argument(mark))
            else:
                said = said + atom()
                scripts = ""
        if closing and not tokens:
            raise ValueError("a { is not closed")
        return said

    def argument(of: str) -> str:
        if not tokens or tokens[-1] in ("^", "_", "}", "'") or tokens[-1][1:] in (*_ARGUMENTS, *_OPERATORS, *_SPACES):
            raise ValueError(f"{of} needs an argument in braces")
        return atom()

    def atom() -> str:
        token = tokens.pop()
        name = token[1:]
        if token == "{":
            inner = run("}")
            tokens.pop()
            return inner
        if not token.startswith("\\"):
            if token in '}%#&~"`' or not (token.isascii() or token in _IN_MATHS):
                raise ValueError(f"{token} has no place there; put it outside the dollar signs")
            return f" {token} " if token in "=<>" else ", " if token == "," else token
        if name in _ARGUMENTS:
            first, *second = (argument(token) for _ in range(_ARGUMENTS[name]))
            if name in ("frac", "sqrt"):
                return f"{_grouped(first)}/{_grouped(second[0])}" if second else f"√{_grouped(first)}"
            return first + _ACCENTS.get(name, "")
        if name in _SYMBOLS or name in _SPACES or name in _OPERATORS:
            return _SYMBOLS.get(name, _SPACES.get(name, name))
        known = ", ".join(f"\\{each}" for each in (*_ARGUMENTS, *_OPERATORS))
        raise ValueError(f"{token} is not among the commands for labels: Greek letters, common symbols, {known}")

    return run(None)


def _script(mark: str, text: str) -> str:
    return text.translate(_SCRIPTS[mark]) if re.fullmatch(r"[-+0-9]+", text) else mark + _grouped(text)


def _grouped(text: str) -> str:
    return text if len(text) < 2 or text.isalnum() else f"({text})"
