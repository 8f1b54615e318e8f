"""Symmetry makes φ smaller and changes no result."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import ldag
from ldag.atom.harmonics import rotation

CUBIC_FIELD = np.diag([0.0, 0.3, 0.3, 0.0, 0.3])
D_SHELL = [ldag.Shell(range(5), ldag.slater("d", 0.8, 0.1), "none")]


def same_state(first, second, within=1e-7):
    assert first.energy.total == pytest.approx(second.energy.total, abs=within)
    for one, other in zip(first.shells, second.shells, strict=True):
        assert pytest.approx(other.R, abs=within) == one.R
        assert one.density == pytest.approx(other.density, abs=within)
        assert one.spin_squared == pytest.approx(other.spin_squared, abs=within)


def test_a_cubic_d_shell_agrees_with_and_without_symmetry(solved):
    bands = ldag.cubic(CUBIC_FIELD, 6.0, kmesh=[6, 6, 6])
    found, none, threefold = (solved(bands, D_SHELL, symmetry=s) for s in ("auto", "none", "T"))
    assert [s.shells[0].variational_dimension for s in (found, none)] == [873, 19404]
    same_state(found, none)
    same_state(found, threefold)  # T has complex representations


@pytest.mark.parametrize(
    "levels", [[0, 0, 0], [0, 0, 0.2], [0, 0.1, 0.2], [[0, 0.1, 0.1], [0.1, 0, 0.1], [0.1, 0.1, 0]]]
)
@pytest.mark.parametrize("J", [0.0, 0.3])
def test_three_bands_agree_with_and_without_symmetry(kanamori_shell, solved, levels, J):
    found, none = (
        solved(ldag.bethe(levels, 2.3), [kanamori_shell(3, 2.0, J)], 0, symmetry=s) for s in ("auto", "none")
    )
    assert found.shells[0].variational_dimension < none.shells[0].variational_dimension == 175
    same_state(found, none)


def test_a_tilted_cubic_site_is_found_to_be_cubic(solved):
    D = rotation(2, Rotation.from_rotvec([0.2, -0.5, 0.4]).as_matrix())
    upright, tilted = (
        solved(ldag.cubic(l, 6.0, kmesh=[6, 6, 6]), D_SHELL) for l in (CUBIC_FIELD, D @ CUBIC_FIELD @ D.T)
    )
    assert tilted.shells[0].variational_dimension == 873
    assert pytest.approx(D @ upright.shells[0].R @ D.T, abs=1e-7) == tilted.shells[0].R


def test_noise_is_averaged_and_reported_but_a_model_is_taken_exactly(solved):
    model = ldag.cubic(CUBIC_FIELD + np.diag([0.004, 0, 0, 0, 0]), 6.0, kmesh=[6, 6, 6])
    noisy = solved(replace(model, exact=False), D_SHELL)
    assert noisy.shells[0].variational_dimension == 873
    assert noisy.shells[0].symmetry_averaged == pytest.approx(0.002, rel=1e-6)
    assert "averaged away" in noisy.warnings[0]
    exact = solved(model, D_SHELL).shells[0]
    assert exact.symmetry_averaged == 0 and exact.occupations[0, 0] < exact.occupations[0, 3] - 1e-3


def test_a_symmetry_that_the_bands_break_is_refused():
    with pytest.raises(ldag.InputError, match=r"break the requested symmetry by 0\.1 eV"):
        ldag.solve(
            ldag.bethe(CUBIC_FIELD + np.diag([0.2, 0, 0, 0, 0]), 6.0), D_SHELL, smearing=0, symmetry="cubic"
        )


def test_a_symmetry_that_only_the_bare_bands_have_is_dropped(kanamori_shell, solved):
    """Two like orbitals hop to two like partners, of which only one is correlated."""
    x = np.cos(np.pi * (np.arange(16) + 0.5) / 16)[:, None, None]
    H = np.kron(x * np.array([[1, 0.5], [0.5, 0.6]]) + np.array([[0, 0.3], [0.3, 0.2]]), np.eye(2))
    bands = ldag.Bands.from_hamiltonian(H[None], np.full(16, 1 / 16), 3.4)
    shells = [kanamori_shell(2, 1.0, 0.2), kanamori_shell([2], 2.0)]
    found = solved(bands, shells)
    assert np.ptp(found.shells[0].occupations) > 0.01
    same_state(found, solved(bands, shells, symmetry="none"))


def test_equivalent_shells_are_solved_once(kanamori_shell, solved):
    random = np.random.default_rng(0)
    own, between = (m + m.swapaxes(1, 2) for m in 0.2 * random.normal(size=(2, 10, 3, 3)))
    turn = block_diag(np.eye(3), Rotation.random(random_state=2).as_matrix())
    H = turn @ np.block([[own, between], [between, own]]) @ turn.T
    bands = ldag.Bands.from_hamiltonian(H[None], np.full(10, 0.1), 4.6)
    shells = [kanamori_shell(3, 1.5, 0.2), kanamori_shell([3, 4, 5], 1.5, 0.2)]
    found = solved(bands, shells)
    assert [shell.equivalent_to for shell in found.shells] == [None, 0]
    same_state(found, solved(bands, shells, symmetry="none"))


@pytest.mark.parametrize("symmetry", ["auto", "none"])
def test_a_wedge_agrees_with_its_whole_zone(kanamori_shell, solved, symmetry):
    random = np.random.default_rng(1)
    H = 0.3 * random.normal(size=(6, 4, 4))
    H = H + H.swapaxes(1, 2)
    cycles = np.array([np.roll(np.eye(3), i, axis=0) for i in range(3)])
    whole = np.concatenate([block_diag(u, 1) @ H @ block_diag(u, 1).T for u in cycles])

    def bands(hamiltonian, wedge=None):
        full = ldag.Bands.from_hamiltonian(
            hamiltonian[None], np.full(len(hamiltonian), 1 / len(hamiltonian)), 3.5
        )
        return replace(full, projectors=full.projectors[..., :3], wedge=wedge)

    shells = [kanamori_shell(3, 1.5, 0.2, "fll")]
    reduced = solved(bands(H, ldag.Wedge(cycles, [False] * 3)), shells, symmetry=symmetry)
    same_state(reduced, solved(bands(whole), shells))
    assert not reduced.warnings
