"""A stationary state of the whole system: its energies, its phases, and whether it is a minimum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ldag import fermi
from ldag.arrays import Array, combine, components, dagger, hermitian_part, matrix_function, overlaps
from ldag.lattice.response import assemble
from ldag.lattice.step import Filling, fill
from ldag.local.mott import Localised, stays_localised
from ldag.local.renormalisation import LOCALISED_Z, PARTLY_FILLED, Renormalisation
from ldag.solvers.functional import Point, expand, spring_at
from ldag.solvers.linear import equation
from ldag.solvers.newton import Outcome
from ldag.solvers.problem import Problem, Slot
from ldag.solvers.sites import Site
from ldag.solvers.tangent import Tangent


@dataclass(frozen=True, eq=False)
class State:
    problem: Problem
    outcome: Outcome | None  # None if every shell is Mott
    filling: Filling
    mu: float
    at_fixed_potentials: bool = False  # a minimum only while V_dc is held
    was_reached: bool = False  # by descent from an itinerant state
    is_band_insulator: bool = False  # its "Mott" shells are uncoupled empty and full orbitals

    @classmethod
    def of(cls, problem: Problem, outcome: Outcome) -> "State":
        lattice = outcome.point.lattice
        return cls(problem, outcome, lattice.trial.filling, float(lattice.z[-1]))

    @property
    def converged(self) -> bool:
        return self.outcome is None or self.outcome.converged

    @property
    def itinerant(self) -> list[tuple[Slot, Renormalisation]]:
        return list(zip(self.problem.slots, self.outcome.point.sites, strict=True)) if self.outcome else []

    @property
    def counts(self) -> dict[int, float]:
        """The electrons on one shell of each site."""
        mott = {i: float(state.electrons) for i, state in self.problem.mott.items()}
        return mott if self.outcome is None else mott | counts_at(self.problem, self.outcome.point)

    @cached_property
    def free_energy(self) -> float:
        sites, entropy = self.problem.system.sites, self._entropy
        for i, state in self.problem.mott.items():
            fillings = np.clip(np.linalg.eigvalsh(mott_density(sites[i], state)), 0, 1)
            entropy += sites[i].multiplicity * float(fermi.entropy(fillings).sum())
        return self.total_energy - self.problem.system.kT * entropy

    @cached_property
    def total_energy(self) -> float:
        problem, system = self.problem, self.problem.system
        if self.outcome is None:
            free = self.filling.grand_potential + self.mu * problem.lattice.electrons
        else:
            free = self.outcome.point.value
        return float(free + system.kT * self._entropy + problem.mott_energy)

    @cached_property
    def cold_energy(self) -> float:
        """E without smearing, to second order: dispersing bands hold kT S/2 of heat, and flat ones none."""
        flat = sum(
            slot.site.multiplicity * fermi.entropy(site.flat_fillings).sum() for slot, site in self.itinerant
        )
        return float(self.total_energy - self.problem.system.kT * (self._entropy - flat) / 2)

    @cached_property
    def phases(self) -> dict[int, str]:
        """By site."""
        mott = () if self.is_band_insulator else self.problem.mott
        found = {i: "mott" if i in mott else "metal" for i in range(len(self.problem.system.sites))}
        for slot, site in self.itinerant:
            localised = site.partial_weights < LOCALISED_Z
            found[slot.index] = (
                "metal" if not localised.any() else "mott" if localised.all() else "orbital-selective"
            )
        return found

    @cached_property
    def smallest_Z(self) -> float:
        """Among the partly filled orbitals."""
        if any(phase != "metal" for phase in self.phases.values()):
            return 0.0
        return min((float(site.partial_weights.min(initial=1.0)) for _, site in self.itinerant), default=1.0)

    @cached_property
    def mu_range(self) -> tuple[float, float]:
        """The chemical potentials that give this state. None does if the first exceeds the second."""
        gaps = [self._lattice_gap(), *(state.gap for state in self.problem.mott.values())]
        return max(low for low, _ in gaps), min(high for _, high in gaps)

    @property
    def chemical_potential(self) -> float:
        """The middle of the gap, where there is one."""
        low, high = sorted(self.mu_range)
        return (low + high) / 2 if np.isfinite(high - low) else min(max(self.mu, low), high)

    @property
    def is_stationary(self) -> bool:
        """Whether it converged, with μ inside every Mott gap."""
        return self.converged and self.mu_range[0] <= self.mu_range[1] + 1e-9

    @property
    def is_minimum(self) -> bool:
        return self.is_stationary and (self.outcome is None or self.outcome.stable) and self.stays_localised

    @cached_property
    def stays_localised(self) -> bool:
        """Whether its localised orbitals resist a small R even without smearing."""
        # Without smearing, a descent that ended here is better evidence than the estimate below.
        if self.is_band_insulator or (
            self.was_reached and self.problem.system.kT < 1e-6 * self.problem.system.scale
        ):
            return True
        shells, verdicts = self.problem.shells, [self._selective_orbitals_stay()]
        for i, state in self.problem.mott.items():
            if i in shells.embeddings:
                site = self.problem.system.sites[i]
                potential = site.potentials(state.y[-len(site.charge_places) :])
                fillings = np.linalg.eigvalsh(mott_density(site, state))
                # With no partly filled orbital this is a band insulator, which any hopping lowers.
                verdicts.append(bool((fillings * (1 - fillings)).max() > PARTLY_FILLED))
                verdicts.append(
                    stays_localised(shells.embeddings[i], state, _gain(site, site.group.general), potential)
                )
        return all(shells.team.gather(all(verdicts)))

    @cached_property
    def kind(self) -> tuple[object, ...]:
        """What makes two states different phases: localisation, a gap, or magnetic order."""
        has_gap = self.filling.density_of_states() * self.problem.system.scale < 0.01
        y = np.zeros(0) if self.outcome is None else self.outcome.point.y
        is_ordered = any(np.abs(y[slot.parts[2]][1:]).max(initial=0.0) > 0.02 for slot in self.problem.slots)
        return has_gap, is_ordered, *sorted(self.phases.items())

    def undercuts(self, other: "State") -> bool:
        """Whether this is a minimum that lies clearly lower, with the smearing and without."""
        gain = min(other.free_energy - self.free_energy, other.cold_energy - self.cold_energy)
        return gain > 1e-6 * self.problem.system.scale and self.is_minimum

    def _lattice_gap(self) -> tuple[float, float]:
        problem, lattice = self.problem, self.problem.lattice
        holes = lattice.hopping.shape[-1] * len(lattice.hopping) * lattice.spin.degeneracy - lattice.electrons
        if problem.slots and min(lattice.electrons, holes) < 1e-7:
            # Mott shells have left the others empty or full, so λ is free: their true levels set the edge.
            own_levels = [
                components(s.site.group.hermitian, s.site.mean_field(own.density))
                for s, own in self.itinerant
            ]
            identity, levels = (
                assemble(problem.of_levels, z, problem.shape)
                for z in (problem.identity, np.concatenate(own_levels))
            )
            far = 1e4 * problem.system.scale * np.sign(lattice.electrons - holes)
            below, above = fill(lattice, identity, levels - far * identity, far).gap()
            return far + below, far + above
        insulating = self.filling.density_of_states() * problem.system.scale < 1e-7
        below, above = self.filling.gap() if insulating else (0.0, 0.0)
        return self.mu + below, self.mu + above

    def _selective_orbitals_stay(self) -> bool:
        """The same test where other orbitals are itinerant, on the Hessian of f."""
        selective = [(slot, site) for slot, site in self.itinerant if self.phases[slot.index] != "metal"]
        if self.outcome is None or not selective:
            return True
        problem, point, scale = self.problem, self.outcome.point, self.problem.system.scale
        gains = np.zeros((problem.count, problem.count))
        for slot, site in selective:
            shell, bath = (columns @ dagger(columns) for columns in site.localised)
            gain = _gain(slot.site, shell @ slot.site.group.general @ bath)
            gains[slot.parts[0], slot.parts[0]] = slot.site.multiplicity * gain / 2
        expansion = expand(problem, point, spring_at(problem, point.sites, point.lattice.z, 1e4 * scale))
        tangent = Tangent.at(problem, point, expansion).stiffened(-gains, np.zeros(problem.count))
        return equation(tangent).way_down(1e-5 * scale) is None

    @cached_property
    def spectator_density(self) -> Array:
        """Σ w γ⁰ on the zone's bands outside the interacting shells, [channel, band, band]."""
        lattice, size = self.problem.lattice, self.problem.system.zone.hamiltonian.shape[-1]
        rows, total = (
            self.problem.rows[lattice.correlated :],
            np.zeros((len(lattice.hopping), size, size), dtype=complex),
        )
        for chunk in self.filling.chunks:
            vectors = chunk.vectors[:, lattice.correlated :]
            weighted = vectors * (chunk.weights[:, None] * chunk.occupations)[:, None, :]
            total[chunk.channel, rows[:, None], rows] += (weighted @ dagger(vectors)).sum(axis=0)
        return lattice.team.sum(total) / lattice.spin.degeneracy

    @cached_property
    def _entropy(self) -> float:
        return self.filling.entropy()


def counts_at(problem: Problem, point: Point) -> dict[int, float]:
    """The electrons on one shell of each itinerant site."""
    return {slot.index: float(point.y[slot.parts[2].start]) for slot in problem.slots}


def mott_density(site: Site, state: Localised) -> Array:
    first = len(site.group.general)
    return combine(state.y[first : first + len(site.group.hermitian)], site.group.hermitian)


def with_density(site: Site, state: Localised, density: Array) -> Localised:
    """The same atomic state with another Δ: while R = 0, the quasiparticles are free to rearrange."""
    y, first = state.y.copy(), len(site.group.general)
    y[first : first + len(site.group.hermitian)] = components(site.group.hermitian, density)
    return replace(state, y=y)


def _gain(site: Site, directions: Array) -> Array:
    """The hopping energy of a small X is −Tr X†κX. Here is κ between these directions of X.

    κ = −K/(Δ(1 − Δ)) is the bare bands'. That is exact where localising keeps an orbital's filling.
    """
    inverse = matrix_function(lambda d: np.maximum(d * (1 - d), 0.01) ** -0.5, site.bare.density)
    kappa = -inverse @ hermitian_part(site.bare.kinetic) @ inverse
    # An orbital that is empty or full in the bare bands tells nothing: it gets that of a half-filled band.
    kappa = matrix_function(lambda k: np.where(k > 0.05 * site.bare.width, k, 1.6 * site.bare.width), kappa)
    return overlaps(directions, kappa @ directions)
