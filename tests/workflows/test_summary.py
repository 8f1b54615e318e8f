"""What the summary says of a shell, against closed forms, sum rules and invariances."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

import ldag
from ldag.atom.harmonics import harmonics
from ldag.atom.irreps import irreps
from ldag.atom.spin import both_spins, spin_orbit
from ldag.workflows import read_result, run
from ldag.workflows.results.report import summary

UC = 32 / (3 * np.pi)
RELEASED = Path(__file__).parents[1] / "release/files"


def solved(levels, electrons, interaction, **options):
    shell = ldag.Shell(range(len(levels)), interaction, "none", **options)
    return ldag.solve(ldag.bethe(levels, electrons), shell, smearing=0)


@pytest.mark.parametrize("U", [0.0, 2.0, 4.0])
def test_the_double_occupancy_follows_brinkman_and_rice(model, U):
    shell = run(model(U=U)).to_dict()["shells"][0]
    assert shell["double_occupancy"] == pytest.approx([max(1 - U / UC, 0) / 4], abs=1e-6)


@settings(max_examples=5)
@given(seed=st.integers(0, 99), electrons=st.floats(0.7, 4.8), coupling=st.sampled_from([0.0, 0.3]))
def test_n_s_and_l_give_kanamoris_energy_in_any_basis(seed, electrons, coupling):
    """For t2g, H = (U − 3J) N(N − 1)/2 − 2J S² − J L²/2 + 5J N/2."""
    random, U, J = np.random.default_rng(seed), 1.5, 0.25
    turn = ortho_group.rvs(3, random_state=seed)
    levels, shapes = turn.T @ np.diag(random.uniform(-0.2, 0.2, 3)) @ turn, harmonics("t2g") @ turn
    solution = solved(levels, electrons, ldag.kanamori(3, U, J), harmonics=shapes, spin_orbit=coupling)
    (shell,), N = solution.shells, np.arange(7)
    energy = (U - 3 * J) * shell.valences @ (N * (N - 1) / 2) + 2.5 * J * electrons
    energy -= 2 * J * shell.spin_squared + J / 2 * shell.correlations.orbital_squared
    assert energy == pytest.approx(solution.energy.interaction, abs=1e-7)
    assert sum(irrep.electrons for irrep in shell.irreps()) == pytest.approx(electrons)
    weights = sum(irrep.degeneracy * irrep.Z for irrep in shell.irreps())
    assert weights == pytest.approx(6 * shell.Z.mean())


def test_each_orbitals_double_occupancy_is_the_slope_of_the_energy_in_its_u():
    levels, plain, step = np.array([[0.0, 0.1], [0.1, 0.3]]), ldag.kanamori(2, 1.5, 0.2), 1e-4
    found = solved(levels, 1.7, plain).shells[0].correlations.double_occupancy
    for orbital in range(2):
        change = np.zeros((2,) * 4)
        change[(orbital,) * 4] = step
        up, down = (solved(levels, 1.7, ldag.Interaction(plain.tensor + s * change)) for s in (1, -1))
        assert (up.energy.total - down.energy.total) / (2 * step) == pytest.approx(found[orbital], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "electrons", "S", "L", "J"),
    [
        ("d", 2, 1, 3, 2),
        ("d", 8, 1, 3, 4),
        ("t2g", 4, 1, 1, 0),
        ("t2g", 5, 0.5, 1, 0.5),
        ("f", 1, 0.5, 3, 2.5),
    ],
)
def test_an_isolated_shell_obeys_hunds_rules(name, electrons, S, L, J):
    levels = [0.0] * harmonics(name).shape[1]
    (shell,) = solved(levels, electrons, ldag.slater(name, 80.0, 8.0), spin_orbit=0.02).shells
    found = shell.spin_squared, shell.correlations.orbital_squared, shell.correlations.total_squared
    assert found == pytest.approx([x * (x + 1) for x in (S, L, J)], abs=5e-3)
    assert sum(part["electrons"] for part in shell.by_j) == pytest.approx(electrons)


def test_a_shell_without_interaction_is_uncorrelated():
    """Each of the 14 spin-orbitals is filled by chance, so ⟨L²⟩ = 14 n (1 − n) l (l + 1)."""
    found = solved([0.0] * 7, 7.0, ldag.slater("f", 0.0, 0.0)).shells[0].correlations
    assert found.double_occupancy == pytest.approx([0.25] * 7)
    assert [found.orbital_squared, found.total_squared] == pytest.approx([3.5 * 12, 3.5 * 12.75])


def cubic_field(l):
    """x⁴ + y⁴ + z⁴ as an operator in L."""
    L = ldag.atom.harmonics.angular_momentum(l)
    return np.linalg.matrix_power(L, 4).sum(axis=0).real


@pytest.mark.parametrize(
    ("name", "field", "coupling", "expected"),
    [
        ("d", 1, 0, {"t2g": 6, "eg": 4}),
        ("f", 1, 0, {"a2u": 2, "t1u": 6, "t2u": 6}),
        ("t2g", 0, 1, {"j=3/2 Γ8": 4, "j=1/2 Γ7": 2}),
        ("p", 0, 1, {"j=3/2 Γ8": 4, "j=1/2 Γ6": 2}),
        ("f", 0, 1, {"j=5/2": 6, "j=7/2": 8}),
        ("f", 2e-3, 1, {"j=5/2 Γ7": 2, "j=5/2 Γ8": 4, "j=7/2 Γ6": 2, "j=7/2 Γ7": 2, "j=7/2 Γ8": 4}),
    ],
)
def test_the_sets_have_their_textbook_names(name, field, coupling, expected):
    shapes = harmonics(name)
    levels = both_spins(field * shapes.T @ cubic_field(len(shapes) // 2) @ shapes) + coupling * spin_orbit(
        shapes
    )
    half = np.eye(len(levels)) / 2
    found = irreps(half, half, half, levels, shapes, ldag.atom.harmonics.SETS[name])
    assert {irrep.name: irrep.degeneracy for irrep in found} == expected


def test_a_magnets_sets_are_told_by_spin(model):
    result = run(model(2, {"levels": [0.0, 0.3]}, {"field": -0.1}, U=1.0, J=0.1))
    shell = result.to_dict()["shells"][0]
    found = {irrep["name"]: (irrep["electrons"], irrep["Z"]) for irrep in shell["irreps"]}
    for spin, word in enumerate(("up", "down")):
        for orbital, name in enumerate(("dz2", "dx2-y2")):
            expected = shell["occupations"][spin][orbital], shell["Z"][spin][orbital]
            assert found[f"{name} {word}"] == pytest.approx(expected)


def test_a_spin_orbit_mott_insulator_shows_which_states_are_localised(model, tmp_path):
    tables = model(3, {"electrons": 5}, U=6.0, J=0.3, harmonics="t2g", spin_orbit=1.0)
    result = run(tables, output=tmp_path / "a.h5")
    text = summary(result)
    assert "A Mott insulator" in text and "J = 0.500" in text
    assert re.search(r"j=1/2 Γ7 +2 +1.000000 +0.000000 +inf +localised", text)
    assert re.search(r"j=3/2 Γ8 +4 +4.000000 .* full", text)
    assert summary(read_result(tmp_path / "a.h5")) == text


@pytest.mark.parametrize("angle", [0.3, 1.2])
def test_a_localised_orbital_is_not_hidden_by_its_empty_partner(model, angle):
    """As in cerium: the half-filled orbital is localised, and the empty quasiparticle has weight on both."""
    result, n = run(model(2, {"levels": [0.0, 0.3]})), np.diag([0.5, 0.002])
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    R, quasiparticles = (turn @ matrix[None] @ turn.T for matrix in (np.diag([0, 0.9]), n))
    mixed = replace(result.solution.shells[0], R=R, density=n[None], quasiparticle_density=quasiparticles)
    text = summary(replace(result, solution=replace(result.solution, shells=(mixed,))))
    assert [irrep.name for irrep in mixed.irreps()] == ["dz2", "dx2-y2"]
    assert [irrep.Z for irrep in mixed.irreps()] == pytest.approx([0, 0.81])
    assert "localised" in text and text.splitlines()[-3].split() == ["orbital", "n"]


def test_no_number_runs_into_its_neighbour(model):
    result = run(model(2, solver={"field": 0.01}))
    (shell,) = result.solution.shells
    tiny = replace(shell, R=shell.R * [1e-19, 1e-3])
    result = replace(result, solution=replace(result.solution, shells=(tiny,)))
    *_, header, first, second = summary(result).splitlines()
    assert len(header) == len(first) == len(second)
    assert (
        first.split()[-2:] == ["inf", "inf"] and float(second.split()[-1]) > 1e6 and len(second.split()) == 7
    )
    assert result.to_dict()["shells"][0]["mass_enhancement"][0][0] is None


def test_another_phase_has_the_zero_of_the_total_beside_it(model, tmp_path):
    """A charge loop adds the rest of the crystal to the total. The Mott state of two bands has E = U − 3J."""
    window = run(model(2, U=2.5, J=0.25))
    total = window.solution.energy.total
    crystal = replace(window, extra={"energy": {"total": total - 79}, "loop": []})
    assert crystal.to_dict()["other_phases"][0]["total_energy"] == pytest.approx(1.75 - 79)
    assert f"mott, total energy -77.250000 ({1.75 - total:.6f} higher)" in summary(crystal)


@pytest.mark.parametrize("name", ["metal", "spinors", "coexisting", "loop"])
def test_a_released_file_prints_without_what_it_lacks(name):
    result = read_result(RELEASED / f"{name}.h5.xz")
    text = summary(result)
    assert result.gap is None and result.to_dict()["shells"][0]["double_occupancy"] is None
    assert "nan" not in text and "None" not in text and "gap" not in text
    assert ("j=3/2" in text) == (name == "spinors")
