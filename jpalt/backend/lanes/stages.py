"""Keeps the lanes full in long loops that samples leave at different times.

A group is as many samples as there are lanes, and a block is many groups. Under a mask alone, a group would turn until
its slowest sample is done. So a heavy loop is turned inside out: each of its turns passes over all the groups of the
block, and between turns the samples that still run are packed into fewer groups (see `packing`).

Each such pass over the groups is a stage. So is the code between one heavy loop and the next.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

from jpalt.backend.lanes.body import ONLY, Body
from jpalt.backend.lanes.graph import BOOL, Loop, Node
from jpalt.backend.lanes.memory import Memory, Period, Stage, Storage
from jpalt.backend.lanes.schedule import Schedule

# The most groups in a block
MOST_GROUPS = 512
# The operations in a turn from which packing pays
_HEAVY = 600


class Groups(NamedTuple):
    """The registers with the address of an array of frames' addresses, and with the number of them."""

    frames: str
    size: str


class PackingSite(NamedTuple):
    """A call to the packing routine. It is written last, when the frame's layout is known."""

    gap: list[str]  # where the call goes
    loop: Loop
    period: Period  # of the loop's body
    mask: Storage
    before: Groups
    count_after: str  # the register for the call's result


def heavy_loops(schedule: Schedule, varying: set[Node]) -> set[Loop]:
    """The loops that are worth packing in, and the loops around them, which must then be staged as well."""
    found = set()
    for node in varying:
        if isinstance(node, Loop) and node.holds_loop and schedule.work(node) >= _HEAVY:
            loop: Loop | None = node
            while loop is not None:
                found.add(loop)
                loop = schedule.home[loop]
    return found


class StagedBody(Body):
    """The code of a block of groups, in which the loops in `staged` are turned inside out."""

    def __init__(
        self, schedule: Schedule, memory: Memory, varying: set[Node], has_fma: bool, staged: set[Loop]
    ) -> None:
        super().__init__(schedule, memory, varying, has_fma, splits_loops=True)
        self.packing_sites: list[PackingSite] = []
        self._staged = staged
        # Of the open stage: the groups that it passes over, its loop over them, and the label that skips a group
        self._groups = Groups(frames="", size="")
        self._loop_over_groups = contextlib.ExitStack()
        self._next_group = ""

    def new_frame_list(self) -> str:
        return self.code.variable(f"[{MOST_GROUPS} x ptr]")

    def _frame(self, groups: Groups, number: str) -> str:
        return self.code.let(f"load ptr, ptr {self.code.element('ptr', groups.frames, number)}")

    def open_stage(self, groups: Groups) -> str:
        """Begin a loop over groups, which skips those with no lane running. Returns the register with its index."""
        code = self.code
        self._groups = groups
        number = self._loop_over_groups.enter_context(code.repeat(groups.size))
        self.memory.stage = Stage(frame=self._frame(groups, number), head=code.gap())
        self._next_group = code.fresh()
        mask = self._current_mask()
        if mask is not None:
            code.go_on_if(code.any(mask), otherwise=self._next_group)
        return number

    def close_stage(self) -> None:
        self.memory.stage.tail = self.code.gap()
        self.memory.stage.end = next(self.memory.clock)
        self.code.fall_into(self._next_group)
        self._loop_over_groups.close()

    def _write_loop(self, loop: Loop) -> None:
        if loop in self._staged:
            self._write_staged_loop(loop)
        else:
            super()._write_loop(loop)

    def _write_staged_loop(self, loop: Loop) -> None:
        code = self.code
        outer_groups = self._groups
        mask, slots = self._state_in_frame(loop)
        self.close_stage()

        # The loop strikes groups off its list as they finish, so it needs a list of its own.
        frames = self.new_frame_list()
        count = code.variable("i64")
        with code.repeat(outer_groups.size) as number:
            frame = self._frame(outer_groups, number)
            code.do(f"store ptr {frame}, ptr {code.element('ptr', frames, number)}")
        code.do(f"store i64 {outer_groups.size}, ptr {count}")

        top = code.fall_into(code.fresh())
        end = code.fresh()
        with self._inside(loop, mask) as period:
            before = Groups(frames, size=code.let(f"load i64, ptr {count}"))
            left = code.fresh()
            site = PackingSite(gap=code.gap(), loop=loop, period=period, mask=mask, before=before, count_after=left)
            self.packing_sites.append(site)
            code.do(f"store i64 {left}, ptr {count}")
            code.go_on_if(code.let(f"icmp ne i64 {left}, 0"), otherwise=end)
            self.open_stage(Groups(frames, size=left))
            self._write_staged_turn(loop, mask, slots)
            self.close_stage()
        code.jump(top if loop.repeats else end)
        code.begin(end)
        self.open_stage(outer_groups)

    def _state_in_frame(self, loop: Loop) -> tuple[Storage, list[Storage]]:
        """The loop's mask and its scalar carries, with their first values. Packing can move only what is in a frame."""
        memory = self.memory
        carries = self._scalar_carries(loop)
        slots = [self._new_storage(each.inside, size=1) for each in carries]
        mask = memory.new(BOOL, size=1, lanes=memory.lanes)
        memory.store(mask, ONLY, self._running_and(loop.enter))
        for carry, slot in zip(carries, slots, strict=True):
            memory.store(slot, ONLY, self._value(carry.initial))
            self.places[carry.inside] = self.places[carry.result] = slot
        return mask, slots

    def _write_staged_turn(self, loop: Loop, mask: Storage, slots: list[Storage]) -> None:
        self.write(loop)
        # All of the next state is read before any of it is stored, since one carry may be another's next value.
        following = [self._value(each.following) for each in self._scalar_carries(loop)]
        again = self._running_and(loop.again)
        self._hand_on_buffers(loop)
        for slot, value in zip(slots, following, strict=True):
            self.memory.store(slot, ONLY, value, self._mask_for(slot))
        self.memory.store(mask, ONLY, again)
