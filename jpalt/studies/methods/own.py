"""The user's own methods as entries of the registry.

A specification never holds code. Its table `methods` describes each method that came with it, so that a changed
function makes a different study, and a stored study can be shown without the function.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn, TypeAlias

from jpalt.base.errors import InputError
from jpalt.base.fingerprint import fingerprint
from jpalt.likelihood.estimators import BaseEstimator, Estimator, as_estimator
from jpalt.studies.methods.base import Entry, StudyMethod
from jpalt.studies.methods.bayes import whole_engine
from jpalt.studies.methods.estimators import Estimation, read_estimator, read_losses
from jpalt.studies.methods.function import OFFERED, Method, OwnFunction, arguments_of
from jpalt.studies.methods.trial import Trial
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Document, Section

OwnMethod: TypeAlias = Method | BaseEstimator
Code: TypeAlias = Mapping[str, OwnMethod]
_KINDS = ("function", "estimator", "built_in_estimator")


def by_name(methods: Iterable[OwnMethod] | OwnMethod) -> dict[str, OwnMethod]:
    """What a user gave as `methods`, checked."""
    named: dict[str, OwnMethod] = {}
    listed = methods if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]
    for method in listed:
        if not isinstance(method, Method | BaseEstimator):
            raise InputError(
                f"methods holds {fields.shown(method)}, but each must be a jp.Method(name, function) or a "
                "jp.Estimator(name, objective). A built-in method is asked for by a table of the specification."
            )
        if method.name in named:
            raise InputError(f"Two methods are called {method.name!r}. Give each a name of its own.")
        named[method.name] = method
    return named


def describe(method: OwnMethod) -> Document:
    """Its entry in the table `methods`."""
    if isinstance(method, Method):
        return {"kind": "function", "identity": fingerprint(method.function), "takes": arguments_of(method)}
    return {"kind": "built_in_estimator" if method.is_built_in else "estimator", "identity": method.identity}


def read_descriptions(section: Section) -> Document:
    """The table `methods` of a stored specification."""
    descriptions = {}
    for name in section.values:
        own = section.section(name, ("kind", "identity", "takes"))
        described = {
            "kind": own.one("kind", fields.choice("kind", _KINDS)),
            "identity": own.one("identity", fields.text),
        }
        if described["kind"] == "function":
            described["takes"] = own.few("takes", fields.choice("argument", OFFERED), empty=True)
        descriptions[name] = described
    return descriptions


def own_entry(name: str, description: Document, code: OwnMethod | None) -> Entry:
    """A method may have a table under its name, as a built-in one has."""
    if description["kind"] == "function":
        return _function_entry(name, description, code if isinstance(code, Method) else None)
    if description["kind"] == "built_in_estimator":
        code = as_estimator(name)
    estimator = code if isinstance(code, BaseEstimator) else Estimator(name, _missing_objective)
    return Entry(
        table=name,
        read=functools.partial(read_estimator, estimator, name),
        methods=lambda document: [_OwnEstimation(estimator, document[name], description, lacks_code=code is None)],
    )


class _OwnEstimation(Estimation):
    is_own = True
    has_rehearsal = True

    def __init__(self, estimator: BaseEstimator, table: Document, description: Document, lacks_code: bool) -> None:
        super().__init__(estimator, estimator.name, table)
        self.settings = (description, table)
        self.lacks_code = lacks_code

    def rehearse(self, trial: Trial) -> None:
        self._estimator.check(trial.block.fitted, trial.data)


def _function_entry(name: str, description: Document, code: Method | None) -> Entry:
    def read(top: Section, levels: list[float]) -> Document:
        return {"losses": read_losses(top.section(name, ["losses"]), [])}

    def methods(document: Mapping[str, Any]) -> list[StudyMethod]:
        return [OwnFunction(name, description, document[name], whole_engine(document), code)]

    return Entry(table=name, read=read, methods=methods)


def _missing_objective(*_: Any) -> NoReturn:
    raise AssertionError("a study refuses to run without its code")
