"""The basis {φ_k} of the matrices that commute with a shell's symmetry, and the tensors M, N and U on it.

These are the solver's own sectors and reduced matrix elements, written out. A spin-orbital is numbered
2 × orbital + spin, and Fock state Γ is (f†_0)^Γ₀ (f†_1)^Γ₁ … |0⟩, where Γ_α is bit α of Γ.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ldag import memory
from ldag.arrays import Array, dagger, finite_array, real_if_possible
from ldag.atom import fock
from ldag.atom.harmonics import harmonics
from ldag.atom.interactions import Interaction
from ldag.atom.spin import Spin, both_spins
from ldag.display import brief
from ldag.errors import InputError
from ldag.local.links import links
from ldag.local.space import Space, space_of
from ldag.shell import USUAL_ORBITALS
from ldag.symmetry.group import Group
from ldag.symmetry.point_groups import requested
from ldag.symmetry.representation import representation_of
from ldag.system.valences import MOST_STATES

ROUNDING = 1e-12


@brief("dimension")
@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal matrices φ_k with φ = Σ c_k φ_k. Every method returns a `scipy.sparse.csr_array`."""

    _space: Space = field(repr=False)

    @property
    def dimension(self) -> int:
        """The length of the vector c."""
        return self._space.dimension

    @property
    def electrons(self) -> Array:
        """The number of electrons on which each φ_k acts, [k]."""
        return self._space.electrons.copy()

    @property
    def degeneracies(self) -> Array:
        """The dimension of each φ_k's irreducible representation, spin included, [k]."""
        return self._space.physical.rows.copy()

    def phi(self, k: int) -> Any:
        """φ_k, as [Fock state, Fock state]."""
        space, k = self._space, _index("k", k, self.dimension)
        sector, span = next(
            pair for pair in zip(space.physical.sectors, space.spans, strict=True) if k < pair[1].stop
        )
        left, right = divmod(k - span.start, sector.copies)
        block = sector.vectors[..., left] @ dagger(sector.vectors[..., right]) / np.sqrt(sector.rows)
        states = fock.states(space.group.physical.modes, sector.electrons)
        return _sparse([(states, states, block)], 2**space.group.physical.modes)

    def M(self, alpha: int, beta: int) -> Any:
        """Tr(φ_i† f†_α φ_j f_β), as [i, j]."""
        space = self._space
        direction = space.group.symmetrised(self._unit(alpha, beta)[None])
        found = links(space, direction.real if space.dtype.kind == "f" else direction)
        size = 48.0 * sum(link.size for link in found)
        if size > memory.DEFAULT_LIMIT:
            raise memory.TooLargeError(
                f"M would take {size / 2**30:.3g} GB: give a larger symmetry group, or narrow valences"
            )
        blocks = [(space.places[link.upper], space.places[link.lower], link.matrix(0)) for link in found]
        return _sparse(blocks, self.dimension)

    def N(self, alpha: int, beta: int) -> Any:
        """Tr(φ_i† φ_j f†_α f_β), as [i, j]."""
        unit = self._unit(alpha, beta)
        return self._product(lambda N: fock.one_body(unit, N), from_left=False)

    def U(self, interaction: Interaction | None = None, levels: ArrayLike | None = None) -> Any:
        """Tr(φ_i† (H_int + l) φ_j), as [i, j]. `levels` is l, on the orbitals or on the spin-orbitals."""
        modes = self._space.group.physical.modes
        if interaction is not None and (
            not isinstance(interaction, Interaction) or 2 * len(interaction.tensor) != modes
        ):
            raise InputError(f"interaction must be an Interaction on {modes // 2} orbitals")
        l = np.zeros((modes, modes)) if levels is None else finite_array("levels", levels)
        l = np.diag(l) if l.ndim == 1 else l
        if l.shape not in ((modes, modes), (modes // 2, modes // 2)):
            raise InputError(f"levels must be a list or a matrix of size {modes // 2}, or {modes} with spin")
        l = l if len(l) == modes else both_spins(l)
        pairs = fock.pair_matrix(
            np.zeros((modes,) * 4) if interaction is None else fock.with_spin(interaction.tensor)
        )
        return self._product(lambda N: fock.one_body(l, N) + fock.two_body(pairs, modes, N), from_left=True)

    def _unit(self, alpha: int, beta: int) -> Array:
        modes = self._space.group.physical.modes
        return np.outer(
            np.eye(modes)[_index("alpha", alpha, modes)], np.eye(modes)[_index("beta", beta, modes)]
        )

    def _product(self, matrix: Callable[[int], Array], from_left: bool) -> Any:
        """φ → A φ or φ A. The trace keeps the invariant part of A: its mean over the rows of a sector."""
        from scipy.sparse import block_diag, eye_array, kron

        matrices, blocks = {N: matrix(N) for N in self._space.numbers}, []
        for sector in self._space.physical.sectors:
            rows = sector.vectors.swapaxes(0, 1)
            A = real_if_possible((dagger(rows) @ matrices[sector.electrons] @ rows).mean(axis=0))
            A, one = np.where(np.abs(A) > ROUNDING, A, 0), eye_array(sector.copies)
            blocks.append(kron(A, one, "coo") if from_left else kron(one, A.T, "coo"))
        return block_diag(blocks, format="csr")


def variational_basis(
    orbitals: int | str | Sequence[str] | Array,
    symmetry: str | ArrayLike,
    *,
    spin: str = "degenerate",
    valences: tuple[int, int] | None = None,
) -> Basis:
    """The φ that commute with the number of electrons, with spin rotations and with a point group.

    orbitals: as for `slater`, such as "d" or "t2g"; or their number, if the matrices act on them.
    symmetry: "none", the name of a point group, or generators: Cartesian 3 × 3, or on the orbitals.
    spin: "degenerate" keeps all spin rotations, "collinear" those about z, and "spinor" the double group.
    valences: the fewest and the most electrons. An f shell needs it.
    """
    if spin not in (known := [kind.value for kind in Spin]):
        raise InputError(f"spin is {spin!r}: use one of {', '.join(known)}")
    if not np.iterable(orbitals):
        if not isinstance(orbitals, int | np.integer) or not 1 <= orbitals <= 7:
            raise InputError(f"orbitals is {orbitals!r}: give their name, or a number from 1 to 7")
        count = int(orbitals)
        columns = harmonics(USUAL_ORBITALS[count]) if count in USUAL_ORBITALS else None
    else:
        columns = harmonics(orbitals)
        count = columns.shape[1]
    window = finite_array("valences", (0, 2 * count) if valences is None else valences, real=True)
    if window.shape != (2,) or (window % 1).any() or not 0 <= window[0] < window[1] <= 2 * count:
        raise InputError(f"valences must be two whole numbers that rise, from 0 to {2 * count}")
    numbers = range(int(window[0]), int(window[1]) + 1)
    if max(comb(2 * count, N) for N in numbers) > MOST_STATES:
        raise memory.TooLargeError(
            f"valences include one with over {MOST_STATES} states: give fewer, such as (0, 3)"
        )
    generators = np.eye(2 * count)[None]
    if (name := symmetry.lower() if isinstance(symmetry, str) else None) == "auto":
        raise InputError('symmetry = "auto" needs bands to look at: name a point group, or use "none"')
    if name != "none":
        generators = np.concatenate([generators, requested(symmetry, count, columns, Spin(spin))])
    real = Spin(spin) is not Spin.SPINOR and np.isrealobj(real_if_possible(generators))
    return Basis(space_of(Group.plain(representation_of(Spin(spin), generators, real)), numbers))


def _index(name: str, value: int, count: int) -> int:
    if not isinstance(value, int | np.integer) or not 0 <= value < count:
        raise InputError(f"{name} is {value!r}: use a whole number from 0 to {count - 1}")
    return operator.index(value)


def _sparse(blocks: list[tuple[Array, Array, Array]], size: int) -> Any:
    """From (rows, columns, dense block), without the entries that are only rounding."""
    from scipy.sparse import csr_array

    parts = []
    for rows, columns, block in blocks:
        block = block.reshape(rows.size, columns.size)
        i, j = np.nonzero(np.abs(block) > ROUNDING)
        parts.append((block[i, j], rows.flat[i], columns.flat[j]))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((real_if_possible(values), (rows, columns)), shape=(size, size))
