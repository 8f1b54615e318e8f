"""The minimisation of E[n⁰], with the fixed point of R solved anew at each n⁰ that is tried.

n⁰ is a whole matrix here and X = R √(n⁰(1 − n⁰)) is kept Hermitian, so the natural orbitals are among the
outer variables. Leaving them to the recursion would slow it without bound where two fillings are close.
"""

from dataclasses import dataclass, replace

import numpy as np

from ldag.arrays import Array, combine, components, dagger
from ldag.minimiser.charge_transfer import has_run_away
from ldag.minimiser.free_energy import Point
from ldag.minimiser.newton import Outcome, Settings, newton
from ldag.minimiser.rank import rank_penalties
from ldag.minimiser.roughness import FLAT
from ldag.minimiser.tangent import Tangent
from ldag.nested.fixed_point import FORWARD_STEPS, RESPONSE_ACCURACY, Scheme, first_step, fixed_point, shifted
from ldag.nested.landscape import Landscape
from ldag.nested.recursion import Step
from ldag.nested.steps import line_search, polar
from ldag.system.problem import Problem

NEWTON_STEPS = 30  # at one n⁰
LOOSEST = 1e-4  # the tolerance of the fixed point while n⁰ is far off
PATIENCE = 40  # values of n⁰ within which the residual must halve
TIGHTER = 1e-3  # that tolerance over the residual, once n⁰ is near
FALLING_Z, SMALL_Z = 0.5, 0.01  # n⁰ moves when Z has fallen by this factor, unless Z is this small already
MOST_ESCAPES, MOST_STALLS, MOST_TRIALS = 5, 3, 14  # the last are those of one line search
ESCAPE_LENGTHS = (0.2, 0.04, 0.008)  # tried in turn, to leave a saddle
CLEAR_FALL = 20  # roundings of the energy
DIFFERENCE = 1e-3  # of the length, for the slope of the curved path of n⁰
GHOST_PENALTY = 0.01  # in energy scales: a ghost is forming


def nested_newton(problem: Problem, point: Point, settings: Settings) -> Outcome:
    """With Newton's method for R."""
    scheme = Scheme(True, settings.descending, min(settings.max_iterations, NEWTON_STEPS))
    return _minimise(problem, point, settings, scheme)


def nested_forward(problem: Problem, point: Point, settings: Settings) -> Outcome:
    """With forward recursion for R. That only ever finds minima, so it always descends."""
    return _minimise(problem, point, settings, Scheme(False, True, FORWARD_STEPS * settings.max_iterations))


def _minimise(problem: Problem, point: Point, settings: Settings, scheme: Scheme) -> Outcome:
    """T cannot bear the penalty P that keeps R's rank. Where P turns out to matter, Newton takes over."""

    def penalty(point: Point) -> float:
        return sum(one.value for one in rank_penalties(problem, point.sites) if one)

    def interrupt(point: Point, residual: float) -> bool:
        return settings.interrupt(point, residual) or penalty(point) > GHOST_PENALTY * problem.system.scale

    outcome = _descend(replace(problem, idle=0.0), point, replace(settings, interrupt=interrupt), scheme)
    return outcome if penalty(outcome.point) < outcome.point.rounding else newton(problem, point, settings)


def _descend(problem: Problem, point: Point, settings: Settings, scheme: Scheme) -> Outcome:
    step, escapes, stalls, residuals = _first_step(problem, point), 0, 0, [np.inf] * PATIENCE
    if step is None:
        return Outcome(point, 1.0, False, False)
    step = _Inner(scheme, settings, LOOSEST).relax(step)
    for iteration in range(settings.max_iterations + 1):
        residuals.append(residual := _residual(step))
        if settings.interrupt(step.after.point, residual) or (
            settings.steer is None and _runs_away(problem, point, step)
        ):
            break
        inner = _Inner(scheme, settings, max(min(TIGHTER * residual, LOOSEST), 0.1 * settings.tolerance))
        landscape = Landscape.at(step.with_responses(RESPONSE_ACCURACY), residual, settings.steer)
        if residual < settings.tolerance:
            if landscape.is_minimum or not scheme.descending or escapes == MOST_ESCAPES:
                return Outcome(step.after.point, residual, True, landscape.is_minimum)
            if (moved := _escape(landscape, replace(inner, tolerance=LOOSEST))) is None:
                return Outcome(step.after.point, residual, True, True)
            escapes, residuals = escapes + 1, [np.inf] * PATIENCE
        elif (
            iteration == settings.max_iterations
            or min(residuals[-PATIENCE:]) > min(residuals[:-PATIENCE]) / 2
        ):
            break
        elif (moved := _advance(landscape, inner)) is None and stalls < MOST_STALLS:
            # The expansion is at fault if the regularisers were far off centre. They have moved by now.
            stalls, moved = stalls + 1, inner.at(landscape, step.after.point.y)
        if moved is None:
            break
        step = moved
    return Outcome(step.after.point, residual, False, False)


def _runs_away(problem: Problem, first: Point, step: Step) -> bool:
    """Whether charge has run between shells and begins to localise them.

    The search then looks for the state near DFT's occupations, and comes back here only if there is none.
    Stopping spares the slowest part of this method, where several Mott shells make kinks in E[n⁰] at once.
    """
    before, now = (
        has_run_away(problem.system.sites, problem.counts(point.y)) for point in (first, step.after.point)
    )
    return now and not before and min(site.mean_Z for site in step.after.point.sites) < 10 * SMALL_Z


def _first_step(problem: Problem, point: Point) -> Step | None:
    """T of the starting R, turned to the Hermitian gauge. Of the starting φ, only R and n⁰ count."""
    y, z = point.y.copy(), point.lattice.z.copy()
    for impurity, site in zip(problem.impurities, point.sites, strict=True):
        (X, turn), group = polar(site.X), site.group
        y[impurity.hybridisations] = 2 * components(group.intertwiners, X)
        for part in (y[impurity.densities], z[impurity.z]):
            part[:] = components(
                group.quasiparticle.hermitian,
                turn @ combine(part, group.quasiparticle.hermitian) @ dagger(turn),
            )
    return first_step(problem, point.c, y, z, hermitian=True)


def _residual(step: Step) -> float:
    """The same measure as the default method's, so that `converged` means one thing."""
    tangent = Tangent.at(step.recursion.problem, step.after.point, step.after.expansion)
    return max(tangent.residual, step.error)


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
            self.settings.report(replace(point, local_energy=step.value - point.lattice.value), step.change)
            falling = any(
                SMALL_Z < site.mean_Z < floor for site, floor in zip(point.sites, floors, strict=True)
            )
            return self.settings.interrupt(point, step.change) or (falling and self.scheme.descending)

        return fixed_point(first, self.scheme, self.tolerance, watch)

    def at(self, landscape: Landscape, y: Array) -> Step | None:
        """The same at the n⁰ in y, from the R in y."""
        first = landscape.first_step(y, self.tolerance)
        return None if first is None else self.relax(first)


def _advance(landscape: Landscape, inner: _Inner) -> Step | None:
    direction = landscape.newton(inner.scheme.descending)
    direction = direction * min(1.0, landscape.longest(direction))
    if not inner.scheme.descending:
        return inner.at(landscape, landscape.moved(direction))

    def trial(length: float) -> tuple[Step, float, float] | None:
        step = inner.at(landscape, landscape.moved(length * direction))
        if step is None:
            return None
        ahead, behind = (landscape.moved(length * (1 + h) * direction) for h in (DIFFERENCE, -DIFFERENCE))
        path = (ahead - behind) / (2 * DIFFERENCE * length)
        value, force = landscape.measured(step)
        return step, value, force @ path

    noise = landscape.step.noise + 100 * inner.tolerance**2 * landscape.problem.system.scale
    return line_search(trial, landscape.value, float(landscape.gradient @ direction), noise, MOST_TRIALS)


def _escape(landscape: Landscape, inner: _Inner) -> Step | None:
    """Leave a saddle, in R or in n⁰. None if the energy does not fall there after all."""
    point, mode, direction = landscape.step.after.point, landscape.linear.modes[:, 0], landscape.softest[1]

    def away(length: float) -> Array:
        if landscape.linear.eigenvalues[0] >= 1 + FLAT:
            return shifted(landscape.problem, point, length * mode / np.linalg.norm(mode))
        return landscape.moved(
            np.sign(length) * direction * min(abs(length), landscape.longest(np.sign(length) * direction))
        )

    for length in ESCAPE_LENGTHS:
        steps = [step for sign in (1, -1) if (step := inner.at(landscape, away(sign * length)))]
        best = min(steps, key=lambda step: landscape.measured(step)[0], default=None)
        if (
            best is not None
            and landscape.measured(best)[0] < landscape.value - CLEAR_FALL * landscape.step.noise
        ):
            return best
    return None
