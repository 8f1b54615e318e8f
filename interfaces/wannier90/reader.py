"""From the files of one Wannier90 run, or of a spin pair, to a `Material`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ldag import InputError, memory
from ldag.arrays import finite_number
from ldag.cells import cell_count
from ldag.interfaces import mpi
from ldag.interfaces.files import PathLike
from ldag.interfaces.material import Material, spinors
from ldag.interfaces.material.filling import check_filling, filled_bands, low_filling_warning
from ldag.interfaces.material.interpolation import BYTES_PER_ENTRY, mesh_states
from ldag.interfaces.material.supercell import (
    repeat_crystal,
    repeat_hopping,
    repeat_orbitals,
    supercell_matrix,
)
from ldag.interfaces.material.tight_binding import TightBinding
from ldag.interfaces.wannier90 import options
from ldag.interfaces.wannier90.centres import find_centres
from ldag.interfaces.wannier90.labels import Labels, read_crystal, read_labels
from ldag.interfaces.wannier90.mesh import MeshBands, read_mesh
from ldag.interfaces.wannier90.seed import Seed
from ldag.interfaces.wannier90.spin_pairs import pair_warnings
from ldag.interfaces.wannier90.suspicions import spinor_doubt, suspicions
from ldag.interfaces.wannier90.window import Window
from ldag.parallel import Communicator, Team


def read_wannier90(
    seedname: PathLike | Sequence[PathLike],
    *,
    electrons: float | None = None,
    fermi_energy: float | None = None,
    smearing: float = 0.0,
    kmesh: Sequence[int] | None = None,
    supercell: Sequence[int] | Sequence[Sequence[int]] | None = None,
    spinor_order: str | None = None,
    window: Sequence[float] | None = None,
    comm: Communicator | None = None,
    memory_limit: float | None = None,
) -> Material:
    """Read a Wannier90 run, or a pair of them for spin up and down.

    Without `kmesh`, the bands are all those of `.eig` on the DFT mesh. With it, they are the Wannier
    Hamiltonian's on that Γ-centred mesh, of the `supercell` if there is one. Give `electrons`, counted in
    those bands for the original cell, or `fermi_energy` with the `smearing` that fills them. `spinor_order`
    is "alternating" or "up-first". `window` = (low, high) in eV makes the orbitals from `.amn` within it.
    With an MPI `comm`, each rank keeps its share of the k-points.
    """
    seeds = options.checked_seeds(seedname)
    source = " and ".join(seed.path for seed in seeds)
    check_filling(source, electrons, fermi_energy)
    mesh, energies = options.checked_mesh(kmesh), options.checked_window(window)
    matrix = None if supercell is None else supercell_matrix(supercell)
    if matrix is not None and mesh is None:
        raise InputError(f"{source}: supercell needs kmesh, the mesh of the supercell's own zone")

    runs = [_read_run(seed, mesh, energies, spinors.normalised(spinor_order)) for seed in seeds]
    _check_pair(source, runs)
    labels = runs[0].labels
    orbitals, crystal = labels.orbitals, read_crystal(seeds[0].win, seeds[0].cell)
    notes = [note for run in runs for note in run.notes]
    notes = list(dict.fromkeys(notes if labels.spinors else pair_warnings(seeds) + notes))
    load_hopping = partial(_hopping, runs, matrix, memory_limit)
    cells = 1 if matrix is None else cell_count(matrix)
    if mesh is None:
        points = len(runs[0].mesh.energies) if runs[0].mesh else 0
        eigenvalues, projectors, kpoints, counts = _on_dft_mesh(runs, _share(points, comm))
    else:
        points, size = math.prod(mesh), cells * len(labels.order)
        needed = BYTES_PER_ENTRY * len(runs) * -(-points // Team(comm).size) * size**2
        memory.require(
            needed,
            f"kmesh = {list(mesh)} with {size} orbitals",
            "use a coarser mesh" + (" or a smaller supercell" if cells > 1 else ""),
            memory_limit,
        )
        if (hopping := load_hopping(needed)) is None:
            raise InputError(
                f"{source}: has no _hr.dat and no list of k-points that form a full mesh, so it cannot be "
                "interpolated; remove kmesh, or run Wannier90 with write_hr = true"
            )
        (eigenvalues, projectors, kpoints), counts = mesh_states(hopping, mesh, comm), None
    if matrix is not None:
        orbitals = orbitals and repeat_orbitals(orbitals, cells)
        crystal = crystal and repeat_crystal(crystal, matrix)
    bands = filled_bands(
        source if cells == 1 else f"{source}, repeated in {cells} cells",
        eigenvalues,
        projectors,
        np.full(eigenvalues.shape[1], 1 / points),
        electrons=None if electrons is None else cells * finite_number("electrons", electrons),
        fermi_energy=fermi_energy,
        smearing=smearing,
        spinors=labels.spinors,
        band_counts=counts,
        kpoints=kpoints,
        comm=comm,
    )
    notes += low_filling_warning(source, bands, orbitals)
    return Material(bands, orbitals, crystal, tuple(notes), source, load_hopping=load_hopping)


@dataclass(frozen=True, eq=False)
class _Run:
    """One seedname. `mesh` is None when only its real-space Hamiltonian is needed."""

    seed: Seed
    mesh: MeshBands | None
    labels: Labels
    notes: tuple[str, ...] = ()

    def hopping(self) -> TightBinding | None:
        written = None if self.mesh and self.mesh.raw else self.seed.hopping
        if written is None and self.mesh and self.mesh.kpoints is not None:
            centres = find_centres(self.seed, self.mesh, self.labels.places)
            written = TightBinding.from_mesh(
                self.mesh.kpoints, self.mesh.hamiltonian[None], self.seed.cell, centres
            )
        return written and written.reordered(self.labels.order)


def _read_run(
    seed: Seed, kmesh: tuple[int, ...] | None, window: Window | None, spinor_order: str | None
) -> _Run:
    written = None if kmesh is None or window else seed.hopping_on_mesh
    if written:
        mesh, size = None, written.size
    else:
        mesh = read_mesh(seed, window)
        size = mesh.projectors.shape[-1]
    centres = None if mesh and mesh.raw else seed.centres(size)
    labels = read_labels(seed.win, size, seed.cell, centres, spinor_order)
    notes = list(mesh.notes if mesh else ())
    if doubt := spinor_doubt(seed, mesh, labels):
        adopted = doubt.decisive and spinor_order is None
        labels = read_labels(seed.win, size, seed.cell, centres, doubt.order) if adopted else labels
        notes.append(doubt.adoption(seed.path) if adopted else doubt.warning(seed.path))
    return _Run(seed, mesh, labels, (*labels.notes, *notes, *suspicions(seed, mesh, labels, kmesh)))


def _check_pair(source: str, runs: list[_Run]) -> None:
    if len(runs) == 1:
        return
    up, down = runs
    if up.labels.spinors or down.labels.spinors:
        raise InputError(f"{source}: a run with spinors holds both spins already; give one seedname")
    if len(up.labels.order) != len(down.labels.order):
        raise InputError(f"{source}: the two spins have different numbers of Wannier functions")
    for column, (a, b) in enumerate(zip(up.labels.orbitals or (), down.labels.orbitals or (), strict=False)):
        turned = (
            a.harmonic is not None
            and b.harmonic is not None
            and a.l == b.l
            and a.harmonic @ b.harmonic < 0.999
        )
        if (a.site.lower(), a.name) != (b.site.lower(), b.name) or turned:
            raise InputError(
                f"{source}: orbital {column + 1} is {a.site} {a.name} for spin up but {b.site} {b.name} for "
                f"spin down{', in other axes' * bool(turned)}; use the same projections for both"
            )
    if up.mesh and down.mesh:
        first, second = up.mesh.kpoints, down.mesh.kpoints
        same = len(up.mesh.energies) == len(down.mesh.energies)
        if not same or (first is not None and second is not None and np.abs(first - second).max() > 1e-6):
            raise InputError(f"{source}: the two spins have different k-points; use one list, or set kmesh")


def _hopping(
    runs: list[_Run], supercell: np.ndarray | None, limit: float | None, beside: float = 0.0
) -> TightBinding | None:
    spins = [hopping for run in runs if (hopping := run.hopping())]
    if len(spins) < len(runs):
        return None
    hopping = TightBinding.stacked(spins)
    return hopping if supercell is None else repeat_hopping(hopping, supercell, limit, beside)


def _on_dft_mesh(
    runs: list[_Run], share: range
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Eigenvalues, projectors, k-points and band counts. The spin with fewer bands is padded."""
    meshes = [
        replace(run.mesh, projectors=run.mesh.projectors[..., run.labels.order]) for run in runs if run.mesh
    ]
    sizes = [mesh.energies.shape[1] for mesh in meshes]
    eigenvalues = np.zeros((len(runs), len(share), max(sizes)))
    projectors = np.zeros((*eigenvalues.shape, len(runs[0].labels.order)), complex)
    for spin, (mesh, size) in enumerate(zip(meshes, sizes, strict=True)):
        eigenvalues[spin, :, :size], projectors[spin, :, :size] = mesh.energies[share], mesh.projectors[share]
    counts = None if min(sizes) == max(sizes) else np.repeat(np.array(sizes)[:, None], len(share), axis=1)
    return eigenvalues, projectors, None if meshes[0].kpoints is None else meshes[0].kpoints[share], counts


def _share(points: int, comm: Communicator | None) -> range:
    return mpi.share(points, comm.rank, comm.size) if comm else range(points)
