"""The density matrix that goes back to the DFT code: γ_k = R̃ γ⁰ R̃† + S (γ_cc − R Δ R†) S†."""

from dataclasses import dataclass

import numpy as np

from ldag import fermi
from ldag.arrays import Array, dagger
from ldag.atom.spin import Spin
from ldag.bands import Bands
from ldag.lattice.step import CHUNK_ENTRIES
from ldag.lattice.zone import embedded


@dataclass(frozen=True, eq=False)
class Quasiparticles:
    """H_qp − μ = R̃† (ε + offset) R̃ + levels, as matrices [channel, band, band] in a zone's basis."""

    R: Array
    offset: Array  # t − ε
    levels: Array  # λ − μ on the shells, −μ on the rest

    def hamiltonian(self, bare: Array) -> Array:
        """For ε[channel, k, band, band]."""
        return (
            dagger(self.R[:, None]) @ (bare + self.offset[:, None]) @ self.R[:, None] + self.levels[:, None]
        )

    def eigenstates(self, hamiltonian: Array) -> tuple[Array, Array]:
        """For ε[channel, k, band, band]: the energies from μ, and the electron states R̃ v as columns."""
        energies, vectors = np.linalg.eigh(self.hamiltonian(hamiltonian))
        return energies, self.R[:, None] @ vectors


def kohn_sham_density(
    bands: Bands, spin: Spin, solved: Quasiparticles, incoherent: Array, kT: float
) -> Array:
    """γ_k[spin, k, band, band], for one spin. `incoherent` is γ_cc − R Δ R† in the zone's basis."""
    size, count = solved.R.shape[-1], len(bands.weights)
    gamma = np.empty((len(solved.R), count, size, size), dtype=complex)
    step = max(1, CHUNK_ENTRIES // size**2)
    for start in range(0, count, step):
        H, Q = embedded(bands, spin, slice(start, start + step))
        energies, electrons = solved.eigenstates(H)
        coherent = electrons * fermi.occupation(energies, kT)[..., None, :] @ dagger(electrons)
        gamma[:, start : start + step] = Q @ (coherent + incoherent[:, None]) @ dagger(Q)
    return gamma
