"""The LLVM module that runs a kernel on a range of samples, on a CPU.

It defines `void run(i64* words, i64 start, i64 stop, scratch, frames)`. For each block of samples, `run` transposes
the inputs into lanes, runs the kernel's body, and transposes the results back. All that can differ between calls
reaches it through `words`, each of which is named by a kind and a number:

| Kind | Number | Word |
|---|---|---|
| input | An input's position | Its address |
| stride | An input's position | The bytes from one of its samples to the next |
| size | An input's position | The elements that one of its samples has |
| room | An input's position | The elements that its tile must have. Those after `size` are set to zero |
| tile | A position in `Emitted.tiles` | The offset in a frame to which that input's rows are copied |
| table | A position in `Graph.tables` | Its address |
| output | A result's position | Its address |
| count | A result's position | The elements that one of its samples has |
| groups | 0 | The groups in a block |
| frame | 0 | The bytes of a frame, with its tiles |
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from jpalt.backend.lanes import machine, packing, transposing
from jpalt.backend.lanes.body import ONLY
from jpalt.backend.lanes.graph import INT, Node
from jpalt.backend.lanes.instructions import Code, Value, literal, type_of
from jpalt.backend.lanes.memory import External, Memory, Storage, outside_type
from jpalt.backend.lanes.schedule import Schedule
from jpalt.backend.lanes.stages import MOST_GROUPS, Groups, PackingSite, StagedBody, heavy_loops
from jpalt.backend.lanes.translation import USUAL_ROWS
from jpalt.backend.tracing import Leaf

__all__ = ["MOST_GROUPS", "Emitted", "emit"]

_SIGNATURE = "define void @run(ptr %words, i64 %start, i64 %stop, ptr noalias %scratch, ptr noalias %frames)"
_ADDRESSES = ("input", "table", "output")
# Groups that are fuller than this share, on average, are never packed.
_FULLEST_TO_PACK = 7 / 8


class Emitted(NamedTuple):
    """A module, and what its caller must provide."""

    text: str
    words: list[tuple[str, int]]  # the kind and the number of each word
    tiles: list[int]  # the inputs whose rows are copied to the end of the frame
    scratch_bytes: int
    frame_bytes: int  # without the tiles
    packs: bool  # whether samples move between groups. If not, a block of one group is as good as any


def emit(schedule: Schedule, leaves: Sequence[Leaf], own: set[int], lanes: int) -> Emitted:
    """`own` holds the inputs that differ between samples. If there are none, samples run one at a time."""
    return _Emitter(schedule, leaves, own, lanes).module()


class _Emitter:
    def __init__(self, schedule: Schedule, leaves: Sequence[Leaf], own: set[int], lanes: int) -> None:
        self.schedule = schedule
        self.leaves = leaves
        self.lanes = lanes
        self.group_size = lanes if own else 1
        self.code = Code()
        self.memory = Memory(self.code, lanes)
        varying = schedule.varying(own)
        staged = heavy_loops(schedule, varying) if own else set()
        self.body = StagedBody(schedule, self.memory, varying, has_fma=machine.host().fuses, staged=staged)
        self.words: dict[tuple[str, int], str] = {}  # with the register of each
        self.tiles: list[int] = []
        self._entry = self.code.gap()

    def word(self, kind: str, number: int = 0) -> str:
        """The register with one of the caller's words, which is loaded as the function begins."""
        if (kind, number) not in self.words:
            with self.code.within(self._entry):
                address = self.code.element("i64", "%words", len(self.words))
                type_ = "ptr" if kind in _ADDRESSES else "i64"
                self.words[kind, number] = self.code.let(f"load {type_}, ptr {address}")
        return self.words[kind, number]

    def module(self) -> Emitted:
        code = self.code
        block_size = code.let(f"mul i64 {self.word('groups')}, {self.group_size}")
        with machine.subnormals_as_zero(code), code.repeat(start="%start", stop="%stop", step=block_size) as first:
            self._write_block(first, block_size)
        scratch_bytes, frame_bytes = self.memory.allocate()

        sites = self.body.packing_sites
        parts = [self._write_packing_call(site, frame_bytes) for site in sites]
        if sites:
            parts.append(packing.routine(self.lanes))
        parts += (code.declarations | packing.DECLARATIONS).values()
        parts += [_SIGNATURE, f"{machine.ATTRIBUTES} {{", code.text(), "ret void }"]
        return Emitted(
            text="\n".join(parts),
            words=list(self.words),
            tiles=self.tiles,
            scratch_bytes=scratch_bytes,
            frame_bytes=frame_bytes,
            packs=any(self._fullest_to_pack(site) > 0 for site in sites),
        )

    def _write_block(self, first: str, block_size: str) -> None:
        code = self.code
        group = self.body.open_stage(self._groups_of_block(first, block_size))
        before_group = code.let(f"mul i64 {group}, {self.group_size}")
        sample_numbers = self._read_inputs(first=code.let(f"add i64 {first}, {before_group}"))
        self.body.write(None)
        self._write_outputs(sample_numbers)
        self.body.close_stage()

    def _groups_of_block(self, first: str, block_size: str) -> Groups:
        """Give a frame to each group of the block that begins with the sample `first`. The last block may be short."""
        code = self.code
        remaining = Value(code.let(f"sub i64 %stop, {first}"), INT)
        samples = code.intrinsic("smin", Value(block_size, INT), remaining)
        rounded_up = code.binary("add", samples, literal(self.group_size - 1))
        count = code.binary("udiv", rounded_up, literal(self.group_size)).name
        frames = self.body.new_frame_list()
        with code.repeat(count) as group:
            frame = code.element("i8", "%frames", code.let(f"mul i64 {group}, {self.word('frame')}"))
            code.do(f"store ptr {frame}, ptr {code.element('ptr', frames, group)}")
        return Groups(frames, size=count)

    def _read_inputs(self, first: str) -> Storage:
        """Find the tables and inputs of the group that begins with the sample `first`.

        Returns the storage with each lane's sample number, which goes with the sample wherever packing moves it.
        """
        places = self.body.places
        sample_numbers = self.memory.new(INT, size=1, lanes=self.lanes if self.group_size > 1 else 0)
        transposed = {}
        for node in self.schedule.nodes:
            if node.op == "table":
                places[node] = External(node.dtype, stored=node.dtype, address=self.word("table", node.value))
            elif node.op == "input" and node in self.body.varying:
                places[node] = transposed[node] = self.memory.new(node.dtype, node.size, self.lanes)
            elif node.op == "input":
                places[node] = self._input(node, sample=first if self.group_size == 1 else None)
        samples = self._samples_from(first, sample_numbers.lanes)
        self.memory.store(sample_numbers, ONLY, samples)
        for node, storage in transposed.items():
            self._transpose_input(node, storage, samples)
        return sample_numbers

    def _input(self, node: Node, sample: str | None) -> External:
        """One sample's part of an input, or with no sample, an input that all share."""
        position = node.value
        if sample is None:
            address = self.word("input", position)
        else:
            offset = self.code.let(f"mul i64 {sample}, {self.word('stride', position)}")
            address = self.code.element("i8", self.word("input", position), offset)
        return External(node.dtype, stored=self.leaves[position].dtype, address=address)

    def _samples_from(self, first: str, lanes: int) -> Value:
        """Consecutive sample numbers. Lanes beyond the end repeat the last sample, so that none needs a mask."""
        code = self.code
        samples = code.broadcast(Value(first, INT), lanes)
        if not lanes:
            return samples
        last = code.broadcast(Value(code.let("sub i64 %stop, 1"), INT), lanes)
        return code.intrinsic("smin", code.binary("add", samples, self.memory.lane_numbers()), last)

    def _transpose_input(self, node: Node, storage: Storage, samples: Value) -> None:
        position = node.value
        size = self.word("size", position)
        sources = [self._input(node, self.code.lane(samples, lane).name) for lane in range(self.lanes)]
        if self.leaves[position].length is not None:
            storage.late_offset = self.word("tile", len(self.tiles))
            self.tiles.append(position)
            with self.code.repeat(start=size, stop=self.word("room", position)) as index:
                self.memory.store(storage, Value(index, INT), literal(0, node.dtype))
        transposing.into_lanes(self.memory, sources, storage, size)

    def _write_outputs(self, sample_numbers: Storage) -> None:
        code = self.code
        memory = self.memory
        outputs = self.schedule.outputs
        # An output with no elements is an empty buffer, which lies nowhere.
        sources = {number: self.body.places[node] for number, node in enumerate(outputs) if node.op != "empty"}

        def target(number: int, lane: str) -> str:
            """The address of the part of an output that belongs to a lane's sample."""
            sample = code.let(f"load i64, ptr {memory.word_address(sample_numbers, 0, lane)}")
            first = code.let(f"mul i64 {sample}, {self.word('count', number)}")
            return code.element(type_of(outside_type(sources[number].dtype)), self.word("output", number), first)

        copied = dict.fromkeys(sources, "0")
        for number, source in sources.items():
            if isinstance(source, Storage) and transposing.goes_in_pairs(source):
                targets = [target(number, str(lane)) for lane in range(self.group_size)]
                copied[number] = transposing.pairs_from_lanes(memory, source, targets, self.word("count", number))
        with code.repeat(self.group_size) as lane:
            for number, source in sources.items():
                count = self.word("count", number) if outputs[number].size > 1 else None
                transposing.from_lane(memory, source, lane, target(number, lane), start=copied[number], stop=count)

    def _fullest_to_pack(self, site: PackingSite) -> int:
        """The mean number of running lanes in a group up to which packing costs less than the turn that it saves.

        Moving one slot of one sample is taken to cost one operation.
        """
        if site.loop not in self.body.varying:
            return 0
        slots = sum(each.size for each in self.memory.live_across(site.period)) + USUAL_ROWS * len(self.tiles)
        return min(self.schedule.work(site.loop) // slots, int(_FULLEST_TO_PACK * self.lanes))

    def _write_packing_call(self, site: PackingSite, frame_bytes: int) -> str:
        """Returns the definition of the call's table, which lists the parts of a frame that move with a sample."""
        moving = self.memory.live_across(site.period)
        table = f"@ranges{site.count_after.removeprefix('%')}"
        call = packing.call(
            frames=site.before.frames,
            count=site.before.size,
            mask_offset=site.mask.offset,
            fullest=self._fullest_to_pack(site),
            ranges=table,
            rows_offset=frame_bytes,
            frame_bytes=self.word("frame"),
        )
        site.gap.append(f"{site.count_after} = {call}")
        ranges = [(each.offset, each.offset + each.size * self.memory.slot_bytes) for each in moving]
        return packing.table_of_ranges(table, ranges)
