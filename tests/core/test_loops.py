import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jpalt.runtime import kernel
from jpalt.runtime.loops import apart, over_rows


def sum_and_greatest(values, weights):
    return over_rows(lambda x, w: [w * jnp.exp(x), x], [values, weights], [lax.add, lax.max], [0.0, -np.inf])


@pytest.mark.parametrize("rows", [8, 16, 24, 30, 32, 40, 1 << 14])
def test_every_row_counts_once_however_the_rows_are_folded(rows):
    random = np.random.default_rng(rows)
    values, weights = random.normal(size=(20_000 // rows + 1, rows)), random.random((1, rows))
    total, greatest = kernel(sum_and_greatest)(values, weights)
    np.testing.assert_allclose(total, np.exp(values) @ weights[0], rtol=1e-12)
    np.testing.assert_array_equal(greatest, values.max(1))


def test_a_fence_changes_neither_values_nor_derivatives():
    value, slope = jax.jit(jax.value_and_grad(lambda x: apart(jnp.sin, x, always=x > 0)))(0.5)
    assert [value, slope] == pytest.approx([np.sin(0.5), np.cos(0.5)], rel=1e-6)
