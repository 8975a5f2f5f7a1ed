/* What the C from ptx_translator.py calls: checked memory, the less plain instructions, and the loop over a grid. */

#include <math.h>
#include <setjmp.h>
#include <stdint.h>
#include <string.h>

typedef uint8_t u8, b8, pred;
typedef uint16_t u16, b16;
typedef uint32_t u32, b32;
typedef uint64_t u64, b64;
typedef unsigned __int128 u128;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;

/* On a little-endian machine, a narrow member is the low bits of a wide one. */
typedef union {
    pred pred;
    u8 u8, b8;
    u16 u16, b16;
    u32 u32, b32;
    u64 u64, b64;
    s8 s8;
    s16 s16;
    s32 s32;
    s64 s64;
    f32 f32;
    f64 f64;
} reg;

typedef struct {
    u64 start, size, is_writable;
} range;

enum fault { NONE, MISALIGNED, OUT_OF_RANGE, DIVISION_BY_ZERO };
/* NC is global memory through the non-coherent cache, which is only for what no thread writes. */
enum space { GENERIC, GLOBAL, NC, LOCAL };
enum access { LD, ST };
/* Memory full of this byte is NaN as a float, and out of range as an index. */
enum { RUBBISH = 0xff };

/* The translation defines these. The list of tables ends with an empty one. */
extern const range tables[];
void run_thread(const u64 *parameters, u32 thread, u32 threads, u32 block, u32 blocks);

static _Thread_local struct {
    jmp_buf escape;
    const range *ranges;
    u64 range_count;
    range local;
    u64 *where; /* the thread that is running, and the address of its fault */
} now;

static void fail(enum fault fault, u64 address) {
    now.where[1] = address;
    longjmp(now.escape, fault);
}

static void begin_local(void *memory, u64 size) {
    memset(memory, RUBBISH, size);
    now.local = (range){(u64)memory, size, 1};
}

static int holds(const range *range, u64 address, u64 size) {
    return size <= range->size && address - range->start <= range->size - size;
}

static void *checked(u64 address, u64 size, enum space space, enum access access) {
    if (address % size) fail(MISALIGNED, address);
    if ((space == LOCAL || space == GENERIC) && holds(&now.local, address, size)) return (void *)address;
    if (space == LOCAL) fail(OUT_OF_RANGE, address);
    for (const range *each = now.ranges; each < now.ranges + now.range_count; each++) {
        int is_allowed = each->is_writable ? space != NC : access == LD;
        if (is_allowed && holds(each, address, size)) return (void *)address;
    }
    for (const range *each = tables; each->size; each++)
        if (access == LD && holds(each, address, size)) return (void *)address;
    fail(OUT_OF_RANGE, address);
    return 0;
}

static u64 nonzero(u64 divisor) {
    if (!divisor) fail(DIVISION_BY_ZERO, 0);
    return divisor;
}

static u32 at_most(u32 count, u32 limit) { return count < limit ? count : limit; }

/* One NaN is ignored, unless the instruction says otherwise, and -0 is less than 0. */
static f64 float_min(f64 a, f64 b, int keeps_nan) {
    if (isnan(a) || isnan(b)) return keeps_nan ? NAN : isnan(a) ? b : a;
    return a < b || (a == b && signbit(a)) ? a : b;
}

static f64 float_max(f64 a, f64 b, int keeps_nan) { return -float_min(-a, -b, keeps_nan); }

static u64 saturated(f64 whole, int width, int is_signed, u64 if_nan) {
    s128 stop = (s128)1 << (width - is_signed);
    s128 least = is_signed ? -stop : 0;
    if (isnan(whole)) return if_nan;
    return whole >= (f64)stop ? stop - 1 : whole <= (f64)least ? least : (s128)whole;
}

static u32 leading_zeros(u64 a, int width) { return a ? __builtin_clzll(a) - (64 - width) : width; }

/* bfe. A signed argument arrives extended, so a field that runs past its end gets copies of its sign. */
static u64 extracted(s128 a, u32 position, u32 length, int is_signed) {
    length = at_most(length & 0xff, 64);
    if (!length) return 0;
    u128 field = (u128)(a >> at_most(position & 0xff, 64)) << (128 - length);
    return is_signed ? (u64)((s128)field >> (128 - length)) : (u64)(field >> (128 - length));
}

/* bfi */
static u64 inserted(u64 field, u64 into, u32 position, u32 length) {
    position = at_most(position & 0xff, 64);
    u64 mask = (((u128)1 << at_most(length & 0xff, 64)) - 1) << position;
    return (into & ~mask) | (((u128)field << position) & mask);
}

/* prmt. Each four bits of the selector choose one of the eight bytes, or with their top bit, that byte's sign. */
static u32 permuted(u32 low, u32 high, u32 selector) {
    u64 bytes = (u64)high << 32 | low;
    u32 result = 0;
    for (int k = 0; k < 4; k++, selector >>= 4) {
        s8 byte = bytes >> 8 * (selector & 7);
        result |= (u32)(u8)(selector & 8 ? byte >> 7 : byte) << 8 * k;
    }
    return result;
}

/* A GPU promises no order. This one is backwards, so that a thread that overruns spoils results already written. */
int launch(u64 blocks, u64 threads, const u64 *parameters, const range *ranges, u64 range_count, u64 *where) {
    now.ranges = ranges;
    now.range_count = range_count;
    now.where = where;
    int fault = setjmp(now.escape);
    if (fault) return fault;
    for (u64 number = blocks * threads; number--;) {
        where[0] = number;
        now.local = (range){0};
        run_thread(parameters, number % threads, threads, number / threads, blocks);
    }
    return NONE;
}
