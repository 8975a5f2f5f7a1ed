"""The flags that describe a censoring scheme, for every command that takes one."""

from __future__ import annotations

import math
import re
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jpalt.base.errors import InputError
from jpalt.cli.groups import OptionGroup, flag

if TYPE_CHECKING:
    from jpalt.model.data import Data
    from jpalt.model.scheme import Scheme


@dataclass(frozen=True)
class SchemeOptions(OptionGroup):
    """One flag for each key of `scheme_of`."""

    removals: Annotated[
        str | None, typer.Option(help="Groups removed at each failure, or at each of --times: 4,2,4 or '10, 0*9'.")
    ] = None
    units: Annotated[int | None, typer.Option(help="Units (or groups) on test, in place of --removals.")] = None
    failures: Annotated[int | None, typer.Option(help="With --units: stop at this many failures.")] = None
    group_size: Annotated[int, typer.Option(help="Units in a group, under first-failure censoring.")] = 1
    time_limit: Annotated[float, typer.Option(help="Stop the test at this time.")] = math.inf
    min_failures: Annotated[int, typer.Option(help="Run past --time-limit until this many have failed.")] = 0
    min_time: Annotated[float, typer.Option(help="Run past the last planned failure until this time.")] = 0.0
    removals_until: Annotated[float, typer.Option(help="Remove groups only at failures before this time.")] = math.inf
    removal_chance: Annotated[float | None, typer.Option(help="With --units and --failures: binomial removals.")] = None
    times: Annotated[
        str | None, typer.Option(help="With --units: remove at these set times, and all at the last: 1,2,3.")
    ] = None
    shares: Annotated[
        str | None, typer.Option(help="The share of survivors removed at each of --times: 0.25,0.25,1.")
    ] = None
    inspected: Annotated[bool, typer.Option("--inspected", help="Failures are found only at --times.")] = False

    def scheme(self, **instead: Any) -> Scheme:
        """The scheme that the flags describe, with any of them replaced."""
        from jpalt.model.scheme.keywords import scheme_of

        keys = asdict(self) | {"times": _numbers("times", self.times), "shares": _numbers("shares", self.shares)}
        keys |= instead
        if keys["removals"] is None and keys["units"] is None:
            raise InputError("Describe the scheme with either --removals 4,2,4 or --units 20 [--failures 10].")
        try:
            return scheme_of(**keys)
        except InputError as error:
            # Only a name with an underscore, or one that opens the message, is surely a key and not a plain word.
            names = "|".join(key if "_" in key else f"^{key}" for key in keys)
            raise InputError(re.sub(rf"\b({names})\b", lambda key: flag(key[0]), str(error))) from None

    def planned(self, data: Data) -> Data:
        """The data, with the plan that runs each of their arms to this scheme if any flag is given."""
        from jpalt.model.plan.from_data import run_to

        if not set(self.given()) - {"--group-size"}:  # the reader takes that flag too, and it may then be None
            return data
        return run_to(data, self.scheme(group_size=self.group_size or 1))


def _numbers(name: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"{flag(name)} is {text!r}, but it must be numbers with commas between them.") from None
