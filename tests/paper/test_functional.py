"""E[n⁰], the fixed point of R and the eigenvalue of its Jacobian."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ldag

UC = 32 / (3 * np.pi)
METHODS = ["nested-newton", "nested-forward"]


def at(bands, shells, density, smearing=0, **options):
    found = ldag.energy_at_density(bands, shells, [density], smearing=smearing, **options)
    assert found.converged
    return found


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("u", [0, 0.5, 0.9])
def test_one_band_has_brinkman_and_rices_energy_and_eigenvalue(u, method, shell):
    found = at(ldag.bethe([0], 1), shell(1, u * UC), 0.5, method=method)
    assert found.energy == pytest.approx(-UC / 8 * (1 - u) ** 2, abs=1e-9)
    assert found.Z[0].item() == pytest.approx(1 - u**2, abs=1e-7)
    assert found.eigenvalue == pytest.approx(u**2, abs=1e-6)


@pytest.mark.parametrize(("u", "start"), [(1.5, None), (0.8, [0])])
def test_the_insulator_is_a_minimum_above_Uc_and_a_saddle_below(u, start, shell):
    found = at(ldag.bethe([0], 1), shell(1, u * UC), 0.5, R=start)
    assert found.energy == pytest.approx(0, abs=1e-9)
    assert found.Z[0].item() < 1e-6  # zero smearing is a kT of 1e-7
    assert found.eigenvalue == pytest.approx(1 / u, abs=1e-3)


def test_the_first_steps_are_those_of_the_recursion_and_of_newtons_method(shell):
    """For one band T[R] = R/√(R² + u²)."""
    u, bands = 0.8, ldag.bethe([0], 1)

    def T(R):
        return R / np.hypot(R, u)

    def after(method, iterations):
        found = ldag.energy_at_density(
            bands,
            shell(1, u * UC),
            [0.5],
            smearing=0,
            R=[1],
            method=method,
            max_iterations=iterations,
            tolerance=1e-14,
        )
        assert not found.converged
        return found.R[0].item(), found.steps

    R, steps = after("nested-forward", 1)
    expected = 1.0
    for _ in range(steps):
        expected = T(expected)
    assert pytest.approx(expected, abs=1e-11) == R != pytest.approx(0.6, abs=1e-11)
    newton = 1 + (T(1) - 1) / (1 - u**2 / np.hypot(1, u) ** 3)
    assert after("nested-newton", 2) == (pytest.approx(T(newton), abs=1e-7), 2)


@settings(max_examples=6)
@given(
    st.floats(0.15, 0.85),
    st.floats(0.15, 0.85),
    st.floats(0.2, 1.6),
    st.floats(0, 0.2),
    st.sampled_from(METHODS),
)
def test_it_is_the_constrained_minimum_over_phi(fock, shell, first, second, U, ratio, method):
    levels, widths, space = [0.2, -0.1], [1.0, 0.8], fock(2)
    basis = ldag.variational_basis(2, [np.diag([1, -1])])
    H = space.kanamori(U, ratio * U) + space.one_body(np.diag(np.repeat(levels, 2)))
    energy, Z = space.least_energy([basis.phi(k).toarray() for k in range(12)], H, [first, second], widths)
    found = at(
        ldag.bethe(levels, 2 * (first + second), widths),
        shell(2, U, ratio * U),
        [first, second],
        method=method,
    )
    assert found.energy == pytest.approx(energy, abs=1e-8)
    assert found.Z[0][0].diagonal() == pytest.approx(Z, abs=1e-5)


def test_the_solution_is_its_minimum_with_spectators_and_double_counting(shell):
    levels = [[0.1, 0.15, 0.3], [0.15, -0.2, 0.2], [0.3, 0.2, -0.6]]
    problem = ldag.bethe(levels, 3.1, [1, 0.7, 2]), shell(2, 2.5, 0.3, "fll")
    solution = ldag.solve(*problem, smearing=0.02)
    density = solution.shells[0].quasiparticle_density[0]
    found = at(*problem, density, 0.02)
    assert [found.energy, found.free_energy] == pytest.approx(
        [solution.energy.total, solution.energy.free], abs=1e-8
    )
    np.testing.assert_allclose(found.R[0], solution.shells[0].R, atol=1e-6)
    for change in (np.eye(2), np.diag([1, -1])):
        above, below = (
            at(*problem, density + step * change, 0.02).free_energy - found.free_energy
            for step in (2e-4, -2e-4)
        )
        assert above > 1e-8 and below == pytest.approx(above, rel=0.02)
    # R turns with the natural orbitals, so only the fillings count.
    turn = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    turned = at(*problem, turn @ density @ turn.T, 0.02)
    assert turned.free_energy == pytest.approx(found.free_energy, abs=1e-9)
    np.testing.assert_allclose(turned.Z[0], found.Z[0], atol=1e-6)


def test_newton_finds_the_saddle_and_forward_recursion_leaves_it(shell):
    problem = ldag.cubic([0, 0], 2), shell(2, 1.9651, 0.19651)
    saddle, metal = (at(*problem, 0.5, R=[0.25], method=method) for method in METHODS)
    assert [saddle.Z[0][0, 0, 0], metal.Z[0][0, 0, 0]] == pytest.approx([0.0544, 0.4756], abs=1e-4)
    assert metal.eigenvalue < 1 < saddle.eigenvalue and metal.energy < saddle.energy


def test_without_a_start_it_is_the_lower_of_metal_and_insulator(shell):
    problem = ldag.cubic([0, 0], 2), shell(2, 2.08, 0.208)
    lowest, metal = at(*problem, 0.5), at(*problem, 0.5, R=[1])
    assert lowest.energy == pytest.approx(2.08 - 3 * 0.208, abs=1e-9)
    assert metal.energy > lowest.energy and metal.Z[0][0, 0, 0] > 0.25 and metal.eigenvalue < 1


def test_the_gauge_does_not_show_in_the_eigenvalue(shell):
    problem = ldag.bethe([0, 0], 1.6), shell(2, 2.0, 0.2)
    with_symmetry, without = at(*problem, 0.4), at(*problem, 0.4, symmetry="none")
    assert without.energy == pytest.approx(with_symmetry.energy, abs=1e-10)
    assert with_symmetry.eigenvalue - 1e-6 < without.eigenvalue < 0.9


def test_a_density_may_break_the_symmetry_of_bands_or_of_sites(shell):
    degenerate = ldag.bethe([0, 0], 1.6), shell(2, 2.0, 0.2)
    assert at(*degenerate, [0.3, 0.5]).energy > at(*degenerate, 0.4).energy + 1e-3
    sites = [ldag.Shell([i], ldag.kanamori(1, 2.0), "none") for i in range(2)]
    both = ldag.energy_at_density(ldag.bethe([0, 0], 1.6), sites, [0.3, 0.5], smearing=0)
    apart = [at(ldag.bethe([0], 2 * n), shell(1, 2.0), n) for n in (0.3, 0.5)]
    assert both.converged and both.energy == pytest.approx(sum(one.energy for one in apart), abs=1e-9)


def test_a_fully_polarised_band_feels_no_interaction(shell):
    found = at(ldag.bethe([0], 0.5), shell(1, 3.0, moment=0.1), [[[0.5]], [[0.0]]])
    assert found.energy == pytest.approx(-2 / (3 * np.pi), abs=1e-7)


@pytest.mark.parametrize(
    ("density", "options", "message"),
    [
        ([0.4], {}, "keep the count"),
        ([[1.2, -0.2]], {}, "outside 0 to 1"),
        ([[[0.5, 0.1], [0, 0.5]]], {}, "Hermitian"),
        ([[0.5, 0.5, 0.5]], {}, "shape"),
        ([np.nan], {}, "NaN"),
        (0.5, {}, "one entry for each shell"),
        ([0.5, 0.5], {}, "one entry for each shell"),
        ([0.5], {"R": [[1, 1, 1]]}, "R"),
        ([0.5], {"method": "newton"}, "nested-newton"),
        ([[0.4, 0.6]], {"ansatz": "simplified"}, "less symmetry"),
        ([[0.4, 0.6]], {"symmetry": "cubic"}, "symmetry"),
    ],
)
def test_bad_input_is_refused(density, options, message, shell):
    with pytest.raises(ldag.InputError, match=message):
        ldag.energy_at_density(ldag.bethe([0, 0], 2), shell(2, 1.0, 0.1), density, smearing=0, **options)
