"""The estimators: what each one optimises, which data it suits, and how its covariance follows.

A further built-in estimator is one file here, and its entry in `registry`.
"""

from jpalt.likelihood.estimators.base import BaseEstimator
from jpalt.likelihood.estimators.custom import Estimator
from jpalt.likelihood.estimators.divergence import Divergence
from jpalt.likelihood.estimators.mle import MLE
from jpalt.likelihood.estimators.registry import ESTIMATORS, PARAMETRISED, EstimatorLike, as_estimator

__all__ = [
    "ESTIMATORS",
    "MLE",
    "PARAMETRISED",
    "BaseEstimator",
    "Divergence",
    "Estimator",
    "EstimatorLike",
    "as_estimator",
]
