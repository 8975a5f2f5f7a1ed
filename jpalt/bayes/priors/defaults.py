"""Default priors: proper, weakly informative, and placed so that results follow the units of time and stress."""

from __future__ import annotations

import functools

from jpalt.base.arrays import Numeric
from jpalt.base.numerics import namespace
from jpalt.bayes.priors.priors import Prior, standard_prior
from jpalt.model.base import LifeModel
from jpalt.model.model import Model
from jpalt.model.observations import Observations

# Standard deviations of a logarithm: of a shape, of what stress or the unit of time moves, and of that under a law,
# whose use level may be far from every level of the test.
_SHAPE, _SIZE, _FAR_SIZE = 1.5, 2.5, 10.0


def natural_size(model: LifeModel, name: str, rows: Observations, duration: Numeric) -> Numeric:
    """A parameter's unit for each sample: a power of the last time on test, or 1 / the span of its law's feature."""
    unit, xp = model.records[name].unit, namespace(duration)
    if unit == "per_stress":
        law = _owner(model, name)[0].law
        assert law
        features = [xp.atleast_1d(law.features(xp.asarray(level))[0]) for level in law.levels_of(rows.stress)]
        high = functools.reduce(xp.maximum, (each.max(-1) for each in features), 0.0)
        low = functools.reduce(xp.minimum, (each.min(-1) for each in features), 0.0)
        return 1 / xp.where(high > low, high - low, 1.0)
    return duration if unit == "time" else 1 / duration if unit == "rate" else 1.0


def default_prior(model: LifeModel, name: str, size: Numeric, duration: Numeric) -> Prior:
    """The prior of a parameter that was given none, from its `natural_size` and the last time on test."""
    record, (part, own), xp = model.records[name], _owner(model, name), namespace(duration)
    traits, spread = part.lifetime.traits, _FAR_SIZE if part.has_levels else _SIZE
    # A unit such as time ^ shape changes with the other parameters, so the prior is that of a ratio without a unit.
    relative = record.unit == "none" and own in traits.powers
    shown = {"time": "T", "rate": "1 / T", "per_stress": "1 / S"}.get(record.unit, "1")
    times = shown.removeprefix("1 ")
    if own == part.multiplier and not part.has_levels:
        prior = standard_prior("Gamma", 0.5, 0.01 / size)
        text = f"Gamma(0.5, 0.01 {'T' if record.unit == 'rate' else '/ T'})"
    elif record.unit == "log_time":
        prior, text = standard_prior("Normal", xp.log(duration), spread), f"Normal(log(T), {spread:g})"
    elif record.is_positive:
        is_shape = record.unit == "none" and record.role == "lifetime" and own != part.multiplier and not relative
        spread, centre = _SHAPE if is_shape else spread, 0.0 if record.unit == "none" else xp.log(size)
        prior, text = standard_prior("LogNormal", centre, spread), f"LogNormal(log({shown}), {spread:g})"
    else:
        prior, text = standard_prior("Normal", 0.0, 10 * size), f"Normal(0, 10 {times})"
    if relative:
        return prior._replace(text=f"{prior.text} with T as the unit of time", is_relative=True)
    return prior._replace(text=text) if "..." in prior.text else prior


def _owner(model: LifeModel, name: str) -> tuple[Model, str]:
    """The first cause's model that has a parameter, and its name there."""
    return next((part, own) for part, names in model.components for own, whole in names.items() if whole == name)
