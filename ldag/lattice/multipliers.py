"""The lattice's energy at given R and Δ: the largest value, over z = (the components of λ − μ, then μ), of

    L(z) = Ω(R, λ, μ) + μN − Tr λΔ − |B (z − z₀)|²/2ρ.

The last term regularises λ, as in the proximal method of multipliers. It matters only where Δ cannot follow
λ: the total charge without spectators, or in an insulator. There it turns a constraint on φ into a penalty
of strength ρ. The centre z₀ moves to the last z, so the term vanishes at a solution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldag.arrays import Array
from ldag.lattice.response import Directions, assemble, curvature, project
from ldag.lattice.step import Filling, Lattice, fill

MU_WEIGHT = 0.3  # in B: a typical √(Δ(1 − Δ)), so that μ counts like one more level
ROUNDING = 2e-14  # of an entry of Δ
LOOSEST = 0.1  # relative error of Δ that is accepted where rounding allows no better
LONGEST_STEP = 2.0  # of λ, in energy scales
OVERSHOOT, UNDERSHOOT = 0.3, 0.7  # the share of its first slope that a line search may leave, by its sign
MOST_STEPS, MOST_TRIALS = 80, 60


@dataclass(frozen=True, eq=False)
class Regulariser:
    """|B (z − z₀)|²/2ρ, with the axes of z that are natural for the present Δ.

    Each axis is scaled by 1/√(Δ(1 − Δ)), so that a nearly empty orbital is solved to the same relative
    accuracy as any other.
    """

    centre: Array  # z₀
    penalty: float  # ρ
    axes: Array  # [axis, z]
    widths: Array  # [axis]: about √(Δ(1 − Δ))
    directions: Sequence[Directions]  # the axes of λ, as matrices on the lattice
    identity: Array  # the components of the unit matrix

    @cached_property
    def to_levels(self) -> Array:
        """∂λ/∂z."""
        return np.hstack([np.eye(len(self.identity)), self.identity[:, None]])

    @cached_property
    def root(self) -> Array:
        """B/√ρ."""
        of_levels = self.widths[:-1, None] ** 2 * self.axes[:-1, :-1] @ self.to_levels
        of_mu = MU_WEIGHT * min(1.0, self.widths[:-1].max()) * self.axes[-1]
        return np.vstack([of_levels, of_mu]) / np.sqrt(self.penalty)

    def inverse_curvature(self, response: Array) -> Array:
        """A⁻¹ = −(∂²L)⁻¹ along the axes, given ∂²Ω there."""
        root = self.root @ self.axes.T
        A = root.T @ root - response
        scale = 1 / np.sqrt(A.diagonal())
        return scale[:, None] * np.linalg.inv(scale[:, None] * A * scale) * scale


@dataclass(frozen=True, eq=False)
class Trial:
    """L without its last term, and its slope, at one z."""

    z: Array
    filling: Filling
    value: float
    slope: Array

    def regularised(self, regulariser: Regulariser) -> tuple[float, Array]:
        """L, and its slope along the axes."""
        offset = regulariser.root @ (self.z - regulariser.centre)
        return self.value - offset @ offset / 2, regulariser.axes @ (self.slope - offset @ regulariser.root)


@dataclass(frozen=True, eq=False)
class Maximum:
    trial: Trial  # the last one evaluated
    z: Array  # one Newton step further
    value: float  # there, to second order
    found: bool


@dataclass(frozen=True, eq=False)
class Target:
    """R, and Tr(direction × Δ) over all shells and spins for each direction of λ."""

    lattice: Lattice
    directions: Sequence[Directions]
    identity: Array
    R: Array
    density: Array

    def trial(self, z: Array) -> Trial:
        filling = fill(self.lattice, self.R, assemble(self.directions, z[:-1], len(self.R)), z[-1])
        outside = self.lattice.electrons - self.identity @ self.density
        mismatch = self.lattice.spin.degeneracy * project(self.directions, filling.density) - self.density
        value = filling.grand_potential - z[:-1] @ self.density + z[-1] * outside
        return Trial(z, filling, value, np.append(mismatch, outside - filling.spectator_electrons))


def maximise(
    target: Target, regulariser: Regulariser, guess: Array, accuracy: float, scale: float
) -> Maximum:
    """Newton's method with a line search, until the relative error of Δ is below `accuracy`."""
    trial, lattice, widths = target.trial(guess), target.lattice, regulariser.widths
    # Rounding limits how well a small Δ, or a level on the scale of kT, can be known.
    allowed = np.clip(ROUNDING * np.maximum(5 / widths**2, scale / lattice.kT / 2), accuracy, LOOSEST)
    moving = slice(None) if lattice.spectators else slice(-1)
    for _ in range(MOST_STEPS):
        value, slope = trial.regularised(regulariser)
        response = curvature(trial.filling, [], regulariser.directions)
        inverse = regulariser.inverse_curvature(response)
        step = inverse @ slope
        of_levels, of_density = np.abs(step / widths), np.abs(response @ step / widths)
        is_rounding = np.abs(step) <= np.abs(inverse) @ (ROUNDING / widths)
        found = bool(((of_density <= allowed) & (is_rounding | (of_levels <= allowed * scale)))[moving].all())
        if found:
            break
        share = min(1.0, LONGEST_STEP * scale / of_levels[moving].max())
        trial = _line_search(target, regulariser, trial, share * step)
    return Maximum(trial, trial.z + step @ regulariser.axes, value + slope @ step / 2, found)


def _line_search(target: Target, regulariser: Regulariser, start: Trial, step: Array) -> Trial:
    """L is concave, with kinks where a flat band meets μ. Two tangents cross exactly at such a kink."""
    value, slope = start.regularised(regulariser)
    first = float(slope @ step)
    low, high, length = (0.0, value, first), (1.0, value, 0.0), 1.0
    for attempt in range(MOST_TRIALS):
        trial = target.trial(start.z + length * step @ regulariser.axes)
        value, slope = trial.regularised(regulariser)
        along = float(slope @ step)
        if (-OVERSHOOT * first <= along and (along <= UNDERSHOOT * first or not attempt)) or first < 1e-24:
            break
        if along > 0:
            low = (length, value, along)
        else:
            high = (length, value, along)
        width = high[0] - low[0]
        crossing = (high[1] - low[1] - high[2] * width) / (low[2] - high[2])
        resolved = (low[2] - high[2]) * width > 1e-13 * (1 + abs(value))
        length = low[0] + (crossing if resolved and 0 < crossing < width else width / 2)
    return trial
