"""A shell's symmetry group, as it acts on the two sides of φ.

φ maps the Fock space of Q quasiparticle spin-orbitals to that of M physical ones. l and γ_cc are M × M,
λ, Δ and the gauge are Q × Q, and R, X, K and D are M × Q. The plain Gutzwiller approximation has Q = M.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldag.arrays import Array, combine, direct_sum, overlaps
from ldag.atom.spin import Spin
from ldag.symmetry.representation import Representation


@dataclass(frozen=True)
class Group:
    """Generator i of one side goes with generator i of the other.

    The first M quasiparticle orbitals transform like the physical ones. Of any others, the first half is full
    without interaction, in a state that the group leaves unchanged, and the second half is empty.
    """

    physical: Representation
    quasiparticle: Representation

    @classmethod
    def plain(cls, physical: Representation) -> "Group":
        return cls(physical, physical)

    @property
    def is_plain(self) -> bool:
        return self.physical is self.quasiparticle

    @property
    def spin(self) -> Spin:
        return self.physical.spin

    @property
    def extra_electrons(self) -> int:
        """How many more the quasiparticle side holds than the physical side."""
        return (self.quasiparticle.modes - self.physical.modes) // 2

    @cached_property
    def intertwiners(self) -> Array:
        """An orthonormal basis of the invariant matrices from the quasiparticle side to the physical one."""
        if self.is_plain:
            return self.physical.general
        M, generators = (
            self.physical.modes,
            direct_sum(self.physical.generators, self.quasiparticle.generators),
        )
        corners = Representation(self.spin, generators, self.physical.reversible).hermitian[:, :M, M:]
        return np.sqrt(2) * corners[corners.any(axis=(1, 2))]

    def symmetrised(self, matrices: Array) -> Array:
        """The invariant part of a stack of M × Q matrices."""
        return combine(overlaps(matrices, self.intertwiners), self.intertwiners)

    def extended(self, matrices: Array, rest: float) -> Array:
        """Physical matrices on the quasiparticle side, with `rest` as the diagonal of further orbitals."""
        return direct_sum(matrices, rest * np.eye(2 * self.extra_electrons))
