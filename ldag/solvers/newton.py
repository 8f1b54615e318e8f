"""Newton's method on φ, R and λ together, damped so that the free energy falls at every step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ldag.arrays import Array
from ldag.solvers.functional import Point, energy_scale, evaluate, expand, measure
from ldag.solvers.linear import Equation, equation
from ldag.solvers.problem import Problem
from ldag.solvers.tangent import Tangent

FIRST_RADIUS, LARGEST_RADIUS = 0.4, 0.7
LEAST_DAMPING = 0.02  # shift ÷ slope: keeps steps off the flat directions of a degenerate atom
FLAT = 1e-6  # a curvature below this many energy scales is neither stable nor unstable


@dataclass(frozen=True)
class Settings:
    tolerance: float
    max_iterations: int
    report: Callable[[Point, float], None]  # called with each point and its residual
    interrupt: Callable[[Point], bool] = lambda _: False


@dataclass(frozen=True, eq=False)
class Outcome:
    point: Point
    residual: float
    converged: bool
    stable: bool


def newton(problem: Problem, point: Point, settings: Settings, *, descending: bool = True) -> Outcome:
    """Go down to a minimum, or without `descending` to the nearest stationary point of any kind."""
    residual, radius, damping, escapes = 1.0, FIRST_RADIUS, LEAST_DAMPING, 0
    scale = problem.system.scale
    weight = float(np.sqrt(sum((s.site.multiplicity * energy_scale(s.site)) ** 2 for s in problem.slots)))
    for iteration in range(settings.max_iterations + 1):
        stiffness = scale * float(np.clip(10 / residual, 300, 1e5))
        tangent = Tangent.at(problem, point, expand(problem, point, stiffness))
        gradient = tangent.slack_gradient
        residual = max(np.sqrt(tangent.dot(gradient, gradient)) / (2 * weight), tangent.expansion.violation, 1e-16)
        settings.report(point, residual)
        if settings.interrupt(point):
            break
        solver, down = equation(tangent), None
        if residual < settings.tolerance and point.lattice.found:
            down = solver.way_down(FLAT * scale)
            if down is None or not descending or escapes == 5:
                return Outcome(point, residual, True, down is None)
            escapes += 1
        if iteration == settings.max_iterations:
            break
        if down is not None:
            moved = _escape(tangent, point, down)
            if moved is None:
                return Outcome(point, residual, True, True)
        else:
            moved, radius, damping = _advance(tangent, solver, point, residual, radius, damping, descending)
            if moved is None:
                break
        # The Jacobian is the largest array here: free it before the next one is made.
        point = moved
        del tangent, solver
    return Outcome(point, residual, False, False)


def _advance(
    tangent: Tangent, solver: Equation, point: Point, residual: float, radius: float, damping: float, descending: bool
) -> tuple[Point | None, float, float]:
    """One accepted step, with the radius and damping for the next."""
    sites, expansion = np.sqrt(len(tangent.problem.slots)), tangent.expansion
    slope = max(tangent.slope(), 1e-3 * expansion.violation * tangent.problem.system.scale, 1e-18) / sites
    accuracy = float(np.clip(0.5 * residual**0.75, 1e-6, 0.05))
    shift = max(damping / 4, LEAST_DAMPING) * slope
    for _ in range(14):
        step, shift = _damped_step(tangent, solver, shift, slope, radius * sites, residual, descending)
        length = tangent.length(step) / sites
        expected = tangent.dot(step, tangent.gradient + tangent.hessian(step) / 2)
        trial = _move(tangent, point, step, accuracy)
        noise = 2e-14 * (abs(point.local_energy) + abs(point.lattice.value) + tangent.problem.system.scale)
        quality = -1.0 if trial is None else (trial.value - expansion.value - noise) / (expected - noise)
        if trial is not None and (quality > 0.02 or not descending):
            if quality > 0.7 or not descending:
                radius = min(max(radius, 2.5 * length), LARGEST_RADIUS if descending else FIRST_RADIUS / 2)
            elif quality < 0.25:
                radius = length / 2
            return trial, radius, shift / slope
        radius = length / 3
    return None, radius, damping


def _damped_step(
    tangent: Tangent, solver: Equation, shift: float, slope: float, radius: float, residual: float, descending: bool
) -> tuple[Array, float]:
    """Raise the shift until the matrix is positive and the step about fits, then make it fit."""
    accuracy, shortened = float(np.clip(np.sqrt(residual) * 0.3, 1e-3, 0.1)), 0
    step: Array | float = 0.0
    for _ in range(60):
        step = solver.step(shift, accuracy, descending=descending)
        if isinstance(step, float):
            shift = max(step, 0.1 * slope)
            continue
        length = tangent.length(step)
        if length < 1.5 * radius or shortened == 3 or not descending:
            break
        shift += -tangent.dot(step, tangent.gradient) / length**2 * (length / radius - 1)
        shortened += 1
    if isinstance(step, float):
        step = -tangent.gradient / shift
    return step * min(1.0, radius / max(tangent.length(step), 1e-300)), shift


def _move(tangent: Tangent, point: Point, step: Array, accuracy: float) -> Point | None:
    """Take the step, bending it so that the constraints keep their first-order values."""
    problem, expansion = tangent.problem, tangent.expansion
    stiff, change = expansion.stiff, tangent.observe(step)
    bend = stiff @ np.linalg.inv(problem.system.scale * np.eye(stiff.shape[1]) + stiff.T @ tangent.gram @ stiff)
    c, last = _normalised(problem, point.c + step), np.inf
    y = measure(problem, c)
    for _ in range(6):
        error = stiff.T @ (y - point.y - change)
        if not 1e-3 * accuracy * tangent.length(step) < np.linalg.norm(error) < last / 2:
            break
        last = float(np.linalg.norm(error))
        c = _normalised(problem, c - tangent.pull(bend @ error))
        y = measure(problem, c)
    guess = expansion.z + expansion.dz @ change
    moved = evaluate(problem, c, y, expansion.spring, guess, accuracy)
    return moved if moved is not None and moved.lattice.found else None


def _escape(tangent: Tangent, point: Point, down: Array) -> Point | None:
    """Leave a saddle along a direction of negative curvature. None if f does not fall there after all."""
    unit = down / tangent.length(down)
    for length in (0.2, 0.05, 0.0125, 0.003):
        trials = [trial for sign in (1, -1) if (trial := _move(tangent, point, sign * length * unit, 1e-5))]
        best = min(trials, key=lambda trial: trial.value, default=None)
        if best is not None and best.value < tangent.expansion.value - 1e-12 * (1 + abs(point.local_energy)):
            return best
    return None


def _normalised(problem: Problem, c: Array) -> Array:
    parts = [embedding.restrict(flat) for _, embedding, flat in problem.own(c)]
    return problem.joined([part / np.linalg.norm(part) for part in parts])
