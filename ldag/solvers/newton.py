"""Newton's method on φ, R and λ together, damped so that the free energy falls at every step."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ldag.arrays import Array
from ldag.atom.spin import Spin
from ldag.solvers.functional import Point, charges, energy_scale, evaluate, expand, measure, spring_at
from ldag.solvers.linear import Equation, equation
from ldag.solvers.problem import Problem
from ldag.solvers.tangent import Tangent

FIRST_RADIUS, LARGEST_RADIUS = 0.35, 0.55
LEAST_DAMPING = 0.02  # shift ÷ slope: keeps steps off the flat directions of a degenerate atom
FULL_STEP = 10.0  # the damping up to which a step counts as Newton's own
LEAST_SHIFT = (
    1e-10  # in energy scales: stops Δ of an empty orbital near this value, where s⁻¹ is still accurate
)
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


@dataclass(frozen=True)
class Reach:
    """How far the last steps could be trusted."""

    radius: float
    damping: float  # shift ÷ slope
    least_shift: float = LEAST_SHIFT
    was_blind: bool = False  # the last step changed f by less than its rounding


def newton(
    problem: Problem,
    point: Point,
    settings: Settings,
    *,
    descending: bool = True,
    steer: Callable[[Tangent, float], Tangent] = lambda tangent, _: tangent,
) -> Outcome:
    """Go down to a minimum, or without `descending` to the nearest stationary point of any kind.

    `steer` may change what one step lowers, given the residual.
    """
    residual, reach, escapes, stalls = 1.0, Reach(FIRST_RADIUS, LEAST_DAMPING), 0, 0
    scale = problem.system.scale
    weight = float(np.sqrt(sum((s.site.multiplicity * energy_scale(s.site)) ** 2 for s in problem.slots)))
    for iteration in range(settings.max_iterations + 1):
        # A damped step says little about the multipliers, so the anchor waits for a fuller one.
        if not iteration or (not stalls and (reach.damping < FULL_STEP or reach.was_blind)):
            stiffness = scale * max(300, min(30 / residual, 1e5 * _stiffening(problem, point)))
            spring = spring_at(problem, point.sites, point.lattice.z, stiffness)
        tangent = Tangent.at(problem, point, expand(problem, point, spring))
        last = residual
        residual = max(tangent.gradient_size / (2 * weight), tangent.expansion.violation, 1e-16)
        if reach.was_blind and residual > last / 2:
            # Rounding is pushing φ along flat directions, and every such move disturbs the rest.
            reach = replace(reach, least_shift=min(30 * reach.least_shift, 1e-3))
        settings.report(point, residual)
        if settings.interrupt(point):
            break
        tangent = steer(tangent, residual)
        if residual < settings.tolerance and point.lattice.found:
            down, escapes = equation(tangent).way_down(FLAT * scale), escapes + 1
            if down is None or not descending or escapes > 8 or iteration == settings.max_iterations:
                return Outcome(point, residual, True, down is None)
            if (moved := _escape(tangent, point, down)) is None:
                return Outcome(point, residual, True, True)
        elif iteration == settings.max_iterations or stalls > 4:
            break
        else:
            moved, reach = _advance(tangent, point, residual, reach, descending)
        stalls = 0 if moved else stalls + 1
        # When no step helps, the expansion is at fault: solve for λ exactly, with the anchor where it is.
        point = moved or evaluate(problem, point.c, point.y, spring, point.lattice.z, 1e-7) or point
        # The Jacobian is the largest array here: free it before the next one is made.
        del tangent
    return Outcome(point, residual, False, False)


def _rounding(problem: Problem, point: Point) -> float:
    """Of f. The double counting may cancel most of the interaction, but not its rounding."""
    counted = sum(
        s.site.multiplicity * abs(s.site.double_counting.energy(charges(s, point.y))) for s in problem.slots
    )
    return 2e-14 * (abs(point.local_energy) + counted + abs(point.lattice.value) + problem.system.scale)


def _stiffening(problem: Problem, point: Point) -> float:
    """The less the charge fluctuates, the stiffer a spring it takes to move μ. A small s stiffens it too."""
    deviations = (
        (e.space.electrons - point.y[slot.parts[2].start]) * c for slot, e, c in problem.own(point.c)
    )
    variance = np.asarray(sum(np.vdot(d, d).real for d in deviations), dtype=float)
    spread = np.clip(np.sqrt(problem.shells.team.sum(variance)), 1e-5, 1)
    return float(4 * max(site.s.max() for site in point.sites) ** 2 / spread)


def _advance(
    tangent: Tangent, point: Point, residual: float, reach: Reach, descending: bool
) -> tuple[Point | None, Reach]:
    """One accepted step, if a few tries find one, and the reach of the next."""
    sites, expansion, solver = np.sqrt(len(tangent.problem.slots)), tangent.expansion, equation(tangent)
    slope = max(tangent.slope, 1e-3 * expansion.violation * tangent.problem.system.scale, 1e-18) / sites
    accuracy = float(np.clip(0.5 * residual**0.75, 1e-6, 0.05))
    radius, shift = reach.radius, max(reach.damping / 4, LEAST_DAMPING) * slope
    shift = max(shift, reach.least_shift * tangent.problem.system.scale)
    noise = _rounding(tangent.problem, point)
    for _ in range(4):
        step, length, shift = _damped_step(
            tangent, solver, shift, slope, radius * sites, residual, descending
        )
        share = _share_that_keeps_moments(tangent, point, step)
        step, length = share * step, share * length / sites
        expected = tangent.dot(step, tangent.gradient + tangent.hessian(step) / 2)
        trial = _move(tangent, point, step, accuracy)
        change = np.inf if trial is None else trial.value - expansion.value + tangent.added(trial.y - point.y)
        quality = (change - noise) / (expected - noise)
        if trial is not None and (quality > 0.02 or not descending):
            if quality > 0.7 or not descending:
                radius = min(max(radius, 2.5 * length), LARGEST_RADIUS if descending else FIRST_RADIUS / 2)
            elif quality < 0.25:
                radius = length / 2
            return trial, Reach(radius, shift / slope, reach.least_shift, -expected < 10 * noise)
        radius = length / 3
    return None, replace(reach, radius=3 * radius, was_blind=False)


def _damped_step(
    tangent: Tangent,
    solver: Equation,
    shift: float,
    slope: float,
    radius: float,
    residual: float,
    descending: bool,
) -> tuple[Array, float, float]:
    """The step, its length and the shift, raised until the matrix is positive and the step about fits."""
    accuracy, shortened = float(np.clip(0.3 * np.sqrt(residual), 1e-3, 0.1)), 0
    step: Array | float = 0.0
    indefinite_at = 0.0
    for _ in range(60):
        step = solver.step(shift, accuracy, descending=descending)
        if isinstance(step, float):
            indefinite_at, shift = shift, max(step, 0.1 * slope)
            continue
        length = tangent.length(step)
        if length < 1.5 * radius or shortened == 3 or not descending:
            break
        shift += -tangent.dot(step, tangent.gradient) / length**2 * (length / radius - 1)
        shortened += 1
    if isinstance(step, float):
        step = -tangent.gradient / shift
        length = tangent.length(step)
    room = radius - length
    if indefinite_at and room > 0.7 * radius and (down := solver.way_down(indefinite_at)) is not None:
        # The gradient may have no part along the way down, as when a symmetry is about to break.
        step = step + down * np.copysign(room / tangent.length(down), -tangent.dot(down, tangent.gradient))
        length = tangent.length(step)
    return step * min(1.0, radius / max(length, 1e-300)), min(length, radius), shift


def _share_that_keeps_moments(tangent: Tangent, point: Point, step: Array) -> float:
    """One step may shrink a moment but not turn it over, or the order would not be the one asked for."""
    share = 1.0
    if tangent.problem.system.spin is not Spin.DEGENERATE:
        change = tangent.observe(step)
        for slot in tangent.problem.slots:
            moment, added = point.y[slot.parts[2]][1:], change[slot.parts[2]][1:]
            if moment @ moment > 0.05**2:
                share = min(share, 0.6 / max(-(added @ moment) / (moment @ moment), 0.6))
    return share


def _move(tangent: Tangent, point: Point, step: Array, accuracy: float) -> Point | None:
    """Take the step, bending it so that the constraints keep their first-order values."""
    problem, expansion = tangent.problem, tangent.expansion
    stiff, change = expansion.stiff, tangent.observe(step)
    bend = stiff @ np.linalg.inv(
        problem.system.scale * np.eye(stiff.shape[1]) + stiff.T @ tangent.gram @ stiff
    )
    c, last = _normalised(problem, point.c + step), np.inf
    y, negligible = measure(problem, c), 1e-2 * accuracy * np.sqrt(tangent.dot(step, step))
    for _ in range(6):
        error = stiff.T @ (y - point.y - change)
        if not negligible < np.linalg.norm(error) < last / 2:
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
        if best is not None and best.value < tangent.expansion.value - 50 * _rounding(tangent.problem, point):
            return best
    return None


def _normalised(problem: Problem, c: Array) -> Array:
    parts = [embedding.restrict(flat) for _, embedding, flat in problem.own(c)]
    return problem.joined([part / np.linalg.norm(part) for part in parts])
