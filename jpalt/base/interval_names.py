"""The names of the confidence intervals, which fits, studies, reports and the commands all take from here."""

# From an estimate and its standard error. The first is the default.
NORMAL = ("log", "wald")
# From the shape of the likelihood. Only these can have an open bound.
LIKELIHOOD = ("profile", "calibrated")
# From resamples. The first is the default.
BOOTSTRAP = ("percentile", "bca", "t")
# Those that an estimator without a covariance cannot have.
NEED_STANDARD_ERRORS = (*NORMAL, "t")

LABELS = {
    "wald": "Wald",
    "log": "Wald on the log scale (log-log for a probability)",
    "profile": "profile likelihood",
    "calibrated": "profile likelihood, calibrated by simulation",
    "percentile": "bootstrap percentile",
    "bca": "bootstrap BCa",
    "t": "bootstrap-t",
}
