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
    """A solution as matrices [channel, band, band] in the zone's basis."""

    R: Array  # R̃
    offset: Array  # t − ε
    levels: Array  # λ − μ on the shells, −μ on the rest
    incoherent: Array  # γ_cc − R Δ R†
    kT: float


def kohn_sham_density(bands: Bands, spin: Spin, solved: Quasiparticles) -> Array:
    """γ_k[spin, k, band, band], for one spin."""
    size, count = solved.R.shape[-1], len(bands.weights)
    R, offset, levels, incoherent = (
        m[:, None] for m in (solved.R, solved.offset, solved.levels, solved.incoherent)
    )
    gamma = np.empty((len(R), count, size, size), dtype=complex)
    step = max(1, CHUNK_ENTRIES // size**2)
    for start in range(0, count, step):
        H, Q = embedded(bands, spin, slice(start, start + step))
        energies, vectors = np.linalg.eigh(dagger(R) @ (H + offset) @ R + levels)
        dressed = R @ vectors
        coherent = dressed * fermi.occupation(energies, solved.kT)[..., None, :] @ dagger(dressed)
        gamma[:, start : start + step] = Q @ (coherent + incoherent) @ dagger(Q)
    return gamma
