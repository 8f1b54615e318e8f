"""The density of states at μ without smearing, from the levels of a mesh that a narrow kT cannot resolve."""

from collections.abc import Callable

import numpy as np

from ldag import fermi
from ldag.arrays import Array, times
from ldag.bands import Bands
from ldag.lattice import tetrahedra
from ldag.lattice.step import Chunk, Filling
from ldag.lattice.zone import distinct
from ldag.parallel import Team

BROADENING = 7.0  # in σ: a Fermi function then spans the step in energy from one k-point to the next
FEWEST_POINTS = 200  # for tetrahedra, which do worse than that on a coarser mesh
CARRIERS = 1e-3  # electrons or holes beside whole bands that make a metal, however coarse the mesh


def density_at_fermi_level(filling: Filling, R: Array, bands: Bands, width: float) -> float:
    """For the bands' σ, and the R that was filled: by tetrahedra on a full mesh, or else broadened."""
    lattice = filling.lattice
    electrons = filling.total(lambda chunk: chunk.occupations)
    if _is_insulator(filling, electrons):
        return 0.0
    if (states := _on_full_mesh(filling, bands)) is not None:
        return lattice.spin.degeneracy * tetrahedra.density_of_states(
            *states, electrons / lattice.spin.degeneracy
        )
    return _broadened(filling, R, electrons, BROADENING * width)


def _broadened(filling: Filling, R: Array, electrons: float, kT: float) -> float:
    """At its own Fermi level, which cancels much of a coarse mesh's error.

    A state disperses in proportion to its spectral weight, so its width shrinks by that.
    """
    parts = [np.zeros((3, 0))]
    for chunk in filling.chunks:
        shells, spectators = np.split(chunk.vectors.swapaxes(1, 2), [R.shape[-1]], axis=2)
        spectral = sum(
            (np.abs(part) ** 2).sum(axis=2) for part in (times(shells, R[chunk.channel].T), spectators)
        )
        parts.append(
            np.reshape(np.broadcast_arrays(chunk.energies, chunk.weights[:, None], spectral), (3, -1))
        )
    energies, weights, spectral = np.hstack(parts)
    team, spectral = filling.lattice.team, np.maximum(spectral, 1e-12)
    mu = fermi.chemical_potential(energies / spectral, weights, electrons, kT, team)
    filled = fermi.occupation(energies / spectral - mu, kT)
    return team.dot(weights, filled * (1 - filled) / (kT * spectral))


def _is_insulator(filling: Filling, electrons: float) -> bool:
    """Whether every k-point has as many levels below μ, and those hold the electrons."""
    lattice = filling.lattice
    own = {
        (c.channel, int(n))
        for c in filling.chunks
        for n in np.unique(np.count_nonzero(c.energies < 0, axis=1))
    }
    counts = set().union(*lattice.team.gather(own))
    held = lattice.spin.degeneracy * sum(count for _, count in counts)
    return len(counts) <= len(lattice.hopping) and abs(held - electrons) < CARRIERS


def _on_full_mesh(filling: Filling, bands: Bands) -> tuple[Array, Array | None] | None:
    """The energies and vectors that tetrahedra need, if the k-points form a mesh and no band is cut."""
    team = Team(bands.comm)
    is_whole = bands.band_counts is None or not np.diff(bands.band_counts, axis=1).any()
    if bands.wedge is not None and len(bands.wedge.rotations) > 1:
        return None
    if not all(team.gather(bands.kpoints is not None and is_whole)):
        return None
    kpoints, weights = (
        np.concatenate(team.gather(np.asarray(part))) for part in (bands.kpoints, bands.weights)
    )
    if len(weights) < FEWEST_POINTS or np.ptp(weights) > 1e-6 * weights[0]:
        return None
    if (mesh := tetrahedra.mesh_of(kpoints)) is None:
        return None
    copies, order = distinct(bands)[1], np.argsort(tetrahedra.places_in(mesh, kpoints))

    def arranged(part: Callable[[Chunk], Array]) -> Array:
        channels = []
        for channel in range(len(filling.lattice.hopping)):
            own = [part(chunk) for chunk in filling.chunks if chunk.channel == channel]
            shares = team.gather([np.concatenate(own)[copies]] if own else [])
            channels.append(np.concatenate([array for share in shares for array in share])[order])
        return np.reshape(channels, (len(channels), *mesh, *channels[0].shape[1:]))

    # Bands beyond the projector columns have no basis that is smooth in k.
    is_smooth = all(team.gather(bands.projectors.shape[-2] == bands.projectors.shape[-1]))
    return arranged(lambda c: c.energies), arranged(
        lambda c: c.vectors.astype(np.complex64)
    ) if is_smooth else None
