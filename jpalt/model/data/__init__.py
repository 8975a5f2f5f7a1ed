"""The outcome of a test, and the checks that it must pass."""

from jpalt.model.data.data import Counts, Data

__all__ = ["Counts", "Data"]
