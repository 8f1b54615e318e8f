"""Keeping the charge loop on one branch of solutions, for as long as that is a minimum."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ldag import Bands, Solution
from ldag.interfaces.engine import MixingEngine
from ldag.workflows.loop.gutzwiller_step import (
    Densities,
    GutzwillerStep,
    densities_of,
    keeps_valences,
    traces,
)
from ldag.workflows.loop.rival_phases import kind_of

_JUMP = 0.1  # electrons in one orbital. A solution that differs more from the last is on another branch.
_STEADY_STEPS, _STILL = 5, 0.99  # A drift that keeps this share of its size for this long is not converging.
_LEAP, _LONGEST_LEAP = 5, 0.15  # how far they are then moved on: in such drifts, and at most in electrons
_MOST_CHANGES = 2  # of phase before the density settles. After that, each phase may be undoing the other.


@dataclass
class Branch:
    """The solution that the loop follows, and the shells' densities that it is solved around."""

    step: GutzwillerStep
    mixer: MixingEngine | None
    start: Any
    is_new: bool  # whether the next step is the first, which searches among phases
    held: Densities | None = None
    _last: Densities | None = None  # the last solution's
    _changes: int = 0
    _drifts: list[Densities] = field(default_factory=list)  # since the mixer last began

    def advance(self, bands: Bands) -> tuple[Solution, float]:
        """Solve on the next bands. Also returns by how many electrons that differs from what was held."""
        solution = self._solve(bands)
        densities = densities_of(solution)
        if self.mixer:
            self._drifts.append(tuple(a - b for a, b in zip(densities, self.held or densities, strict=True)))
            if self._mixed() is None:
                self.mixer.start_shell_densities(self.held or densities)
            self.mixer.offer_shell_densities(densities)
        self.start, self._last, self.is_new = solution, densities, False
        return solution, self.step.drift(self.held or densities, densities)

    def switch(self, solution: Solution, held: Densities) -> None:
        """Go on from another solution, which was found around these densities."""
        self.start, self._last, self._changes = solution, densities_of(solution), 0
        self._restart_mixer(held)

    def _restart_mixer(self, held: Densities) -> None:
        self._drifts = []
        if self.mixer:
            self.mixer.start_shell_densities(held)

    def _past_plateau(self, held: Densities) -> Densities:
        """A mixer seeks a small residual, and lingers where the energy is nearly flat without a minimum.

        The drift points downhill, so where it keeps its direction and size the loop leaps along it.
        """
        recent = self._drifts[-_STEADY_STEPS:]
        if len(recent) < _STEADY_STEPS:
            return held
        drifts = np.array([np.concatenate([part.ravel() for part in drift]) for drift in recent])
        mean = drifts.mean(axis=0)
        along = drifts @ mean
        if along.min() <= mean @ mean / 2 or along[-1] < _STILL * along[0]:
            return held
        means = tuple(np.mean(parts, axis=0) for parts in zip(*recent, strict=True))
        size = max(abs(mean).max(), abs(traces(means)).max())
        factor = min(_LEAP, _LONGEST_LEAP / size)
        self._restart_mixer(held := tuple(a + factor * b for a, b in zip(held, means, strict=True)))
        return held

    def _mixed(self) -> Densities | None:
        mixed = self.mixer.shell_densities if self.mixer else None
        sizes = [len(shell.orbitals) for shell in self.step.shells]
        return mixed if mixed and list(map(len, mixed)) == sizes else None

    def _solve(self, bands: Bands) -> Solution:
        step, start = self.step, self.start
        if mixed := self._mixed():
            self.held = self._past_plateau(mixed)
        elif self._last:
            # Counts that lag behind the density slow its mixer, so let them move at once where that is safe.
            if step.curvatures.any() and (found := step.unscreened(bands, traces(self._last), start)):
                self.held = None
                return found
            self.held = self._last
        elif isinstance(start, Solution) and len(start.shells) == len(step.shells):
            self.held = densities_of(start)
        else:  # In the middle of a loop the bare bands tell nothing of the shells.
            self.held = step.bare_densities(bands) if self.is_new else None

        if self.is_new or start is None or not step.may_change_branch:
            return step.lowest(bands, self.held, start)
        followed, near = step.followed(bands, self.held, start), self._last or self.held
        goes_on = followed.converged and (near is None or keeps_valences(followed, traces(near)))
        # Whether localised orbitals resist hopping is for the search to say, once the density is their own.
        is_localised = any(shell.phase != "metal" for shell in followed.shells)
        if goes_on and (followed.stable or is_localised or self._changes >= _MOST_CHANGES):
            return followed
        found = step.lowest(bands, self.held, start)
        self._changes += goes_on and kind_of(found) != kind_of(followed)
        if goes_on and not found.converged:
            return followed
        if self.held and self._last and step.drift(self._last, densities_of(found)) > _JUMP:
            self._restart_mixer(self.held)  # What it has learnt belongs to the other branch.
        return found
