"""The cells within a supercell, whose matrix has the new lattice vectors as rows, in exact integers."""

import numpy as np

from ldag.arrays import Array

LONGEST_VECTOR = 10_000  # of an entry of the matrix, so that products of three stay far from overflow


def cell_count(supercell: Array) -> int:
    return abs(int(supercell[0] @ np.cross(supercell[1], supercell[2])))


def cells_in(supercell: Array) -> Array:
    """The lattice vectors [cell, 3] inside a supercell, in lexical order."""
    cells = np.zeros((1, 3), int)
    while len(cells) < cell_count(supercell):
        grown = np.vstack([cells, *(cells + step for step in np.eye(3, dtype=int))])
        cells = np.unique(grown - floor_divide(grown, supercell) @ supercell, axis=0)
    return cells


def floor_divide(vectors: Array, supercell: Array) -> Array:
    """The supercell that each lattice vector lies in."""
    adjugate = np.cross(supercell[[1, 2, 0]], supercell[[2, 0, 1]]).T
    return (vectors @ adjugate) // (supercell[0] @ adjugate[:, 0])
