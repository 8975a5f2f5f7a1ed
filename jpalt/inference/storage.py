"""Loads a saved fit. `fit_file` has the format."""

from __future__ import annotations

import os
from collections.abc import Iterable

from jpalt.inference.fit import Fit
from jpalt.inference.fit_file import read_estimates
from jpalt.likelihood.estimators import Estimator
from jpalt.model.lifetime import Lifetime


def load_fit(
    path: str | os.PathLike[str], lifetimes: Lifetime | Iterable[Lifetime] = (), *, method: Estimator | None = None
) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing is fitted again, and nothing in the file is executed.

    Args:
        path: The file.
        lifetimes: Any family of the model that was made from Python functions, which a file cannot hold.
            Built-in families and formulas need not be given.
        method: Your own `Estimator`, if it made the fit. Without it the estimates can be read, but not resampled.

    Returns:
        The `Fit`, with the same model, data, plan and estimates, to the last digit.

    Raises:
        InputError: If the file is not a saved fit, is damaged, has a newer format, or needs a family that is missing.
        OSError: If it cannot be read.

    Example:
        >>> import pathlib, tempfile, jpalt as jp
        >>> fit = jp.fit(jp.Model(jp.Weibull), jp.load_dataset("solar_lighting"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     again = jp.load_fit(fit.save(pathlib.Path(folder, "fit.json")))
        >>> again.params == fit.params
        True
    """
    return Fit(read_estimates(path, lifetimes, method))
