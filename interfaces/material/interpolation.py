"""The bands of a real-space Hamiltonian on any mesh, and how well they stand for those of the DFT run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldag import Bands, fermi
from ldag.arrays import dagger
from ldag.interfaces import mpi
from ldag.interfaces.material.projectors import projected
from ldag.interfaces.material.tight_binding import TightBinding, mesh_points
from ldag.parallel import Communicator, Team

# That reading and solving hold at once for each entry of H[spin, k]: 11 complex copies, measured on nickel.
BYTES_PER_ENTRY = 11 * 16


def mesh_states(
    hopping: TightBinding, mesh: Sequence[int], comm: Communicator | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues, projectors and k-points of this rank's share of a Γ-centred mesh."""
    share = mpi.share(math.prod(mesh), comm.rank, comm.size) if comm else None
    eigenvalues, vectors = np.linalg.eigh(hopping.on_mesh(mesh, share))
    return eigenvalues, dagger(vectors), mesh_points(mesh, share)


@dataclass(frozen=True)
class Subspace:
    """What is lost when only the span of the projector columns is kept of some bands."""

    electrons: float  # that stay in it
    energy: float  # that the bands have beyond its own
    mismatch: float  # the largest change in the orbitals' density matrix


def subspace_of(bands: Bands, kT: float) -> Subspace:
    """Full bands outside the span, such as semicore states, take their electrons with them."""
    if bands.projectors.shape[-1] == bands.projectors.shape[-2]:
        return Subspace(bands.electrons, 0.0, 0.0)
    energy, density = _filled(bands, kT)
    outside = bands.electrons - bands.degeneracy * np.einsum("saa->", density).real
    electrons = bands.electrons - bands.degeneracy * round(outside / bands.degeneracy)
    if not 1e-6 < electrons < bands.degeneracy * len(density) * len(density[0]) - 1e-6:
        return Subspace(electrons, 0.0, math.inf)
    hamiltonian = projected(bands.eigenvalues, bands.projectors)
    inner = Bands.from_hamiltonian(
        hamiltonian, bands.weights, electrons, spinors=bands.spinors, comm=bands.comm
    )
    inner_energy, inner_density = _filled(inner, kT)
    return Subspace(electrons, energy - inner_energy, float(np.abs(density - inner_density).max()))


def _filled(bands: Bands, kT: float) -> tuple[float, np.ndarray]:
    """The band energy, and Σ w S† f S as [spin, orbital, orbital]."""
    team, weights = Team(bands.comm), bands.present * bands.weights[:, None]
    energies = bands.eigenvalues.ravel()
    mu = fermi.chemical_potential(energies, weights.ravel(), bands.electrons / bands.degeneracy, kT, team)
    held = weights * fermi.occupation(bands.eigenvalues - mu, kT)
    density = team.sum(projected(held, bands.projectors).sum(axis=1).astype(complex))
    return bands.degeneracy * team.dot(held.ravel(), energies), density
