"""A model, its data and its priors, checked and laid out for the kernels."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import float64, is_tracer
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
from jpalt.model.targets import Parameter

T = TypeVar("T")

MOST_PARAMETERS = 12
# Up to this many parameters, the tails are probed in every combination of directions, whatever the priors.
_CHEAP_TO_PROBE = 4


class Samples:
    """Samples are numbered along the flattened batch, and an `index` picks some of them. The data may be traced.

    Args:
        model: The model.
        rows: What the tests showed.
        priors: As the user gave them.
        fixed: The known parameters.
        exact: Whether a multiplier with a gamma prior is integrated out.
        joint_prior: The user's `log_prior`.
        rewritten: Other rows, whose likelihood stands in for that of `rows`, as for the product of spacings.

    Attributes:
        names: The parameters that are not fixed, in the model's order.
        defaults: Those of them that were given no prior.
        ended: Whether each sample's test came to an end.
        sample: All the samples, as `batched` takes them.
    """

    rewritten: Observations | None = None

    def __init__(
        self,
        model: LifeModel,
        rows: Observations,
        priors: Mapping[str, Any] | None,
        fixed: Params,
        *,
        exact: bool = True,
        joint_prior: Callable[[Params], Numeric] | None = None,
        rewritten: Observations | None = None,
    ) -> None:
        given = {} if priors is None else priors
        self.model = model
        self.rows = rows
        self.rewritten = rewritten
        self.fixed = fixed
        self.names = _unknown_names(model, given, fixed)
        self.defaults = tuple(name for name in self.names if name not in given)
        if joint_prior is not None:
            _check_joint_prior(model, joint_prior)

        last, self.ended = _last_row(rows)
        sizes = {name: natural_size(model, name, rows, last.time) for name in self.names}
        last, self.ended, sizes = _on_host((last, self.ended, sizes))
        self.priors: dict[str, Prior] = {}
        for name in self.names:
            if name in given:
                self.priors[name] = as_prior(model, name, given[name])
            else:
                self.priors[name] = default_prior(model, name, sizes[name], last.time)

        shapes = {"data": rows.shape[:-1]}
        shapes |= {f"fixed {name}": np.shape(value) for name, value in fixed.items()}
        shapes |= {f"prior of {name}": prior.shape for name, prior in self.priors.items()}
        self.batch = broadcast_shapes(shapes)
        self.count = math.prod(self.batch)
        if not self.count:
            raise InputError(f"The batch has the shape {self.batch}, so it holds no sample. Give at least one.")
        self.layout = self._layout(exact, joint_prior)
        self.sample = self._sample(last, sizes)

    @property
    def likelihood_rows(self) -> Observations:
        """The rows whose likelihood the posterior has."""
        return self.rows if self.rewritten is None else self.rewritten

    @property
    def has_proper_priors(self) -> bool:
        return all(prior.is_proper for prior in self.priors.values())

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

    def parameter(self, name: str) -> Parameter:
        """A parameter as a target, with the range that its prior leaves it."""
        return Parameter(name, "positive" if self.is_positive(name) else "real")

    def gamma_shape(self, index: np.ndarray) -> np.ndarray:
        """The shape of the conjugate multiplier's conditional posterior."""
        assert self.layout.conjugate
        prior = np.broadcast_to(self.sample.priors[self.layout.conjugate].shape, self.count)
        failures = np.broadcast_to(self.sample.failures, self.count)
        return prior[index] + failures[index]

    def _layout(self, exact: bool, joint_prior: Callable[[Params], Numeric] | None) -> Layout:
        model = self.model
        rows = self.likelihood_rows
        conjugate = None
        proportional = None
        # Both shortcuts rest on the priors' independence.
        if joint_prior is None:
            multiplier = closed_form_multiplier(model, rows)
            if exact and multiplier in self.priors and self.priors[multiplier].is_gamma:
                conjugate = multiplier
            elif rows.since is None and not model.causes:
                part, _ = model.components[0]
                proportional = None if part.varying else part.lifetime.traits.proportional

        def depth(name: str) -> int:
            """The parameters of stress have the longest tails, and shapes set the spread of scales."""
            record = model.records[name]
            if record.role == "stress":
                return 0
            if name == proportional:
                return 3
            return 1 if record.unit == "none" else 2

        free = tuple(sorted((name for name in self.names if name != conjugate), key=depth))
        return Layout(
            model=model,
            free=free,
            conjugate=conjugate,
            proportional=proportional in free,
            relative=tuple(name for name, prior in self.priors.items() if prior.is_relative),
            joint_prior=joint_prior,
            few_rays=len(self.names) > _CHEAP_TO_PROBE and self.has_proper_priors,
        )

    def _sample(self, last: Observations, sizes: Mapping[str, Numeric]) -> Sample:
        def flat(tree: T) -> T:
            return jax.tree.map(lambda array: flat_batch(array, self.batch).astype(float), tree)

        bijectors = {}
        for name in self.layout.free:
            prior = self.priors[name]
            bijectors[name] = Bijector.onto(self.model.records[name], prior.low, prior.high, sizes[name])
        densities = {}
        for name, prior in self.priors.items():
            if prior.is_kernel:
                densities[name] = flat(prior.density)
            else:
                densities[name] = jax.tree.map(lambda leaf: np.asarray(leaf)[None], prior.density)
        rows = self.rows
        failed = namespace(last.time).broadcast_to(rows.failed, (*np.shape(rows.failed)[:-1], rows.shape[-1]))
        return Sample(
            rows=as_ragged(self.likelihood_rows, self.batch),
            failures=flat(_on_host(failed.sum(-1))),
            last=flat(last),
            bijectors=flat(bijectors),
            priors=densities,
            fixed=flat(dict(self.fixed)),
        )


def picked(tree: T, index: np.ndarray | slice) -> T:
    """Some samples of the arguments of `batched`. What all share stays shared."""

    def pick(leaf: Any) -> Any:
        is_shared = getattr(leaf, "shape", ())[:1] in ((), (1,))
        return leaf if is_shared else leaf[index]

    return jax.tree.map(pick, tree)


def for_each(tree: T, count: int) -> T:
    """A kernel's results on the host, with a row for each of `count` samples even if they shared every argument."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape[1:])), tree)


def _on_host(tree: T) -> T:
    """A few numbers of each sample. Its rows may be on a device, and stay there."""
    return jax.tree.map(lambda leaf: leaf if is_tracer(leaf) else jax.device_get(leaf), tree)


def _unknown_names(model: LifeModel, priors: Mapping[str, Any], fixed: Params) -> tuple[str, ...]:
    require_type("priors", priors, Mapping, "{'shape': 'Gamma(2, 1)'}")
    model.check_names(priors, complete=False)
    if both := [name for name in priors if name in fixed]:
        raise InputError(f"{both[0]} is fixed, and has a prior too. Give it one or the other.")
    names = tuple(name for name in model.parameters if name not in fixed)
    if not names:
        raise InputError("Every parameter is fixed, so there is nothing to learn. Leave at least one free.")
    if len(names) > MOST_PARAMETERS:
        raise InputError(
            f"The model has {len(names)} unknown parameters, but a posterior can have {MOST_PARAMETERS}. "
            "Fix or share some, or put jpalt.core.log_likelihood in a NumPyro model of your own."
        )
    return names


def _check_joint_prior(model: LifeModel, function: Any) -> None:
    example = "lambda p: -jnp.log(p['shape'] + p['scale'])"
    if not callable(function):
        raise InputError(f"log_prior is {repr(function)[:60]}, but it must be a function, such as {example}.")
    with float64():
        params = dict.fromkeys(model.parameters, jax.ShapeDtypeStruct((), np.float64))
        try:
            result = jax.eval_shape(lambda values: jnp.asarray(function(values)), params)
        except Exception as error:
            fault = str(error).partition("\n")[0]
            raise InputError(
                f"log_prior could not be traced ({type(error).__name__}: {fault}). It takes a dict of "
                f"{', '.join(model.parameters)}, and must use jax.numpy, with jnp.where in place of if."
            ) from error
    if result.shape or result.dtype.kind not in "fi":
        raise InputError(
            f"log_prior gives {result.dtype} of the shape {result.shape}, but it must give one number, a log density."
        )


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
