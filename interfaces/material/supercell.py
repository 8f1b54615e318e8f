"""Repeating a crystal, its orbitals and its Hamiltonian into a larger cell, as magnetic order needs."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ldag import InputError, memory
from ldag.cells import LONGEST_VECTOR, cell_count, cells_in, floor_divide
from ldag.interfaces.material import Crystal, Orbital
from ldag.interfaces.material.tight_binding import TightBinding, unique_vectors


def repeat_hopping(
    hopping: TightBinding, supercell: np.ndarray, memory_limit: float | None, beside: float = 0.0
) -> TightBinding:
    """The same crystal in the cell `supercell @ cell`, its orbitals repeated along `cells_in`.

    `beside` is the bytes that the caller needs at the same time.
    """
    cells = cells_in(supercell)
    size, count = hopping.size, len(cells)
    reached = (cells[:, None] + hopping.vectors).reshape(-1, 3)  # [source cell × R, 3]
    outer = floor_divide(reached, supercell)
    targets = unique_vectors(np.vstack([cells, reached - outer @ supercell]))[1][count:]
    vectors, where = unique_vectors(outer)
    shape = (len(hopping.blocks), len(vectors), count, size, count, size)
    needed = 16 * math.prod(shape) + beside
    memory.require(needed, "the supercell's Hamiltonian", "use fewer cells", memory_limit)
    blocks = np.zeros(shape, complex)
    for source, (rows, columns) in enumerate(zip(*np.reshape([where, targets], (2, count, -1)), strict=True)):
        blocks[:, rows, source, :, columns] = hopping.blocks.swapaxes(0, 1)
    return TightBinding(vectors, blocks.reshape(*shape[:2], count * size, count * size))


def repeat_orbitals(orbitals: tuple[Orbital, ...], count: int) -> tuple[Orbital, ...]:
    """The copy of site V in the second cell is V.2, and "V" still names all the copies."""
    return tuple(
        replace(orbital, site=f"{orbital.site}.{cell + 1}", aliases=(orbital.site, *orbital.aliases))
        for cell in range(count)
        for orbital in orbitals
    )


def repeat_crystal(crystal: Crystal, supercell: np.ndarray) -> Crystal:
    cells = cells_in(supercell)
    positions = (cells[:, None] + crystal.positions).reshape(-1, 3) @ np.linalg.inv(supercell)
    return Crystal(supercell @ crystal.cell, crystal.elements * len(cells), positions)


def supercell_matrix(supercell: object) -> np.ndarray:
    """Check three repeats or a 3 × 3 integer matrix, whose rows are the new lattice vectors in the old."""
    try:
        matrix = np.array(supercell, float)
    except (TypeError, ValueError):
        matrix = np.zeros(())
    matrix = np.diag(matrix) if matrix.shape == (3,) else matrix
    whole = (
        matrix.shape == (3, 3)
        and np.abs(matrix).max() <= LONGEST_VECTOR
        and (matrix == np.rint(matrix)).all()
    )
    if not whole or cell_count(matrix) == 0:
        raise InputError(
            f"supercell = {supercell!r} must be three repeats, such as [2, 1, 1], or three independent "
            "rows of integers, such as [[0, 1, 1], [1, 0, 1], [1, 1, 0]]"
        )
    return matrix.astype(int)
