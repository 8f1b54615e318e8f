"""Kohn–Sham energies and S_k on the DFT mesh, from the U matrices, the checkpoint or the raw projections."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ldag import InputError
from ldag.interfaces.material.projectors import orthonormalised, overlap_error, projected
from ldag.interfaces.wannier90.labels import selected
from ldag.interfaces.wannier90.matrices import read_amn, read_eig, read_mat
from ldag.interfaces.wannier90.seed import Seed
from ldag.interfaces.wannier90.window import AGREEMENT, Window, disagreement, place_rows, read_window

_UNITARY = 1e-5  # Wannier90's matrices are unitary to 1e-9


@dataclass(frozen=True, eq=False)
class MeshBands:
    energies: np.ndarray  # [k, band]
    projectors: np.ndarray  # [k, band, Wannier function]
    kpoints: np.ndarray | None  # [k, 3]
    raw: bool = False  # made here from .amn, so perhaps not the functions of `_hr.dat`
    notes: tuple[str, ...] = ()

    @property
    def hamiltonian(self) -> np.ndarray:
        return projected(self.energies, self.projectors)


def read_mesh(seed: Seed, window: Window | None) -> MeshBands:
    """Read the best source that is there. A `window` asks for the raw projections."""
    if not seed.has_mesh:
        raise _nothing_to_read(seed)
    energies = read_eig(Path(seed.file(".eig") or ""))
    rotations, raw = seed.file("_u.mat"), seed.file(".amn")
    if window and not raw:
        raise InputError(f"window needs the raw projections in {seed.name}.amn; supply them or remove window")
    if rotations and not window:
        found = _from_u_matrices(seed, rotations, energies)
        if found:
            return _checked(seed, rotations, found)
    if not window and seed.checkpoint:
        path, saved = Path(seed.file(".chk") or seed.file(".chk.fmt") or ""), seed.checkpoint
        _check_shape(seed, path, saved.projectors, energies)
        notes = () if saved.localised else (f"{path}: was saved before the functions were localised",)
        return _checked(seed, path, MeshBands(energies, saved.projectors, saved.kpoints, notes=notes))
    if raw:
        return _from_raw_projections(seed, raw, energies, window)
    raise InputError(
        f"{seed.name}_u_dis.mat: is missing, and .eig has more bands than there are Wannier functions; "
        "copy it or the .chk file from the same run"
    )


def _from_u_matrices(seed: Seed, path: Path, energies: np.ndarray) -> MeshBands | None:
    kpoints, rotation = read_mat(path)
    if rotation.shape[1] != rotation.shape[2]:
        raise InputError(f"{path}: its matrices are not square; is it a renamed _u_dis.mat?")
    if rotation.shape[1] >= energies.shape[1]:
        _check_shape(seed, path, rotation, energies)
        if not seed.file("_u_dis.mat"):
            return MeshBands(energies, rotation, kpoints)
    if not (wide := seed.file("_u_dis.mat")):
        return None
    same_kpoints, subspace = read_mat(wide)
    _check_shape(seed, wide, subspace, energies)
    if subspace.shape[::2] != rotation.shape[::2] or np.abs(kpoints - same_kpoints).max() > 1e-6:
        raise InputError(
            f"{wide}: has other k-points or functions than {path.name}; they are not from one run"
        )
    _check_unitary(path, rotation)
    _check_unitary(wide, subspace)
    known = _known_hamiltonian(seed, kpoints, rotation.shape[-1])
    try:
        window = read_window(seed.win, seed.file(".wout"))
        placed = place_rows(wide, subspace, rotation, energies, window, known)
    except InputError:
        if known is None and seed.checkpoint:  # it records the window at each k
            return None
        raise
    return MeshBands(energies, placed @ rotation, kpoints)


def _from_raw_projections(seed: Seed, path: Path, energies: np.ndarray, asked: Window | None) -> MeshBands:
    raw, win = read_amn(path), seed.win
    _check_shape(seed, path, raw, energies)
    size = int(win.number("num_wann") or raw.shape[-1])
    if not 0 < size <= raw.shape[-1]:
        raise InputError(f"{path}: holds {raw.shape[-1]} projections, but {win.path} has num_wann = {size}")
    raw = raw[..., selected(win, raw.shape[-1], size)]
    # Wannier90 applies its window only when there are bands to spare.
    window = asked or (energies.shape[1] > size and read_window(win, seed.file(".wout"))) or Window()
    inside = (energies >= window.low) & (energies <= window.high)
    remedy = "widen it with window = [low, high] or choose better projections"
    projectors = orthonormalised(raw * inside[..., None], f"{path}: in the energy window", remedy)

    span = "all the bands" if inside.all() else f"the window from {window.low:g} to {window.high:g} eV"
    note = f"{path}: the orbitals are these projections, orthonormalised in {span}"
    iterations = [win.number(key) for key in ("num_iter", "dis_num_iter")[: 1 + (energies.shape[1] > size)]]
    if any(count != 0 for count in iterations) or win.number("dis_froz_max") is not None:
        note += "; for Wannier90's own functions, run it with write_u_matrices = true"
    kpoints = win.kpoints()
    if kpoints is not None and len(kpoints) != len(energies):
        raise InputError(f"{win.path}: lists {len(kpoints)} k-points, but {path.name} has {len(energies)}")
    return MeshBands(energies, projectors, kpoints, raw=True, notes=(note,))


def _checked(seed: Seed, path: Path, bands: MeshBands) -> MeshBands:
    _check_unitary(path, bands.projectors)
    known = _known_hamiltonian(seed, bands.kpoints, bands.projectors.shape[-1])
    if known is not None and (error := disagreement(bands.hamiltonian, known)) > AGREEMENT:
        raise InputError(
            f"{path}: with {Path(seed.name).name}.eig it misses the Hamiltonian in {_hopping_file(seed)} by "
            f"{error:.2g} eV; the files are not from one run of Wannier90"
        )
    return bands


def _known_hamiltonian(seed: Seed, kpoints: np.ndarray | None, size: int) -> np.ndarray | None:
    hopping = seed.hopping_on_mesh
    if hopping and hopping.size != size:
        raise InputError(
            f"{_hopping_file(seed)}: has {hopping.size} Wannier functions and the U matrices have {size}; "
            "the files are not from one run of Wannier90"
        )
    return hopping.on(kpoints)[0] if hopping and kpoints is not None else None


def _hopping_file(seed: Seed) -> Path | None:
    return seed.file("_hr.dat") or seed.file("_tb.dat")


def _check_shape(seed: Seed, path: Path, matrices: np.ndarray, energies: np.ndarray) -> None:
    if matrices.shape[:2] != energies.shape:
        raise InputError(
            f"{seed.file('.eig')}: has {len(energies)} k-points and {energies.shape[1]} bands, "
            f"but {path.name} "
            f"has {len(matrices)} and {matrices.shape[1]}; one is truncated or from another run"
        )


def _check_unitary(path: Path, matrices: np.ndarray) -> None:
    errors = overlap_error(matrices)
    if errors.max() > _UNITARY:
        raise InputError(
            f"{path}: at k-point {errors.argmax() + 1} the columns miss being orthonormal by "
            f"{errors.max():.2g}; the file is damaged"
        )


def _nothing_to_read(seed: Seed) -> InputError:
    missing = "no _u.mat, .chk or .amn" if seed.file(".eig") else "no .eig"
    rerun = "run Wannier90 with write_u_matrices = true and keep .eig"
    if _hopping_file(seed):
        remedy = f"set kmesh, such as [8, 8, 8], to interpolate the Hamiltonian, or {rerun}"
    else:
        remedy = f"{rerun}, or with write_hr = true and set kmesh"
    return InputError(f"{seed.name}: has {missing}, so the DFT mesh cannot be read; {remedy}")
