"""Sum rules, derivatives and invariances on bands without any symmetry."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import ldag

seeds = st.integers(0, 10**6)


def unitary(seed, size):
    random = np.random.default_rng(seed)
    return np.linalg.qr(random.normal(size=(size, size)) + 1j * random.normal(size=(size, size)))[0]


@settings(max_examples=6)
@given(seeds, st.floats(0.5, 9.5))
def test_without_interaction_the_dft_occupations_come_back(
    random_bands, kanamori_shell, solved, seed, electrons
):
    bands = random_bands(seed, electrons=electrons)
    solution = solved(bands, [kanamori_shell(3, 0.0, 0.0, "fll")])
    occupations = expit((solution.chemical_potential - bands.eigenvalues) / 0.1)
    assert solution.density_matrix == pytest.approx(occupations[..., None] * np.eye(5), abs=1e-9)
    assert pytest.approx(1) == solution.shells[0].Z


@settings(max_examples=6)
@given(seeds, st.sampled_from(["fll", "amf", "held", "none"]), st.sampled_from([1, 2]))
def test_electrons_and_the_band_energy_are_traces_of_gamma(
    random_bands, kanamori_shell, solved, seed, counting, spins
):
    bands = random_bands(seed, spins=spins)
    solution = solved(
        bands, [kanamori_shell([0, 2], 1.5, 0.2, counting), kanamori_shell([1], 1.0, 0, counting)]
    )
    diagonal = bands.degeneracy * np.einsum("sknn,k->skn", solution.density_matrix, bands.weights).real
    assert diagonal.sum() == pytest.approx(4.3, abs=1e-9)
    assert (diagonal * bands.eigenvalues).sum() == pytest.approx(solution.energy.band, abs=1e-8)
    S = bands.projectors[..., [0, 2]]
    local = np.einsum("k,skna,sknm,skmb->sab", bands.weights, S.conj(), solution.density_matrix, S)
    assert local == pytest.approx(solution.shells[0].density, abs=1e-8)


@pytest.mark.parametrize(
    "kind", [{}, {"spins": 2}, {"spinors": True, "bands": 6, "orbitals": 4, "electrons": 2.7}]
)
def test_gamma_is_the_derivative_of_the_free_energy(random_bands, kanamori_shell, solved, kind):
    bands, shells = random_bands(1, **kind), [kanamori_shell(2, 2.0, 0.3, "fll")]
    size, random = bands.eigenvalues.shape[2], np.random.default_rng(2)
    change = random.normal(size=(*bands.eigenvalues.shape, size, 2)) @ [1, 1j]
    change = change + change.conj().swapaxes(2, 3)

    def free_energy(step):
        values, vectors = np.linalg.eigh(bands.eigenvalues[..., None] * np.eye(size) + step * change)
        moved = replace(
            bands, eigenvalues=values, projectors=vectors.conj().swapaxes(2, 3) @ bands.projectors
        )
        return solved(moved, shells).energy.free

    h = 2e-4
    slope = (8 * (free_energy(h) - free_energy(-h)) - free_energy(2 * h) + free_energy(-2 * h)) / (12 * h)
    expected = bands.degeneracy * np.einsum(
        "k,sknm,skmn->", bands.weights, solved(bands, shells).density_matrix, change
    )
    assert slope == pytest.approx(expected.real, abs=2e-9)


@settings(max_examples=4)
@given(seeds)
def test_band_phases_change_only_the_phases_of_gamma(random_bands, kanamori_shell, solved, seed):
    bands, shells = random_bands(seed), [kanamori_shell(3, 2.0, 0.3, "fll")]
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(bands.eigenvalues.shape))[..., None]
    plain, turned = (
        solved(bands, shells),
        solved(replace(bands, projectors=phases * bands.projectors), shells),
    )
    assert turned.energy.free == pytest.approx(plain.energy.free, abs=1e-11)
    assert turned.density_matrix == pytest.approx(
        phases * plain.density_matrix * phases.conj().swapaxes(2, 3), abs=1e-8
    )


@settings(max_examples=4)
@given(seeds)
def test_the_orbital_basis_does_not_matter(random_bands, solved, seed):
    bands, u, interaction = random_bands(seed), unitary(seed, 3), ldag.kanamori(3, 2.0, 0.3, U_prime=1.1)
    plain = solved(bands, [ldag.Shell(range(3), interaction)])
    turned = solved(
        replace(bands, projectors=bands.projectors @ u), [ldag.Shell(range(3), interaction.rotated(u))]
    )
    assert turned.energy.total == pytest.approx(plain.energy.total, abs=1e-8)
    assert turned.density_matrix == pytest.approx(plain.density_matrix, abs=1e-7)
    assert pytest.approx(u.conj().T @ plain.shells[0].R @ u, abs=1e-7) == turned.shells[0].R


def test_padding_is_the_same_as_bands_far_above(random_bands, kanamori_shell, solved):
    bands, shells = random_bands(3), [kanamori_shell(3, 2.0, 0.3, "fll")]
    eigenvalues = np.concatenate([bands.eigenvalues, np.full((1, 12, 1), 0.4)], axis=2)
    projectors = np.concatenate([bands.projectors, np.zeros((1, 12, 1, 3))], axis=2)
    counts = np.array([[5, 6] * 6])
    absent = np.arange(6) >= counts[..., None]
    padded = solved(
        ldag.Bands(np.where(absent, np.nan, eigenvalues), projectors, bands.weights, 4.3, band_counts=counts),
        shells,
    )
    high = solved(ldag.Bands(np.where(absent, 40.0, eigenvalues), projectors, bands.weights, 4.3), shells)
    assert padded.density_matrix == pytest.approx(high.density_matrix, abs=1e-9)


def test_a_restart_needs_no_more_steps_and_a_stored_one_agrees(random_bands, kanamori_shell, solved):
    bands, shells = random_bands(4), [kanamori_shell(3, 2.0, 0.3, "fll")]
    first = solved(bands, shells)
    for start in (first, ldag.Start(first.start.R, first.start.shifts)):
        again = solved(bands, shells, start=start)
        assert again.iterations <= 2 < first.iterations
        assert again.density_matrix == pytest.approx(first.density_matrix, abs=1e-8)


def test_a_start_from_other_parameters_reaches_the_same_state(kanamori_shell, solved):
    weak = solved(ldag.bethe([0, 0.1, 0.3], 2.2), [kanamori_shell(3, 0.5, 0.1)], 0).start
    problem = ldag.bethe([0, 0.1, 0.2], 2.5), [kanamori_shell(3, 4.0, 0.5)], 0
    for start in (weak, ldag.Start(weak.R, weak.shifts)):
        assert (
            pytest.approx(solved(*problem).shells[0].Z, abs=1e-7) == solved(*problem, start=start).shells[0].Z
        )


def test_threads_give_the_same_result(random_bands, kanamori_shell, solved):
    bands, shells = (
        random_bands(5, bands=7, orbitals=6, electrons=6.4),
        [kanamori_shell(3, 1.5, 0.2), kanamori_shell([3, 4, 5], 1, 0.1)],
    )
    assert solved(bands, shells, threads=2).density_matrix == pytest.approx(
        solved(bands, shells).density_matrix, abs=1e-10
    )
