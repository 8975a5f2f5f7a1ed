/* Gives the GPU's handler the one thing that XLA lacks on a CPU: a stream. It is compiled against XLA's own header. */
#include "xla/ffi/api/c_api.h"

XLA_FFI_Handler *real_handler;
static _Thread_local XLA_FFI_CallFrame *current;

/* The stream is the call's frame, from which the stand-in for the driver learns what memory a launch may touch. */
static XLA_FFI_Error *get_stream(XLA_FFI_Stream_Get_Args *args) {
    if (args->struct_size == XLA_FFI_Stream_Get_Args_STRUCT_SIZE && args->ctx == current->ctx) args->stream = current;
    return 0;
}

XLA_FFI_Error *execute(XLA_FFI_CallFrame *frame) {
    XLA_FFI_Api api = *frame->api;
    XLA_FFI_CallFrame copy = *frame;
    api.XLA_FFI_Stream_Get = get_stream;
    copy.api = &api;
    current = frame;
    return real_handler(&copy);
}

/* Writes the address and the size of each operand or of each result, and returns how many there are. */
int64_t list_buffers(XLA_FFI_CallFrame *frame, int of_results, uint64_t (*found)[2]) {
    int64_t count = of_results ? frame->rets.size : frame->args.size;
    for (int64_t n = 0; n < count; n++) {
        XLA_FFI_Buffer *buffer = of_results ? frame->rets.rets[n] : frame->args.args[n];
        uint64_t size = 0;
        switch (buffer->dtype) {
        case XLA_FFI_DataType_PRED: case XLA_FFI_DataType_S8: case XLA_FFI_DataType_U8: size = 1; break;
        case XLA_FFI_DataType_S16: case XLA_FFI_DataType_U16: size = 2; break;
        case XLA_FFI_DataType_F32: case XLA_FFI_DataType_S32: case XLA_FFI_DataType_U32: size = 4; break;
        case XLA_FFI_DataType_F64: case XLA_FFI_DataType_S64: case XLA_FFI_DataType_U64: size = 8; break;
        default: break;
        }
        for (int64_t axis = 0; axis < buffer->rank; axis++) size *= buffer->dims[axis];
        found[n][0] = (uint64_t)buffer->data;
        found[n][1] = size;
    }
    return count;
}
