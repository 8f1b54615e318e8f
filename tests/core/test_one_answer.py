"""The answer is the same in any orbital basis and any unit, with symmetry on or off."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group, unitary_group

import ldag
from ldag.arrays import components
from ldag.atom.spin import Spin
from ldag.local.renormalisation import Renormalisation
from ldag.minimiser.rank import RankPenalty
from ldag.symmetry.group import Group
from ldag.symmetry.representation import representation_of

X = np.cos(np.pi * (np.arange(40) + 0.5) / 40)
SEMICIRCLE = (1 - X**2) / (1 - X**2).sum()


def wide_crystal_field(seed):
    """Levels, electrons, U and J that often leave an orbital empty, full or localised."""
    random = np.random.default_rng(seed)
    M = int(random.integers(2, 4))
    levels, U = random.normal(size=M) * random.choice([0.3, 0.6, 1.2]), random.uniform(0.3, 7)
    electrons = random.integers(1, 2 * M) if random.random() < 0.6 else random.uniform(0.3, 2 * M - 0.3)
    return tuple(levels), float(electrons), U, U * random.uniform(0.02, 0.25)


def invariants(solution, unit=1.0):
    shell = solution.shells[0]
    assert solution.converged
    return solution.energy.total / unit, np.linalg.eigvalsh(shell.R[0]) ** 2, shell.phase, solution.stable


def assert_same(first, second):
    assert second[0] == pytest.approx(first[0], abs=1e-7)
    assert second[1] == pytest.approx(first[1], abs=1e-5)
    assert second[2:] == first[2:]


seeds = st.integers(0, 10**6)
problems, units = seeds.map(wide_crystal_field), st.floats(-2, 3).map(lambda x: 10**x)
EMPTY, FULL = ((0.0, 0.7), 1.0, 3.3, 0.33), ((0.0, -0.9, 0.1), 4.3, 2.0, 0.3)
MOTT, SELECTIVE = ((0.0, 0.5, 0.9), 1.0, 4.5, 0.4), ((0.0, 0.4, 2.5), 2.4, 5.0, 1.0)


@settings(max_examples=20)
@given(problems, seeds, units, st.sampled_from(["auto", "none"]))
@example(EMPTY, 0, 1 / 27.2, "none")
@example(FULL, 1, 1000.0, "none")
@example(MOTT, 2, 0.07, "none")
@example(SELECTIVE, 3, 13.6, "none")
def test_a_rotation_and_a_change_of_unit_change_nothing(kanamori_shell, problem, seed, unit, symmetry):
    levels, electrons, U, J = problem

    def solve(u, unit, symmetry):
        bands = ldag.bethe(unit * u @ np.diag(levels) @ u.T, electrons, unit)
        shells = [kanamori_shell(len(u), unit * U, unit * J)]
        return invariants(ldag.solve(bands, shells, smearing=0, symmetry=symmetry), unit)

    turn = ortho_group.rvs(len(levels), random_state=seed)
    assert_same(solve(np.eye(len(levels)), 1.0, "auto"), solve(turn, unit, symmetry))


def test_the_examples_hold_the_awkward_orbitals(kanamori_shell, solved):
    shells = [
        solved(ldag.bethe(levels, electrons), [kanamori_shell(len(levels), U, J)], 0).shells[0]
        for levels, electrons, U, J in (EMPTY, FULL, MOTT, SELECTIVE)
    ]
    assert [shell.phase for shell in shells] == ["metal", "metal", "mott", "orbital-selective"]
    assert [shell.quasiparticle_density[0, 1, 1] for shell in shells[:2]] == pytest.approx([0, 1], abs=1e-7)


@settings(max_examples=12)
@given(problems, seeds, units)
def test_nor_do_they_where_no_basis_has_a_symmetry(kanamori_shell, problem, seed, unit):
    (levels, electrons, U, J), random = problem, np.random.default_rng(seed)
    M = len(levels)
    mixing = 0.1 * random.normal(size=(M, M))
    H = X[:, None, None] * np.diag(random.uniform(0.5, 1, M)) + np.diag(levels) + mixing + mixing.T

    def solve(u, unit):
        bands = ldag.Bands.from_hamiltonian(unit * (u @ H @ u.T)[None], SEMICIRCLE, electrons)
        return invariants(
            ldag.solve(bands, [kanamori_shell(M, unit * U, unit * J)], smearing=0.01 * unit), unit
        )

    assert_same(solve(np.eye(M), 1.0), solve(ortho_group.rvs(M, random_state=seed), unit))


@pytest.mark.parametrize("method", ["newton", "nested-newton", "nested-forward"])
@pytest.mark.parametrize("mixing", [1e-6, 1e-3])
def test_an_empty_orbital_that_barely_mixes_leaves_one_band(kanamori_shell, solved, mixing, method):
    """At J = 0 that band follows Brinkman and Rice. A ghost would take Z from 0.22 to above 0.6."""
    bands, Z = ldag.bethe([[0, mixing], [mixing, 1.5]], 1, [1, 0.6]), 1 - (3 * 3 * np.pi / 32) ** 2
    solution = solved(bands, [kanamori_shell(2, 3.0)], 0, method=method)
    assert solution.shells[0].Z[0, 0] == pytest.approx(Z, abs=1e-4)
    assert solution.density_of_states == pytest.approx(4 / np.pi / Z, rel=2e-3)


@pytest.mark.parametrize(("U", "electrons"), [(3, 1.88), (4, 1.97), (2.5, 2), (4, 2)])
def test_the_bilayer_is_the_same_without_its_symmetry(solved, U, electrons):
    bands, shell = (
        ldag.cubic([[0, 0.25], [0.25, 0]], electrons),
        ldag.Shell([0, 1], ldag.kanamori(2, U, 0, 0), "none"),
    )
    assert_same(*(invariants(solved(bands, [shell], 0, symmetry=s)) for s in ("auto", "none")))


def test_a_full_and_an_empty_orbital_that_the_smearing_localises_are_pointed_out(kanamori_shell, solved):
    bands, shells = ldag.bethe([-3, 0, 3], 2.6, 0.8), [kanamori_shell(3, 1.5, 0.1)]
    warm, cold = (solved(bands, shells, smearing) for smearing in (0.03, 0))
    assert "in fact empty or full" in warm.warnings[0] and not cold.warnings
    assert warm.shells[0].density == pytest.approx(cold.shells[0].density, abs=1e-3)


def test_a_minimum_that_keeps_its_rank_solves_the_unchanged_equations(benchmark_module):
    """One orbital is nearly empty and mixes with the other, but the interaction is too weak for a ghost."""
    direct = benchmark_module("direct_minimisation")
    widths, levels = np.array([1, 0.5]), np.array([[0, 0.15], [0.15, 0.1]])
    model = benchmark_module("random_problems").RandomModel("mesh", widths, levels, 1.0, 0.8, 0.1, 0.02)
    found = direct.minima(direct.Functional(*direct.cubic_mesh(12), widths, levels, 0.8, 0.1, 0.02), 1.0, 2)
    stages = set()
    solution = model.solve(progress=lambda progress: stages.add(progress.stage))
    assert "rank check" in stages and solution.rank_penalty == 0
    assert solution.energy.free == pytest.approx(min(minimum.free_energy for minimum in found), abs=1e-9)


def test_gamma_is_the_derivative_of_the_free_energy_where_a_ghost_is_kept_out(kanamori_shell, solved):
    """The change leaves the root-mean-square hopping alone, to which the penalty is scaled."""
    H = X[:, None, None] * np.diag([1, 0.5]) + np.array([[0, 0.15], [0.15, 0.8]])
    change, shells = X[:, None, None] * np.array([[0, 1], [1, 0]]), [kanamori_shell(2, 2.6, 0.3)]
    bands = [ldag.Bands.from_hamiltonian((H + h * change)[None], SEMICIRCLE, 1) for h in (-1e-5, 0, 1e-5)]
    low, middle, high = (solved(one, shells, 0.01) for one in bands)
    assert np.linalg.eigvalsh(middle.shells[0].R[0]).min() ** 2 > 0.1
    assert 0 < middle.to_dict()["rank_penalty"] < 1e-3
    S = bands[1].projectors[0]
    expected = 2 * np.einsum(
        "k,knm,kmn->", SEMICIRCLE, middle.density_matrix[0], S @ change @ S.swapaxes(1, 2)
    )
    assert (high.energy.free - low.energy.free) / 2e-5 == pytest.approx(expected.real, abs=1e-7)


@pytest.mark.parametrize("filling", [1e-6, 1e-8, 3e-9])
def test_the_rank_penalty_holds_on_the_way_to_a_bound(filling):
    """An empty orbital's column of R leans towards a half-filled one. Then P = κ G₀₁²/Z̄ for each spin."""
    group, R = Group.plain(representation_of(Spin.DEGENERATE, np.eye(4)[None], True)), [[0.8, 0], [0.1, 0.7]]
    fillings, R = np.repeat([filling, 0.5], 2), np.kron(R, np.eye(2))
    site = Renormalisation(group, R * np.sqrt(fillings * (1 - fillings)), fillings, np.eye(4))
    assert RankPenalty(site, 1.0, 0.1).value == pytest.approx(2 * 0.07**2 / 0.57, rel=0.03)


@settings(max_examples=10)
@given(seeds)
def test_the_derivatives_of_the_rank_penalty(seed):
    random, group = (
        np.random.default_rng(seed),
        Group.plain(representation_of(Spin.SPINOR, np.eye(4)[None], False)),
    )
    u, count = unitary_group.rvs(4, random_state=seed), len(group.intertwiners)
    fillings = random.choice([0.002, 0.02, 0.02, 0.5, 0.97], 4)  # equal ones too
    density = components(group.physical.hermitian, u * fillings @ u.conj().T)
    y = np.concatenate([0.05 * random.normal(size=count), density])
    change = 1e-7 * random.normal(size=len(y))
    low, middle, high = (
        RankPenalty(Renormalisation.of(group, x[:count], x[count:]), 1.0, 0.1)
        for x in (y - change, y, y + change)
    )
    assert (high.value - low.value) / 2 == pytest.approx(middle.gradient @ change, rel=1e-5, abs=1e-14)
    expected = middle.hessian @ change
    assert (high.gradient - low.gradient) / 2 == pytest.approx(
        expected, abs=1e-4 * np.abs(expected).max() + 1e-14
    )


@pytest.mark.parametrize("unit", [1.0, 1 / 27.2114, 1000.0])
@pytest.mark.parametrize(("splitting", "U"), [(0.004, 4.0), (0.0005, 4.0), (0.00002, 9.0)])
def test_a_splitting_that_matters_is_kept_or_else_warned_of(kanamori_shell, splitting, U, unit):
    model = ldag.cubic([0, unit * splitting], 1, unit, kmesh=[8, 8, 8])
    exact, found = (
        ldag.solve(bands, [kanamori_shell(2, unit * U, 0.05 * unit * U)], smearing=0.002 * unit)
        for bands in (model, replace(model, exact=False))
    )
    assert np.ptp(exact.shells[0].occupations) > 1e-3
    is_kept = np.allclose(found.shells[0].occupations, exact.shells[0].occupations, atol=1e-6)
    assert is_kept != any("averaged away" in warning for warning in found.warnings)


@pytest.mark.parametrize("coupling", [0, 1e-4, 1e-3])
def test_a_moment_finds_the_floor_of_a_weak_anisotropy(kanamori_shell, solved, coupling):
    """The energy is all but flat along a curved valley, in which plain Newton steps creep."""
    bands, options = (
        ldag.cubic([0, 0.1], 2.6, kmesh=[6, 6, 6]),
        {"spin_orbit": coupling, "harmonics": ["dxz", "dyz"]},
    )
    tilted, *upright = (
        solved(bands, [kanamori_shell(2, 3.0, 0.8, moment=moment, **options)], 0.05, max_iterations=60)
        for moment in ([0.6, 0, 0.8], [1, 0, 0], [0, 0, 1])
    )
    assert tilted.energy.free == pytest.approx(min(one.energy.free for one in upright), abs=1e-8)
