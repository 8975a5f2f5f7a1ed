"""What `batched` promises on both back ends: rows, transformations, devices and errors."""

import logging
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jpalt.backend import Ragged, batched, bytes_moved, chunks, over_rows, resources, transfer, xla
from jpalt.backend.lanes import machine
from jpalt.backend.tracing import described
from jpalt.base.errors import InputError


@pytest.fixture(params=["lanes", "xla"])
def backend(request, monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", request.param)
    return request.param


@pytest.fixture
def compiled(monkeypatch):
    """The text of each module that LLVM is given."""
    texts, compile_ = [], machine.object_code
    monkeypatch.setenv("JPALT_BACKEND", "lanes")
    monkeypatch.setattr(machine, "object_code", lambda text, *rest: texts.append(text) or compile_(text, *rest))
    return texts


def summary(power, rows):
    def terms(row):
        time, count, shift = row
        return count * jnp.log1p(time**power), time + shift, time, time > 1

    return over_rows(terms, rows, ("add", "max", "min", "add"))


def check_summary(kernel, samples, rows, seed):
    rng = np.random.default_rng(seed)
    time, count, shift = (
        rng.exponential(size=(rows, samples)).T,
        rng.integers(0, 4, (1, rows)),
        -rng.random(samples) * 9,
    )
    found = batched(kernel)(1.5, Ragged((time, count, shift)))
    expected = np.log1p(time**1.5) @ count[0], time.max(1) + shift, time.min(1), (time > 1).sum(1)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(("samples", "rows"), [(1, 1), (37, 30), (3, 2049), (0, 5)])
def test_every_row_counts_once(backend, samples, rows):
    check_summary(summary, samples, rows, rows)


def test_one_compilation_serves_every_number_of_samples_and_rows(compiled):
    kernel = lambda *arguments: summary(*arguments)  # noqa: E731

    @settings(derandomize=True, deadline=None, database=None, max_examples=60)
    @given(st.integers(2, 300), st.integers(1, 200), st.integers(0, 99))
    def check(samples, rows, seed):
        check_summary(kernel, samples, rows, seed)

    check()
    assert len(compiled) == 1


def test_rows_that_say_nothing_do_not_change_a_samples_bits(compiled):
    time, count = np.random.default_rng(0).exponential(size=(1, 19)), np.ones((1, 19), int)
    alone = batched(summary)(1.5, Ragged((time, count, 0.0)))[0]
    longer = (np.pad(each, [(0, 4), (0, 50)]) for each in (time, count))
    assert batched(summary)(1.5, Ragged((*longer, 0.0)))[0][0] == alone[0]


def running_totals(rows):
    total, totals = lax.scan(lambda total, x: (total + x, total + x), 0.0, rows.columns)
    return total, Ragged(totals, rows.length)


@pytest.mark.parametrize("shape", [(1, 5), (20, 5), (20, 17)])
def test_added_rows_are_zeros_and_are_cut_from_results(backend, shape):
    x = np.random.default_rng(1).integers(9, size=shape) * 1.0
    total, totals = batched(running_totals)(Ragged(x))
    np.testing.assert_array_equal(total, x.sum(1))
    np.testing.assert_array_equal(totals.columns, x.cumsum(1))


def collatz(start, rows):
    """Steps to 1, each with a pass over the rows, which makes the loop one that is packed."""

    def step(state):
        n, total = state
        total += over_rows(lambda x: jnp.log(x + n), rows)
        return jnp.where(n % 2 == 0, n // 2, 3 * n + 1), total

    return lax.while_loop(lambda state: state[0] != 1, step, (start, 0.0))[1]


def collatz_in_python(start, row):
    total = 0.0
    while start != 1:
        total, start = total + np.log(row + start).sum(), 3 * start + 1 if start % 2 else start // 2
    return total


def test_stragglers_keep_their_own_answers(backend):
    starts, rows = np.arange(1, 201), np.random.default_rng(2).random((200, 7))
    np.testing.assert_allclose(
        batched(collatz)(starts, Ragged(rows)), list(map(collatz_in_python, starts, rows)), 1e-13
    )


def test_nested_vmaps_under_jit_are_only_more_samples(backend):
    starts, rows = np.arange(1, 25).reshape(2, 3, 4), np.random.default_rng(3).random((4, 7))
    with jax.enable_x64(True):
        function = jax.jit(jax.vmap(jax.vmap(lambda start: batched(collatz)(start, Ragged(rows))), 1, 1))
        assert ("jpalt_lanes" in function.lower(starts).as_text()) == (backend == "lanes")
        found = function(starts)
    expected = batched(collatz)(starts.ravel(), Ragged(np.tile(rows, (6, 1))))
    np.testing.assert_allclose(found.ravel(), expected, rtol=0 if backend == "lanes" else 1e-13)


def test_derivatives_pass_through_a_batch_and_its_rows(backend):
    time = np.random.default_rng(4).exponential(size=(5, 7))
    with jax.enable_x64(True):
        slope = jax.grad(lambda power: batched(summary)(power, Ragged((time, 2, 0.0)))[0].sum())(1.5)
    assert slope == pytest.approx(np.sum(2 * np.log(time) / (1 + time**-1.5)), rel=1e-13)


def test_an_export_runs_without_this_back_end():
    starts, rows = np.arange(1, 6), np.ones((1, 3))
    with jax.enable_x64(True):
        shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("samples"), np.int64)
        exported = jax.export.export(jax.jit(lambda start: batched(collatz)(start, Ragged(rows))))(shape)
        np.testing.assert_allclose(exported.call(starts), [collatz_in_python(each, rows) for each in starts])
    assert "jpalt" not in exported.mlir_module().split("#loc")[0]


def test_a_batch_within_a_kernel_is_inlined(compiled):
    x = np.arange(12.0).reshape(3, 4)
    np.testing.assert_array_equal(batched(lambda row: batched(jnp.square)(row).sum())(x), (x * x).sum(1))
    assert len(compiled) == 1


def test_an_unknown_primitive_hands_over_to_xla(compiled, caplog):
    x, run = np.random.default_rng(5).random((6, 3, 3)) + 3 * np.eye(3), batched(lambda a: jnp.linalg.inv(a))
    with caplog.at_level(logging.INFO, "jpalt.backend"):
        np.testing.assert_allclose(run(x), np.linalg.inv(x))
    assert run.backend(x) == "xla" and "the primitive lu" in caplog.text and not compiled


def test_jax_arrays_stay_jax_arrays_whatever_the_callers_settings(backend):
    x = jnp.arange(5.0)
    with jax.transfer_guard("disallow"), jax.numpy_dtype_promotion("strict"):
        found = batched(jnp.multiply)(x, np.arange(5) / 3)
    assert isinstance(found, jax.Array) and found.dtype == np.float64
    np.testing.assert_allclose(found, np.arange(5) ** 2 / 3, rtol=1e-15)


def test_xla_moves_each_byte_once_and_sizes_its_work_to_the_batch(monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "xla")
    x, before = np.ones((1000, 17)), bytes_moved()
    total, totals = batched(running_totals)(Ragged(x))
    assert bytes_moved() - before == x.nbytes + 8 + total.nbytes + totals.columns.nbytes
    trace = batched(running_totals).trace(described((Ragged(x),))[1])
    assert [xla.chunk_size(trace, count, jax.devices()[:1]) for count in (1, 10, 1000, 10**6)] == [1, 16, 1024, 4096]


def test_work_is_spread_over_devices_and_stays_where_it_is_put():
    script = """
import jax, numpy as np
from jpalt.backend import batched, xla
x, used, shapes_of = np.arange(3000.0), set(), xla._shapes_of
xla._shapes_of = lambda arrays: used.add(arrays[0].device.id) or shapes_of(arrays)
assert np.array_equal(batched(jax.numpy.add)(x, 1.0), x + 1) and used == {0, 1, 2}, used
assert batched(jax.numpy.add)(jax.device_put(x, jax.devices()[2]), x).device.id == 2
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JPALT_BACKEND": "xla", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_device_without_float64_is_refused(monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "xla")
    monkeypatch.setattr(transfer, "_has_float64", lambda device: False)
    with pytest.raises(InputError, match=r"float64.*JAX_PLATFORMS=cpu"):
        batched(jnp.negative)(np.ones(3))


def test_bad_arguments_and_settings_are_named(monkeypatch):
    with pytest.raises(ValueError, match=r"number of samples.*\[2, 3\]"):
        batched(jnp.add)(np.ones(2), np.ones(3))
    monkeypatch.setenv("JPALT_BACKEND", "llvm")
    with pytest.raises(InputError, match="'lanes' or 'xla'"):
        batched(jnp.add)(1.0, 2.0)


def test_an_interrupt_stops_the_other_threads():
    done = []

    def work(chunk):
        if chunk.start == 3:
            raise KeyboardInterrupt
        done.append(sum(range(20_000)))

    with pytest.raises(KeyboardInterrupt):
        chunks.share_out(work, chunks.slices(0, 100_000, 1), 2)
    assert len(done) < 50_000


def test_object_code_is_kept_on_disk(compiled, monkeypatch, tmp_path):
    monkeypatch.setenv("JPALT_CACHE", str(tmp_path / "cache"))
    for kernel in (lambda x: x * 17.5, lambda x: 17.5 * x):
        assert batched(kernel)(np.array([2.0, 4.0])).tolist() == [35, 70]
    assert len(compiled) == 1


@pytest.mark.parametrize(
    "processor",
    [
        machine.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f"),
        machine.Processor("x86_64-unknown-linux-gnu", "x86-64", ""),
    ],
)
def test_other_processors_get_code_with_the_same_answers(processor, compiled, monkeypatch):
    """Their code is only compiled. Their number of lanes is run here."""
    if not machine.host().triple.startswith("x86_64"):
        pytest.skip("llvmlite compiles for its own architecture only")
    starts, rows = np.arange(1, 201), np.random.default_rng(2).random((200, 7))
    expected = batched(collatz)(starts, Ragged(rows))
    monkeypatch.setattr(machine.Processor, "lanes", processor.lanes)
    np.testing.assert_array_equal(batched(lambda *arguments: collatz(*arguments))(starts, Ragged(rows)), expected)
    assert machine.object_code(compiled[-1], processor).startswith(b"\x7fELF")


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu.max": "250000 100000"}, 2.5),
        ({"jobs/cpu.max": "300000 100000", "jobs/own/cpu.max": "800000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_a_containers_quota_is_read(tmp_path, files, cores):
    every = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": "0::/jobs/own\n"}
    for name, text in every.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert resources.cpu_quota(tmp_path) == cores


def test_a_batchs_code_stands_in_for_one_sample(compiled):
    kernel, x = batched(lambda x, y: jnp.exp(x) * y + x), np.linspace(0, 1, 20)
    together = kernel(x, x + 2)
    assert kernel(x[3], x[3] + 2) == together[3]
    assert len(compiled) == 1
