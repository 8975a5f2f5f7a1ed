"""Options that travel together: a command takes one object, and the user sees a flag for each of its fields."""

from __future__ import annotations

import functools
import inspect
import typing
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Any

Command = Callable[..., Any]


@dataclass(frozen=True)
class OptionGroup:
    """A frozen dataclass whose fields are annotated as Typer options, each with a default."""

    def given(self) -> list[str]:
        """The flags that are not at their defaults."""
        return [flag(field.name) for field in fields(self) if getattr(self, field.name) not in (field.default, [])]


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def keyword(name: str, annotation: Any, default: Any = inspect.Parameter.empty) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def parameters_of(command: Command, without: Iterable[str] = ()) -> list[inspect.Parameter]:
    """A command's parameters, with their annotations resolved. Those left out may name classes not yet imported."""
    kept = [each for each in inspect.signature(command).parameters.values() if each.name not in without]

    def holder() -> None: ...

    holder.__annotations__ = {each.name: each.annotation for each in kept}
    hints = typing.get_type_hints(holder, inspect.unwrap(command).__globals__, include_extras=True)
    return [keyword(each.name, hints[each.name], each.default) for each in kept]


def presented(run: Command, command: Command, parameters: list[inspect.Parameter]) -> Command:
    """`run`, under the name and help of `command`, with these parameters for Typer to see."""
    shown: Any = functools.wraps(command)(run)
    shown.__signature__ = inspect.Signature(parameters)
    shown.__annotations__ = {each.name: each.annotation for each in parameters}
    del shown.__wrapped__
    return shown


def with_groups(command: Command) -> Command:
    """Replace each parameter that is an `OptionGroup` with its fields. Groups may have a field in common."""
    groups: dict[str, type[OptionGroup]] = {}
    flat: dict[str, inspect.Parameter] = {}
    own = parameters_of(command)
    for parameter in own:
        kind = parameter.annotation
        if isinstance(kind, type) and issubclass(kind, OptionGroup):
            groups[parameter.name] = kind
            hints = typing.get_type_hints(kind, include_extras=True)
            for field in fields(kind):
                flat.setdefault(field.name, keyword(field.name, hints[field.name], field.default))
        else:
            flat[parameter.name] = parameter

    def run(**arguments: Any) -> Any:
        for name, kind in groups.items():
            arguments[name] = kind(**{field.name: arguments[field.name] for field in fields(kind)})
        return command(**{each.name: arguments[each.name] for each in own})

    return presented(run, command, list(flat.values()))
