"""A user's estimator, and the checks of its objective."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import Ragged, batched, float64, is_tracer
from jpalt.base.arrays import Array
from jpalt.base.errors import InputError
from jpalt.base.fingerprint import fingerprint
from jpalt.likelihood.estimators.local_search import Objective
from jpalt.likelihood.estimators.minimum import MinimumEstimator, with_harmless_padding
from jpalt.likelihood.problem import Problem
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations, as_ragged
from jpalt.model.parameters import Params

_LONGEST_NAME = 100
# The objective is tried on so many rows of the first sample, and then with so many rows of padding at each end.
_TRIAL_ROWS = 64
_TRIAL_PADDING = 3
_TRIAL_SHIFT = 0.1
_SAME_VALUE = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class Estimator(MinimumEstimator):
    """Your own estimator, from the objective that it minimises. Give it to `fit` or to a study as a method.

    Derivatives come from autodiff, and a batch is compiled as the built-in estimators are. Newton's method starts from
    the maximum likelihood estimate and from other points, and a sample without a minimum gets a status and no
    estimate. There are no standard errors: intervals come from `Fit.bootstrap`.

    Args:
        name: What tables and errors call it.
        objective: `objective(model, params, rows)` of one sample, in `jax.numpy`. It returns one number, and is twice
            differentiable in `params`, a dict. `rows` is `core.Observations`, in order of time within each arm. Some
            rows are padding, which has no units and a harmless time, so weight each row by `rows.failed` or
            `rows.censored`.

    Raises:
        InputError: If the name is not short, printable text, or the objective is not a function. An objective that
            cannot be traced, returns an array or reads the padding is refused when it is first used.

    Example:
        >>> import jax.numpy as jnp, jpalt as jp
        >>> def mean_residual(model, params, rows):
        ...     residuals = model.cumulative_hazard(params, rows.time, stress=rows.stress)
        ...     return jnp.sum(rows.failed * (residuals - 1)) ** 2
        >>> moments = jp.Estimator("moments", mean_residual)
        >>> round(jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 5]), method=moments).params["rate"], 6)
        0.375
    """

    name: str
    objective: Callable[[LifeModel, dict[str, Array], Observations[Array]], Array]
    label: str = field(init=False)
    abbreviation: str = field(init=False)
    is_built_in = False

    def __post_init__(self) -> None:
        name = self.name
        if not (isinstance(name, str) and name.strip() and name.isprintable() and len(name) <= _LONGEST_NAME):
            raise InputError(
                f"An estimator's name must be printable text of 1 to {_LONGEST_NAME} characters, but is "
                f"{repr(name)[:80]}. Write jp.Estimator('mine', objective)."
            )
        if not callable(self.objective):
            raise InputError(
                f"The objective of {name!r} must be a function of (model, params, rows), but is "
                f"{repr(self.objective)[:80]}."
            )
        object.__setattr__(self, "label", name)
        object.__setattr__(self, "abbreviation", name)

    def __repr__(self) -> str:
        return f"Estimator({self.name!r}, {getattr(self.objective, '__name__', '...')})"

    # By the function's identity, because a callable object need not be hashable. Kernels are kept by this.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimator) and self.name == other.name and self.objective is other.objective

    def __hash__(self) -> int:
        return hash((self.name, id(self.objective)))

    @property
    def identity(self) -> str:
        """The name, and a fingerprint of the objective's code and of what it refers to."""
        return f"{self.name}:{fingerprint(self.objective)}"

    def refusal(self, reason: str) -> str:
        """A sentence that names the estimator, and goes on with `reason`."""
        return f"The method {self.name!r} {reason}."

    def objective_for(self, model: LifeModel, rows: Observations[Array], design: None) -> Objective:
        """One sample's objective, as a function of the parameters."""

        def objective(params: Params) -> Array:
            values = {name: jnp.asarray(params[name], float) for name in model.parameters}
            try:
                value = self.objective(model, values, rows)
            except Exception as error:  # a user's function can raise anything
                raise InputError(self._untraceable(error)) from error
            return self._as_scalar(value)

        return objective

    def _untraceable(self, error: Exception) -> str:
        first_line = str(error).partition("\n")[0]
        cause = f"{type(error).__name__}: {first_line[:300]}"
        return self.refusal(
            f"has an objective that fails when JAX traces it ({cause}). It must take (model, params, rows), and use "
            "jax.numpy in place of NumPy or math, and jnp.where in place of if or a mask"
        )

    def _as_scalar(self, value: Any) -> Array:
        if not isinstance(value, jax.Array | np.ndarray | np.floating | float):
            returned = type(value).__name__
        elif jnp.shape(value):
            returned = "an array"
        elif not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            returned = f"a number of type {jnp.result_type(value)}"
        else:
            return jnp.asarray(value, float)
        raise InputError(
            self.refusal(f"has an objective that returns {returned}, and not one real number. Sum it over the rows")
        )

    def check_objective(self, model: LifeModel, rows: Observations) -> None:
        """Refuse an objective that cannot be traced, is no scalar, or reads the padding.

        It is tried on the first sample, with padding and without. That is done once for each kind of data.
        """
        passed = _kinds_passed(self, model)
        kind = jax.tree.structure(rows)
        is_traced = any(is_tracer(column) for column in jax.tree.leaves(rows))
        if kind in passed or is_traced:
            return
        *batch, width = rows.shape
        first = jax.tree.map(lambda column: np.broadcast_to(column, (*batch, width))[(0,) * len(batch)], rows)
        few = jax.tree.map(lambda column: column[:: math.ceil(width / _TRIAL_ROWS)], first)
        padded = jax.tree.map(lambda column: np.pad(column, _TRIAL_PADDING), few)

        def value_with(sample: Observations) -> Array:
            return self.objective_for(model, with_harmless_padding(sample), None)(params)

        params = {name: value[0] for name, value in batched(_trial_params, model)(as_ragged(first)).items()}
        with float64():
            values = jax.jit(lambda: [value_with(few), value_with(padded)])()
        if any(is_tracer(value) for value in values):  # within the caller's jit
            return
        plain, with_padding = map(float, values)
        if math.isfinite(plain) and not math.isclose(plain, with_padding, rel_tol=_SAME_VALUE):
            raise InputError(
                self.refusal(
                    f"has an objective that reads the padding: rows without units change it from {plain:.6g} to "
                    f"{with_padding:.6g}. Weight each row's term by rows.failed or rows.censored, and count units by "
                    "their sums, not by the length of a column"
                )
            )
        if math.isfinite(plain) and np.any(few.failed):
            passed.add(kind)


@functools.lru_cache(maxsize=256)
def _kinds_passed(estimator: Estimator, model: LifeModel) -> set[Any]:
    """The structures of rows on which an objective has been seen to ignore the padding."""
    return set()


def _trial_params(model: LifeModel, rows: Ragged) -> Params:
    """Parameters that suit a sample. They are moved off its starting values, at which an objective may be exactly 0."""
    problem = Problem(model, rows, {}, profiled=False)
    return problem.params([x + _TRIAL_SHIFT for x in problem.start()])
