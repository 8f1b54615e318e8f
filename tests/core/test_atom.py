"""The isolated shell, against textbook multiplets and explicit Fock-space matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, logm
from scipy.spatial.transform import Rotation

import ldag
from ldag.atom import fock
from ldag.atom.double_counting import double_counting
from ldag.atom.harmonics import rotation


def levels(interaction, electrons):
    pairs = fock.pair_matrix(fock.with_spin(interaction.tensor))
    values = np.linalg.eigvalsh(fock.two_body(pairs, 2 * len(interaction.tensor), electrons))
    distinct, counts = np.unique(values.round(8), return_counts=True)
    return distinct, counts.tolist()


def test_two_t2g_electrons_have_kanamoris_levels():
    energies, degeneracies = levels(ldag.kanamori(3, 5.0, 0.6), 2)
    assert energies == pytest.approx([5 - 3 * 0.6, 5 - 0.6, 5 + 2 * 0.6])
    assert degeneracies == [9, 5, 1]


def test_two_d_electrons_have_racahs_terms():
    F2 = 14 * 0.9 / 1.625
    F4 = 0.625 * F2
    A, B, C = 6 - F4 / 9, F2 / 49 - 5 * F4 / 441, 35 * F4 / 441
    energies, degeneracies = levels(ldag.slater("d", 6.0, 0.9), 2)
    assert energies == pytest.approx(
        [A - 8 * B, A - 3 * B + 2 * C, A + 7 * B, A + 4 * B + 2 * C, A + 14 * B + 7 * C]
    )
    assert degeneracies == [21, 5, 9, 9, 1]


def test_two_f_electrons_start_with_3H_3F_1G():
    assert levels(ldag.slater("f", 6.0, 0.7), 2)[1][:3] == [33, 21, 9]


@pytest.mark.parametrize("name", ["p", "t2g", "eg"])
def test_slater_within_a_cubic_set_has_kanamoris_form(name):
    V = ldag.slater(name, 4.0, 0.8).tensor
    assert pytest.approx(ldag.kanamori(len(V), V[0, 0, 0, 0], V[0, 1, 1, 0]).tensor) == V


@pytest.mark.parametrize("l", [1, 2, 3])
def test_slater_is_spherical_and_has_its_averages(l):
    interaction = ldag.slater("spdf"[l], 5.0, 0.7)
    turned = interaction.rotated(rotation(l, Rotation.random(random_state=l).as_matrix()))
    plain = ldag.Interaction(turned.tensor)
    assert turned.tensor == pytest.approx(interaction.tensor)
    assert (plain.average_U, plain.average_J) == pytest.approx((5.0, 0.7))


def test_the_d_orbitals_turn_as_their_polynomials():
    def orbitals(x, y, z):
        return np.array([(2 * z * z - x * x - y * y) / np.sqrt(12), x * z, y * z, (x * x - y * y) / 2, x * y])

    R, r = Rotation.random(random_state=1).as_matrix(), np.array([0.3, -0.5, 0.8])
    assert orbitals(*r) @ rotation(2, R) == pytest.approx(orbitals(*(R.T @ r)))


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_unitary_acts_on_every_valence_as_the_exponential_of_its_generator(seed):
    random = np.random.default_rng(seed)
    u = np.linalg.qr(random.normal(size=(6, 6)) + 1j * random.normal(size=(6, 6)))[0]
    found = dict(fock.transformations(u, range(7)))
    for N in range(7):
        assert found[N] == pytest.approx(expm(fock.one_body(logm(u), N)), abs=1e-10)


def test_the_double_countings_are_the_published_formulas():
    U, J, M, up, down = 5.0, 0.6, 3, 1.7, 0.6
    n, charges = up + down, np.array([up + down, 0, 0, up - down])
    mean_U = (U + (M - 1) * (U - 2 * J)) / M
    mean_J = mean_U - (U - 2 * J) + J

    def form(kind, magnetic=True, nominal=None):
        return double_counting(kind, ldag.kanamori(M, U, J), nominal, magnetic)

    def fll(a, b):
        return mean_U * (a + b) * (a + b - 1) / 2 - mean_J * (a * (a - 1) + b * (b - 1)) / 2

    assert form("fll").energy(charges) == pytest.approx(fll(up, down))
    assert form("fll", False).energy(charges) == pytest.approx(fll(n / 2, n / 2))
    amf = mean_U * up * down + (mean_U - mean_J) * (M - 1) / M * (up**2 + down**2) / 2
    assert form("amf").energy(charges) == pytest.approx(amf)
    held = (U + (M - 1) * (2 * U - 5 * J)) / (2 * M - 1)
    assert form("held").potential(charges)[0] == pytest.approx(held * (n - 0.5))
    slope = (fll(1.001, 1.001) - fll(0.999, 0.999)) / 0.004
    assert form("nominal", nominal=2).energy(charges) == pytest.approx(fll(1, 1) + slope * (n - 2))
