"""The way back. Each file is read here as its DFT code reads it."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import ldag
from ldag import InputError
from ldag.interfaces import read_hdf5, write_density
from ldag.interfaces.dfttools.density_files import check_export

from .archives import archive, write_archive
from .samples import bloch, dagger, mesh, random_hoppings

SMEARING, ELECTRONS = 0.1, 3.0
H = bloch(random_hoppings(4, scale=0.3), mesh(3, 2, 1))  # two eg orbitals and two spectators
ENERGIES, VECTORS = np.linalg.eigh(H)


def fermi(energies, mu):
    return 1 / (1 + np.exp((energies - mu) / SMEARING))


def dft_occupations():
    from scipy.optimize import brentq

    return fermi(
        ENERGIES, brentq(lambda mu: 2 * fermi(ENERGIES, mu).sum() / 6 - ELECTRONS, -5, 5, xtol=1e-14)
    )


def groups_for(code, **options):
    maker = "w90" if code == "qe" else code
    groups = archive(H, [np.eye(4)[:, :2]], maker, ELECTRONS, **options)
    groups["dft_input"]["corr_shells"][0]["irep"] = 1
    if code in ("vasp", "qe"):
        groups["dft_misc_input"]["dft_fermi_weights"] = dft_occupations()[:, None]
    return groups


def solved(folder, groups, U=2.0, **options):
    path = write_archive(folder / "case.h5", groups)
    material = read_hdf5(path)
    shell = ldag.Shell([0, 1], ldag.kanamori(2, U, U / 8), **options)
    return path, material, ldag.solve(material.bands, [shell], smearing=SMEARING)


def numbers(path):
    return (
        [float(word) for word in line.partition("!")[0].split()] for line in path.read_text().splitlines()
    )


def matrix(lines, size):
    return np.array([next(lines) for _ in range(int(size))]).view(complex)


def read_vasp(path):
    lines = numbers(path)
    count, default = next(lines)
    assert default == -1
    blocks = []
    for k in range(int(count)):
        assert next(lines) == [k + 1, 5, 8]
        blocks.append(matrix(lines, 4))
    assert not list(lines)
    return np.array(blocks)


def read_qe(path):
    with h5py.File(path) as file:
        assert file["dft_misc_input/band_window"][()].tolist() == [[[5, 8]] * 6]
        return file["dft_update/delta_N"][()] @ [1, 1j]


def read_wien2k(path):
    lines = filter(None, numbers(path))
    (mu,), (beta,) = next(lines), next(lines)
    blocks = np.array([matrix(lines, *next(lines)) for _ in range(6)])
    ((energy,),) = lines
    return blocks, mu * 13.605698, 13.605698 / beta, energy


def read_elk(path):
    lines, hartree = numbers(path), 27.211385056
    count, spins, size, beta, mu = next(lines)
    blocks = []
    for k, spin in np.ndindex(int(count), int(spins)):
        assert next(lines) == [k + 1, spin + 1, 5, 8]
        blocks.append(matrix(lines, size))
    ((energy,),) = lines
    return np.array(blocks), mu * hartree, hartree / beta, energy * hartree


def local_density(density):
    """As DFTTools would take it from the file: Σ w P γ P†."""
    return (VECTORS[:, :2] @ density @ dagger(VECTORS[:, :2])).mean(axis=0)


@pytest.mark.parametrize(
    ("code", "read", "name"), [("vasp", read_vasp, "GAMMA"), ("qe", read_qe, "case_update.h5")]
)
@pytest.mark.parametrize("U", [0.0, 2.0])
def test_the_change_in_occupations(tmp_path, code, read, name, U):
    path, material, solution = solved(tmp_path, groups_for(code), U)
    before = path.read_bytes()
    export = write_density(path, code, material, solution, SMEARING, tmp_path)
    assert export.files == (tmp_path / name,) and path.read_bytes() == before

    change, occupations = read(tmp_path / name), dft_occupations()
    assert (np.abs(change).max() > 0.01) if U else (np.abs(change).max() < 1e-7)
    assert abs(np.einsum("knn->", change)) < 1e-8
    density = change + occupations[..., None] * np.eye(4)
    np.testing.assert_allclose(local_density(density), solution.shells[0].density[0], atol=1e-7)
    assert export.energy_correction == pytest.approx(
        solution.energy.total - 2 * np.sum(occupations * ENERGIES) / 6
    )


@pytest.mark.parametrize(
    ("code", "read", "name"), [("wien2k", read_wien2k, "case.qdmft"), ("elk", read_elk, "DMATDMFT.OUT")]
)
def test_the_density_matrix_itself(tmp_path, code, read, name):
    path, material, solution = solved(tmp_path, groups_for(code))
    export = write_density(path, code, material, solution, SMEARING, tmp_path)
    density, mu, smearing, energy = read(tmp_path / name)
    np.testing.assert_allclose(local_density(density), solution.shells[0].density[0], atol=1e-7)
    assert (mu, smearing) == pytest.approx((solution.chemical_potential, SMEARING))
    band_energy = 2 * np.einsum("knn,kn", density, ENERGIES).real / 6
    assert band_energy + energy == pytest.approx(solution.energy.total)
    assert energy == pytest.approx(export.energy_correction)


def test_rotated_bands_get_the_density_in_their_own_basis(tmp_path):
    path, material, solution = solved(tmp_path, groups_for("elk", diagonal=False), U=0.0)
    (file,) = write_density(path, "elk", material, solution, SMEARING, tmp_path / "out").files
    np.testing.assert_allclose(
        read_elk(file)[0], VECTORS * dft_occupations()[:, None] @ dagger(VECTORS), atol=1e-7
    )


def polarised(code):
    groups = groups_for(code)
    data = groups["dft_input"]
    data |= {name: np.repeat(data[name], 2, axis=1) for name in ("hopping", "proj_mat", "n_orbitals")}
    data["hopping"][:, 1] += 0.5 * np.eye(4)
    groups["dft_misc_input"]["band_window"] *= 2
    return groups | {"dft_input": data | {"SP": 1}}


def test_two_spins(tmp_path):
    path, material, solution = solved(tmp_path, polarised("wien2k"))
    files = write_density(path, "wien2k", material, solution, SMEARING, tmp_path).files
    assert [file.name for file in files] == ["case.qdmftup", "case.qdmftdn"]
    np.testing.assert_allclose([read_wien2k(file)[0] for file in files], solution.density_matrix, atol=1e-13)

    path, material, solution = solved(tmp_path, polarised("elk"))
    (file,) = write_density(path, "elk", material, solution, SMEARING, tmp_path).files
    np.testing.assert_allclose(
        read_elk(file)[0].reshape(6, 2, 4, 4).swapaxes(0, 1), solution.density_matrix, atol=1e-13
    )


@pytest.mark.parametrize("moment", [0.5, (0.5, 0.0, 0.0)])
def test_a_magnetic_solution_is_averaged_for_a_run_without_spin(tmp_path, moment):
    path, material, solution = solved(tmp_path, groups_for("wien2k"), moment=moment)
    export = write_density(path, "wien2k", material, solution, SMEARING, tmp_path)
    density = read_wien2k(export.files[0])[0]
    assert 2 * np.einsum("knn->", density).real / 6 == pytest.approx(ELECTRONS)
    assert 2 * np.trace(local_density(density)).real == pytest.approx(solution.shells[0].electrons)
    assert "averaged" in export.notes[0]


def test_vasp_gets_only_its_irreducible_k_points(tmp_path):
    groups = groups_for("qe")
    groups["dft_misc_input"]["n_k_ibz"] = 4
    path, material, solution = solved(tmp_path, groups, U=0.0)
    assert len(read_vasp(write_density(path, "vasp", material, solution, SMEARING, tmp_path).files[0])) == 4


def test_an_archive_of_the_whole_mesh_is_cut_down_to_vasps_k_points(tmp_path):
    path, material, solution = solved(tmp_path, groups_for("qe", kpts=mesh(3, 2, 1)))
    export = write_density(path, "vasp", material, solution, SMEARING, tmp_path)
    whole = read_vasp(export.files[0])
    assert len(whole) == 6 and "only a VASP run with ISYM = -1" in export.notes[0]

    listed = (
        "Automatically generated mesh\n 3\nReciprocal lattice\n0 0 0 1\n{} 0.5 0 2\n0 0.5 0 1\nTetrahedra\n"
    )
    (tmp_path / "IBZKPT").write_text(listed.format(-0.33333333333333))
    export = write_density(path, "vasp", material, solution, SMEARING, tmp_path)
    assert np.array_equal(read_vasp(export.files[0]), whole[[0, 5, 1]])
    (tmp_path / "IBZKPT").write_text(listed.format(0.25))
    with pytest.raises(InputError, match="IBZKPT: its k-point 2 is not in the archive"):
        check_export(path, "vasp", tmp_path)


def test_the_energy_for_quantum_espresso_counts_the_band_correction_once(tmp_path):
    """pw.x sums its new occupations against the old eigenvalues, in the order of their size."""
    path, material, solution = solved(tmp_path, groups_for("qe"))
    export = write_density(path, "qe", material, solution, SMEARING, tmp_path)
    new = np.linalg.eigvalsh(read_qe(export.files[0]) + dft_occupations()[..., None] * np.eye(4))[:, ::-1]
    printed, nscf = (2 * np.sum(occupations * ENERGIES) / 6 for occupations in (new, dft_occupations()))
    total = printed  # a model has no Hartree or exchange-correlation terms
    assert total - printed + nscf + export.energy_correction == pytest.approx(solution.energy.total)
    assert abs(total + export.energy_correction - solution.energy.total) > 1e-3
    assert "band energy (sum(wg*et))" in export.notes[0] and "nscf" in export.notes[0]


def test_a_density_that_would_mislead_the_dft_code_is_not_written(tmp_path):
    groups = groups_for("vasp")
    groups["dft_input"]["density_required"] += 0.5
    path, material, solution = solved(tmp_path, groups)
    for given, message in (
        (solution, "would charge the cell"),
        (replace(solution, converged=False), "not converged"),
    ):
        with pytest.raises(InputError, match=message):
            write_density(path, "vasp", material, given, SMEARING, tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["case.h5"]


@pytest.mark.parametrize(
    ("groups", "code", "destination", "message"),
    [
        (groups_for("qe"), "qe", "case.h5", "is the archive itself"),
        (groups_for("vasp"), "vasp", "link", "is the archive itself"),
        (groups_for("vasp"), "elk", "", "made by the vasp converter"),
        (groups_for("vasp"), "abinit", "", "choose one of"),
        (groups_for("vasp"), "vasp", "no/GAMMA", "does not exist"),
        (groups_for("w90"), "qe", "", "bloch_basis = True"),
        (polarised("vasp"), "vasp", "", "bands with spin"),
        (groups_for("qe", spinors=True), "qe", "", "has spinors"),
        (groups_for("vasp", spinors=True), "vasp", "", "has spinors"),
        ({"weights": np.ones(1)}, "vasp", "", "not a DFTTools archive"),
    ],
)
def test_refusals_come_before_the_solve(tmp_path, groups, code, destination, message):
    (tmp_path / "link").symlink_to(write_archive(tmp_path / "case.h5", groups))
    with pytest.raises(InputError, match=message):
        check_export(tmp_path / "case.h5", code, tmp_path / destination)
