"""The Gutzwiller energy minimised by a general-purpose optimiser, sharing no code with ldag.

φ is a real matrix on the whole Fock space that keeps N and S_z and is even under a spin flip. It is fit for
up to three orbitals on a mesh.
"""

import itertools
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import solve_sylvester
from scipy.optimize import minimize
from scipy.special import expit, xlogy


@dataclass(frozen=True)
class Minimum:
    free_energy: float
    total_energy: float
    weights: np.ndarray  # the eigenvalues of Z


def annihilators(modes: int) -> list[np.ndarray]:
    """By Jordan and Wigner's construction."""
    lower, sign = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0])
    return [reduce(np.kron, [sign] * i + [lower] + [np.eye(2)] * (modes - 1 - i)) for i in range(modes)]


def kanamori_atom(
    up: list[np.ndarray], down: list[np.ndarray], levels: np.ndarray, U: float, J: float
) -> np.ndarray:
    H = np.zeros_like(up[0])
    for a, b in itertools.product(range(len(up)), repeat=2):
        H += levels[a, b] * (up[a].T @ up[b] + down[a].T @ down[b])
        H += (U if a == b else U - 2 * J) * up[a].T @ up[a] @ down[b].T @ down[b]
        if a != b:
            H += (U - 3 * J) / 2 * sum(f[a].T @ f[a] @ f[b].T @ f[b] for f in (up, down))
            H += J * (up[a].T @ down[a].T @ down[b] @ up[b] - up[a].T @ down[a] @ down[b].T @ up[b])
    return H


class Functional:
    """The free energy of φ on the bands x W + levels, for points x of equal or given weight."""

    def __init__(self, x, weights, half_bandwidths, levels, U, J, kT):  # type: ignore[no-untyped-def]
        M = len(levels)
        f = annihilators(2 * M)
        self.up, down = np.array(f[:M]), f[M:]
        self.atom = kanamori_atom(list(self.up), down, levels, U, J)
        self.hopping, self.weights, self.kT = x[:, None, None] * np.diag(half_bandwidths), weights, kT
        counts = np.array([sum(np.diag(c.T @ c) for c in spin) for spin in (self.up, down)])
        self.allowed, self.number = (counts[:, :, None] == counts[:, None, :]).all(axis=0), counts.sum(axis=0)
        swaps = (np.eye(4**M) - (u - d).T @ (u - d) for u, d in zip(self.up, down, strict=True))
        self.flip = reduce(np.matmul, swaps)
        self.multipliers = np.zeros(M * M)

    def matrix(self, vector: np.ndarray) -> np.ndarray:
        phi = np.zeros(self.allowed.shape)
        phi[self.allowed] = vector
        return (phi + self.flip @ phi @ self.flip.T) / 2

    def bands(self, R: np.ndarray, multipliers: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """For one spin: Ω, γ⁰ at each point, and its eigenvalues."""
        energies, vectors = np.linalg.eigh(R.T @ self.hopping @ R + (multipliers + multipliers.T) / 2)
        filled = expit(-energies / self.kT)
        grand = -self.kT * self.weights @ np.logaddexp(0, -energies / self.kT).sum(axis=1)
        return grand, vectors * filled[:, None, :] @ vectors.swapaxes(1, 2), filled

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray, float, np.ndarray]:
        """The free energy, its gradient, kT × entropy, and R, for φ ∝ vector."""
        norm = np.linalg.norm(self.matrix(vector))
        phi, up, M = self.matrix(vector) / norm, self.up, len(self.up)
        hops = up[:, None] @ phi @ up.swapaxes(1, 2)[None, :]
        counted = phi @ (up.swapaxes(1, 2)[:, None] @ up[None, :])
        X, density = (hops * phi).sum(axis=(2, 3)), (counted * phi).sum(axis=(2, 3))
        d, natural = np.linalg.eigh(density)
        s = natural * np.sqrt(np.maximum(d * (1 - d), 1e-14)) @ natural.T
        R = X @ np.linalg.inv(s)

        def dual(flat: np.ndarray) -> tuple[float, np.ndarray]:
            grand, gamma, _ = self.bands(R, flat.reshape(M, M))
            return flat @ density.ravel() - grand, (density - np.tensordot(self.weights, gamma, 1)).ravel()

        found = minimize(
            dual,
            np.clip(self.multipliers, -2, 2),
            jac=True,
            method="BFGS",
            options={"gtol": 1e-9, "maxiter": 60},
        )
        self.multipliers, levels = found.x, found.x.reshape(M, M)
        _, gamma, filled = self.bands(R, levels)
        D = 2 * np.tensordot(self.weights, self.hopping @ R @ gamma, 1) @ np.linalg.inv(s)
        pull = solve_sylvester(s, s, (R.T @ D + D.T @ R) / 2)
        h = (levels + levels.T) / 2 + pull - pull @ density - density @ pull
        raised = (up.swapaxes(1, 2)[:, None] @ phi @ up[None, :]) + hops
        gradient = 2 * self.atom @ phi + 2 * np.tensordot(D, raised, 2) - 4 * np.tensordot(h, counted, 2)
        gradient = self.matrix((gradient - (gradient * phi).sum() * phi)[self.allowed])[self.allowed] / norm
        entropy = -2 * self.weights @ (xlogy(filled, filled) + xlogy(1 - filled, 1 - filled)).sum(axis=1)
        return (phi * (self.atom @ phi)).sum() - 2 * found.fun, gradient, self.kT * entropy, R


def minima(functional: Functional, electrons: float, starts: int) -> list[Minimum]:
    """What the optimiser reaches from each of several random starts, at this electron count."""

    def excess(vector: np.ndarray) -> float:
        phi = functional.matrix(vector)
        return (functional.number - electrons) @ (phi**2).sum(axis=1) / (phi**2).sum()

    def slope(vector: np.ndarray) -> np.ndarray:
        phi = functional.matrix(vector)
        return (
            2
            * ((functional.number - electrons - excess(vector))[:, None] * phi)[functional.allowed]
            / (phi**2).sum()
        )

    found, random, size = [], np.random.default_rng(0), len(functional.number)
    for _ in range(starts):
        diagonal = np.exp(-random.uniform(0.2, 1.5) * (functional.number - electrons) ** 2) * random.uniform(
            0.5, 1, size
        )
        start = (diagonal[:, None] * (np.eye(size) + 0.1 * random.normal(size=(size, size))))[
            functional.allowed
        ]
        result = minimize(
            lambda vector: functional(vector)[:2],
            start / np.linalg.norm(start),
            jac=True,
            method="SLSQP",
            constraints={"type": "eq", "fun": excess, "jac": slope},
            options={"ftol": 1e-13, "maxiter": 200},
        )
        if abs(excess(result.x)) < 1e-9:
            free, _, heat, R = functional(result.x)
            found.append(Minimum(free, free + heat, np.linalg.eigvalsh(R @ R.T)))
    return found


def cubic_mesh(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of x = −Σ cos k/3 on a mesh, and their weights."""
    cosines = np.cos(2 * np.pi * np.arange(size) / size)
    x, counts = np.unique(
        (-np.add.outer(np.add.outer(cosines, cosines), cosines) / 3).round(12), return_counts=True
    )
    return x, counts / size**3
