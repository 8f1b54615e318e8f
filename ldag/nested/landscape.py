"""E[n⁰] near one n⁰: its gradient and Hessian, and the steps that they suggest.

The gradient is the difference between the multipliers of the Slater-determinant and φ-matrix steps.
The Hessian follows from the linear response of both, with R kept at its fixed point.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldag.arrays import Array, combine, components, dagger, matrix_function, overlaps
from ldag.local.renormalisation import EDGE, Renormalisation
from ldag.minimiser.expansion import Expansion, expand
from ldag.minimiser.free_energy import Point, renormalisations
from ldag.minimiser.newton import Steer
from ldag.minimiser.roughness import FLAT
from ldag.minimiser.tangent import Tangent
from ldag.nested.fixed_point import LONGEST_CHANGE, change_of_R, hybridisations, largest_change
from ldag.nested.recursion import Linearised, Recursion, Step
from ldag.nested.steps import kept_above, without_collapse
from ldag.system.problem import Problem

BARRIER = 1e-10  # in bandwidths: about the filling at which an empty orbital is held
LONGEST_STEP = 0.15  # of a filling
LEAST_FRACTION = 0.05  # of its distance from 0 or 1 that a filling keeps in one step
NEAR_BOUND = 0.1  # the distance from 0 or 1 within which a step feels the bound
PENALTY_RESIDUAL, PENALTY_RANGE = 0.5, (10.0, 1e4)  # ρ in energy scales rises as the residual falls
TRUSTED_GAP = 30.0  # of an eigenvalue of T's Jacobian from 1, over the change


@dataclass(frozen=True, eq=False)
class Landscape:
    """E[n⁰] to second order, with both regularisers centred anew. Its variables are δn⁰/√(n⁰(1 − n⁰))."""

    step: Step
    recursion: Recursion
    expansion: Expansion
    linear: Linearised
    axes: Array  # [variable, y]: the change of n⁰
    moves: Array  # [variable, y]: the same, with the change of the fixed point
    value: float
    gradient: Array
    hessian: Array
    bias: tuple[Array, Array]  # the slope and curvature in y of what `steer` adds to the energy

    @classmethod
    def at(cls, step: Step, residual: float, steer: Steer | None) -> "Landscape":
        problem, point = step.recursion.problem, step.after.point
        penalty = float(np.clip(PENALTY_RESIDUAL / residual, *PENALTY_RANGE))
        recursion = Recursion.at(problem, point.y, point.lattice.z, step.fields, penalty, True)
        expansion, constraints = expand(problem, point, recursion.regulariser), recursion.constraints
        steered = expansion if steer is None else steer(Tangent.at(problem, point, expansion)).expansion
        bias = steered.correction - expansion.correction, steered.hessian - expansion.hessian
        g, linear = steered.hessian, Linearised.of(step, constraints, steered.hessian)
        widths = recursion.regulariser.widths[:-1]
        targets = np.eye(len(constraints.rows))[: len(widths)] * widths[:, None]
        axes, slip = targets @ constraints.rows, constraints.rows @ step.slip
        at_fixed_D, offset = axes + targets @ linear.follows.T, -linear.follows @ slip
        force = expansion.fields + steered.correction - step.given
        # Far from the fixed point, or at an unstable one, its response says nothing about the next one.
        gaps = 1 - linear.eigenvalues
        trusted = np.abs(gaps) > TRUSTED_GAP * step.change
        coupling = at_fixed_D @ g @ linear.modes[:, trusted]
        moves = at_fixed_D - coupling / gaps[trusted] @ linear.modes[:, trusted].T
        gauge = (constraints.rows @ step.y)[len(widths) :]
        value = (
            expansion.value
            + step.fields @ step.slip
            + gauge**2 @ (0.5 / constraints.inverse_penalties[len(widths) :])
        )
        value += (force + g @ offset / 2) @ offset + slip @ linear.inverse_response @ slip / 2
        gradient = moves @ (force + g @ offset) - targets @ linear.inverse_response @ slip
        hessian = targets @ linear.inverse_response @ targets.T + at_fixed_D @ g @ moves.T
        hessian += _bound_curvature(problem, point, axes, gradient / widths**2 @ axes)
        barrier, push = _barrier(problem, point)
        value, gradient = value + barrier, gradient + axes @ push
        return cls(
            step, recursion, expansion, linear, axes, moves, value, gradient, (hessian + hessian.T) / 2, bias
        )

    @property
    def problem(self) -> Problem:
        return self.recursion.problem

    @cached_property
    def softest(self) -> tuple[float, Array]:
        values, vectors = np.linalg.eigh(self.hessian)
        return values[0], vectors[:, 0]

    @property
    def is_minimum(self) -> bool:
        return bool(
            self.linear.eigenvalues[0] < 1 + FLAT and self.softest[0] > -FLAT * self.problem.system.scale
        )

    def newton(self, descending: bool) -> Array:
        values, vectors = np.linalg.eigh(self.hessian)
        along = self.gradient @ vectors
        sizes = np.maximum(np.abs(values), 2 * np.abs(along)) + 1e-3 * FLAT * self.problem.system.scale
        return -vectors @ (along / (sizes if descending else np.copysign(sizes, values)))

    def longest(self, direction: Array) -> float:
        """The multiple of a direction that may be taken in one step."""
        move = direction @ self.moves
        ratio = 1e-300 + largest_change(self.problem, self.step.after.point, move) / LONGEST_CHANGE
        for impurity, site in zip(self.problem.impurities, self.step.after.point.sites, strict=True):
            change, straight, _ = _split_change(site, move[impurity.densities])
            ratio = max(ratio, np.abs(np.linalg.eigvalsh(change)).max() / LONGEST_STEP)
            for sign, room in ((-1, site.fillings + 1e-5), (1, 1 + 1e-5 - site.fillings)):
                used = np.linalg.eigvalsh(sign * straight / np.sqrt(np.outer(room, room)))[-1]
                ratio = max(ratio, used / (1 - LEAST_FRACTION))
        return 1 / ratio

    def moved(self, direction: Array) -> Array:
        """y with the new n⁰, and a guess of its R."""
        point, move = self.step.after.point, direction @ self.moves
        y = point.y + move
        for impurity, site in zip(self.problem.impurities, point.sites, strict=True):
            y[impurity.densities] = _moved_density(site, move[impurity.densities])
        for impurity, site, new in zip(
            self.problem.impurities, point.sites, renormalisations(self.problem, y), strict=True
        ):
            change = change_of_R(impurity, site, move)
            change = change / max(1.0, np.abs(change).max() / LONGEST_CHANGE)
            y[impurity.hybridisations] = hybridisations(new, without_collapse(site.R, site.R + change, 0.5))
        return y

    def measured(self, step: Step) -> tuple[float, Array]:
        """The energy that is being lowered, and its slope in y."""
        (slope, curvature), change = self.bias, step.after.point.y - self.step.after.point.y
        force = step.after.expansion.fields - step.given + slope + curvature @ change
        barrier, push = _barrier(self.problem, step.after.point)
        return step.value + barrier + (slope + curvature @ change / 2) @ change, force + push

    def first_step(self, y: Array, accuracy: float) -> Step | None:
        """T of the R in y, at its n⁰."""
        guess = self.expansion.z + self.expansion.dz @ (y - self.step.after.point.y)
        recursion = self.recursion.holding(y)
        before = recursion.slater(self.step.after.point.c, y, guess, accuracy)
        return recursion.apply(before, self.step.grounds, accuracy)


def _barrier(problem: Problem, point: Point) -> tuple[float, Array]:
    """The energy that holds a filling just inside 0 and 1, where R would be 0/0, and its slope in y."""
    energy, slope = 0.0, np.zeros(problem.count)
    for impurity, site in zip(problem.impurities, point.sites, strict=True):
        strength = BARRIER * impurity.copies * problem.system.scale
        depths = np.minimum(np.minimum(site.fillings, 1 - site.fillings) / EDGE, 1.0)
        energy -= strength * float((np.log(depths) - 2 * depths + depths**2 / 2 + 1.5).sum())
        pushes = np.sign(site.fillings - 0.5) * strength * (1 - depths) ** 2 / (EDGE * depths)
        slope[impurity.densities] = components(
            site.group.quasiparticle.hermitian, site.orbitals * pushes @ dagger(site.orbitals)
        )
    return energy, slope


def _bound_curvature(problem: Problem, point: Point, axes: Array, slopes: Array) -> Array:
    """Coleman and Li's term, by which a step stops at the bound that a filling is driven towards."""
    curvature = np.zeros((len(axes), len(axes)))
    for impurity, site in zip(problem.impurities, point.sites, strict=True):
        basis = dagger(site.orbitals) @ site.group.quasiparticle.hermitian @ site.orbitals
        changes, slope = (
            combine(axes[impurity.z, impurity.densities], basis),
            combine(slopes[impurity.densities], basis),
        )
        for sign, room in ((1, site.fillings), (-1, 1 - site.fillings)):
            push = np.maximum(sign * slope.diagonal().real, 0) * (room < NEAR_BOUND)
            curvature[impurity.z, impurity.z] += overlaps(
                changes, 2 * push[:, None] * changes / (room[:, None] + room)
            )
    return curvature


def _split_change(site: Renormalisation, move: Array) -> tuple[Array, Array, Array]:
    """δn⁰ on the natural orbitals; its part among close fillings; and the rotation that gives the rest."""
    change = dagger(site.orbitals) @ combine(move, site.group.quasiparticle.hermitian) @ site.orbitals
    gaps = site.fillings - site.fillings[:, None]
    apart = np.abs(gaps) > np.maximum.outer(site.s, site.s) ** 2 / 2
    return change, change * ~apart, change * apart / np.where(apart, gaps, 1)


def _moved_density(site: Renormalisation, move: Array) -> Array:
    """A straight step would push an empty orbital below zero as it turns, so the turn is made a rotation."""
    _, straight, generator = _split_change(site, move)
    old, one = np.diag(site.fillings), np.eye(len(straight))
    new = one - kept_above(one - old, one - kept_above(old, old + straight, LEAST_FRACTION), LEAST_FRACTION)
    turn = site.orbitals @ matrix_function(lambda angle: np.exp(-1j * angle), 1j * generator)
    return components(site.group.quasiparticle.hermitian, turn @ new @ dagger(turn))
