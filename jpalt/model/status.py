"""How a fit can end."""

from __future__ import annotations

from enum import StrEnum


class Status(StrEnum):
    """How the fit of one sample ended. Each status equals its name in lower case.

    Attributes:
        CONVERGED: The likelihood has a finite maximum, and it was found.
        RIDGE: It keeps rising as a parameter goes to zero or infinity.
        UNIDENTIFIED: The data do not settle some parameter.
        NOT_CONVERGED: The search stopped short.
        NO_FAILURES: Nothing failed.
        NEVER_ENDED: A simulated test whose last units never fail.
        UNDERFLOW: A simulated failure came before 1e-308.
        NO_DISTRIBUTION: At the maximum, a user's family is no distribution.

    Example:
        >>> import jpalt as jp
        >>> jp.Status.RIDGE == "ridge", jp.Status.CONVERGED.message
        (True, 'The likelihood has a finite maximum.')
    """

    CONVERGED = "converged"
    RIDGE = "ridge"
    UNIDENTIFIED = "unidentified"
    NOT_CONVERGED = "not_converged"
    NO_FAILURES = "no_failures"
    NEVER_ENDED = "never_ended"
    UNDERFLOW = "underflow"
    NO_DISTRIBUTION = "no_distribution"

    @property
    def code(self) -> int:
        """The number that kernels such as `core.fit` give for it: its place in the list, from 0."""
        return list(Status).index(self)

    @property
    def message(self) -> str:
        """What it means, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The likelihood has a finite maximum.",
    Status.RIDGE: (
        "The likelihood keeps rising as a parameter goes to zero or infinity, so there is no finite estimate. "
        "Common causes are tied failures, too few at some stress, or none of some cause. Try a simpler model, a known "
        "value for a parameter (fixed), or a posterior with bounded priors."
    ),
    Status.UNIDENTIFIED: (
        "The data do not settle some parameter, as when no unit ran at one of the stresses, or all the failures came "
        "at one level. Check the stress, or give a known value for a parameter (fixed)."
    ),
    Status.NOT_CONVERGED: (
        "The solvers stopped short of a maximum, and cannot tell whether there is one. "
        "Try the other solver, a simpler lifetime, or a known value for a parameter (fixed)."
    ),
    Status.NO_FAILURES: "No unit failed, so there is no finite estimate. Run the test for longer, or use a posterior.",
    Status.NEVER_ENDED: (
        "This simulated test never ends, because some of its units never fail. Give the scheme a time limit."
    ),
    Status.UNDERFLOW: "This simulated test has a failure before 1e-308, which float64 rounds to 0. Use milder values.",
    Status.NO_DISTRIBUTION: (
        "The likelihood peaks where the family is no distribution: at some times its reliability would rise, exceed 1 "
        "or fall below 0. Keep its parameters in their range (give bounds, such as 0 and 1 for a share), "
        "give one a known value (fixed), or try another family."
    ),
}
