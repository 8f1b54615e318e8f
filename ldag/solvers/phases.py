"""Finding the phases that compete (metal, orbital-selective, Mott) and returning the lowest first."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ldag.arrays import matrix_function
from ldag.atom.spin import Spin
from ldag.errors import InputError
from ldag.lattice.step import fill_to_count
from ldag.local.renormalisation import LOCALISED_Z
from ldag.solution import Start
from ldag.solvers import starts, transfer
from ldag.solvers.freezing import collapsed, frozen_at, hops_between
from ldag.solvers.functional import Point
from ldag.solvers.newton import Outcome, Settings
from ldag.solvers.problem import Problem, Shells
from ldag.solvers.ranking import is_same, ranked
from ldag.solvers.sites import Site, System
from ldag.solvers.state import State, counts_at, mott_density, with_density
from ldag.symmetry.group import reversal

CORRELATED_Z = 0.5  # below this, other minima are looked for

Method = Callable[..., Outcome]  # with the arguments of newton.newton


@dataclass(frozen=True, eq=False)
class Search:
    system: System
    shells: Shells
    method: Method
    settings: Callable[[str, float], Settings]  # for a stage's name, and the energy of its Mott shells

    def lowest(self, start: Start | None) -> list[State]:
        """Every distinct state found, the one of lowest energy first."""
        problem = Problem(self.system, self.shells, {})
        if not problem.slots:
            return self._relax(problem, None, "start")
        if not any(slot.site.interacts for slot in problem.slots) and self.shells.are_unrestricted:
            return self._bare(problem)
        states: list[State] = []
        if start is not None and not _has_localised_orbitals(start):
            first = starts.restarted(problem, start)
            states += (
                self._relax(problem, first, "restart") if first and _keeps_moments(problem, first) else []
            )
        if not states or not states[0].converged or states[0].smallest_Z == 0:
            states += self._relax(problem, starts.from_bands(problem), "start")
        if not states:
            raise InputError("a shell has no room for its electrons: widen its valences, or check electrons")
        states += self._ordered_atoms(problem, states[-1])
        metal = ranked(states)[0]
        if transfer.has_run_away(problem, metal.counts) and (near := self._near_dft(problem, states)):
            return [near[0], *(state for state in ranked(states) if not is_same(state, near[0]))]
        insulators = list(self._mott_candidates(metal))
        undercut = any(state.total_energy < metal.total_energy for state in insulators)
        if metal.outcome is not None and (undercut or not metal.converged or metal.smallest_Z < CORRELATED_Z):
            first = starts.nearly_atomic(metal.problem, metal.outcome.point)
            states += self._relax(metal.problem, first, "atomic start")
        states = [replace(state, was_reached=True) for state in states]
        if not any(state.converged for state in states):
            return ranked(states)  # an insulator cannot be called the lowest while the metal is unknown
        best, *others = ranked(states + [state for state in insulators if state.is_stationary])
        best = (self._band_insulator(best) or self._turned_over(best) or [best])[0]
        return [best, *(state for state in others if not is_same(state, best))]

    def followed(self, start: Start) -> list[State]:
        """The stationary state nearest to `start`, stable or not. Its Mott shells stay Mott."""
        problem, sites = Problem(self.system, self.shells, {}), self.system.sites
        localised = [i for i, site in enumerate(sites) if not np.any(start.R[site.members[0]])]
        frozen = frozen_at(problem, {i: _electrons_of(start, i, sites[i]) for i in localised})
        if frozen is None:
            return self.lowest(None)
        first = starts.restarted(frozen, start) if frozen.slots else None
        nearest = replace(self, method=partial(self.method, descending=False))
        return nearest._relax(frozen, first, "follow") or self.lowest(None)

    def _near_dft(self, problem: Problem, states: list[State]) -> list[State]:
        """The states in which no charge has run between the sites, the best first."""
        steered = replace(self, method=partial(self.method, steer=transfer.at_fixed_potentials))
        held = steered._relax(problem, starts.from_bands(problem), "fixed potentials", 40)
        found = states + [replace(state, at_fixed_potentials=True) for state in held]
        return ranked([s for s in found if s.converged and not transfer.has_run_away(problem, s.counts)])

    def _ordered_atoms(self, problem: Problem, first: State) -> list[State]:
        """Descend from polarised atoms too, if the moments asked for were lost or the metal is heavy.

        A magnetic insulator may need orbital order as well, which the bare bands' fillings do not have.
        """
        if all(slot.site.moment is None for slot in problem.slots):
            return []
        if (
            first.smallest_Z > CORRELATED_Z
            and first.outcome
            and _keeps_moments(first.problem, first.outcome.point)
        ):
            return []
        atoms = frozen_at(problem, {s.index: s.site.nearest_valence for s in problem.slots})
        if atoms is None:
            return []
        densities = {i: starts.ordered(self.system.sites[i], state) for i, state in atoms.mott.items()}
        return self._relax(problem, starts.from_bands(problem, densities), "ordered atoms")

    def _band_insulator(self, state: State) -> list[State]:
        """A Mott state whose atoms are all close to Slater determinants is a band insulator in disguise."""
        sites = self.system.sites
        densities = {i: mott_density(sites[i], mott) for i, mott in state.problem.mott.items()}
        determinants = {i: matrix_function(np.round, density) for i, density in densities.items()}
        if state.problem.slots or any(
            np.linalg.norm(densities[i] - determinants[i], "nuc") > 0.9 for i in densities
        ):
            return []
        problem, limit = Problem(self.system, self.shells, {}), state.total_energy + 1e-7 * self.system.scale
        found = self._relax(problem, starts.from_bands(problem, determinants), "band insulator")
        if found and found[0].converged and not found[0].problem.mott and found[0].total_energy < limit:
            return found
        if hops_between(problem, determinants):
            return []
        filled = {i: with_density(sites[i], mott, determinants[i]) for i, mott in state.problem.mott.items()}
        return [replace(state, problem=replace(state.problem, mott=filled), is_band_insulator=True)]

    def _turned_over(self, state: State) -> list[State]:
        """If the moments ended against the ones asked for, the time-reversed state, where that is as low."""
        asked = (
            (slot.site.moment, site.density) for slot, site in state.itinerant if slot.site.moment is not None
        )
        if not state.converged or sum(np.trace(moment @ density).real for moment, density in asked) > -1e-3:
            return []
        densities = {}
        for slot, site in state.itinerant:
            theta = reversal(Spin.SPINOR, slot.site.group.modes)
            densities[slot.index] = slot.site.group.symmetrised(
                (theta @ site.density.conj() @ theta.T)[None]
            )[0]
        found = self._relax(state.problem, starts.from_bands(state.problem, densities), "turned over")
        limit = state.free_energy + 1e-6 * self.system.scale
        return [one for one in found if one.converged and one.free_energy < limit]

    def _bare(self, problem: Problem) -> list[State]:
        """Without interaction the bands' own state is exact: only a flat band's entropy could lower it."""
        nearest = replace(self, method=partial(self.method, descending=False))
        states = nearest._relax(problem, starts.from_bands(problem), "start")
        return [
            replace(state, outcome=state.outcome and replace(state.outcome, stable=True)) for state in states
        ]

    def _relax(self, problem: Problem, first: Point | None, stage: str, most: int = 10**9) -> list[State]:
        """Go down from a point. A site whose R collapses is taken out as a Mott shell, and the rest go on."""
        if not problem.slots:
            nothing = np.zeros(problem.shape)
            return [State(problem, None, *fill_to_count(problem.lattice, nothing, nothing, self.system.mu))]
        if first is None:
            return []

        def collapses(point: Point) -> bool:
            return bool(counts := collapsed(problem, point)) and frozen_at(problem, counts) is not None

        settings = self.settings(stage, problem.mott_energy)
        settings = replace(settings, interrupt=collapses, max_iterations=min(settings.max_iterations, most))
        outcome = self.method(problem, first, settings)
        frozen = frozen_at(problem, counts) if (counts := collapsed(problem, outcome.point)) else None
        if frozen is None:
            return [State.of(problem, outcome)]
        rest = starts.resumed(frozen, problem, outcome.point) if frozen.slots else None
        return self._relax(frozen, rest, stage) or [State.of(problem, outcome)]

    def _mott_candidates(self, metal: State) -> Iterator[State]:
        """All sites localised, and each strongly correlated one alone, at the nearest whole count."""
        problem, slots = metal.problem, metal.problem.slots
        if metal.outcome is None:
            return
        point = metal.outcome.point
        counts = {i: round(count) for i, count in counts_at(problem, point).items()}
        choices = [counts]
        if len(slots) > 1:
            weak = [
                s.index for s, site in zip(slots, point.sites, strict=True) if site.mean_Z < CORRELATED_Z / 2
            ]
            choices += [{i: counts[i]} for i in weak]
        for choice in choices:
            if (frozen := frozen_at(problem, choice)) is not None:
                first = starts.resumed(frozen, problem, point) if frozen.slots else None
                yield from self._relax(frozen, first, "mott")


def _has_localised_orbitals(start: Start) -> bool:
    return any(np.linalg.svd(R, compute_uv=False).min() ** 2 < 100 * LOCALISED_Z for R in start.R)


def _electrons_of(start: Start, index: int, site: Site) -> int:
    """R and λ of a Mott shell do not tell its count: take the bare bands' if the earlier φ is gone."""
    memory = (start._amplitudes or {}).get(index)
    return memory if isinstance(memory, int) else site.nearest_valence


def _keeps_moments(problem: Problem, point: Point) -> bool:
    """Whether every site that was given a moment has some, in that direction."""
    pairs = ((slot.site.moment, site.density) for slot, site in zip(problem.slots, point.sites, strict=True))
    return all(m is None or np.trace(m @ density).real >= 0.02 * np.linalg.norm(m, 2) for m, density in pairs)
