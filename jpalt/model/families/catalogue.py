"""Families that are common in papers on accelerated tests, each from its printed distribution function."""

from __future__ import annotations

from jpalt.model.families.registry import printed

GeneralisedExponential = printed(
    "GeneralisedExponential", "The generalised, or exponentiated, exponential distribution.",
    "shape rate", "(1 - exp(-rate * t)) ^ shape",
)  # fmt: skip
ExponentiatedWeibull = printed(
    "ExponentiatedWeibull", "The exponentiated Weibull distribution, whose hazard can be a bathtub or have a peak.",
    "shape power scale", "(1 - exp(-(t / scale) ^ power)) ^ shape",
)  # fmt: skip
InverseWeibull = printed(
    "InverseWeibull", "The inverse Weibull, or Frechet, distribution. Its rate in many papers is scale ^ shape.",
    "shape scale", "exp(-(scale / t) ^ shape)",
)  # fmt: skip
Lomax = printed(
    "Lomax", "The Lomax distribution, or Pareto's of type II. Its hazard falls.",
    "shape scale", "1 - (1 + t / scale) ^ -shape",
)  # fmt: skip
Lindley = printed(
    "Lindley", "Lindley's distribution. It has no scale, so its fit depends on the unit of time.",
    "rate", "1 - (1 + rate * t / (1 + rate)) * exp(-rate * t)",
)  # fmt: skip
Chen = printed(
    "Chen", "Chen's distribution, a bathtub for a power below 1. It has no scale, so its fit depends on the unit.",
    "rate power", "1 - exp(rate * (1 - exp(t ^ power)))",
)  # fmt: skip
Kumaraswamy = printed(
    "Kumaraswamy", "Kumaraswamy's distribution, for lives between 0 and 1.",
    "shape power", "1 - (1 - t ^ power) ^ shape", support=(0, 1),
)  # fmt: skip
NadarajahHaghighi = printed(
    "NadarajahHaghighi", "The Nadarajah-Haghighi distribution, which is the exponential at a shape of 1.",
    "shape rate", "1 - exp(1 - (1 + rate * t) ^ shape)",
)  # fmt: skip
GeneralisedRayleigh = printed(
    "GeneralisedRayleigh", "The generalised Rayleigh distribution, or Burr's of type X.",
    "shape rate", "(1 - exp(-(rate * t) ^ 2)) ^ shape",
)  # fmt: skip
