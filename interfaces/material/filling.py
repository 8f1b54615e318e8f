"""The last step of every reader: an electron count, and `Bands` whose refusals name the file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ldag import Bands, InputError
from ldag.arrays import finite_array, finite_number
from ldag.bands import electrons_below
from ldag.interfaces.files.refusals import located
from ldag.interfaces.material import Material, Orbital
from ldag.parallel import Team

USUAL_SMEARING = 0.1  # eV, of a DFT run
_DFT_SMEARINGS = (0.01, 0.05, USUAL_SMEARING, 0.2)
_COUNT_NOISE = 0.03  # electrons, between the DFT run's mesh or kind of smearing and ours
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


def filled_to(material: Material, fermi_energy: float) -> Material:
    """With the electrons below a DFT run's Fermi energy, when that run's smearing is not known.

    On a mesh the count depends on the smearing. If it may be a whole number, it is taken as one.
    """
    bands = material.bands
    counts = Team(bands.comm).sum(np.array([count_below(bands, fermi_energy, kT) for kT in _DFT_SMEARINGS]))
    low, high = counts.min(), counts.max()
    found = f"fermi_energy = {fermi_energy:g} gives {low:.3f} to {high:.3f} electrons, by the smearing"
    capacity = Team(bands.comm).sum(np.asarray(count_below(bands, 1e9, 0)))
    wholes = [n for n in range(1, round(float(capacity))) if low - _COUNT_NOISE < n < high + _COUNT_NOISE]
    if len(wholes) > 1:
        raise InputError(f"{material.source}: {found}; give electrons in its place")
    electrons = float(wholes[0] if wholes else counts[1])
    is_sharp = max(abs(counts[:2] - electrons)) < 1e-3
    note = f"{material.source}: {found}, and {electrons:.4g} was taken; give electrons to choose"
    notes = material.notes if is_sharp else (*material.notes, note)
    return replace(material, bands=replace(bands, electrons=electrons), notes=notes)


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
