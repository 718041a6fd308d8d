"""The signs of stored rows, in blocks: one cache line holds one plane's signs of 512 rows.

So a query reads only the planes that tell it most. Rows are sorted into bands of about one length,
and within a band by their key, the signs of the first planes. A block's rows then share much of
their key, and one look at it rules most blocks out.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.search.signs.planes import Planes
from orthoplex_index.search.signs.thresholds import KEY_PLANES
from orthoplex_index.simd import (
    LANES,
    aligned,
    gather,
    handle,
    kernel,
    lane_numbers,
    mask_bits,
    store,
    zeros,
)

BLOCK_ROWS = 512
GROUP_BLOCKS = LANES  # whose keys are tested together
_BAND_RATIO = 1.15  # of the longest row to the shortest, if that leaves enough rows in the band
_LEAST_BAND, _MOST_BANDS = 4 * BLOCK_ROWS, 64
_ROWS_A_STEP = 128

# Some consecutive blocks of one band, in the form that kernels take. The first four are handles.
GROUP = np.dtype(
    [(name, np.int64) for name in ("bits", "rows", "all_set", "all_clear", "blocks", "key_planes")]
    + [("shortest", np.float64), ("longest", np.float64)]
)
Group = Any  # one such record, in a kernel's annotations


@dataclass(frozen=True, eq=False)
class SignBlocks:
    """The signs of one range of rows. They never change."""

    start: int
    stop: int
    bits: np.ndarray  # (blocks, planes, 16) int32
    rows: np.ndarray  # (blocks, BLOCK_ROWS) int32; -1 fills the last block of a band
    all_set: np.ndarray  # (blocks,) int16: the bits of the key that every row of a block has set
    all_clear: np.ndarray  # and those that none has
    band_ends: np.ndarray  # (bands,) int64, in blocks
    band_lengths: np.ndarray  # (bands, 2) float64: of the shortest row and the longest

    def groups(self) -> Iterator[tuple[float, ...]]:
        arrays, ends = (self.bits, self.rows, self.all_set, self.all_clear), self.band_ends.tolist()
        for start, end, lengths in zip([0, *ends], ends, self.band_lengths, strict=False):
            key_planes = min((end - start - 1).bit_length(), KEY_PLANES)
            for first in range(start, end, GROUP_BLOCKS):
                handles = (handle(each[first:]) for each in arrays)
                yield *handles, min(end - first, GROUP_BLOCKS), key_planes, *lengths


@dataclass(frozen=True, eq=False)
class Signs:
    planes: Planes
    parts: tuple[SignBlocks, ...] = ()  # oldest first, covering the rows up to `stop`

    @property
    def stop(self) -> int:
        return self.parts[-1].stop if self.parts else 0

    @property
    def nbytes(self) -> int:
        return self.planes.normals.nbytes + sum(
            each.bits.nbytes + each.rows.nbytes for each in self.parts
        )

    @cached_property
    def groups(self) -> np.ndarray:
        return np.array([group for each in self.parts for group in each.groups()], GROUP)

    def with_rows(
        self,
        span: range,
        rows: np.ndarray,
        read_vectors: Callable[[np.ndarray], np.ndarray],
        executor: Executor,
    ) -> "Signs":
        """With a part for `rows`, the live ones of `span`, in place of any parts in that span."""
        kept = (each for each in self.parts if each.stop <= span.start)
        return Signs(self.planes, (*kept, _build(self.planes, span, rows, read_vectors, executor)))


@kernel
def _transpose(words: np.ndarray, halves: np.ndarray) -> None:
    """Fill one block, as uint16, from its rows' signs: (BLOCK_ROWS, planes / 32) int32."""
    for first in range(0, BLOCK_ROWS, LANES):
        for column in range(words.shape[1]):
            signs = gather(words, (lane_numbers() + first) * words.shape[1] + column)
            for bit in range(32):
                at = ((32 * column + bit) * BLOCK_ROWS + first) // LANES
                store(halves, at, np.uint16(mask_bits(signs << 31 - bit < 0)))


def _bands(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """The places of each band's rows. They must not depend on the planes."""
    order = np.argsort(lengths, kind="stable")
    rising, start = lengths[order], 0
    least = max(_LEAST_BAND, len(order) // _MOST_BANDS)
    while start < len(order):
        # A band's few shortest rows would otherwise decide where it ends.
        usual = rising[min(start + least // 8, len(order) - 1)]
        size = max(int(rising.searchsorted(usual * _BAND_RATIO, "right")) - start, least)
        stop = len(order) if start + size + least > len(order) else start + size - size % BLOCK_ROWS
        yield order[start:stop]
        start = stop


def _gray_ranks(keys: np.ndarray) -> np.ndarray:
    """The order of the Gray code, first plane first: keys that are next in it differ in one bit."""
    ranks = np.zeros_like(keys)
    for plane in range(KEY_PLANES):
        ranks = ranks << 1 | (keys >> plane ^ ranks) & 1
    return ranks


def _build(
    planes: Planes,
    span: range,
    rows: np.ndarray,
    read_vectors: Callable[[np.ndarray], np.ndarray],
    executor: Executor,
) -> SignBlocks:
    signs, lengths = zeros((len(rows), planes.count // 8), np.uint8), np.empty(len(rows))

    def sign(start: int, stop: int) -> None:
        margins, lengths[start:stop] = planes.margins(read_vectors(rows[start:stop]), False)
        signs[start:stop] = np.packbits(margins[:, : planes.count] > 0, axis=1, bitorder="little")

    executor.split(len(rows), _ROWS_A_STEP, sign)
    keys, bands = signs.view(np.uint16)[:, 0].copy(), list(_bands(lengths))
    ranks = _gray_ranks(keys)
    in_order = [each[np.argsort(ranks[each], kind="stable")] for each in bands]
    padded = [np.pad(each, (0, -len(each) % BLOCK_ROWS), "edge") for each in in_order]
    members = np.concatenate([np.empty(0, int), *padded]).reshape(-1, BLOCK_ROWS)
    bits, words = zeros((len(members), planes.count, LANES), np.int32), signs.view(np.int32)
    halves = bits.view(np.uint16)
    executor.split(len(bits), 1, lambda at, _: _transpose(words[members[at]], halves[at]))
    is_padding = np.diff(members, prepend=-1) == 0
    all_set = aligned(np.bitwise_and.reduce(keys[members], axis=1), np.int16)
    all_clear = aligned(np.bitwise_and.reduce(~keys[members], axis=1), np.int16)
    return SignBlocks(
        span.start,
        span.stop,
        bits,
        np.where(is_padding, np.int32(-1), rows[members]),
        all_set,
        all_clear,
        np.cumsum([len(each) // BLOCK_ROWS for each in padded], dtype=np.int64),
        np.array([lengths[each[[0, -1]]] for each in bands]).reshape(-1, 2),
    )
