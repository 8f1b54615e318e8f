"""The density of states, in all and on each orbital."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ldag import spectra
from ldag.atom.spin import Spin
from ldag.display import brief
from ldag.interfaces.material.tight_binding import TightBinding
from ldag.lattice import quadrature
from ldag.spectra import States
from ldag.workflows.plots.source import Source

_ENERGIES = 2001
_MOST_KPOINTS, _MOST_ENTRIES = 48**3, 2.5e6  # of the interpolated mesh, and of its Hamiltonians
_MODEL_PANELS = 3000
_COARSE_SHARPENING = 1.6  # On the solver's own mesh, ripples are a smaller evil than losing the bands' shape.


@brief("energies", "orbitals")
@dataclass(frozen=True, eq=False)
class DensityOfStates:
    """Per eV, cell and spin. The spin axis has length 1 if the two are alike, and is along z for spinors."""

    energies: np.ndarray  # [energy], from the Fermi level
    orbitals: np.ndarray  # [spin, energy, orbital]: the coherent spectral function, which integrates to Z
    total: np.ndarray  # [energy]: the same of all the bands, for both spins
    quasiparticles: np.ndarray  # [energy]: the number of states whatever their weight, for both spins
    dft_orbitals: np.ndarray  # [spin, energy, orbital]
    dft_total: np.ndarray  # [energy], for both spins
    names: tuple[str, ...]  # [orbital]


def dos_of(source: Source, window: tuple[float, float], broadening: float | None) -> DensityOfStates:
    grid, ((bare, dressed), divisions) = np.linspace(*window, _ENERGIES), _dense_states(source)

    def curves(states: States, spin: Spin) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        widths = spectra.band_ranges(states) / divisions
        widths = widths if broadening is None else np.full(widths.shape, broadening)
        # A Mott orbital's flat band has no weight, and is no Fermi liquid.
        counted = states.weights > spectra.LEAST_WEIGHT
        amounts = np.concatenate([np.stack([states.weights, counted], axis=-1), states.characters], axis=-1)
        found = spectra.broadened(states, amounts, grid, widths)
        total, count = spin.degeneracy * found[..., :2].sum(axis=0).T
        if spin is Spin.SPINOR:
            return np.stack([found[0, :, 2::2], found[0, :, 3::2]]), total, count
        return found[..., 2:], total, count

    dft_orbitals, dft_total, _ = curves(bare, source.native)
    return DensityOfStates(grid, *curves(dressed, source.spin), dft_orbitals, dft_total, _names(source))


def _dense_states(source: Source) -> tuple[tuple[States, States], float]:
    """States that sample the zone as finely as the result allows, and how many steps a band then has."""
    if source.model and source.supercell is None:
        x, weights = quadrature.nodes(source.model.lattice, np.linspace(-1, 1, _MODEL_PANELS))
        return source.on_band_energies(x, weights), _MODEL_PANELS / 4
    if source.hopping is None:
        weights = source.on_own_mesh[0].k_weights
        return source.on_own_mesh, _COARSE_SHARPENING * float(weights[weights > 0].min()) ** (-1 / 3)
    mesh = _dense_mesh(source, source.hopping)
    weights = np.full(mesh.prod(), 1 / mesh.prod())
    dimensions = max(1, int((mesh > 1).sum()))
    states = source.on_hamiltonian(source.hopping.on_mesh(mesh.tolist()), weights)
    return states, float(mesh.prod()) ** (1 / dimensions)


def _dense_mesh(source: Source, hopping: TightBinding) -> np.ndarray:
    """About equally fine along each axis that has any hopping."""
    size = hopping.size * (2 if source.spin is Spin.SPINOR and source.native is not Spin.SPINOR else 1)
    count = np.clip(_MOST_ENTRIES / size**2, 64, _MOST_KPOINTS)
    extends = hopping.vectors[np.abs(hopping.blocks).max(axis=(0, 2, 3)) > 1e-9].any(axis=0)
    if not extends.any():
        return np.ones(3, int)
    lengths = np.linalg.norm(np.linalg.inv(source.crystal.cell), axis=0) if source.crystal else np.ones(3)
    divisions = lengths * (count / lengths[extends].prod()) ** (1 / extends.sum())
    return np.where(extends, np.ceil(divisions - 1e-6), 1).astype(int)


def _names(source: Source) -> tuple[str, ...]:
    labels = source.result.material.orbitals if source.result.material else None
    if labels:
        return tuple(f"{label.site} {label.name}" for label in labels)
    return tuple(f"orbital {number + 1}" for number in range(source.bands.orbital_count))
