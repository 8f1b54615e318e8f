"""A shell with R = 0: it holds a whole number of electrons, evenly spread over its lowest atomic level."""

from dataclasses import dataclass

import numpy as np

from ldag.arrays import Array, dagger, matrix_function
from ldag.atom.double_counting import DoubleCounting
from ldag.local.embedding import Embedding

DEGENERATE_WITHIN = 1e-9  # relative to the largest atomic energy
BIAS = 1e-7  # the field that picks a direction for a moment, in the same unit


@dataclass(frozen=True, eq=False)
class Localised:
    electrons: int
    y: Array
    energy: float  # ⟨H_int + l⟩ − E_dc
    gap: tuple[float, float]  # the μ at which an electron would leave, and enter
    amplitudes: Array | None  # c, on the rank that holds the shell


def localise(
    embedding: Embedding, electrons: int, counting: DoubleCounting, places: list[int], polarisation: Array
) -> Localised:
    """`polarisation` is the moment to start from, in the components that follow the charge in `places`."""
    space, operators = embedding.space, embedding.operators
    size, charges = 1 + np.abs(embedding.atomic).max(), np.zeros(4)
    charges[places] = [electrons, *polarisation]
    bias = BIAS * size * np.append(0, polarisation) / max(float(np.linalg.norm(polarisation)), 1e-12)
    for _ in range(12):
        potential = counting.potential(charges)[places]
        values, vectors = space.eigenstates(embedding.atomic - (potential + bias) @ operators.charges)
        lowest = {N: values[space.electrons == N].min() for N in space.numbers}
        chosen = (space.electrons == electrons) & (values < lowest[electrons] + DEGENERATE_WITHIN * size)
        c = embedding.state(space.product(vectors, chosen * space.adjoint(vectors)))
        y = operators.measure(c)
        charges[places] = y[operators.parts[2]]
        if np.abs(counting.potential(charges)[places] - potential).max() < 1e-10:
            break
    gap = (
        lowest[electrons] - lowest.get(electrons - 1, np.inf),
        lowest.get(electrons + 1, np.inf) - lowest[electrons],
    )
    energy = float(embedding.expectation(embedding.atomic, c)) - counting.energy(charges)
    return Localised(electrons, y, energy, gap, c)


def stays_localised(embedding: Embedding, state: Localised, gain: Array, potential: Array) -> bool:
    """Brinkman and Rice's criterion: a small hybridisation y gains y·gain y/4 in hopping, and costs y·χ⁻¹y/4.

    χ = Σ |⟨m|O|c⟩|²/(E_m − E_0) is taken at the μ in the gap that favours the insulator most.
    """
    space, operators, c, (low, high) = embedding.space, embedding.operators, state.amplitudes, state.gap
    if not low < high or np.isinf(high - low):
        return low < high
    assert c is not None
    atomic = embedding.atomic - potential @ operators.charges
    values, vectors = space.eigenstates(atomic)
    root = matrix_function(lambda x: np.sqrt(np.maximum(x, 0)), gain)
    moved = space.product(space.adjoint(vectors), root @ operators.images(c)[operators.parts[0]])
    reached = (np.abs(moved).max(axis=0) > 1e-9) & (space.electrons != state.electrons)
    moved, added = moved[:, reached], space.electrons[reached] - state.electrons
    costs = values[reached] - embedding.expectation(atomic, c)
    for _ in range(5):
        grid = np.linspace(low, high, 9)
        responses = moved / np.maximum(costs - grid[1:-1, None, None] * added, 1e-300) @ dagger(moved)
        largest = np.linalg.eigvalsh(responses.real)[:, -1]
        # One round settles all but the cases near the threshold.
        if not 1 < largest.min() < 1.5:
            break
        low, high = grid[largest.argmin()], grid[largest.argmin() + 2]
    return bool(largest.min() <= 1)
