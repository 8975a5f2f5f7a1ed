"""A law is identified by the rank of its features, whatever their values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jpalt as jp
from jpalt.model.laws import Coverage, Extent, verdict
from jpalt.model.parameters import ParameterRecord


@pytest.mark.parametrize("anchored", [False, True])
@pytest.mark.parametrize("levels", [[0.2, 0.5, 0.8], [0.2, 0.8], [0.2, 0.2, 0.8], [1000.0, 1001.0, 1002.0], [0.5]])
def test_a_quadratic_law_needs_features_of_full_rank(levels, anchored):
    features = np.array([[x, x**2] for x in levels])
    coverage = Coverage(
        records=[ParameterRecord(name, "real", "per_stress", "stress") for name in ("linear", "square")],
        extents=[Extent(x.min(), x.max(), x.min(), x.max()) for x in features.T],
        stepped=False,
        anchored=anchored,
        over_failures=lambda terms: sum(terms(list(jnp.asarray(row))) for row in features),
    )
    with jax.enable_x64(True):
        code = int(verdict(coverage))
    is_identified = len(set(levels)) >= (2 if anchored else 3)
    assert code == (jp.Status.CONVERGED if is_identified else jp.Status.UNIDENTIFIED).code
