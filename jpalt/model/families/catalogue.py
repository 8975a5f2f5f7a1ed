"""Families that are common in papers on accelerated tests, each from its printed distribution function."""

from __future__ import annotations

from jpalt.model.families.registry import built_in_from_cdf

GeneralisedExponential = built_in_from_cdf(
    "GeneralisedExponential",
    summary="The generalised, or exponentiated, exponential distribution.",
    parameters=("shape", "rate"),
    cdf="(1 - exp(-rate * t)) ^ shape",
)

ExponentiatedWeibull = built_in_from_cdf(
    "ExponentiatedWeibull",
    summary="The exponentiated Weibull distribution, whose hazard can be a bathtub or have a peak.",
    parameters=("shape", "power", "scale"),
    cdf="(1 - exp(-(t / scale) ^ power)) ^ shape",
)

InverseWeibull = built_in_from_cdf(
    "InverseWeibull",
    summary="The inverse Weibull, or Frechet, distribution. Its rate in many papers is scale ^ shape.",
    parameters=("shape", "scale"),
    cdf="exp(-(scale / t) ^ shape)",
)

Lomax = built_in_from_cdf(
    "Lomax",
    summary="The Lomax distribution, or Pareto's of type II. Its hazard falls.",
    parameters=("shape", "scale"),
    cdf="1 - (1 + t / scale) ^ -shape",
)

Lindley = built_in_from_cdf(
    "Lindley",
    summary="Lindley's distribution. It has no scale, so its fit depends on the unit of time.",
    parameters=("rate",),
    cdf="1 - (1 + rate * t / (1 + rate)) * exp(-rate * t)",
)

Chen = built_in_from_cdf(
    "Chen",
    summary="Chen's distribution, a bathtub for a power below 1. It has no scale, so its fit depends on the unit.",
    parameters=("rate", "power"),
    cdf="1 - exp(rate * (1 - exp(t ^ power)))",
)

Kumaraswamy = built_in_from_cdf(
    "Kumaraswamy",
    summary="Kumaraswamy's distribution, for lives between 0 and 1.",
    parameters=("shape", "power"),
    cdf="1 - (1 - t ^ power) ^ shape",
    support=(0, 1),
)

NadarajahHaghighi = built_in_from_cdf(
    "NadarajahHaghighi",
    summary="The Nadarajah-Haghighi distribution, which is the exponential at a shape of 1.",
    parameters=("shape", "rate"),
    cdf="1 - exp(1 - (1 + rate * t) ^ shape)",
)

GeneralisedRayleigh = built_in_from_cdf(
    "GeneralisedRayleigh",
    summary="The generalised Rayleigh distribution, or Burr's of type X.",
    parameters=("shape", "rate"),
    cdf="(1 - exp(-(rate * t) ^ 2)) ^ shape",
)
