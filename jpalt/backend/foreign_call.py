"""Lets code that XLA has compiled call a Python function on its own buffers, with no copies.

The structures are those of XLA's foreign function interface, `xla/ffi/api/c_api.h`, as far as they are read here.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
import numpy as np

_TARGET = "jpalt_lanes"
_METADATA_QUERY, _INTERNAL_ERROR = 1, 13
_numbers = itertools.count()
_calls: dict[int, tuple[Callable[..., None], list[Any], list[Any]]] = {}


def _structure(name: str, **fields: Any) -> Any:
    every = [("struct_size", c_size_t), *fields.items()]
    return type(name, (ctypes.Structure,), {"_fields_": every})


_Version = _structure("Version", extension=c_void_p, major=c_int, minor=c_int)
_Metadata = _structure("Metadata", version=_Version, traits=ctypes.c_uint32)
_Extension = _structure("Extension", type=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Error = _structure("Error", extension=c_void_p, message=c_char_p, code=c_int)
_Api = _structure(
    "Api", extension=c_void_p, version=_Version, internal=c_void_p, error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))
)
_Buffer = _structure("Buffer", extension=c_void_p, dtype=c_int, data=c_void_p)
_Buffers = _structure("Buffers", extension=c_void_p, size=c_int64, types=c_void_p, items=POINTER(POINTER(_Buffer)))
_Frame = _structure(
    "Frame",
    extension=POINTER(_Extension),
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    args=_Buffers,
    results=_Buffers,
)


def _view(buffer: Any, like: Any) -> np.ndarray:
    if not (size := math.prod(like.shape) * like.dtype.itemsize):
        return np.empty(like.shape, like.dtype)
    return np.ndarray(like.shape, like.dtype, (ctypes.c_char * size).from_address(buffer.contents.data))


@ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
def _handler(pointer: Any) -> int | None:
    frame = pointer.contents
    if frame.extension and frame.extension.contents.type == _METADATA_QUERY:
        metadata = frame.extension.contents.metadata.contents
        # XLA keeps these structures as they are within a major version, and refuses a handler of another.
        metadata.version.major, metadata.version.minor = 0, frame.api.contents.version.minor
        metadata.traits = 0
        return None
    try:
        function, inputs, outputs = _calls[c_int64.from_address(frame.args.items[0].contents.data).value]
        given = [_view(frame.args.items[n], like) for n, like in enumerate(inputs, 1)]
        function(given, [_view(frame.results.items[n], like) for n, like in enumerate(outputs)])
    except BaseException as error:  # it cannot pass through XLA as it is
        report = _Error(ctypes.sizeof(_Error), None, repr(error).encode(), _INTERNAL_ERROR)
        return frame.api.contents.error(report)  # type: ignore[no-any-return]
    return None


@functools.cache
def is_available() -> bool:
    try:
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(_handler), platform="cpu")
    except jax.errors.JaxRuntimeError:
        return False
    return True


def call(function: Callable[..., None], inputs: Sequence[Any], outputs: list[jax.ShapeDtypeStruct]) -> Sequence[Any]:
    """Traces a call of `function(inputs, outputs)`, which gets NumPy arrays and fills the second list."""
    number = next(_numbers)
    _calls[number] = function, [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs], outputs
    return jax.ffi.ffi_call(_TARGET, outputs)(np.int64(number), *inputs)
