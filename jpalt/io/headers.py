"""What a header says a column holds, and which row of a file is the header."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jpalt.base.errors import InputError, as_whole
from jpalt.io.choices import Choices, counted, option
from jpalt.io.grid import is_called
from jpalt.io.numerals import is_date, is_number

HEAD_ROWS = 200
_LONGEST_HEADER = 200


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME_UNITS = word_set(
    "hours hour hrs hr minutes minute mins min seconds second secs sec ms days day weeks week wks months month years "
    "year yrs yr cycles cycle kcycles kilocycles megacycles revolutions revs kilometers kilometres km miles "
    "operations actuations stunden tage zyklen heures jours horas dias"
)
_SHORT_UNITS = word_set("h s d y")
_TIME = TIME_UNITS | word_set(
    "time times ttf tbf life lives lifetime lifetimes lifespan duration durations age mileage distance runtime futime "
    "zeit ausfallzeit lebensdauer laufzeit temps duree tiempo tempo"
)
_STRESS = word_set(
    "stress stresses temp temperature temperatur temperatura degrees deg degc degf celsius kelvin fahrenheit volt "
    "volts voltage kv kilovolts load pressure humidity rh current amps mpa kpa psi ksi level dose vibration grms "
    "step strain torque force speed rpm power spannung"
)
_STRESS_UNITS = _STRESS | word_set("c k f v a ma kn bar w hz")
_FILLER = word_set("number num no nr n of count counts qty units unit items is has was total")
_FAILED = word_set("failed fail fails failure failures dead death deaths died events broken ausfall ausgefallen")
CENSORED_HEADERS = word_set(
    "censored censor cens censoring suspended suspension suspensions survived survivors survivor unfailed runout "
    "runouts zensiert"
)
_REMOVED = word_set("removed removal removals withdrawn withdrawals r ri")
_STATUS = word_set("status state event indicator delta outcome result observed zustand statut etat estado")
_BOUND_WORDS = word_set("lower upper left right bound limit end endpoint interval of t")
_COUNT = word_set("count counts qty quantity freq frequency anzahl")
_LABEL = word_set("id serial sn index idx lot batch mode cause comment comments note notes name operator unnamed")
_NUMBERING = word_set("unit item specimen device part no nr obs observation row rank order i")


def tokens(header: str) -> list[str]:
    """The words of a header, in lower case and without accents."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header).replace("\xb0", " deg ")
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(letter))
    return re.findall(r"[^\W\d_]+", plain.casefold())


def _split_unit(header: str) -> tuple[str, str]:
    header = header[:_LONGEST_HEADER]
    found = re.fullmatch(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]\s*", header, re.DOTALL)
    return (found[1], found[2].strip()) if found else (header, "")


def role_of(header: str) -> str | None:
    """The role that a header suggests. The cells may yet overrule it."""
    name, unit = _split_unit(header)
    ordered, unit_words = tokens(name), set(tokens(unit))
    words = set(ordered)
    core = words - _FILLER
    timed = bool(words & _TIME)
    rules = (
        ("change_time", words == {"tau"} or (words & {"change", "switch"} and (timed or words & {"point", "at"}))),
        ("date", words & {"date", "timestamp", "datetime", "datum"}),
        ("bound", words & {"lower", "upper", "left", "right"} and words - _TIME <= _BOUND_WORDS),
        ("bound", words & {"inspected", "inspection"} and "last" in words),
        ("bound", words - _TIME in ({"from"}, {"interval", "start"}, {"interval", "end"})),
        ("entry", words - _TIME in ({"start"}, {"entry"}, {"begin"}, {"tstart"})),
        ("time_unit", words - {"time", "of"} in ({"unit"}, {"units"}) and timed),
        ("sample", words - {"id"} - _FILLER in ({"sample"}, {"replicate"}, {"rep"}, {"replication"})),
        ("label", words & _LABEL and not words & _STRESS),
        ("time", timed or (words == {"t"} and not unit_words & _STRESS_UNITS) or words in ({"stop"}, {"tstop"})),
        ("time", unit_words & (TIME_UNITS | _SHORT_UNITS) and not unit_words & {"f", "m", "per"} and "/" not in unit),
        ("time", ordered in (["t", "h"], ["t", "s"], ["h"])),
        ("failed", (core and core <= _FAILED) or ordered == ["n", "event"]),
        ("censored", core & CENSORED_HEADERS and core <= CENSORED_HEADERS | {"right"}),
        ("removed", core & _REMOVED and core <= _REMOVED | {"i", "groups"}),
        ("count", words & _COUNT or ordered == ["number", "in", "state"]),
        ("status", words & (_STATUS | CENSORED_HEADERS) or words - {"or"} in ({"f", "s"}, {"f", "c"})),
        ("arm", words == {"arm"}),
        ("stress", words & (_STRESS | {"accelerated"}) or unit_words & _STRESS_UNITS),
        ("numbering", words and words <= _NUMBERING | {"number"} and words != {"number"}),
        ("maybe_count", (words and not core) or (words & {"weight", "weights", "wt"} and not unit)),
    )
    return next((role for role, holds in rules if holds), None)


def time_unit(header: str) -> str | None:
    """The unit of time that a header names: "h" in "Time to failure (h)", or "thousands of cycles"."""
    name, unit = _split_unit(header)
    if unit:
        return unit
    words = tokens(name)
    for place, word in enumerate(words):
        if word in TIME_UNITS or (word in _SHORT_UNITS and place == len(words) - 1):
            scales = [each for each in words[:place] if each.rstrip("s") in ("hundred", "thousand", "million", "k")]
            return f"{scales[0].rstrip('s')}s of {word}".replace("ks of", "thousands of") if scales else word
    return None


class Header(NamedTuple):
    """The columns' names, and how many rows come before the data."""

    names: list[str]
    skipped: int
    notes: list[str]


def find_header(head: Sequence[Sequence[str]], choices: Choices) -> Header:
    """Find the header among the first rows of a file, below any title."""
    if choices.header_row is None:
        place = _likeliest_header(head, choices)
    else:
        place = as_whole(option("header_row"), choices.header_row, least=0) - 1
        if place >= len(head):
            raise InputError(f"{option('header_row', choices.header_row)} is past the last row, {len(head)}.")
    if place < 0:
        return Header([], 0, [])
    names, skipped = list(head[place]), place + 1
    titles = sum(map(any, head[:place]))
    notes = [f"Row {place + 1} is the header; skipped {counted(titles, 'row')} of text above it."] if titles else []
    if skipped < len(head) and _holds_units(head[skipped], names):
        for position, unit in enumerate(head[skipped]):
            if unit.strip("()[]- "):
                names[position] += f" ({unit.strip('()[]')})"
        skipped += 1
        notes.append(f"Row {skipped} gives the units.")
    return Header(names, skipped, notes)


def _holds_units(row: Sequence[str], above: Sequence[str]) -> bool:
    """Whether `row` only gives the units of the header above it."""
    if any(map(is_number, row)) or any(row[len(above) :]):
        return False
    # One dash alone may be a missing time; a row of them says that no column has a unit.
    marks = [cell for cell in row if cell]
    if len(marks) > 1 and all(re.fullmatch(r"[(\[]?-+[)\]]?", cell) for cell in marks):
        return True
    return any(
        role_of(name) == "time" and cell.strip("()[]").casefold() in TIME_UNITS | _SHORT_UNITS
        for cell, name in zip(row, above, strict=False)
    )


def _likeliest_header(head: Sequence[Sequence[str]], choices: Choices) -> int:
    filled = [[cell for cell in row if cell] for row in head]
    widths = Counter(len(cells) for cells in filled if any(map(is_number, cells)))
    width = widths.most_common(1)[0][0] if widths else max(map(len, filled), default=0)
    best, best_score, seen_numbers = -1, (-1, 0), False
    for place, cells in enumerate(filled):
        if any(map(is_number, cells)):
            # A line such as "Temperature, 85" may belong to the title; one that begins with a number is data.
            if is_number(cells[0]) and len(cells) >= min(width, 2):
                break
            if best >= 0 and _has_time_below(head[best], head[place]) and len(cells) >= width:
                break
            seen_numbers = True
        elif not all(map(_is_spoilt_number, cells)) and not (place and _holds_units(head[place], head[place - 1])):
            roles = {role_of(cell) for cell in cells} - {None}
            named = sum(is_called(cell, wanted) for cell in cells for wanted in choices.named.values())
            known = len(roles) + 2 * ("time" in roles) + 3 * named
            score = (known if 2 * len(cells) > width else 0, -abs(len(cells) - width))
            if score > best_score or (score == best_score and not seen_numbers):
                best, best_score, seen_numbers = place, score, False
    return best


def _has_time_below(names: Sequence[str], row: Sequence[str]) -> bool:
    return any(role_of(name) == "time" and is_number(cell) for name, cell in zip(names, row, strict=False))


def _is_spoilt_number(cell: str) -> bool:
    """Whether a cell is bad data, which must be reported, and not a name."""
    missing = cell.casefold() in ("na", "n/a", "nan", "#n/a", "null", "none", "-", "?")
    return missing or is_date(cell) or bool(re.fullmatch(r"[<>~+-]?[\d.,]+\S*( \w+)?", cell[:_LONGEST_HEADER]))
