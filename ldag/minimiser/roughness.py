"""How closely a minimum can be found. Idle quasiparticles can give f a shallow but rugged landscape."""

from dataclasses import dataclass, replace

from ldag.minimiser.free_energy import Point
from ldag.system.problem import Problem

FLAT = 1e-6  # a curvature below this many energy scales is neither stable nor unstable
NEAR_BOUND = 1e-5  # of an electron or a hole


@dataclass(frozen=True)
class Roughness:
    residual: float  # the least tolerance
    curvature: float  # in place of FLAT
    fall: float  # in energy scales: a way down that gains less does not count


SMOOTH = Roughness(0.0, FLAT, 0.0)
IDLE_GHOSTS = Roughness(2e-6, 1e-4, 0.0)
# Well within the error of 5e-4 in Z that a cut is allowed anyway.
UNDETERMINED = Roughness(1e-4, 1e-4, 1e-5)


def roughness(problem: Problem, point: Point, is_slow: bool) -> Roughness:
    """While Newton's method is not slow, a cut does not keep it from the tolerance."""
    if undetermined_sites(problem, point):
        return UNDETERMINED if is_slow else replace(UNDETERMINED, residual=0.0)
    return IDLE_GHOSTS if any(site.at_edge and not site.group.is_plain for site in point.sites) else SMOOTH


def undetermined_sites(problem: Problem, point: Point) -> list[int]:
    """Those in a cut that have both an empty and a full orbital.

    The cut lacks the multiplets that these would hop into. Their R then sinks towards zero, where their
    quasiparticles can trade places at no cost.
    """
    return [
        one.index
        for one, site in zip(problem.impurities, point.sites, strict=True)
        if one.index in problem.cut_sites and max(site.fillings[0], 1 - site.fillings[-1]) < NEAR_BOUND
    ]
