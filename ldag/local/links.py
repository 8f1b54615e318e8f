"""The hybridisation φ → Σ D_αa f†_α φ f_a between sectors, in reduced matrix elements."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ldag.arrays import Array, dagger
from ldag.atom import fock
from ldag.local.space import Space


@dataclass(frozen=True, eq=False)
class Link:
    """For direction j of D: c_upper += Σ couplings[j, p, q] elements[p] c_lower elements[q]†."""

    upper: int
    lower: int
    elements: Array  # [p, copy of upper, copy of lower]
    couplings: Array  # [direction, p, q]


def links(space: Space, directions: Array) -> list[Link]:
    """Every pair of sectors that one more electron connects, for invariant directions[j, α, a]."""
    return [link for N in space.numbers[:-1] for link in _links_above(space, N, directions)]


def _links_above(space: Space, N: int, directions: Array) -> Iterator[Link]:
    modes, sectors = space.group.modes, space.sectors
    lower, upper = ([i for i, s in enumerate(sectors) if s.electrons == n] for n in (N, N + 1))
    # By symmetry, the first row of the upper sector tells all.
    bras = dagger(np.hstack([sectors[i].vectors[:, 0] for i in upper]))
    starts = np.cumsum([0] + [sectors[i].copies for i in upper])
    lowered = np.stack([bras[:, t] * s for t, s in zip(*(a.T for a in fock.creation(modes, N)), strict=True)])
    for below in lower:
        vectors = sectors[below].vectors
        amplitudes = (lowered @ vectors.reshape(len(vectors), -1)).reshape(
            modes, len(bras), *vectors.shape[1:]
        )
        strengths = np.add.reduceat((np.abs(amplitudes) ** 2).sum(axis=(0, 2, 3)), starts[:-1])
        for i in np.flatnonzero(strengths > 1e-12):
            block = amplitudes[:, starts[i] : starts[i + 1]].swapaxes(
                1, 2
            )  # [α, row, upper copy, lower copy]
            scale = np.sqrt(sectors[upper[i]].rows / sectors[below].rows)
            elements, couplings = _wigner_eckart(block, directions)
            yield Link(upper[i], below, elements, scale * couplings)


def _wigner_eckart(block: Array, directions: Array) -> tuple[Array, Array]:
    """The few independent matrices among block[α, row], and how each direction pairs them."""
    flat = block.reshape(block.shape[0] * block.shape[1], -1)
    tall = flat.shape[0] > flat.shape[1]
    values, vectors = np.linalg.eigh(dagger(flat) @ flat if tall else flat @ dagger(flat))
    kept = values > 1e-12 * values[-1]
    vectors = flat @ vectors[:, kept] / np.sqrt(values[kept]) if tall else vectors[:, kept]
    factors = vectors.reshape(len(block), -1)  # [α, row × p]
    paired = (directions @ factors.conj()).reshape(len(directions), *vectors.shape)
    return (dagger(vectors) @ flat).reshape(-1, *block.shape[2:]), vectors.T @ paired
