"""From a formula as a paper prints it to a lifetime's functions.

The steps, in order:

    parsing       text to a syntax tree, which `printing` turns back into text or LaTeX
    translation   the tree to an expression of `algebra`, with the indeterminate forms of `limits` resolved
    accuracy      an equal expression that keeps its digits in both tails, if need be by a Taylor `series`
    calculus      the log hazard, the inverse, and whether H is sure to rise
    evaluation    an expression to JAX

`definition` joins them, and `effort` bounds the work of the symbolic steps.
"""

from jpalt.model.formula.definition import Formula

__all__ = ["Formula"]
