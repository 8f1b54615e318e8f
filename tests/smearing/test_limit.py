"""smearing = 0 on a mesh, against closed forms, exact densities of states, derivatives and invariances."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ldag
from ldag.lattice.narrowing import Narrowing

CUBIC_KINETIC = 0.167070  # of one half-filled spin-orbital


def shell(orbitals, U, J=0.0, double_counting="none", **options):
    orbitals = range(orbitals) if isinstance(orbitals, int) else orbitals
    return ldag.Shell(orbitals, ldag.kanamori(len(orbitals), U, J), double_counting, **options)


def limit(bands, *shells, **options):
    solution = ldag.solve(bands, shells, smearing=0, **options)
    assert solution.converged and solution.stable, solution.warnings
    return solution


def hermitian(random, *shape):
    matrices = random.normal(size=shape) + 1j * random.normal(size=shape)
    return matrices + matrices.conj().swapaxes(-1, -2)


def dense_bands(H, electrons, columns, **options):
    eigenvalues, vectors = np.linalg.eigh(H)
    weights = np.full(H.shape[1], 1 / H.shape[1])
    return ldag.Bands(
        eigenvalues, vectors.conj().swapaxes(2, 3)[..., :columns], weights, electrons, **options
    )


@pytest.mark.parametrize("share", [0.5, 0.9, 0.999, 1.001])
def test_one_band_follows_brinkman_and_rice_up_to_the_transition_on_a_coarse_mesh(share):
    bands = ldag.cubic([0.0], 1.0, kmesh=[6, 6, 6])
    critical = -8 * limit(bands, shell(1, 0.0)).energy.total
    assert critical == pytest.approx(16 * CUBIC_KINETIC, rel=0.02)
    found = limit(bands, shell(1, share * critical))
    assert found.shells[0].Z[0, 0] == pytest.approx(max(1 - share**2, 0), abs=3e-5)
    assert found.energy.total == found.energy.free
    assert found.energy.total == pytest.approx(-critical / 8 * max(1 - share, 0) ** 2, abs=1e-7)


@pytest.mark.parametrize(
    ("widths", "electrons", "U", "J", "phase"),
    [
        ([1.0], 0.9, 6.0, 0.0, "metal"),
        ([1.0, 1.0], 2.0, 2.0, 0.2, "metal"),
        ([1.0, 0.5], 2.0, 1.0, 0.25, "metal"),
        ([1.0, 0.5], 2.0, 4 / 3, 1 / 3, "orbital-selective"),
        ([1.0, 0.5], 2.0, 2.0, 0.5, "mott"),
    ],
)
def test_a_fine_mesh_gives_the_exact_density_of_states(widths, electrons, U, J, phase):
    model, one = ([0.0] * len(widths), electrons, widths), shell(len(widths), U, J)
    exact, found = limit(ldag.cubic(*model), one), limit(ldag.cubic(*model, kmesh=[32, 32, 32]), one)
    assert found.shells[0].phase == exact.shells[0].phase == phase
    np.testing.assert_allclose(found.shells[0].Z, exact.shells[0].Z, atol=2e-3)
    assert found.energy.total == pytest.approx(exact.energy.total, abs=2e-4)
    assert found.density_of_states == pytest.approx(exact.density_of_states, rel=0.02, abs=1e-9)


@settings(max_examples=8)
@given(
    st.integers(0, 10**6), st.sampled_from(["plain", "two shells", "collinear", "spinors", "field", "mott"])
)
def test_the_density_matrix_is_the_derivative_of_the_energy(seed, kind):
    random = np.random.default_rng(seed)
    spins, size, columns = {"collinear": (2, 4, 2), "spinors": (1, 6, 4)}.get(kind, (1, 4, 2))
    H, change = 0.3 * hermitian(random, 2, spins, 20, size, size)
    shells = {"two shells": [shell([0], 1.5), shell([1], 2.0)], "mott": [shell([0], 40.0, 0.0, "fll")]}.get(
        kind, [shell(2, 1.5, 0.2, "fll")]
    )
    options = {"field": [0.05, 0, 0.02]} if kind == "field" else {}

    def solved(step):
        bands = dense_bands(H + step * change, 3.3, columns, spinors=kind == "spinors", exact=True)
        return bands, limit(bands, *shells, tolerance=1e-11, **options)

    bands, solution = solved(0)
    gamma, vectors = solution.density_matrix, np.linalg.eigh(H)[1]
    if kind == "field":
        gamma = (gamma[..., ::2, ::2] + gamma[..., 1::2, 1::2]) / 2
    gamma = bands.degeneracy * vectors @ gamma @ vectors.conj().swapaxes(2, 3)
    slope = (solved(1e-5)[1].energy.free - solved(-1e-5)[1].energy.free) / 2e-5
    assert np.einsum("k,skab,skba", bands.weights, gamma, change).real == pytest.approx(slope, abs=1e-6)
    assert np.einsum("k,skaa", bands.weights, gamma).real == pytest.approx(3.3, abs=1e-8)


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1.0, 50.0]))
def test_no_answer_depends_on_the_orbital_basis_or_on_the_unit_and_zero_of_energy(seed, unit):
    random = np.random.default_rng(seed)
    H, turn = 0.3 * hermitian(random, 1, 30, 4, 4), np.linalg.qr(random.normal(size=(2, 2)))[0]
    bands = dense_bands(H, 3.0, 2, exact=True)
    other = replace(bands, eigenvalues=unit * (bands.eigenvalues + 7), projectors=bands.projectors @ turn)
    first, second = limit(bands, shell(2, 2.0, 0.3)), limit(other, shell(2, 2.0 * unit, 0.3 * unit))
    assert second.energy.total / unit - 21 == pytest.approx(first.energy.total, abs=1e-8)
    assert second.density_of_states * unit == pytest.approx(first.density_of_states, rel=1e-5)
    np.testing.assert_allclose(turn @ second.shells[0].R @ turn.T, first.shells[0].R, atol=1e-6)


def test_a_supercell_and_a_wedge_give_the_answer_of_the_mesh_that_they_stand_for():
    whole = ldag.cubic([0.0], 0.8, kmesh=[6, 6, 6])
    expected = limit(whole, shell(1, 2.0))
    doubled = limit(
        ldag.cubic([0.0], 0.8, kmesh=[3, 6, 6], supercell=[2, 1, 1]), *(shell([i], 2.0) for i in (0, 1))
    )
    stars = np.sort(np.minimum(whole.kpoints, 1 - whole.kpoints).round(6), axis=1)
    _, firsts, counts = np.unique(stars, axis=0, return_index=True, return_counts=True)
    wedge = ldag.Bands(whole.eigenvalues[:, firsts], whole.projectors[:, firsts], counts / 216, 0.8)
    reduced = limit(wedge, shell(1, 2.0))
    assert doubled.energy.total / 2 == pytest.approx(expected.energy.total, abs=1e-9)
    assert reduced.energy.total == pytest.approx(expected.energy.total, abs=1e-9)
    # Without coordinates there are no tetrahedra.
    broadened = limit(replace(whole, kpoints=None), shell(1, 2.0))
    assert reduced.density_of_states == pytest.approx(broadened.density_of_states)


def test_without_interaction_the_bands_are_filled_to_a_sharp_edge():
    bands = ldag.cubic([0.0, 0.3], 1.7, kmesh=[20, 20, 20])
    found, exact = limit(bands, shell(2, 0.0)), limit(ldag.cubic([0.0, 0.3], 1.7), shell(2, 0.0))
    np.testing.assert_allclose(found.shells[0].Z, 1, atol=1e-8)
    assert found.energy.total == pytest.approx(exact.energy.total, abs=5e-4)
    energies = bands.eigenvalues - found.chemical_potential
    occupations = np.einsum("sknn->skn", found.density_matrix).real
    assert np.abs(occupations - (energies < 0))[np.abs(energies) > 0.08].max() < 2e-3


@pytest.mark.parametrize("widths", [[1.0, 1.0], [1.0, 0.7]])
def test_the_density_of_states_needs_no_coordinates(widths):
    model, one = ([0.0, 0.1], 1.6, widths), shell(2, 1.5, 0.3)
    found = limit(replace(ldag.cubic(*model, kmesh=[16, 16, 16]), kpoints=None), one)
    assert found.density_of_states == pytest.approx(
        limit(ldag.cubic(*model), one).density_of_states, rel=0.05
    )


@pytest.mark.parametrize("has_kpoints", [True, False])
def test_an_insulator_has_no_density_of_states(has_kpoints):
    bands = ldag.cubic([0.0], 1.0, kmesh=[4, 4, 4], supercell=[[0, 1, 1], [1, 0, 1], [1, 1, 0]])
    bands = bands if has_kpoints else replace(bands, kpoints=None)
    found = limit(bands, shell([0], 1.0, moment=0.5), shell([1], 1.0, moment=-0.5))
    assert found.density_of_states == 0 and found.shells[0].moment[2] > 0.5


@pytest.mark.parametrize("points", [1, 5])
def test_flat_bands_give_the_atom(points):
    bands = ldag.Bands.from_hamiltonian(np.zeros((1, points, 2, 2)), np.full(points, 1 / points), 2.0)
    found = ldag.solve(bands, [shell(2, 3.0, 0.5)], smearing=0)
    assert found.converged and found.energy.total == pytest.approx(3.0 - 3 * 0.5, abs=1e-6)


@pytest.mark.parametrize("method", ["nested-newton", "nested-forward"])
def test_the_nested_methods_reach_the_same_state(method):
    bands, one = ldag.cubic([0.0, 0.2], 1.8, [1.0, 0.7], kmesh=[6, 6, 6]), shell(2, 1.2, 0.2)
    found, expected = limit(bands, one, method=method), limit(bands, one)
    np.testing.assert_allclose(found.shells[0].Z, expected.shells[0].Z, atol=1e-6)


def test_newtons_method_converges_quadratically():
    """That takes every second derivative of kT, which differs here from orbital to orbital."""
    residuals = []
    bands = ldag.cubic([[0.0, 0.1], [0.1, 0.3]], 1.8, [1.0, 0.6], kmesh=[4, 4, 4])
    limit(bands, shell(2, 1.2, 0.2), progress=lambda step: residuals.append(step.residual))
    close = [r for r in residuals if r < 1e-3]
    assert close[1] < 20 * close[0] ** 2 and len(close) <= 3


@given(st.integers(0, 10**6), st.sampled_from([2, 4]))
@settings(max_examples=6)
def test_the_derivatives_of_the_mean_weight(seed, quasiparticles):
    random = np.random.default_rng(seed)
    R, *of_R = (hermitian(random, 4, 4, 4) + random.normal(size=(4, 4, 4)))[:, :2, :quasiparticles] / 6
    density, *of_density = hermitian(random, 3, quasiparticles, quasiparticles) / 20
    directions = np.array(of_R), np.array(of_density)

    def at(x):
        moved = np.tensordot(x[3:], directions[1], 1) + np.eye(quasiparticles) / 2
        return Narrowing(R + np.tensordot(x[:3], directions[0], 1), density + moved)

    slopes, curvatures = at(np.zeros(5)).derivatives(*directions)
    for i, step in enumerate(1e-6 * np.eye(5)):
        np.testing.assert_allclose((at(step).sums - at(-step).sums) / 2e-6, slopes[:, i], atol=1e-6)
        change = at(step).derivatives(*directions)[0] - at(-step).derivatives(*directions)[0]
        np.testing.assert_allclose(change / 2e-6, curvatures[:, i], atol=1e-5)


@pytest.mark.parametrize(
    ("levels", "electrons", "U", "J", "smearing"),
    [
        ([0.0], 1.0, 2.0, 0.0, 0.03),
        ([0.0], 1.0, 2.0, 0.0, 0.005),
        ([0.0], 0.85, 6.0, 0.0, 0.02),
        ([0.0, 0.1, 0.1], 1.0, 3.0, 0.4, 0.04),
        ([0.0, 0.0], 2.0, 0.5, 0.1, 0.04),
    ],
)
def test_a_named_smearing_is_warned_of_just_when_it_moves_z(levels, electrons, U, J, smearing):
    bands, one = ldag.cubic(levels, electrons), shell(len(levels), U, J)
    found = ldag.solve(bands, [one], smearing=smearing)
    moved = np.abs(found.shells[0].Z - limit(bands, one).shells[0].Z).max()
    assert not 0.007 < moved < 0.014, "the case must be a clear one"
    assert any("moves Z" in warning for warning in found.warnings) == (moved > 0.01)


@pytest.mark.parametrize(("U", "phase"), [(2.3, "metal"), (3.0, "mott")])
def test_a_mott_state_that_may_hide_a_metal_is_warned_of(U, phase):
    """At J/U = 0.05 the Mott state is a minimum from U = 1.91 on, and the lowest from 2.38."""
    bands, one = ldag.cubic([0.0, 0.0], 2.0), shell(2, U, 0.05 * U)
    found = ldag.solve(bands, [one], smearing=0.04)
    assert (found.shells[0].phase, limit(bands, one).shells[0].phase) == ("mott", phase)
    assert any("smearing = 0" in warning for warning in found.warnings) == (phase == "metal")


def test_a_selective_states_density_matrix_is_the_derivative_of_its_free_energy():
    bands, one = ldag.cubic([0.0, 0.0], 2.0, [1.0, 0.5], kmesh=[6, 6, 6]), shell(2, 4 / 3, 1 / 3)
    found, change = limit(bands, one), bands.eigenvalues * np.abs(bands.projectors[..., 0]) ** 2
    up, down = (limit(replace(bands, eigenvalues=bands.eigenvalues + x * change), one) for x in (1e-5, -1e-5))
    slope = 2 * np.einsum("k,sknn,skn->", bands.weights, found.density_matrix, change).real
    assert found.shells[0].phase == "orbital-selective" and found.energy.free < found.energy.total
    assert slope == pytest.approx((up.energy.free - down.energy.free) / 2e-5, abs=1e-6)
