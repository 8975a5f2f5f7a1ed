"""What can be wrong with a posterior that exists. `Posterior.cautions` says for which samples each one holds."""

from __future__ import annotations

from typing import NamedTuple


class Caution(NamedTuple):
    """A doubt about some posteriors.

    Attributes:
        phrase: What a batch or a study is said to include.
        advice: What it means for the results, and what to do.
    """

    phrase: str
    advice: str


CAUTIONS = {
    "rough": Caution(
        "integrals that fell short of their tolerance",
        "Use narrower or bounded priors, such as LogUniform(low, high), or try method='nuts'.",
    ),
    "unmixed": Caution("chains that have not mixed", "Take more draws, or use the default method."),
    "diverged": Caution(
        "chains that diverged", "They may have missed part of the posterior. Compare with the default method."
    ),
    "modes": Caution(
        "separate modes, as when the labels of a mixture switch",
        "A parameter's mean can lie between them, and only method='importance' is made to cover them all. "
        "Tell the parts apart by their priors, or ask for a target that does not depend on the labels.",
    ),
}
