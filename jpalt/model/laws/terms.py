"""The features of a law that a user writes as formulas."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jpalt.base.arrays import Numeric
from jpalt.base.errors import InputError, unknown
from jpalt.base.frozen import FrozenMapping
from jpalt.model.formula.parsing import CONSTANTS, Tree, parse
from jpalt.model.formula.tree_value import value_of
from jpalt.model.stress import History, Level, RampHistory, as_stress_levels
from jpalt.model.stress.ramps import Line
from jpalt.model.stress.stress import Categories

# What the terms call a stress that has no name.
UNNAMED = "x"
# The terms are compared at this many levels around the use level, and repeat each other if a combination of them
# is this small there.
_TRIAL_LEVELS = 200
_REPETITION = 1e-11
# A ramp is checked at this many points of each step.
_POINTS_OF_A_RAMP = 33


@dataclass(frozen=True)
class Terms:
    """A use level, and the text and the syntax tree of each parameter's term."""

    use: Any
    texts: FrozenMapping[str]
    trees: tuple[Tree, ...] = field(compare=False)

    @classmethod
    def read(cls, use: Any, texts: Mapping[str, str]) -> Terms:
        if not texts:
            raise InputError('A law needs at least one term. Write, for example, from_terms(100, exponent="log(x)").')
        if isinstance(use, Mapping) and use:
            use = FrozenMapping({name: _one_level(level, f"The use level of {name}") for name, level in use.items()})
        else:
            use = _one_level(use, "The use level")
        trees = tuple(parse(text, f"the term {name}") for name, text in texts.items())
        terms = cls(use, FrozenMapping(texts), trees)
        terms._check_names()
        terms._check_values(terms._named(use), "The use level")
        terms._check_rank()
        return terms

    def _named(self, level: Level) -> Mapping[str, Numeric]:
        return level if isinstance(self.use, Mapping) else {UNNAMED: level}

    def features(self, level: Level) -> list[Numeric]:
        """Each term less its value at use. NumPy's arrays stay NumPy's."""
        named = self._named(level)
        if any(isinstance(each, jax.Array) for each in named.values()):
            values = [value_of(tree, named) for tree in self.trees]
        else:
            values = self._on_host(named)
        at_use = self._on_host(self._named(self.use))
        return [value - float(origin) for value, origin in zip(values, at_use, strict=True)]

    def _on_host(self, named: Mapping[str, Numeric]) -> list[Numeric]:
        with jax.ensure_compile_time_eval(), jax.enable_x64(True), np.errstate(all="ignore"):
            arrays = {name: np.asarray(level, float) for name, level in named.items()}
            return [np.asarray(value_of(tree, arrays), float) for tree in self.trees]

    def check(self, history: History, categories: Categories) -> None:
        """Refuse a history that has categories, or levels at which a term has no value."""
        for name, labels in categories:
            if (name or UNNAMED) in self._named(self.use):
                raise InputError(f"A level of stress is {labels[0][:80]!r}, but the terms of a law need numbers.")
        if not isinstance(history, RampHistory):
            for level in history.levels:
                self._check_values(self._named(level), "A level of stress")
            return
        # The start of a ramp is left out, since a ramp from zero spends no time there.
        shares = np.linspace(0, 1, _POINTS_OF_A_RAMP)[1:]
        edges = [0.0, *history.changes, np.inf]
        for place, line in enumerate(map(Line, history.levels, history.slopes)):
            with np.errstate(invalid="ignore"):
                length = np.asarray(edges[place + 1] - edges[place])[..., None]
            # A step without an end is followed from early on, for as long as any test could run.
            elapsed = np.where(np.isfinite(length), length * shares, 10.0 ** (30 * shares - 15))
            along = jax.tree.map(lambda each: np.asarray(each)[..., None], line).after(elapsed)
            self._check_values(self._named(along), "A level that the ramp reaches", allow_overflow=True)

    def _check_names(self) -> None:
        stresses = self._named(self.use)
        used = {name for tree in self.trees for name in tree.names()}
        for name in sorted(used - set(stresses) - set(CONSTANTS)):
            raise unknown("stress in a term", name, stresses)
        for name in stresses:
            if name not in used:
                raise InputError(f"No term names the stress {name}. Give it a term, or leave its use level out.")

    def _check_values(self, named: Mapping[str, Numeric], what: str, allow_overflow: bool = False) -> None:
        own = {name: named[name] for name in self._named(self.use)}
        for (name, text), value in zip(self.texts.items(), self._on_host(own), strict=True):
            is_bad, *levels = np.broadcast_arrays(
                np.isnan(value) if allow_overflow else ~np.isfinite(value), *own.values()
            )
            if is_bad.any():
                found = ", ".join(
                    f"{key} = {level[is_bad].flat[0]:.12g}" for key, level in zip(own, levels, strict=True)
                )
                raise InputError(
                    f"{what} is {found}, where the term {name} = {text} has no value. Change the term or the level."
                )

    def _check_rank(self) -> None:
        """Refuse a term that is constant, or a sum of multiples of those before it."""
        random = np.random.default_rng(0)
        trial = {
            name: use + (abs(float(use)) or 1.0) * random.uniform(-0.9, 2, _TRIAL_LEVELS)
            for name, use in self._named(self.use).items()
        }
        columns = np.stack(np.broadcast_arrays(np.ones(_TRIAL_LEVELS), *self._on_host(trial)), -1)
        columns = columns[np.isfinite(columns).all(-1)]
        if len(columns) < columns.shape[1]:
            return
        sizes = np.abs(columns).max(0)
        unexplained = np.abs(np.diag(np.linalg.qr(columns / np.where(sizes > 0, sizes, 1.0), mode="r")))
        for (name, text), part in zip(self.texts.items(), unexplained[1:], strict=True):
            if part < _REPETITION:
                raise InputError(
                    f"The term {name} = {text} is constant, or repeats the terms before it, so no data could tell "
                    "its parameter from theirs. Leave it out."
                )


def _one_level(level: object, name: str) -> float:
    value = as_stress_levels(level, name)
    if value.ndim:
        raise InputError(f"{name} is {value.tolist()}, but it must be one number.")
    return float(value)
