"""Weighted points in parameter space: quadrature nodes, draws, or probes of the tails."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jpalt.base.numerics import Array
from jpalt.bayes.density import REACH
from jpalt.bayes.problem import Problem, in_lanes, with_axes
from jpalt.bayes.rules import GAMMA_NODES, Chains, Trapezoid
from jpalt.model.model import Model, Params
from jpalt.model.targets import Parameter, Target
from jpalt.runtime import kernel, pad

_BLOCK = 1 << 15
_DISTANT = 200.0


@dataclass(frozen=True)
class Cloud:
    """The points of some samples. Every array has the samples first, and broadcasts against `log_weight`.

    Attributes:
        problem: Whose samples they are.
        index: Which samples.
        point: The coordinate of each parameter that is not fixed. That of a conjugate multiplier is its logarithm.
        log_weight: Of each point.
        rule: How the points are laid out.
        collapsed: Whether the multiplier is integrated out. It is then its value here times a Gamma(shape, 1) draw.
    """

    problem: Problem
    index: Array
    point: dict[str, Array]
    log_weight: Array
    rule: Trapezoid | Chains
    collapsed: bool

    @property
    def nbytes(self) -> int:
        return int(self.log_weight.nbytes + sum(x.nbytes for x in self.point.values()))

    @cached_property
    def error(self) -> Array:
        """The relative error of each sample's total weight, with the mass so far out that float64 cuts it short."""
        weight = weights_from(self.log_weight)
        error = self.rule.error(self.flat(weight))
        for name, x in self.point.items():
            if self.problem.kinds.get(name) != "real" and (distant := np.abs(x) > _DISTANT).any():
                error = error + self.flat(weight * distant).sum(1)
        return np.where(np.isnan(error), np.inf, error)

    def flat(self, array: Array) -> Array:
        """An array on the points as (samples, points)."""
        return np.broadcast_to(array, self.log_weight.shape).reshape(len(self.index), -1)

    def per_sample(self, array: Array) -> Array:
        """One number for each sample, shaped to broadcast against the points."""
        return with_axes(array, self.log_weight.ndim - 1)

    def subset(self, keep: Array) -> Cloud:
        """The samples that a mask keeps."""
        if keep.all():
            return self
        point = {name: x[keep] for name, x in self.point.items()}
        return replace(self, index=self.index[keep], point=point, log_weight=self.log_weight[keep])

    def value(self, name: str, log: bool = False) -> Array:
        """A parameter, or its logarithm, at the points."""
        problem = self.problem
        if name in problem.fixed:
            value = self.per_sample(problem.pick(problem.fixed[name], self.index))
            return np.log(value) if log else value
        if name == problem.layout.conjugate:
            return self.point[name] if log else np.exp(np.minimum(self.point[name], 2 * REACH))
        chart = problem.chart(name, self.index, self.log_weight.ndim - 1)
        return (chart.log_value if log else chart.value)(problem.kinds[name], self.point[name], np)

    def params(self) -> dict[str, Array]:
        """Every parameter at the points."""
        return {name: self.value(name) for name in self.problem.model.parameters}

    def unbounded(self, target: Target) -> Array:
        """A target at the points, on its scale without ends."""
        if isinstance(target, Parameter):
            return self.value(target.name, log=target.range == "positive")
        columns = {name: self.flat(value).ravel() for name, value in self.params().items()}
        run = kernel(_unbounded, self.problem.model)

        def block(which: Array) -> Array:
            return run(target, {name: pad(x[which[0] : which[0] + _BLOCK], _BLOCK) for name, x in columns.items()})

        return in_lanes(block, self.log_weight.size, _BLOCK).reshape(self.log_weight.shape)

    def expanded(self) -> Cloud:
        """The same posterior, with the multiplier on an axis of its own."""
        if not self.collapsed:
            return self
        assert isinstance(self.rule, Trapezoid)
        fineness = self.rule.fineness
        nodes, log_weights = Trapezoid((GAMMA_NODES,), fineness).axis(0)
        shape = with_axes(self.problem.gamma_shape(self.index), 2)
        log_gamma = np.log(shape) + nodes * np.minimum(shape**-0.5, 1.5)
        log_weights = normalised(log_weights + shape * log_gamma - np.exp(np.minimum(log_gamma, REACH)))

        def on_last(array: Array) -> Array:
            return np.expand_dims(np.tile(array, (1, self.rule.copies, 1)), tuple(range(2, self.log_weight.ndim)))

        def on_others(array: Array) -> Array:
            return np.repeat(array, fineness, 1)[..., None]

        point = {name: on_others(x) for name, x in self.point.items()}
        name = str(self.problem.layout.conjugate)
        point[name] = point[name] + on_last(log_gamma)
        rule = Trapezoid((*self.rule.sizes, GAMMA_NODES), fineness)
        return Cloud(self.problem, self.index, point, on_others(self.log_weight) + on_last(log_weights), rule, False)


def normalised(log_weight: Array) -> Array:
    """Log weights whose weights add up to one in each sample."""
    axes = tuple(range(1, log_weight.ndim))
    shifted = log_weight - log_weight.max(axes, keepdims=True)
    return shifted - np.log(weights_from(shifted).sum(axes, keepdims=True))


def weights_from(log_weight: Array) -> Array:
    """exp(log_weight), with zero for NaN and what is negligible: NumPy is far slower on results that underflow."""
    weight = np.fmax(log_weight, -300.0)
    np.copyto(np.exp(weight, out=weight), 0.0, where=~(log_weight > -300.0))
    return weight


def _unbounded(model: Model, target: Target, params: Params) -> Array:
    return target.unbounded(model, params)
