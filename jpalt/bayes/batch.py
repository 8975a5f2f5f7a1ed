"""A model, its data and its priors, checked and laid out for the kernels."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError, broadcast_shapes, require_type
from jpalt.base.numerics import namespace
from jpalt.bayes.density import Layout, Sample
from jpalt.bayes.density.coordinates import Bijector
from jpalt.bayes.priors import Prior, as_prior
from jpalt.bayes.priors.defaults import default_prior, natural_size
from jpalt.likelihood.terms import closed_form_multiplier
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations, as_ragged, flat_batch
from jpalt.model.parameters import Params

T = TypeVar("T")


class Samples:
    """Samples are numbered along the flattened batch, and an `index` picks some of them. The data may be traced.

    Attributes:
        names: The parameters that are not fixed, in the model's order.
        defaults: Those of them that were given no prior.
        ended: Whether each sample's test came to an end.
        sample: All the samples, as `batched` takes them.
    """

    def __init__(
        self, model: LifeModel, rows: Observations, priors: Mapping[str, Any] | None, fixed: Params, exact: bool = True
    ) -> None:
        given = {} if priors is None else priors
        require_type("priors", given, Mapping, "{'shape': 'Gamma(2, 1)'}")
        model.check_names(given, complete=False)
        if both := [name for name in given if name in fixed]:
            raise InputError(f"{both[0]} is fixed, and has a prior too. Give it one or the other.")
        self.model, self.rows, self.fixed = model, rows, fixed
        self.names = tuple(name for name in model.parameters if name not in fixed)
        if not self.names:
            raise InputError("Every parameter is fixed, so there is nothing to learn. Leave at least one free.")
        self.defaults = tuple(name for name in self.names if name not in given)
        last, self.ended = _last_row(rows)
        sizes = {name: natural_size(model, name, rows, last.time) for name in self.names}
        priors = {name: default_prior(model, name, sizes[name], last.time) for name in self.defaults}
        self.priors: dict[str, Prior] = {n: priors.get(n) or as_prior(model, n, given[n]) for n in self.names}
        shapes = {"data": rows.shape[:-1]} | {f"fixed {name}": np.shape(value) for name, value in fixed.items()}
        self.batch = broadcast_shapes(shapes | {f"prior of {name}": p.shape for name, p in self.priors.items()})
        self.count = math.prod(self.batch)
        if not self.count:
            raise InputError(f"The batch has the shape {self.batch}, so it holds no sample. Give at least one.")
        self.layout = self._layout(exact)
        bijectors = {
            name: Bijector.onto(model.records[name], self.priors[name].low, self.priors[name].high, sizes[name])
            for name in self.layout.free
        }
        xp = namespace(last.time)
        failures = xp.broadcast_to(rows.failed, (*np.shape(rows.failed)[:-1], rows.shape[-1])).sum(-1)
        failures, last, bijectors, known = jax.tree.map(self._flat, (failures, last, bijectors, dict(fixed)))
        densities = {
            name: jax.tree.map(self._flat if prior.is_kernel else lambda leaf: np.asarray(leaf)[None], prior.density)
            for name, prior in self.priors.items()
        }
        self.sample = Sample(as_ragged(rows, self.batch), failures, last, bijectors, densities, known)

    def _flat(self, array: Numeric) -> np.ndarray | Array:
        return flat_batch(array, self.batch).astype(float)

    def _layout(self, exact: bool) -> Layout:
        model, multiplier = self.model, closed_form_multiplier(self.model, self.rows)
        conjugate = multiplier if exact and multiplier in self.priors and self.priors[multiplier].is_gamma else None
        factored = self.rows.since is None and not model.causes
        proportional = model.components[0][0].lifetime.traits.proportional if factored and not conjugate else None
        relative = tuple(name for name, prior in self.priors.items() if prior.is_relative)

        # Shapes set the spread of scales, and the parameters of stress have the longest tails, so those go outside.
        def depth(name: str) -> int:
            record = model.records[name]
            return 0 if record.role == "stress" else 3 if name == proportional else 1 + (record.unit != "none")

        free = tuple(sorted((name for name in self.names if name != conjugate), key=depth))
        return Layout(model, free, conjugate, proportional in free, relative)

    def pick(self, array: Numeric, index: np.ndarray) -> np.ndarray:
        """Some samples of an array that broadcasts against the batch."""
        return np.broadcast_to(flat_batch(array, self.batch), self.count)[index]

    def bijector(self, name: str, index: np.ndarray) -> Bijector:
        """A free parameter's bijector, with a value for each of some samples."""
        whole = self.sample.bijectors[name]
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, self.count)[index], whole)

    def is_positive(self, name: str) -> bool:
        """Whether a parameter is positive, in itself or under its prior."""
        return bool(np.all(self.priors[name].low >= 0))

    def gamma_shape(self, index: np.ndarray) -> np.ndarray:
        """The shape of the conjugate multiplier's conditional posterior."""
        assert self.layout.conjugate
        parts = (self.sample.priors[self.layout.conjugate].shape, self.sample.failures)
        prior, failures = (np.broadcast_to(each, self.count)[index] for each in parts)
        return prior + failures


def picked(tree: T, index: np.ndarray) -> T:
    """Some samples of the arguments of `batched`. What all share stays shared."""
    return jax.tree.map(lambda leaf: leaf if getattr(leaf, "shape", ())[:1] in ((), (1,)) else leaf[index], tree)


def _last_row(rows: Observations) -> tuple[Observations, np.ndarray | Array]:
    """The time and the stress of the last row on test, and whether that time is finite."""
    xp = namespace(rows.time)
    times = xp.broadcast_to(xp.where(rows.failed + rows.censored > 0, rows.time, 0.0), rows.shape)
    place = times.argmax(-1)[..., None]

    def there(column: Numeric) -> np.ndarray | Array:
        return xp.take_along_axis(xp.broadcast_to(column, rows.shape), place, -1)[..., 0]

    time = there(times)
    usable = xp.where((time > 0) & (time < math.inf), time, 1.0)
    return Observations(usable, None, None, rows.stress.map(there)), time < math.inf
