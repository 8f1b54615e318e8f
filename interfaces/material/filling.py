"""The last step of every reader: an electron count, and `Bands` whose refusals name the file."""

from __future__ import annotations

from typing import Any

import numpy as np

from ldag import Bands, InputError
from ldag.arrays import finite_array, finite_number
from ldag.bands import electrons_below
from ldag.interfaces.files.refusals import located
from ldag.interfaces.material import Orbital
from ldag.parallel import Team

_FAR_BELOW = 2.0  # eV


def check_filling(source: object, electrons: float | None, fermi_energy: float | None) -> None:
    if electrons is not None and fermi_energy is not None:
        raise InputError(f"{source}: give electrons or fermi_energy, not both")
    if electrons is None and fermi_energy is None:
        raise InputError(
            f"{source}: the electron count is unknown; give electrons (in all the bands that are read) "
            "or the DFT run's fermi_energy"
        )


def filled_bands(
    source: object,
    eigenvalues: np.ndarray,
    projectors: np.ndarray,
    weights: np.ndarray,
    *,
    electrons: float | None,
    fermi_energy: float | None,
    smearing: float,
    **options: Any,
) -> Bands:
    """`Bands` that hold `electrons`, or as many as lie below `fermi_energy`."""
    check_filling(source, electrons, fermi_energy)
    with located(source):
        if electrons is not None:
            return Bands(eigenvalues, projectors, weights, electrons, **options)
        bands = Bands(eigenvalues, projectors, weights, 1e-6, **options)  # checks the arrays before their use
        assert fermi_energy is not None
        level = finite_number("fermi_energy", fermi_energy)
        below = [count_below(bands, energy, smearing) for energy in (level, 1e9)]
        count, capacity = Team(bands.comm).sum(finite_array("electrons", below, real=True))
        if not 1e-6 < count < capacity - 1e-6:
            energies = bands.eigenvalues[bands.present]
            raise InputError(
                f"fermi_energy = {level:g} lies outside the bands, which run from {energies.min():.3f} to "
                f"{energies.max():.3f} eV; correct it, or give electrons"
            )
        return Bands(bands.eigenvalues, bands.projectors, bands.weights, float(count), **options)


def count_below(bands: Bands, energy: float, smearing: float) -> float:
    """The electrons that this rank's k-points hold at a Fermi energy."""
    return electrons_below(
        bands.eigenvalues,
        bands.weights,
        energy,
        smearing,
        spinors=bands.spinors,
        band_counts=bands.band_counts,
    )


def low_filling_warning(source: object, bands: Bands, orbitals: tuple[Orbital, ...] | None) -> list[str]:
    """Warn of the usual slip: counting only the d or f electrons when the bands hold the ligands' too."""
    spins = 1 + bands.spinors
    columns = [spins * index for index, orbital in enumerate(orbitals or ()) if orbital.l in (2, 3)]
    if not columns or bands.comm or bands.electrons < 0.5:
        return []
    weights = bands.present * bands.weights[:, None]
    shares = np.abs(bands.projectors[..., columns]) ** 2
    lowest = np.einsum("skn,skna->sa", weights * bands.eigenvalues, shares).min()
    below = bands.degeneracy * weights[bands.eigenvalues < lowest - _FAR_BELOW].sum()
    if below < bands.electrons + 0.5:
        return []
    return [
        f"{source}: with electrons = {bands.electrons:g} the Fermi level lies over {_FAR_BELOW:g} eV below "
        "every d and f level; "
        "it must count the electrons of all the bands that are read, not only the shell's"
    ]
