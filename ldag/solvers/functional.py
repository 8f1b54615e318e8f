"""The free energy as a function of φ alone, and its expansion to second order.

    f(c) = Σ_sites ⟨c|H_int + l|c⟩ + g(y),    g = the lattice's energy at R(y) and Δ(y), less E_dc(y)

The gradient of g gives the fields D, −h and −V_dc of the local step, so f is stationary where c is an
eigenvector of F. Its Hessian comes from the linear response of the lattice.
"""

from dataclasses import dataclass

import numpy as np

from ldag.arrays import Array
from ldag.lattice.multipliers import Maximum, Spring, maximise
from ldag.lattice.response import curvature, project
from ldag.local.renormalisation import Renormalisation
from ldag.solvers.problem import Problem, Slot
from ldag.solvers.sites import Site

STIFF = 20.0  # a direction of Δ whose curvature is this many energy scales is a constraint


@dataclass(frozen=True, eq=False)
class Point:
    c: Array  # this rank's amplitudes, as one real vector
    y: Array
    sites: list[Renormalisation]
    lattice: Maximum
    value: float  # f, with the spring
    local_energy: float  # the part of it that is not the lattice's


@dataclass(frozen=True, eq=False)
class Expansion:
    """g near a point."""

    spring: Spring
    value: float  # f
    fields: Array  # ∂g/∂y at the point's own λ
    pull: Array  # what moving the spring's anchor adds to that
    hessian: Array  # ∂²g/∂y²
    stiff: Array  # [y, mode]: the root of the Hessian's constraint-like part
    violation: float  # of the constraints, in electrons
    z: Array  # λ − μ and μ
    dz: Array  # their derivative in y


def measure(problem: Problem, c: Array) -> Array:
    y = np.zeros(problem.count)
    for slot, embedding, flat in problem.own(c):
        y[slot.y] = embedding.operators.measure(flat)
    return problem.shells.team.sum(y)


def energy_scale(site: Site) -> float:
    return site.bare.width + abs(site.shell.interaction.average_U)


def renormalisations(problem: Problem, y: Array) -> list[Renormalisation]:
    return [Renormalisation.of(slot.site.group, y[slot.parts[0]], y[slot.parts[1]]) for slot in problem.slots]


def charges(slot: Slot, y: Array) -> Array:
    """(n, m_x, m_y, m_z) of one site."""
    return slot.site.charges(y[slot.parts[2]])


def spring_at(problem: Problem, sites: list[Renormalisation], anchor: Array, stiffness: float) -> Spring:
    axes, widths, directions = np.eye(len(anchor)), np.ones(len(anchor)), []
    for slot, site, plain in zip(problem.slots, sites, problem.of_levels, strict=True):
        rows, widths[slot.z] = site.natural_directions
        axes[slot.z, slot.z] = rows / widths[slot.z, None]
        directions.append(plain.mixed(axes[slot.z, slot.z]))
    return Spring(anchor, stiffness, axes, widths, directions, problem.identity)


def evaluate(
    problem: Problem, c: Array, y: Array, spring: Spring, guess: Array, accuracy: float
) -> Point | None:
    """f at normalised amplitudes with expectation values y. None if Δ has reached 0 or 1."""
    sites = renormalisations(problem, y)
    if not all(site.is_inside for site in sites):
        return None
    own = sum(s.site.multiplicity * float(e.expectation(e.atomic, flat)) for s, e, flat in problem.own(c))
    local = float(problem.shells.team.sum(np.asarray(own, dtype=float)))
    local -= sum(s.site.multiplicity * s.site.double_counting.energy(charges(s, y)) for s in problem.slots)
    density = np.concatenate([slot.site.multiplicity * y[slot.parts[1]] for slot in problem.slots])
    target = problem.target(np.concatenate([site.components for site in sites]), density)
    lattice = maximise(target, spring, guess, accuracy, problem.system.scale)
    return Point(c, y, sites, lattice, local + lattice.value, local)


def fields_at(problem: Problem, y: Array, sites: list[Renormalisation], kinetic: Array, z: Array) -> Array:
    """∂g/∂y, from the slope `kinetic` of the lattice's energy in the components of R, and from λ."""
    fields = np.zeros(problem.count)
    for slot, site in zip(problem.slots, sites, strict=True):
        _, densities, own_charges = slot.parts
        levels = z[slot.z] + z[-1] * problem.identity[slot.z]
        fields[slot.y.start : densities.stop] = site.fields(kinetic[slot.r])
        fields[densities] -= slot.site.multiplicity * levels
        fields[own_charges] = -slot.site.multiplicity * slot.site.potentials(y[own_charges])
    return fields


def kinetic_slope(problem: Problem, kinetic: Array) -> Array:
    """∂Ω/∂(components of R), from the lattice step's K."""
    return 2 * problem.system.spin.degeneracy * project(problem.of_R, kinetic)


def expand(problem: Problem, point: Point, spring: Spring) -> Expansion:
    trial, count = point.lattice.trial, problem.slots[-1].r.stop
    response = curvature(trial.filling, problem.of_R, spring.directions)
    compliance = spring.compliance(response[count:, count:])
    value, slope = trial.with_spring(spring)
    step = compliance @ slope
    # The point's own λ lies one Newton step past the one at which the lattice was filled.
    behind = np.linalg.solve(spring.axes.T, point.lattice.z - trial.z)
    kinetic = kinetic_slope(problem, trial.filling.kinetic) + response[:count, count:] @ behind
    to_R, to_density, hessian = _chain_rule(problem, point, kinetic)
    levels = spring.axes @ spring.to_levels.T
    # ∂R/∂Δ is huge along a nearly empty orbital: keep that direction apart, or its rounding drowns the rest.
    turn = np.eye(problem.count)
    for slot, site in zip(problem.slots, point.sites, strict=True):
        turn[slot.parts[1], slot.parts[1]] = site.natural_directions[0]
    to_R = to_R @ turn.T
    drive = response[count:, :count] @ to_R - levels @ to_density @ turn.T
    hessian += turn.T @ (to_R.T @ response[:count, :count] @ to_R + drive.T @ compliance @ drive) @ turn
    drive = drive @ turn
    natural = spring.widths[:-1, None] ** 2 * spring.axes[:-1, :-1] @ levels.T
    stiffnesses, modes = np.linalg.eigh(natural @ compliance @ natural.T)
    firm = stiffnesses > STIFF * problem.system.scale
    extension = spring.stretch @ (trial.z + step @ spring.axes - spring.anchor)
    return Expansion(
        spring,
        point.local_energy + value + slope @ step / 2,
        fields_at(problem, point.y, point.sites, kinetic, point.lattice.z),
        (step - behind) @ drive,
        hessian,
        (spring.axes[:-1, :-1] @ to_density).T @ modes[:, firm] * np.sqrt(stiffnesses[firm]),
        float(np.abs(extension @ spring.stretch).max()),
        trial.z + step @ spring.axes,
        spring.axes.T @ compliance @ drive,
    )


def _chain_rule(problem: Problem, point: Point, kinetic: Array) -> tuple[Array, Array, Array]:
    """∂R/∂y, ∂Δ/∂y, and the terms of g's Hessian that are local to a site."""
    last, size = problem.slots[-1], problem.count
    to_R, to_density = np.zeros((last.r.stop, size)), np.zeros((last.z.stop, size))
    hessian = np.zeros((size, size))
    for slot, site in zip(problem.slots, point.sites, strict=True):
        _, densities, own_charges = slot.parts
        both, copies = slice(slot.y.start, densities.stop), slot.site.multiplicity
        to_R[slot.r, both] = site.slopes
        np.fill_diagonal(to_density[slot.z, densities], copies)
        hessian[both, both] = site.curvature(kinetic[slot.r])
        counting = slot.site.double_counting.curvature[slot.site.charge_places]
        np.fill_diagonal(hessian[own_charges, own_charges], -copies * counting)
    return to_R, to_density, hessian
