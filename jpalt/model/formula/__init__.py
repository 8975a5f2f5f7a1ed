"""From a formula as a paper prints it to a lifetime's functions.

parsing -> algebra and limits -> accuracy and series -> calculus -> evaluating; `definition` joins them.
"""

from jpalt.model.formula.definition import Formula

__all__ = ["Formula"]
