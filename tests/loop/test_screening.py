"""The term that stands for the Hartree energy of a shell's multipoles in one step of the loop."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ldag
from ldag.shell import ShellInLoop
from ldag.workflows.loop.gutzwiller_step import densities_of

K = 0.5


def screened(shell, density):
    return [ShellInLoop.of(shell, density, float(np.trace(density)), K)]


def traceless(matrix):
    return matrix - np.trace(matrix) * np.eye(len(matrix)) / len(matrix)


@pytest.mark.parametrize("options", [{}, {"moment": 0.5}, {"spin_orbit": 0.2, "harmonics": "t2g"}], ids=str)
def test_screening_pulls_towards_the_held_density_and_leaves_its_own_alone(options):
    bands = ldag.cubic([0.0, 0.0, 0.1], 2.2, kmesh=(4, 5, 6))
    shell = ldag.Shell([0, 1, 2], ldag.kanamori(3, 1.2, 0.2), "none", **options)
    plain = ldag.solve(bands, [shell], smearing=0.05)
    (own,) = densities_of(plain)
    same = ldag.solve(bands, screened(shell, own), smearing=0.05)
    assert same.energy.free == pytest.approx(plain.energy.free, abs=1e-9)
    assert np.allclose(same.shells[0].Z, plain.shells[0].Z, atol=1e-6)

    change = np.diag([-0.1, -0.1, 0.2])
    low, middle, high = (
        ldag.solve(bands, screened(shell, own + x * change), smearing=0.05) for x in (0.99, 1, 1.01)
    )
    force = K * np.vdot(traceless(own + change - densities_of(middle)[0]), change)
    assert (high.energy.free - low.energy.free) / 0.02 == pytest.approx(force, rel=1e-4)
    assert 0 < force < 0.9 * K * np.vdot(change, change)


@settings(max_examples=15)
@given(splitting=st.floats(0, 1), held=st.floats(-0.8, 0.8))
def test_a_screened_mott_shell_shares_its_electron_between_levels(splitting, held):
    """With p = n₁ − n₂ the energy is −splitting × p/2 + K (p − held)²/4, as long as |p| ≤ 1."""
    bands = ldag.cubic([0.0, 0.01 + splitting], 1.0, kmesh=(3, 4, 5))
    shell = ldag.Shell([0, 1], ldag.kanamori(2, 8.0, 1.0), "none")
    (found,) = ldag.solve(bands, screened(shell, np.diag([1 + held, 1 - held]) / 2), smearing=0.001).shells
    assert found.phase == "mott"
    expected = min(held + (0.01 + splitting) / K, 1.0)
    assert -2 * np.diff(found.occupations[0])[0] == pytest.approx(expected, abs=0.03)
