"""How far a solution may be from that on an infinite mesh."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from ldag import Solution

_PARTLY_FILLED = 0.005  # n(1 − n). Z of an orbital that is emptier or fuller hardly enters any energy
_NO_MOMENT = 1e-6


@dataclass(frozen=True)
class MeshErrors:
    Z: float
    occupations: float
    energy: float  # for each shell, in eV
    density_of_states: float  # as a share of itself
    moment: float  # of one shell, or the cell's for each shell, in μB

    def within(self, factor: float) -> bool:
        """Whether each is at most this many times its aim."""
        return bool((np.array(astuple(self)) <= factor * np.array(astuple(AIMS))).all())

    def __str__(self) -> str:
        moment = f", moments to {self.moment:.3f} muB" if self.moment > _NO_MOMENT else ""
        return (
            f"Z to {self.Z:.4f}, occupations to {self.occupations:.4f}, the energy to {self.energy:.4f} eV "
            f"a shell, the density of states to {self.density_of_states:.1%}{moment}"
        )


AIMS = MeshErrors(Z=0.002, occupations=0.002, energy=0.002, density_of_states=0.03, moment=0.01)


def errors_of(solution: Solution, coarser: Sequence[Solution]) -> MeshErrors | None:
    """The change since the last mesh, or half that since the one before it if that is more.

    The error oscillates with the mesh, so two meshes alone can agree by chance.
    """
    changes = [_change(solution, other) / age for age, other in enumerate(coarser[:-3:-1], start=1)]
    return MeshErrors(*np.max(changes, axis=0).tolist()) if changes else None


def _change(new: Solution, old: Solution) -> np.ndarray:
    Z = occupations = 0.0
    moment = abs(np.linalg.norm(new.moment) - np.linalg.norm(old.moment)) / len(new.shells)
    for shell, before in zip(new.shells, old.shells, strict=True):
        counts = shell.occupations * (1 - shell.occupations) > _PARTLY_FILLED
        Z = max(Z, np.abs(shell.Z - before.Z).max(where=counts, initial=0.0))
        occupations = max(occupations, np.abs(shell.occupations - before.occupations).max())
        moment = max(moment, abs(np.linalg.norm(shell.moment) - np.linalg.norm(before.moment)))
    energy = abs(new.energy.total - old.energy.total) / len(new.shells)
    densities = new.density_of_states, old.density_of_states
    return np.array([Z, occupations, energy, np.ptp(densities) / max(*densities, 1e-300), moment])
