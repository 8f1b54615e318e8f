"""Finding the phases that compete (metal, orbital-selective, Mott) and choosing among them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ldag import fermi
from ldag.arrays import Array, combine, components, dagger, matrix_function
from ldag.lattice.step import Filling, fill_to_count
from ldag.local.mott import Localised, charge_susceptibility, localise
from ldag.local.operators import charge_matrices
from ldag.local.renormalisation import Renormalisation
from ldag.solution import Start
from ldag.solvers import starts
from ldag.solvers.functional import Point
from ldag.solvers.newton import Outcome, Settings, newton
from ldag.solvers.problem import Problem, Shells
from ldag.solvers.sites import Site, System

LOCALISED_Z = 1e-7  # below this, the quasiparticle weight has collapsed to zero
CORRELATED_Z = 0.5  # below this, other minima are looked for
PARTLY_FILLED = 1e-4

Method = Callable[[Problem, Point, Settings], Outcome]


@dataclass(frozen=True, eq=False)
class State:
    """A stationary state of the whole system."""

    problem: Problem
    outcome: Outcome | None  # None if every shell is Mott
    filling: Filling
    mu: float

    @property
    def converged(self) -> bool:
        return self.outcome is None or self.outcome.converged

    @cached_property
    def free_energy(self) -> float:
        return self.total_energy - self.problem.system.kT * (self.filling.entropy() + self._mott_entropy)

    @cached_property
    def total_energy(self) -> float:
        problem, system = self.problem, self.problem.system
        if self.outcome is None:
            free = self.filling.grand_potential + self.mu * problem.lattice.electrons
        else:
            point = self.outcome.point
            pairs = zip(problem.slots, point.sites, strict=True)
            free = point.value - sum(slot.site.multiplicity * site.barrier_energy for slot, site in pairs)
        atoms = sum(system.sites[i].multiplicity * state.energy for i, state in problem.mott.items())
        return float(free + system.kT * self.filling.entropy() + atoms)

    @cached_property
    def phases(self) -> dict[int, str]:
        """By site."""
        found = dict.fromkeys(self.problem.mott, "mott")
        for slot, site in zip(self.problem.slots, self._sites, strict=True):
            weights = partial_weights(site)
            localised = weights < LOCALISED_Z
            found[slot.index] = "metal" if not localised.any() else "mott" if localised.all() else "orbital-selective"
        return found

    @cached_property
    def smallest_Z(self) -> float:
        """Among the partly filled orbitals."""
        if any(phase != "metal" for phase in self.phases.values()):
            return 0.0
        return min(float(partial_weights(site).min(initial=1.0)) for site in self._sites)

    @cached_property
    def mu_range(self) -> tuple[float, float]:
        """The chemical potentials that give this state. None does if the first exceeds the second."""
        insulating = self.filling.density_of_states() * self.problem.system.scale < 1e-7
        below, above = self.filling.gap() if insulating else (0.0, 0.0)
        gaps = [(self.mu + below, self.mu + above), *(state.gap for state in self.problem.mott.values())]
        return max(low for low, _ in gaps), min(high for _, high in gaps)

    @cached_property
    def is_minimum(self) -> bool:
        """Against the itinerant sites' changes, and against a small R on each Mott site at zero smearing."""
        if (self.outcome is not None and not self.outcome.stable) or self.mu_range[0] > self.mu_range[1]:
            return False
        shells, sites = self.problem.shells, self.problem.system.sites
        own = (i for i in self.problem.mott if i in shells.embeddings)
        return all(shells.team.gather(all(_stays_mott(shells, i, sites[i], self.problem.mott[i]) for i in own)))

    @property
    def _sites(self) -> list[Renormalisation]:
        return [] if self.outcome is None else self.outcome.point.sites

    @property
    def _mott_entropy(self) -> float:
        sites = self.problem.system.sites
        fillings = {i: np.linalg.eigvalsh(mott_density(sites[i], state)) for i, state in self.problem.mott.items()}
        return sum(sites[i].multiplicity * float(fermi.entropy(np.clip(d, 0, 1)).sum()) for i, d in fillings.items())


def partial_weights(site: Renormalisation) -> Array:
    """The eigenvalues of Z on the orbitals that are neither empty nor full."""
    columns = site.R @ site.orbitals[:, site.s**2 > PARTLY_FILLED]
    return np.linalg.eigvalsh(dagger(columns) @ columns)


def mott_density(site: Site, state: Localised) -> Array:
    first = len(site.group.general)
    return combine(state.y[first : first + len(site.group.hermitian)], site.group.hermitian)


@dataclass(frozen=True, eq=False)
class Search:
    system: System
    shells: Shells
    method: Method
    settings: Callable[[str], Settings]  # for a stage of this name

    def lowest(self, start: Start | None) -> list[State]:
        """Every distinct state found, the one of lowest energy first."""
        problem = Problem(self.system, self.shells, {})
        states = []
        if start is not None and not _has_localised_orbitals(start):
            states += self._relax(problem, starts.restarted(problem, start), "restart")
        if not states or not states[0].converged or states[0].smallest_Z == 0:
            states += self._relax(problem, starts.uncorrelated(problem), "start")
        metal = _ranked(states)[0]
        insulators = list(self._mott_candidates(metal))
        states += [state for state in insulators if state.is_minimum]
        undercut = any(state.total_energy < metal.total_energy for state in insulators)
        if metal.outcome is not None and (undercut or not metal.converged or metal.smallest_Z < CORRELATED_Z):
            first = starts.nearly_atomic(metal.problem, metal.outcome.point, 1.0)
            states += self._relax(metal.problem, first, "atomic start")
        states += [state for state in insulators if state.mu_range[0] <= state.mu_range[1]]
        return _ranked(states)

    def followed(self, start: Start) -> list[State]:
        """The state on the branch of `start` if that still exists, and otherwise the one that it falls to."""
        problem, sites = Problem(self.system, self.shells, {}), self.system.sites
        localised = [i for i, site in enumerate(sites) if not np.any(start.R[site.members[0]])]
        if localised:
            counts = {i: _electrons_of(self.system, start, sites[i]) for i in localised}
            frozen = self._freeze(problem, counts)
            states = [] if frozen is None else self._relax(frozen, self._restarted(frozen, start), "follow")
            return states if states and states[0].converged and states[0].is_minimum else self.lowest(None)
        first = starts.restarted(problem, start)
        if first is not None:
            settings = replace(self.settings("follow"), interrupt=lambda point: bool(_collapsed(problem, point)))
            settings = replace(settings, max_iterations=min(settings.max_iterations, 25))
            outcome = newton(problem, first, settings, descending=False)
            # A metal that was stable has no business on a saddle far from it, nor one with Z = 0.
            if outcome.converged and (outcome.stable or _is_near(first, outcome.point)):
                return [_state(problem, outcome)]
        states = self._relax(problem, first, "restart")
        return states if states and states[0].converged else self.lowest(None)

    def _restarted(self, problem: Problem, start: Start) -> Point | None:
        return starts.restarted(problem, start) if problem.slots else None

    def _relax(self, problem: Problem, first: Point | None, stage: str) -> list[State]:
        """Go down from a point. A site whose R collapses is taken out as a Mott shell, and the rest go on."""
        if not problem.slots:
            nothing = np.zeros(problem.shape)
            return [State(problem, None, *fill_to_count(problem.lattice, nothing, nothing, self.system.mu))]
        if first is None:
            return []

        def collapses(point: Point) -> bool:
            return bool(counts := _collapsed(problem, point)) and _has_room(problem, counts)

        outcome = self.method(problem, first, replace(self.settings(stage), interrupt=collapses))
        frozen = self._freeze(problem, counts) if (counts := _collapsed(problem, outcome.point)) else None
        if frozen is None:
            return [_state(problem, outcome)]
        rest = starts.resumed(frozen, problem, outcome.point) if frozen.slots else None
        return self._relax(frozen, rest, stage) or [_state(problem, outcome)]

    def _mott_candidates(self, metal: State) -> Iterator[State]:
        """All sites localised, and each strongly correlated one alone, at the nearest whole electron count."""
        problem, slots = metal.problem, metal.problem.slots
        if metal.outcome is None:
            return
        point = metal.outcome.point
        counts = {slot.index: round(point.y[slot.parts[2]][0]) for slot in slots}
        choices = [counts]
        if len(slots) > 1:
            weak = [s.index for s, site in zip(slots, point.sites, strict=True) if site.mean_Z < CORRELATED_Z / 2]
            choices += [{i: counts[i]} for i in weak]
        for choice in choices:
            if (frozen := self._freeze(problem, choice)) is not None:
                first = starts.resumed(frozen, problem, point) if frozen.slots else None
                yield from self._relax(frozen, first, "mott")

    def _freeze(self, problem: Problem, counts: Mapping[int, int]) -> Problem | None:
        if not _has_room(problem, counts):
            return None
        own = {i: _localise(self.shells, i, self.system.sites[i], N) for i, N in counts.items() if i in self.shells.embeddings}
        shared = self.shells.team.gather({i: state and replace(state, amplitudes=None) for i, state in own.items()})
        states = {i: state for part in shared for i, state in part.items()} | own
        if any(state is None for state in states.values()):
            return None
        return replace(problem, mott={**problem.mott, **{i: s for i, s in states.items() if s is not None}})


def _state(problem: Problem, outcome: Outcome) -> State:
    lattice = outcome.point.lattice
    return State(problem, outcome, lattice.trial.filling, float(lattice.z[-1]))


def _ranked(states: list[State]) -> list[State]:
    """Distinct states, best first. Between phases E decides, since the entropy of a flat band is spurious."""
    best: dict[tuple[object, ...], list[State]] = {}
    for state in states:
        alike = best.setdefault((state.converged, *sorted(state.phases.items())), [])
        close = 1e-8 * state.problem.system.scale
        if all(abs(state.total_energy - other.total_energy) > close for other in alike):
            alike.append(state)
    groups = [sorted(alike, key=lambda state: state.free_energy) for alike in best.values()]
    # A state that did not converge comes first if it is clearly lower: then the answer is not known.
    groups.sort(key=lambda alike: alike[0].total_energy + (0 if alike[0].converged else 1e-6))
    return [state for alike in groups for state in alike]


def _collapsed(problem: Problem, point: Point) -> dict[int, int]:
    """The sites whose R has gone to zero, with their electron counts."""
    counts = {slot.index: point.y[slot.parts[2]][0] for slot in problem.slots}
    gone = (slot.index for slot, site in zip(problem.slots, point.sites, strict=True) if site.mean_Z < LOCALISED_Z)
    return {i: round(counts[i]) for i in gone if abs(counts[i] - round(counts[i])) < 1e-4}


def _has_room(problem: Problem, counts: Mapping[int, int]) -> bool:
    """Whether the other bands can hold what these sites leave, and no site is plainly empty or full."""
    lattice, slots = problem.lattice, [slot for slot in problem.slots if slot.index in counts]
    left = lattice.electrons - sum(slot.site.multiplicity * counts[slot.index] for slot in slots)
    bands = lattice.hopping.shape[-1] - sum(slot.orbitals.stop - slot.orbitals.start for slot in slots)
    room = bands * len(lattice.hopping) * lattice.spin.degeneracy
    return -1e-9 < left < room + 1e-9 and all(0 < counts[slot.index] < slot.site.group.modes for slot in slots)


def _localise(shells: Shells, index: int, site: Site, electrons: int) -> Localised | None:
    embedding, (matrices, places) = shells.embeddings[index], charge_matrices(site.group)
    if electrons not in embedding.space.numbers:
        return None
    wanted = site.bare.density if site.moment is None else site.moment / site.group.modes
    polarisation = components(matrices[1:], wanted)
    return localise(embedding, electrons, site.double_counting, places, polarisation * (np.abs(polarisation) > 1e-3))


def _stays_mott(shells: Shells, index: int, site: Site, state: Localised) -> bool:
    """Brinkman and Rice's criterion: a small R must cost more in charge fluctuations than it gains in hopping.

    The gain is the bare bands', scaled by Δ(1 − Δ). That is exact for degenerate orbitals.
    """
    inverse = matrix_function(lambda d: np.maximum(d * (1 - d), 0.01) ** -0.5, site.bare.density)
    s = matrix_function(lambda d: np.sqrt(np.maximum(d * (1 - d), 0)), mott_density(site, state))
    D = inverse @ site.bare.kinetic @ inverse @ s
    places, charges = charge_matrices(site.group)[1], np.zeros(4)
    charges[places] = state.y[-len(places) :]
    potential = site.double_counting.potential(charges)[places]
    susceptibility = charge_susceptibility(shells.embeddings[index], state, components(site.group.general, D), potential)
    return bool(susceptibility <= -np.trace(D @ s).real + 1e-12)


def _has_localised_orbitals(start: Start) -> bool:
    return any(np.linalg.svd(R, compute_uv=False).min() ** 2 < 100 * LOCALISED_Z for R in start.R)


def _electrons_of(system: System, start: Start, site: Site) -> int:
    """A Mott shell's λ is μ + kT logit(1 − Δ), which forgets the count: take the bare bands' if φ is gone."""
    memory = (start._amplitudes or {}).get(system.sites.index(site))
    return memory if isinstance(memory, int) else round(np.trace(site.bare.density).real)


def _is_near(first: Point, last: Point) -> bool:
    pairs = zip(first.sites, last.sites, strict=True)
    return all(abs(np.sqrt(before.mean_Z) - np.sqrt(after.mean_Z)) < 0.2 for before, after in pairs)
