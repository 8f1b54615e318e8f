"""The symmetry-reduced space of φ.

By Schur's lemma, an operator that commutes with the group is one small matrix for each sector. We store
those matrices end to end, as a flat array. For φ itself each is scaled by √rows, so that the flat array is
the paper's vector c.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from ldag.arrays import Array, dagger, matrix_function
from ldag.atom import fock
from ldag.atom.spin import pauli
from ldag.symmetry.group import Group
from ldag.symmetry.irreps import Sector, sectors


@lru_cache(maxsize=24)
def space_of(group: Group, numbers: range) -> "Space":
    """The space for these electron numbers. It is kept, so that a loop builds it once."""
    return Space(group, numbers, tuple(sectors(group, numbers)))


@dataclass(frozen=True, eq=False)
class Space:
    group: Group
    numbers: range
    sectors: tuple[Sector, ...]

    @cached_property
    def spans(self) -> list[slice]:
        """Where each sector's matrix stands in a flat array."""
        ends = np.cumsum([0] + [sector.copies**2 for sector in self.sectors]).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @property
    def dimension(self) -> int:
        return self.spans[-1].stop

    @property
    def dtype(self) -> np.dtype:
        return self.sectors[0].vectors.dtype

    @cached_property
    def batches(self) -> list[Array]:
        """Flat indices [sector, copy, copy] of the sectors of each size, to treat those in one call."""
        by_size: dict[int, list[Array]] = {}
        for sector, span in zip(self.sectors, self.spans, strict=True):
            places = np.arange(span.start, span.stop).reshape(sector.copies, -1)
            by_size.setdefault(sector.copies, []).append(places)
        return [np.array(places) for places in by_size.values()]

    @cached_property
    def electrons(self) -> Array:
        """N at each flat index."""
        return np.concatenate([np.full(s.copies**2, s.electrons) for s in self.sectors])

    @cached_property
    def rows(self) -> Array:
        """The dimension of the irreducible representation at each flat index."""
        return np.concatenate([np.full(s.copies**2, s.rows) for s in self.sectors])

    @cached_property
    def identity(self) -> Array:
        return np.concatenate([np.eye(s.copies, dtype=self.dtype).ravel() for s in self.sectors])

    @cached_property
    def spin_squared(self) -> Array:
        return self.squared(pauli(self.group.modes // 2) / 2)

    def blocks(self, flat: Array) -> Iterator[Array]:
        """Views of each sector's matrix in flat[..., dimension]."""
        for sector, span in zip(self.sectors, self.spans, strict=True):
            yield flat[..., span].reshape(*flat.shape[:-1], sector.copies, sector.copies)

    def reduced(self, operator: Callable[[int], Array]) -> Array:
        """The flat form of an operator's invariant part, given its Fock matrix for each N."""
        if self.group.keeps_interaction:
            # Every operator of the problem is then invariant already, and one row tells all.
            parts = [(dagger(W) @ operator(N) @ W)[inside] for N, (W, inside) in self._first_rows.items()]
        else:
            matrices = {N: operator(N) for N in self.numbers}
            rows = ((s.vectors.swapaxes(0, 1), matrices[s.electrons]) for s in self.sectors)
            parts = [(dagger(W) @ matrix @ W).mean(axis=0).ravel() for W, matrix in rows]
        flat = np.concatenate(parts)
        return flat.real.copy() if self.dtype.kind == "f" else flat.astype(complex)

    def one_body(self, matrices: Array) -> Array:
        """The flat forms of Σ matrix[a, b] f†_a f_b for the invariant part of each matrix of a stack."""
        flats = [self.reduced(partial(fock.one_body, m)) for m in self.group.symmetrised(matrices)]
        return np.array(flats, dtype=self.dtype).reshape(len(matrices), self.dimension)

    def two_body(self, tensor: Array) -> Array:
        """The flat form of ½ Σ tensor[a, b, c, d] f†_a f†_b f_d f_c, over spin-orbitals."""
        pairs = fock.pair_matrix(tensor)
        return self.reduced(lambda N: fock.two_body(pairs, self.group.modes, N))

    def squared(self, vector: Array) -> Array:
        """The flat form of the square of a one-body vector operator [3, spin-orbital, spin-orbital]."""
        pairs = self.two_body(2 * np.einsum("iac,ibd->abcd", vector, vector))
        return pairs + self.one_body((vector @ vector).sum(axis=0)[None])[0]

    def product(self, left: Array, right: Array) -> Array:
        """The operator product, of which one may be a stack."""
        if len(self.batches) == 1 and self.dimension == len(self.sectors):
            return left * right
        result = np.empty(max(left.shape, right.shape, key=len), dtype=self.dtype)
        for places in self.batches:
            result[..., places] = left[..., places] @ right[..., places]
        return result

    def adjoint(self, flat: Array) -> Array:
        return flat[..., self._transposed].conj()

    def function(self, function: Callable[[Array], Array], flat: Array) -> Array:
        """f(A) of a Hermitian operator."""
        result = np.empty_like(flat)
        for places in self.batches:
            result[places] = matrix_function(function, flat[places])
        return result

    def eigenstates(self, flat: Array) -> tuple[Array, Array]:
        """A = U diag(ε) U†, as U and an array that holds ε_i in every entry (i, j)."""
        values, vectors = np.empty(self.dimension), np.empty_like(flat)
        for places in self.batches:
            energies, vectors[places] = np.linalg.eigh(flat[places])
            values[places] = energies[..., None]
        return values, vectors

    def divided(self, flat: Array, divisors: Array, left: Array, right: Array) -> Array:
        """flat[..., dimension] divided entry by entry, in the bases `left` and `right`."""
        result = np.empty_like(flat)
        for places in self.batches:
            U, V = left[places], right[places]
            result[..., places] = U @ (dagger(U) @ flat[..., places] @ V / divisors[places]) @ dagger(V)
        return result

    def time_reversed(self, flat: Array) -> Array:
        """Θ A Θ⁻¹ of flat[..., dimension]."""
        result = np.empty_like(flat)
        for block, (partner, turn) in zip(self.blocks(flat), self._time_partners, strict=True):
            result[..., self.spans[partner]] = (turn @ block.conj() @ dagger(turn)).reshape(
                *flat.shape[:-1], turn.size
            )
        return result

    @cached_property
    def _transposed(self) -> Array:
        return np.concatenate([block.T.ravel() for block in self.blocks(np.arange(self.dimension))])

    @cached_property
    def _first_rows(self) -> dict[int, tuple[Array, Array]]:
        """For each N: the first row of all its sectors side by side, and the mask of the diagonal blocks."""
        found = {}
        for N in self.numbers:
            own = [sector for sector in self.sectors if sector.electrons == N]
            labels = np.repeat(np.arange(len(own)), [sector.copies for sector in own])
            found[N] = np.hstack([sector.vectors[:, 0] for sector in own]), labels[:, None] == labels
        return found

    @cached_property
    def _time_partners(self) -> list[tuple[int, Array]]:
        reversals = dict(fock.transformations(self.group.reversal, self.numbers))
        partners = []
        for sector in self.sectors:
            image = reversals[sector.electrons] @ sector.vectors[:, 0].conj()
            overlap = {
                i: np.linalg.norm(np.tensordot(image[:, 0].conj(), other.vectors, 1), axis=1)
                for i, other in enumerate(self.sectors)
                if other.electrons == sector.electrons
            }
            partner = max(overlap, key=lambda i: overlap[i].max())
            row = overlap[partner].argmax()
            partners.append(
                (partner, dagger(self.sectors[partner].vectors[:, row]) @ image / overlap[partner][row])
            )
        return partners
