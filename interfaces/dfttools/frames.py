"""From an archive's own orbitals to real ones in each site's local frame, with spins alternating.

The interactions assume real orbitals. WIEN2k's and Elk's cubic harmonics carry factors of i, which would flip
the sign of the pair hopping, so those are taken out here.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ldag import InputError
from ldag.arrays import dagger, nearest_unitary
from ldag.atom.harmonics import NAMES, SETS, from_complex, harmonics
from ldag.interfaces.dfttools.archive import Archive, CorrelatedShell
from ldag.interfaces.material import Orbital
from ldag.interfaces.material.projectors import overlap_error
from ldag.interfaces.material.spinors import alternating

_CLOSE = 1e-4  # basis files are often typed with five digits
_VASP_ORDER = ((0,), (2, 0, 1), (4, 2, 0, 1, 3), (6, 4, 2, 0, 1, 3, 5))  # m = −l … l, among Wannier90's


@dataclass(frozen=True, eq=False)
class Frame:
    matrix: np.ndarray  # [row of proj_mat, column]: S becomes S @ matrix
    orbitals: tuple[Orbital, ...]
    remarks: tuple[str, ...]


def read_frame(archive: Archive, index: int, levels: np.ndarray, spinor_order: str | None) -> Frame:
    """The frame of one shell, whose local `levels` are given in the rows of `proj_mat`."""
    shell, spins = archive.shells[index], 1 + archive.spinors
    name = f"{archive.root.path}, shell {index + 1}"
    rotation, reversed_ = _local_rotation(archive, index)
    basis = _from_transformation(archive, index, reversed_) if archive.code in ("wien2k", "elk") else None
    known, remarks = True, []
    if basis is None:
        spatial, assumption = _by_convention(archive.code, shell.l, shell.size // spins)
        known, remarks = spatial is not None, [assumption] if assumption else []
        basis = np.zeros((spins * (shell.size // spins if spatial is None else len(spatial)), shell.size))
        order = "up-first" if archive.code in ("wien2k", "elk") else spinor_order
        columns = alternating(shell.size, order, name) if archive.spinors else np.arange(shell.size)
        basis[:, columns] = np.kron(
            np.eye(shell.size // spins) if spatial is None else spatial, np.eye(spins)
        )
        # Here the rows of proj_mat are the Wannier functions, and rot_mat merely diagonalises their levels.
        if archive.code == "w90" and (archive.spinors or np.abs(levels.imag).max() < 1e-3):
            basis = basis @ rotation

    real = _rephased(basis, spins)
    if real is None:
        real = _real_span(basis, spins)
        remarks.append(
            "its local orbitals are complex or mix the spins; results are given in real orbitals instead"
        )
    if real is None and archive.spinors:
        raise InputError(
            f"{name}: holds only some spin-orbit states of its orbitals, such as one j; "
            "convert again with both spins of every orbital"
        )
    if real is None:
        real, remarks[-1] = basis, 'its orbitals are complex, so only interaction = "slater" suits them'
    labels = tuple(_label(shell, place, column if known else None) for place, column in enumerate(real.T))
    return Frame(rotation @ dagger(basis) @ np.kron(real, np.eye(spins)), labels, tuple(remarks))


def _local_rotation(archive: Archive, index: int) -> tuple[np.ndarray, bool]:
    """DFTTools takes a matrix A to rot† A rot, or to rot† A* rot where time is reversed.

    No change of basis conjugates A. But conj(rot) gives the conjugate of that result: the same frame, turned
    half round y.
    """
    size, count = archive.shells[index].size, len(archive.shells)
    if not archive.flag("use_rotations"):
        return np.eye(size), False
    entry = archive.data["rot_mat"].members(count)[index]
    rotation = unitary(entry.array(size, size, kind=complex))
    if rotation is None:
        raise entry.error("is not unitary")
    reversed_ = "rot_mat_time_inv" in archive.data and archive.data["rot_mat_time_inv"].integers(count)[index]
    return (rotation.conj(), True) if reversed_ else (rotation, False)


def unitary(matrix: np.ndarray) -> np.ndarray | None:
    """The matrix with its rounding taken out; None if its columns are not orthonormal."""
    return None if overlap_error(matrix) > 100 * _CLOSE else nearest_unitary(matrix)


def _from_transformation(archive: Archive, index: int, reversed_: bool) -> np.ndarray | None:
    """The local orbitals as columns over real harmonics × spin, from T[a, m] = ⟨a|lm⟩, up states first."""
    shell, data, spins = archive.shells[index], archive.data, 1 + archive.spinors
    if shell.l > 3 or "T" not in data:
        return None
    full, matrices = spins * (2 * shell.l + 1), data["T"].members()
    kind = data["corr_to_inequiv"].integers(len(archive.shells))[index] if "corr_to_inequiv" in data else 0
    place = index if len(matrices) == len(archive.shells) else kind  # Elk stores one for every shell
    if not 0 <= place < len(matrices) or kind < 0:
        raise data["T"].error(f"has no matrix for shell {index + 1}")
    rows = np.arange(full)
    if shell.size != full:
        parts = data["dim_reps"].members()[kind : kind + 1]
        sizes = parts[0].integers() if parts and parts[0].keys() else []
        if not 0 < shell.part <= len(sizes) or sizes[shell.part - 1] != shell.size or sum(sizes) != full:
            return None
        rows = rows[sum(sizes[: shell.part - 1]) :][: shell.size]
        if archive.spinors and archive.code == "elk":  # the same orbitals in each spin's half of T
            rows = np.concatenate([rows[::2] // 2, rows[::2] // 2 + full // 2])
    chosen = matrices[place].array(full, full, kind=complex)[rows]
    over_complex = unitary(chosen.T if reversed_ else dagger(chosen)) if len(rows) == shell.size else None
    if over_complex is None:
        return None
    over_real = dagger(from_complex(shell.l)) @ over_complex.reshape(spins, -1, shell.size)
    return over_real.swapaxes(0, 1).reshape(full, shell.size)


def _by_convention(code: str, l: int, size: int) -> tuple[np.ndarray | None, str]:
    """The orbitals of a shell that the archive does not describe, and what had to be assumed."""
    if l <= 3 and size == 2 * l + 1 and code == "vasp":
        return np.eye(size)[:, _VASP_ORDER[l]], ""
    if l <= 3 and size == 2 * l + 1:
        assumption = f"the archive does not name its orbitals; they are taken as {', '.join(NAMES[l])}"
        return np.eye(size), assumption if l > 1 else ""  # any order gives s and p the same interaction
    if l == 2 and size in (2, 3):
        part = "t2g" if size == 3 else "eg"
        names = ("dxy", "dyz", "dxz") if (code, part) == ("vasp", "t2g") else SETS[part]
        return harmonics(
            names
        ), f"its {size} d orbitals are taken as {part}, which matters only for Slater and spin-orbit terms"
    return None, ""


def _rephased(basis: np.ndarray, spins: int) -> np.ndarray | None:
    """The archive's own orbitals, if each is real up to a phase and comes with both spins."""
    up = basis[::spins]
    up = up[:, np.linalg.norm(up, axis=0) > 1 - _CLOSE**2 * 10]
    largest = up[(np.abs(up) + 1e-6 * np.arange(len(up))[::-1, None]).argmax(axis=0), np.arange(up.shape[1])]
    orbitals = up * np.abs(largest) / largest
    if spins * up.shape[1] != basis.shape[1] or np.abs(orbitals.imag).max() > _CLOSE:
        return None
    return _if_same_span(orbitals.real, basis, spins)


def _real_span(basis: np.ndarray, spins: int) -> np.ndarray | None:
    """Real orbitals that span the same space: plain harmonics where those do."""
    projector = (basis[::spins] @ dagger(basis[::spins])).real
    size = basis.shape[1] // spins
    plain = np.eye(len(projector))[:, np.diag(projector) > 1 - _CLOSE]
    return _if_same_span(
        plain if plain.shape[1] == size else np.linalg.eigh(projector)[1][:, -size:], basis, spins
    )


def _if_same_span(orbitals: np.ndarray, basis: np.ndarray, spins: int) -> np.ndarray | None:
    return (
        unitary(orbitals)
        if overlap_error(dagger(basis) @ np.kron(orbitals, np.eye(spins))) < _CLOSE
        else None
    )


def _label(shell: CorrelatedShell, place: int, harmonic: np.ndarray | None) -> Orbital:
    site, aliases = f"atom{shell.atom}", (f"sort{shell.sort}",)
    if harmonic is None:
        return Orbital(site, f"orbital{place + 1}", shell.l if shell.l <= 3 else None, None, aliases)
    parts = {name for name, part in zip(NAMES[shell.l], harmonic, strict=True) if abs(part) > 0.05}
    within = (name for name in ("t2g", "eg", *"spdf") if parts <= set(SETS[name]))
    return Orbital(site, parts.pop() if len(parts) == 1 else next(within), shell.l, harmonic, aliases)
