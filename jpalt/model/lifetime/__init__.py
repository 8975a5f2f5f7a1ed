"""A family of life distributions, and what is worked out or checked when one is made."""

from jpalt.model.lifetime.lifetime import Lifetime, Sketch, description, of_formula

__all__ = ["Lifetime", "Sketch", "description", "of_formula"]
