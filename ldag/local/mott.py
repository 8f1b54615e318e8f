"""A shell with R = 0: it holds a whole number of electrons, evenly spread over its lowest atomic level."""

from dataclasses import dataclass

import numpy as np

from ldag.arrays import Array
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
    """`polarisation` is the spin moment to start from, in the components that `places` lists after the charge."""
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
    gap = (lowest[electrons] - lowest.get(electrons - 1, np.inf), lowest.get(electrons + 1, np.inf) - lowest[electrons])
    energy = float(embedding.expectation(embedding.atomic, c)) - counting.energy(charges)
    return Localised(electrons, y, energy, gap, c)


def charge_susceptibility(embedding: Embedding, state: Localised, hybridisation: Array, potential: Array) -> float:
    """Σ |⟨m|O|c⟩|²/(E_m − E_0) for O = Σ hybridisation_j O_j, at the μ in the gap where it is least."""
    space, operators, c = embedding.space, embedding.operators, state.amplitudes
    assert c is not None
    fields = np.zeros(operators.count)
    fields[operators.parts[0]] = hybridisation
    atomic = embedding.atomic - potential @ operators.charges
    values, vectors = space.eigenstates(atomic)
    moved = operators.hamiltonian(0 * atomic, fields)(c)
    weights = np.abs(space.product(space.adjoint(vectors), moved)) ** 2
    reached = (weights > 1e-16) & (space.electrons != state.electrons)
    weights, added = weights[reached], space.electrons[reached] - state.electrons
    costs = values[reached] - embedding.expectation(atomic, c)
    low, high = state.gap
    if not low < high:
        return np.inf
    if np.isinf(high - low):
        return 0.0
    for _ in range(4):
        grid = np.linspace(low, high, 17)
        sums = (weights / np.maximum(costs - grid[1:-1, None] * added, 1e-300)).sum(axis=1)
        low, high = grid[sums.argmin()], grid[sums.argmin() + 2]
    return float(sums.min())
