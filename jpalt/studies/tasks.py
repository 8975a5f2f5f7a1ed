"""How a study is cut into tasks, and the file that each result goes to."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from typing import NamedTuple

from jpalt.base.errors import as_whole


class Task(NamedTuple):
    """Some whole cells, or one piece of a cell that is too large for that."""

    chunk: int
    cells: range
    piece: int
    replicates: range

    @property
    def size(self) -> int:
        return len(self.cells) * len(self.replicates)


@dataclass(frozen=True)
class Layout:
    """A chunk is a file of summary rows. It has several cells only if each is a single piece.

    Attributes:
        replicates_per_stream: The bootstrap starts another stream of random numbers after so many replicates.
    """

    cells: int
    replicates: int
    cells_per_chunk: int
    replicates_per_piece: int
    replicates_per_stream: int

    def __post_init__(self) -> None:
        for size in astuple(self):
            as_whole("A size in the layout", size)

    @property
    def chunks(self) -> int:
        return -(-self.cells // self.cells_per_chunk)

    @property
    def pieces(self) -> int:
        return -(-self.replicates // self.replicates_per_piece)

    @property
    def tasks(self) -> int:
        return self.chunks * self.pieces

    def cells_of(self, chunk: int) -> range:
        return range(self.cells)[chunk * self.cells_per_chunk : (chunk + 1) * self.cells_per_chunk]

    def replicates_of(self, piece: int) -> range:
        return range(self.replicates)[piece * self.replicates_per_piece : (piece + 1) * self.replicates_per_piece]

    def task(self, number: int) -> Task:
        chunk, piece = divmod(number, self.pieces)
        return Task(chunk, self.cells_of(chunk), piece, self.replicates_of(piece))


def chunk_file(chunk: int) -> str:
    return f"chunks/{chunk:07d}.parquet"


def piece_file(cell: int, piece: int) -> str:
    return f"replicates/{cell:07d}-{piece:05d}.parquet"


def cut(replicates: range, at: Iterable[int]) -> list[range]:
    """Some replicates in consecutive runs, of which another starts at each given number."""
    ends = sorted({replicates.start, replicates.stop, *(number for number in at if number in replicates)})
    return list(itertools.starmap(range, itertools.pairwise(ends)))
