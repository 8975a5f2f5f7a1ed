"""Makes JAX's CPU devices pass for NVIDIA GPUs, with a stand-in for the driver's library that runs translated PTX.

Everything of jpalt's is the real thing: the binding, the handler's machine code, and XLA's calls of it.
"""

import ctypes
import functools
import subprocess
import tempfile
from ctypes import POINTER, c_char_p, c_int, c_uint, c_void_p
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from backend.ptx_translator import COMPILER, Fault, Translated

from jpalt.backend import choice, resources
from jpalt.backend.batching import Batched
from jpalt.backend.ptx import driver, handler

ERRORS = {
    b"CUDA_ERROR_INVALID_VALUE": 1,
    b"CUDA_ERROR_OUT_OF_MEMORY": 2,
    b"CUDA_ERROR_NOT_INITIALIZED": 3,
    b"CUDA_ERROR_NO_DEVICE": 100,
    b"CUDA_ERROR_INVALID_PTX": 218,
    b"CUDA_ERROR_INVALID_HANDLE": 400,
    b"CUDA_ERROR_NOT_FOUND": 500,
    b"CUDA_ERROR_ILLEGAL_ADDRESS": 700,
    b"CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES": 701,
}


def _error(name):
    return ERRORS[f"CUDA_ERROR_{name}".encode()]


class Launched(NamedTuple):
    blocks: int
    threads: int
    architecture: int


class Library:
    """What `libcuda.so.1` is to jpalt. `failures` maps a function's name to a code that it is to return."""

    def __init__(self):
        self.version = 13000
        self.architectures = [90] * 8
        self.failures = {}
        self.launches = []
        self.modules = {}
        self._is_started = False
        self._last_handle = 0
        handles = POINTER(c_void_p)
        options = POINTER(c_int), handles, c_uint
        self._export("cuInit", self._start, c_uint)
        self._export("cuDriverGetVersion", self._version, POINTER(c_int))
        self._export("cuGetErrorName", self._error_name, c_int, POINTER(c_char_p))
        self._export("cuDeviceGet", self._device, POINTER(c_int), c_int)
        self._export("cuDeviceGetAttribute", self._attribute, POINTER(c_int), c_int, c_int)
        self._export("cuLibraryLoadData", self._load, handles, c_char_p, *options, *options)
        self._export("cuLibraryGetKernel", self._kernel, handles, c_void_p, c_char_p)
        self._export("cuLibraryUnload", self._unload, c_void_p)
        self._export("cuLaunchKernel", self._launch, c_void_p, *[c_uint] * 7, c_void_p, handles, handles)

    def _export(self, name, function, *types):
        def exported(*arguments):
            if not self._is_started and name not in ("cuInit", "cuDriverGetVersion", "cuGetErrorName"):
                return _error("NOT_INITIALIZED")
            return self.failures.get(name) or function(*arguments) or 0

        setattr(self, name, ctypes.CFUNCTYPE(c_int, *types)(exported))

    def _start(self, flags):
        self._is_started = flags == 0

    def _version(self, found):
        found[0] = self.version

    def _error_name(self, code, found):
        name = next((name for name, each in ERRORS.items() if each == code), None)
        found[0] = name
        return None if name else _error("INVALID_VALUE")

    def _device(self, found, ordinal):
        found[0] = 1000 + ordinal

    def _attribute(self, found, attribute, device):
        found[0] = dict(zip((75, 76), divmod(self.architectures[device - 1000], 10), strict=True))[attribute]

    def _load(self, found, text, names, values, count, *_):
        module = Translated(text.decode())
        if "ptxas" in self.failures or module.architecture > min(self.architectures):
            options = dict(zip(names[:count], values[:count], strict=True))
            log = self.failures.get("ptxas", b"the target is newer than the device")[: options[6] - 1] + b"\0"
            ctypes.memmove(options[5], log, len(log))
            return _error("INVALID_PTX")
        self._last_handle += 2
        found[0] = self._last_handle
        self.modules[found[0]] = module

    def _kernel(self, found, library, name):
        found[0] = library + 1
        return None if self.modules[library].entry == name.decode() else _error("NOT_FOUND")

    def _unload(self, library):
        del self.modules[library]

    def _launch(self, kernel, blocks, y, z, threads, block_y, block_z, shared_bytes, stream, arguments, extra):
        if kernel - 1 not in self.modules or not stream:
            return _error("INVALID_HANDLE")
        if not (0 < blocks < 2**31 and 0 < threads <= 1024) or {y, z, block_y, block_z} != {1} or shared_bytes or extra:
            return _error("INVALID_VALUE")
        module = self.modules[kernel - 1]
        words = [ctypes.c_uint64.from_address(each).value for each in arguments[: module.parameter_count]]
        self.launches.append(Launched(blocks, threads, module.architecture))
        try:
            module.launch(blocks, threads, words, _buffers(stream, False), _buffers(stream, True))
        except Fault:
            return _error("ILLEGAL_ADDRESS")


def _buffers(stream, of_results):
    found = np.zeros((512, 2), np.uint64)
    count = _shim().list_buffers(c_void_p(stream), of_results, c_void_p(found.ctypes.data))
    return found[:count].tolist()


@functools.cache
def _shim():
    """Registers the GPU's handler for the CPU too."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("cpu_as_gpu.c")
        command = [COMPILER, "-shared", "-fPIC", "-I", jax.ffi.include_dir(), source, "-o", f"{folder}/shim.so"]
        subprocess.run(command, check=True)
        shim = ctypes.CDLL(f"{folder}/shim.so")
    address = handler.handler()._library.address
    c_void_p.in_dll(shim, "real_handler").value = address("execute")
    state = {name: jax.ffi.pycapsule(address(name)) for name in ("type_id", "type_info")}
    stages = {"instantiate": jax.ffi.pycapsule(address("instantiate")), "execute": jax.ffi.pycapsule(shim.execute)}
    jax.ffi.register_ffi_type("jpalt_ptx", state, platform="cpu")
    jax.ffi.register_ffi_target("jpalt_ptx", stages, platform="cpu")
    return shim


# Kernels that outlive a test still unload themselves through its library.
_libraries = []


def install(monkeypatch):
    """Choose `ptx` with a new stand-in, which is returned. It does not know the kernels of an earlier one."""
    _shim()
    library = Library()
    _libraries.append(library)
    monkeypatch.setenv("JPALT_BACKEND", "ptx")
    monkeypatch.setattr(resources, "nvidia_devices", jax.local_devices)
    monkeypatch.setattr(choice, "_is_nvidia", lambda device: device in ("cpu", "cuda"))
    monkeypatch.setattr(driver, "installed", functools.cache(lambda: driver.Driver(library)))
    return library


def forget_kernels_afterwards(monkeypatch):
    """`batched` keeps its kernels for the whole process, but their PTX is loaded in one test's stand-in only."""
    program, seen = Batched.program, set()

    def program_for_this_test(kernel, *arguments):
        if kernel not in seen:
            seen.add(kernel)
            monkeypatch.setattr(kernel, "_programs", dict(kernel._programs))
        return program(kernel, *arguments)

    monkeypatch.setattr(Batched, "program", program_for_this_test)
