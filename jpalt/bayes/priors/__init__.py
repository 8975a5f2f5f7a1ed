"""Prior distributions: their text, their supports and the defaults."""

from jpalt.bayes.priors.priors import CutPrior, Prior, ReciprocalPrior, as_prior, describe_prior, parse_prior

__all__ = ["CutPrior", "Prior", "ReciprocalPrior", "as_prior", "describe_prior", "parse_prior"]
