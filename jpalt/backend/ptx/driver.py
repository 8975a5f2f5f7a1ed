"""The few functions of NVIDIA's driver that jpalt calls. Their types and constants are those of `cuda.h`."""

from __future__ import annotations

import ctypes
import functools
import weakref
from ctypes import POINTER, byref, c_char_p, c_int, c_uint, c_void_p
from typing import Any

from jpalt.backend.transfer import DeviceError

# CUDA 12.0 brought libraries, whose kernels belong to no one device. JAX itself needs no older driver.
LEAST_VERSION = 12000
CONSTANTS = {
    "CUDA_ERROR_OUT_OF_MEMORY": 2,
    "CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR": 75,
    "CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR": 76,
    "CU_JIT_ERROR_LOG_BUFFER": 5,
    "CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES": 6,
}
_OPTIONS = (POINTER(c_int), POINTER(c_void_p), c_uint)  # their names, their values, and how many there are
# The types of each function's arguments. All return an int, which is 0 or the code of an error.
FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "cuInit": (c_uint,),
    "cuDriverGetVersion": (POINTER(c_int),),
    "cuGetErrorName": (c_int, POINTER(c_char_p)),
    "cuDeviceGet": (POINTER(c_int), c_int),
    "cuDeviceGetAttribute": (POINTER(c_int), c_int, c_int),
    "cuLibraryLoadData": (POINTER(c_void_p), c_char_p, *_OPTIONS, *_OPTIONS),
    "cuLibraryGetKernel": (POINTER(c_void_p), c_void_p, c_char_p),
    "cuLibraryUnload": (c_void_p,),
    # The kernel; three sizes of the grid and three of a block; shared memory; the stream; the arguments; more options
    "cuLaunchKernel": (c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p)),
}
_LOG_BYTES = 4096
OTHERWISE = "To run on the GPU without jpalt's own kernels, set JPALT_BACKEND=xla."


class Driver:
    """The driver in a shared library, started and checked."""

    def __init__(self, library: Any) -> None:
        self._library = library
        version = c_int()
        self.call("cuDriverGetVersion", byref(version))
        if version.value < LEAST_VERSION:
            raise DeviceError(
                f"The NVIDIA driver is for CUDA {_dotted(version.value)}, but JPALT_BACKEND=ptx needs "
                f"{_dotted(LEAST_VERSION)} or later. Update the driver. {OTHERWISE}"
            )
        self.call("cuInit", 0)

    def address(self, name: str) -> int:
        return ctypes.cast(getattr(self._library, name), c_void_p).value or 0

    def attempt(self, name: str, *arguments: Any) -> int:
        """Call a function, and return its code."""
        return int(ctypes.CFUNCTYPE(c_int, *FUNCTIONS[name])(self.address(name))(*arguments))

    def call(self, name: str, *arguments: Any, log: Any = None) -> None:
        """Call a function, and raise an error if it fails. `log` is a buffer in which it may have said why."""
        code = self.attempt(name, *arguments)
        if code == 0:
            return
        error_name = c_char_p()
        self.attempt("cuGetErrorName", code, byref(error_name))
        cause = error_name.value.decode() if error_name.value else f"error {code}"
        if log is not None and log.value:
            cause += f": {log.value.decode(errors='replace').strip()}"
        if code == CONSTANTS["CUDA_ERROR_OUT_OF_MEMORY"]:
            raise MemoryError(
                f"The GPU has too little free memory for {name} ({cause}). Stop other programs that use it, or set "
                "XLA_PYTHON_CLIENT_PREALLOCATE=false."
            )
        raise DeviceError(f"The NVIDIA driver's {name} failed ({cause}). {OTHERWISE}")

    def architecture(self, ordinal: int) -> int:
        """A device's compute capability, as 10 major + minor."""
        device = c_int()
        self.call("cuDeviceGet", byref(device), ordinal)

        def capability(part: str) -> int:
            value = c_int()
            attribute = CONSTANTS[f"CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_{part}"]
            self.call("cuDeviceGetAttribute", byref(value), attribute, device)
            return value.value

        return 10 * capability("MAJOR") + capability("MINOR")


class LoadedKernel:
    """PTX that the driver has taken. `handle` can be launched on a stream of any device while this object exists."""

    def __init__(self, driver: Driver, text: str, entry: str) -> None:
        # The driver may put off compiling until a device first needs the code, so all that it is given is kept.
        self._text = text.encode()
        self._log = ctypes.create_string_buffer(_LOG_BYTES)
        self._options = (c_int * 2)(
            CONSTANTS["CU_JIT_ERROR_LOG_BUFFER"], CONSTANTS["CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES"]
        )
        self._values = (c_void_p * 2)(ctypes.addressof(self._log), _LOG_BYTES)
        library = c_void_p()
        compiling = (self._options, self._values, len(self._options))
        driver.call("cuLibraryLoadData", byref(library), self._text, *compiling, None, None, 0, log=self._log)
        weakref.finalize(self, driver.attempt, "cuLibraryUnload", library).atexit = False
        kernel = c_void_p()
        driver.call("cuLibraryGetKernel", byref(kernel), library, entry.encode(), log=self._log)
        self.handle = kernel.value or 0


@functools.cache
def installed() -> Driver:
    """This machine's driver. JAX's CUDA plugin exists for Linux only, so no other system's name is tried."""
    try:
        library = ctypes.CDLL("libcuda.so.1")
    except OSError as error:
        raise DeviceError(f"The NVIDIA driver's library does not load ({error}). {OTHERWISE}") from None
    return Driver(library)


def _dotted(version: int) -> str:
    return f"{version // 1000}.{version % 1000 // 10}"
