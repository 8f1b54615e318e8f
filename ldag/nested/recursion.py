"""The paper's map T at fixed n⁰, from one R to the next, and its Jacobian.

T is the Slater-determinant step, which turns R into D, followed by the φ-matrix step, which turns D into a
new R. At fixed n⁰, R is a linear function of the hybridisations in y, so the map is written for y. The
charges in y go along, and keep the double counting self-consistent.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ldag.arrays import Array, overlaps
from ldag.lattice.multipliers import Regulariser
from ldag.local.renormalisation import Renormalisation
from ldag.minimiser.expansion import Expansion, expand
from ldag.minimiser.free_energy import (
    Point,
    evaluate,
    regulariser_at,
    renormalisations,
)
from ldag.nested.local_step import Constraints, Ground, first_ground, ground_state, with_responses
from ldag.system.problem import Impurity, Problem

GAUGE_PENALTY = 30.0  # in energy scales. The penalty vanishes at a solution, whatever its size
LEAST_PENALTY = 100.0  # ρ of the lattice, in energy scales


@dataclass(frozen=True, eq=False)
class Slater:
    """The Slater-determinant step at some R and n⁰. Its fields hold D."""

    point: Point
    expansion: Expansion

    def levels_at(self, y: Array) -> Array:
        return self.point.lattice.z + self.expansion.dz @ (y - self.point.y)


@dataclass(frozen=True, eq=False)
class Step:
    """One application of T, with the variational energy of its result."""

    recursion: "Recursion"
    before: Slater
    grounds: dict[int, Ground]  # of this rank's sites
    y: Array  # of the new φ
    fields: Array  # of F
    after: Slater

    @cached_property
    def change(self) -> float:
        """The largest entry of 2 (T[R] − R) √(n⁰(1 − n⁰)): at half filling, of T[R] − R."""
        pairs = zip(self.before.point.sites, self.after.point.sites, strict=True)
        charges = (self.after.point.y - self.before.point.y)[self.recursion.charges]
        return max(*(2 * float(np.abs(new.X - old.X).max()) for old, new in pairs), np.abs(charges).max())

    @property
    def slip(self) -> Array:
        """φ's density less n⁰, in the places of y."""
        return self.y - self.after.point.y

    @property
    def error(self) -> float:
        """The change, or the amount by which either step misses n⁰."""
        return max(self.change, float(np.abs(self.slip).max()), self.after.expansion.violation)

    @property
    def given(self) -> Array:
        """The fields of F, without those that only fix the gauge."""
        return np.where(self.recursion.densities, self.fields, self.before.expansion.fields)

    @cached_property
    def value(self) -> float:
        """The free energy, with the regularisers."""
        recursion, constraints = self.recursion, self.recursion.constraints
        multipliers = constraints.rows @ (self.fields - recursion.with_centre(self.before))
        offset = (
            constraints.rows @ self.y - constraints.targets - constraints.inverse_penalties * multipliers / 2
        )
        return float(self.after.point.value + recursion.centre @ self.slip + multipliers @ offset)

    @property
    def noise(self) -> float:
        point = self.after.point
        sizes = abs(point.local_energy) + abs(point.lattice.value) + np.abs(self.fields) @ np.abs(self.y)
        return float(5e-14 * (sizes + self.recursion.problem.system.scale))

    def with_responses(self, accuracy: float) -> "Step":
        impurities = {impurity.index: impurity for impurity in self.recursion.problem.impurities}
        return replace(
            self, grounds={i: with_responses(impurities[i], g, accuracy) for i, g in self.grounds.items()}
        )

    @property
    def susceptibility(self) -> Array:
        problem = self.recursion.problem
        matrix = np.zeros((problem.count, problem.count))
        for impurity in problem.impurities:
            if impurity.index in self.grounds:
                matrix[impurity.y, impurity.y] = self.grounds[impurity.index].susceptibility
        return problem.team.sum(matrix)


@dataclass(frozen=True, eq=False)
class Recursion:
    """T at the n⁰ in `held`."""

    problem: Problem
    held: Array  # y
    regulariser: Regulariser  # of the lattice
    centre: Array  # F's multipliers at which φ's regulariser vanishes, in the places of y
    constraints: Constraints  # the natural directions of each density, and then the gauge
    hermitian: bool  # whether the gauge is fixed in full, or only among orbitals of equal filling

    @classmethod
    def at(
        cls, problem: Problem, y: Array, z: Array, fields: Array, penalty: float, hermitian: bool
    ) -> "Recursion":
        """With the regularisers centred at the lattice's z and at F's fields, and ρ in energy scales."""
        sites, scale = (
            renormalisations(problem, y),
            max(impurity.site.energy_scale for impurity in problem.impurities),
        )
        rows, inverse_penalties, gauges = [], [], []
        for impurity, site in zip(problem.impurities, sites, strict=True):
            directions, widths = site.natural_directions
            rows.append(directions @ np.eye(problem.count)[impurity.densities])
            inverse_penalties.append(widths**2 / (penalty * scale * impurity.copies))
            gauges.append(_gauge_rows(site, hermitian) @ np.eye(problem.count)[impurity.hybridisations])
        natural, gauge = np.vstack(rows), np.vstack(gauges)
        constraints = Constraints(
            np.vstack([natural, gauge]),
            np.append(natural @ y, np.zeros(len(gauge))),
            np.concatenate([*inverse_penalties, np.full(len(gauge), 1 / (GAUGE_PENALTY * scale))]),
        )
        regulariser = regulariser_at(problem, sites, z, max(penalty, LEAST_PENALTY) * scale)
        return cls(
            problem,
            y,
            regulariser,
            np.where(_places(problem, "densities"), fields, 0),
            constraints,
            hermitian,
        )

    @cached_property
    def densities(self) -> Array:
        return _places(self.problem, "densities")

    @cached_property
    def charges(self) -> Array:
        return _places(self.problem, "charges")

    def holding(self, y: Array) -> "Recursion":
        """At another n⁰, with the same regularisers."""
        targets = self.constraints.rows @ np.where(self.densities, y, 0)
        return replace(self, held=y, constraints=replace(self.constraints, targets=targets))

    def with_centre(self, slater: Slater) -> Array:
        return np.where(self.densities, self.centre, slater.expansion.fields)

    def slater(self, c: Array, y: Array, z: Array, accuracy: float) -> Slater | None:
        """For the R in y, from the guess z. The amplitudes c enter the energy alone."""
        y = np.where(self.densities, self.held, y)
        # `expand` corrects the result to first order, which squares the error.
        point = evaluate(self.problem, c, y, self.regulariser, z, min(1e-5, 0.01 * np.sqrt(accuracy)))
        if point is None or not point.lattice.found:
            return None
        return Slater(point, expand(self.problem, point, self.regulariser))

    def apply(self, before: Slater | None, grounds: dict[int, Ground], accuracy: float) -> Step | None:
        """The rest of T, with `grounds` as first guesses. None if either step fails."""
        if before is None:
            return None
        problem, team, given = self.problem, self.problem.team, self.with_centre(before)
        impurities = [impurity for impurity in problem.impurities if impurity.embedding is not None]

        def solve(impurity: Impurity) -> Ground | None:
            last = grounds.get(impurity.index)
            if last is None:
                c = before.point.c[impurity.c].view(impurity.embedding.space.dtype)  # type: ignore[union-attr]
                last = first_ground(impurity, c, given[impurity.y])
            return ground_state(
                impurity, given[impurity.y], self.constraints.of(impurity), last, accuracy / 30
            )

        found = {
            s.index: g for s, g in zip(impurities, team.map(solve, impurities), strict=True) if g is not None
        }
        if not all(team.gather(len(found) == len(impurities))):
            return None
        results = np.zeros((2, problem.count))
        for impurity in impurities:
            results[:, impurity.y] = found[impurity.index].y, found[impurity.index].fields
        y, fields = team.sum(results)
        guess = before.levels_at(np.where(self.densities, self.held, y))
        after = self.slater(problem.joined([ground.c for ground in found.values()]), y, guess, accuracy)
        return None if after is None else Step(self, before, found, y, fields, after)

    def from_guess(self, last: Step, y: Array, accuracy: float) -> Step | None:
        """T of the R in y."""
        before = self.slater(last.after.point.c, y, last.after.levels_at(y), accuracy)
        return self.apply(before, last.grounds, accuracy)


@dataclass(frozen=True, eq=False)
class Linearised:
    """The Jacobian of T is −χ g″, with χ = L Lᵀ the response of φ at fixed n⁰ and g″ that of the lattice."""

    inverse_response: Array  # −∂(multipliers)/∂(targets), [constraint, constraint]
    follows: Array  # ∂y/∂(targets) at fixed D, without the densities themselves: [y, constraint]
    modes: Array  # the eigenvectors, as the columns of one such L
    eigenvalues: Array  # falling

    @classmethod
    def of(cls, step: Step, constraints: Constraints, hessian: Array) -> "Linearised":
        chi, free = step.susceptibility, ~step.recursion.densities
        inverse = constraints.inverse_response(chi)
        follows = chi @ constraints.rows.T @ inverse * free[:, None]
        values, vectors = np.linalg.eigh((chi - follows @ constraints.rows @ chi)[np.ix_(free, free)])
        L = np.eye(len(free))[:, free] @ vectors * np.sqrt(np.maximum(values, 0))
        curvatures, modes = np.linalg.eigh(L.T @ hessian @ L)
        return cls(inverse, follows, L @ modes, -curvatures)


def _places(problem: Problem, part: str) -> Array:
    mask = np.zeros(problem.count, dtype=bool)
    for impurity in problem.impurities:
        mask[getattr(impurity, part)] = True
    return mask


def _gauge_rows(site: Renormalisation, hermitian: bool) -> Array:
    """The anti-Hermitian components of X that are held at zero: all, or those that commute with n⁰.

    Turning the quasiparticle orbitals changes no energy. Left free, it would give T the eigenvalue 1.
    """
    turns = site.group.quasiparticle.antihermitian
    rows = np.eye(len(site.group.intertwiners))[len(site.group.quasiparticle.hermitian) :]
    if hermitian or not len(turns):
        return rows
    changes = turns @ site.density - site.density @ turns
    values, vectors = np.linalg.eigh(overlaps(changes, changes))
    return vectors[:, values < 1e-12].T @ rows
