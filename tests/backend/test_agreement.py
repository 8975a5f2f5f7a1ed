"""The lanes back end against XLA, primitive by primitive. Where there is a C compiler, its PTX must give its bits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backend.ptx_translator import COMPILER
from backend.through_ptx import assert_same_bits, by_ptx
from jax import lax

from jpalt.backend import Ragged, batched, float64, over_rows
from jpalt.backend.lanes.machine import host
from jpalt.backend.lanes.schedule import Schedule
from jpalt.backend.lanes.translation import translate
from jpalt.backend.tracing import described
from jpalt.base.numerics import neighbours

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 2.5, -3.0, 1e-300, 1e300, -1e300, np.inf, -np.inf, np.nan]


def by_xla(kernel, *arguments):
    with float64():
        return jax.tree.map(np.asarray, jax.jit(jax.vmap(kernel))(*arguments))


def by_lanes(kernel, *arguments):
    assert batched(kernel).backend(*arguments) == "lanes"
    found = batched(kernel)(*arguments)
    if COMPILER and host().fuses:  # a GPU always does
        assert_same_bits(by_ptx(kernel, *arguments), found)
    return found


def assert_agree(kernel, *arguments, rtol=0.0, atol=0.0, signed_zeros=False):
    found, expected = by_lanes(kernel, *arguments), by_xla(kernel, *arguments)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, ours), theirs in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        name = jax.tree_util.keystr(path)
        if ours.dtype.kind != "f":
            np.testing.assert_array_equal(ours, theirs, name, strict=True)
            continue
        np.testing.assert_allclose(ours, theirs, rtol, atol, err_msg=name, strict=True)
        if signed_zeros:
            zero = (theirs == 0) & (ours == 0)
            np.testing.assert_array_equal(np.signbit(ours[zero]), np.signbit(theirs[zero]), name)


@pytest.fixture(autouse=True)
def lanes(monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "lanes")


def applying(names):
    return lambda *args: {name: getattr(lax, name)(*args) for name in names.split()}


def floats(seed):
    rng = np.random.default_rng(seed)
    return np.r_[EDGES, rng.normal(size=100), rng.normal(size=100) * 10.0 ** rng.uniform(-8, 2, 100)]


def pairs(edges, first, second):
    return np.concatenate([np.array(list(itertools.product(edges, edges)), first.dtype), np.c_[first, second]]).T


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exact_operations_on_floats(dtype):
    def kernel(x, y):
        results = applying("neg abs sign floor ceil round is_finite square")(x)
        results |= applying("add sub mul div rem max min lt le gt ge eq ne")(x, y)
        results |= {str(to): x.astype(to) for to in (bool, np.int32, np.int64, np.uint8, np.uint64, np.float32, float)}
        results["bits"] = lax.bitcast_convert_type(x, f"u{x.dtype.itemsize}")
        return results, jnp.rint(x), jnp.sqrt(x), lax.clamp(dtype(-1), x, y), jnp.copysign(x, y), jnp.isnan(x)

    with np.errstate(over="ignore"):
        x, y = pairs(EDGES, floats(0), floats(1)).astype(dtype)
    assert_agree(kernel, x, y, signed_zeros=True)


def test_elementary_functions():
    names = "exp exp2 expm1 log log1p logistic tanh rsqrt cbrt sin cos tan asin acos atan sinh cosh asinh acosh atanh"
    kernel = lambda x: (applying(names + " erf erfc erf_inv")(x), [x**n for n in (0, 1, 2, 5, -1, -2)])  # noqa: E731
    assert_agree(kernel, floats(2), rtol=2e-13, signed_zeros=True)


def test_functions_that_newer_versions_trace_to_primitives_of_their_own():
    def kernel(x):
        results = jnp.log2(x), jnp.polyval(jnp.array([3.0, 2.0, 1.0]), x), jax.grad(jnp.arcsin)(x)
        return results, jax.scipy.special.ndtri(x), getattr(lax, "fmuladd", lambda a, b, c: a * b + c)(x, x, 1.0)

    assert_agree(kernel, floats(7), rtol=1e-12)


def test_gamma_functions():
    def kernel(x):
        # XLA's polygamma overflows far out. `test_accuracy` holds ours to mpmath there.
        size = jnp.minimum(abs(x), 1e10)
        # At zero, its digamma has changed between versions from NaN to the limit.
        digamma = jnp.where(x == 0, 0.0, lax.digamma(x))
        return lax.lgamma(x), digamma, lax.polygamma(1.0, size), lax.polygamma(2.0, size + 0.1)

    assert_agree(kernel, floats(3), rtol=1e-7, atol=1e-13)


def test_powers():
    kernel = lambda x, y: (applying("pow atan2")(x, y), 2.0**y, x**3.0, x**-2.0, x**0.3, jnp.logaddexp(x, y))  # noqa: E731
    assert_agree(kernel, *pairs(EDGES, floats(4), floats(5)), rtol=1e-12, signed_zeros=True)


@pytest.mark.parametrize("dtype", [np.int64, np.uint64, np.int32, np.uint32, np.int8])
def test_operations_on_whole_numbers(dtype):
    def kernel(a, b):
        results = applying("add sub mul div rem max min lt le gt ge eq ne bitwise_and bitwise_or bitwise_xor")(a, b)
        results |= applying("shift_left shift_right_logical shift_right_arithmetic")(a, b)
        results |= applying("neg sign bitwise_not population_count")(a)
        results |= {str(to): a.astype(to) for to in (bool, np.int16, np.int64, np.uint32, np.uint64, float)}
        return results, abs(a), a // b, a % b, a**3, lax.select_n((a % 3).astype(np.int32), a, b, a + b)

    limits, rng = np.iinfo(dtype), np.random.default_rng(6)
    edges = np.array([0, 1, 2, 7, 31, 32, 63, 64, limits.max, limits.min], dtype)
    assert_agree(kernel, *pairs([*edges, ~dtype(0)], *rng.integers(limits.min, limits.max, (2, 50), dtype)))


def test_operations_on_truth_values():
    def kernel(a, b):
        return (
            a & b,
            a | b,
            a ^ b,
            ~a,
            a + b,
            a * b,
            a < b,
            a == b,
            jnp.maximum(a, b),
            a * 2.5,
            a + 1,
            jnp.where(a, b, ~b),
        )

    assert_agree(kernel, *np.random.default_rng(7).random((2, 20)) < 0.5)


@pytest.mark.parametrize("shape", [(2, 3), (6, 7)])
def test_rearranging(shape):
    def kernel(x):
        first, *_, last = x
        parts = x.T, x.T.ravel(), x.reshape(-1, 2), x[::-1, 1::2], x[None, :, None], jnp.tile(x, (2, 1)), x[:0]
        joined = jnp.stack([x, -x], 1), jnp.concatenate([x, x[:1]]), jnp.stack([first, last]), jnp.split(x, 2)
        padded = jnp.pad(x, 1, constant_values=3), lax.pad(x, 0.5, [(-1, 2, 1), (1, -1, 0)])
        return parts, joined, padded, x * jnp.arange(shape[1]), jnp.tril(x), jnp.roll(x, 2, 1), x + np.eye(*shape)

    assert_agree(kernel, np.random.default_rng(8).normal(size=(19, *shape)))


@pytest.mark.parametrize("shape", [(2, 3), (6, 7)])
def test_reducing(shape):
    def kernel(x):
        plain = [
            f(x, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin) for axis in (0, None)
        ]
        running = [
            f(x, 1, reverse) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin) for reverse in (False, True)
        ]
        products = x @ x.T, x[0] @ x[1], jnp.einsum("ij,ij->j", x, x)
        return plain, running, products, (x > 0).any(0), (x > 0).all(1), (x > 0).sum(), jax.nn.logsumexp(x)

    rng = np.random.default_rng(9)
    x = rng.normal(size=(40, *shape))
    x[20:] = np.where(rng.random(x[20:].shape) < 0.1, rng.choice([0, np.inf, -np.inf, np.nan], x[20:].shape), x[20:])
    assert_agree(kernel, x, rtol=1e-13, atol=1e-14)


def test_independent_reductions_share_a_loop():
    def kernel(x):
        growth = jnp.exp(x)
        mean, largest = growth.mean(), growth.max()
        spread = ((growth - mean) ** 2).sum()
        return spread, (growth / largest).prod(), (x > 0).sum(), (x > 2).any(), x.reshape(2, 12).min(1)

    x = np.random.default_rng(14).normal(size=(19, 24))
    assert_agree(kernel, x, rtol=1e-13)
    outputs = translate(batched(kernel).trace(described((x,))[1]), row_lanes=0).outputs
    # One loop stores the exponentials, one has the four reductions that come first, and one the two that follow.
    assert sum(node.op == "loop" and node.turns == 24 for node in Schedule(outputs).nodes) == 3


@pytest.mark.parametrize("shape", [(2, 3), (6, 7)])
def test_indexing_and_updating(shape):
    table = np.linspace(0, 1, 50)

    def kernel(x, i, several):
        read = x[i], x[i, 1], x[:, several], x[several, several], jnp.take(x, several, 1), jnp.asarray(table)[several]
        window = lax.dynamic_slice(x, (i, i), (2, 2)), lax.dynamic_update_slice(x, -x[:2, :2], (i, i))
        written = x.at[i].set(7.0), x.at[i, 0].multiply(3.0), x.at[several].add(x[0]), x.at[:, several].max(0.0)
        clipped = x.at[several, 1].min(0.0, mode="clip"), jnp.take_along_axis(x, several[None] % 3, 1)
        return read, window, written, clipped, jnp.searchsorted(table, x[0]), jnp.interp(x[0, 0], table, table**2), x

    rng = np.random.default_rng(10)
    assert_agree(
        kernel, rng.normal(size=(37, *shape)), rng.integers(-9, 9, 37), rng.integers(-9, 9, (37, 4)), rtol=1e-14
    )


@pytest.mark.parametrize("size", [3, 12])
def test_loops_and_branches_that_lanes_leave_apart(size):
    def kernel(x, turns):
        def step(i, state):
            a, b, total = state
            a = lax.cond(a[i % size] > 0, lambda a: a.at[i % size].add(-0.7), lambda a: a, a)
            halved = lax.while_loop(lambda v: abs(v) > 0.1, lambda v: v / 2, b[i % size])
            return b, a + 1, total + lax.switch(i % 4, [jnp.negative, jnp.abs, lambda v: v * a.sum()], halved)

        looped = lax.fori_loop(0, turns, step, (x, -x, 0.0))
        scanned = lax.scan(lambda c, v: (c * 0.5 + v, (c, c.sum() > v)), x, x, reverse=True)
        counts = jax.vmap(lambda v: lax.while_loop(lambda s: s[0] < 9, lambda s: (s[0] + 1.5, s[1] + 1), (v, 0)))(x)
        return looped, scanned, counts, x

    rng = np.random.default_rng(11)
    assert_agree(kernel, rng.normal(size=(50, size)), rng.integers(0, 9, 50), rtol=1e-12, atol=1e-13)


def searching(rows, restarts, turns):
    """Heavy loops, three deep, whose lengths differ widely between samples."""

    def sweep(x):
        return over_rows(lambda row: jnp.log1p(jnp.exp(-row[0] * x)) * row[1], rows) / 50

    def restart(state):
        attempt, best, visits = state
        _, x = lax.while_loop(lambda s: s[0] < turns + attempt, lambda s: (s[0] + 1, sweep(s[1])), (0, best))
        x = lax.cond(attempt % 2 == turns % 2, sweep, lambda x: x + 0.25, x)
        return attempt + 1, x, visits.at[attempt].add(x)

    def level(total, scale):
        _, x, visits = lax.while_loop(lambda s: s[0] < restarts, restart, (0, scale * total, jnp.zeros(12)))
        return total + x, visits

    return lax.scan(level, sweep(1.0), jnp.array([0.5, 2.0]))


def searches(count, rows=21):
    rng = np.random.default_rng(12)
    columns = rng.exponential(size=(count, rows)), rng.integers(0, 4, (count, rows))
    return Ragged(columns), rng.geometric(0.6, count) - 1, rng.geometric(0.3, count) - 1


def test_stragglers_are_packed_without_mixing_up_samples():
    assert_agree(searching, *searches(700), rtol=1e-12)


def test_a_samples_bits_depend_on_neither_neighbours_nor_lane_nor_threads(monkeypatch):
    arguments = searches(3000)
    whole = batched(searching)(*arguments)
    monkeypatch.setenv("JPALT_THREADS", "1")
    for chosen in (np.random.default_rng(13).permutation(3000)[:777], np.arange(5), [1234], [7, 7]):
        part = batched(searching)(*jax.tree.map(lambda each, chosen=chosen: each[chosen], arguments))
        for found, expected in zip(part, whole, strict=True):
            np.testing.assert_array_equal(found, expected[chosen])


@pytest.mark.parametrize(("samples", "size"), [(2, 16), (13, 17), (21, 64)])
def test_long_arrays_reach_their_lanes_and_come_back(samples, size):
    x = np.random.default_rng(size).normal(size=(samples, size + 3))[:, 1:-2]
    kernel = lambda x, rows: (x[::-1], x > 0, over_rows(lambda row: row, rows, "max"))  # noqa: E731
    backwards, positive, largest = by_lanes(kernel, x, Ragged(x))
    np.testing.assert_array_equal(backwards, x[:, ::-1])
    np.testing.assert_array_equal(positive, x > 0)
    np.testing.assert_array_equal(largest, x.max(1))


def test_floats_become_whole_numbers_on_both_sides_of_the_quick_range():
    sizes = np.repeat([0.9, 7.5, 2.0**51 - 0.5, 2.0**51, 2.0**52 + 1, 2.0**62, 2.0**63], 16)
    assert_agree(lambda x: x.astype(np.int64), sizes * np.resize([1, -1], len(sizes)))


@pytest.mark.parametrize("tables", [1, 19])
def test_neighbours_in_a_table_that_is_shared_or_a_samples_own(tables):
    rng = np.random.default_rng(tables)
    table, first = rng.normal(size=(tables, 40)), rng.integers(0, 38, (19, 12))
    first[0, :2] = 0, 37
    found = by_lanes(lambda table, first: neighbours(table, first, 3), table, first)
    for k, each in enumerate(found):
        np.testing.assert_array_equal(each, np.take_along_axis(table, first + k, 1))
