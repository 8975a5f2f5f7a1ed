"""A kernel inside a caller's own JAX program: threads, saved executables, memory, meshes, forks and the exit."""

import gc
import os
import pickle
import platform
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backend.ptx_translator import COMPILER, needs_compiler
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import serialize_executable

from jpalt.backend import Ragged, over_rows
from jpalt.backend.batching import Batched
from jpalt.backend.lanes import machine, program
from jpalt.backend.lanes.foreign import layout

X = np.arange(5.0)


@pytest.fixture(autouse=True)
def lanes_in_float64(monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "lanes")
    with jax.enable_x64(True):
        yield


def run_script(script, **variables):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"} | variables
    start = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
    command = [sys.executable, "-c", start + script]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@needs_compiler
def test_the_structures_are_those_of_xlas_header():
    claims = [
        f"XLA_FFI_API_MAJOR == {layout.MAJOR_VERSION}",
        f"XLA_FFI_Extension_Metadata == {layout.METADATA_EXTENSION}",
        f"XLA_FFI_ExecutionStage_INSTANTIATE == {layout.INSTANTIATE_STAGE}",
        f"XLA_FFI_Error_Code_NOT_FOUND == {layout.NOT_FOUND}",
        f"XLA_FFI_Error_Code_INTERNAL == {layout.INTERNAL}",
    ]
    structures = [each for each in vars(layout).values() if isinstance(each, layout.Structure)]
    for name, fields, size in structures:
        if size:
            claims.append(f"sizeof({name}) == {size}")
        for field, (offset, type_) in fields.items():
            claims.append(f"offsetof({name}, {field}) == {offset}")
            claims.append(f"sizeof((({name} *)0)->{field}) == {4 if type_ == 'i32' else 8}")
    source = '#include "xla/ffi/api/c_api.h"\n' + "".join(f'_Static_assert({each}, "");\n' for each in claims)
    command = [COMPILER, "-fsyntax-only", "-I", jax.ffi.include_dir(), "-xc", "-"]
    done = subprocess.run(command, input=source, text=True, capture_output=True)
    assert structures and done.returncode == 0, done.stderr


def test_any_division_between_threads_covers_each_sample_once(monkeypatch):
    table = np.arange(90.0) ** 2
    kernel = Batched(lambda place, rows: over_rows(lambda x: x * jnp.asarray(table)[place], rows), ())
    monkeypatch.setattr(program, "_LEAST_TASK", 1)

    @settings(derandomize=True, deadline=None, database=None, max_examples=12)
    @given(st.integers(1, 3000), st.integers(1, 9), st.sampled_from([1, 1e4, 1e8]))
    def check(count, threads, task):
        monkeypatch.setenv("JPALT_THREADS", str(threads))
        monkeypatch.setattr(program, "core_count", lambda: threads)
        monkeypatch.setattr(program, "_USUAL_TASK", task)
        places = np.arange(count) % 90
        rows = np.arange(7.0 * count).reshape(count, 7)
        found = jax.jit(lambda places, rows: kernel(places, Ragged(rows)))(places, rows)
        np.testing.assert_array_equal(found, rows.sum(1) * table[places])

    check()


def test_no_python_runs_within_a_compiled_program():
    """Ctrl-C raises in whatever Python runs next on the main thread, where XLA runs a small program."""
    compiled = jax.jit(Batched(jnp.square, ())).lower(X).compile()
    modules = set()
    sys.setprofile(lambda frame, *_: modules.add(frame.f_globals.get("__name__", "")))
    try:
        found = compiled(X).tolist()
    finally:
        sys.setprofile(None)
    assert found == [0, 1, 4, 9, 16]
    assert not [name for name in modules if name.startswith("jpalt")]


def times(factor):
    kernel = Batched(lambda x: x * factor, ())
    return jax.jit(lambda x: kernel(x)).lower(X)


def collect():
    for _ in range(3):  # JAX's caches let go of an entry only after its key has been collected
        gc.collect()


def test_a_saved_executable_runs_its_own_kernel_or_none():
    saved = pickle.dumps(serialize_executable.serialize(times(3.25).compile()))
    collect()
    other = times(4.25).compile()
    with pytest.raises(jax.errors.JaxRuntimeError, match="first lower the same function here"):
        serialize_executable.deserialize_and_load(*pickle.loads(saved))
    same = times(3.25)
    loaded = serialize_executable.deserialize_and_load(*pickle.loads(saved))
    del same
    collect()
    np.testing.assert_array_equal([loaded(X), other(X)], [3.25 * X, 4.25 * X])


def test_machine_code_lasts_exactly_as_long_as_an_executable_needs_it(monkeypatch):
    times(0.5)  # so that the handler's own library exists
    libraries = []
    original = machine.Library

    def watched(*arguments, **options):
        library = original(*arguments, **options)
        libraries.append(weakref.ref(library))
        return library

    monkeypatch.setattr(machine, "Library", watched)
    # XLA's own object holds nothing of Python's, like a program that still runs when its caller has let go of it.
    executable = times(5.25).compile().runtime_executable()
    collect()
    times(6.25)
    assert libraries[0]() is not None
    del executable
    collect()
    times(7.25)
    assert libraries[0]() is None


def test_every_kind_of_mesh_gives_the_same_answers():
    script = """
import os, jax, numpy as np, pytest, jpalt as jp
from backend import gpu_stand_in, ptx_translator
from jpalt import core
from jpalt.backend import Ragged, over_rows
from jpalt.backend.batching import Batched

time, model = np.random.default_rng(0).exponential(size=(4, 6)), jp.Model(jp.Exponential, None)
rows = lambda time: core.Rows(time, 1, 0, np.inf)
rate = lambda time: core.fit(model, rows(time), differentiable=True).params["rate"]
expected, mesh = 6 / time.sum(1), jax.make_mesh((2,), ("x",))
split = jax.device_put(time, jax.NamedSharding(mesh, jax.P("x")))
lowered = jax.jit(rate).lower(split)
assert "jpalt_lanes" in lowered.as_text()
found = lowered.compile()(split)
assert found.sharding.spec == jax.P("x")
np.testing.assert_allclose(found, expected)
with jax.set_mesh(mesh):
    slopes = jax.jit(jax.vmap(jax.grad(rate)))(split)
    np.testing.assert_allclose(slopes, np.tile(-expected[:, None] ** 2 / 6, 6), 1e-6)
    score = lambda time: core.score(model, {"rate": 2.0}, rows(time))
    scores = jax.jit(jax.shard_map(score, in_specs=jax.P("x"), out_specs=jax.P("x")))(split)
    np.testing.assert_allclose(np.ravel(scores), 3 - time.sum(1))
    for backend in ("lanes", "xla"):
        os.environ["JPALT_BACKEND"] = backend
        total = Batched(lambda rows: over_rows(lambda x: 2 * x, rows), ())
        totals = jax.shard_map(lambda time: total(Ragged(time)), in_specs=jax.P("x"), out_specs=jax.P("x"))
        np.testing.assert_allclose(jax.jit(totals)(split), 2 * time.sum(1))

if ptx_translator.COMPILER:
    gpu, x, square = gpu_stand_in.install(pytest.MonkeyPatch()), np.arange(10_000.0), Batched(jax.numpy.square, ())
    gpu.architectures = [90, 80]
    with jax.set_mesh(mesh):
        assert np.array_equal(square(x), x * x)
    automatic = jax.make_mesh((2,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))
    assert np.array_equal(jax.jit(square)(jax.device_put(x, jax.NamedSharding(automatic, jax.P("x")))), x * x)
    assert gpu.launches == [(79, 64, 80)] * 4 and len(gpu.modules) == 1, gpu.launches
"""
    run_script(script, JAX_NUM_CPU_DEVICES="2")


@pytest.mark.posix("fork")
def test_a_forked_child_never_hangs_and_nor_does_the_exit():
    script = """
import os, signal, jax, numpy as np
from jpalt.backend import batched, over_rows, Ragged

def slow(x):
    return jax.lax.fori_loop(0, 10_000, lambda _, x: jax.numpy.log1p(x), x)

assert batched(jax.numpy.square)(np.array([3.0])) == 9
if not os.fork():
    signal.alarm(200)
    print(batched(jax.numpy.negative)(np.array([3.0])), flush=True)
    for needs_xla in (lambda: batched(jax.numpy.sort)(np.ones((2, 2))), lambda: over_rows(abs, Ragged(np.ones(2)))):
        try:
            needs_xla()
        except RuntimeError as error:
            print(error, flush=True)
    os._exit(0)
os.wait()
unfinished = jax.jit(batched(slow))(np.ones(20_000))
"""
    answer, *errors = run_script(script).splitlines()
    assert answer == "[-3.]"
    assert len(errors) == 2 and all('get_context("spawn")' in each for each in errors)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has these thresholds")
def test_freed_memory_is_kept_in_a_worker_of_dask():
    script = """
import resource, numpy as np
from jpalt.backend import keep_freed_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(1 << 17)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

keep_freed_memory()
print(faults())
"""
    # Each of the 50 arrays has 256 pages, and only the first should fault them in.
    assert int(run_script(script, MALLOC_TRIM_THRESHOLD_="65536")) < 1000
