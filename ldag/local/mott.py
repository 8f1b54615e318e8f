"""A shell with R = 0: it holds a whole number of electrons, evenly spread over its lowest atomic level."""

from dataclasses import dataclass

import numpy as np

from ldag.arrays import Array, combine, dagger, matrix_function
from ldag.atom.double_counting import DoubleCounting
from ldag.local.embedding import DEGENERATE_WITHIN, Embedding
from ldag.local.operators import charge_matrices
from ldag.local.screening import ENSEMBLE_WIDTH, screened_ensemble

BIAS = 1e-7  # the field that picks a direction for a moment, relative to the largest atomic energy
SCREENED_BIAS = 10  # the same in a screened shell, relative to the width within which levels share it
MOST_ROUNDS = 12  # in which the moment and its double counting settle
GRID_POINTS, REFINEMENTS = 9, 5  # of the search for μ in the gap: each refinement narrows it four times
NEAR_THRESHOLD = 1.5  # the first grid overestimates gain × χ by less than this


@dataclass(frozen=True, eq=False)
class Localised:
    electrons: int
    density: Array  # Δ
    potential: Array  # V_dc of each charge
    energy: float  # ⟨H_int + l⟩ − E_dc
    gap: tuple[float, float]  # the μ at which an electron would leave, and enter
    amplitudes: Array | None  # c, on the rank that holds the shell


def localise(
    embedding: Embedding, electrons: int, counting: DoubleCounting, polarisation: Array, scale: float
) -> Localised:
    """`polarisation` is the moment to start from, in the components that the type of spin allows.

    `scale` is that of the local problem's energies.
    """
    side, operators = embedding.space.physical, embedding.operators
    size, charges = np.abs(embedding.atomic).max() or 1.0, np.append(np.zeros(4), counting.centre)
    spins, K = charge_matrices(embedding.group.physical)[1], -counting.curvature[-1]
    places, is_screened = [*spins, *range(4, len(charges))], len(charges) > 4
    charges[spins] = [electrons, *polarisation]
    bias = np.append(0, polarisation) / (np.linalg.norm(polarisation) or 1.0)
    bias *= SCREENED_BIAS * ENSEMBLE_WIDTH * scale if is_screened else BIAS * size
    for _ in range(MOST_ROUNDS):
        potential = counting.potential(charges)[spins]
        atomic = embedding.atomic - (potential + bias) @ operators.charges[: len(spins)]
        if is_screened:
            c, atomic = screened_ensemble(
                embedding, atomic, electrons, K, counting.centre, ENSEMBLE_WIDTH * scale
            )
        values, vectors = side.eigenstates(atomic)
        lowest = {N: values[side.electrons == N].min() for N in side.numbers}
        if not is_screened:
            chosen = (side.electrons == electrons) & (values < lowest[electrons] + DEGENERATE_WITHIN * size)
            c = embedding.state(side.from_eigenstates(chosen, vectors))
        y = operators.measure(c)
        charges[places] = y[operators.parts[2]]
        if np.abs(counting.potential(charges)[spins] - potential).max() < DEGENERATE_WITHIN * size:
            break
    gap = (
        lowest[electrons] - lowest.get(electrons - 1, np.inf),
        lowest.get(electrons + 1, np.inf) - lowest[electrons],
    )
    density = combine(y[operators.parts[1]], embedding.group.quasiparticle.hermitian)
    energy = float(embedding.expectation(embedding.atomic, c)) - counting.energy(charges)
    return Localised(electrons, density, counting.potential(charges)[places], energy, gap, c)


def stays_localised(embedding: Embedding, state: Localised, gain: Array) -> bool:
    """Brinkman and Rice's criterion: a small hybridisation y gains y·gain y/4 in hopping, and costs y·χ⁻¹y/4.

    χ = Σ |⟨m|O|c⟩|²/(E_m − E_0) is taken at the μ in the gap that favours the insulator most.
    """
    space, operators, c, (low, high) = embedding.space, embedding.operators, state.amplitudes, state.gap
    if not low < high or np.isinf(high - low):
        return low < high
    assert c is not None
    atomic = embedding.atomic - state.potential @ operators.charges
    values, vectors = space.physical.eigenstates(atomic)
    root = matrix_function(lambda x: np.sqrt(np.maximum(x, 0)), gain)
    moved = space.left(space.physical.adjoint(vectors), root @ operators.images(c)[operators.parts[0]])
    reached = np.abs(space.electrons - state.electrons) == 1
    moved, added = moved[:, reached], space.electrons[reached] - state.electrons
    costs = values[space.diagonals[0]][reached] - embedding.expectation(atomic, c)
    for _ in range(REFINEMENTS):
        grid = np.linspace(low, high, GRID_POINTS)
        responses = moved / np.maximum(costs - grid[1:-1, None, None] * added, 1e-300) @ dagger(moved)
        largest = np.linalg.eigvalsh(responses.real)[:, -1]
        if not 1 < largest.min() < NEAR_THRESHOLD:
            break
        low, high = grid[largest.argmin()], grid[largest.argmin() + 2]
    return bool(largest.min() <= 1)
