"""The paper's formulas on explicit Fock matrices, written without any of ldag's machinery."""

import itertools
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import ldag


@dataclass(frozen=True)
class Fock:
    orbitals: int

    @cached_property
    def f(self):
        """Annihilators [spin-orbital, state, state], by Jordan and Wigner. Mode α is bit α of the state."""
        modes, lower, sign = 2 * self.orbitals, np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
        return np.array(
            [reduce(np.kron, [np.eye(2)] * (modes - 1 - a) + [lower] + [sign] * a) for a in range(modes)]
        )

    def one_body(self, matrix):
        return sum(matrix[a, b] * self.f[a].T @ self.f[b] for a, b in np.ndindex(matrix.shape))

    def kanamori(self, U, J):
        up, down = self.f[::2], self.f[1::2]
        n = self.f.swapaxes(1, 2) @ self.f
        H = U * (n[::2] @ n[1::2]).sum(axis=0)
        for a, b in itertools.permutations(range(self.orbitals), 2):
            H += (U - 2 * J) * n[2 * a] @ n[2 * b + 1]
            H += (U - 3 * J) / 2 * (n[2 * a] @ n[2 * b] + n[2 * a + 1] @ n[2 * b + 1])
            H += J * (up[a].T @ down[a].T @ down[b] @ up[b] - up[a].T @ down[a] @ down[b].T @ up[b])
        return H

    def least_energy(self, basis, H, fillings, widths):
        """Over φ in the span of `basis`, at these fillings per spin of semicircular bands. Also gives Z."""
        basis, fillings = np.array(basis), np.repeat(fillings, 2)
        M = np.array([np.einsum("iab,jab->ij", basis, f.T @ basis @ f) for f in self.f])
        N = np.array([np.einsum("iab,jab->ij", basis, basis @ f.T @ f) for f in self.f])
        U, kinetic = (
            np.einsum("iab,jab->ij", basis, H @ basis),
            np.repeat(widths, 2) * semicircle_energy(fillings),
        )
        forms, targets = np.array([np.eye(len(basis)), *N]), np.append(1, fillings)
        independent = [
            i for i in range(len(forms)) if not any(np.allclose(forms[i], form) for form in forms[:i])
        ]

        def Z(c):
            return (M @ c @ c) ** 2 / (fillings * (1 - fillings))

        start = np.einsum("iaa->i", basis)
        found = minimize(
            lambda c: c @ U @ c + kinetic @ Z(c),
            start / np.linalg.norm(start),
            method="SLSQP",
            constraints={"type": "eq", "fun": lambda c: (forms @ c @ c - targets)[independent]},
            options={"ftol": 1e-14, "maxiter": 500},
        )
        assert found.success, found.message
        return found.fun, Z(found.x)[::2]


@np.vectorize
def semicircle_energy(filling):
    edge = brentq(
        lambda x: 0.5 + (x * np.sqrt(1 - x * x) + np.arcsin(x)) / np.pi - filling, -1, 1, xtol=1e-15
    )
    return -2 / (3 * np.pi) * (1 - edge**2) ** 1.5


@pytest.fixture(scope="session")
def fock():
    return Fock


@pytest.fixture(scope="session")
def shell():
    """A list of one Kanamori shell."""

    def make(orbitals, U, J=0.0, double_counting="none", U_prime=None, **options):
        return [
            ldag.Shell(range(orbitals), ldag.kanamori(orbitals, U, J, U_prime), double_counting, **options)
        ]

    return make
