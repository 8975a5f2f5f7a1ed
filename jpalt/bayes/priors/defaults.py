"""Default priors: proper, weakly informative, and placed so that results follow the units of time and stress."""

from __future__ import annotations

import functools
import math

import jax

from jpalt.base.arrays import Numeric
from jpalt.base.numerics import namespace
from jpalt.bayes.priors.priors import Prior, standard_prior
from jpalt.model.base import LifeModel
from jpalt.model.model import Model
from jpalt.model.observations import Observations

# Standard deviations of a logarithm: of a shape, of what stress or the unit of time moves, and of that under a law,
# whose use level may be far from every level of the test.
_SHAPE = 1.5
_SIZE = 2.5
_FAR_SIZE = 10.0
# That of a real parameter, in its natural size.
_REAL = 10.0
# The gamma prior of a multiplier of H, in its natural size. It is conjugate, and nearly Jeffreys's.
_MULTIPLIER_SHAPE = 0.5
_MULTIPLIER_RATE = 0.01
# How a batch's priors name the natural size of each unit: T is the last time on test, and S the span of a feature.
_SIZE_TEXTS = {"time": "T", "rate": "1 / T", "per_stress": "1 / S"}


def natural_size(model: LifeModel, name: str, rows: Observations, duration: Numeric) -> Numeric:
    """A parameter's unit for each sample: a power of the last time on test, or 1 / the span of its law's feature."""
    unit = model.records[name].unit
    if unit == "per_stress":
        return 1 / _span_of_feature(*_owner(model, name), rows, duration)
    if unit == "time":
        return duration
    return 1 / duration if unit == "rate" else 1.0


def default_prior(model: LifeModel, name: str, size: Numeric, duration: Numeric) -> Prior:
    """The prior of a parameter that was given none, from its `natural_size` and the last time on test."""
    record = model.records[name]
    part, own_name = _owner(model, name)
    low = record.bijector.low
    high = record.bijector.high
    if math.isfinite(low) and math.isfinite(high):
        return standard_prior("Uniform", low, high)
    if math.isfinite(high) or (math.isfinite(low) and low != 0):
        return _half_normal(low, high, spread=_SIZE * size)

    xp = namespace(duration)
    # A unit such as time ^ shape changes with the other parameters, so the prior is that of a ratio without a unit.
    is_relative = record.unit == "none" and own_name in part.lifetime.traits.powers
    is_multiplier = own_name == part.lifetime.traits.multiplier
    spread = _FAR_SIZE if part.has_levels else _SIZE
    size_text = _SIZE_TEXTS.get(record.unit, "1")
    if is_multiplier and not part.has_levels:
        prior = standard_prior("Gamma", _MULTIPLIER_SHAPE, _MULTIPLIER_RATE / size)
        text = f"Gamma({_MULTIPLIER_SHAPE:g}, {_MULTIPLIER_RATE:g} {'T' if record.unit == 'rate' else '/ T'})"
    elif record.unit == "log_time":
        prior = standard_prior("Normal", xp.log(duration), spread)
        text = f"Normal(log(T), {spread:g})"
    elif low == 0:
        if record.unit == "none" and record.role != "stress" and not (is_multiplier or is_relative):
            spread = _SHAPE
        prior = standard_prior("LogNormal", 0.0 if record.unit == "none" else xp.log(size), spread)
        text = f"LogNormal(log({size_text}), {spread:g})"
    else:
        prior = standard_prior("Normal", 0.0, _REAL * size)
        text = f"Normal(0, {_REAL:g} {size_text.removeprefix('1 ')})"

    if is_relative:
        return prior._replace(text=f"{prior.text} with T as the unit of time", is_relative=True)
    # A prior whose numbers differ between samples is shown by its formula.
    return prior._replace(text=text) if "..." in prior.text else prior


def _half_normal(low: float, high: float, spread: Numeric) -> Prior:
    """The prior of a parameter with one bound, measured from that bound."""
    side, bound = ("low", low) if math.isfinite(low) else ("high", high)
    prior = standard_prior("Normal", bound, spread).within(low, high)
    return prior._replace(text=f"{prior.text.removesuffix(')')}, {side}={bound:g})")


def _span_of_feature(part: Model, name: str, rows: Observations, duration: Numeric) -> Numeric:
    """For each sample, the range of a slope's feature over its levels and the use level, where the feature is 0."""
    xp = namespace(duration)
    law = next(each for each in part.laws if name in [record.name for record in each.records])
    place = [record.name for record in law.records].index(name)
    features = [law.features(jax.tree.map(xp.asarray, level))[place] for level in law.levels_of(rows.stress)]
    if rows.stress.slopes:
        # A ramp reaches levels at which no step starts.
        features.append(law.history(rows.stress).value_at(rows.time, lambda level: law.features(level)[place]))
    finite = [xp.atleast_1d(xp.where(xp.isfinite(each), each, 0.0)) for each in features]
    high = functools.reduce(xp.maximum, (each.max(-1) for each in finite), 0.0)
    low = functools.reduce(xp.minimum, (each.min(-1) for each in finite), 0.0)
    return xp.where(high > low, high - low, 1.0)


def _owner(model: LifeModel, name: str) -> tuple[Model, str]:
    """The first cause's model that has a parameter, and its name there.

    One that belongs to no cause, such as their dependence, is counted with the first.
    """
    for part, names in model.components:
        for own_name, whole_name in names.items():
            if whole_name == name:
                return part, own_name
    return model.components[0][0], name
