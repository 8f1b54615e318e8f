"""The φ-matrix step: the ground state of F[D, λ], with the λ at which it has the density n⁰.

The multipliers maximise the concave function E₀(fields + multipliers) − multipliers × targets − a weak spring.
As on the lattice, the spring matters only where the density cannot follow: a Mott orbital, or a direction
that the ansatz lacks. It is slack at a solution.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ldag.arrays import Array, combine
from ldag.nested.steps import line_search, scaled_inverse
from ldag.nested.subspace import Resolvent, Subspace
from ldag.solvers.functional import energy_scale
from ldag.solvers.problem import Slot

INERTIA = 1e-7  # in energy scales: among levels of F this close, φ stays what it was
SPARE_VECTORS = 30
MOST_ROUNDS = 400


@dataclass(frozen=True, eq=False)
class Ties:
    """rows y = targets + compliances × multipliers."""

    rows: Array  # orthonormal, [tie, y]
    targets: Array
    compliances: Array

    def of(self, slot: Slot) -> "Ties":
        own = self.rows[:, slot.y].any(axis=1)
        return Ties(self.rows[own, slot.y], self.targets[own], self.compliances[own])

    def stiffness(self, susceptibility: Array) -> Array:
        """−∂(multipliers)/∂(targets)."""
        return scaled_inverse(self.rows @ susceptibility @ self.rows.T + np.diag(self.compliances))


@dataclass(frozen=True, eq=False)
class Ground:
    """One site's ground state within a subspace. Fields and energies are those of all its shells together."""

    subspace: Subspace
    amplitudes: Array  # [vector]
    fields: Array  # of F, the multipliers included
    responses: Array  # ∂(amplitudes)/∂(fields), [y, vector]

    @cached_property
    def c(self) -> Array:
        return self.amplitudes @ self.subspace.vectors

    @cached_property
    def images(self) -> Array:
        return self.subspace.matrices[1:] @ self.amplitudes

    @property
    def y(self) -> Array:
        return self.images @ self.amplitudes

    @property
    def susceptibility(self) -> Array:
        """−∂y/∂(fields)."""
        half = -self.images @ self.responses.T
        return half + half.T


def first_ground(slot: Slot, c: Array, fields: Array) -> Ground:
    """A stand-in for the step before the first."""
    assert slot.embedding is not None
    subspace = Subspace.around(slot.embedding, c)
    if not subspace.is_whole:
        resolvent = _resolvent(slot, subspace.vectors[0], fields)
        subspace = subspace.extended(resolvent.rough(slot.embedding.operators.images(c).view(float)))
    size = len(subspace.vectors)
    return Ground(subspace, np.eye(size)[0], fields, np.zeros((len(fields), size)))


def ground_state(slot: Slot, fields: Array, ties: Ties, last: Ground, accuracy: float) -> Ground | None:
    """Davidson's method, with the ties met in each subspace. None if that fails."""
    subspace, earlier, pull, rough = last.subspace, last.amplitudes, last.fields - fields, None
    for _ in range(MOST_ROUNDS):
        ground = _tied_ground(slot, subspace, fields, ties, ties.rows @ pull, earlier)
        if ground is None or subspace.is_whole:
            return ground
        resolvent = _resolvent(slot, ground.c, ground.fields)
        # What the inertia holds back lies inside the subspace, and is no error of the subspace.
        residual = resolvent.residual - (subspace.vectors @ resolvent.residual) @ subspace.vectors
        if np.linalg.norm(residual) < max(accuracy, 1e-13) * energy_scale(slot.site):
            return ground
        if len(subspace.vectors) > len(fields) + SPARE_VECTORS:
            subspace, turn = subspace.narrowed(np.vstack([ground.amplitudes, earlier, ground.responses]))
            earlier = turn @ earlier
        rough = rough or resolvent.rough
        count, subspace = len(subspace.vectors), subspace.extended(rough(residual)[None])
        if len(subspace.vectors) == count:
            subspace = subspace.extended(residual[None])
        earlier, pull = _padded(earlier, subspace), ground.fields - fields
    return None


def with_responses(slot: Slot, ground: Ground, accuracy: float) -> Ground:
    """The same state in a subspace that holds its linear response too, so that χ is good to accuracy²."""
    subspace, embedding = ground.subspace, ground.subspace.embedding
    if subspace.is_whole:
        return ground
    resolvent, copies = _resolvent(slot, ground.c, ground.fields), slot.site.multiplicity
    sources = embedding.operators.images(ground.c.view(embedding.space.dtype)).view(float)
    for source, response in zip(sources, ground.responses, strict=True):
        source[:] = resolvent.correction(source, copies * response @ subspace.vectors, accuracy)
    subspace, turn = subspace.narrowed(np.vstack([ground.amplitudes, ground.responses]))
    subspace = subspace.extended(sources)
    amplitudes = _padded(turn @ ground.amplitudes, subspace)
    return replace(_lowest(slot, subspace, ground.fields, amplitudes)[0], amplitudes=amplitudes)


def _resolvent(slot: Slot, c: Array, fields: Array) -> Resolvent:
    assert slot.embedding is not None
    return Resolvent(slot.embedding, fields / slot.site.multiplicity, c, 1e-3 * slot.site.bare.width)


def _padded(amplitudes: Array, subspace: Subspace) -> Array:
    return np.append(amplitudes, np.zeros(len(subspace.vectors) - len(amplitudes)))


def _lowest(slot: Slot, subspace: Subspace, fields: Array, earlier: Array) -> tuple[Ground, float]:
    inertia = INERTIA * slot.site.multiplicity * slot.site.bare.width
    F = combine(np.append(slot.site.multiplicity, fields), subspace.matrices)
    energies, states = np.linalg.eigh(F - inertia * np.outer(earlier, earlier))
    lowest, excited = states[:, 0] * np.copysign(1, states[:, 0] @ earlier), states[:, 1:]
    gaps = np.maximum(energies[1:] - energies[0], 1e-4 * inertia)
    responses = -(subspace.matrices[1:] @ lowest @ excited / gaps) @ excited.T
    return Ground(subspace, lowest, fields, responses), float(energies[0])


def _tied_ground(
    slot: Slot, subspace: Subspace, fields: Array, ties: Ties, multipliers: Array, earlier: Array
) -> Ground | None:
    """Newton's method on the multipliers."""
    scale = slot.site.multiplicity * energy_scale(slot.site)

    def at(multipliers: Array) -> tuple[Ground, Array, float, Array]:
        ground, energy = _lowest(slot, subspace, fields + multipliers @ ties.rows, earlier)
        stretch = ties.compliances * multipliers
        value = energy - multipliers @ (ties.targets + stretch / 2)
        return ground, multipliers, value, ties.rows @ ground.y - ties.targets - stretch

    def along(start: Array, step: Array, length: float) -> tuple[tuple, float, float]:
        found = at(start + length * step)
        return found, -found[2], -found[3] @ step

    ground, multipliers, value, mismatch = at(multipliers)
    for _ in range(60):
        step = ties.stiffness(ground.susceptibility) @ mismatch
        change = step @ ties.rows @ ground.responses
        size, reach = float(np.linalg.norm(change)), float(np.abs(step).max()) / scale
        if (size < 1e-7 and size * reach < 1e-14) or reach < 1e-14 or np.abs(mismatch).max() < 1e-15:
            amplitudes = ground.amplitudes + change
            amplitudes /= np.linalg.norm(amplitudes)
            return replace(ground, amplitudes=amplitudes, fields=ground.fields + step @ ties.rows)
        step /= max(1.0, reach / 2)
        noise = 1e-14 * (scale + abs(value) + np.abs(subspace.matrices[0]).max())
        found = line_search(partial(along, multipliers, step), -value, -mismatch @ step, noise, 50)
        if found is None:
            return None
        ground, multipliers, value, mismatch = found
    return None
