"""A family of life distributions, and what is worked out or checked when one is made."""

import functools

from jpalt import _moved
from jpalt.model.lifetime.lifetime import Lifetime, Sketch, description, of_formula

__all__ = ["Lifetime", "Sketch", "description", "of_formula"]

# Pickles of release 0.3.0 name a private function of this package.
__getattr__ = functools.partial(_moved.find, __name__)
