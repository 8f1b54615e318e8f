"""The density of states at the Fermi level, for bands that are linear in each tetrahedron of a mesh."""

import math
from functools import cache
from itertools import permutations

import numpy as np

from ldag.arrays import Array, dagger

DIAGONALS = ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))  # of a cell. The least dispersive is taken
AXES = (1, 2, 3)  # of the mesh
SAME_BAND = 0.9  # the overlap from which two states of neighbouring k-points belong to one band
MOST_STEPS, COUNT_ACCURACY = 50, 1e-10  # of the search for the Fermi level


def mesh_of(kpoints: Array) -> tuple[int, ...] | None:
    """The divisions of the full regular mesh, shifted or not, that the k-points form in some order."""
    offsets = (kpoints - kpoints[0] + 1e-4) % 1
    mesh = tuple(int((np.diff(np.sort(axis)) > 2e-4).sum()) + 1 for axis in offsets.T)
    steps = (kpoints - kpoints[0]) * mesh
    if math.prod(mesh) != len(kpoints) or np.abs(steps - np.rint(steps)).max() > 1e-2:
        return None
    return mesh if np.bincount(places_in(mesh, kpoints)).max() == 1 else None


def places_in(mesh: tuple[int, ...], kpoints: Array) -> Array:
    """Where each k-point stands in the flattened mesh, whose last axis runs fastest."""
    steps = np.rint((kpoints - kpoints[0]) * mesh).astype(int)
    return np.asarray(np.ravel_multi_index(tuple(steps.T), mesh, mode="wrap"))


def density_of_states(energies: Array, vectors: Array | None, filled: float) -> float:
    """At the level below which energies[channel, k₁, k₂, k₃, band] hold `filled` states for each k-point.

    vectors[…, orbital, band], in a basis that is smooth in k, let bands cross.
    """
    diagonal = min(DIAGONALS, key=lambda step: ((np.roll(energies, step, AXES) - energies) ** 2).sum())
    lowest = highest = energies  # over the corners of each cell
    for axis, step in zip(AXES, diagonal, strict=True):
        lowest = np.minimum(lowest, np.roll(lowest, -step, axis))
        highest = np.maximum(highest, np.roll(highest, -step, axis))
    # No band holds a state in a cell below its lowest level there, and it is full at its highest.
    cells = energies[0, ..., 0].size
    last = min(max(math.ceil(filled * cells) - 1, 0), energies.size - 1)
    low, high = (np.partition(bound, last, axis=None)[last] for bound in (lowest, highest))
    is_near = (highest >= low) & (lowest <= high)
    places, bands = is_near.any(axis=-1), is_near.any(axis=(0, *AXES))
    corners = _corners(
        energies[..., bands], None if vectors is None else vectors[..., bands], places, diagonal
    )
    wanted = 6 * (filled * cells - np.count_nonzero((highest < low) & ~(places[..., None] & bands)))
    level = (low + high) / 2
    for _ in range(MOST_STEPS):
        is_full = corners[3] < low
        corners, wanted = corners[:, ~is_full & (corners[0] <= high)], wanted - np.count_nonzero(is_full)
        count, density = _count_and_density(corners - level)
        if abs(wanted - count) < COUNT_ACCURACY * cells:
            break
        low, high = (level, high) if count < wanted else (low, level)
        level += (wanted - count) / max(density, 1e-200)
        level = level if low < level < high else (low + high) / 2
    return density / (6 * cells)


def _corners(energies: Array, vectors: Array | None, places: Array, diagonal: tuple[int, ...]) -> Array:
    """[corner in rising order, tetrahedron], for the six about the `diagonal` of each cell in `places`."""
    (channels, *cells), bands = np.nonzero(places), np.arange(energies.shape[-1])
    adjoints = None if vectors is None else dagger(vectors[places])

    @cache
    def continued(step: tuple[int, ...]) -> Array:
        """Each band's energy one step away."""
        there = (channels, *((np.transpose(cells) + step) % places.shape[1:]).T)
        if vectors is None or not any(step):
            return energies[there].ravel()
        overlaps = np.abs(adjoints @ vectors[there]) ** 2
        order = np.where(overlaps.max(axis=-1) > SAME_BAND, overlaps.argmax(axis=-1), bands)
        is_permutation = (np.sort(order, axis=-1) == bands).all(axis=-1, keepdims=True)
        return np.take_along_axis(energies[there], np.where(is_permutation, order, bands), axis=-1).ravel()

    paths = (np.cumsum([(0, 0, 0), *edges], axis=0) for edges in permutations(np.diag(diagonal)))
    corners = [[continued(tuple(corner)) for corner in path] for path in paths]
    return np.sort(np.concatenate(corners, axis=1), axis=0)


def _count_and_density(corners: Array) -> tuple[float, float]:
    """The volume below zero, in tetrahedra, and its derivative in the level."""
    below = np.count_nonzero(corners <= 0, axis=0)
    count, density = float(np.count_nonzero(below >= 3)), 0.0
    for tip, others, chosen in ((0, slice(1, 4), below == 1), (3, slice(0, 3), below == 3)):
        height = corners[tip, chosen]
        density_at_tip = height**2 / np.abs(corners[others, chosen] - height).prod(axis=0)
        count, density = count - density_at_tip @ height, density + 3 * density_at_tip.sum()
    a, b, c, d = corners[:, below == 2]
    bend, size = (c - a + d - b) / ((c - b) * (d - b)), (c - a) * (d - a)
    count += ((a * a + a * b + b * b + bend * b**3) / size).sum()
    return float(count), float(density - 3 * ((a + b + bend * b * b) / size).sum())
