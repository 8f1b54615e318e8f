"""The way back from an archive to its DFT code: γ_k and the energy correction, in each code's own file."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ldag import InputError, Solution
from ldag.interfaces.dfttools.archive import HARTREE, RYDBERG, Archive, read_header
from ldag.interfaces.dfttools.vasp_kpoints import vasp_kpoints
from ldag.interfaces.files import PathLike, atomic, check_writable, open_binary
from ldag.interfaces.hdf5.nodes import open_hdf5
from ldag.interfaces.hdf5.writing import writable_hdf5
from ldag.interfaces.material import Material
from ldag.interfaces.material.spinors import in_dft_spins
from ldag.lattice.resolution import resolution_of

CODES = ("vasp", "qe", "wien2k", "elk")
_NOTES: dict[str, tuple[str, ...]] = {
    "qe": (
        "pw.x's total energy with dmft = .true. already holds the band correction; subtract its "
        '"band energy (sum(wg*et))" and add the nscf run\'s band energy before you add the energy correction',
    ),
}


@dataclass(frozen=True)
class Export:
    """What was written. Energies are in eV."""

    code: str
    files: tuple[Path, ...]
    # Add this to VASP's total energy, and to pw.x's as `notes` says. WIEN2k and Elk find it in the file.
    energy_correction: float
    band_correction: float  # its part Σ w Tr ε(γ − f); zero for WIEN2k and Elk, which sum ε γ themselves
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {
            "code": self.code,
            "files": [str(file) for file in self.files],
            "energy_correction": self.energy_correction,
            "band_correction": self.band_correction,
            "notes": list(self.notes),
        }


def check_export(archive: PathLike, code: str, destination: PathLike | None = None) -> None:
    """Refuse, before anything is solved, an export that `write_density` could not make."""
    _plan(archive, code, destination)


def write_density(
    archive: PathLike,
    code: str,
    material: Material,
    solution: Solution,
    smearing: float,
    destination: PathLike | None = None,
) -> Export:
    """Write the solution of a DFTTools archive's bands for "vasp", "qe", "wien2k" or "elk".

    `material` is what `read_hdf5` made of the archive. `destination` is a file or a folder, by default the
    current one. The archive is only read: Quantum ESPRESSO gets a copy of it with `dft_update` added.
    """
    plan = _plan(archive, code, destination)
    if not solution.converged:
        raise InputError("the solution has not converged, so its density is not handed to the DFT code")
    if (
        not np.array_equal(material.bands.present.sum(axis=-1), plan.counts)
        or solution.density_matrix is None
    ):
        raise InputError(f"{archive}: these are not the bands that were solved")
    solved, sizes = material.in_file_basis(solution.density_matrix), (len(plan.counts), plan.counts.max())
    density, notes = in_dft_spins(solved, *sizes), _spin_notes(solved, *sizes)
    correction, band = solution.energy.interaction - solution.energy.double_counting, 0.0
    if plan.occupations is not None:
        density = density - plan.occupations[..., None] * np.eye(density.shape[-1])
        energies = material.in_file_basis(material.bands.eigenvalues[..., None] * np.eye(density.shape[-1]))
        band, moved = (
            material.bands.degeneracy
            * float(np.einsum("k,skab,skba", material.bands.weights, a, density).real)
            for a in (energies, np.broadcast_to(np.eye(density.shape[-1]), density.shape))
        )
        if abs(moved) > 1e-2:
            raise InputError(
                f"{archive}: the solution has {moved:+.3g} electrons more than dft_fermi_weights, "
                "so the update would charge the cell; solve with the archive's own electron count"
            )
    elif smearing < 0:
        raise InputError(f"the file for {plan.code} states a temperature, so smearing cannot be negative")
    elif not smearing:
        smearing = resolution_of(material.bands, [material.bands.orbital_count]).kT

    mu = solution.chemical_potential
    with ExitStack() as stack:  # every file is complete before the first one is put in place
        for spin, file in enumerate(plan.files):
            temporary = stack.enter_context(atomic(file))
            if plan.code == "qe":
                _write_archive_copy(plan, density[0], temporary)
                continue
            if plan.code == "vasp":
                lines = _vasp(plan, density[0])
            elif plan.code == "elk":
                lines = _elk(plan, density, mu, smearing, correction)
            else:
                lines = _wien2k(plan, density, spin % len(density), mu, smearing, correction)
            with open(temporary, "w", encoding="ascii", newline="\n") as text:
                text.writelines(f"{line}\n" for line in lines)
    return Export(plan.code, plan.files, correction + band, band, notes + plan.notes)


@dataclass(frozen=True, eq=False)
class _Plan:
    code: str
    archive: Path
    files: tuple[Path, ...]
    counts: np.ndarray  # [spin, k]
    windows: np.ndarray  # [spin, k, 2]: the first and last band in the DFT code's own count
    occupations: np.ndarray | None  # [spin, k, band], for the codes that take γ minus these
    kpoints: np.ndarray  # which of the archive's the DFT code itself has
    notes: tuple[str, ...]


def _plan(path: PathLike, code: str, destination: PathLike | None) -> _Plan:
    code = str(code).strip().lower()
    if code not in CODES:
        raise InputError(f"cannot export to {code!r}: choose one of {', '.join(CODES)}")
    with open_hdf5(path) as root:
        if "dft_input" not in root:
            raise InputError(
                f"{path}: is not a DFTTools archive; for these bands take density_matrix from the result file"
            )
        archive = read_header(root)
        makers = {"vasp": ("vasp", "w90"), "qe": ("w90", "vasp")}.get(code, (code,))
        if archive.code not in makers:
            raise InputError(
                f"{path}: was made by the {archive.code} converter, so {code} cannot take its density"
            )
        occupations = _occupations(archive, code) if code in ("vasp", "qe") else None
        windows = np.zeros(0) if code == "wien2k" else _windows(archive)
        if code == "qe" and np.ptp(windows, axis=1).any():
            raise InputError(f"{path}: its bands differ between k-points, which Quantum ESPRESSO cannot take")
        files = _files(archive, code, destination)
        kpoints, notes = np.arange(len(archive.weights)), _NOTES.get(code, ())
        if code == "vasp":
            kpoints, notes = vasp_kpoints(archive, files[0])
    return _Plan(code, root.path, files, archive.band_counts, windows, occupations, kpoints, notes)


def _files(archive: Archive, code: str, destination: PathLike | None) -> tuple[Path, ...]:
    source = archive.root.path
    case = source.name.partition(".h5")[0]
    usual = {"vasp": "GAMMA", "qe": f"{case}_update.h5", "wien2k": f"{case}.qdmft", "elk": "DMATDMFT.OUT"}
    target = Path(destination or ".")
    target = target / usual[code] if target.is_dir() else target
    endings = ("up", "dn") if code == "wien2k" and archive.flag("SP") else ("",)
    files = tuple(Path(f"{target}{ending}") for ending in endings)
    for file in files:
        check_writable(file)
        if file.exists() and file.samefile(source):
            raise InputError(f"{file}: is the archive itself, which ldag never changes; name another file")
    return files


def _occupations(archive: Archive, code: str) -> np.ndarray:
    path, counts = archive.root.path, archive.band_counts
    if len(counts) == 2 or archive.spinors:
        kind = "spinors, that is bands with spin-orbit coupling" if archive.spinors else "bands with spin"
        raise InputError(f"{path}: has {kind}, for which {code} takes no density back; use a DFT run without")
    in_orbitals = "proj_or_hk" in archive.data and archive.data["proj_or_hk"].texts() != ["proj"]
    if in_orbitals or not (entry := archive.misc("dft_fermi_weights")):
        remedy = "proj_or_hk = 'proj'" if in_orbitals else "bloch_basis = True"
        raise InputError(
            f"{path}: lacks the Kohn–Sham bands and occupations that {code} needs; convert with {remedy}"
        )
    occupations = entry.array(counts.shape[1], 1, None, kind=complex).real.swapaxes(0, 1)
    if occupations.shape[-1] < counts.max():
        raise entry.error("has fewer bands than n_orbitals")
    return np.where(np.arange(counts.max()) < counts[..., None], occupations[..., : counts.max()], 0)


def _windows(archive: Archive) -> np.ndarray:
    entry, counts = archive.root["dft_misc_input"]["band_window"], archive.band_counts
    if entry.keys():
        windows = np.array([member.array(counts.shape[1], 2, kind=int) for member in entry.members()])
    else:
        windows = entry.array(None, counts.shape[1], 2, kind=int)
    if archive.spinors:  # Elk lists a window for each half of the spinors
        windows = np.stack([windows[..., 0].min(axis=0), windows[..., 1].max(axis=0)], axis=-1)[None]
    if not np.array_equal(windows[..., 1] - windows[..., 0] + 1, counts):
        raise entry.error("does not match n_orbitals")
    return windows


def _spin_notes(density: np.ndarray, spins: int, bands: int) -> tuple[str, ...]:
    """What `in_dft_spins` leaves out."""
    made_spinors = density.shape[-1] == 2 * bands
    if spins == 2 and made_spinors:
        return ("the DFT run is collinear, so the parts of γ that flip the spin were left out",)
    if spins == 1 and (made_spinors or len(density) == 2):
        return ("the DFT run has no spin, so the density was averaged over the spins",)
    return ()


def _rows(matrix: np.ndarray, count: int) -> Iterator[str]:
    """Row n holds γ_nm = ⟨c†_m c_n⟩ for each m, as real and imaginary parts."""
    for row in matrix[:count, :count]:
        yield "".join(f" {value.real:.14f}  {value.imag:.14f}" for value in row)


def _vasp(plan: _Plan, change: np.ndarray) -> Iterator[str]:
    yield f" {len(plan.kpoints)}  -1  ! k-points, and no default number of bands"
    for number, k in enumerate(plan.kpoints, start=1):
        yield " {}  {}  {}".format(number, *plan.windows[0, k])
        yield from _rows(change[k], plan.counts[0, k])


def _wien2k(
    plan: _Plan, density: np.ndarray, spin: int, mu: float, smearing: float, correction: float
) -> Iterator[str]:
    yield f"{mu / RYDBERG:.14f}"
    yield f"{RYDBERG / smearing:.14f}"
    for matrix, count in zip(density[spin], plan.counts[spin], strict=True):
        yield str(count)
        yield from _rows(matrix, count)
        yield ""
    yield f"{correction:.16f}"  # in eV, unlike the first two lines


def _elk(plan: _Plan, density: np.ndarray, mu: float, smearing: float, correction: float) -> Iterator[str]:
    spins, points = plan.counts.shape
    sizes = f" {points}  {spins}  {plan.counts.max()}"
    yield f"{sizes}  {HARTREE / smearing:.14f} {mu / HARTREE:.14f} ! k-points, spins, bands, beta, mu"
    for k, spin in np.ndindex(points, spins):
        yield " {}  {}  {}  {}".format(k + 1, spin + 1, *plan.windows[spin, k])
        yield from _rows(density[spin, k], int(plan.counts[spin, k]))
    yield f"{correction / HARTREE:.16f}"


def _write_archive_copy(plan: _Plan, change: np.ndarray, copy: Path) -> None:
    import h5py

    with open_binary(plan.archive) as original, open(copy, "wb") as file:
        shutil.copyfileobj(original, file)
    with writable_hdf5(copy, "r+") as root:
        update, misc = root.require_group("dft_update"), root["dft_misc_input"]
        update.attrs.setdefault("Format", "Dict")
        update.pop("delta_N", None)
        update["delta_N"] = np.stack([change.real, change.imag], axis=-1)
        update["delta_N"].attrs["__complex__"] = "1"
        if isinstance(misc["band_window"], h5py.Group):  # pw.x reads it as one array
            del misc["band_window"]
            misc["band_window"] = plan.windows
