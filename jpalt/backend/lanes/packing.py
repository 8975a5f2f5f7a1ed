"""Stream compaction: the routine that packs the samples which still run into few groups, by swapping lanes.

It is the same for every kernel, so it is written by hand in LLVM's language. `call` describes its arguments.
"""

from __future__ import annotations

import string

from jpalt.backend.lanes.memory import WORD_BYTES

_END_OF_RANGES = -1

_ROUTINE = string.Template("""
; The lanes that are set in a frame's mask, as the bits of an integer
define internal i64 @running(ptr %frame, i64 %mask) {
  %slot = getelementptr i8, ptr %frame, i64 %mask
  %words = load <$lanes x i64>, ptr %slot, align 8
  %flags = icmp slt <$lanes x i64> %words, zeroinitializer
  %bits = bitcast <$lanes x i1> %flags to i${lanes}
  %wide = zext i${lanes} %bits to i64
  ret i64 %wide
}

; Swaps the words of two lanes, in each slot between two byte offsets.
define internal void @swap(ptr %a, ptr %b, i64 %from, i64 %to) {
entry:
  %any = icmp slt i64 %from, %to
  br i1 %any, label %turn, label %done
turn:
  %at = phi i64 [%from, %entry], [%next, %turn]
  %in_a = getelementptr i8, ptr %a, i64 %at
  %in_b = getelementptr i8, ptr %b, i64 %at
  %from_a = load i64, ptr %in_a
  %from_b = load i64, ptr %in_b
  store i64 %from_b, ptr %in_a
  store i64 %from_a, ptr %in_b
  %next = add i64 %at, $slot_bytes
  %more = icmp slt i64 %next, %to
  br i1 %more, label %turn, label %done
done:
  ret void
}

define internal i64 @pack(ptr %frames, i64 %count, i64 %mask, i64 %fullest, ptr %ranges, i64 %rows, i64 %end) {
entry:
  br label %survey
; Strike off the frames in which no lane runs, and count the lanes that run in the others.
survey:
  %seen = phi i64 [0, %entry], [%seen.next, %look]
  %kept = phi i64 [0, %entry], [%kept.next, %look]
  %total = phi i64 [0, %entry], [%total.next, %look]
  %unseen = icmp slt i64 %seen, %count
  br i1 %unseen, label %look, label %decide
look:
  %entry.seen = getelementptr ptr, ptr %frames, i64 %seen
  %frame = load ptr, ptr %entry.seen
  %bits = call i64 @running(ptr %frame, i64 %mask)
  %entry.kept = getelementptr ptr, ptr %frames, i64 %kept
  store ptr %frame, ptr %entry.kept
  %lanes = call i64 @llvm.ctpop.i64(i64 %bits)
  %total.next = add i64 %total, %lanes
  %busy = icmp ne i64 %bits, 0
  %one = zext i1 %busy to i64
  %kept.next = add i64 %kept, %one
  %seen.next = add i64 %seen, 1
  br label %survey
; Pack only if the frames are sparse enough.
decide:
  %limit = mul i64 %kept, %fullest
  %sparse = icmp sle i64 %total, %limit
  %rounded = add i64 %total, $last_lane
  %needed = udiv i64 %rounded, $lanes
  br i1 %sparse, label %fill, label %leave
leave:
  ret i64 %kept
; Frames before %low are full, and those from %high on are empty. Go on until no more are in use than are needed.
fill:
  %low = phi i64 [0, %decide], [%low.next, %skip], [%low, %rows.swap]
  %high = phi i64 [%kept, %decide], [%high.next, %skip], [%high, %rows.swap]
  %spare = icmp sgt i64 %high, %needed
  br i1 %spare, label %pair, label %packed
pair:
  %last = sub i64 %high, 1
  %entry.low = getelementptr ptr, ptr %frames, i64 %low
  %entry.high = getelementptr ptr, ptr %frames, i64 %last
  %taker = load ptr, ptr %entry.low
  %giver = load ptr, ptr %entry.high
  %taken = call i64 @running(ptr %taker, i64 %mask)
  %given = call i64 @running(ptr %giver, i64 %mask)
  %holes = xor i64 %taken, $all_lanes
  %full = icmp eq i64 %holes, 0
  %emptied = icmp eq i64 %given, 0
  %stuck = or i1 %full, %emptied
  br i1 %stuck, label %skip, label %move
skip:
  %up = zext i1 %full to i64
  %low.next = add i64 %low, %up
  %high.next = select i1 %emptied, i64 %last, i64 %high
  br label %fill
; Swap a running lane of the last frame with an idle one of the first. The idle sample may be needed after the loop.
move:
  %hole = call i64 @llvm.cttz.i64(i64 %holes, i1 true)
  %lane = call i64 @llvm.cttz.i64(i64 %given, i1 true)
  %a = getelementptr i64, ptr %taker, i64 %hole
  %b = getelementptr i64, ptr %giver, i64 %lane
  br label %range
range:
  %bounds = phi ptr [%ranges, %move], [%bounds.next, %range.swap]
  %from = load i64, ptr %bounds
  %ended = icmp slt i64 %from, 0
  br i1 %ended, label %rows.swap, label %range.swap
range.swap:
  %upper = getelementptr i64, ptr %bounds, i64 1
  %to = load i64, ptr %upper
  call void @swap(ptr %a, ptr %b, i64 %from, i64 %to)
  %bounds.next = getelementptr i64, ptr %bounds, i64 2
  br label %range
rows.swap:
  call void @swap(ptr %a, ptr %b, i64 %rows, i64 %end)
  br label %fill
packed:
  ret i64 %needed
}
""")

DECLARATIONS = {
    "llvm.ctpop.i64": "declare i64 @llvm.ctpop.i64(i64)",
    "llvm.cttz.i64": "declare i64 @llvm.cttz.i64(i64, i1)",
}


def routine(lanes: int) -> str:
    """LLVM's text for `@pack` and its helpers."""
    return _ROUTINE.substitute(lanes=lanes, slot_bytes=WORD_BYTES * lanes, last_lane=lanes - 1, all_lanes=2**lanes - 1)


def call(
    frames: str, count: str, mask_offset: int, fullest: int, ranges: str, rows_offset: int, frame_bytes: str
) -> str:
    """A call that packs a list of `count` frames, and gives the number that are left in it.

    Frames with no lane set in the slot at `mask_offset` are struck off. If the rest average no more than `fullest`
    running lanes, the last ones' samples fill the holes in the first ones. A sample takes along its words in the
    table `ranges`, and its rows, which lie from `rows_offset` to the end of the frame.
    """
    which = f"ptr {frames}, i64 {count}, i64 {mask_offset}, i64 {fullest}"
    what_moves = f"ptr {ranges}, i64 {rows_offset}, i64 {frame_bytes}"
    return f"call i64 @pack({which}, {what_moves})"


def table_of_ranges(name: str, ranges: list[tuple[int, int]]) -> str:
    """The definition of a table of ranges of byte offsets. Ranges that touch are merged."""
    bounds: list[int] = []
    for start, stop in sorted(ranges):
        if bounds and bounds[-1] == start:
            bounds[-1] = stop
        else:
            bounds += [start, stop]
    bounds.append(_END_OF_RANGES)
    words = ", ".join(f"i64 {each}" for each in bounds)
    return f"{name} = internal constant [{len(bounds)} x i64] [{words}]"
