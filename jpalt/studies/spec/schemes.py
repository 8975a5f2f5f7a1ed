"""The named schemes of a specification: one for all arms, or one for each."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from jpalt.base.errors import InputError, as_counts
from jpalt.model.scheme import RULE_DEFAULTS, Scheme
from jpalt.model.scheme.keywords import KEYS, scheme_of
from jpalt.model.scheme.removal_patterns import needs_size, parse_removals, removals_for_size
from jpalt.model.stress import Stress
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Document, Section, SpecificationError, at
from jpalt.studies.spec.stresses import history_of, read_history, read_levels, stepped

PAIR = ("use", "accelerated")
MOST_FAILURES = 100_000
_MOST_REMOVALS = 20 * MOST_FAILURES  # in all schemes together
_SIZE_LETTERS = {"units": "n", "failures": "m"}
# A scheme may leave these to [plan], where they are axes.
OPTIONS = {"group_size": 1, **RULE_DEFAULTS}
_CHANCE = "removal_chance"
_STRESS_KEYS = ("stress", "levels", "change_times", "change_time")


def _time(key: str) -> Callable[[object], float]:
    return lambda value: getattr(Scheme([0], **{key: fields.number(value)}), key)  # type: ignore[arg-type]


OPTION_READERS: dict[str, Callable[[Any], Any]] = {
    "group_size": fields.whole(1),
    "time_limit": _time("time_limit"),
    "min_failures": fields.whole(0),
    "min_time": _time("min_time"),
    "removals_until": _time("removals_until"),
}


def read_schemes(section: Section) -> Document:
    """Each scheme as the keywords of `scheme_of`, or as a pair or a list of those."""
    if not section.values:
        raise SpecificationError("schemes: there is none. Add, say, [schemes] and a = { removals = [4, 2, 4] }.")
    schemes = {}
    removals = 0
    for name, given in section.values.items():
        schemes[name] = _entry(given, section.key(name))
        removals += sum(len(arm.get("removals", ())) for arm in arms_of(schemes[name]))
        _check_total(removals, section.key(name))
    return schemes


def with_chances(schemes: Section, plan: Section) -> Section:
    """The schemes, with any chances of removal that [plan] gives put into those that have only their size."""
    if _CHANCE not in plan:
        return schemes
    chances = plan.many(_CHANCE, fields.finite)

    def takes_chances(given: object) -> bool:
        return isinstance(given, Mapping) and {*_SIZE_LETTERS} <= given.keys() <= {*_SIZE_LETTERS, *OPTIONS}

    if not any(map(takes_chances, schemes.values.values())):
        raise SpecificationError(f"plan.{_CHANCE}: it is for schemes such as {{ units = 40, failures = 20 }}. Add one.")
    filled = {
        name: {**each, _CHANCE: chances} if takes_chances(each) else each for name, each in schemes.values.items()
    }
    return Section(filled, schemes.path)


def _check_total(removals: int, path: str) -> None:
    """A pattern is a few characters, however many removals it stands for."""
    if removals > _MOST_REMOVALS:
        raise SpecificationError(
            f"{path}: the schemes plan over {_MOST_REMOVALS:,} failures together. Split the study."
        )


def read_size(value: object) -> tuple[int, int]:
    """One value of the axis plan.sizes."""
    given = fields.as_list(value)
    if len(given) != 2:
        raise InputError(f"{fields.shown(value)} is no pair of units and failures. Write, say, [[30, 15], [40, 20]].")
    units = fields.whole(1)(given[0])
    return units, fields.whole(1, min(units, MOST_FAILURES))(given[1])


def _sized_keys(arm: Mapping[str, Any]) -> list[str]:
    """Those of an arm's keys that are written in n and m."""
    keys = [key for key, letter in _SIZE_LETTERS.items() if isinstance(arm.get(key), str) and arm[key] == letter]
    if isinstance(arm.get("removals"), str) and needs_size(arm["removals"]):
        keys.append("removals")
    return keys


def is_sized(entry: Document) -> bool:
    """Whether a scheme is written in n and m, and so stands for one scheme at each of plan.sizes."""
    return any(map(_sized_keys, arms_of(entry)))


def chances_of(entry: Document) -> list[float]:
    """The chances of removal that a scheme lists as an axis, if it does."""
    return next((arm[_CHANCE] for arm in arms_of(entry) if isinstance(arm.get(_CHANCE), list)), [])


def is_open(entry: Document) -> bool:
    """Whether an entry stands for several schemes, and so needs `filled_in`."""
    return is_sized(entry) or bool(chances_of(entry))


def filled_in(entry: Document, size: tuple[int, int] | None, chance: float | None, path: str) -> Document:
    """The scheme that an entry stands for, at one size and one chance of removal."""

    def filled(arm: Document) -> Document:
        if isinstance(arm.get(_CHANCE), list):
            if arm[_CHANCE] != chances_of(entry):
                raise SpecificationError(
                    f"{path}: its arms list different chances of removal. Give them the same list."
                )
            arm = arm | {_CHANCE: chance}
        if size is None:
            return arm
        values: Document = dict(zip(_SIZE_LETTERS, size, strict=True))
        if "removals" in _sized_keys(arm):
            with at(f"{path}.removals"):
                values["removals"] = removals_for_size(arm["removals"], *size, most=MOST_FAILURES)
        return arm | {key: values[key] for key in _sized_keys(arm)}

    arms = list(map(filled, arms_of(entry)))
    if "arms" in entry:
        return _entry({"arms": arms}, path)
    return _entry(dict(zip(PAIR, arms, strict=True)) if PAIR[0] in entry else arms[0], path)


def _entry(given: Any, path: str) -> Document:
    if isinstance(given, Scheme) or not Section(given, path, (*KEYS, *PAIR, "arms")).values.keys() & {*PAIR, "arms"}:
        return _scheme(given, path)
    if "arms" not in given:
        pair = Section(given, path, PAIR)
        return {arm: _scheme(pair.one(arm, lambda each: each), pair.key(arm)) for arm in PAIR}
    listed = Section(given, path, ["arms"]).values["arms"]
    if not isinstance(listed, list | tuple) or not listed:
        raise SpecificationError(f"{path}.arms: it must list a table for each arm, such as [{{ units = 20 }}, ...].")
    arms = []
    removals = 0
    for place, each in enumerate(listed):
        arms.append(_arm(each, f"{path}.arms[{place}]"))
        removals += len(arms[-1].get("removals", ()))
        _check_total(removals, path)
    if len({stress_of(arm) is None for arm in arms}) > 1:
        raise SpecificationError(f"{path}.arms: only some arms state their stress. Give it for all, or for none.")
    return {"arms": arms}


def _arm(given: Any, path: str) -> Document:
    if isinstance(given, Scheme):
        return _scheme(given, path)
    section = Section(given, path, (*KEYS, *_STRESS_KEYS))
    readers = {"levels": read_levels, "change_times": fields.numbers_in, "change_time": fields.change_time}
    stress = {key: section.one(key, read) for key, read in readers.items() if key in section}
    if "stress" in section:
        stress["stress"] = section.one("stress", lambda each: read_history(each, section.key("stress")))
    with at(path):
        if "stress" in stress and len(stress) > 1:
            raise InputError("stress holds the whole history. Put the levels and change_times into it.")
        if "change_times" in stress and ("levels" not in stress or "change_time" in stress):
            raise InputError("change_times needs levels, and takes the place of change_time.")
        stress_of(stress)
    return _scheme({key: value for key, value in given.items() if key not in stress}, path) | stress


def _scheme(given: object, path: str) -> Document:
    section = Section(given.options() if isinstance(given, Scheme) else given, path, KEYS)
    readers = {"removals": _removals, "units": fields.whole(1), "failures": fields.whole(1, MOST_FAILURES)}
    readers |= {"times": fields.numbers_in, "shares": fields.numbers_in}
    sized = dict.fromkeys(_sized_keys(section.values), fields.name)
    readers |= OPTION_READERS | sized
    options = {key: section.one(key, readers.get(key, fields.flag)) for key in section.values if key != _CHANCE}
    if _CHANCE in section:
        chances = section.many(_CHANCE, fields.finite)
        options[_CHANCE] = chances if len(chances) > 1 else chances[0]
    if is_open(options):
        return options  # checked when it is filled in
    with at(path):
        if "units" in options and not options.keys() & {"removals", "failures", "times"}:
            fields.whole(1, MOST_FAILURES)(options["units"])
        if (scheme := scheme_of(**options)).rows > MOST_FAILURES:
            raise InputError(f"a sample would have {scheme.rows:,} rows, but the most allowed is {MOST_FAILURES:,}.")
    # An option that is stated stays, even at its default, since it comes before that of [plan].
    return scheme.options() | {key: options[key] for key in OPTIONS if key in options}


def _removals(given: object) -> list[int]:
    removals = as_counts("removals", parse_removals(given, MOST_FAILURES) if isinstance(given, str) else given)
    if removals.ndim != 1 or not 0 < removals.size <= MOST_FAILURES:
        raise InputError(f"it must list one count for each planned failure, from 1 to {MOST_FAILURES:,} of them.")
    return removals.tolist()


def arms_of(entry: Document) -> list[Document]:
    return entry.get("arms") or ([entry[arm] for arm in PAIR] if PAIR[0] in entry else [entry])


def is_set(arm: Document, option: str) -> bool:
    """Whether [plan] has no say in one of an arm's `OPTIONS`. Removals at set times have no stopping rule."""
    return option in arm or ("times" in arm and option in RULE_DEFAULTS)


def stress_of(arm: Mapping[str, Any]) -> Stress | None:
    """The history that an arm states for itself."""
    if "stress" in arm:
        return history_of(arm["stress"])
    if "levels" in arm:
        return stepped(arm["levels"], fields.as_list(arm.get("change_times", arm.get("change_time", ()))))
    return Stress.raised_at(arm["change_time"]) if "change_time" in arm else None


def schemes_of(entry: Document, count: int, *options: Any) -> tuple[Scheme, ...]:
    """The scheme of each of `count` arms, given the values that [plan] has for `OPTIONS`."""
    schemes = []
    for arm in arms_of(entry):
        shared = {key: value for key, value in zip(OPTIONS, options, strict=True) if not is_set(arm, key)}
        schemes.append(scheme_of(**shared, **{key: value for key, value in arm.items() if key in KEYS}))
    return tuple(schemes * count if len(schemes) == 1 else schemes)
