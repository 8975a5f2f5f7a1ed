"""What the rest of the package may know of an estimator."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from jpalt.base import interval_names
from jpalt.base.errors import InputError
from jpalt.likelihood.fitting import Found
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations, observations_of
from jpalt.model.parameters import Params
from jpalt.model.scheme import Scheme, TimedScheme
from jpalt.model.status import Status


class BaseEstimator:
    """The record of an estimator. It is immutable and hashable, because compiled kernels are kept by it.

    There are two kinds. One rewrites the rows and maximises their likelihood, and so keeps the whole search for peaks
    (`mle.MaximumLikelihood`). The other minimises an objective of its own (`minimum.MinimumEstimator`).

    Attributes:
        name: How a fit, a command or a specification asks for it.
        label: What it is called in a sentence.
        abbreviation: What it is called at the head of a column.
        cost: About how many maximum likelihood fits one of its fits is worth.
        optimum: "maximum" or "minimum", for sentences.
        rewrites_rows: Whether it is of the first kind.
        has_likelihood: Whether it maximises the likelihood of the data, as profiles, tests and the AIC assume.
        has_covariance: Whether it has standard errors. If not, they are NaN.
        is_traceable: Whether it can fit data that `jit` or `vmap` traces.
        is_built_in: Whether its name alone says what it is.
        needs_exact_times: Whether it refuses inspected failures.
        allows_causes: Whether it can fit competing risks.
    """

    name: str
    label: str
    abbreviation: str
    cost: ClassVar[int]
    optimum: ClassVar[str]
    rewrites_rows: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = False
    has_covariance: ClassVar[bool] = False
    is_traceable: ClassVar[bool] = True
    is_built_in: ClassVar[bool] = True
    needs_exact_times: ClassVar[bool] = False
    allows_causes: ClassVar[bool] = True

    @property
    def identity(self) -> str:
        """Text that changes whenever the estimator does, for a study's hash and a saved fit."""
        return self.name

    @property
    def intervals(self) -> tuple[str, ...]:
        """The names of the intervals that it has, with its default first."""
        names = [*interval_names.NORMAL, *interval_names.LIKELIHOOD, *interval_names.BOOTSTRAP]
        if not self.has_likelihood:
            names = [name for name in names if name not in interval_names.LIKELIHOOD]
        if not self.has_covariance:
            names = [name for name in names if name not in interval_names.NEED_STANDARD_ERRORS]
        return tuple(names)

    def unsuitable(self, model: LifeModel, scheme: Scheme | None = None) -> str | None:
        """Why it cannot fit this model, or tests that were run to this scheme, in a sentence. None if it can."""
        if model.causes and not self.allows_causes:
            return self.refusal("is not offered for competing causes")
        if self.needs_exact_times and isinstance(scheme, TimedScheme) and scheme.inspected:
            return self.refusal(f"needs exact failure times, but {scheme!r} is inspected")
        return None

    def refusal(self, reason: str) -> str:
        """A sentence that names the estimator, and goes on with `reason`."""
        return f"The method {self.name!r} ({self.label}) {reason}."

    def check(self, model: LifeModel, data: Data) -> None:
        """Refuse a model or data that it cannot fit."""
        self.rows_of(model, data)

    def rows_of(self, model: LifeModel, data: Data) -> Observations:
        """The rows as it reads them. It refuses those that it cannot."""
        rows = observations_of(model, data)
        reason = self.unsuitable(model)
        if reason is None and self.needs_exact_times and rows.since is not None:
            if not isinstance(rows.since, np.ndarray) or ((rows.since < rows.time) & (rows.failed > 0)).any():
                reason = self.refusal("needs exact failure times, but these are inspected")
            rows = rows._replace(since=None)
        if reason is not None:
            raise InputError(f"{reason} Use method='mle'.")
        return rows

    def fit_samples(
        self, model: LifeModel, data: Data, fixed: Params, batch: tuple[int, ...], solver: str, search: str | None
    ) -> Found:
        """The estimates of each sample, counted flat. `Found.log_likelihood` holds whatever was maximised."""
        raise NotImplementedError

    def scores(self, model: LifeModel, params: Params, data: Data) -> list[np.ndarray]:
        """The slope of what it maximises along each parameter, for each sample of a flat batch."""
        raise NotImplementedError

    def explain(self, status: Status) -> str:
        """What a status means for this estimator, and what to try."""
        return status.message
