"""Seeded random one-site problems, from U = 0 to far past the Mott transition."""

from dataclasses import dataclass

import numpy as np

import ldag


@dataclass(frozen=True)
class RandomProblem:
    lattice: str  # "bethe", "cubic", or "mesh" for the cubic lattice on 12³ k-points
    half_bandwidths: np.ndarray
    levels: np.ndarray
    electrons: float
    U: float
    J: float
    smearing: float

    @property
    def orbital_count(self) -> int:
        return len(self.levels)

    def solve(self, symmetry: str = "auto") -> ldag.Solution:
        model = (self.levels, self.electrons, self.half_bandwidths)
        mesh = [12, 12, 12] if self.lattice == "mesh" else None
        bands = ldag.bethe(*model) if self.lattice == "bethe" else ldag.cubic(*model, mesh)
        shell = ldag.Shell(
            range(self.orbital_count), ldag.kanamori(self.orbital_count, self.U, self.J), "none"
        )
        return ldag.solve(bands, [shell], smearing=self.smearing, symmetry=symmetry)


def random_problem(seed: int) -> RandomProblem:
    """1 to 5 orbitals. Half the fillings are whole numbers, and half the level matrices are general."""
    random = np.random.default_rng(seed)
    M = int(random.integers(1, 6))
    widths = np.ones(M) if random.random() < 0.3 else random.uniform(0.2, 1, M)
    kind = random.choice(3, p=[0.2, 0.3, 0.5])
    noise = random.normal(size=(M, M)) * random.choice([0.05, 0.2, 0.5])
    levels = (0 * noise, np.diag(np.diag(noise)), (noise + noise.T) / 2)[kind]
    electrons = (
        float(random.integers(1, 2 * M)) if random.random() < 0.5 else random.uniform(0.05, 2 * M - 0.05)
    )
    largest_critical_U = 3.4 * (M + 1) / 2
    U = 0.0 if random.random() < 0.02 else random.uniform(0, 1) ** 1.5 * 2.5 * largest_critical_U
    J = 0.0 if random.random() < 0.15 else U * random.uniform(0, 0.3)
    lattice = str(random.choice(["bethe", "cubic", "mesh"], p=[0.5, 0.2, 0.3]))
    smearing = random.choice([0.005, 0.02, 0.05] if lattice == "mesh" else [0, 0, 0.005, 0.02])
    return RandomProblem(lattice, widths / widths.max(), levels, electrons, U, J, float(smearing))
