"""The nested schemes reach the default solver's solutions, by their own route."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ldag
from ldag.minimiser.tangent import Tangent
from ldag.workflows.input import read_input
from ldag.workflows.problem import build_problem

METHODS = ["nested-newton", "nested-forward"]
BILAYER = [[0, 0.25], [0.25, 0]]


def agreeing(bands, shells, smearing=0, **options):
    """The default method's solution, once the others have given the same to 1e-6."""
    default = ldag.solve(bands, shells, smearing=smearing, **options)
    for method in METHODS:
        nested = ldag.solve(bands, shells, smearing=smearing, method=method, **options)
        assert default.converged and nested.converged and nested.stable == default.stable, method
        assert nested.energy.total == pytest.approx(default.energy.total, abs=1e-6)
        assert nested.chemical_potential == pytest.approx(default.chemical_potential, abs=1e-6)
        for ours, theirs in zip(nested.shells, default.shells, strict=True):
            assert ours.phase == theirs.phase
            for name in ("R", "density", "quasiparticle_density", "spin_squared"):
                np.testing.assert_allclose(
                    getattr(ours, name), getattr(theirs, name), atol=1e-6, err_msg=name
                )
        if default.density_matrix is not None:
            np.testing.assert_allclose(nested.density_matrix, default.density_matrix, atol=1e-6)
    return default


def random_bands(seed, orbitals, electrons, spins=1, spinors=False):
    """Complex, without symmetry, and with two spectator bands."""
    random, shape = np.random.default_rng(seed), (spins, 12, orbitals + 2, orbitals + 2)
    H = random.normal(size=shape) + 1j * random.normal(size=shape)
    energies, vectors = np.linalg.eigh(0.3 * (H + H.conj().swapaxes(2, 3)))
    return ldag.Bands(
        energies, vectors.conj().swapaxes(2, 3)[..., :orbitals], np.full(12, 1 / 12), electrons, spinors
    )


@pytest.mark.parametrize(("electrons", "U"), [(1.88, 2.5), (2.3, 3.0)])
def test_the_bilayer_whose_R_is_not_diagonal(electrons, U, shell):
    levels = np.array(BILAYER) + np.diag([0.1, 0]) * (electrons > 2)
    R = agreeing(ldag.cubic(levels, electrons), shell(2, U, U_prime=0.0)).shells[0].R
    assert abs(R[0, 0, 1]) > 1e-3


@settings(max_examples=3)
@given(st.integers(0, 999), st.floats(0.5, 3), st.sampled_from(["fll", "amf", "none"]))
def test_complex_bands_with_spectators(shell, seed, U, counting):
    R = agreeing(random_bands(seed, 2, 3.7), shell(2, U, 0.1 * U, counting), 0.1).shells[0].R
    assert abs(R[0, 0, 1].imag) > 1e-6


@pytest.mark.parametrize(("spins", "spinors"), [(2, False), (1, True)])
def test_magnetic_bands_whose_double_counting_depends_on_the_spin(spins, spinors, shell):
    agreeing(random_bands(1, 4 if spinors else 2, 3.3, spins, spinors), shell(2, 2.0, 0.4, "fll"), 0.1)


def test_two_different_shells():
    shells = [ldag.Shell([0, 2], ldag.kanamori(2, 2.0, 0.3)), ldag.Shell([1], ldag.kanamori(1, 1.5))]
    agreeing(random_bands(2, 3, 4.6), shells, 0.1)


def test_an_antiferromagnet_past_Uc_from_a_small_moment():
    """At the starting n⁰ the fixed point is R = 0."""
    bands = ldag.cubic([0], 1, kmesh=(4, 4, 4), supercell=[[1, 1, 0], [1, 0, 1], [0, 1, 1]])
    shells = [ldag.Shell([i], ldag.kanamori(1, 3.5), "none", moment=m) for i, m in enumerate((0.3, -0.3))]
    assert agreeing(bands, shells, 0.01).shells[0].moment[2] > 0.8


@pytest.mark.parametrize(
    ("levels", "electrons", "widths", "U", "J", "phase"),
    [
        ([0.2, -0.2], 2, 1, 4.0, 0.2, "mott"),
        ([0, 0], 1.9, [1, 0.2], 1.4, 0.35, "orbital-selective"),  # a kink in E[n⁰]
        ([0, 3], 0.8, 1, 2.0, 0.0, "metal"),  # a bound of n⁰, and at first no ground state of F with that n⁰
    ],
)
def test_localised_and_empty_orbitals(levels, electrons, widths, U, J, phase, shell):
    assert agreeing(ldag.bethe(levels, electrons, widths), shell(2, U, J)).shells[0].phase == phase


@pytest.mark.parametrize("ansatz", ["simplified", "diagonal"])
def test_a_restricted_ansatz(ansatz, shell):
    agreeing(ldag.bethe([0.2, -0.2], 1.8), shell(2, 2.0, 0.2), ansatz=ansatz)


def test_a_d_shell_too_large_to_diagonalise():
    shells = [ldag.Shell(range(5), ldag.slater("d", 2.0, 0.3), "none")]
    assert agreeing(ldag.bethe([0, 0.25, 0.25, 0, 0.25], 6), shells).shells[0].variational_dimension == 873


@pytest.mark.parametrize("method", METHODS)
def test_the_default_methods_step_is_never_taken(method, shell, monkeypatch):
    monkeypatch.setattr(Tangent, "gradient", property(lambda _: pytest.fail("a step on φ was taken")))
    problem = ldag.cubic(BILAYER, 1.88), shell(2, 2.0, U_prime=0.0)
    first = ldag.solve(*problem, smearing=0, method=method)
    followed = ldag.solve(
        problem[0], shell(2, 2.1, U_prime=0.0), smearing=0, method=method, start=first, branch="follow"
    )
    assert first.converged and followed.converged
    with pytest.raises(pytest.fail.Exception):
        ldag.solve(*problem, smearing=0)


def test_nested_newton_follows_the_unstable_branch_and_says_so(shell):
    start = ldag.Start((np.sqrt(0.06) * np.eye(2)[None],), (np.zeros((1, 2, 2)),))
    solution = ldag.solve(
        ldag.cubic([0, 0], 2),
        shell(2, 1.9651, 0.19651),
        smearing=0,
        method="nested-newton",
        start=start,
        branch="follow",
    )
    assert solution.converged and not solution.stable
    assert pytest.approx(0.0544, abs=1e-4) == solution.shells[0].Z


@pytest.mark.parametrize("method", METHODS)
def test_too_few_iterations_are_reported(method, shell):
    problem = ldag.cubic(BILAYER, 1.88), shell(2, 2.5, U_prime=0.0)
    assert not ldag.solve(*problem, smearing=0, method=method, max_iterations=1).converged


@pytest.mark.parametrize(
    ("case", "method"),
    [
        ("lavo3_four_sites", "nested-newton"),
        *(
            (case, method)
            for case in ("srvo3_dp_wannier90", "two_band_coexistence_mott")
            for method in METHODS
        ),
    ],
)
def test_reference_cases(case, method, shared):
    reference = json.loads((shared / f"reference/{case}.json").read_text())
    solution = build_problem(read_input(shared / f"reference/{case}.toml")).solve(method=method)
    expected, tolerance = reference["expect"], reference["tolerance"]
    assert solution.converged
    assert solution.energy.total == pytest.approx(expected["energy"]["total"], abs=tolerance)
    for found, wanted in zip(solution.shells, expected["shells"], strict=True):
        np.testing.assert_allclose(found.Z, wanted["Z"], atol=tolerance)
