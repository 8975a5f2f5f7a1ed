"""The built-in estimators by name."""

from __future__ import annotations

from typing import TypeAlias

from jpalt.base.calls import parse_call
from jpalt.base.errors import InputError, unknown
from jpalt.likelihood.estimators.anderson_darling import ANDERSON_DARLING
from jpalt.likelihood.estimators.base import BaseEstimator
from jpalt.likelihood.estimators.cramer_von_mises import CRAMER_VON_MISES
from jpalt.likelihood.estimators.divergence import Divergence
from jpalt.likelihood.estimators.least_squares import LEAST_SQUARES
from jpalt.likelihood.estimators.mle import MLE
from jpalt.likelihood.estimators.spacings import SPACINGS
from jpalt.likelihood.estimators.weighted_least_squares import WEIGHTED_LEAST_SQUARES

EstimatorLike: TypeAlias = BaseEstimator | str

ESTIMATORS: dict[str, BaseEstimator] = {
    each.name: each
    for each in (
        MLE,
        SPACINGS,
        LEAST_SQUARES,
        WEIGHTED_LEAST_SQUARES,
        CRAMER_VON_MISES,
        ANDERSON_DARLING,
    )
}
# Estimators that take one number, whose name is the class's `setting`. As text, one is written "divergence(0.5)".
PARAMETRISED = {"divergence": Divergence}


def as_estimator(method: object) -> BaseEstimator:
    """The estimator that a name stands for, or the estimator itself."""
    if isinstance(method, BaseEstimator):
        if not method.is_built_in and is_reserved(method.name):
            raise InputError(f"Your estimator is called {method.name!r}, as a built-in one is. Give it another name.")
        return method
    if callable(method):
        raise InputError("method is a function. Give it a name, as in method=jp.Estimator('mine', objective).")
    if isinstance(method, str) and method in ESTIMATORS:
        return ESTIMATORS[method]
    if isinstance(method, str) and is_reserved(method):
        return _with_setting(method)
    forms = [f"{name}({kind.setting})" for name, kind in PARAMETRISED.items()]
    raise unknown("method", method, [*ESTIMATORS, *forms])


def is_reserved(name: str) -> bool:
    """Whether a name is that of a built-in estimator, with any setting."""
    return name in ESTIMATORS or name.partition("(")[0] in PARAMETRISED


def _with_setting(text: str) -> BaseEstimator:
    name = text.partition("(")[0]
    kind = PARAMETRISED[name]
    _, arguments, keywords = parse_call(text) or (name, [], {})
    values = [*arguments, *keywords.values()]
    if len(values) != 1 or not keywords.keys() <= {kind.setting}:
        raise InputError(f"The method {text[:80]!r} needs one number, its {kind.setting}. Write '{name}(0.5)'.")
    return kind(values[0])
