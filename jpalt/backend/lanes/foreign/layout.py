"""The structures of XLA's foreign function interface, as far as jpalt uses them.

They come from `xla/ffi/api/c_api.h`, which jaxlib ships and a test holds them against. XLA only adds fields at the
end within a major version, and refuses a handler of another.
"""

from __future__ import annotations

from typing import NamedTuple

MAJOR_VERSION = 0
METADATA_EXTENSION = 1
INSTANTIATE_STAGE = 0
# Codes of errors
NOT_FOUND = 5
INTERNAL = 13


class Field(NamedTuple):
    """Its place in bytes, and LLVM's name for its type."""

    offset: int
    type: str = "ptr"


class Structure(NamedTuple):
    """A C structure. `size` is given for those that jpalt makes itself, and is what their first word must hold."""

    name: str
    fields: dict[str, Field]
    size: int = 0


CALL_FRAME = Structure(
    "XLA_FFI_CallFrame",
    {
        "extension_start": Field(8),
        "api": Field(16),
        "ctx": Field(24),
        "args.args": Field(72),
        "rets.size": Field(96, "i64"),
        "rets.rets": Field(112),
        "attrs.attrs": Field(160),
        "future": Field(168),
    },
)
BUFFER = Structure("XLA_FFI_Buffer", {"data": Field(24)})
ARRAY = Structure("XLA_FFI_Array", {"data": Field(16)})
EXTENSION = Structure("XLA_FFI_Metadata_Extension", {"extension_base.type": Field(8, "i32"), "metadata": Field(24)})
METADATA = Structure(
    "XLA_FFI_Metadata",
    {
        "api_version.major_version": Field(24, "i32"),
        "api_version.minor_version": Field(28, "i32"),
        "traits": Field(32, "i32"),
    },
)
TYPE_INFO = Structure("XLA_FFI_TypeInfo", {"deleter": Field(16)}, size=24)
API = Structure(
    "XLA_FFI_Api",
    {
        "api_version.minor_version": Field(36, "i32"),
        "XLA_FFI_Error_Create": Field(48),
        "XLA_FFI_Error_Destroy": Field(64),
        "XLA_FFI_Stream_Get": Field(80),
        "XLA_FFI_State_Set": Field(104),
        "XLA_FFI_State_Get": Field(112),
        "XLA_FFI_ThreadPool_Schedule": Field(136),
        "XLA_FFI_Future_Create": Field(152),
        "XLA_FFI_Future_SetAvailable": Field(160),
    },
)

# Each function of the API takes one structure, which has its name and the ending _Args.
_STATE = {"ctx": Field(16), "stage": Field(24, "i32"), "type_id": Field(32), "state": Field(40)}
ERROR_CREATE = Structure("XLA_FFI_Error_Create_Args", {"message": Field(16), "errc": Field(24, "i32")}, size=32)
ERROR_DESTROY = Structure("XLA_FFI_Error_Destroy_Args", {"error": Field(16)}, size=24)
STREAM_GET = Structure("XLA_FFI_Stream_Get_Args", {"ctx": Field(16), "stream": Field(24)}, size=32)
STATE_SET = Structure("XLA_FFI_State_Set_Args", _STATE, size=48)
STATE_GET = Structure("XLA_FFI_State_Get_Args", _STATE, size=48)
SCHEDULE = Structure(
    "XLA_FFI_ThreadPool_Schedule_Args", {"ctx": Field(16), "task": Field(24), "data": Field(32)}, size=40
)
FUTURE_CREATE = Structure("XLA_FFI_Future_Create_Args", {"future": Field(16)}, size=24)
FUTURE_SET_AVAILABLE = Structure("XLA_FFI_Future_SetAvailable_Args", {"future": Field(16)}, size=24)


def words(name: str, **types: str) -> Structure:
    """A structure of jpalt's own, whose fields have eight bytes each."""
    fields = {field: Field(8 * place, type_) for place, (field, type_) in enumerate(types.items())}
    return Structure(name, fields, size=8 * len(fields))
