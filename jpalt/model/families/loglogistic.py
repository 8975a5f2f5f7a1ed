"""The log-logistic distribution: a Burr XII whose multiplier is one."""

from __future__ import annotations

from jpalt.base.arrays import Array
from jpalt.model.families import burr
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime, Sketch

# The shape times the spread of log t is pi / sqrt(3) in a complete sample, and less in a censored one.
_SHAPE_TIMES_SPREAD = 1.5


def _start(sketch: Sketch) -> tuple[Array, Array]:
    shape = _SHAPE_TIMES_SPREAD / sketch.log_spread
    return shape, sketch.scale_for(shape)


LogLogistic = built_in(
    "The log-logistic distribution. Its scale is its median.",
    Lifetime(
        "LogLogistic",
        log_hazard=lambda t, shape, scale: burr.log_hazard(t, 1.0, shape, scale),
        cumulative_hazard=lambda t, shape, scale: burr.cumulative_hazard(t, 1.0, shape, scale),
        inverse=lambda u, shape, scale: burr.inverse(u, 1.0, shape, scale),
        start=_start,
        units={"scale": "time"},
        survival="1 / (1 + (t / scale) ^ shape)",
    ),
)
