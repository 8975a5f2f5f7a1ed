"""The log-logistic distribution: a Burr XII whose multiplier is one."""

from __future__ import annotations

from jpalt.model.families import burr
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime

LogLogistic = built_in(
    "The log-logistic distribution. Its scale is its median.",
    Lifetime(
        "LogLogistic",
        lambda t, shape, scale: burr.log_hazard(t, 1.0, shape, scale),
        lambda t, shape, scale: burr.cumulative_hazard(t, 1.0, shape, scale),
        inverse=lambda u, shape, scale: burr.inverse(u, 1.0, shape, scale),
        start=lambda sketch: (1.5 / sketch.log_spread, sketch.scale_for(1.5 / sketch.log_spread)),
        units={"scale": "time"},
        survival="1 / (1 + (t / scale) ^ shape)",
    ),
)
