"""The minimisation of E[n⁰], with the fixed point of R solved anew at each n⁰ that is tried.

The gradient of E[n⁰] is the difference between the multipliers of the two steps, and its Hessian follows from
their linear response. n⁰ is a whole matrix here and X = R √(n⁰(1 − n⁰)) is kept Hermitian, so the natural
orbitals are among the outer variables. Leaving them to the recursion would slow it where fillings are close.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ldag.arrays import Array, combine, components, dagger, matrix_function, overlaps
from ldag.local.renormalisation import Renormalisation
from ldag.nested.recursion import (
    RIGID,
    Linearised,
    Recursion,
    Scheme,
    Step,
    fixed_point,
    hybridisations,
    shifted,
)
from ldag.nested.steps import kept_above, line_search, polar, without_collapse
from ldag.solvers.functional import Expansion, Point, energy_scale, expand, renormalisations
from ldag.solvers.newton import FLAT, Outcome, Settings
from ldag.solvers.problem import Problem
from ldag.solvers.tangent import Tangent

FORWARD_STEPS = 50  # of the recursion at one n⁰, for each of `max_iterations`
LONGEST_STEP = 0.15  # of a filling
LEAST_FRACTION = 0.05  # of its distance from 0 or 1 that a filling keeps in one step
FALLING_Z, SMALL_Z = 0.5, 0.01


def nested_newton(problem: Problem, point: Point, settings: Settings, *, descending: bool = True) -> Outcome:
    """With Newton's method for R. Without `descending`, go to the nearest stationary point of any kind."""
    return _minimise(problem, point, settings, Scheme(True, descending, min(settings.max_iterations, 60)))


def nested_forward(problem: Problem, point: Point, settings: Settings, *, descending: bool = True) -> Outcome:
    """With forward recursion for R, which only ever finds minima."""
    return _minimise(problem, point, settings, Scheme(False, True, FORWARD_STEPS * settings.max_iterations))


def _minimise(problem: Problem, point: Point, settings: Settings, scheme: Scheme) -> Outcome:
    step, residual, escapes = _first_step(problem, point), 1.0, 0
    if step is None:
        return Outcome(point, residual, False, False)
    step = _Inner(scheme, settings, 1e-5).relax(step)
    for iteration in range(settings.max_iterations + 1):
        residual = _residual(step)
        if settings.interrupt(step.after.point):
            break
        inner = _Inner(scheme, settings, float(np.clip(1e-3 * residual, 0.1 * settings.tolerance, 1e-5)))
        model = _Model.at(step.with_responses(0.01), float(np.clip(10 / residual, 300, 1e5)))
        if residual < settings.tolerance:
            if model.is_minimum or not scheme.descending or escapes == 5:
                return Outcome(step.after.point, residual, True, model.is_minimum)
            escapes, moved = escapes + 1, _escape(model, replace(inner, tolerance=1e-5))
            if moved is None:
                return Outcome(step.after.point, residual, True, True)
        else:
            moved = None if iteration == settings.max_iterations else _advance(model, inner)
        if moved is None:
            break
        step = moved
    return Outcome(step.after.point, residual, False, False)


def _first_step(problem: Problem, point: Point) -> Step | None:
    """T of the starting R, turned to the Hermitian gauge. Of the starting φ, only R and n⁰ count."""
    y, z = point.y.copy(), point.lattice.z.copy()
    for slot, site in zip(problem.slots, point.sites, strict=True):
        (X, turn), group = polar(site.X), site.group
        y[slot.parts[0]] = 2 * components(group.general, X)
        for part in (y[slot.parts[1]], z[slot.z]):
            part[:] = components(group.hermitian, turn @ combine(part, group.hermitian) @ dagger(turn))
    return first_step(problem, point.c, y, z, hermitian=True)


def first_step(problem: Problem, c: Array, y: Array, z: Array, *, hermitian: bool) -> Step | None:
    """T of the R in y, with the amplitudes c and the levels z as guesses."""
    recursion = Recursion.at(problem, y, z, np.zeros(len(y)), RIGID, hermitian)
    before = recursion.slater(c, y, z, 1e-6)
    if before is None:
        return None
    recursion = Recursion.at(problem, y, before.point.lattice.z, before.expansion.fields, RIGID, hermitian)
    return recursion.apply(before, {}, 1e-6)


def _residual(step: Step) -> float:
    """The same measure as the default method's, so that `converged` means one thing."""
    problem, after = step.recursion.problem, step.after
    tangent = Tangent.at(problem, after.point, after.expansion)
    weight = np.sqrt(sum((slot.site.multiplicity * energy_scale(slot.site)) ** 2 for slot in problem.slots))
    gradient = np.sqrt(tangent.dot(tangent.slack_gradient, tangent.slack_gradient)) / (2 * weight)
    return float(max(gradient, after.expansion.violation, np.abs(step.slip).max(), step.change, 1e-16))


@dataclass(frozen=True)
class _Inner:
    scheme: Scheme
    settings: Settings
    tolerance: float

    def relax(self, first: Step) -> Step:
        """To the fixed point, unless Z halves on the way.

        R may collapse at a poor n⁰ and not at the best one, as in an antiferromagnet with too small a moment.
        E[n⁰] is flat once it has, so n⁰ gets its turn first.
        """
        floors = [FALLING_Z * site.mean_Z for site in first.before.point.sites]

        def watch(step: Step) -> bool:
            point = step.after.point
            self.settings.report(point, step.change)
            falling = any(
                SMALL_Z < site.mean_Z < floor for site, floor in zip(point.sites, floors, strict=True)
            )
            return self.settings.interrupt(point) or (falling and self.scheme.descending)

        return fixed_point(first, self.scheme, self.tolerance, watch)


@dataclass(frozen=True, eq=False)
class _Model:
    """E[n⁰] to second order, with both springs anchored anew. Its variables are δn⁰/√(n⁰(1 − n⁰))."""

    step: Step
    recursion: Recursion
    expansion: Expansion
    linear: Linearised
    axes: Array  # [variable, y]: the change of n⁰
    moves: Array  # [variable, y]: the same, with the change of the fixed point
    value: float
    gradient: Array
    hessian: Array

    @classmethod
    def at(cls, step: Step, stiffness: float) -> "_Model":
        problem, point = step.recursion.problem, step.after.point
        recursion = Recursion.at(problem, point.y, point.lattice.z, step.fields, stiffness, True)
        expansion, ties = expand(problem, point, recursion.spring), recursion.ties
        g, linear = expansion.hessian, Linearised.of(step, ties, expansion.hessian)
        widths = recursion.spring.widths[:-1]
        targets = np.eye(len(ties.rows))[: len(widths)] * widths[:, None]
        axes, slip = targets @ ties.rows, ties.rows @ step.slip
        at_fixed_D, offset = axes + targets @ linear.follows.T, -linear.follows @ slip
        force = expansion.fields + expansion.pull - step.given
        # Far from the fixed point, or at an unstable one, its response says nothing about the next one.
        gaps = 1 - linear.eigenvalues
        trusted = np.abs(gaps) > 30 * step.change
        coupling = at_fixed_D @ g @ linear.modes[:, trusted]
        moves = at_fixed_D - coupling / gaps[trusted] @ linear.modes[:, trusted].T
        gauge = (ties.rows @ step.y)[len(widths) :]
        value = expansion.value + step.fields @ step.slip + gauge**2 @ (0.5 / ties.compliances[len(widths) :])
        value += (force + g @ offset / 2) @ offset + slip @ linear.stiffness @ slip / 2
        gradient = moves @ (force + g @ offset) - targets @ linear.stiffness @ slip
        hessian = targets @ linear.stiffness @ targets.T + at_fixed_D @ g @ moves.T
        return cls(
            step, recursion, expansion, linear, axes, moves, value, gradient, (hessian + hessian.T) / 2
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
        """The step, damped as by Coleman and Li where the gradient drives a filling towards 0 or 1."""
        widths, damping = self.recursion.spring.widths[:-1], np.zeros_like(self.hessian)
        slopes = self.gradient / widths**2 @ self.axes
        for slot, site in zip(self.problem.slots, self.step.after.point.sites, strict=True):
            basis = dagger(site.orbitals) @ site.group.hermitian @ site.orbitals
            axes, slope = (
                combine(self.axes[slot.z, slot.parts[1]], basis),
                combine(slopes[slot.parts[1]], basis),
            )
            for sign, room in ((1, site.fillings), (-1, 1 - site.fillings)):
                push = np.maximum(sign * slope.diagonal().real, 0) * (room < 0.1)
                damping[slot.z, slot.z] += overlaps(axes, push[:, None] * axes / room)
        values, vectors = np.linalg.eigh(self.hessian + damping)
        along = self.gradient @ vectors
        sizes = np.maximum(np.abs(values), 2 * np.abs(along)) + 1e-3 * FLAT * self.problem.system.scale
        return -vectors @ (along / (sizes if descending else np.copysign(sizes, values)))

    def longest(self, direction: Array) -> float:
        """The multiple of a direction that may be taken in one step."""
        move, ratio = direction @ self.axes, 1e-300
        for slot, site in zip(self.problem.slots, self.step.after.point.sites, strict=True):
            change, straight, _ = _split_change(site, move[slot.parts[1]])
            ratio = max(ratio, np.abs(np.linalg.eigvalsh(change)).max() / LONGEST_STEP)
            for sign, room in ((-1, site.fillings + 1e-5), (1, 1 + 1e-5 - site.fillings)):
                used = np.linalg.eigvalsh(sign * straight / np.sqrt(np.outer(room, room)))[-1]
                ratio = max(ratio, used / (1 - LEAST_FRACTION))
        return 1 / ratio

    def moved(self, direction: Array) -> Array:
        """y with the new n⁰, and a guess of its R."""
        point, move = self.step.after.point, direction @ self.moves
        y = point.y + move
        for slot, site in zip(self.problem.slots, point.sites, strict=True):
            y[slot.parts[1]] = _moved_density(site, move[slot.parts[1]])
        for slot, site, new in zip(
            self.problem.slots, point.sites, renormalisations(self.problem, y), strict=True
        ):
            change = combine(site.slopes @ move[slot.y.start : slot.parts[1].stop], site.group.general)
            change = change / max(1.0, 4 * np.abs(change).max())
            y[slot.parts[0]] = hybridisations(new, without_collapse(site.R, site.R + change, 0.5))
        return y

    def relaxed(self, y: Array, inner: _Inner) -> Step | None:
        """The fixed point at the n⁰ in y."""
        guess = self.expansion.z + self.expansion.dz @ (y - self.step.after.point.y)
        recursion = self.recursion.holding(y)
        before = recursion.slater(self.step.after.point.c, y, guess, inner.tolerance)
        first = recursion.apply(before, self.step.grounds, inner.tolerance)
        return None if first is None else inner.relax(first)


def _advance(model: _Model, inner: _Inner) -> Step | None:
    direction = model.newton(inner.scheme.descending)
    direction = direction * min(1.0, model.longest(direction))
    if not inner.scheme.descending:
        return model.relaxed(model.moved(direction), inner)

    def trial(length: float) -> tuple[Step, float, float] | None:
        step = model.relaxed(model.moved(length * direction), inner)
        if step is None:
            return None
        path = (model.moved(length * 1.001 * direction) - model.moved(length * 0.999 * direction)) / (
            0.002 * length
        )
        return step, step.value, (step.after.expansion.fields - step.given) @ path

    noise = model.step.noise + 100 * inner.tolerance**2 * model.problem.system.scale
    return line_search(trial, model.value, model.gradient @ direction, noise, 14)


def _escape(model: _Model, inner: _Inner) -> Step | None:
    """Leave a saddle, in R or in n⁰. None if the energy does not fall there after all."""
    point, mode, direction = model.step.after.point, model.linear.modes[:, 0], model.softest[1]

    def away(length: float) -> Array:
        if model.linear.eigenvalues[0] >= 1 + FLAT:
            return shifted(model.problem, point, length * mode / np.linalg.norm(mode))
        return model.moved(
            np.sign(length) * direction * min(abs(length), model.longest(np.sign(length) * direction))
        )

    for length in (0.2, 0.04, 0.008):
        steps = [step for sign in (1, -1) if (step := model.relaxed(away(sign * length), inner))]
        best = min(steps, key=lambda step: step.value, default=None)
        if best is not None and best.value < model.value - 20 * model.step.noise:
            return best
    return None


def _split_change(site: Renormalisation, move: Array) -> tuple[Array, Array, Array]:
    """δn⁰ on the natural orbitals; its part among close fillings; and the rotation that gives the rest."""
    change = dagger(site.orbitals) @ combine(move, site.group.hermitian) @ site.orbitals
    gaps = site.fillings - site.fillings[:, None]
    apart = np.abs(gaps) > np.maximum.outer(site.s, site.s) ** 2 / 2
    return change, change * ~apart, change * apart / np.where(apart, gaps, 1)


def _moved_density(site: Renormalisation, move: Array) -> Array:
    """A straight step would push an empty orbital below zero as it turns, so the turn is made a rotation."""
    _, straight, generator = _split_change(site, move)
    old, one = np.diag(site.fillings), np.eye(len(straight))
    new = one - kept_above(one - old, one - kept_above(old, old + straight, LEAST_FRACTION), LEAST_FRACTION)
    turn = site.orbitals @ matrix_function(lambda angle: np.exp(-1j * angle), 1j * generator)
    return components(site.group.hermitian, turn @ new @ dagger(turn))
