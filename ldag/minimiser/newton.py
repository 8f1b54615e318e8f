"""Newton's method on φ, with R and λ following, until the gradient vanishes and the Hessian is positive."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ldag.arrays import Array
from ldag.minimiser.expansion import expand
from ldag.minimiser.free_energy import Point, evaluate, regulariser_at
from ldag.minimiser.linear import equation
from ldag.minimiser.natural_gauge import in_natural_gauge
from ldag.minimiser.retraction import moved
from ldag.minimiser.roughness import roughness
from ldag.minimiser.tangent import Tangent
from ldag.minimiser.trust_region import TrustRegion, advance
from ldag.system.problem import Problem

ESCAPE_LENGTHS = (0.2, 0.05, 0.0125, 0.003)  # tried in turn, to leave a saddle
CLEAR_FALL = 50  # roundings of f
MOST_STALLS = 4
# ρ of the regulariser, in energy scales. It rises as the residual falls, which keeps convergence quadratic.
PENALTY_RESIDUAL, LEAST_PENALTY, LARGEST_PENALTY = 30.0, 300.0, 1e5
LEAST_SPREAD = 1e-5  # of the charge, in electrons

Steer = Callable[[Tangent], Tangent]


@dataclass(frozen=True)
class Settings:
    tolerance: float
    max_iterations: int
    report: Callable[[Point, float], None] = lambda *_: None  # called with each point and its residual
    interrupt: Callable[[Point, float], bool] = lambda *_: False  # likewise: whether to stop there
    descending: bool = True  # go down to a minimum, or else to the nearest stationary point of any kind
    steer: Steer | None = None  # changes what each step lowers
    tests_minimum: bool = True  # or else takes the stationary point for one


@dataclass(frozen=True, eq=False)
class Outcome:
    point: Point
    residual: float
    converged: bool
    stable: bool
    is_rank_checked: bool = False
    is_rough: bool = False  # converged by `roughness`, and not to the tolerance


Method = Callable[[Problem, Point, Settings], Outcome]


def newton(problem: Problem, point: Point, settings: Settings) -> Outcome:
    region, residual, last, stalls = TrustRegion(), 1.0, np.inf, 0
    at_last_turn = np.inf
    for iteration in range(settings.max_iterations + 1):
        penalty = _penalty(problem, point, residual)
        # A turn may undo half of what was gained since the last one.
        if (
            turned := in_natural_gauge(problem, point, penalty, (at_last_turn + point.value) / 2)
        ) is not point:
            point, at_last_turn = turned, turned.value
        regulariser = regulariser_at(problem, point.sites, point.lattice.z, penalty)
        tangent = Tangent.at(problem, point, expand(problem, point, regulariser))
        residual, is_slow = tangent.residual, tangent.residual > last / 2
        if any(point.penalties) and is_slow:
            # P magnifies the rounding of rare configurations. Once that is all there is, go by their energy.
            residual = tangent.weighted_residual
        last = tangent.residual
        settings.report(point, residual)
        if settings.interrupt(point, residual):
            break
        tangent = tangent if settings.steer is None else settings.steer(tangent)
        is_last = iteration == settings.max_iterations or stalls > MOST_STALLS
        rough, scale = roughness(problem, point, is_slow), problem.system.scale
        if residual < max(settings.tolerance, rough.residual) and point.lattice.found:
            down = equation(tangent).way_down(rough.curvature * scale) if settings.tests_minimum else None
            found = Outcome(point, residual, True, True, is_rough=residual >= settings.tolerance)
            if down is None or not settings.descending or is_last:
                return replace(found, stable=down is None)
            if (following := _escape(tangent, down / tangent.length(down), rough.fall * scale)) is None:
                return found
        elif is_last:
            break
        else:
            following, region = advance(tangent, region, settings.descending)
        stalls = 0 if following else stalls + 1
        # When no step helps, the expansion is at fault: solve for λ exactly, with the centre where it is.
        point = following or evaluate(problem, point.c, point.y, regulariser, point.lattice.z, 0.0) or point
        # The Jacobian is the largest array here: free it before the next one is made.
        del tangent
    return Outcome(point, residual, False, False)


def _penalty(problem: Problem, point: Point, residual: float) -> float:
    """ρ. Its limit is higher where the charge hardly fluctuates, for only a large ρ then moves μ."""
    deviations = ((e.electrons - point.y[one.charges.start]) * c for one, e, c in problem.own(point.c))
    variance = problem.team.sum(np.asarray(sum(np.vdot(d, d).real for d in deviations), dtype=float))
    # The regulariser's axes are scaled by s², which is ¼ at half filling.
    largest = LARGEST_PENALTY * 4 * max(site.s.max() for site in point.sites) ** 2
    largest /= np.clip(np.sqrt(variance), LEAST_SPREAD, 1)
    wanted = PENALTY_RESIDUAL / residual
    if problem.system.has_ghosts:
        # Between Hubbard bands, the charge resists μ by about U over its variance.
        stiffness = max(one.site.energy_scale for one in problem.impurities) / problem.system.scale
        wanted = max(wanted, stiffness / max(float(variance), LEAST_SPREAD**2))
    return float(problem.system.scale * max(LEAST_PENALTY, min(wanted, largest)))


def _escape(tangent: Tangent, down: Array, least_fall: float) -> Point | None:
    """Leave a saddle along a direction of negative curvature. None if f does not fall there after all."""
    target = tangent.expansion.value - max(least_fall, CLEAR_FALL * tangent.point.rounding)
    for length in ESCAPE_LENGTHS:
        trials = [trial for sign in (1, -1) if (trial := moved(tangent, sign * length * down))]
        best = min(trials, key=lambda trial: trial.value, default=None)
        if best is not None and best.value < target:
            return best
    return None
