"""Solving T[R] = R at one n⁰, by forward recursion or by Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ldag.arrays import Array, combine, components, dagger
from ldag.local.renormalisation import Renormalisation
from ldag.minimiser.free_energy import Point, renormalisations
from ldag.nested.recursion import Linearised, Recursion, Step
from ldag.nested.steps import without_collapse
from ldag.system.problem import Impurity, Problem

FORWARD_STEPS = 50  # of the recursion at one n⁰, for each of `max_iterations`
RIGID = 1e5  # a ρ that lets the density go by no more than rounding once its centre has caught up
LONGEST_CHANGE = 0.3  # of R
LEAST_FRACTION = 0.3  # of R that one step of Newton's method must leave
FIRST_ACCURACY, RESPONSE_ACCURACY = 1e-6, 0.01  # of the first T, and of the vectors that give its Jacobian
OSCILLATING, MIXINGS = (
    0.9,
    (0.5, 0.2, 0.05),
)  # a step that undoes this much of the last is cut to these shares
NEWTON_LENGTHS = (1.0, 0.3)  # tried in turn, before a forward step
LEAST_GAP = 0.3  # of the Jacobian's eigenvalues from 1, over the change: it keeps a step finite at a fold
NEAR_BOUND = 1 / 30  # the √(n⁰(1 − n⁰)) below which an orbital's R counts for less


@dataclass(frozen=True)
class Scheme:
    """How to solve T[R] = R."""

    newton: bool
    descending: bool  # keep the energy falling. Without that, Newton's method also finds saddle points
    most_steps: int
    sliding: bool = False  # move the regularisers' centres along, so that n⁰ is met exactly


def first_step(problem: Problem, c: Array, y: Array, z: Array, *, hermitian: bool) -> Step | None:
    """T of the R in y, with the amplitudes c and the levels z as guesses."""
    recursion = Recursion.at(problem, y, z, np.zeros(len(y)), RIGID, hermitian)
    before = recursion.slater(c, y, z, FIRST_ACCURACY)
    if before is None:
        return None
    recursion = Recursion.at(problem, y, before.point.lattice.z, before.expansion.fields, RIGID, hermitian)
    return recursion.apply(before, {}, FIRST_ACCURACY)


def fixed_point(step: Step, scheme: Scheme, tolerance: float, watch: Callable[[Step], bool]) -> Step:
    """Iterate until the change is within the tolerance. `watch` sees every step, and may stop it."""
    for _ in range(scheme.most_steps - 1):
        if watch(step) or (step.error if scheme.sliding else step.change) < tolerance:
            return step
        recursion = step.recursion
        if scheme.sliding:
            z = step.after.point.lattice.z
            recursion = Recursion.at(
                recursion.problem, recursion.held, z, step.fields, RIGID, recursion.hermitian
            )
        accuracy = max(tolerance / 3, min(step.change, 0.01) ** 2 if scheme.newton else 1e-3 * step.change)
        following = _newton_step(recursion, step, scheme.descending, accuracy) if scheme.newton else None
        following = following or _forward_step(recursion, step, accuracy)
        if following is None:
            return step
        step = following
    watch(step)
    return step


def _forward_step(recursion: Recursion, step: Step, accuracy: float) -> Step | None:
    """R ← T[R]. An eigenvalue below −1 would make that raise the energy: then go only part of the way."""
    following = recursion.apply(step.after, step.grounds, accuracy)
    before, move = step.before.point.y, step.after.point.y - step.before.point.y
    for fraction in MIXINGS:
        if following is not None:
            again = following.after.point.y - following.before.point.y
            if again @ move > -OSCILLATING * move @ move or following.change < 10 * accuracy:
                break
        following = recursion.from_guess(step, before + fraction * move, accuracy)
    return following


def _newton_step(recursion: Recursion, step: Step, descending: bool, accuracy: float) -> Step | None:
    """R ← R + (1 − Jacobian)⁻¹ (T[R] − R). None if that does not lower the energy."""
    step, hessian, after = (
        step.with_responses(RESPONSE_ACCURACY),
        step.before.expansion.hessian,
        step.after.point,
    )
    linear = Linearised.of(step, recursion.constraints, hessian)
    gaps = np.maximum(np.abs(1 - linear.eigenvalues), LEAST_GAP * step.change)
    gaps = gaps if descending else np.copysign(gaps, 1 - linear.eigenvalues)
    beyond = -linear.modes @ (linear.modes.T @ hessian @ (after.y - step.before.point.y) / gaps)
    # What rounding, inexact steps and an centre that has slid may add to the energy.
    slack = step.noise + accuracy**2 * recursion.problem.system.scale
    slack += abs((recursion.centre - step.recursion.centre) @ step.slip)
    for length in NEWTON_LENGTHS:
        following = recursion.from_guess(step, shifted(recursion.problem, after, length * beyond), accuracy)
        if following is not None and (not descending or following.value < step.value + slack):
            return following
    return None


def shifted(problem: Problem, point: Point, move: Array) -> Array:
    """y + move at fixed n⁰, with R changing by a limited amount."""
    y = point.y + move / max(1.0, largest_change(problem, point, move) / LONGEST_CHANGE)
    for impurity, site, new in zip(
        problem.impurities, point.sites, renormalisations(problem, y), strict=True
    ):
        y[impurity.hybridisations] = hybridisations(site, without_collapse(site.R, new.R, LEAST_FRACTION))
    return y


def hybridisations(site: Renormalisation, R: Array) -> Array:
    """The part of y that gives this R at the site's density."""
    return 2 * components(site.group.intertwiners, R @ (site.orbitals * site.s) @ dagger(site.orbitals))


def change_of_R(impurity: Impurity, site: Renormalisation, move: Array) -> Array:
    """To first order in a move of y."""
    return combine(site.slopes @ move[impurity.y.start : impurity.densities.stop], site.group.intertwiners)


def largest_change(problem: Problem, point: Point, move: Array) -> float:
    """Of an entry of R. Empty and full orbitals hardly count."""
    changes = (
        change_of_R(impurity, site, move) @ site.orbitals * np.minimum(1, site.s / NEAR_BOUND)
        for impurity, site in zip(problem.impurities, point.sites, strict=True)
    )
    return max(float(np.abs(change).max()) for change in changes)
