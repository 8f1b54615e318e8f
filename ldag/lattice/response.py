"""Linear response of the lattice: second derivatives of its grand potential in R, λ and μ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldag import fermi
from ldag.arrays import Array, combine, dagger, overlaps, times
from ldag.lattice.step import Chunk, Filling

WORK_ENTRIES = 2**19  # of δH_qp for the k-points that are treated at once


@dataclass(frozen=True, eq=False)
class Directions:
    """Some ways to change R or λ in one block of the correlated orbitals."""

    rows: slice  # physical orbitals for R, quasiparticle orbitals for λ
    columns: slice  # quasiparticle orbitals
    matrices: Array  # [direction, channel, row, column]

    def __len__(self) -> int:
        return len(self.matrices)

    def mixed(self, coefficients: Array) -> "Directions":
        """The directions that the rows of `coefficients` make of these."""
        return Directions(self.rows, self.columns, combine(coefficients, self.matrices))


def assemble(sets: Sequence[Directions], coefficients: Array, channels: int) -> Array:
    """Σ coefficient × direction, as one matrix [channel, row, column]."""
    shape = (channels, sets[-1].rows.stop, sets[-1].columns.stop) if sets else (channels, 0, 0)
    matrix, start = np.zeros(shape, dtype=np.result_type(float, *(s.matrices for s in sets))), 0
    for directions in sets:
        block = combine(coefficients[start : start + len(directions)], directions.matrices)
        matrix[:, directions.rows, directions.columns], start = block, start + len(directions)
    return matrix


def project(sets: Sequence[Directions], matrix: Array) -> Array:
    """Re Tr(direction† matrix) for every direction, summed over channels."""
    parts = (overlaps(s.matrices, matrix[None, :, s.rows, s.columns])[:, 0] for s in sets)
    return np.concatenate([np.zeros(0), *parts])


def curvature(filling: Filling, of_R: Sequence[Directions], of_levels: Sequence[Directions]) -> Array:
    """The Hessian of Ω in the directions of R, then those of λ − μ, and last μ at fixed λ − μ.

    Where kT narrows with R, it follows the directions of R as one more.
    """
    lattice, count = filling.lattice, sum(map(len, of_R))
    thermal = lattice.narrows and count > 0
    size = count + thermal + sum(map(len, of_levels)) + 1

    def of_chunk(chunk: Chunk) -> Array:
        hessian, states = np.zeros((size, size)), chunk.energies.shape[1]
        step = max(1, WORK_ENTRIES // (size * states**2))
        for start in range(0, len(chunk.weights), step):
            k = slice(start, start + step)
            changes = _changes(chunk, k, filling.density.shape[-1], of_R, of_levels)
            if thermal:
                # The occupations depend on H/kT alone.
                heating = -chunk.energies[k, :, None] / lattice.kT * np.eye(states)
                changes = np.insert(changes, count, heating, axis=0)
            changes *= np.sqrt(
                chunk.weights[k, None, None] * fermi.susceptibility(chunk.energies[k], lattice.kT)
            )
            flat = changes.reshape(size, -1).view(float)
            hessian -= flat @ flat.T
            if count:
                hessian[:count, :count] += _direct(chunk, k, of_R)
        return hessian

    return lattice.team.sum(sum(lattice.team.map(of_chunk, filling.chunks), np.zeros((size, size))))


def _sandwich(left: Array, matrices: Array, right: Array) -> Array:
    """left[k]† matrices[j] right[k], as [j, k, state, state]."""
    count, rows, columns = matrices.shape
    inner = times(dagger(left), matrices.swapaxes(0, 1).reshape(rows, count * columns))
    outer = inner.reshape(len(left), -1, columns) @ right
    return outer.reshape(len(left), left.shape[2], count, -1).transpose(2, 0, 1, 3)


def _changes(
    chunk: Chunk, k: slice, quasiparticles: int, of_R: Sequence[Directions], of_levels: Sequence[Directions]
) -> Array:
    """δH_qp between the quasiparticle states, [direction, k, state, state]."""
    vectors, parts = chunk.vectors[k], []
    for s in of_R:
        half = _sandwich(chunk.currents[k, s.rows], s.matrices[:, chunk.channel], vectors[:, s.columns])
        parts.append(half + dagger(half))
    for s in of_levels:
        parts.append(_sandwich(vectors[:, s.columns], s.matrices[:, chunk.channel], vectors[:, s.columns]))
    outside = vectors[:, quasiparticles:]
    parts.append((-dagger(outside) @ outside)[None] if outside.size else np.zeros_like(parts[-1][:1]))
    return np.ascontiguousarray(np.concatenate(parts))


def _direct(chunk: Chunk, k: slice, of_R: Sequence[Directions]) -> Array:
    """2 Re Σ w Tr(A_i† t A_j γ⁰): H_qp is quadratic in R."""
    hopping, vectors = chunk.hopping[k], chunk.vectors[k, : of_R[-1].columns.stop]
    density = (vectors * (chunk.weights[k, None] * chunk.occupations[k])[:, None, :]) @ dagger(vectors)
    rows = []
    for left in of_R:
        A, row = left.matrices[:, chunk.channel], []
        for right in of_R:
            B = right.matrices[:, chunk.channel]
            t, gamma = hopping[:, left.rows, right.rows], density[:, right.columns, left.columns]
            if t[0].size <= 16 * len(B):
                # Summing over k first is cheapest, unless many equivalent shells make the block large.
                pairs = (t.reshape(len(t), -1).T @ gamma.reshape(len(t), -1)).reshape(
                    t.shape[1:] + gamma.shape[1:]
                )
                moved = B.reshape(len(B), -1) @ pairs.transpose(1, 2, 0, 3).reshape(B[0].size, -1)
            else:
                moved = (t @ B[:, None] @ gamma).sum(axis=1)
            row.append(2 * overlaps(A, moved))
        rows.append(np.hstack(row))
    return np.vstack(rows)
