import importlib
from pathlib import Path

import numpy as np
import pytest

import ldag


@pytest.fixture
def benchmark_module(monkeypatch):
    """Import a module of benchmarks/ by name."""
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "benchmarks")
    return importlib.import_module


@pytest.fixture(scope="session")
def random_bands():
    """Complex bands without any symmetry, whose first `orbitals` states are the projector columns."""

    def make(seed, bands=5, orbitals=3, k=12, electrons=4.3, spins=1, spinors=False):
        random = np.random.default_rng(seed)
        H = random.normal(size=(spins, k, bands, bands)) + 1j * random.normal(size=(spins, k, bands, bands))
        eigenvalues, vectors = np.linalg.eigh(0.3 * (H + H.conj().swapaxes(2, 3)))
        weights = random.uniform(0.5, 1, k)
        projectors = vectors.conj().swapaxes(2, 3)[..., :orbitals]
        return ldag.Bands(eigenvalues, projectors, weights / weights.sum(), electrons, spinors)

    return make


@pytest.fixture(scope="session")
def kanamori_shell():
    def make(orbitals, U, J=0.0, double_counting="none", **options):
        orbitals = range(orbitals) if isinstance(orbitals, int) else orbitals
        return ldag.Shell(orbitals, ldag.kanamori(len(orbitals), U, J), double_counting, **options)

    return make


@pytest.fixture(scope="session")
def solved():
    """`ldag.solve`, insisting on a converged minimum."""

    def solve(bands, shells, smearing=0.1, **options):
        solution = ldag.solve(bands, shells, smearing=smearing, **options)
        assert solution.converged and solution.stable, solution.warnings
        return solution

    return solve
