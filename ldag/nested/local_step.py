"""The φ-matrix step: the ground state of F[D, λ], with the λ at which it has the density n⁰.

The multipliers maximise the concave function E₀(fields + multipliers) − multipliers × targets, regularised
as λ is on the lattice. That matters only where the density cannot follow: a Mott orbital, or a direction
that the ansatz lacks. The regulariser vanishes at a solution.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ldag.arrays import Array, combine
from ldag.nested.steps import line_search, scaled_inverse
from ldag.nested.subspace import Resolvent, Subspace
from ldag.system.problem import Impurity

INERTIA = 1e-7  # in bandwidths: among levels of F this close, φ stays what it was
LEAST_EXCITATION = 1e-3  # in bandwidths: what the preconditioner assumes
SPARE_VECTORS, MOST_ROUNDS = 30, 150  # of Davidson's method
MOST_STEPS, MOST_CONTINUED_STEPS, MOST_TRIALS = (
    40,
    20,
    8,
)  # of Newton's on the multipliers, and of its line search
JAMMED = 0.01  # a line search that takes less of the step has met a level crossing


@dataclass(frozen=True, eq=False)
class Constraints:
    """rows y = targets + inverse_penalties × multipliers."""

    rows: Array  # orthonormal, [constraint, y]
    targets: Array
    inverse_penalties: Array

    def of(self, impurity: Impurity) -> "Constraints":
        own = self.rows[:, impurity.y].any(axis=1)
        return Constraints(self.rows[own, impurity.y], self.targets[own], self.inverse_penalties[own])

    def inverse_response(self, susceptibility: Array) -> Array:
        """−∂(multipliers)/∂(targets)."""
        return scaled_inverse(self.rows @ susceptibility @ self.rows.T + np.diag(self.inverse_penalties))


@dataclass(frozen=True, eq=False)
class Ground:
    """One site's ground state within a subspace. Fields and energies are those of all its shells together."""

    subspace: Subspace
    amplitudes: Array  # [vector]
    fields: Array  # of F, the multipliers included
    responses: Array  # ∂(amplitudes)/∂(fields), [y, vector]
    susceptibility: Array  # χ = −∂y/∂(fields)

    @cached_property
    def c(self) -> Array:
        return self.amplitudes @ self.subspace.vectors

    @property
    def y(self) -> Array:
        return self.subspace.matrices[1:] @ self.amplitudes @ self.amplitudes


def first_ground(impurity: Impurity, c: Array, fields: Array) -> Ground:
    """A stand-in for the step before the first."""
    assert impurity.embedding is not None
    subspace = Subspace.around(impurity.embedding, c)
    if not subspace.is_whole:
        resolvent = _resolvent(impurity, subspace.vectors[0], fields)
        subspace = subspace.extended(resolvent.rough(impurity.embedding.operators.images(c).view(float)))
    size = len(subspace.vectors)
    return Ground(
        subspace, np.eye(size)[0], fields, np.zeros((len(fields), size)), np.zeros((len(fields),) * 2)
    )


def ground_state(
    impurity: Impurity, fields: Array, constraints: Constraints, last: Ground, accuracy: float
) -> Ground | None:
    """F's ground state at the multipliers that meet the constraints. None if they are not found.

    Newton's method jams where the two lowest levels cross. Much inertia keeps those apart, and is then eased.
    Far from a solution no ground state may meet the constraints. The best φ is then an excited state.
    """
    largest = impurity.site.energy_scale / impurity.site.bare.width
    for inertia in (INERTIA, largest / 10, largest, 10 * largest):
        if (best := _davidson(impurity, fields, constraints, last, accuracy, inertia)) is not None:
            break
    while best is not None and inertia > INERTIA:
        inertia = max(inertia / 10, INERTIA)
        if (eased := _davidson(impurity, fields, constraints, best, accuracy, inertia)) is None:
            excited = _davidson(impurity, fields, constraints, best, accuracy, 0.0)
            return min(best, excited or best, key=partial(_energy, impurity, fields, constraints))
        best = eased
    return best


def _energy(impurity: Impurity, fields: Array, constraints: Constraints, ground: Ground) -> float:
    """What the step minimises."""
    atomic = ground.amplitudes @ ground.subspace.matrices[0] @ ground.amplitudes
    penalty = (constraints.rows @ ground.y - constraints.targets) ** 2 @ (0.5 / constraints.inverse_penalties)
    return float(impurity.copies * atomic + fields @ ground.y + penalty)


def _davidson(
    impurity: Impurity, fields: Array, constraints: Constraints, last: Ground, accuracy: float, inertia: float
) -> Ground | None:
    """Widen the subspace until F's residual is small, meeting the constraints in each.

    Without inertia, the state is the one that continues `last`, whether it is the lowest or not.
    """
    subspace, earlier, rough = last.subspace, last.amplitudes, None
    for _ in range(MOST_ROUNDS):
        given = impurity, subspace, fields, constraints, constraints.rows @ (last.fields - fields), earlier
        ground = _newton(*given, inertia) if inertia else _continued(*given)
        if ground is None or subspace.is_whole:
            return ground
        resolvent = _resolvent(impurity, ground.c, ground.fields)
        # What the inertia holds back lies inside the subspace, and is no error of the subspace.
        residual = resolvent.residual - (subspace.vectors @ resolvent.residual) @ subspace.vectors
        if np.linalg.norm(residual) < max(accuracy, 1e-13) * impurity.site.energy_scale:
            break
        last, before, earlier = ground, earlier, ground.amplitudes
        if len(subspace.vectors) > len(fields) + SPARE_VECTORS:
            subspace, turn = subspace.narrowed(np.vstack([earlier, before, ground.responses]))
            earlier = turn @ earlier
        rough = rough or resolvent.rough
        count, subspace = len(subspace.vectors), subspace.extended(rough(residual)[None])
        if len(subspace.vectors) == count:
            subspace = subspace.extended(residual[None])
        earlier = _padded(earlier, subspace)
    return ground


def with_responses(impurity: Impurity, ground: Ground, accuracy: float) -> Ground:
    """The same state in a subspace that holds its linear response too, so that χ is good to accuracy²."""
    subspace, embedding = ground.subspace, ground.subspace.embedding
    if subspace.is_whole:
        return ground
    resolvent, copies = _resolvent(impurity, ground.c, ground.fields), impurity.copies
    sources = embedding.operators.images(ground.c.view(embedding.space.dtype)).view(float)
    for source, response in zip(sources, ground.responses, strict=True):
        source[:] = resolvent.correction(source, copies * response @ subspace.vectors, accuracy)
    subspace, turn = subspace.narrowed(np.vstack([ground.amplitudes, ground.responses]))
    subspace = subspace.extended(sources)
    amplitudes = _padded(turn @ ground.amplitudes, subspace)
    others = np.linalg.qr(amplitudes[:, None], mode="complete")[0][:, 1:]
    F = combine(np.append(copies, ground.fields), subspace.matrices)
    energies, states = np.linalg.eigh(others.T @ F @ others)
    gaps = _off_zero(impurity, energies - amplitudes @ F @ amplitudes)
    return _perturbed(subspace, amplitudes, ground.fields, others @ states, gaps)


def _off_zero(impurity: Impurity, gaps: Array) -> Array:
    least = INERTIA * impurity.copies * impurity.site.bare.width
    return np.where(gaps < -least, gaps, np.abs(gaps) + least)


def _perturbed(subspace: Subspace, amplitudes: Array, fields: Array, excited: Array, gaps: Array) -> Ground:
    couplings = subspace.matrices[1:] @ amplitudes @ excited
    return Ground(
        subspace, amplitudes, fields, -couplings / gaps @ excited.T, 2 * couplings / gaps @ couplings.T
    )


def _resolvent(impurity: Impurity, c: Array, fields: Array) -> Resolvent:
    assert impurity.embedding is not None
    return Resolvent(
        impurity.embedding, fields / impurity.copies, c, LEAST_EXCITATION * impurity.site.bare.width
    )


def _padded(amplitudes: Array, subspace: Subspace) -> Array:
    return np.append(amplitudes, np.zeros(len(subspace.vectors) - len(amplitudes)))


def _lowest(
    impurity: Impurity, subspace: Subspace, fields: Array, earlier: Array, inertia: float
) -> tuple[Ground, float]:
    """Of F − inertia × |earlier⟩⟨earlier|."""
    inertia *= impurity.copies * impurity.site.bare.width
    F = combine(np.append(impurity.copies, fields), subspace.matrices)
    energies, states = np.linalg.eigh(F - inertia * np.outer(earlier, earlier))
    lowest, excited = states[:, 0] * np.copysign(1, states[:, 0] @ earlier), states[:, 1:]
    gaps = np.maximum(energies[1:] - energies[0], 1e-4 * inertia)
    return _perturbed(subspace, lowest, fields, excited, gaps), float(energies[0])


def _newton(
    impurity: Impurity,
    subspace: Subspace,
    fields: Array,
    constraints: Constraints,
    multipliers: Array,
    earlier: Array,
    inertia: float,
) -> Ground | None:
    """On the multipliers."""
    scale = impurity.copies * impurity.site.energy_scale

    def at(multipliers: Array) -> tuple[Ground, Array, float, Array]:
        ground, energy = _lowest(
            impurity, subspace, fields + multipliers @ constraints.rows, earlier, inertia
        )
        offset = constraints.inverse_penalties * multipliers
        value = energy - multipliers @ (constraints.targets + offset / 2)
        return ground, multipliers, value, constraints.rows @ ground.y - constraints.targets - offset

    def along(start: Array, step: Array, length: float) -> tuple[tuple, float, float]:
        found = at(start + length * step)
        return found, -found[2], -float(found[3] @ step)

    ground, multipliers, value, mismatch = at(multipliers)
    noise = 1e-14 * (scale + abs(value) + np.abs(subspace.matrices[0]).max())
    jams = 0
    for _ in range(MOST_STEPS):
        step = constraints.inverse_response(ground.susceptibility) @ mismatch
        change = step @ constraints.rows @ ground.responses
        size, reach = float(np.linalg.norm(change)), float(np.abs(step).max()) / scale
        # Between nearly equal levels, rounding in F limits how well φ can be known.
        known = max(1e-7, 0.1 * noise * float(np.abs(ground.responses).max()))
        if (size < known and size * reach < 1e-14) or np.abs(mismatch).max() < 1e-15:
            amplitudes = ground.amplitudes + change
            amplitudes /= np.linalg.norm(amplitudes)
            return replace(ground, amplitudes=amplitudes, fields=ground.fields + step @ constraints.rows)
        step /= max(1.0, reach)
        found = line_search(partial(along, multipliers, step), -value, -mismatch @ step, noise, MOST_TRIALS)
        if found is None:
            return None
        jams += np.abs(found[1] - multipliers).max() < JAMMED * np.abs(step).max()
        if jams > 2:
            return None
        ground, multipliers, value, mismatch = found
    return None


def _continued(
    impurity: Impurity,
    subspace: Subspace,
    fields: Array,
    constraints: Constraints,
    multipliers: Array,
    earlier: Array,
) -> Ground | None:
    """The same for the eigenstate that is most like `earlier`."""
    for _ in range(MOST_CONTINUED_STEPS):
        total = fields + multipliers @ constraints.rows
        energies, states = np.linalg.eigh(combine(np.append(impurity.copies, total), subspace.matrices))
        i = np.abs(earlier @ states).argmax()
        earlier, gaps = states[:, i], _off_zero(impurity, np.delete(energies, i) - energies[i])
        ground = _perturbed(subspace, earlier, total, np.delete(states, i, axis=1), gaps)
        mismatch = (
            constraints.rows @ ground.y - constraints.targets - constraints.inverse_penalties * multipliers
        )
        step = constraints.inverse_response(ground.susceptibility) @ mismatch
        if (size := np.linalg.norm(step @ constraints.rows @ ground.responses)) < 1e-11:
            return ground
        multipliers = multipliers + step / max(1.0, 5 * size, np.abs(step).max() / impurity.site.energy_scale)
    return None
