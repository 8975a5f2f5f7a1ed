"""What a header says a column holds, and which row of a file is the header."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jpalt.base.errors import InputError, as_whole
from jpalt.io.cells.numerals import is_date, is_number
from jpalt.io.cells.table import is_called
from jpalt.io.options import Choices, counted, option

HEAD_ROWS = 200
_LONGEST_HEADER = 200
_CLOCKS = ("time", "lower", "upper")


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME_UNITS = word_set(
    "hours hour hrs hr minutes minute mins min seconds second secs sec ms days day weeks week wks months month years "
    "year yrs yr cycles cycle kcycles kilocycles megacycles revolutions revs kilometers kilometres km miles "
    "operations actuations stunden tage zyklen heures jours horas dias"
)
_SHORT_UNITS = word_set("h s d y")
_TIME_WORDS = word_set(
    "time times ttf tbf lifetime lifetimes lifespan duration durations mileage distance runtime futime zeit "
    "ausfallzeit lebensdauer laufzeit temps duree tiempo tempo"
)
# These name a time in some files, and a patient's age or a calendar year in others.
_WEAK_TIME = word_set("age life lives year month week day")
_TIME = TIME_UNITS | _TIME_WORDS | _WEAK_TIME
ENTRY_WORDS = word_set("start entry entered enter begin tstart initial prior install installed")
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
_SHARE = word_set("percent percentage pct fraction proportion share")
_REMOVED = word_set("removed removal removals withdrawn withdrawals r ri")
_STATUS = word_set("status state event indicator delta outcome result observed zustand statut etat estado")
_BOUND_WORDS = word_set("lower upper left right bound limit end endpoint interval of t")
_COUNT = word_set("count counts qty quantity anzahl")
_FREQUENCY = word_set("freq frequency frequencies")
_WEIGHT = word_set("weight weights wt")
_CAUSE = word_set("mode modes cause causes")
_LABEL = word_set("id serial sn index idx lot batch comment comments note notes name operator unnamed")
_NUMBERING = word_set("unit item specimen device part no nr obs observation row rank order i")
_SUBJECTS = word_set("specimen device part ob observation sample case subject patient component")


_UNIT_NAMES = word_set("id serial sn unit item specimen device machine system vehicle asset equipment engine pump dut")
_GROUP_NAMES = word_set(
    "lot batch group subset set run cell leg arm step level oven chamber rig wafer mode cause sample"
)
_TOTAL = re.compile(
    r"tested|risk|inspected|checked|examined|exposed|on test|in test|remain|surviv|alive|working|running|"
    r"sample size|^(ss|size|total|n|qty in|units|samples)$|started|out of"
)
_LEVEL_IN_HEADER = re.compile(
    r"(?P<before>\D*?)(?P<number>(?<![^\W_])-\d+(?:[.,]\d+)?|\d+(?:[.,]\d+)?)"
    r"(?P<unit> ?(?:(?:\xb0 ?|deg ?)?[CFK]|[km]?V|volts?|m?A|[kMG]Pa|k?N|bar|[pk]si|rpm|Hz|W|% ?(?:RH)?)(?![^\W_]))?"
    r"(?P<after>\D*)",
    re.IGNORECASE,
)
_SWING = re.compile(
    r"delta|[\u03b4\u2206]|\bdt\b|\b(range|swing|amplitude|excursion|span|rise|diff|difference|change|hub)\b"
)
_HEAT = re.compile(r"temp|therm|\bdeg|\b(d|delta|\u03b4)?tj?\b")
# "F/S" is a status, and no rate in Fahrenheit.
_PER_TIME = re.compile(
    r"(?:(?<!\bf)/|/(?!s\b)|\bper\b|_per_)\s*(s|sec|second|min|minute|h|hr|hour|d|day)s?(?![a-z])", re.IGNORECASE
)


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
    ordered = tokens(name)
    unit_words = set(tokens(unit))
    words = set(ordered)
    core = words - _FILLER
    timed = bool(words & _TIME)
    rest = words - _TIME
    counted_in = unit_words <= _FILLER | {"pcs", "pieces"} and "%" not in unit
    rules = (
        ("change_time", words == {"tau"} or re.fullmatch(r"change_\d+", name)),
        ("change_time", words & {"change", "switch"} and (timed or words & {"point", "at"})),
        ("stress", is_swing(header)),
        ("date", words & {"date", "timestamp", "datetime", "datum"}),
        ("lower", words & {"lower", "left"} and rest <= _BOUND_WORDS),
        ("lower", words & {"inspected", "inspection"} and "last" in words),
        ("lower", rest in ({"from"}, {"interval", "start"}) or words == {"since"}),
        ("upper", (words & {"upper", "right"} and rest <= _BOUND_WORDS) or rest == {"interval", "end"}),
        ("entry", rest in ({"start"}, {"entry"}, {"begin"}, {"tstart"}) or any("trunc" in word for word in words)),
        ("time_unit", words - {"time", "of"} in ({"unit"}, {"units"}) and timed),
        ("sample", words - {"id"} - (_FILLER - _COUNT) in ({"sample"}, {"replicate"}, {"rep"}, {"replication"})),
        ("cause", words & _CAUSE and not words & _STRESS),
        ("label", words & _LABEL and not words & _STRESS),
        ("stress", _PER_TIME.search(name) and is_ramp(name) and not words & _STATUS),
        ("time", timed or (words == {"t"} and not unit_words & _STRESS_UNITS) or words in ({"stop"}, {"tstop"})),
        ("time", unit_words & (TIME_UNITS | _SHORT_UNITS) and not unit_words & {"f", "m", "per"} and "/" not in unit),
        ("time", ordered in (["t", "h"], ["t", "s"], ["h"])),
        ("share", words & _FAILED and ("%" in header or words & _SHARE) and not words & _STRESS),
        ("failed", (core and core <= _FAILED) or ordered == ["n", "event"]),
        ("cumulative", is_cumulative(name) and core & _FAILED),
        ("censored", core & CENSORED_HEADERS and core <= CENSORED_HEADERS | {"right"}),
        ("removed", core & _REMOVED and core <= _REMOVED | {"i", "groups"}),
        ("count", (words & _COUNT and is_plain_count(name) and counted_in) or _is_number_in_group(ordered)),
        ("maybe_count", words & (_COUNT | _FREQUENCY) and counted_in),
        ("maybe_count", is_number_of(name) and core and {word.removesuffix("s") for word in core} <= _SUBJECTS),
        ("status", words & (_STATUS | CENSORED_HEADERS) or words - {"or"} in ({"f", "s"}, {"f", "c"})),
        ("arm", words == {"arm"}),
        ("stress", words & (_STRESS | {"accelerated"}) or unit_words & _STRESS_UNITS or temperature_unit(header)),
        ("numbering", words and words <= _NUMBERING | {"number"} and words != {"number"}),
        ("maybe_count", (words and not core) or (core & _WEIGHT and core <= _WEIGHT | {"case"} and not unit)),
    )
    return next((role for role, holds in rules if holds), None)


def _is_number_in_group(words: list[str]) -> bool:
    """ReliaSoft's headers for a count, such as "Number in State"."""
    return len(words) == 3 and words[0] in _FILLER | _COUNT and words[1] == "in" and words[2] in ("state", "group")


def is_cumulative(header: str) -> bool:
    return any(word.startswith(("cum", "kum", "accum")) for word in tokens(header))


def says_failures(header: str) -> bool:
    """Whether a header has a word for units that failed, or for how they did."""
    return any(word.startswith(("fail", "rej", "crack", "defect", "broke", "leak", "bad")) for word in tokens(header))


def says_total(header: str) -> bool:
    """Whether a header speaks of all the units at a time, as "Tested", "At risk" and "Sample size" do."""
    return bool(_TOTAL.search(" ".join(tokens(header))))


def names_units(header: str) -> bool:
    """Whether a header says that each value is the name of one unit, as "Serial no." and "Machine ID" do."""
    ordered = tokens(header)
    words = set(ordered) - {"no", "nr", "number", "name", "test"}
    if not words or is_number_of(header) or words & _GROUP_NAMES:
        return False
    is_numbered = header.rstrip().endswith("#") or ordered[-1] in ("id", "no", "nr", "serial", "sn")
    return is_numbered or words <= _UNIT_NAMES


def level_in_header(header: str, has_law: bool) -> tuple[str, str] | None:
    """The rest of a header and the level that it names: ("Hours", "110 C") for "Hours at 110 C".

    A number without a unit, as in "Temp80", counts only where a law says that the file has levels.
    """
    found = _LEVEL_IN_HEADER.fullmatch(header[:_LONGEST_HEADER])
    if not found:
        return None
    unit = (found["unit"] or "").strip()
    stem = re.sub(r"(^|\s)(at|bei)\s*$|[\s=@:_,(\[]+$", "", found["before"].strip()) + found["after"].lstrip(")]")
    stem = stem.strip(" _-,")
    if not unit and not (has_law and role_of(stem) not in ("time", "change_time") and not header.startswith("stress_")):
        return None
    return stem, f"{found['number']} {unit}".strip()


def is_weak_time(header: str) -> bool:
    """Whether a header that suggests a time could as well name something else, by its word or by its unit."""
    name, unit = _split_unit(header)
    words = set(tokens(name))
    if set(tokens(unit)) & (_STRESS_UNITS - {"k", "a", "w"} | {"mm", "cm", "kg"}) or "%" in unit:
        return True
    if words & (_TIME_WORDS | _FAILED):
        return False
    return "age" in words or (bool(words & _WEAK_TIME) and not unit and not words & (TIME_UNITS - _WEAK_TIME))


def is_plain_time(header: str) -> bool:
    """Whether a header that suggests a time has no word for what else it might time, as "Repair time" has."""
    words = set(tokens(_split_unit(header)[0]))
    return bool(words & _FAILED) or words <= _TIME | _FILLER | word_set("to on in test survival")


def hints_at_time(header: str) -> bool:
    """Whether a piece of a header, as in "survtime" or "N_f", points to the times."""
    return bool(re.search(r"time|surv|fail|life|cycl|ttf|^nf$", "".join(tokens(header))))


def is_number_of(header: str) -> bool:
    """Whether a header reads like "No. of bulbs", and not like "Bulb no."."""
    words = tokens(header)
    return len(words) > 1 and words[0] in ("number", "num", "no", "nr", "n") and "risk" not in words


def is_plain_count(header: str) -> bool:
    """Whether a header that suggests a count has no word for what else it might count, as "Crack count" has."""
    words = set(tokens(header)) - _FILLER - _COUNT - _FREQUENCY - _WEIGHT - {"group", "state", "in"}
    return {word.removesuffix("s") for word in words} <= _SUBJECTS


def temperature_unit(header: str) -> str | None:
    """ "C", "F" or "K", if the header says that its temperatures are in that unit."""
    letters = "".join(tokens(header[:_LONGEST_HEADER]))
    found = re.search(r"(c)(?:elsius|entigrade)|(k)elvins?|(f)ahrenheit", letters) or re.search(
        r"(?:deg(?:rees?)?|temp(?:eratur[ea]?)?|stress|level|^t(?=.$))(?:in)?([cfk])$", letters
    )
    # "t_f" is a time to failure, and "1000 / T (K)" is not a temperature.
    if not found or re.search(r"\d\s*/", header) or (len(letters) == 2 and not _split_unit(header)[1]):
        return None
    return found[found.lastindex or 0].upper()


def stress_unit(header: str) -> str | None:
    """The unit of stress that a header names: a temperature's, or whatever stands in brackets."""
    unit = _split_unit(header)[1]
    return temperature_unit(header) or (unit if unit.strip("-").upper() not in ("", "C", "F", "K") else None)


def bracketed_degrees(header: str) -> str | None:
    """ "C", "F" or "K" if that stands in a header's brackets, where it may also be a charge, a force or a thousand."""
    unit = "".join(tokens(_split_unit(header)[1])).removeprefix("deg").upper()
    return unit if unit in ("C", "F", "K") and not re.search(r"\d\s*/", header) else None


def is_swing(header: str) -> bool:
    """Whether a header names a difference of temperatures, as "Delta T" and "Thermal range (C)" do."""
    words = " ".join(tokens(header[:_LONGEST_HEADER])) + (" delta" if "\u2206" in header else "")
    return bool(_SWING.search(words) and not is_rate(header) and (_HEAT.search(words) or bracketed_degrees(header)))


def is_rate(header: str) -> bool:
    """Whether a header could name the rate of a ramp, though it may be that of cycling or of strain."""
    return is_ramp(header) or bool({"rate", "slope", "gradient"} & set(tokens(header)))


def is_ramp(header: str) -> bool:
    """Whether a header names the rate at which a stress rises, by a word or by a unit such as V/s."""
    above = set(tokens(split_rate_unit(header)[0] or ""))
    has_unit = bool(above & (_STRESS_UNITS | {"n", "pa", "mv"}))
    return has_unit or bool({"ramp", "slew", "sweep"} & set(tokens(header)) or re.search(r"/\s*dt\b", header, re.I))


def split_rate_unit(header: str) -> tuple[str | None, str | None]:
    """The units of stress and of time in a header such as "Ramp (kV/min)"."""
    found = _PER_TIME.search(header)
    if not found:
        return None, None
    above = re.search(r"[^\s(\[_]+(?=\s*$)", header[: found.start()][-_LONGEST_HEADER:])
    return above[0] if above else None, found[1].lower()


def suggests_stress(text: str) -> bool:
    """Whether a title has a word for a stress or an accelerated test."""
    words = set(tokens(text[:1000]))
    return bool(words & (_STRESS | {"accelerated", "alt", "palt", "ssalt", "stepstress"}))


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
    titles: tuple[str, ...] = ()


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
    names = list(head[place])
    skipped = place + 1
    titles = sum(map(any, head[:place]))
    notes = [f"Row {place + 1} is the header; skipped {counted(titles, 'row')} of text above it."] if titles else []
    if skipped < len(head) and _holds_units(head[skipped], names):
        for position, unit in enumerate(head[skipped]):
            if unit.strip("()[]- "):
                names[position] += f" ({unit.strip('()[]')})"
        skipped += 1
        notes.append(f"Row {skipped} gives the units.")
    return Header(names, skipped, notes, tuple(" ".join(filter(None, row)) for row in head[:place] if any(row)))


def _holds_units(row: Sequence[str], above: Sequence[str]) -> bool:
    """Whether `row` only gives the units of the header above it."""
    if any(map(is_number, row)) or any(row[len(above) :]):
        return False
    # One dash alone may be a missing time; a row of them says that no column has a unit.
    marks = [cell for cell in row if cell]
    if len(marks) > 1 and all(re.fullmatch(r"[(\[]?-+[)\]]?", cell) for cell in marks):
        return True
    return any(
        cell.strip("()[]").casefold() in TIME_UNITS | _SHORT_UNITS and (role_of(name) in _CLOCKS or _are_levels(above))
        for cell, name in zip(row, above, strict=False)
    )


def _likeliest_header(head: Sequence[Sequence[str]], choices: Choices) -> int:
    filled = [[cell for cell in row if cell] for row in head]
    widths = Counter(len(cells) for cells in filled if any(map(is_number, cells)))
    width = widths.most_common(1)[0][0] if widths else max(map(len, filled), default=0)
    best = -1
    best_score = (-1, 0)
    seen_numbers = False
    for place, cells in enumerate(filled):
        if _are_levels(cells) and len(cells) >= width and _has_only_times_below(filled[place + 1 : place + 2]):
            return place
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
                best = place
                best_score = score
                seen_numbers = False
    return best


def _are_levels(cells: Sequence[str]) -> bool:
    """Whether a row heads a column for each level, which would otherwise pass for spoilt numbers."""
    levels = [found for cell in cells if (found := level_in_header(cell, has_law=False))]
    return len(levels) > 1 and not any(map(is_number, cells))


def _has_only_times_below(rows: Sequence[Sequence[str]]) -> bool:
    """Below a title such as "Test at 85C, 5V" comes a header, and not numbers or their units."""
    return any(
        any(map(is_number, row))
        or (row and all(cell.strip("()[]").casefold() in TIME_UNITS | _SHORT_UNITS for cell in row))
        for row in rows
    )


def _has_time_below(names: Sequence[str], row: Sequence[str]) -> bool:
    return any(role_of(name) in _CLOCKS and is_number(cell) for name, cell in zip(names, row, strict=False))


def _is_spoilt_number(cell: str) -> bool:
    """Whether a cell is bad data, which must be reported, and not a name."""
    missing = cell.casefold() in ("na", "n/a", "nan", "#n/a", "null", "none", "-", "?")
    return missing or is_date(cell) or bool(re.fullmatch(r"[<>~+-]?[\d.,]+\S*( \w+)?", cell[:_LONGEST_HEADER]))
