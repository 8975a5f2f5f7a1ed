"""The methods that a study can have. The specification, the runner, the tables and the report know them only from here.

A further estimator needs no line in this package: each one in `likelihood.estimators` gets a table of its name. Any
other kind of method is a `StudyMethod`, and its `Entry` in `_BUILT_IN`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jpalt.base.errors import InputError
from jpalt.likelihood.estimators import MLE
from jpalt.studies.methods import bayes, bootstrap, hypothesis_tests, own, prediction
from jpalt.studies.methods.base import Entry, StudyMethod
from jpalt.studies.methods.estimators import estimator_entries
from jpalt.studies.methods.glossary import Glossary
from jpalt.studies.spec.fields import Document, Section
from jpalt.studies.spec.specification import OWN_METHODS, TOP_KEYS

# In the order of their rows in the summary.
_BUILT_IN = (*estimator_entries(), bootstrap.ENTRY, bayes.ENTRY, prediction.ENTRY, hypothesis_tests.ENTRY)
_DEFAULT = MLE.name
BUILT_IN_TABLES = tuple(entry.table for entry in _BUILT_IN)
# Stored replicates have columns such as "rate:truth" beside "rate:NAME".
_RESERVED = (*TOP_KEYS, *BUILT_IN_TABLES, "truth", "posterior_median")


class Registry:
    """The built-in entries, and one for each of the user's methods.

    Args:
        descriptions: The table `methods` of a specification.
        code: Those of the described methods that are at hand.
    """

    def __init__(self, descriptions: Mapping[str, Document], code: own.Code) -> None:
        for name in descriptions:
            if name in _RESERVED or ":" in name or "|" in name:
                raise InputError(
                    f"A method cannot be called {name!r}: that is a name which a study already uses, or has a colon "
                    "or a bar. Give it another. A built-in method is asked for by a table of the specification."
                )
        self._own = [own.own_entry(name, described, code.get(name)) for name, described in descriptions.items()]
        self._entries: list[Entry] = [*_BUILT_IN, *self._own]
        self.tables = [entry.table for entry in self._entries]

    @classmethod
    def of(cls, document: Mapping[str, Any]) -> Registry:
        """That of a specification in normal form. It can name and cost the user's methods, but not run them."""
        return cls(document.get(OWN_METHODS, {}), {})

    def read(self, top: Section, levels: list[float]) -> Document:
        """The normal form of each method's table. The user's own methods run whether or not they have one."""
        asked = [table for table in BUILT_IN_TABLES if table in top] or [_DEFAULT]
        asked += [entry.table for entry in self._own]
        return {entry.table: entry.read(top, levels) for entry in self._entries if entry.table in asked}

    def methods(self, document: Mapping[str, Any]) -> list[StudyMethod]:
        """Those that a specification in normal form asks for."""
        return [method for entry in self._entries if entry.table in document for method in entry.methods(document)]

    def glossary(self, document: Mapping[str, Any]) -> Glossary:
        """The terms of those methods. Two that would give rows of one name are refused."""
        glossary = Glossary()
        for method in self.methods(document):
            earlier = glossary.methods
            method.define_terms(glossary)
            if method.uses_priors:
                glossary.with_priors |= glossary.methods - earlier
        return glossary
