"""Censoring schemes, and the text and keywords that describe them."""

from jpalt.model.scheme.scheme import RULE_DEFAULTS, BinomialScheme, Scheme, TimedScheme, removed_at_time

__all__ = ["RULE_DEFAULTS", "BinomialScheme", "Scheme", "TimedScheme", "removed_at_time"]
