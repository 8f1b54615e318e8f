"""Block-diagonal matrices, stored flat.

By Schur's lemma, a matrix that commutes with the group is one small block for each sector. A flat array
holds those blocks end to end.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldag.arrays import Array


@dataclass(frozen=True, eq=False)
class Layout:
    shapes: tuple[tuple[int, int], ...]  # of the blocks

    @cached_property
    def spans(self) -> list[slice]:
        """Where each block stands in a flat array."""
        ends = np.cumsum([0] + [rows * columns for rows, columns in self.shapes]).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @property
    def dimension(self) -> int:
        return self.spans[-1].stop

    @cached_property
    def places(self) -> list[Array]:
        """The flat index of every entry, block by block."""
        return list(self.blocks(np.arange(self.dimension)))

    def blocks(self, flat: Array) -> Iterator[Array]:
        """Views of each block in flat[..., dimension]."""
        for shape, span in zip(self.shapes, self.spans, strict=True):
            yield flat[..., span].reshape(*flat.shape[:-1], *shape)

    def repeated(self, values: list[int]) -> Array:
        """One value for each block, at every flat index of that block."""
        return np.repeat(values, [span.stop - span.start for span in self.spans])


Batches = list[tuple[Array, ...]]


def batched(*places: list[Array]) -> Batches:
    """The blocks whose shapes agree in every layout, as flat indices [block, row, column] for each layout."""
    alike: dict[object, list[tuple[Array, ...]]] = {}
    for blocks in zip(*places, strict=True):
        alike.setdefault(tuple(block.shape for block in blocks), []).append(blocks)
    return [tuple(map(np.array, zip(*blocks, strict=True))) for blocks in alike.values()]


def multiplied(left: Array, right: Array, batches: Batches, dimension: int) -> Array:
    """The product of two flat matrices, of which one may be a stack. Batches are (product, left, right)."""
    if left.shape[-1] == right.shape[-1] == len(batches[0][0]):  # every block is one number
        return left * right
    stack = max(left.shape, right.shape, key=len)[:-1]
    result = np.empty((*stack, dimension), dtype=np.result_type(left, right))
    for product, first, second in batches:
        result[..., product] = left[..., first] @ right[..., second]
    return result


def product_terms(batches: Batches) -> tuple[Array, ...]:
    """The flat indices (ik, ij, jk) of every term of (a b)_ik = Σ a_ij b_jk."""
    terms = [np.broadcast_arrays(p[:, :, None, :], a[:, :, :, None], b[:, None, :, :]) for p, a, b in batches]
    return tuple(
        np.concatenate([part.ravel() for part in parts]).astype(np.int32)
        for parts in zip(*terms, strict=True)
    )
