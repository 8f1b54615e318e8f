"""One step within a trust region, as in Nocedal and Wright, Numerical Optimization, chapter 4.

The step solves (Hessian + σ W) p = −gradient, with the shift σ raised until the matrix is positive and p
about fits the radius. Lengths are root mean squares over the sites.
"""

from dataclasses import dataclass, replace

import numpy as np

from ldag.arrays import Array
from ldag.atom.spin import Spin
from ldag.minimiser.free_energy import Point
from ldag.minimiser.linear import Equation, equation
from ldag.minimiser.retraction import moved
from ldag.minimiser.tangent import Tangent

FIRST_RADIUS, LARGEST_RADIUS = 0.35, 0.55
SADDLE_RADIUS = 0.175  # the largest while f may rise, since nothing then tells a bad step
ACCEPTED, POOR, GOOD = 0.02, 0.25, 0.7  # the actual reduction of f over the predicted one
SHRINKING, GROWTH = 3.0, 2.5  # of the radius, from the length of a refused step and of a good one
OVERSHOOT = 1.5  # a step within this many radii is cut to length rather than solved for again
MOST_TRIES, MOST_SHIFTS, MOST_SHORTENINGS = 4, 60, 3
LEAST_DAMPING = 0.02  # σ ÷ slope: keeps steps off flat directions, and still vanishes at a solution
FULL_STEP = 10.0  # the damping up to which a step counts as Newton's own
LEAST_SHIFT = 1e-10  # in energy scales: stops Δ of an empty orbital near this value, where s⁻¹ is accurate
MOMENT_KEPT, LEAST_MOMENT = 0.4, 0.05  # the share that one step leaves of any moment above so many μB


@dataclass(frozen=True)
class TrustRegion:
    radius: float = FIRST_RADIUS
    damping: float = LEAST_DAMPING  # of the last step
    least_shift: float = LEAST_SHIFT
    below_rounding: bool = False  # whether the last step changed f by less than can be measured

    @property
    def took_full_step(self) -> bool:
        return self.damping < FULL_STEP or self.below_rounding


def advance(
    tangent: Tangent, residual: float, region: TrustRegion, descending: bool
) -> tuple[Point | None, TrustRegion]:
    """One accepted step, if a few tries find one, and the region for the next."""
    point, scale, solver = tangent.point, tangent.problem.system.scale, equation(tangent)
    per_site = 1 / np.sqrt(len(tangent.problem.impurities))
    slope = per_site * max(tangent.slope, 1e-3 * tangent.expansion.violation * scale, 1e-18 * scale)
    radius, shift = (
        region.radius,
        max(max(region.damping / 4, LEAST_DAMPING) * slope, region.least_shift * scale),
    )
    for _ in range(MOST_TRIES):
        step, shift = _subproblem(tangent, solver, shift, slope, radius / per_site, residual, descending)
        step = step * _share_that_keeps_moments(tangent, step)
        length = per_site * tangent.length(step)
        predicted = -tangent.dot(step, tangent.gradient + tangent.hessian(step) / 2)
        trial = moved(tangent, step, float(np.clip(0.5 * residual**0.75, 1e-6, 0.05)))
        if trial is not None:
            actual = tangent.expansion.value - trial.value - tangent.added(trial.y - point.y)
            ratio = (actual + point.rounding) / (predicted + point.rounding) if descending else 1.0
            if ratio > ACCEPTED:
                if ratio > GOOD:
                    radius = min(
                        max(radius, GROWTH * length), LARGEST_RADIUS if descending else SADDLE_RADIUS
                    )
                elif ratio < POOR:
                    radius = length / 2
                return trial, TrustRegion(
                    radius, shift / slope, region.least_shift, predicted < 10 * point.rounding
                )
        radius = length / SHRINKING
    return None, replace(region, radius=length, below_rounding=False)


def _subproblem(
    tangent: Tangent,
    solver: Equation,
    shift: float,
    slope: float,
    radius: float,
    residual: float,
    descending: bool,
) -> tuple[Array, float]:
    """The step within the radius, and its shift."""
    accuracy, shortened = float(np.clip(0.3 * np.sqrt(residual), 1e-3, 0.1)), 0
    step, indefinite_at = -tangent.gradient / shift, 0.0
    for _ in range(MOST_SHIFTS):
        found = solver.step(shift, accuracy, descending=descending)
        if isinstance(found, float):
            indefinite_at, shift = shift, max(found, 0.1 * slope)
            continue
        step, length = found, tangent.length(found)
        if length < OVERSHOOT * radius or shortened == MOST_SHORTENINGS or not descending:
            break
        # Exact if the step lies along one eigenvector.
        shift += -tangent.dot(step, tangent.gradient) / length**2 * (length / radius - 1)
        shortened += 1
    room = radius - tangent.length(step)
    if indefinite_at and room > 0.7 * radius and (down := solver.way_down(indefinite_at)) is not None:
        # The hard case: the gradient has no part along the way down, as when a symmetry is about to break.
        step = step + down * np.copysign(room / tangent.length(down), -tangent.dot(down, tangent.gradient))
    return step * radius / max(tangent.length(step), radius), shift


def _share_that_keeps_moments(tangent: Tangent, step: Array) -> float:
    """One step may shrink a moment but not turn it over, or the order would not be the one asked for."""
    if tangent.problem.system.spin is Spin.DEGENERATE:
        return 1.0
    change, losses = tangent.jacobian(step), [1 - MOMENT_KEPT]
    for impurity in tangent.problem.impurities:
        moment, added = (impurity.site.charges(y[impurity.charges])[1:4] for y in (tangent.point.y, change))
        if np.linalg.norm(moment) > LEAST_MOMENT:
            losses.append(-(added @ moment) / (moment @ moment))
    return losses[0] / max(losses)
