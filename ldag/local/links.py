"""The hybridisation φ → Σ D_αa c†_α φ f_a between sectors, in reduced matrix elements."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ldag.arrays import Array, dagger
from ldag.atom import fock
from ldag.local.side import Side
from ldag.local.space import Space

NEGLIGIBLE = 1e-12  # a squared matrix element that only rounding has made


@dataclass(frozen=True, eq=False)
class Link:
    """For direction j of D: c_upper += Σ couplings[j, p, q] left[p] c_lower right[q]†."""

    upper: int
    lower: int
    left: Array  # of the physical side, [p, copy of upper, copy of lower]
    right: Array  # the same for the quasiparticle side
    couplings: Array  # [direction, p, q]

    @property
    def size(self) -> int:
        """The number of entries between the amplitudes of the two sectors."""
        return self.left[0].size * self.right[0].size

    def matrix(self, direction: int) -> Array:
        """[amplitude of upper, amplitude of lower]."""
        left, right = (elements.reshape(len(elements), -1) for elements in (self.left, self.right))
        products = left.T @ self.couplings[direction] @ right.conj()
        products = products.reshape(self.left.shape[1:] + self.right.shape[1:]).swapaxes(1, 2)
        return products.reshape(self.left.shape[1] * self.right.shape[1], -1)


def links(space: Space, directions: Array) -> list[Link]:
    """Every pair of sectors that one more electron connects, for invariant directions[j, α, a]."""
    lefts, sectors, found = dict(_creation(space.physical)), space.physical.sectors, []
    rights = lefts if space.physical is space.quasiparticle else dict(_creation(space.quasiparticle))
    for upper, lower in filter(rights.__contains__, lefts):
        (left, left_factors), (right, right_factors) = lefts[upper, lower], rights[upper, lower]
        paired = directions @ right_factors.conj().reshape(len(right_factors), -1)
        couplings = left_factors.reshape(-1, len(left)).T @ paired.reshape(len(directions), -1, len(right))
        scale = np.sqrt(sectors[upper].rows / sectors[lower].rows)
        found.append(Link(upper, lower, left, right, scale * couplings))
    return found


def _creation(side: Side) -> Iterator[tuple[tuple[int, int], tuple[Array, Array]]]:
    """⟨upper|f†_α|lower⟩ for each pair of sectors that has any, in the form of `_wigner_eckart`."""
    modes, sectors = side.orbitals.modes, side.sectors
    for N in side.numbers[:-1]:
        lower, upper = ([i for i, s in enumerate(sectors) if s.electrons == n] for n in (N, N + 1))
        # By symmetry, the first row of the upper sector tells all.
        bras = dagger(np.hstack([sectors[i].vectors[:, 0] for i in upper]))
        starts = np.cumsum([0] + [sectors[i].copies for i in upper])
        targets, signs = fock.creation(modes, N)
        lowered = np.stack([bras[:, target] * sign for target, sign in zip(targets.T, signs.T, strict=True)])
        for below in lower:
            kets = sectors[below].vectors
            amplitudes = (lowered @ kets.reshape(len(kets), -1)).reshape(modes, len(bras), *kets.shape[1:])
            strengths = np.add.reduceat((np.abs(amplitudes) ** 2).sum(axis=(0, 2, 3)), starts[:-1])
            for i in np.flatnonzero(strengths > NEGLIGIBLE):
                yield (
                    (upper[i], below),
                    _wigner_eckart(amplitudes[:, starts[i] : starts[i + 1]].swapaxes(1, 2)),
                )


def _wigner_eckart(block: Array) -> tuple[Array, Array]:
    """block[α, row, upper copy, lower copy] as Σ factors[α, row, p] elements[p]: the elements and factors."""
    flat = block.reshape(block.shape[0] * block.shape[1], -1)
    tall = flat.shape[0] > flat.shape[1]
    values, vectors = np.linalg.eigh(dagger(flat) @ flat if tall else flat @ dagger(flat))
    kept = values > NEGLIGIBLE * values[-1]
    factors = flat @ vectors[:, kept] / np.sqrt(values[kept]) if tall else vectors[:, kept]
    return (dagger(factors) @ flat).reshape(-1, *block.shape[2:]), factors.reshape(*block.shape[:2], -1)
