"""The routine that packs the samples which still run into few groups, by swapping lanes between frames."""

from __future__ import annotations

# `frames` lists `count` frames. Those with no lane set in the slot at `mask` are struck off. If the rest average no
# more than `fullest` lanes, the last ones' samples fill the holes in the first ones. `ranges` holds pairs of byte
# offsets that bound what a sample takes along, and ends with -1. Returns how many frames are left.
_PACK = """
define internal i64 @running(ptr %frame, i64 %mask) {
  %slot = getelementptr i8, ptr %frame, i64 %mask
  %words = load <LANES x i64>, ptr %slot, align 8
  %flags = icmp slt <LANES x i64> %words, zeroinitializer
  %bits = bitcast <LANES x i1> %flags to iLANES
  %wide = zext iLANES %bits to i64
  ret i64 %wide
}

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
  %next = add i64 %at, SLOT
  %more = icmp slt i64 %next, %to
  br i1 %more, label %turn, label %done
done:
  ret void
}

define internal i64 @pack(ptr %frames, i64 %count, i64 %mask, i64 %fullest, ptr %ranges, i64 %rows, i64 %end) {
entry:
  br label %survey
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
decide:
  %limit = mul i64 %kept, %fullest
  %sparse = icmp sle i64 %total, %limit
  %rounded = add i64 %total, LAST
  %needed = udiv i64 %rounded, LANES
  br i1 %sparse, label %fill, label %leave
leave:
  ret i64 %kept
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
  %holes = xor i64 %taken, FULL
  %full = icmp eq i64 %holes, 0
  %emptied = icmp eq i64 %given, 0
  %stuck = or i1 %full, %emptied
  br i1 %stuck, label %skip, label %move
skip:
  %up = zext i1 %full to i64
  %low.next = add i64 %low, %up
  %high.next = select i1 %emptied, i64 %last, i64 %high
  br label %fill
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
"""

DECLARATIONS = {
    "llvm.ctpop.i64": "declare i64 @llvm.ctpop.i64(i64)",
    "llvm.cttz.i64": "declare i64 @llvm.cttz.i64(i64, i1)",
}


def routine(lanes: int) -> str:
    """LLVM's text for `@pack`."""
    text = _PACK.replace("LANES", str(lanes)).replace("SLOT", str(8 * lanes))
    return text.replace("LAST", str(lanes - 1)).replace("FULL", str(2**lanes - 1))
