"""One side of φ, physical or quasiparticle: the invariant operators on its Fock space, as flat arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ldag.arrays import Array, dagger, matrix_function
from ldag.atom import fock
from ldag.atom.spin import pauli
from ldag.local.blocks import Batches, Layout, batched, multiplied
from ldag.symmetry.irreps import Sector
from ldag.symmetry.representation import Representation


@dataclass(frozen=True, eq=False)
class Side(Layout):
    orbitals: Representation
    sectors: tuple[Sector, ...]

    @classmethod
    def of(cls, orbitals: Representation, sectors: Sequence[Sector]) -> "Side":
        return cls(tuple((sector.copies, sector.copies) for sector in sectors), orbitals, tuple(sectors))

    @cached_property
    def numbers(self) -> range:
        return range(self.sectors[0].electrons, self.sectors[-1].electrons + 1)

    @property
    def dtype(self) -> np.dtype:
        return self.sectors[0].vectors.dtype

    @cached_property
    def electrons(self) -> Array:
        """N at each flat index."""
        return self.repeated([sector.electrons for sector in self.sectors])

    @cached_property
    def rows(self) -> Array:
        """The dimension of the irreducible representation at each flat index."""
        return self.repeated([sector.rows for sector in self.sectors])

    @cached_property
    def identity(self) -> Array:
        return np.concatenate([np.eye(sector.copies, dtype=self.dtype).ravel() for sector in self.sectors])

    @cached_property
    def spin_squared(self) -> Array:
        return self.squared(pauli(self.orbitals.modes // 2) / 2)

    def reduced(self, operator: Callable[[int], Array]) -> Array:
        """The flat form of an operator's invariant part, given its Fock matrix for each N."""
        if self.orbitals.keeps_interaction:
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
        flats = [self.reduced(partial(fock.one_body, m)) for m in self.orbitals.symmetrised(matrices)]
        return np.array(flats, dtype=self.dtype).reshape(len(matrices), self.dimension)

    def two_body(self, tensor: Array) -> Array:
        """The flat form of ½ Σ tensor[a, b, c, d] f†_a f†_b f_d f_c, over spin-orbitals."""
        pairs = fock.pair_matrix(tensor)
        return self.reduced(lambda N: fock.two_body(pairs, self.orbitals.modes, N))

    def squared(self, vector: Array) -> Array:
        """The flat form of the square of a one-body vector operator [3, spin-orbital, spin-orbital]."""
        pairs = self.two_body(2 * np.einsum("iac,ibd->abcd", vector, vector))
        return pairs + self.one_body((vector @ vector).sum(axis=0)[None])[0]

    def product(self, left: Array, right: Array) -> Array:
        """The operator product, of which one may be a stack."""
        return multiplied(left, right, self._batches, self.dimension)

    def adjoint(self, flat: Array) -> Array:
        return flat[..., self._transposed].conj()

    def function(self, function: Callable[[Array], Array], flat: Array) -> Array:
        """f(A) of a Hermitian operator."""
        result = np.empty_like(flat)
        for places, _, _ in self._batches:
            result[places] = matrix_function(function, flat[places])
        return result

    def eigenstates(self, flat: Array) -> tuple[Array, Array]:
        """A = U diag(ε) U†, as an array that holds ε_i in every entry (i, j), and U."""
        values, vectors = np.empty(self.dimension), np.empty_like(flat)
        for places, _, _ in self._batches:
            energies, vectors[places] = np.linalg.eigh(flat[places])
            values[places] = energies[..., None]
        return values, vectors

    def from_eigenstates(self, values: Array, vectors: Array) -> Array:
        """U diag(ε) U†, from such arrays."""
        return self.product(vectors, values * self.adjoint(vectors))

    @cached_property
    def _batches(self) -> Batches:
        return [batch * 3 for batch in batched(self.places)]

    @cached_property
    def _transposed(self) -> Array:
        return np.concatenate([block.T.ravel() for block in self.places])

    @cached_property
    def _first_rows(self) -> dict[int, tuple[Array, Array]]:
        """For each N: the first row of all its sectors side by side, and the mask of the diagonal blocks."""
        found = {}
        for N in self.numbers:
            own = [sector for sector in self.sectors if sector.electrons == N]
            labels = np.repeat(np.arange(len(own)), [sector.copies for sector in own])
            found[N] = np.hstack([sector.vectors[:, 0] for sector in own]), labels[:, None] == labels
        return found
