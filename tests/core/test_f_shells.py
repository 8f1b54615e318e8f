"""f shells at every filling, and the cut in their multiplets."""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import groupby

import numpy as np
import pytest

import ldag
from ldag.atom import fock
from ldag.atom.harmonics import angular_momentum, turned
from ldag.atom.spin import both_spins, spin_orbit
from ldag.minimiser import newton, roughness
from ldag.parallel import SERIAL
from ldag.phases import carrying, freezing
from ldag.symmetry import detect
from ldag.system import cuts
from ldag.system.build import SymmetryChoice, build_system

SPHERICAL = [0.0] * 7
HUND = ["2F5/2", "3H4", "4I9/2", "5I4", "6H5/2", "7F0", "8S7/2"]
HUND += ["7F6", "6H15/2", "5I8", "4I15/2", "3H6", "2F7/2"]


def f_shell(U, J, spin_orbit=0.0, **options):
    return [ldag.Shell(range(7), ldag.slater("f", U, J), "none", spin_orbit=spin_orbit, **options)]


def cubic_field(size):
    """Stevens' O₄, as L_x⁴ + L_y⁴ + L_z⁴."""
    field = sum(np.linalg.matrix_power(L, 4) for L in angular_momentum(3)).real
    return size * (field - np.trace(field) / 7 * np.eye(7)) / np.ptp(np.linalg.eigvalsh(field))


@pytest.mark.parametrize(("electrons", "term"), list(enumerate(HUND, start=1)))
def test_the_atomic_limit_has_hunds_term(solved, electrons, term):
    shells = f_shell(6.0, 0.7, 0.05, valences=(electrons - 1, electrons + 1))
    shell = solved(ldag.bethe(SPHERICAL, electrons, 0.02), shells, 0).shells[0]
    ground, J = shell.multiplets[0], float(Fraction(term[2:]))
    assert (shell.phase, ground.term, ground.electrons) == ("mott", term, electrons)
    assert (ground.degeneracy, ground.weight) == pytest.approx((2 * J + 1, 1), abs=1e-6)
    assert shell.correlations.total_squared == pytest.approx(J * (J + 1), abs=1e-6)


@pytest.mark.parametrize(("level", "electrons"), [(5.0, 0), (-90.0, 14)])
def test_an_empty_and_a_full_shell_have_one_state(solved, level, electrons):
    bands = ldag.cubic([level] * 7 + [0.0], electrons + 1, 0.5, kmesh=[2, 2, 2])
    shell = solved(bands, f_shell(6.0, 0.7, 0.05), 0.1).shells[0]
    assert shell.valences[electrons] == pytest.approx(1, abs=1e-6)
    assert shell.multiplets[0].term == "1S0"
    assert shell.branching_ratio == (None if electrons else pytest.approx(0.6))


def mirrored(solved, bands, levels, electrons, U, J, coupling, smearing):
    """Holes in the opposite field, and with the opposite coupling."""
    first, second = (
        solved(bands(sign * np.array(levels), n, 2.0), f_shell(U, J, sign * coupling), smearing)
        for sign, n in ((1, electrons), (-1, 14 - electrons))
    )
    one, other = first.shells[0], second.shells[0]
    assert pytest.approx(one.Z, abs=1e-6) == other.Z
    assert other.occupations == pytest.approx(1 - one.occupations, abs=1e-6)
    assert other.valences == pytest.approx(one.valences[::-1], abs=1e-6)
    assert [level.term for level in other.multiplets[:5]] == [level.term for level in one.multiplets[:5]]
    # The mean repulsion of a pair is Ū − 6 J/13.
    assert second.energy.total - first.energy.total == pytest.approx(
        (13 * U - 6 * J) * (7 - electrons), abs=1e-6
    )
    return first


def test_five_electrons_mirror_nine_and_have_the_known_values(solved):
    """From a direct minimisation in the basis of J, with every valence."""
    found = mirrored(solved, ldag.bethe, SPHERICAL, 5.2, 4.5, 0.36, 0.3, 0)
    shell, (lower, upper) = found.shells[0], found.shells[0].by_j
    assert (lower["Z"], upper["Z"], lower["electrons"]) == pytest.approx((0.6954, 0.6798, 4.558), abs=1e-3)
    assert 0 < found.energy.total - 42.78604 < shell.cut_energy < 1e-3
    assert shell.branching_ratio == pytest.approx(0.6 + 0.4 * (4 / 3 * 4.558 - 0.642) / 8.8, abs=1e-3)
    assert found.to_dict()["shells"][0]["leading_multiplets"][0]["degeneracy"] == 6


def test_electrons_mirror_holes_in_a_crystal_field(solved):
    mirrored(solved, partial(ldag.cubic, kmesh=[4, 4, 4]), cubic_field(0.1), 0.8, 6.0, 0.5, 0.03, 0.2)


def test_the_cut_widens_until_its_error_is_small_and_knows_that_error(solved, monkeypatch):
    bands, shells = ldag.bethe(SPHERICAL, 2.2, 2.0), f_shell(4.0, 0.5, 0.1, valences=(0, 5))
    whole = solved(bands, shells, 0)
    monkeypatch.setattr(cuts, "ALWAYS_WHOLE", 0)
    wide, narrow = (solved(bands, shells, 0, memory_limit=limit) for limit in (None, 2.5e6))
    sizes = [own.shells[0].variational_dimension for own in (narrow, wide, whole)]
    assert sizes == sorted(set(sizes))
    assert pytest.approx(whole.shells[0].Z, abs=5e-4) == wide.shells[0].Z
    assert not wide.warnings and "raise memory_limit" in narrow.warnings[0]
    for cut in (wide, narrow):
        estimate = cut.shells[0].cut_energy - whole.shells[0].cut_energy
        assert estimate == pytest.approx(cut.energy.total - whole.energy.total, rel=0.3)


def test_a_heavy_metal_is_found_in_a_narrow_cut_and_only_refined_in_the_wide_one(solved, monkeypatch):
    bands = ldag.cubic(
        np.kron([[0.0, 0.25], [0.25, 0.6]], np.eye(7)), 4, [0.05] * 7 + [2.0] * 7, kmesh=[3] * 3
    )
    shells, steps = [replace(f_shell(6.0, 0.7, 0.1, valences=(0, 4))[0], double_counting="fll")], []
    whole = solved(bands, shells, 0)
    monkeypatch.setattr(cuts, "ALWAYS_WHOLE", 0)
    cut = solved(bands, shells, 0, progress=steps.append)
    stages = [stage for stage, _ in groupby(step.stage for step in steps)]
    assert stages == ["widening", "start", "atomic start", "wider cut"]
    assert pytest.approx(whole.shells[0].Z, abs=5e-4) == cut.shells[0].Z
    assert cut.energy.total - whole.energy.total == pytest.approx(cut.shells[0].cut_energy, rel=0.3)
    (mott,), (exact,) = cut.other_phases, whole.other_phases
    assert (mott.phases, mott.total_energy) == (("mott",), pytest.approx(exact.total_energy, abs=1e-6))


def full_and_empty_orbitals():
    """The cubic field fills a₂u, and leaves one triplet empty."""
    return ldag.cubic(cubic_field(6), 2.6, 0.8), f_shell(2, 0.1, valences=(1, 5))


def test_a_cut_with_empty_and_full_orbitals_stops_early_only_if_it_must_and_says_so(solved, monkeypatch):
    monkeypatch.setattr(cuts, "ALWAYS_WHOLE", 0)
    strict = solved(*full_and_empty_orbitals(), 0)
    assert strict.residual < 1e-9 and not strict.warnings
    monkeypatch.setattr(newton, "roughness", lambda *at: roughness.roughness(*at[:2], is_slow=True))
    early = solved(*full_and_empty_orbitals(), 0)
    assert 1e-9 < early.residual < 1e-4 and "the residual went only to" in early.warnings[0]
    assert early.energy.total == pytest.approx(strict.energy.total, abs=1e-6)
    assert pytest.approx(strict.shells[0].Z, abs=5e-4) == early.shells[0].Z


def test_a_restart_goes_on_in_its_cut_with_another_atom(solved, monkeypatch):
    monkeypatch.setattr(cuts, "ALWAYS_WHOLE", 0)
    bands = ldag.bethe(SPHERICAL, 1.2, 2.0)
    first = solved(bands, f_shell(5.0, 0.5, 0.1), 0)
    shells, steps = f_shell(5.1, 0.52, 0.11), []
    fresh, followed = solved(bands, shells, 0), solved(bands, shells, 0, start=first, progress=steps.append)
    assert {step.stage for step in steps} == {"restart"} and steps[0].residual < 0.02
    assert pytest.approx(fresh.shells[0].Z, abs=5e-4) == followed.shells[0].Z


def test_a_field_turns_a_half_filled_shell_into_one_determinant(solved, monkeypatch):
    monkeypatch.setattr(cuts, "ALWAYS_WHOLE", 0)
    bands, shells = ldag.cubic(cubic_field(0.2), 7, 0.3, kmesh=[2, 2, 2]), f_shell(8.0, 0.7, valences=(6, 8))
    shell = solved(bands, shells, 0.01, field=0.05).shells[0]
    assert (*shell.moment, shell.spin_squared) == pytest.approx((0, 0, 7, 3.5 * 4.5), abs=1e-5)
    assert shell.multiplets[0].term == "8S" and shell.variational_dimension < 50_000


def test_a_localised_singlet_gains_energy_from_its_ligands(solved):
    """To second order in V, a Mott atom gains nothing, and filled j = 5/2 quasiparticles gain V²/Δ."""
    V, shells = 0.1, [replace(f_shell(6.0, 0.7, 0.15, valences=(5, 7))[0], double_counting="fll")]
    levels = np.kron([[0.0, V], [V, -2.0]], np.eye(7))
    found = solved(ldag.cubic(levels, 20, [0.01] * 7 + [0.3] * 7, kmesh=[2, 2, 2]), shells, 0.01)
    (mott,), shell = found.other_phases, found.shells[0]
    assert (mott.phases, shell.multiplets[0].term) == (("mott",), "7F0")
    assert 0.3 * V**2 < mott.total_energy - found.energy.total < 8 * V**2
    assert np.sort(np.linalg.eigvalsh(shell.quasiparticle_density[0])) == pytest.approx(
        [0] * 8 + [1] * 6, abs=0.01
    )


def test_a_restricted_ansatz_is_refused_near_half_filling():
    with pytest.raises(ldag.InputError, match='use ansatz = "full"'):
        ldag.solve(ldag.bethe(SPHERICAL, 7), f_shell(6.0, 0.7), smearing=0, ansatz="diagonal")


def test_spin_orbit_coupling_needs_only_the_wedge_of_spinless_bands(solved):
    random, cycle = (
        np.random.default_rng(1),
        turned(angular_momentum(1), 2 * np.pi / 27**0.5 * np.ones(3)).real,
    )
    H = 0.3 * random.normal(size=(6, 4, 4))
    H, turns = H + H.swapaxes(1, 2), np.array([np.linalg.matrix_power(cycle, n) for n in range(3)])
    padded = [np.block([[u, np.zeros((3, 1))], [np.zeros((1, 3)), np.ones((1, 1))]]) for u in turns]

    def bands(hamiltonian, wedge=None):
        full = ldag.Bands.from_hamiltonian(
            hamiltonian[None], np.ones(len(hamiltonian)) / len(hamiltonian), 3.5
        )
        return replace(full, projectors=full.projectors[..., :3], wedge=wedge)

    shells = [ldag.Shell(range(3), ldag.slater("p", 1.5, 0.2), spin_orbit=0.3)]
    wedge = bands(H, ldag.Wedge(turns, [False] * 3))
    whole = solved(bands(np.concatenate([u @ H @ u.T for u in padded])), shells)
    assert solved(wedge, shells).shells[0].density == pytest.approx(whole.shells[0].density, abs=1e-7)
    system = build_system(wedge, shells, np.zeros(3), 0.1, SymmetryChoice("auto", None, False), SERIAL)
    assert len(system.zone.weights) == len(H)


def two_electron_levels(shell, levels):
    """By brute force."""
    one_body = both_spins(levels) + shell.spin_orbit * spin_orbit(shell.interaction.harmonics)
    whole = np.kron(one_body, np.eye(14)) + np.kron(np.eye(14), one_body)
    whole = whole + fock.with_spin(shell.interaction.tensor).reshape(196, 196)
    a, b = np.triu_indices(14, 1)
    pairs = (np.eye(196)[14 * a + b] - np.eye(196)[14 * b + a]) / np.sqrt(2)
    return np.linalg.eigvalsh(pairs @ whole @ pairs.T)


@pytest.mark.parametrize("direction", [(0, 0, 1), (1, 1, 0), (1, 1, 1)])
def test_the_magnetic_group_makes_the_amplitudes_real_and_changes_nothing(solved, monkeypatch, direction):
    bands, shells = (
        ldag.cubic(cubic_field(0.3), 0.7, 1.5, kmesh=[3] * 3),
        f_shell(4, 0.5, 0.2, valences=(0, 2)),
    )

    def found():
        solution = solved(bands, shells, 0.2, field=0.2 * np.array(direction))
        return solution, solution.start._amplitudes[0].amplitudes.dtype

    magnetic, kind = found()
    monkeypatch.setattr(detect, "_magnetic_group", lambda group, _: group)
    unitary, other_kind = found()
    assert (kind, other_kind) == (float, complex)
    assert magnetic.energy.total == pytest.approx(unitary.energy.total, abs=1e-8)
    assert np.linalg.norm(magnetic.shells[0].moment) > 0.1
    for name in ("Z", "density", "moment", "orbital_moment", "valences", "spin_squared"):
        assert getattr(magnetic.shells[0], name) == pytest.approx(getattr(unitary.shells[0], name), abs=1e-6)


def test_a_localised_singlet_keeps_no_moment_and_has_the_energy_of_its_atom(solved, monkeypatch):
    monkeypatch.setattr(cuts, "ALWAYS_WHOLE", 0)
    levels, shells = cubic_field(0.05), f_shell(6.0, 0.7, 0.1, moment=1.5, valences=(1, 3))
    bands, atom = ldag.cubic(levels, 2, 0.3, kmesh=[2, 2, 2]), two_electron_levels(shells[0], levels)
    assert 1e-3 < atom[1] - atom[0] < 0.02
    found = solved(bands, shells, 0.01)
    shell = found.shells[0]
    assert shell.phase == "mott" and not found.warnings
    assert shell.moment == pytest.approx(np.zeros(3), abs=1e-4)
    assert found.energy.total - shell.cut_energy == pytest.approx(atom[0], abs=1e-5)
    monkeypatch.setattr(carrying, "DEEP", 1e6)
    searched_anew = solved(bands, shells, 0.01)
    assert searched_anew.iterations > found.iterations
    assert (searched_anew.energy.total, searched_anew.gap) == pytest.approx((found.energy.total, found.gap))


@pytest.mark.parametrize(("U", "phase"), [(3.4, "metal"), (6.0, "mott")])
def test_a_fading_shell_is_localised_only_beyond_its_transition(solved, monkeypatch, U, phase):
    """Even if every shell counts as fading. The transition lies near U = 3.55."""
    bands, shells = ldag.bethe(SPHERICAL, 1, 0.7), f_shell(U, 0.0, valences=(0, 2))
    monkeypatch.setattr(freezing, "FADED_Z", 0.0)
    patient = solved(bands, shells, 0)
    monkeypatch.setattr(freezing, "FADED_Z", 1.0)
    hasty = solved(bands, shells, 0)
    assert hasty.shells[0].phase == patient.shells[0].phase == phase
    assert hasty.energy.total == pytest.approx(patient.energy.total, abs=1e-9)
    assert (hasty.iterations < patient.iterations) == (phase == "mott")


def test_a_band_insulator_can_widen_its_cut(solved, monkeypatch):
    """It has no point from which to go on. One hole in J = 7/2, fully polarised, has ⟨2S⟩ = 1 and ⟨L⟩ = 3."""
    monkeypatch.setattr(cuts, "ALWAYS_WHOLE", 0)
    monkeypatch.setattr(cuts, "FIRST_LEFT_OUT", 0.1)
    bands, shells = ldag.cubic(SPHERICAL, 13, 0.2, kmesh=[2, 2, 2]), f_shell(7.0, 0.8, 0.3, valences=(12, 14))
    shell = solved(bands, shells, 0.005, field=0.05).shells[0]
    assert (*shell.moment, *shell.orbital_moment) == pytest.approx((0, 0, 1, 0, 0, 3), abs=1e-3)
