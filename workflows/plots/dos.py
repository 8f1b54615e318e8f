"""The density of states, in all and on each orbital."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ldag.atom.spin import Spin
from ldag.display import brief
from ldag.lattice import quadrature
from ldag.report import spectra
from ldag.report.spectra import States
from ldag.workflows.plots.sampling import Sample
from ldag.workflows.plots.source import Source

_ENERGIES = 2001
_MODEL_PANELS = 3000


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
    by_spin: np.ndarray  # [spin, energy]: `total` for each spin. Bands of unknown spin count half for each
    dft_by_spin: np.ndarray


def dos_of(
    source: Source, sample: Sample, window: tuple[float, float], broadening: float | None
) -> DensityOfStates:
    grid = np.linspace(*window, _ENERGIES)

    def curves(states: States, spin: Spin) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each orbital and of all bands by spin, and the count of states."""
        widths = spectra.band_ranges(states) / sample.divisions
        widths = widths if broadening is None else np.full(widths.shape, broadening)
        # A Mott orbital's flat band has no weight, and is no Fermi liquid.
        counted = states.weights > spectra.LEAST_WEIGHT
        sums = np.stack([states.weights, counted, states.spectator_spins], axis=-1)
        found = spectra.broadened(states, np.concatenate([sums, states.characters], axis=-1), grid, widths)
        (total, count, spectators), orbitals = np.moveaxis(found[..., :3], -1, 0), found[..., 3:]
        if spin is Spin.SPINOR:
            orbitals = np.stack([orbitals[0, :, ::2], orbitals[0, :, 1::2]])
            excess = (orbitals[0] - orbitals[1]).sum(axis=-1) + (source.native is not spin) * spectators
            total = np.vstack([total + excess, total - excess]) / 2
        return orbitals, total, spin.degeneracy * count.sum(axis=0)

    orbitals, by_spin, count = curves(sample.renormalised, source.spin)
    dft_orbitals, dft_by_spin, _ = curves(sample.bare, source.native)
    total, dft_total = (2 * each.mean(axis=0) for each in (by_spin, dft_by_spin))
    return DensityOfStates(
        grid, orbitals, total, count, dft_orbitals, dft_total, _names(source), by_spin, dft_by_spin
    )


def exact_sample(source: Source) -> Sample | None:
    """A model's own density of states, unless it has a supercell."""
    if source.model is None or source.supercell is not None:
        return None
    x, weights = quadrature.nodes(source.model.lattice, np.linspace(-1, 1, _MODEL_PANELS))
    return Sample(*source.on_band_energies(x, weights), _MODEL_PANELS / 4)


def _names(source: Source) -> tuple[str, ...]:
    labels = source.result.material.orbitals if source.result.material else None
    if labels:
        return tuple(f"{label.site} {label.name}" for label in labels)
    return tuple(f"orbital {number + 1}" for number in range(source.bands.orbital_count))
