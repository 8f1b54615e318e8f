"""Metals, Mott insulators, and empty or full orbitals, against closed forms and direct minimisation."""

import numpy as np
import pytest

import ldag

UC = 32 / (3 * np.pi)


@pytest.mark.parametrize("U", [0.0, 1.0, 3.0, 3.39])
def test_one_band_follows_brinkman_and_rice(kanamori_shell, solved, U):
    solution = solved(ldag.bethe([0.0], 1), [kanamori_shell(1, U)], 0)
    assert pytest.approx(1 - (U / UC) ** 2, abs=1e-6) == solution.shells[0].Z
    assert solution.energy.total == pytest.approx(-UC / 8 * (1 - U / UC) ** 2, abs=1e-10)
    assert solution.density_of_states == pytest.approx(4 / np.pi / (1 - (U / UC) ** 2), rel=1e-3)


@pytest.mark.parametrize("M", [1, 2, 3, 5])
def test_degenerate_bands_localise_at_the_known_U(kanamori_shell, solved, M):
    below, above = (
        solved(ldag.bethe([0.0] * M, M), [kanamori_shell(M, f * UC * (M + 1) / 2)], 0) for f in (0.998, 1.002)
    )
    assert (below.shells[0].phase, above.shells[0].phase) == ("metal", "mott")
    assert not above.shells[0].R.any()
    assert above.chemical_potential == pytest.approx(1.002 * UC * (M + 1) / 2 * (M - 0.5))


@pytest.mark.parametrize("doping", [0.1, 1e-3])
def test_a_doped_mott_insulator_has_gutzwillers_weight(kanamori_shell, solved, doping):
    Z = solved(ldag.bethe([0.0], 1 - doping), [kanamori_shell(1, 2000.0)], 0).shells[0].Z
    assert pytest.approx(2 * doping / (1 + doping), rel=2e-3) == Z


@pytest.mark.parametrize("smearing", [0, 0.02])
@pytest.mark.parametrize(("level", "electrons"), [(9.0, 1), (-9.0, 3)])
def test_an_empty_or_full_orbital_leaves_one_band(kanamori_shell, solved, smearing, level, electrons):
    one = solved(ldag.bethe([0.0], 1), [kanamori_shell(1, 2.0)], smearing).shells[0]
    two = solved(ldag.bethe([0.0, level], electrons), [kanamori_shell(2, 2.0)], smearing).shells[0]
    assert two.phase == "metal"
    assert two.Z[0, 0] == pytest.approx(one.Z[0, 0], abs=1e-7)
    assert two.occupations[0] == pytest.approx([0.5, float(level < 0)], abs=1e-9)


@pytest.mark.parametrize("smearing", [0, 0.2])
def test_a_free_empty_band_keeps_its_level_and_weight(kanamori_shell, solved, smearing):
    shell = solved(ldag.bethe([0.0, 5.0], 0.8), [kanamori_shell(2, 0.0)], smearing).shells[0]
    assert pytest.approx(1, abs=1e-9) == shell.Z
    assert shell.levels[0].diagonal() == pytest.approx([0, 5], abs=1e-8)


@pytest.mark.parametrize("smearing", [0, 0.02])
def test_a_band_insulator_is_not_called_mott(kanamori_shell, solved, smearing):
    solution = solved(ldag.bethe([-2.0, 2.0], 2), [kanamori_shell(2, 1.0)], smearing)
    assert solution.energy.total == pytest.approx(-4 + 1.0, abs=1e-9)
    assert -1 + 1.0 < solution.chemical_potential < 1 + 2.0
    assert pytest.approx(1) == solution.shells[0].Z
    assert solution.shells[0].levels[0].diagonal() == pytest.approx([-2 + 1.0, 2 + 2.0])


def test_a_narrow_band_localises_alone_and_does_not_when_U_is_small(kanamori_shell, solved):
    bands = ldag.bethe([0.0, 0.0], 2, [1.0, 0.2])
    selective = solved(bands, [kanamori_shell(2, 1.4, 0.35)], 0)
    assert selective.shells[0].phase == "orbital-selective" and selective.shells[0].Z[0, 1] == 0
    weak = solved(bands, [kanamori_shell(2, 0.4, 0.1)], 0, start=selective)
    assert weak.shells[0].phase == "metal" and not weak.other_phases


def test_a_mott_shell_leaves_the_other_bands_as_they_are(kanamori_shell, solved):
    bands = ldag.cubic([-2.0, 0.0], 1.7, [0.2, 1.0], [6, 6, 6])
    solution = solved(bands, [kanamori_shell([0], 5.0)], 0.02)
    rest = solved(ldag.cubic([0.0], 0.7, kmesh=[6, 6, 6]), [kanamori_shell(1, 0.0)], 0.02)
    assert solution.shells[0].phase == "mott"
    assert solution.energy.total == pytest.approx(rest.energy.total - 2.0)
    assert 2 * np.einsum("sknn,k->", solution.density_matrix, bands.weights) == pytest.approx(1.7)


@pytest.mark.parametrize("holes", [1e-5, 1e-4, 2e-4])
def test_the_first_holes_enter_a_mott_shell_that_binds_them(kanamori_shell, solved, holes):
    """A step may overshoot to R = 0, where the holes would have to stay in the ligand's band."""
    shells = [kanamori_shell(1, 9.0, 0.0, "nominal", nominal_electrons=0.8)]
    few, more = (
        solved(ldag.bethe([[0, 0.4], [0.4, -4]], 3 - count, [0.3, 0.5]), shells, 0) for count in (holes, 2e-3)
    )
    assert few.shells[0].Z / holes == pytest.approx(more.shells[0].Z / 2e-3, rel=0.05)


def test_a_mott_shell_may_leave_its_neighbour_empty(kanamori_shell, solved):
    bands = ldag.cubic([-3.0, 0.0], 1, [0.2, 1.0], [6, 6, 6])
    solution = solved(bands, [kanamori_shell([0], 5.0), kanamori_shell([1], 1.0)], 0.02)
    assert [shell.electrons for shell in solution.shells] == pytest.approx([1, 0], abs=1e-8)
    assert solution.energy.total == pytest.approx(-3.0, abs=1e-7)
    assert solution.chemical_potential == pytest.approx((-3 - 1) / 2)  # from the Mott level to the empty band


def test_a_state_that_only_smearing_localises_says_so(kanamori_shell):
    solution = ldag.solve(ldag.bethe([0.0], 1), [kanamori_shell(1, 3.0)], smearing=0.05)
    assert solution.converged and not solution.stable
    assert "only the smearing" in solution.warnings[0]


def test_an_empty_orbital_fills_again_after_a_restart(kanamori_shell, solved):
    shells = [kanamori_shell(2, 1.0, 0.1)]
    empty, filling = solved(ldag.bethe([0.0, 4.0], 0.9), shells, 0).start, ldag.bethe([0.0, 0.3], 0.9)
    for start in (empty, ldag.Start(empty.R, empty.shifts)):
        assert (
            pytest.approx(solved(filling, shells, 0).shells[0].R)
            == solved(filling, shells, 0, start=start).shells[0].R
        )


@pytest.mark.parametrize("electrons", [0.6, 1.0])
def test_a_strong_attraction_pairs_every_electron(kanamori_shell, solved, electrons):
    solution = solved(ldag.bethe([0.0], electrons), [kanamori_shell(1, -4.0)], 0)
    assert solution.energy.total == pytest.approx(-2 * electrons, abs=1e-8)
    assert solution.shells[0].spin_squared == pytest.approx(0, abs=1e-8)


def test_one_localised_electron_among_many_orbitals_is_no_band_insulator(kanamori_shell, solved):
    shell = solved(ldag.bethe([0.0] * 3, 1), [kanamori_shell(3, 9.0, 0.5)], 0).shells[0]
    assert (shell.phase, shell.electrons) == ("mott", pytest.approx(1))


@pytest.mark.parametrize(
    ("levels", "widths", "electrons", "U"),
    [([0.0, 0.7, 0.5, -0.5], [1, 0.1, 1, 0.1], 2.0, 0.5), ([0.2, 0.0, 1.5], [1, 0.5, 1], 2.3, 4.0)],
)
def test_holes_behave_as_electrons(kanamori_shell, solved, levels, widths, electrons, U):
    """The last orbital is a spectator. In the first mirror, the bare bands fill the shell completely."""
    M, levels = len(levels) - 1, np.array(levels)
    hartree, shells = U + (M - 1) * (2 * U - 5 * 0.1 * U), [kanamori_shell(M, U, 0.1 * U)]
    mirrored = -levels - hartree * (np.arange(M + 1) < M)
    particles = solved(ldag.bethe(levels, electrons, widths), shells, 0)
    holes = solved(ldag.bethe(mirrored, 2 * M + 2 - electrons, widths), shells, 0)
    assert particles.energy.total == pytest.approx(
        holes.energy.total + 2 * levels.sum() + M * hartree, abs=1e-8
    )
    assert pytest.approx(holes.shells[0].Z, abs=1e-5) == particles.shells[0].Z


def test_flat_bands_are_the_atom(kanamori_shell, solved):
    solution = solved(ldag.cubic([0.0] * 3, 2, kmesh=[1, 1, 1]), [kanamori_shell(3, 2.0, 0.3)], 0.05)
    assert solution.energy.total == pytest.approx(-2 + 2.0 - 3 * 0.3)


def test_too_few_iterations_are_reported(kanamori_shell):
    solution = ldag.solve(
        ldag.bethe([0.0, 0.1], 1.6), [kanamori_shell(2, 3.0, 0.3)], smearing=0, max_iterations=2
    )
    assert not solution.converged and "did not converge" in solution.warnings[0]


@pytest.mark.parametrize(
    ("family", "seeds"),
    [
        # The last ones have a symmetry about to break, or several nearly empty orbitals that mix.
        ("one site", [1, 2, 3, 6, 8, 9, 11, 12, 14, 16, 133, 175, 405]),
        ("magnet", [*range(6), 18]),
        ("supercell", range(4)),
        ("real bands", range(4)),
        ("spin-orbit", [1, 3]),
        ("follow", [*range(8), 15]),
    ],
)
def test_a_slice_of_the_random_problems_ends_on_a_minimum(benchmark_module, family, seeds):
    record = benchmark_module("convergence").record
    assert {record(family, seed).verdict for seed in seeds} <= {"minimum", "held"}


def test_a_search_that_ends_on_a_saddle_has_not_converged(kanamori_shell):
    """The paramagnet is stationary at once, and one iteration is too few to leave it."""
    bands, shells = ldag.cubic([0.0, 0.1], 2.6, kmesh=[8, 8, 8]), [kanamori_shell(2, 3.0, 0.8, moment=0.0)]
    paramagnet = ldag.solve(bands, [kanamori_shell(2, 3.0, 0.8)], smearing=0.05, tolerance=1e-11)
    start = ldag.Start(*((np.tile(m[0], (2, 1, 1)),) for m in (paramagnet.start.R, paramagnet.start.shifts)))
    followed = ldag.solve(bands, shells, smearing=0.05, start=start, branch="follow")
    assert followed.converged and not followed.stable
    counts = (ldag.solve(bands, shells, smearing=0.05, start=start, max_iterations=n) for n in range(1, 9))
    assert all(solution.stable or not solution.converged for solution in counts)


def test_a_shell_that_the_double_counting_moves_to_another_valence_says_so(kanamori_shell):
    bands = ldag.bethe([0, 1.1, 1.1, 0, 0, 0], 4.7, [1, 2, 2, 1, 1, 1])
    driven, held = (
        ldag.solve(bands, [kanamori_shell([1, 2], 6.0, 0.7, kind, nominal_electrons=count)], smearing=0.02)
        for kind, count in (("fll", None), ("nominal", 1))
    )
    assert driven.shells[0].electrons < 0.1 and held.shells[0].electrons == pytest.approx(1, abs=0.1)
    assert any("double counting drives" in warning for warning in driven.warnings)
    assert not any("double counting" in warning for warning in held.warnings)


@pytest.mark.parametrize("seed", [38, 43, 51, 61])
def test_direct_minimisation_finds_the_same_state(benchmark_module, seed):
    direct, problem = (
        benchmark_module("direct_minimisation"),
        benchmark_module("random_problems").random_model(seed),
    )
    model = (problem.half_bandwidths, problem.levels, problem.U, problem.J, problem.smearing)
    found = direct.minima(direct.Functional(*direct.cubic_mesh(12), *model), problem.electrons, 3)
    best, solution = min(found, key=lambda minimum: minimum.free_energy), problem.solve()
    assert solution.energy.free == pytest.approx(best.free_energy, abs=1e-9)
    assert np.linalg.eigvalsh(solution.shells[0].R[0]) ** 2 == pytest.approx(best.weights, abs=1e-5)
