"""Which of several self-consistent states the charge loop returns.

Each of two phases may make a density at which the other is lower, so only their own self-consistent energies
can decide. A rival's energy on the settled state's bands leaves out the Hartree cost of its own density, and
so bounds its self-consistent energy from below: one that is higher even there needs no steps of its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ldag import Bands, InputError, Solution
from ldag.solution import OtherPhase
from ldag.workflows.loop.gutzwiller_step import (
    SAME_VALENCE,
    Densities,
    GutzwillerStep,
    counts_of,
    densities_of,
    keeps_valences,
    traces,
    with_counts,
)

# For each shell: its phase, its itinerant orbitals, its valence, and twice its spin, ordered or not.
Kind = tuple[tuple[str, int, int, int, bool], ...]

PATIENCE = 25  # steps that a rival gets to settle in
_CAUTIOUS = 0.5  # Rivals are sought with this share of the screening, which is less than any crystal's.
_ITINERANT_Z = 1e-3
_ORDERED_MOMENT = 0.02  # μB
_WHOLE = 0.02  # electrons. This close to a whole count, V_dc shifts a rival by a few meV at most.
_SAME_ENERGY = 1e-5  # eV, on the same bands
_MEV = 1e-3  # eV: the same for two self-consistent densities
# A rival has lost when it lies this many times higher than its energy has moved in three steps, or has come
# this many times closer to the settled state.
_CLEARLY = 5


@dataclass(frozen=True, eq=False)
class Settled:
    """A self-consistent state."""

    solution: Solution
    step: int  # its index among the loop's steps
    energy: float  # the crystal's total
    bookmark: Any  # the engine's
    is_saddle: bool = False


@dataclass
class RivalPhases:
    """The states that have settled, and the rivals that have had their turn."""

    settled: dict[tuple[object, ...], Settled] = field(default_factory=dict)
    _tried: set[Kind] = field(default_factory=set)
    _lost: list[OtherPhase] = field(default_factory=list)  # clearly higher before they had settled
    _undecided: list[str] = field(default_factory=list)
    _rival: Solution | None = None
    _energies: list[float] = field(default_factory=list)  # of its steps

    @property
    def best(self) -> Settled | None:
        """Minima come before states that are only stationary."""
        return min(self.settled.values(), key=lambda s: (not s.solution.stable, s.energy), default=None)

    def settle(
        self, state: Settled, step: GutzwillerStep, bands: Bands, held: Densities | None
    ) -> tuple[Solution, Densities] | None:
        """Keep a state, and search its bands for a rival whose turn it is, with the densities to hold."""
        self._rival, solution = None, state.solution
        held = held or densities_of(solution)
        if not step.may_change_branch:
            self._keep(state)
            return None
        found = _search(replace(step, screening=_CAUTIOUS * step.screening), bands, held, solution)
        # Only a search can tell whether localised orbitals stay so, and it may need all of the screening.
        needs_verdict = not (solution.stable or _is_same(found, solution)) and step.screening
        self._keep(_judged(state, _search(step, bands, held, solution) if needs_verdict else found))
        for rival, counts in _lower_states(found, step, bands, held, solution):
            if self._admits(rival, solution):
                return rival, with_counts(densities_of(rival), counts)
        return None

    def has_lost(self, solution: Solution, energy: float) -> bool:
        """Take a step that has not settled, and say whether it ends a rival's turn."""
        best = self.best
        if best is None or best.is_saddle or self._rival is None:
            return False
        self._energies.append(energy)
        recent = self._energies[-3:]
        has_changed = _phases(solution) != _phases(self._rival) and self._has_settled(solution)
        has_come_back = _distance(solution, best.solution) < _distance(self._rival, best.solution) / _CLEARLY
        if solution.converged and (has_changed or has_come_back):
            return True  # It does not survive its own density.
        if (
            solution.converged
            and len(recent) == 3
            and energy - best.energy > _CLEARLY * np.ptp(recent) + _MEV
        ):
            self._lost.append(_other_phase(solution, energy))
            return True
        return len(self._energies) >= PATIENCE and self.abandon()

    def abandon(self) -> bool:
        """End a rival's turn without a verdict."""
        if self._rival is not None:
            self._undecided.append(_name(_phases(self._rival)))
            self._rival = None
        return True

    def others(self) -> tuple[OtherPhase, ...]:
        """With the crystal's energies: at their own density if they had a turn, else at the best one's."""
        best = self.best
        assert best
        minima = (state for state in self.settled.values() if state is not best and not state.is_saddle)
        own = [_other_phase(state.solution, state.energy) for state in minima] + self._lost
        shift = best.energy - best.solution.energy.total
        frozen = [
            replace(other, total_energy=other.total_energy + shift)
            for other in best.solution.other_phases
            if not any(other.phases == known.phases for known in own)
        ]
        return (*own, *frozen)

    def warnings(self) -> Iterator[str]:
        minima = (state for state in self.settled.values() if not state.is_saddle)
        outcomes = [f"{_name(_phases(state.solution))} {state.energy:.4f} eV" for state in minima]
        outcomes += [f"{_name(lost.phases)} about {lost.total_energy:.2f} eV" for lost in self._lost]
        if len(outcomes) > 1:
            listed = ", ".join(outcomes)
            yield f"phases compete, so each was followed to its own density and total energy: {listed}"
        for name in self._undecided:
            yield (
                f"a rival state ({name}) may lie lower than this one: it does on frozen bands, and its own "
                "density did not settle"
            )
        for state in self.settled.values():
            if self.best and state.energy < self.best.energy - _MEV:
                yield (
                    f"a state that was not found to be a minimum ({_name(_phases(state.solution))}) settled "
                    f"{self.best.energy - state.energy:.3f} eV lower, so this one may not be the lowest"
                )
        if self.best and self.best.is_saddle:
            yield "the density has settled on a saddle of the energy, and no minimum was found that settles"

    def _keep(self, state: Settled) -> None:
        """Of two minima of one kind the lower stays, and of two equal ones the later."""
        kind = (*kind_of(state.solution), state.solution.stable)
        if kind not in self.settled or state.energy < self.settled[kind].energy + _MEV:
            self.settled[kind] = state

    def _admits(self, rival: Solution, holder: Solution) -> bool:
        """Start the turn of a state that undercuts the `holder` of the density, if it has not had one."""
        is_known = _phases(rival) != _phases(holder) and self._has_settled(rival)
        if not rival.converged or is_known or kind_of(rival) in self._tried:
            return False
        self._tried.add(kind_of(rival))
        self._rival, self._energies = rival, []
        return True

    def _has_settled(self, solution: Solution) -> bool:
        minima = (state.solution for state in self.settled.values() if not state.is_saddle)
        return _phases(solution) in map(_phases, minima)


def _search(step: GutzwillerStep, bands: Bands, held: Densities, start: Solution) -> Solution:
    """A search that is refused, since some valence outgrows the memory, has found nothing new."""
    try:
        return step.lowest(bands, held, start)
    except InputError:
        return start


def _judged(state: Settled, found: Solution) -> Settled:
    """A state with what a search on its bands has learnt of it."""
    stable = state.solution.stable
    if not _is_same(found, state.solution) or (stable and not found.stable):
        return replace(state, is_saddle=not stable)
    # Localised orbitals that only the smearing holds are not stable, but nothing lies below them.
    return replace(state, solution=found, is_saddle=not found.stable and set(_phases(found)) == {"metal"})


def _lower_states(
    found: Solution, step: GutzwillerStep, bands: Bands, held: Densities, solution: Solution
) -> Iterator[tuple[Solution, np.ndarray]]:
    """Those that may end below a settled `solution`, `found` first, with the counts of their V_dc."""
    if not _is_same(found, solution) and (_undercuts(found, solution) or not solution.stable):
        yield found, traces(held)
    for counts in _counts_towards_rivals(solution) if step.curvatures.any() else ():
        other = _search(step, bands, with_counts(held, counts), solution)
        is_rival = _phases(other) != _phases(solution) and keeps_valences(other, counts_of(solution))
        # At its own V_dc, and with no Hartree energy to pay, it would lie this much lower.
        gain = step.curvatures @ (counts_of(other) - counts) ** 2 / 2
        if is_rival and other.stable and other.energy.total - gain < solution.energy.total:
            yield other, counts


def _counts_towards_rivals(solution: Solution) -> Iterator[np.ndarray]:
    """Each phase is favoured by its own V_dc, so two meet on equal terms halfway between their counts.

    A metal's rival is the Mott state of the nearest whole count. That of a Mott state may lie on either side.
    """
    counts = counts_of(solution)
    if abs(counts.round() - counts).max() > _WHOLE:
        yield (counts + counts.round()) / 2
    if (localised := np.array(_phases(solution)) != "metal").any():
        yield counts + localised * SAME_VALENCE / 2
        yield counts - localised * SAME_VALENCE / 2


def kind_of(solution: Solution) -> Kind:
    return tuple(
        (
            shell.phase,
            int((np.linalg.svd(shell.R, compute_uv=False) ** 2 > _ITINERANT_Z).sum()),
            round(shell.electrons),
            round(np.sqrt(1 + 4 * shell.spin_squared) - 1),
            bool(np.linalg.norm(shell.moment) > _ORDERED_MOMENT),
        )
        for shell in solution.shells
    )


def _is_same(found: Solution, solution: Solution) -> bool:
    is_close = abs(found.energy.free - solution.energy.free) < _SAME_ENERGY
    return found.converged and is_close and _phases(found) == _phases(solution)


def _distance(first: Solution, second: Solution) -> float:
    pairs = zip(first.shells, second.shells, strict=True)
    return max(max(abs(a.density - b.density).max(), abs(a.Z - b.Z).max()) for a, b in pairs)


def _undercuts(rival: Solution, holder: Solution) -> bool:
    """Between phases E decides, as in the solver, since the entropy of a flat band is spurious."""
    if _phases(rival) == _phases(holder):
        return rival.energy.free < holder.energy.free - _SAME_ENERGY
    return rival.energy.total < holder.energy.total - _SAME_ENERGY


def _phases(solution: Solution) -> tuple[str, ...]:
    return tuple(shell.phase for shell in solution.shells)


def _name(phases: Sequence[str]) -> str:
    return "/".join(dict.fromkeys(phases))


def _other_phase(solution: Solution, energy: float) -> OtherPhase:
    return OtherPhase(
        _phases(solution), energy, min(float(shell.Z.min()) for shell in solution.shells), solution.gap
    )
