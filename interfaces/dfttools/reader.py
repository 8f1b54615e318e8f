"""From a DFTTools archive to a `Material`."""

from __future__ import annotations

from functools import partial

import numpy as np

from ldag import Bands, InputError
from ldag.arrays import dagger, hermitian_part
from ldag.bands import ORTHONORMAL_WITHIN
from ldag.interfaces.dfttools.archive import Archive, read_header
from ldag.interfaces.dfttools.frames import read_frame
from ldag.interfaces.dfttools.wedge import read_wedge
from ldag.interfaces.hdf5.nodes import Node
from ldag.interfaces.material import Material, spinors
from ldag.interfaces.material.filling import filled_bands, low_filling_warning
from ldag.interfaces.material.projectors import orthonormalised, overlap_error, projected
from ldag.interfaces.material.tight_binding import TightBinding


def read_archive(
    root: Node, electrons: float | None, fermi_energy: float | None, smearing: float, spinor_order: str | None
) -> Material:
    """The projector columns are the spatial orbitals of `corr_shells` in turn, each in its local frame."""
    archive, order = read_header(root), spinors.normalised(spinor_order)
    if order and (not archive.spinors or archive.code in ("wien2k", "elk")):
        raise InputError(f"{root.path}: leaves no doubt about the order of spins; remove spinor_order")
    hamiltonian, projectors = _matrices(archive)
    projectors, notes = _orthonormal(archive, projectors)
    local = dagger(projectors) @ hamiltonian @ projectors
    levels = np.tensordot(archive.weights, local.mean(axis=0), 1)
    doubts: list[str] = []
    if archive.spinors and archive.code not in ("wien2k", "elk"):
        order, doubts = _spinor_order(archive, local[0], order)

    frames = [
        read_frame(archive, i, levels[s.columns, s.columns], order) for i, s in enumerate(archive.shells)
    ]
    frame = np.zeros(levels.shape, complex)
    for shell, part in zip(archive.shells, frames, strict=True):
        frame[shell.columns, shell.columns] = part.matrix
    for remark in dict.fromkeys(remark for part in frames for remark in part.remarks):
        numbers = [str(number) for number, part in enumerate(frames, start=1) if remark in part.remarks]
        notes.append(f"{root.path}, shell {', '.join(numbers)}: {remark}")
    orbitals = tuple(orbital for part in frames for orbital in part.orbitals)
    real = all(orbital.harmonic is not None and np.isrealobj(orbital.harmonic) for orbital in orbitals)
    wedge, warnings = read_wedge(archive, frame, real)
    notes += warnings + _potential_warning(archive) + doubts

    projectors = projectors @ frame
    eigenvalues, vectors = _diagonalised(hamiltonian, archive.band_counts)
    if electrons is None and fermi_energy is None:
        electrons = archive.data["density_required"].number() - archive.data["charge_below"].number()
    bands = filled_bands(
        root.path,
        eigenvalues,
        projectors if vectors is None else dagger(vectors) @ projectors,
        archive.weights,
        electrons=electrons,
        fermi_energy=fermi_energy,
        smearing=smearing,
        spinors=archive.spinors,
        band_counts=archive.band_counts,
        kpoints=_kpoints(archive),
        wedge=wedge,
    )
    notes += low_filling_warning(root.path, bands, orbitals)
    load_hopping = partial(_hopping, bands, vectors, _cell_shape(archive))
    return Material(bands, orbitals, None, tuple(notes), str(root.path), vectors, load_hopping)


def _matrices(archive: Archive) -> tuple[np.ndarray, np.ndarray]:
    """H[spin, k, band, band] and S[spin, k, band, orbital], with zeros for padding."""
    data, counts, shells = archive.data, archive.band_counts, archive.shells
    spins, points = counts.shape
    hopping = data["hopping"].array(points, spins, None, None, kind=complex, finite=False).swapaxes(0, 1)
    rows = data["proj_mat"].array(points, spins, len(shells), None, None, kind=complex, finite=False)
    size, columns = int(counts.max()), shells[-1].columns.stop
    if counts.min() < columns or size > min(*hopping.shape[2:], rows.shape[-1]):
        raise data["n_orbitals"].error(
            f"must lie between the {columns} correlated orbitals and the size of hopping and proj_mat; "
            "if the window is too narrow at some k-point, convert again with a wider one"
        )
    if rows.shape[3] < max(shell.size for shell in shells):
        raise data["proj_mat"].error("has fewer rows than corr_shells has orbitals")
    stacked = np.concatenate([rows[:, :, i, : shell.size, :size] for i, shell in enumerate(shells)], axis=2)
    present = np.arange(size) < counts[..., None]
    hamiltonian = np.where(present[..., None] & present[..., None, :], hopping[..., :size, :size], 0)
    projectors = np.where(present[..., None], dagger(stacked).swapaxes(0, 1), 0)
    data["hopping"].finite(hamiltonian.swapaxes(0, 1))
    data["proj_mat"].finite(np.abs(projectors).max(axis=(0, 2, 3)))
    if (error := np.abs(hamiltonian - dagger(hamiltonian)).max()) > 1e-3:
        raise data["hopping"].error(f"is not Hermitian: H and H† differ by {error:.2g} eV")
    return hermitian_part(hamiltonian), projectors


def _orthonormal(archive: Archive, projectors: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """VASP's projectors may be orthonormal only site by site and on average over k, which is not enough."""
    error = overlap_error(projectors).max()
    if error <= ORTHONORMAL_WITHIN:
        return projectors, []
    mean = np.einsum("k,skab->sab", archive.weights, dagger(projectors) @ projectors)
    if any(
        np.abs(mean[:, s.columns, s.columns] - np.eye(s.size)).max() > ORTHONORMAL_WITHIN
        for s in archive.shells
    ):
        raise archive.data["proj_mat"].error(
            f"is far from orthonormal (S†S is off by {error:.2g}); convert again with normalised projectors"
        )
    path = archive.root.path
    note = f"{path}: projectors overlap by up to {error:.2g} at single k-points, so each was orthonormalised"
    return orthonormalised(projectors, f"{path}: in proj_mat", "convert again with a wider window"), [note]


def _diagonalised(hamiltonian: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Eigenvalues and eigenvectors. Bands that are eigenstates already keep their order and phases."""
    eigenvalues = np.einsum("sknn->skn", hamiltonian).real.copy()
    identity = np.eye(hamiltonian.shape[-1], dtype=complex)
    if np.abs(hamiltonian * (1 - identity)).max() < 1e-12:
        return eigenvalues, None
    vectors = np.broadcast_to(identity, hamiltonian.shape).copy()
    for count in np.unique(counts):
        same = counts == count
        eigenvalues[same, :count], vectors[same, :count, :count] = np.linalg.eigh(
            hamiltonian[same, :count, :count]
        )
    return eigenvalues, vectors


def _spinor_order(archive: Archive, hamiltonian: np.ndarray, given: str | None) -> tuple[str, list[str]]:
    """The order within each shell: as given, or else as the hoppings show it, or else the converter's own."""
    source = str(archive.root.path)
    used = given or ("up-first" if "DCore" in archive.root else "alternating")
    if archive.flag("symm_op"):
        return used, []
    orders = {
        name: np.concatenate(
            [s.columns.start + spinors.alternating(s.size, name, source) for s in archive.shells]
        )
        for name in spinors.ORDERS
    }
    doubt = spinors.order_doubt(hamiltonian, archive.weights, orders[used], orders)
    across = {"up-first": spinors.alternating(hamiltonian.shape[-1], "up-first", source)}
    best = orders[doubt.order if doubt else used]
    if (mixed := spinors.order_doubt(hamiltonian, archive.weights, best, across)) and len(archive.shells) > 1:
        return used, [
            f"{source}: the up states of all its shells seem to come first ({mixed.reason}), which no "
            "spinor_order mends; convert again with reorder_orbital_and_spin_vasp5 = True"
        ]
    if doubt and doubt.decisive and given is None:
        return doubt.order, [doubt.adoption(source)]
    return used, [doubt.warning(source)] if doubt else []


def _potential_warning(archive: Archive) -> list[str]:
    """DCore keeps a local potential apart from the Hamiltonian."""
    if "DCore/LocalPotential" not in archive.root:
        return []
    potentials = archive.root["DCore/LocalPotential"].members()
    if not any(entry.array(None, None, None, kind=complex).any() for entry in potentials):
        return []
    return [f"{archive.root.path}: DCore's LocalPotential is not zero, and is left out of the bands"]


def _kpoints(archive: Archive) -> np.ndarray | None:
    entry = archive.data["kpts"] if "kpts" in archive.data else archive.misc("vkl")
    return entry.array(len(archive.weights), 3) if entry else None


def _cell_shape(archive: Archive) -> np.ndarray | None:
    """The lattice vectors up to a scale, which the archive does not fix."""
    reciprocal = archive.data["kpt_basis"].array(3, 3) if "kpt_basis" in archive.data else np.zeros((3, 3))
    return np.linalg.inv(reciprocal) if abs(np.linalg.det(reciprocal)) > 1e-12 else None


def _hopping(bands: Bands, vectors: np.ndarray | None, cell: np.ndarray | None) -> TightBinding | None:
    """It can be had when all the bands are spanned by the shells, or are given in Wannier functions."""
    if bands.kpoints is None or bands.wedge or not bands.present.all():
        return None
    basis, columns = bands.projectors, bands.projectors.shape[-1]
    if columns < basis.shape[-2]:
        if vectors is None or np.ptp((fixed := vectors @ basis).view(float), axis=(0, 1)).max() > 1e-8:
            return None
        others = np.linalg.svd(fixed[0, 0])[0][:, columns:]
        basis = np.concatenate([basis, dagger(vectors) @ others], axis=-1)
    return TightBinding.from_mesh(bands.kpoints, projected(bands.eigenvalues, basis), cell)
