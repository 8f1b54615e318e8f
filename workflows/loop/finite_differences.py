"""Forces and stress as central differences of the self-consistent free energy.

Both have the symmetry of the crystal, so only the displacements and strains that keep it are tried.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ldag.interfaces.structures.structure import Operation

if TYPE_CHECKING:
    from ase import Atoms

DISPLACEMENT = 0.01  # Å
STRAIN = 0.01  # Large, because the energy moves in small steps as plane waves cross the cutoff.

FreeEnergy = Callable[["Atoms"], float]


def forces(atoms: Atoms, operations: Sequence[Operation], free_energy: FreeEnergy) -> np.ndarray:
    """−∂F/∂r as [atom, xyz], for two energies per free coordinate of the crystal."""
    identity = np.eye(len(atoms))
    without_drift = identity - 1 / len(atoms)
    averaging = np.mean(
        [np.kron(identity[:, op.images] @ without_drift, op.rotation) for op in operations], axis=0
    )

    def displaced(change: np.ndarray) -> float:
        moved = atoms.copy()
        moved.positions += change.reshape(-1, 3)
        return free_energy(moved)

    return -_gradient(displaced, averaging, DISPLACEMENT).reshape(-1, 3)


def stress(atoms: Atoms, operations: Sequence[Operation], free_energy: FreeEnergy) -> np.ndarray:
    """∂F/∂ε / V in ASE's order xx, yy, zz, yz, xz, xy, for two energies per free parameter of the cell."""
    transposing = np.eye(9).reshape(3, 3, 9).swapaxes(0, 1).reshape(9, 9)
    averaging = np.mean([np.kron(op.rotation, op.rotation) for op in operations], axis=0)

    def strained(change: np.ndarray) -> float:
        deformed = atoms.copy()
        deformed.set_cell(atoms.cell.array @ (np.eye(3) + change.reshape(3, 3)), scale_atoms=True)
        return free_energy(deformed)

    gradient = _gradient(strained, averaging @ (np.eye(9) + transposing) / 2, STRAIN)
    return gradient[[0, 4, 8, 5, 2, 1]] / atoms.cell.volume


def _gradient(energy: Callable[[np.ndarray], float], projector: np.ndarray, step: float) -> np.ndarray:
    """The gradient at zero within the range of `projector`, from steps of this length."""
    from scipy.linalg import qr

    # Pivoting picks directions that each move few atoms, which a plain eigenbasis would mix.
    directions = qr(projector, pivoting=True)[0].T[: round(np.trace(projector))]
    slopes = [(energy(step * direction) - energy(-step * direction)) / (2 * step) for direction in directions]
    return np.array(slopes) @ directions
