"""The outcome of a test, and the checks that it must pass."""

from jpalt.model.data.counts import Counts
from jpalt.model.data.data import Data

__all__ = ["Counts", "Data"]
