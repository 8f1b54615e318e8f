"""The simplified ansatz and the diagonal projector."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ldag


def solved(bands, shells, smearing=0, **options):
    solution = ldag.solve(bands, shells, smearing=smearing, **options)
    assert solution.converged
    return solution


@pytest.mark.parametrize(("orbitals", "electrons"), [(2, 1.7), (3, 2.0)])
def test_simplified_is_the_minimum_over_the_eigenspaces_of_the_interaction(orbitals, electrons, fock, shell):
    space, U, J = fock(orbitals), 2.0, 0.27
    H = space.kanamori(U, J)
    values, vectors = np.linalg.eigh(H + 100 * space.one_body(np.eye(2 * orbitals)))
    spaces = [vectors[:, np.isclose(values, value)] for value in np.unique(values.round(8))]
    projectors = [columns @ columns.T / np.sqrt(columns.shape[1]) for columns in spaces]
    energy, Z = space.least_energy(projectors, H, [electrons / 2 / orbitals] * orbitals, [1] * orbitals)
    solution = solved(ldag.bethe([0] * orbitals, electrons), shell(orbitals, U, J), ansatz="simplified")
    assert solution.energy.total == pytest.approx(energy, abs=1e-8)
    assert solution.shells[0].Z[0] == pytest.approx(Z, abs=1e-5)
    assert solution.shells[0].variational_dimension == len(projectors)


def test_diagonal_is_the_minimum_over_diagonal_phi(fock, shell):
    space, levels = fock(2), [0.2, -0.2]
    solution = solved(ldag.bethe(levels, 1.8), shell(2, 2.0, 0.3), ansatz="diagonal")
    H = space.kanamori(2.0, 0.3) + space.one_body(np.diag(np.repeat(levels, 2)))
    units, filling = [np.diag(row) for row in np.eye(16)], solution.shells[0].occupations[0]
    energies = [
        space.least_energy(units, H, filling + step * np.array([1, -1]), [1, 1])[0]
        for step in (0, 0.01, -0.01)
    ]
    assert solution.energy.total == pytest.approx(energies[0], abs=1e-8)
    assert energies[0] < min(energies[1:])
    np.testing.assert_allclose(
        solution.shells[0].density, solution.shells[0].quasiparticle_density, atol=1e-10
    )


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([1, 1.4, 2, 2.7]), st.floats(0.3, 6), st.floats(0, 0.25))
def test_neither_lies_below_the_full_ansatz(shell, seed, electrons, U, ratio):
    random = np.random.default_rng(seed)
    levels = random.normal(scale=0.1, size=(2, 2))
    problem = ldag.bethe(levels + levels.T, electrons, random.uniform(0.6, 1, 2)), shell(2, U, ratio * U)
    full = solved(*problem).energy.total
    for ansatz in ("simplified", "diagonal"):
        assert solved(*problem, ansatz=ansatz).energy.total > full - 1e-8


@pytest.mark.parametrize("ansatz", ["simplified", "diagonal"])
def test_both_lie_above_it_on_the_bilayer(ansatz, shell):
    problem = ldag.cubic([[0, 0.25], [0.25, 0]], 1.88), shell(2, 2.0, U_prime=0.0)
    assert solved(*problem, ansatz=ansatz).energy.total > solved(*problem).energy.total + 1e-3


def test_diagonal_loses_nothing_for_a_density_density_interaction(shell):
    problem = ldag.bethe([0.2, 0, -0.1], 2.3), shell(3, 2.0)
    full, diagonal = solved(*problem), solved(*problem, ansatz="diagonal")
    assert diagonal.energy.total == pytest.approx(full.energy.total, abs=1e-9)
    np.testing.assert_allclose(diagonal.shells[0].Z, full.shells[0].Z, atol=1e-7)


def test_simplified_is_exact_in_the_atomic_limit():
    problem = ldag.bethe([0] * 5, 3), [ldag.Shell(range(5), ldag.slater("d", 30.0, 1.0), "none")]
    solution, F2 = solved(*problem, ansatz="simplified"), 14 / 1.625
    A, B = 30 - 0.625 * F2 / 9, F2 / 49 - 5 * 0.625 * F2 / 441  # Racah's
    assert solution.energy.total == pytest.approx(3 * A - 15 * B)
    assert solution.shells[0].spin_squared == pytest.approx(15 / 4)


@pytest.mark.parametrize("method", ["newton", "nested-newton"])
def test_simplified_is_a_warm_start(method, shell):
    problem = ldag.bethe([0, 0, 0.05], 2), shell(3, 4.0, 0.4)
    cold = solved(*problem, method=method)
    warm = solved(*problem, method=method, start=solved(*problem, ansatz="simplified"))
    np.testing.assert_allclose(warm.shells[0].Z, cold.shells[0].Z, atol=1e-7)
    assert warm.shells[0].variational_dimension == cold.shells[0].variational_dimension
    assert warm.iterations < cold.iterations
