"""DFTTools archives: each code's conventions lead to the same real orbitals."""

import gzip

import h5py
import numpy as np
import pytest
from scipy.linalg import block_diag

import ldag
from ldag import InputError
from ldag.atom.harmonics import NAMES, angular_momentum
from ldag.interfaces import read_hdf5

from .archives import (
    COMPLEX_ORBITALS,
    TURN_OF_D,
    VASP_ORBITALS,
    WIEN2K_ORBITALS,
    WIEN2K_T,
    TwoSites,
    archive,
    write_archive,
    zone_sum,
)
from .samples import PAULI, bloch, dagger, hamiltonian_of, mesh, random_hoppings

KPOINTS = mesh(3, 3, 3)
H = bloch(random_hoppings(6), KPOINTS)  # a d shell in Wannier90's order, and a spectator
L_DOT_S = sum(map(np.kron, angular_momentum(2), PAULI)) / 2
SPINOR_H = np.kron(H, np.eye(2)) + 0.3 * np.pad(L_DOT_S, (0, 2))
UP_FIRST = np.eye(10)[:, [0, 2, 4, 6, 8, 1, 3, 5, 7, 9]]


def read(folder, groups, **options):
    return read_hdf5(write_archive(folder / "case.h5", groups), **options)


def d_shell(orbitals, code, spinors=False, **entries):
    hamiltonian = SPINOR_H if spinors else H
    return archive(
        hamiltonian, [np.pad(orbitals, ((0, 1 + spinors), (0, 0)))], code, 4.0, spinors=spinors, **entries
    )


def assert_labels_are_true(material, frame=None):
    """Each column is the real orbital that its label says, phase included."""
    spins = 1 + material.bands.spinors
    orbitals = np.kron(material.harmonics(range(len(material.orbitals))), np.eye(spins))
    orbitals = orbitals if frame is None else frame @ orbitals
    expected = orbitals.T @ (SPINOR_H if spins == 2 else H)[:, : 5 * spins, : 5 * spins] @ orbitals
    assert np.isrealobj(orbitals)
    np.testing.assert_allclose(hamiltonian_of(material)[0], expected, atol=1e-10)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(
    ("code", "orbitals", "order"),
    [
        ("vasp", VASP_ORBITALS, [4, 2, 0, 1, 3]),
        ("wien2k", WIEN2K_ORBITALS, [0, 3, 4, 1, 2]),
        ("elk", WIEN2K_ORBITALS, [0, 3, 4, 1, 2]),
        ("w90", np.eye(5), range(5)),
        ("wien2k", WIEN2K_ORBITALS[:, 2:], [4, 1, 2]),
    ],
)
def test_each_codes_orbital_order(tmp_path, code, orbitals, order, named):
    groups = d_shell(orbitals, code)
    if not named:  # as in old archives
        del groups["dft_input"]["dft_code"]
    material = read(tmp_path, groups)
    assert [orbital.name for orbital in material.orbitals] == [NAMES[2][i] for i in order]
    assert_labels_are_true(material)
    assert material.bands.electrons == 4
    assert len(material.notes) == (code == "w90")  # only there is the order an assumption


def test_complex_harmonics_are_made_real(tmp_path):
    material = read(tmp_path, d_shell(COMPLEX_ORBITALS, "elk", T=[np.eye(5, dtype=complex)]))
    assert_labels_are_true(material)
    assert "real orbitals" in material.notes[0]


def random_unitary(size):
    return np.linalg.qr(np.random.default_rng(size).normal(size=(size, size, 2)) @ [1, 1j])[0]


def test_any_complex_basis_that_t_describes(tmp_path):
    mixing = random_unitary(5)
    assert_labels_are_true(read(tmp_path, d_shell(COMPLEX_ORBITALS @ mixing, "wien2k", T=[dagger(mixing)])))


@pytest.mark.parametrize(("code", "orbitals"), [("vasp", VASP_ORBITALS), ("wien2k", WIEN2K_ORBITALS)])
def test_rot_mat_leads_to_the_local_frame(tmp_path, code, orbitals):
    rotation = (dagger(orbitals) @ TURN_OF_D @ orbitals).astype(complex)
    assert_labels_are_true(
        read(tmp_path, d_shell(orbitals, code, use_rotations=1, rot_mat=[rotation])), TURN_OF_D
    )
    assert_labels_are_true(read(tmp_path, d_shell(orbitals, code, use_rotations=0, rot_mat=[rotation])))


def test_the_labels_follow_wannier_functions_into_their_crystal_field_basis(tmp_path):
    levels, rotation = np.linalg.eigh(H.mean(axis=0)[:5, :5].real)
    material = read(
        tmp_path, d_shell(np.eye(5), "w90", use_rotations=1, rot_mat=[rotation * [1, 1j, -1, 1, 1]])
    )
    assert_labels_are_true(material)
    np.testing.assert_allclose(zone_sum(material.bands, lambda e: e), np.diag(levels), atol=1e-12)


@pytest.mark.parametrize(
    ("code", "orbitals", "entries"),
    [
        ("wien2k", np.kron(WIEN2K_ORBITALS, np.eye(2)) @ UP_FIRST, {"T": [block_diag(WIEN2K_T, WIEN2K_T)]}),
        (
            "wien2k",
            np.kron(COMPLEX_ORBITALS, np.eye(2)) @ UP_FIRST @ random_unitary(10),
            {"T": [dagger(random_unitary(10))]},
        ),
        (
            "elk",
            (np.kron(WIEN2K_ORBITALS, np.eye(2)) @ UP_FIRST)[:, [2, 3, 4, 7, 8, 9]],
            {"T": [block_diag(WIEN2K_T, WIEN2K_T)], "dim_reps": [[4, 6]]},
        ),
        ("vasp", np.kron(VASP_ORBITALS, np.eye(2)), {}),
        ("w90", np.eye(10), {"use_rotations": 1, "rot_mat": [random_unitary(10)]}),
    ],
)
def test_spinors_come_to_alternate(tmp_path, code, orbitals, entries):
    assert_labels_are_true(read(tmp_path, d_shell(orbitals, code, spinors=True, **entries)))


def test_an_archive_of_vasp5_spinors(tmp_path):
    groups = d_shell(UP_FIRST, "w90", spinors=True)
    assert 'spinor_order = "up-first"' in read(tmp_path, groups).notes[-1]
    assert_labels_are_true(read(tmp_path, groups, spinor_order="up-first"))


def test_half_of_a_spin_orbit_shell_is_refused(tmp_path):
    states = np.linalg.eigh(L_DOT_S)[1]
    basis = np.kron(COMPLEX_ORBITALS, np.eye(2)) @ UP_FIRST
    groups = d_shell(states[:, 4:], "wien2k", spinors=True, T=[dagger(states) @ basis], dim_reps=[[4, 6]])
    with pytest.raises(InputError, match="only some spin-orbit states"):
        read(tmp_path, groups)


def test_a_hopping_that_is_not_diagonal_and_the_way_back_to_its_basis(tmp_path):
    material = read(tmp_path, d_shell(np.eye(5), "w90", diagonal=False, kpts=KPOINTS))
    assert_labels_are_true(material)
    np.testing.assert_allclose(
        material.in_file_basis(material.bands.eigenvalues[..., None] * np.eye(6))[0], H, atol=1e-12
    )
    spinor = np.kron(material.bands.eigenvalues[..., None] * np.eye(6), PAULI[1])
    np.testing.assert_allclose(material.in_file_basis(spinor)[0], np.kron(H, PAULI[1]), atol=1e-12)
    point = np.array([[0.1, 0.2, 0.3]])
    np.testing.assert_allclose(
        np.linalg.eigvalsh(material.hopping.on(point)[0]),
        np.linalg.eigvalsh(bloch(random_hoppings(6), point)),
    )


def test_only_the_first_n_orbitals_bands_count(tmp_path):
    groups = d_shell(np.eye(5), "w90", diagonal=False)
    data = groups["dft_input"]
    data["n_orbitals"][3] = 5
    data["hopping"][3, 0, 5] = data["proj_mat"][3, 0, 0, :, 5] = np.nan
    material = read(tmp_path, groups)
    assert_labels_are_true(material)
    np.testing.assert_allclose(material.bands.eigenvalues[0, 3, :5], np.linalg.eigvalsh(H[3, :5, :5]))


def test_two_spins_whose_weights_were_halved(tmp_path):
    up, down = (archive(h, [np.eye(6)[:, :5]], "w90", 4.0)["dft_input"] for h in (H, H + np.eye(6)))
    both = {
        name: np.concatenate([up[name], down[name]], axis=1) for name in ("hopping", "proj_mat", "n_orbitals")
    }
    material = read(tmp_path, {"dft_input": up | both | {"SP": 1, "bz_weights": up["bz_weights"] / 2}})
    np.testing.assert_allclose(hamiltonian_of(material), [H[:, :5, :5], H[:, :5, :5] + np.eye(5)], atol=1e-12)


@pytest.mark.parametrize("function", [np.sin, np.exp])
def test_a_wedge_gives_the_zone_sums_of_both_sites(tmp_path, function):
    crystal = TwoSites()
    bands = read(tmp_path, crystal.wedge(3.0)).bands
    energies, vectors = np.linalg.eigh(crystal.full_zone())
    projectors = dagger(vectors) @ crystal.local_orbitals()
    expected = (dagger(projectors) @ (function(energies)[..., None] * projectors)).mean(axis=0)
    assert len(bands.weights) == 12
    for site in (slice(0, 3), slice(3, 6)):
        np.testing.assert_allclose(zone_sum(bands, function)[site, site], expected[site, site], atol=1e-12)


def test_a_wedge_without_operations_is_reported(tmp_path):
    groups = TwoSites().wedge(3.0)
    groups["dft_input"]["symm_op"] = 0
    assert "unequal weights" in read(tmp_path, groups).notes[0]


def test_operations_that_contradict_t_are_reported(tmp_path):
    groups = TwoSites().wedge(3.0)
    groups["dft_input"]["T"] = [WIEN2K_T[[0, 1, 3, 2, 4]]]
    groups["dft_symmcorr_input"]["mat"][1] = [random_unitary(3)] * 2
    assert "do not fit the orbitals" in read(tmp_path, groups).notes[0]


def test_a_compressed_archive_with_zero_padded_lists(tmp_path):
    path = write_archive(tmp_path / "case.h5", d_shell(VASP_ORBITALS, "vasp"))
    with h5py.File(path, "r+") as file:
        file.move("dft_input/corr_shells/0", "dft_input/corr_shells/0000000000")
    (tmp_path / "packed.h5.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_labels_are_true(read_hdf5(tmp_path / "packed.h5"))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("hopping", lambda h: h * np.nan, "hopping holds a NaN"),
        ("hopping", lambda h: h + np.eye(6, k=1), "hopping is not Hermitian"),
        ("proj_mat", lambda p: 0.8 * p, "proj_mat is far from orthonormal"),
        ("proj_mat", lambda p: p[1:], "proj_mat has the shape"),
        ("n_orbitals", lambda n: n + 1, "n_orbitals must lie between"),
        ("bz_weights", lambda w: 0.7 * w, "bz_weights sum to 0.7"),
        ("density_required", lambda n: 40.0, "electrons is 30"),
        ("SO", lambda flag: "yes", "SO must hold numbers"),
    ],
)
def test_bad_entries_are_named(tmp_path, name, change, message):
    groups = d_shell(VASP_ORBITALS, "vasp")
    groups["dft_input"][name] = change(groups["dft_input"][name])
    with pytest.raises(InputError, match=rf"case\.h5: .*{message}"):
        read(tmp_path, groups)


def test_real_spin_orbit_coupling_is_l_dot_s_on_both_sites(shared):
    """Site 2's frame includes time reversal. A wrong phase, order or spin anywhere would spoil L·S."""
    material = read_hdf5(shared / "data/public/sriro3_wien2k_soc.h5")
    levels = zone_sum(material.bands, lambda e: e)
    for site in (0, 1):
        orbitals = np.kron(material.harmonics(range(5 * site, 5 * site + 5)), np.eye(2))
        block = orbitals @ levels[10 * site :, 10 * site :][:10, :10] @ orbitals.T
        block -= np.kron(block[::2, ::2] + block[1::2, 1::2], np.eye(2) / 2)
        strength = np.vdot(L_DOT_S, block).real / np.vdot(L_DOT_S, L_DOT_S).real
        assert 0.3 < strength < 0.5
        assert np.linalg.norm(block - strength * L_DOT_S) < 0.15 * np.linalg.norm(block)


def test_real_nickel_oxide_has_the_cubic_field_that_its_labels_say(shared):
    material = read_hdf5(shared / "data/public/nio_vasp.h5")
    levels = np.diag(zone_sum(material.bands, lambda e: e)).real
    t2g, eg = (levels[list(material.select("atom1", name)[0].columns)] for name in ("t2g", "eg"))
    assert np.ptp(t2g) < 1e-3 and np.ptp(eg) < 1e-3 and eg[0] - t2g[0] > 0.2


@pytest.mark.parametrize("name", ["srvo3_wien2k", "srvo3_elk"])
def test_real_operations_leave_the_interaction_unchanged(shared, name):
    tensor = ldag.kanamori(3, 5.0, 0.7).tensor
    for u in read_hdf5(shared / f"data/public/{name}.h5").bands.wedge.rotations:
        turned = np.einsum("ia,jb,abcd,kc,ld->ijkl", u, u, tensor, u.conj(), u.conj(), optimize=True)
        np.testing.assert_allclose(turned, tensor, atol=1e-6)


def test_real_projectors_that_overlap_are_orthonormalised_aloud(shared):
    assert "overlap by up to 0.2" in read_hdf5(shared / "data/public/lunio3_vasp.h5").notes[0]
