"""The symmetry operations that complete an archive's irreducible mesh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ldag import Wedge
from ldag.arrays import dagger
from ldag.interfaces.dfttools.archive import Archive
from ldag.interfaces.dfttools.frames import unitary
from ldag.interfaces.hdf5.nodes import Node


def read_wedge(archive: Archive, frame: np.ndarray, real_orbitals: bool) -> tuple[Wedge | None, list[str]]:
    """The operations on the columns S @ frame, and warnings."""
    path = archive.root.path
    if not archive.flag("symm_op"):
        if np.ptp(archive.weights) < 1e-3 * archive.weights.max():
            return None, []
        return None, [
            f"{path}: the k-points have unequal weights but there are no symmetry operations; if the mesh is "
            "an irreducible wedge the results are wrong, and the DFT run needs the full zone (in VASP, "
            "ISYM = -1)"
        ]
    group = archive.root["dft_symmcorr_input"]
    operations = group["mat"].members()
    reversed_ = np.array(group["time_inv"].integers(len(operations)), bool)
    rotations = np.zeros((len(operations), *frame.shape), complex)
    for rotation, operation, permutation in zip(
        rotations, operations, group["perm"].members(len(operations)), strict=True
    ):
        blocks = operation.members(len(archive.shells))
        for shell, image, entry in zip(archive.shells, _images(archive, permutation), blocks, strict=True):
            if (block := unitary(entry.array(shell.size, shell.size, kind=complex))) is None:
                raise entry.error("is not unitary")
            rotation[archive.shells[image].columns, shell.columns] = block
    rotations = dagger(frame) @ rotations @ np.where(reversed_[:, None, None], frame.conj(), frame)
    if archive.spinors or not real_orbitals:
        return Wedge(rotations, reversed_), []

    if not all(_is_real(rotation[:, shell.columns]) for rotation in rotations for shell in archive.shells):
        return Wedge(rotations, reversed_), [
            f"{path}: its symmetry operations do not fit the orbitals that T describes, "
            "so the labels and the interaction may be wrong"
        ]
    # Without spin-orbit coupling WIEN2k also folds −k onto k, which the stored operations leave out.
    return Wedge(np.vstack([rotations, rotations]), np.concatenate([reversed_, ~reversed_])), []


def _images(archive: Archive, permutation: Node) -> list[int]:
    """The shell that each shell is carried to."""
    atoms = dict(enumerate(permutation.integers(), start=1))
    kinds = [replace(shell, columns=slice(0)) for shell in archive.shells]
    moved = [replace(shell, atom=atoms.get(shell.atom, -1)) for shell in kinds]
    images = [kinds.index(shell) for shell in moved if shell in kinds]
    if len(set(images)) != len(kinds):
        raise permutation.error("carries a correlated shell to an atom that has none like it")
    return images


def _is_real(block: np.ndarray) -> bool:
    """Up to one phase, as any rotation of real orbitals is."""
    return bool(abs(abs(np.sum(block * block)) - block.shape[1]) < 1e-3)
