"""`Method`: any Python function of a batch of samples, as a method of a study."""

from __future__ import annotations

import inspect
import threading
import zlib
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jpalt.backend import float64
from jpalt.base.errors import InputError, as_floats, as_whole, unknown
from jpalt.inference.fit import Fit
from jpalt.model.targets import Target
from jpalt.model.targets.parsing import as_target, usual_name
from jpalt.simulation.simulate import seed_sequence
from jpalt.studies.methods.base import Cost, Size, StudyMethod
from jpalt.studies.methods.bayes import Engine
from jpalt.studies.methods.estimators import fits_of
from jpalt.studies.methods.glossary import Glossary, Term
from jpalt.studies.methods.trial import OWN, Trial
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Document
from jpalt.studies.summary.record import Row
from jpalt.studies.tasks import Layout

OFFERED = ("level", "seed", "priors", "fixed", "fit", "posterior")
_USUAL_COST = 100
# A study runs on several threads, and code that was not written for that must not be called from two at once.
_one_call_at_a_time = threading.RLock()


@dataclass(frozen=True, eq=False)
class Method:
    """A method of your own for `run_study`, written in any Python.

    The study calls `function(model, data)` with the fitted model and a batch of samples, whose columns have the shape
    (samples, rows). It returns a dict that gives, for any of the study's targets, an array of estimates or the three
    arrays (estimate, lower, upper). NaN stands for a result that does not exist, and is counted.

    The function is also given those of these arguments that it names:

    - `level`: the confidence level. It is then called once for each of the study's levels.
    - `seed`: a whole number of the batch's own, for any random numbers.
    - `priors` and `fixed`: the cell's priors as text, and its known parameters.
    - `fit` and `posterior`: the batch's `Fit` and `Posterior`, which the study computes only once.

    Args:
        name: What the summary calls it.
        function: As above. Calls never overlap within a process, and run with JAX in float64.
        cost: About how many fits one sample takes. It only sets the size of the batches: give more for a slow method.

    Raises:
        InputError: For a name that cannot head a column, or a function that needs other arguments.

    Example:
        >>> import tempfile, jpalt as jp
        >>> unbiased = jp.Method("unbiased", lambda model, data: {"rate": 7 / data.time.sum(-1)})
        >>> model = {"model": {"lifetime": "Exponential", "effect": "none"}, "params": {"rate": 1}}
        >>> specification = {"replicates": 50, **model, "schemes": {"complete": {"units": 8}}}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jp.run_study(specification, folder, methods=[unbiased]).summary.method.tolist()
        ['wald', 'log', 'unbiased']
    """

    name: str
    function: Callable[..., Mapping[Any, Any]]
    _: KW_ONLY
    cost: int = _USUAL_COST

    def __post_init__(self) -> None:
        fields.name(self.name)
        as_whole(f"The cost of the method {self.name!r}", self.cost)
        arguments_of(self)


def arguments_of(method: Method) -> list[str]:
    """Those of `OFFERED` that a method's function names."""
    try:
        signature = inspect.signature(method.function)
        taken = [name for name in OFFERED if name in list(signature.parameters)[2:]]
        signature.bind(None, None, **dict.fromkeys(taken))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The method {method.name!r} needs a function of (model, data), which may also take "
            f"{', '.join(OFFERED)}. This one does not do: {error}."
        ) from None
    return taken


class OwnFunction(StudyMethod):
    """A `Method` in a study. Without the method itself, a stored study can still be shown and its samples drawn."""

    is_own = True

    def __init__(self, name: str, description: Document, table: Document, engine: Engine, code: Method | None) -> None:
        self.name = name
        self._takes = description["takes"]
        self._losses = table["losses"]
        self._engine = engine if "posterior" in self._takes else None
        self._code = code
        self.settings = (description, table, self._engine)
        self.uses_priors = "priors" in self._takes or "posterior" in self._takes
        self.is_by_replicate = "seed" not in self._takes
        self.lacks_code = code is None

    def run(self, trial: Trial) -> None:
        if not trial.block.targets:
            return
        levels = trial.levels if "level" in self._takes else trial.levels[:1]
        for place, level in enumerate(levels):
            # An estimate may depend on the level, as the middle of an interval does.
            estimator = self.name if place == 0 else f"{self.name}:{level}"
            for target, columns in self._checked(trial, self._call(trial, level)).items():
                bare = Row(target, self.name, estimator)
                if len(columns) > 1:
                    trial.add(bare._replace(level=level), *columns)
                elif place == 0 and not self._losses:
                    trial.add(bare, *columns)
                for loss in self._losses if place == 0 else ():
                    trial.add(bare._replace(loss=loss), columns[0])

    def _call(self, trial: Trial, level: float) -> Any:
        assert self._code is not None, "a study refuses to run without its code"
        arguments = {name: self._argument(name, trial, level) for name in self._takes}
        try:
            with _one_call_at_a_time, float64():
                return self._code.function(trial.block.fitted, trial.data, **arguments)
        except Exception as error:
            raise InputError(
                f"The method {self.name!r} raised {type(error).__name__}: {error}\n"
                f"It was given replicates {trial.start:,} to {trial.replicates[-1]:,} of the cell with {trial.cell}. "
                "Finished work is kept. Once the function is mended, go on with --extend (extend=True)."
            ) from error

    def _argument(self, name: str, trial: Trial, level: float) -> Any:
        if name == "fit":
            return Fit(fits_of(trial)._replace(data=trial.data))
        if name == "posterior":
            assert self._engine is not None
            return self._engine.posterior(trial)
        if name == "seed":
            stream = (*trial.stream, OWN, zlib.crc32(self.name.encode()), trial.start)
            return int(seed_sequence(stream).generate_state(1)[0])  # 32 bits, which any generator accepts
        if name == "fixed":
            return {key: np.copy(value) if np.ndim(value) else value for key, value in trial.fixed.items()}
        return dict(trial.block.priors) if name == "priors" else level

    def _checked(self, trial: Trial, returned: Any) -> dict[str, list[np.ndarray]]:
        """The estimates and any bounds of those of the study's targets that the function gave."""
        wanted = [target.name for target in trial.block.targets]
        try:
            if not isinstance(returned, Mapping):
                raise InputError(f"it is {fields.shown(returned)}. Return a dict such as {{{wanted[0]!r}: estimates}}.")
            given = {_target_name(trial, key, wanted): value for key, value in returned.items()}
            found = {name: _columns(name, given[name], trial.count) for name in wanted if name in given}
            if not found:
                raise InputError(f"it has none of the study's targets, which are {', '.join(wanted)}.")
            has_bounds = any(len(columns) > 1 for columns in found.values())
            if has_bounds and len(trial.levels) > 1 and "level" not in self._takes:
                raise InputError(
                    "it has bounds, and the study has several levels. Give the function an argument level."
                )
        except InputError as error:
            raise InputError(f"The method {self.name!r} returned a result that cannot be used: {error}") from None
        return found

    def cost(self, size: Size) -> Cost:
        calls = size.levels if "level" in self._takes else 1
        return Cost(fits=calls * (self._code.cost if self._code else _USUAL_COST), shared=self._engine)

    def define_terms(self, glossary: Glossary) -> None:
        glossary.define(self.name, Term(heading=self.name, legend=self.name))
        glossary.add_rows(self.name, self.name)

    def shared_replicates(self, old: Layout, new: Layout) -> int:
        """A seed belongs to a batch, so results that used one hold only for the same batches."""
        same_batches = (old.replicates, old.replicates_per_piece) == (new.replicates, new.replicates_per_piece)
        return old.replicates if self.is_by_replicate or same_batches else 0


def _target_name(trial: Trial, key: Any, wanted: list[str]) -> str:
    """A target of the model that the study does not ask for is no mistake, so one function serves many studies."""
    name = key.name if isinstance(key, Target) else str(key)
    for spelling in (name, usual_name(name)):
        if spelling in wanted:
            return spelling
    try:
        return as_target(trial.block.fitted, name).name
    except InputError:
        raise unknown("target", name, wanted) from None


def _columns(target: str, given: Any, count: int) -> list[np.ndarray]:
    is_triple = isinstance(given, tuple | list) and len(given) == 3 and any(map(np.ndim, given))
    # Copied, because the function may write to the same array in its next call.
    columns = [as_floats(f"its entry {target!r}", each).copy() for each in (given if is_triple else [given])]
    # One bound may be a number, as in a one-sided interval.
    if columns[0].shape != (count,) or any(each.shape not in ((), (count,)) for each in columns):
        shapes = ", ".join(str(each.shape) for each in columns)
        raise InputError(
            f"its entry {target!r} has the shape {shapes}, but the batch has {count:,} samples. Give an array of the "
            f"shape ({count},), or a tuple (estimate, lower, upper) of three."
        )
    columns = [np.broadcast_to(each, count) for each in columns]
    if is_triple and (columns[1] > columns[2]).any():
        raise InputError(f"a lower bound of {target!r} is above the upper. The order is (estimate, lower, upper).")
    return columns
