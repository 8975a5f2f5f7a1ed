"""JPALT_BACKEND=ptx from `batched` down to the driver, which is a stand-in."""

import gc
import os
import re
import subprocess
from ctypes import sizeof
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backend import gpu_stand_in
from backend.gpu_stand_in import ERRORS
from backend.ptx_translator import COMPILER, needs_compiler

import jpalt as jp
from jpalt.backend import Ragged, batched, bytes_moved, chosen_backend, over_rows, resources, xla
from jpalt.backend.batching import Batched
from jpalt.backend.ptx import driver, program
from jpalt.backend.transfer import DeviceError

CUDA_HEADER = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "include", "cuda.h")
ROWS = np.random.default_rng(0).integers(9, size=(150, 5)) * 1.0


@pytest.fixture
def gpu(monkeypatch):
    if COMPILER is None:
        pytest.skip("the stand-in needs a C compiler")
    return gpu_stand_in.install(monkeypatch)


def moments(shift, rows):
    squares = over_rows(lambda x: (x + shift) ** 2, rows)
    return squares, squares > 200, Ragged(jnp.cumsum(rows.columns), rows.length)


def check_moments(found, shift, rows):
    squares = ((rows + np.reshape(shift, (-1, 1))) ** 2).sum(1)
    np.testing.assert_array_equal(found[0], squares)
    np.testing.assert_array_equal(found[1], squares > 200)
    np.testing.assert_array_equal(found[2].columns, rows.cumsum(1))


@pytest.mark.parametrize(("count", "grids"), [(150, [(3, 64)]), (1, [(1, 1)]), (0, [])])
def test_a_batch_is_one_launch(gpu, count, grids):
    kernel = Batched(moments, ())
    check_moments(kernel(2.0, Ragged(ROWS[:count])), 2.0, ROWS[:count])
    assert kernel.backend(2.0, Ragged(ROWS)) == "ptx"
    assert [(each.blocks, each.threads) for each in gpu.launches] == grids


def test_a_callers_jit_and_vmap_are_one_launch(gpu):
    kernel = Batched(moments, ())
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(lambda shift: kernel(shift, Ragged(ROWS))))(np.arange(3.0))
    for shift in range(3):
        check_moments(jax.tree.map(lambda each, n=shift: each[n], found), shift, ROWS)
    assert [(each.blocks, each.threads) for each in gpu.launches] == [(8, 64)]


def test_a_large_batch_goes_in_chunks_and_device_arrays_stay(gpu, monkeypatch):
    monkeypatch.setattr(program, "_MOST_CHUNK_BYTES", 100 * (2 * ROWS[0].nbytes + 9))
    with jax.enable_x64(True):
        rows = jnp.asarray(ROWS)
    before = bytes_moved()
    found = Batched(moments, ())(2.0, Ragged(rows))
    check_moments(found, 2.0, ROWS)
    assert isinstance(found[0], jax.Array)
    assert bytes_moved() - before == 16  # the shift and the number of rows
    assert [each.blocks * each.threads for each in gpu.launches] == [128, 50]


def test_a_kernel_with_large_arrays_gets_a_workspace(gpu):
    def kernel(step, place):
        _, totals = jax.lax.scan(lambda total, _: (total + step, total), 0.0, length=100_000)
        return totals[place]

    with jax.enable_x64(True):
        function = jax.jit(Batched(kernel, ()))
        arguments = np.array([1.0, 2.0, 3.0]), np.array([99_999, 5, 0])
        assert "xui8>" in function.lower(*arguments).as_text()
        assert function(*arguments).tolist() == [99_999, 10, 0]


def test_a_fit_has_the_bits_of_lanes(gpu, monkeypatch):
    gpu_stand_in.forget_kernels_afterwards(monkeypatch)
    model = jp.Model(jp.Exponential)
    plan = jp.Plan.step_stress(jp.Scheme([1] * 20), change_time=0.3)

    def answers():
        data = jp.simulate(model, {"rate": 1.0, "acceleration": 2.0}, plan, replicates=70, seed=1)
        return np.stack([data.time[:, -1], *jp.fit(model, data).params.values()])

    found = answers()
    assert gpu.launches
    monkeypatch.setenv("JPALT_BACKEND", "lanes")
    np.testing.assert_array_equal(found, answers())


def test_a_kernel_that_it_cannot_take_goes_to_xla(gpu):
    kernel = Batched(jnp.sort, ())
    np.testing.assert_array_equal(kernel(ROWS), np.sort(ROWS))
    assert kernel.backend(ROWS) == "xla" and not gpu.launches


@pytest.mark.parametrize(("device", "target"), [(75, 75), (87, 86), (120, 90)])
def test_the_architecture_is_the_devices(gpu, device, target):
    gpu.architectures = [device]
    assert Batched(jnp.negative, ())(np.ones(2)).tolist() == [-1, -1]
    assert gpu.launches[0].architecture == target


def test_a_kernel_is_unloaded_after_its_last_use(gpu):
    kernel = Batched(jnp.negative, ())
    kernel(np.ones(2))
    assert len(gpu.modules) == 1
    del kernel
    for _ in range(2):
        gc.collect()
    Batched(jnp.abs, ())(np.ones(2))
    assert 2 not in gpu.modules


def code(name):
    return ERRORS[f"CUDA_ERROR_{name}".encode()]


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        ({"version": 11080}, DeviceError, "driver is for CUDA 11.8, but .* needs 12.0"),
        ({"architectures": [35]}, DeviceError, "compute capability 3.5"),
        ({"failures": {"cuInit": code("NO_DEVICE")}}, DeviceError, "cuInit failed .CUDA_ERROR_NO_DEVICE"),
        ({"failures": {"ptxas": b"line 7: no such type"}}, DeviceError, "INVALID_PTX: line 7: no such type"),
        ({"failures": {"cuLibraryLoadData": code("OUT_OF_MEMORY")}}, MemoryError, "too little free memory"),
        ({"failures": {"cuLaunchKernel": code("OUT_OF_MEMORY")}}, MemoryError, "too little free memory"),
        (
            {"failures": {"cuLaunchKernel": code("LAUNCH_OUT_OF_RESOURCES")}},
            DeviceError,
            "could not launch its kernel: CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES. To run .* JPALT_BACKEND=xla",
        ),
        ({"failures": {"cuLaunchKernel": 12345}}, DeviceError, "an unknown CUDA_ERROR"),
    ],
)
def test_a_failure_names_its_cause_and_leaves_the_kernel_usable(gpu, change, kind, words):
    kernel = Batched(jnp.negative, ())
    sound = {name: getattr(gpu, name) for name in change}
    vars(gpu).update(change)
    with pytest.raises(kind, match=words):
        kernel(np.ones(2))
    vars(gpu).update(sound)
    assert kernel(np.ones(2)).tolist() == [-1, -1]


def test_a_study_keeps_its_finished_work_when_a_launch_fails(gpu, monkeypatch, tmp_path):
    gpu_stand_in.forget_kernels_afterwards(monkeypatch)
    specification = {
        "replicates": 50,
        "model": {"lifetime": "Exponential"},
        "plan": {"change_time": 0.3},
        "schemes": {"one": {"removals": [1] * 20}},
    }

    def study(name, rates):
        params = {"rate": rates, "acceleration": 2.0}
        return jp.run_study(specification | {"params": params}, tmp_path / name, progress=False, extend=True).summary

    study("gpu", [1.0])
    gpu.failures = {"cuLaunchKernel": code("ILLEGAL_ADDRESS")}
    with pytest.raises(DeviceError, match="CUDA_ERROR_ILLEGAL_ADDRESS"):
        study("gpu", [1.0, 2.0])
    gpu.failures = {}
    launches_for_one_cell = len(gpu.launches)
    found = study("gpu", [1.0, 2.0])
    assert len(gpu.launches) == 2 * launches_for_one_cell
    monkeypatch.setenv("JPALT_BACKEND", "lanes")
    np.testing.assert_array_equal(found["bias"], study("cpu", [1.0, 2.0])["bias"])


def test_without_a_device_or_a_driver_it_says_so(monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "ptx")
    monkeypatch.setattr(resources, "nvidia_devices", list)
    with pytest.raises(jp.InputError, match="finds no NVIDIA GPU"):
        batched(jnp.negative)(np.ones(2))

    def missing(name):
        raise OSError(f"{name}: cannot open shared object file")

    monkeypatch.setattr(driver.ctypes, "CDLL", missing)
    with pytest.raises(DeviceError, match=r"does not load \(libcuda"):
        driver.installed.__wrapped__()


def test_only_an_nvidia_gpu_gets_ptx(monkeypatch):
    monkeypatch.setattr(resources, "nvidia_devices", jax.local_devices)
    kinds = ["cpu", "gpu", "cuda", "tpu", "several"]
    monkeypatch.setenv("JPALT_BACKEND", "ptx")
    assert list(map(chosen_backend, kinds)) == ["lanes", "ptx", "ptx", "xla", "xla"]
    monkeypatch.delenv("JPALT_BACKEND")
    assert list(map(chosen_backend, kinds)) == ["lanes", "xla", "xla", "xla", "xla"]


def test_a_program_is_lowered_for_a_gpu_on_a_machine_with_none(monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "ptx")
    monkeypatch.setattr(resources, "nvidia_devices", list)
    with jax.enable_x64(True):
        text = jax.jit(Batched(moments, ())).trace(2.0, Ragged(ROWS)).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("@jpalt_ptx") == 1 and "while" not in text


def test_command_buffers_are_asked_of_xla_on_an_nvidia_gpu_only(monkeypatch):
    asked = []
    jit = jax.jit
    monkeypatch.setattr(jax, "jit", lambda *args, **kwargs: asked.append(kwargs) or jit(*args, **kwargs))
    monkeypatch.setenv("JPALT_BACKEND", "xla")
    monkeypatch.setenv("JPALT_COMMAND_BUFFERS", "on")
    for nvidia_devices in (list, jax.local_devices):
        monkeypatch.setattr(resources, "nvidia_devices", nvidia_devices)
        assert Batched(jnp.negative, ())(np.ones(1)) == -1
    assert [each["compiler_options"] for each in asked] == [None, xla.COMMAND_BUFFERS]
    monkeypatch.setenv("JPALT_COMMAND_BUFFERS", "maybe")
    with pytest.raises(jp.InputError, match="'on' or 'off'"):
        Batched(jnp.negative, ())(np.ones(1))


@needs_compiler
@pytest.mark.skipif(not CUDA_HEADER.exists(), reason="the CUDA toolkit is not installed")
def test_the_binding_and_the_stand_in_agree_with_the_drivers_header():
    header = CUDA_HEADER.read_text(encoding="utf-8")
    constants = driver.CONSTANTS | {name.decode(): code for name, code in ERRORS.items()}
    claims = [f"{name} == {value}" for name, value in constants.items()]
    stand_in = gpu_stand_in.Library()
    for name, types in driver.FUNCTIONS.items():
        assert getattr(stand_in, name).argtypes == types
        # Many of the driver's functions have a newer version under another name. These must not.
        assert not re.search(rf"#define {name}\s+{name}_v\d", header)
        declared = re.search(rf"CUresult CUDAAPI {name}\((.*?)\);", header, re.DOTALL)[1].split(",")
        for parameter, type_ in zip(declared, types, strict=True):
            c_type = re.sub(r"\w+\s*$", "", parameter)
            claims.append(f"sizeof({c_type}) == {sizeof(type_)}")
            if hasattr(type_, "contents"):
                claims.append(f"sizeof(*({c_type})0) == {sizeof(type_._type_)}")
    source = "#include <cuda.h>\n" + "".join(f'_Static_assert({each}, "");\n' for each in claims)
    command = [COMPILER, "-fsyntax-only", "-I", CUDA_HEADER.parent, "-xc", "-"]
    done = subprocess.run(command, input=source, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
