"""First points for Newton's method: from the bands, nearly atomic, or from an earlier solution."""

from dataclasses import dataclass, replace

import numpy as np

from ldag.arrays import Array, combine, components, dagger, hermitian_part, matrix_function
from ldag.lattice.response import assemble, project
from ldag.lattice.step import fill_to_count
from ldag.local.embedding import Embedding
from ldag.local.mott import Localised
from ldag.local.renormalisation import EDGE
from ldag.solution import Start
from ldag.solvers.functional import (
    Point,
    evaluate,
    fields_at,
    kinetic_slope,
    measure,
    renormalisations,
    spring_at,
)
from ldag.solvers.problem import Problem, Slot
from ldag.solvers.sites import Site
from ldag.solvers.state import mott_density

LEAST_FILLING = 2e-3  # of any orbital at the start, so that the interaction can still fill it


@dataclass(frozen=True, eq=False)
class Memory:
    """One site of an earlier solution, as Newton's method left it."""

    operators: object  # what the amplitudes belong to
    frame: Array
    amplitudes: Array | None
    levels: Array  # λ − μ
    mu: float  # from the mean of l


def from_bands(problem: Problem, densities: dict[int, Array] | None = None) -> Point | None:
    """The uncorrelated state with these Δ.

    By default they are the bare bands', with the moments asked for and with correlations to first order.
    """
    system, parts = problem.system, []
    for slot, embedding in problem.held:
        site = slot.site
        density = _starting_density(site) if densities is None else _inside(densities[slot.index])
        c = embedding.uncorrelated(density, site.group.hermitian)
        if densities is None and site.interacts:
            mean_field = components(site.group.hermitian, site.hartree_fock(density))
            c = embedding.correlated(c, mean_field @ embedding.operators.densities, site.bare.width)
        parts.append(embedding.with_electrons(c, np.trace(density).real))
    c, levels = problem.joined(parts), []
    for slot, state in zip(problem.slots, renormalisations(problem, measure(problem, c)), strict=True):
        # Narrower bands keep their filling if their levels, measured from μ, shrink alike.
        bare = (
            components(slot.site.group.hermitian, slot.site.bare.levels)
            - system.mu * problem.identity[slot.z]
        )
        levels.append(state.mean_Z * bare if state.is_inside else bare)
    return point_at(problem, c, np.append(np.concatenate(levels), system.mu))


def ordered(site: Site, atom: Localised) -> Array:
    """A Δ near the atom's. Where that is degenerate and symmetry allows, each site picks its orbitals."""
    density, N = mott_density(site, atom), atom.electrons
    noise = np.diag(np.random.default_rng(site.members[0]).random(len(density)))
    fillings, orbitals = np.linalg.eigh(density + 0.01 * site.group.symmetrised(noise[None])[0])
    if fillings[-N] - fillings[-N - 1] > 1e-6:
        density = orbitals[:, -N:] @ dagger(orbitals[:, -N:])
    return 0.9 * density + 0.1 * site.bare.density


def nearly_atomic(problem: Problem, earlier: Point) -> Point | None:
    """A state close to the lowest atomic levels, with the electron counts of an earlier point."""
    parts = []
    for slot, embedding, _ in problem.own(earlier.c):
        space, electrons = embedding.space, earlier.y[slot.parts[2]][0]
        values, vectors = space.eigenstates(embedding.atomic)
        lowest = np.array(
            [values[space.electrons == N].min(initial=np.inf) for N in range(space.numbers.stop)]
        )
        excitation = (values - lowest[space.electrons]) / slot.site.bare.width
        factors = np.exp(-np.minimum(3 * excitation + (space.electrons - electrons) ** 2, 9))
        filter_ = space.product(vectors, factors * space.adjoint(vectors))
        parts.append(embedding.with_electrons(embedding.state(filter_), electrons))
    return point_at(problem, problem.joined(parts), earlier.lattice.z)


def resumed(problem: Problem, earlier: Problem, point: Point) -> Point | None:
    """The same state, after some sites of the earlier problem have turned Mott."""
    old = {slot.index: slot for slot in earlier.slots}
    c = problem.joined([point.c[old[slot.index].c] for slot in problem.slots])
    z = point.lattice.z
    return point_at(problem, c, np.concatenate([*(z[old[slot.index].z] for slot in problem.slots), z[-1:]]))


def remembered(problem: Problem, point: Point) -> dict[int, Memory]:
    own = {slot.index: (embedding.operators, flat) for slot, embedding, flat in problem.own(point.c)}
    z, memories = point.lattice.z, {}
    for slot in problem.slots:
        operators, amplitudes = own.get(slot.index, (None, None))
        memories[slot.index] = Memory(
            operators, slot.site.frames, amplitudes, z[slot.z], z[-1] - _mean_level(problem)
        )
    return memories


def restarted(problem: Problem, start: Start) -> Point | None:
    """From the earlier φ if its basis is still in use, and otherwise from its R and λ."""
    memories: dict[int, Memory] = start._amplitudes or {}
    usable = all(_fits(memories.get(slot.index), slot) for slot in problem.slots)
    if not all(problem.system.team.gather(usable)):
        return _from_matrices(problem, start)
    own = [memories[slot.index] for slot in problem.slots]
    c = problem.joined([memory.amplitudes for memory in own if memory.amplitudes is not None])
    z = np.concatenate([*(memory.levels for memory in own), [own[0].mu + _mean_level(problem)]])
    return point_at(problem, _off_the_edges(problem, c), z)


def point_at(problem: Problem, c: Array, z: Array) -> Point | None:
    """Evaluate f. Without spectators the shells must hold all the electrons, and μ is theirs to set."""
    y, scale = measure(problem, c), problem.system.scale
    closed = not problem.lattice.spectators
    if closed:
        counts = {slot.index: y[slot.parts[2]][0] for slot in problem.slots}
        missing = problem.lattice.electrons - sum(
            s.site.multiplicity * counts[s.index] for s in problem.slots
        )
        if abs(missing) > 1e-12:
            # Each site takes its share by the room that it has, so that none is pushed past empty or full.
            room = {
                s.index: counts[s.index] if missing < 0 else s.site.group.modes - counts[s.index]
                for s in problem.slots
            }
            share = missing / sum(slot.site.multiplicity * room[slot.index] for slot in problem.slots)
            wanted = {i: count + share * room[i] for i, count in counts.items()}
            c = problem.joined([e.with_electrons(flat, wanted[s.index]) for s, e, flat in problem.own(c)])
            y = measure(problem, c)
    sites = renormalisations(problem, y)
    if not all(site.is_inside for site in sites):
        return None
    point = evaluate(problem, c, y, spring_at(problem, sites, z, 30 * scale), z, 0.01)
    return _with_best_mu(problem, point) if closed and point is not None else point


def _with_best_mu(problem: Problem, point: Point) -> Point:
    """Shift λ and μ together, which the lattice cannot feel, to where the gradient is least."""
    lattice = point.lattice
    kinetic = kinetic_slope(problem, lattice.trial.filling.kinetic)
    fields, sums = fields_at(problem, point.y, point.sites, kinetic, lattice.z), np.zeros(2)
    for slot, embedding, c in problem.own(point.c):
        image = embedding.operators.hamiltonian(embedding.atomic, fields[slot.y] / slot.site.multiplicity)(c)
        charge = (embedding.space.electrons - point.y[slot.parts[2]][0]) * c
        sums += slot.site.multiplicity * np.array([np.vdot(charge, image).real, np.vdot(charge, charge).real])
    covariance, variance = problem.shells.team.sum(sums)
    shift = np.append(np.zeros(len(lattice.z) - 1), covariance / max(variance, 1e-14))
    trial = replace(
        lattice.trial, z=lattice.trial.z + shift, value=lattice.trial.value + shift @ lattice.trial.slope
    )
    return replace(point, lattice=replace(lattice, trial=trial, z=lattice.z + shift))


def _inside(density: Array, least: float = LEAST_FILLING) -> Array:
    return matrix_function(lambda d: np.clip(d, least, 1 - least), density)


def _starting_density(site: Site) -> Array:
    least = LEAST_FILLING if site.interacts else 1e-11
    density = _inside(site.bare.density, least)
    if site.moment is None or not site.moment.any():
        return density
    # Polarise by an exchange field on the natural orbitals, so that no filling can leave 0…1.
    size = float(np.linalg.norm(site.moment, 2))
    logit, axis = matrix_function(lambda d: np.log(d / (1 - d)), density), site.moment / size
    sources, wanted = np.array([np.eye(len(axis)), axis]), np.array([np.trace(density).real, size])
    for _ in range(8):
        response = np.einsum("iab,jba->ij", sources @ (density - density @ density), sources).real
        step = np.linalg.solve(response, wanted - components(sources, density))
        logit = logit + np.tensordot(step / max(1, 1.5 * np.abs(step).max()), sources, 1)
        density = matrix_function(lambda x: np.clip(1 / (1 + np.exp(-x)), least, 1 - least), logit)
    return density


def _mean_level(problem: Problem) -> float:
    return float(np.mean([site.band_levels.diagonal().real.mean() for site in problem.system.sites]))


def _fits(memory: Memory | None, slot: Slot) -> bool:
    if (
        not isinstance(memory, Memory)
        or memory.frame.shape != slot.site.frames.shape
        or len(memory.levels) != len(slot.site.group.hermitian)
    ):
        return False
    operators = None if slot.embedding is None else slot.embedding.operators
    return memory.operators is operators and np.allclose(memory.frame, slot.site.frames, atol=0.02)


def _from_matrices(problem: Problem, start: Start) -> Point | None:
    """One lattice step and one local step."""
    system, r, levels = problem.system, [], []
    for slot in problem.slots:
        site, frame = slot.site, slot.site.frames[0]
        R, shift = (
            dagger(frame) @ system.spin.joined(m[site.members[0]]) @ frame for m in (start.R, start.shifts)
        )
        r.append(components(site.group.general, R))
        levels.append(components(site.group.hermitian, hermitian_part(shift) + site.levels))
    R, z = assemble(problem.of_R, np.concatenate(r), problem.shape), np.concatenate(levels)
    filling, mu = fill_to_count(problem.lattice, R, assemble(problem.of_levels, z, problem.shape), system.mu)
    z = np.append(z - mu * problem.identity, mu)
    y, densities = (
        np.zeros(problem.count),
        system.spin.degeneracy * project(problem.of_levels, filling.density),
    )
    for slot, own_r in zip(problem.slots, r, strict=True):
        y[slot.y] = slot.site.expectation_values(own_r, densities[slot.z] / slot.site.multiplicity)
    sites = renormalisations(problem, y)
    fields = fields_at(problem, y, sites, kinetic_slope(problem, filling.kinetic), z)
    parts = []
    for slot, embedding in problem.held:
        state, own = sites[problem.slots.index(slot)], fields[slot.y] / slot.site.multiplicity
        # h of an empty or full orbital is only bounded by λ: push it well to its side.
        own[embedding.operators.parts[1]] += state.inwards * 10 * (np.abs(own).max() + system.scale)
        guess = embedding.uncorrelated(state.density, slot.site.group.hermitian)
        parts.append(_ground_state_holding(embedding, own, guess, slot.site))
    return point_at(problem, _off_the_edges(problem, problem.joined(parts)), z)


def _off_the_edges(problem: Problem, c: Array) -> Array:
    """Give empty and full orbitals some room again, since new parameters may call for it."""
    parts = []
    for slot, embedding, flat in problem.own(c):
        basis = slot.site.group.hermitian
        density = combine(embedding.operators.measure(flat)[embedding.operators.parts[1]], basis)
        if np.linalg.eigvalsh(density - density @ density)[0] < EDGE:
            flat = flat + 0.05 * embedding.uncorrelated(_inside(density), basis)
        parts.append(flat / np.linalg.norm(flat))
    return problem.joined(parts)


def _ground_state_holding(embedding: Embedding, fields: Array, guess: Array, site: Site) -> Array:
    """F's ground state, with h shifted if the parameters have changed so much that its charge is far off."""
    charge = embedding.operators.parts[2].start
    wanted, shift, reach, low, high = (
        embedding.operators.measure(guess)[charge],
        0.0,
        site.bare.width,
        -np.inf,
        np.inf,
    )
    for _ in range(16):
        c = embedding.ground_state(fields + shift * (np.arange(len(fields)) == charge), guess)
        excess = np.abs(c) ** 2 @ embedding.space.electrons - wanted
        if abs(excess) < 0.05:
            break
        low, high = (shift, high) if excess > 0 else (low, shift)
        shift, reach = (
            (low + high) / 2 if np.isfinite(high - low) else shift + np.sign(excess) * reach,
            2 * reach,
        )
    return embedding.with_electrons(c, wanted)
