"""A charge loop's bands at any other k-points, from a GPAW run at its stored density."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from ldag import Bands, InputError, Wedge, memory
from ldag.arrays import nearest_unitary
from ldag.interfaces import band_window
from ldag.interfaces.gpaw.scf import KohnSham, require_gpaw
from ldag.interfaces.material import FixedDensity, Material
from ldag.interfaces.structures.structure import Operation

_RESIDUAL = 1e-4  # eV² per electron, which leaves the eigenvalues within a meV
_SAME_ENERGY = 0.02  # eV. Other atomic data, or another version of GPAW, would move the bands by more.
_OPTIONS = ("mode", "xc", "magmoms", "spinpol", "charge", "gpts", "setups")  # that decide the Hamiltonian


def bands_at(material: Material, kpoints: np.ndarray) -> Bands:
    """At fractional kpoints[k, 3], with equal weights."""
    distinct, places = np.unique(kpoints.round(10) + 0.0, axis=0, return_inverse=True)
    own = np.asarray(material.bands.kpoints)[:1]
    dft = _diagonalised(material, np.vstack([own, distinct]), None)
    _check_against_the_loop(material, dft)
    return _bands(material, dft, 1 + places.ravel(), np.full(len(kpoints), 1 / len(kpoints)), None)


def bands_on_mesh(material: Material, mesh: tuple[int, ...]) -> Bands:
    """On a Γ-centred mesh, reduced by the symmetry that the loop used."""
    stored, wedge = _stored(material), material.bands.wedge
    # GPAW needs no Cartesian rotation.
    operations = [
        Operation(matrix, translation, np.eye(3), images)
        for matrix, translation, images in zip(
            stored.matrices, stored.translations, stored.images, strict=True
        )
    ]
    dft = _diagonalised(material, {"size": mesh, "gamma": True}, operations if wedge else None)
    _check_against_the_loop(material, dft)
    return _bands(material, dft, np.arange(len(dft.weights)), dft.weights, wedge)


def _stored(material: Material) -> FixedDensity:
    assert material.fixed_density is not None
    return material.fixed_density


def _diagonalised(material: Material, kpoints: Any, operations: list[Operation] | None) -> KohnSham:
    require_gpaw()
    from ase import Atoms

    stored, crystal = _stored(material), material.crystal
    assert crystal is not None
    count = np.prod(kpoints["size"], dtype=float) / len(operations or [0]) if isinstance(kpoints, dict) else 0
    # There are about a sixth as many plane waves as points of the grid.
    memory.require(
        16 * stored.smooth.size / 6 * stored.window.shape[-1] * count, "GPAW", "use a smaller kmesh"
    )
    atoms = Atoms(crystal.elements, cell=crystal.cell, scaled_positions=crystal.positions, pbc=True)
    options = {name: value for name, value in json.loads(stored.parameters).items() if name in _OPTIONS}
    options |= {"kpts": kpoints, "gpts": stored.smooth.shape[1:], "convergence": {"eigenstates": _RESIDUAL}}
    dft = KohnSham(atoms, options, operations, stored.window.shape[-1], alone=True)
    dft.deform(stored.smooth, stored.atomic)
    if not dft.diagonalise(_RESIDUAL, int(np.flatnonzero(stored.window.any(axis=(0, 1)))[-1]) + 2):
        raise InputError("GPAW's eigensolver did not converge at the stored density")
    return dft


def _check_against_the_loop(material: Material, dft: KohnSham) -> None:
    """At the k-points that both have. Γ is one of them."""
    stored, steps = _stored(material), np.asarray(material.bands.kpoints)[:, None] - dft.kpoints
    old, new = np.nonzero(np.abs(steps - steps.round()).max(axis=-1) < 1e-6)
    misses = dft.eigenvalues[:, new, : stored.window.shape[-1]] - stored.eigenvalues[:, old]
    if (miss := np.abs(misses).max(where=stored.window[:, old], initial=0.0)) > _SAME_ENERGY:
        raise InputError(f"this GPAW misses the stored bands by {miss:.2f} eV; its atomic data may differ")


def _bands(
    material: Material, dft: KohnSham, k: np.ndarray, weights: np.ndarray, wedge: Wedge | None
) -> Bands:
    """Every band that is ever in the window. Where one is outside, it has no weight on the orbitals."""
    stored = _stored(material)
    energies = dft.eigenvalues[:, k, : stored.window.shape[-1]]
    held = stored.eigenvalues[stored.window]
    always, ever = stored.window.all(axis=1, keepdims=True), stored.window.any(axis=1, keepdims=True)
    window = always | (ever & (held.min() <= energies) & (energies <= held.max()))
    window = band_window.whole_multiplets(window, energies)
    shapes = [np.asarray(orbital.harmonic) for orbital in material.orbitals or ()]
    keys = [(int(atom), len(shape) // 2) for atom, shape in zip(stored.owners, shapes, strict=True)]
    found = {key: dft.overlaps(*key)[0][:, k, : window.shape[-1]] for key in dict.fromkeys(keys)}
    overlaps = np.stack([found[key] @ shape for key, shape in zip(keys, shapes, strict=True)], axis=-1)
    numbers = np.flatnonzero(window.any(axis=(0, 1)))
    kept = slice(numbers[0], numbers[-1] + 1)
    return Bands(
        energies[..., kept],
        nearest_unitary((overlaps * window[..., None])[:, :, kept]),
        weights,
        material.bands.electrons,
        kpoints=dft.kpoints[k],
        wedge=wedge,
    )
