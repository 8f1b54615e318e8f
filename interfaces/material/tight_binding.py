"""A Hamiltonian in real space: H(k) = Σ_R exp(2πi k·R) H(R), with H(R)_ab = ⟨a in cell 0|H|b in cell R⟩."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ldag import memory
from ldag.arrays import dagger, hermitian_part
from ldag.display import brief
from ldag.lattice.tetrahedra import mesh_of

_PHASES_AT_ONCE = 1 << 21
_ENTRIES_AT_ONCE = 1 << 17  # of H(R) that are copied: a supercell's fill much of the memory
_SAME_SQUARE = 2e-3  # Å², between the squares of two bond lengths


@brief()
@dataclass(frozen=True, eq=False)
class TightBinding:
    """Hoppings between Wannier functions. For spinors an orbital's index is 2 × orbital + spin."""

    vectors: np.ndarray  # [R, 3] integers, each once
    blocks: np.ndarray  # [spin, R, orbital, orbital] in eV, already divided by any degeneracy

    @classmethod
    def from_terms(
        cls, vectors: np.ndarray, pairs: np.ndarray, values: np.ndarray, size: int
    ) -> TightBinding:
        """Add up values[spin, term], each at vectors[term] between the orbitals divmod(pairs[term], size)."""
        unique, where = unique_vectors(vectors)
        memory.require(
            16 * len(values) * len(unique) * size**2, "the real-space Hamiltonian", "use fewer orbitals"
        )
        blocks = np.zeros((len(values), len(unique) * size**2), complex)
        for block, value in zip(blocks, values, strict=True):
            np.add.at(block, where * size**2 + pairs, value)
        return cls(unique, blocks.reshape(len(values), len(unique), size, size))

    @classmethod
    def from_mesh(
        cls,
        kpoints: np.ndarray,
        hamiltonian: np.ndarray,
        cell: np.ndarray | None = None,
        centres: np.ndarray | None = None,
    ) -> TightBinding | None:
        """Transform H[spin, k, a, b] from a full regular mesh; None if the k-points are not one.

        The mesh fixes R only up to a multiple of itself. Each hopping is shared between the images that join
        its two centres[orbital, xyz] by the shortest bond, which keeps the crystal's symmetry off the mesh.
        """
        mesh = mesh_of(kpoints)
        if mesh is None:
            return None
        spins, size = len(hamiltonian), hamiltonian.shape[-1]
        cell = np.eye(3) if cell is None else cell
        centres = np.zeros((size, 3)) if centres is None else centres
        grid = np.zeros((spins, *mesh, size, size), complex)
        grid[:, *(np.rint((kpoints - kpoints[0]) * mesh).astype(int) % mesh).T] = hamiltonian
        folded = np.fft.fftn(grid, axes=(1, 2, 3), norm="forward").reshape(spins, -1, size * size)

        home = (np.indices(mesh).reshape(3, -1).T + np.array(mesh) // 2) % mesh - np.array(mesh) // 2
        periods = np.array(list(product(range(-2, 3), repeat=3))) * mesh
        bonds = (centres[None] - centres[:, None]).reshape(-1, 3)
        distinct, kinds = np.unique(bonds.round(6), axis=0, return_inverse=True)
        vectors, pairs, values = [], [], []
        for kind, bond in enumerate(distinct):
            # |x + p|² − |x|² for every R and period at once, as one matrix product
            excess = (home @ cell + bond) @ (2 * periods @ cell).T + ((periods @ cell) ** 2).sum(axis=1)
            nearest = excess < excess.min(axis=1, keepdims=True) + _SAME_SQUARE
            rows, images = np.nonzero(nearest)
            chosen = home[rows] + periods[images]
            share = np.exp(-2j * np.pi * (chosen @ kpoints[0])) / nearest.sum(axis=1)[rows]
            for pair in np.flatnonzero(kinds == kind):
                vectors.append(chosen)
                pairs.append(np.full(len(rows), pair))
                values.append(folded[:, rows, pair] * share)
        return cls.from_terms(np.vstack(vectors), np.hstack(pairs), np.hstack(values), size)

    @classmethod
    def stacked(cls, spins: Sequence[TightBinding]) -> TightBinding:
        """One Hamiltonian whose spin axis runs over the given ones."""
        vectors, where = unique_vectors(np.vstack([spin.vectors for spin in spins]))
        blocks = np.zeros((len(spins), len(vectors), spins[0].size, spins[0].size), complex)
        ends = np.cumsum([len(spin.vectors) for spin in spins])
        for block, spin, rows in zip(blocks, spins, np.split(where, ends[:-1]), strict=True):
            block[rows] = spin.blocks[0]
        return cls(vectors, blocks)

    @property
    def size(self) -> int:
        return int(self.blocks.shape[-1])

    def on(self, kpoints: np.ndarray) -> np.ndarray:
        """H[spin, k, a, b] at fractional kpoints[k, 3]."""
        kpoints = np.asarray(kpoints, float).reshape(-1, 3)
        flat = self.blocks.reshape(len(self.blocks), len(self.vectors), -1)
        found = np.empty((len(flat), len(kpoints), self.size**2), complex)
        step = max(1, _PHASES_AT_ONCE // len(self.vectors))
        for start in range(0, len(kpoints), step):
            phases = np.exp(2j * np.pi * (kpoints[start : start + step] @ self.vectors.T))
            found[:, start : start + step] = phases @ flat
        return hermitian_part(found.reshape(len(flat), len(kpoints), self.size, self.size))

    def on_mesh(self, mesh: Sequence[int], share: range | None = None) -> np.ndarray:
        """H[spin, k, a, b] on `mesh_points(mesh, share)`, by FFT and one plane of the mesh at a time."""
        share = range(math.prod(mesh)) if share is None else share
        spins, plane = len(self.blocks), mesh[1] * mesh[2]
        targets = self.vectors[:, 1] % mesh[1] * mesh[2] + self.vectors[:, 2] % mesh[2]
        order = np.argsort(targets, kind="stable")
        reached, starts = np.unique(targets[order], return_index=True)
        depths = self.vectors[order, 0, None, None]
        step = max(1, _ENTRIES_AT_ONCE // (spins * len(order) * self.size))
        found = np.empty((spins, len(share), self.size, self.size), complex)
        for index in range(share.start // plane, -(-share.stop // plane)):
            folded = np.zeros((spins, plane, self.size, self.size), complex)
            phases = np.exp(2j * np.pi * index / mesh[0] * depths)
            for rows in (slice(first, first + step) for first in range(0, self.size, step)):
                folded[:, reached, rows] = np.add.reduceat(
                    self.blocks[:, order, rows] * phases, starts, axis=1
                )
            values = np.fft.ifft2(folded.reshape(spins, *mesh[1:], -1), axes=(1, 2), norm="forward")
            first, stop = max(share.start, index * plane), min(share.stop, (index + 1) * plane)
            wanted = values.reshape(folded.shape)[:, first - index * plane : stop - index * plane]
            found[:, first - share.start : stop - share.start] = hermitian_part(wanted)
        return found

    def reordered(self, order: np.ndarray) -> TightBinding:
        return TightBinding(self.vectors, self.blocks[..., order[:, None], order])

    def hermiticity_error(self) -> float:
        """The largest element of H(R) − H(−R)†."""
        count = len(self.vectors)
        vectors, where = unique_vectors(np.vstack([self.vectors, -self.vectors]))
        difference = np.zeros((len(self.blocks), len(vectors), self.size, self.size), complex)
        difference[:, where[:count]] = self.blocks
        difference[:, where[count:]] -= dagger(self.blocks)
        return float(np.abs(difference).max())


def unique_vectors(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct integer vectors in lexical order, and the place of each given one among them."""
    order = np.lexsort(vectors.T[::-1])
    ordered = vectors[order]
    new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    where = np.empty(len(vectors), int)
    where[order] = np.cumsum(new) - 1
    return ordered[new], where


def mesh_points(mesh: Sequence[int], share: range | None = None) -> np.ndarray:
    """The Γ-centred mesh, or a share of it, as fractional [k, 3]. The last axis runs fastest."""
    share = range(math.prod(mesh)) if share is None else share
    return np.stack(np.unravel_index(np.arange(share.start, share.stop), mesh), axis=1) / np.array(mesh)
