"""What the charge loop does when the lowest phase depends on the density.

Each of two phases may make a density at which the other is lower. A loop that always takes the lowest then
never ends. Only their self-consistent energies can decide, so each is followed to its own density in turn.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf

import numpy as np

from ldag import Solution

Phase = tuple[tuple[str, int], ...]  # for each shell its phase, and how many of its orbitals are itinerant

PATIENCE = 20  # steps that a phase gets to settle in
_ITINERANT_Z = 1e-3


@dataclass
class RivalPhases:
    """Watches the converged solutions of a loop, and says where each next step starts."""

    start: Solution | None = None
    _changes: int = 0
    _latest: dict[Phase, Solution] = field(default_factory=dict)
    _followed: Phase | None = None
    _steps: int = 0  # on the followed phase
    _energies: dict[Phase, float] = field(default_factory=dict)  # self-consistent; inf if it has none

    @property
    def following(self) -> bool:
        return self._followed is not None

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self.following:
            return ()
        outcomes = ", ".join(
            "/".join(dict.fromkeys(name for name, _ in phase))
            + (f" {energy:.6f} eV" if (energy := self._energies.get(phase, inf)) < inf else " did not settle")
            for phase in self._latest
        )
        return (f"phases compete, so each was followed to its own density and total energy: {outcomes}",)

    def is_final(self, solution: Solution, energy: float, settled: bool) -> bool:
        """Take one step's solution and total energy, and whether its density has `settled`."""
        phase = _phase(solution)
        self._changes += self.start is not None and phase != _phase(self.start)
        self.start = self._latest[phase] = solution
        if self._followed is None:
            self._followed = phase if self._changes >= 2 and not settled else None
            return settled
        self._steps += 1
        if phase != self._followed or self._steps > PATIENCE:
            self._energies[self._followed] = inf
        elif not settled:
            return False
        if settled:
            self._energies[phase] = energy
        self._followed, self._steps = self._next(), 0
        self.start = self._latest[self._followed]
        return settled and self._followed == phase

    def _next(self) -> Phase:
        """One that has not had its turn, or else the lowest, with minima before saddles."""

        def rank(phase: Phase) -> tuple[bool, bool, bool, float]:
            energy = self._energies.get(phase, -inf)
            return energy > -inf, energy == inf, not self._latest[phase].stable, energy

        return min(self._latest, key=rank)


def _phase(solution: Solution) -> Phase:
    return tuple(
        (shell.phase, int((np.linalg.svd(shell.R, compute_uv=False) ** 2 > _ITINERANT_Z).sum()))
        for shell in solution.shells
    )
