"""The lattice's energy at given R and Δ: the largest value, over λ and μ, of

    L = Ω(R, λ, μ) + μN − Tr λΔ − ½ |λ − anchor|²/stiffness.

The last term matters only where Δ cannot change: the total charge without spectators, or in an insulator.
There it turns a constraint into a stiff spring. The solver moves the anchor to the last λ, so the spring
is slack at the solution and no result depends on it.

The unknowns are z = (the components of λ − μ, then μ).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldag.arrays import Array
from ldag.lattice.response import Directions, assemble, curvature, project
from ldag.lattice.step import Filling, Lattice, fill


@dataclass(frozen=True, eq=False)
class Spring:
    """The anchor, with the directions of λ that are natural for the present Δ.

    Each direction is scaled by 1/√(Δ(1 − Δ)), so that a nearly empty orbital is solved to the same relative
    accuracy as any other.
    """

    anchor: Array  # z
    stiffness: float
    axes: Array  # [natural direction, z]: its change of z
    widths: Array  # [natural direction]: about √(Δ(1 − Δ))
    directions: Sequence[Directions]  # the axes of λ, as matrices on the lattice
    identity: Array  # the components of the unit matrix

    @cached_property
    def to_levels(self) -> Array:
        """λ from z."""
        return np.hstack([np.eye(len(self.identity)), self.identity[:, None]])

    @cached_property
    def stretch(self) -> Array:
        """The matrix whose square is the spring's metric on z."""
        scaled = self.widths[:-1, None] ** 2 * self.axes[:-1, :-1] @ self.to_levels
        return np.vstack([scaled, 0.3 * min(1.0, self.widths[:-1].max()) * self.axes[-1]]) / np.sqrt(
            self.stiffness
        )

    def compliance(self, response: Array) -> Array:
        """−(∂²L)⁻¹ along the axes, given ∂²Ω there."""
        stretch = self.stretch @ self.axes.T
        matrix = stretch.T @ stretch - response
        scale = 1 / np.sqrt(matrix.diagonal())
        return scale[:, None] * np.linalg.inv(scale[:, None] * matrix * scale) * scale


@dataclass(frozen=True, eq=False)
class Trial:
    """L without its spring, and its slope, at one z."""

    z: Array
    filling: Filling
    value: float
    slope: Array

    def with_spring(self, spring: Spring) -> tuple[float, Array]:
        """L, and its slope along the spring's axes."""
        extension = spring.stretch @ (self.z - spring.anchor)
        return self.value - extension @ extension / 2, spring.axes @ (self.slope - extension @ spring.stretch)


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
        filling = fill(self.lattice, self.R, assemble(self.directions, z[:-1], self.R.shape), z[-1])
        outside = self.lattice.electrons - self.identity @ self.density
        mismatch = self.lattice.spin.degeneracy * project(self.directions, filling.density) - self.density
        value = filling.grand_potential - z[:-1] @ self.density + z[-1] * outside
        return Trial(z, filling, value, np.append(mismatch, outside - filling.spectator_electrons))


def maximise(target: Target, spring: Spring, guess: Array, accuracy: float, scale: float) -> Maximum:
    """Newton's method with a line search, until the relative error of Δ is below `accuracy`."""
    trial, lattice = target.trial(guess), target.lattice
    # Rounding limits how well a small Δ, or a level on the scale of kT, can be known.
    allowed = np.clip(
        np.maximum(1e-13, 1e-14 * scale / lattice.kT * spring.widths**2) / spring.widths**2, accuracy, 0.1
    )
    moving = slice(None) if lattice.spectators else slice(-1)
    for _ in range(80):
        value, slope = trial.with_spring(spring)
        response = curvature(trial.filling, [], spring.directions)
        compliance = spring.compliance(response)
        step = compliance @ slope
        moves, filled = np.abs(step / spring.widths), np.abs(response @ step / spring.widths)
        rounding = np.abs(step) <= np.abs(compliance) @ (2e-14 / spring.widths)
        found = bool(((filled <= allowed) & (rounding | (moves <= allowed * scale)))[moving].all())
        if found:
            break
        reach = min(1.0, 2 * scale / moves[moving].max())
        trial = _line_search(target, spring, trial, reach * step)
    return Maximum(trial, trial.z + step @ spring.axes, value + slope @ step / 2, found)


def _line_search(target: Target, spring: Spring, start: Trial, step: Array) -> Trial:
    """L is concave, with kinks where a flat band meets μ. Two tangents cross exactly at such a kink."""
    value, slope = start.with_spring(spring)
    first = float(slope @ step)
    low, high, length = (0.0, value, first), (1.0, value, 0.0), 1.0
    for attempt in range(60):
        trial = target.trial(start.z + length * step @ spring.axes)
        value, slope = trial.with_spring(spring)
        along = float(slope @ step)
        if (-0.3 * first <= along and (along <= 0.7 * first or not attempt)) or first < 1e-24:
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
