"""From a stationary state to the `Solution` that the user sees."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from ldag.arrays import Array, combine, components, dagger, real_if_possible
from ldag.atom.harmonics import shell_angular_momentum
from ldag.atom.spin import Spin, both_spins, pauli
from ldag.bands import Bands
from ldag.lattice.density import Quasiparticles, kohn_sham_density
from ldag.lattice.zone import native_spin, spin_operators
from ldag.local.multiplets import multiplets
from ldag.local.operators import charge_matrices
from ldag.solution import Energy, Multiplet, OtherPhase, ShellSolution, Solution, Start
from ldag.solvers import starts
from ldag.solvers.dressing import Dressing, dressings, reported
from ldag.solvers.sites import Site, System
from ldag.solvers.state import State
from ldag.solvers.valences import edge_weights


@dataclass(frozen=True, eq=False)
class Local:
    """What φ tells of one site."""

    density: Array  # γ_cc
    interaction: float
    spin_squared: float
    valences: Array
    edges: tuple[float, float]
    dimension: int
    multiplets: Callable[[], tuple[Multiplet, ...]]


def local_values(state: State) -> dict[int, Local]:
    """By site, on every rank."""
    problem, found = state.problem, {}
    amplitudes = {i: mott.amplitudes for i, mott in problem.mott.items() if mott.amplitudes is not None}
    if state.outcome is not None:
        amplitudes |= {slot.index: c for slot, _, c in problem.own(state.outcome.point.c)}
    for i, c in amplitudes.items():
        site, own = problem.system.sites[i], problem.shells.embeddings[i]
        operators = np.vstack([own.interaction, own.space.spin_squared, own.operators.densities])
        interaction, spin_squared, *density = own.expectation(operators, c).tolist()
        valences = np.bincount(own.space.electrons, np.abs(c) ** 2, site.group.modes + 1)
        levels = partial(multiplets, own, c, site.levels, site.frames[0], site.shell.orbital_shapes())
        found[i] = Local(
            combine(np.array(density), site.group.hermitian),
            interaction,
            spin_squared,
            valences,
            edge_weights(site, own.space.numbers, valences),
            own.dimension,
            levels if problem.shells.team.size == 1 else partial(tuple, levels()),
        )
    free = {i: _free_shell(state, site) for i, site in enumerate(problem.system.sites) if site.is_free}
    return free | {i: local for part in problem.shells.team.gather(found) for i, local in part.items()}


def solution_of(
    states: list[State], local: dict[int, Local], iterations: int, zero_smearing: bool, warnings: list[str]
) -> Solution:
    state, system = states[0], states[0].problem.system
    mu = state.chemical_potential
    raw = dressings(state, mu, {i: own.density for i, own in local.items()})
    shells: dict[int, ShellSolution] = {}
    interaction = counting = 0.0
    for i, site in enumerate(system.sites):
        is_mott = state.phases[i] == "mott" and i in state.problem.mott
        dressing = raw[i] if is_mott else reported(raw[i], site, local[i].density)
        shells |= _shells(system.spin, site, local[i], dressing, state.phases[i])
        charges = site.charges(components(charge_matrices(site.group)[0], local[i].density))
        interaction += site.multiplicity * local[i].interaction
        counting += site.multiplicity * site.double_counting.energy(charges)
    ordered, total = tuple(shells[i] for i in range(len(shells))), state.total_energy
    start = Start(tuple(s.R for s in ordered), tuple(s.levels - s.crystal_field for s in ordered))
    memories = {} if state.outcome is None else starts.remembered(state.problem, state.outcome.point)
    object.__setattr__(
        start, "_amplitudes", memories | {i: m.electrons for i, m in state.problem.mott.items()}
    )
    return Solution(
        converged=state.converged,
        iterations=iterations,
        residual=0.0 if state.outcome is None else float(state.outcome.residual),
        stable=state.converged and state.is_minimum,
        chemical_potential=float(mu),
        energy=Energy(
            total,
            total if zero_smearing else state.free_energy,
            total - interaction + counting,
            interaction,
            counting,
        ),
        shells=ordered,
        moment=np.sum([shell.moment for shell in ordered], axis=0) + _spectator_moment(state),
        density_of_states=_density_of_states(state),
        warnings=tuple(warnings),
        other_phases=tuple(
            _other_phase(other)
            for other in states[1:]
            if other.converged and (other.is_minimum or other.total_energy < total)
        ),
        start=start,
        _density_matrix=partial(_density_matrix, system, state.mu, local, raw),
    )


def _shells(spin: Spin, site: Site, local: Local, dressing: Dressing, phase: str) -> dict[int, ShellSolution]:
    matrices = {
        "R": dressing.R,
        "levels": dressing.levels,
        "crystal_field": site.levels,
        "quasiparticle_density": dressing.density,
        "density": local.density,
    }
    spread = {name: site.spread(matrix) for name, matrix in matrices.items()}
    shells, columns = {}, site.shell.orbital_shapes()
    L = None if columns is None else both_spins(shell_angular_momentum(columns))
    for i, member in enumerate(site.members):
        density = spread["density"][i]
        shells[member] = ShellSolution(
            **{name: real_if_possible(spin.channels(matrix[i])) for name, matrix in spread.items()},
            electrons=float(np.trace(density).real),
            spin_squared=local.spin_squared,
            moment=components(pauli(len(density) // 2), density),
            orbital_moment=None if L is None else components(L, density),
            phase=phase,
            variational_dimension=local.dimension,
            valences=local.valences,
            edge_weight=max(local.edges),
            symmetry_averaged=site.averaged if site.averaged > 1e-12 else 0.0,
            equivalent_to=None if member == site.members[0] else site.members[0],
            _multiplets=local.multiplets,
        )
    return shells


def _spectator_moment(state: State) -> Array:
    """Of the bands outside every shell."""
    system = state.problem.system
    if system.spin is Spin.DEGENERATE:
        return np.zeros(3)
    density = state.spectator_density.copy()
    for shell in range(len(system.shells)):
        density[:, system.columns(shell)] = 0
    return components(spin_operators(system.zone, native_spin(system.bands)), density)


def _free_shell(state: State, site: Site) -> Local:
    """By Wick's theorem."""
    system, columns = state.problem.system, [state.problem.system.columns(member) for member in site.members]
    blocks = system.spin.joined(np.array([state.spectator_density[:, own[:, None], own] for own in columns]))
    density = site.group.symmetrised(dagger(site.frames) @ blocks @ site.frames).mean(axis=0)
    S, holes = pauli(len(density) // 2) / 2, np.eye(len(density)) - density
    spin_squared = (components(S, density) ** 2).sum() + np.einsum(
        "iaa->i", S @ holes @ S @ density
    ).sum().real
    valences = reduce(np.convolve, ([1 - n, n] for n in np.linalg.eigvalsh(density)), np.ones(1))
    return Local(density, 0.0, float(spin_squared), valences, (0.0, 0.0), 0, tuple)


def _density_of_states(state: State) -> float:
    """Of the dispersing quasiparticles: a localised orbital's flat band is no Fermi liquid."""
    kT, flat = state.problem.system.kT, 0.0
    for slot, site in state.itinerant:
        flat += slot.site.multiplicity * float(site.flat_fillings @ (1 - site.flat_fillings)) / kT
    return max(state.filling.density_of_states() - flat, 0.0)


def _other_phase(state: State) -> OtherPhase:
    sites = state.problem.system.sites
    phases = sorted((member, phase) for i, phase in state.phases.items() for member in sites[i].members)
    return OtherPhase(tuple(phase for _, phase in phases), state.total_energy, state.smallest_Z)


def _density_matrix(
    system: System, mu: float, local: dict[int, Local], raw: dict[int, Dressing]
) -> Array | None:
    if not isinstance(system.bands, Bands):
        return None
    size, order = system.zone.hamiltonian.shape[-1], range(len(system.sites))

    def placed(matrix: Callable[[int], Array]) -> Array:
        return system.on_columns([matrix(i) for i in order], size)

    identity = np.eye(size)
    solved = Quasiparticles(
        identity + placed(lambda i: raw[i].R - np.eye(len(raw[i].R))),
        system.zeeman - placed(lambda i: system.sites[i].band_levels),
        placed(lambda i: raw[i].levels) - mu * identity,
    )
    incoherent = placed(lambda i: local[i].density - raw[i].R @ raw[i].density @ dagger(raw[i].R))
    return kohn_sham_density(system.bands, system.spin, solved, incoherent, system.kT)
