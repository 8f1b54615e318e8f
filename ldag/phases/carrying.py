"""States that go on into a wider cut without another search, whose descents would be slow there."""

from dataclasses import dataclass, replace

import numpy as np

from ldag.phases.descent import Descent
from ldag.phases.freezing import frozen_at
from ldag.phases.localisation import mott_shells_resist
from ldag.phases.ranking import ranked
from ldag.phases.replacements import as_band_insulator, without_penalty
from ldag.phases.restart import remembered, restarted
from ldag.phases.state import State
from ldag.solution import Start
from ldag.system.problem import Problem

LITTLE = 0.05  # an estimated error of Z that leaves the state what it is
DEEP = 2.0  # A Mott state that resists so many times its hopping is far from any metal.


@dataclass(frozen=True, eq=False)
class Carried:
    """What a state takes along."""

    counts: dict[int, int]  # of its Mott shells, by site
    start: Start | None  # of the others
    was_reached: bool
    is_band_insulator: bool

    @classmethod
    def of(cls, state: State) -> "Carried | None":
        """Unless it is no plain minimum, or lacks so much that a wider cut may hold another."""
        outcome, counts = state.outcome, {i: atom.electrons for i, atom in state.problem.mott.items()}
        is_minimum = state.converged and (outcome is None or outcome.stable) and not state.at_fixed_potentials
        if not is_minimum or (outcome and not lacks_little(state)):
            return None
        return cls(counts, start_from(state) if outcome else None, state.was_reached, state.is_band_insulator)

    def solved(self, problem: Problem, descend: Descent) -> State | None:
        """None if it is no minimum here, or if a descent might no longer end in its Mott shells."""
        if (frozen := frozen_at(problem, self.counts)) is None:
            return None
        if not (found := descend(frozen, restarted(frozen, self.start) if self.start else None)):
            return None
        state = replace(found[0], was_reached=self.was_reached)
        state = as_band_insulator(state) if self.is_band_insulator else state
        if self.counts and self.was_reached and not (state.is_minimum and mott_shells_resist(frozen, DEEP)):
            return None
        return state if state.converged and not state.is_saddle else None


def carried_over(problem: Problem, found: list[Carried | None], descend: Descent) -> list[State]:
    """All these states, the best first. Or else none."""
    if None in found:
        return []
    states, descend = [], replace(descend, stage="wider cut")
    for earlier in filter(None, found):
        if (state := earlier.solved(problem, descend)) is None:
            return []
        states.append(state)
    best, *others = ranked(states)
    return [*(without_penalty(best, descend) or [best]), *others]


def lacks_little(state: State) -> bool:
    return all(own.error < LITTLE for own in state.left_out.values())


def start_from(state: State) -> Start:
    problem, system = state.problem, state.problem.system
    assert state.point is not None
    R = [system.spin.channels(np.eye(2 * len(shell.orbitals))) for shell in system.shells]
    shifts = [0 * own for own in R]
    for one, site in state.itinerant:
        shift = problem.levels(one, state.point.lattice.z) - one.site.levels
        for member, *own in zip(one.site.members, *map(one.site.spread, (site.R, shift)), strict=True):
            R[member], shifts[member] = map(system.spin.channels, own)
    start = Start(tuple(R), tuple(shifts))
    object.__setattr__(start, "_amplitudes", remembered(state))
    return start
