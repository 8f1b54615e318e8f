"""From files to solutions: real data from four DFT codes, and one crystal given in two ways."""

import numpy as np
import pytest

import ldag
from ldag.interfaces import read_hdf5, read_wannier90

from .archives import TwoSites, write_archive
from .samples import dagger, hr_text, mat_text, write

SMEARING = 0.1


def blocks(size, count=1):
    return [range(start, start + size) for start in range(0, size * count, size)]


# name: (shells, U, J, and for Wannier90 its electrons and mesh)
PUBLIC = {
    "svo": (blocks(3), 5.0, 0.65, 1, [6, 6, 6]),
    "sro": (blocks(3), 2.3, 0.4, 4, [6, 6, 6]),
    "LaVO3-Pnma": (blocks(3, 4), 2.5, 0.4, 8, [3, 2, 3]),
    "LaVO3-Pbnm": (blocks(3, 4), 2.5, 0.4, 8, [3, 3, 2]),
    "ce2o3": (blocks(7, 2), 6.46, 0.46, 2, [4, 4, 3]),
    "srvo3_qe.h5": (blocks(3), 5.0, 0.65),
    "srvo3_vasp.h5": (blocks(3), 5.0, 0.65),
    "srvo3_elk.h5": (blocks(3), 5.0, 0.65),
    "srvo3_wien2k.h5": (blocks(3), 5.0, 0.65),
    "srvo3_wien2k_b.h5": (blocks(3), 5.0, 0.65),
    "sr2ruo4.h5": (blocks(3), 2.3, 0.4),
    "nio_vasp.h5": (blocks(5), 8.0, 1.0),
    "lunio3_vasp.h5": (blocks(2, 4), 1.85, 0.3),
    "srvo3_vasp_soc.h5": (blocks(3), 5.0, 0.65),
    "sriro3_wien2k_soc.h5": ([[1, 3, 4], [6, 8, 9]], 2.0, 0.3),  # t2g in these turned axes
}


def solve(material, columns, U, J):
    shells = []
    for orbitals in columns:
        whole = len(orbitals) >= 5
        interaction = (
            ldag.slater(material.harmonics(orbitals), U, J) if whole else ldag.kanamori(len(orbitals), U, J)
        )
        shells.append(ldag.Shell(orbitals, interaction, harmonics=material.harmonics(orbitals)))
    solution = ldag.solve(material.bands, shells, smearing=SMEARING)
    assert solution.converged
    return solution


def read_public(shared, name):
    path, options = shared / "data/public" / name, PUBLIC[name][3:]
    return read_wannier90(path, electrons=options[0], kmesh=options[1]) if options else read_hdf5(path)


def electrons_in(bands, density):
    return bands.degeneracy * np.einsum("k,sknn->", bands.weights, density).real


def test_every_public_file_is_listed(shared):
    names = {
        path.name.removesuffix("_hr.dat").removesuffix(".win") for path in (shared / "data/public").iterdir()
    }
    assert names == set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_without_interaction_a_public_file_returns_its_own_occupations(shared, name):
    material = read_public(shared, name)
    bands, solution = material.bands, solve(material, PUBLIC[name][0], 0.0, 0.0)
    own = (
        bands.present * (1 - np.tanh((bands.eigenvalues - solution.chemical_potential) / (2 * SMEARING))) / 2
    )
    np.testing.assert_allclose(solution.density_matrix, own[..., None] * np.eye(own.shape[-1]), atol=1e-6)
    assert electrons_in(bands, solution.density_matrix) == pytest.approx(bands.electrons, abs=1e-8)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_file_solves_with_a_plausible_interaction(shared, name):
    material = read_public(shared, name)
    solution = solve(material, *PUBLIC[name][:3])
    assert electrons_in(material.bands, solution.density_matrix) == pytest.approx(
        material.bands.electrons, abs=1e-6
    )
    assert all(shell.Z.min() >= 0 and shell.Z.max() <= 1 + 1e-9 for shell in solution.shells)


def test_cerium_is_found_by_name_and_is_a_mott_insulator(shared):
    material = read_public(shared, "ce2o3")
    first, second = material.select("Ce", "f")
    for shell in solve(material, [first.columns, second.columns], 6.46, 0.46).shells:
        assert (shell.phase, shell.electrons, shell.spin_squared) == (
            "mott",
            pytest.approx(1),
            pytest.approx(0.75),
        )
    assert (first.site, first.columns, second.site) == ("Ce1", tuple(range(7)), "Ce2")
    np.testing.assert_allclose(second.harmonics, np.eye(7)[:, [3, 2, 4, 1, 5, 0, 6]], atol=1e-12)


def test_srvo3_gives_one_z_from_every_source(shared, tmp_path):
    folder = shared / "data/wannier90/srvo3_dp"

    def read(*endings, written=None):
        seed = tmp_path / str(len(list(tmp_path.iterdir()))) / "run"
        seed.parent.mkdir()
        for ending in (".eig", ".win", *endings):
            seed.with_name(f"run{ending}").symlink_to(folder / f"srvo3_dp{ending}")
        if written:
            seed.with_name("run_u_dis.mat").write_text(written)
        return read_wannier90(seed, electrons=25)

    packed = read("_u.mat", "_u_dis.mat")
    lines = (folder / "srvo3_dp_u_dis.mat").read_text().splitlines()[2:]
    values = np.loadtxt([line for line in lines if len(line.split()) == 2]).view(complex)
    shifted = np.roll(
        values.reshape(64, 14, 24).swapaxes(1, 2), 3, axis=1
    )  # three bands lie below the window
    others = [read("_u.mat", written=mat_text(packed.bands.kpoints, shifted)), read(".chk"), read(".amn")]

    expected = solve(packed, blocks(5), 8.0, 0.9).shells[0].Z
    np.testing.assert_allclose(
        expected[0], [0.9057756, 0.8212673, 0.8212673, 0.9057756, 0.8212673], atol=2e-4
    )
    for material in others:
        np.testing.assert_allclose(solve(material, blocks(5), 8.0, 0.9).shells[0].Z, expected, atol=1e-7)


@pytest.mark.parametrize(("J", "moment", "spin_orbit"), [(0.2, 0, 0), (0.2, 0, 0.1), (0.3, 1, 0)])
def test_a_wedge_and_its_full_zone_agree_on_two_equivalent_sites(tmp_path, J, moment, spin_orbit):
    crystal = TwoSites()
    energies, vectors = np.linalg.eigh(crystal.full_zone()[None])
    full = ldag.Bands(energies, dagger(vectors) @ crystal.local_orbitals(), np.full(48, 1 / 48), 7.0)
    wedge = read_hdf5(write_archive(tmp_path / "case.h5", crystal.wedge(7.0)))
    options = {"spin_orbit": spin_orbit, "harmonics": wedge.harmonics(range(3))}
    shells = [
        ldag.Shell(site, ldag.kanamori(3, 1.0, J), moment=sign * moment or None, **options)
        for site, sign in zip(blocks(3, 2), (1, -1), strict=True)
    ]
    expected, found = (ldag.solve(bands, shells, smearing=SMEARING) for bands in (full, wedge.bands))
    assert expected.converged and found.converged and expected.shells[0].Z.max() < 0.99
    assert found.energy.free == pytest.approx(expected.energy.free, abs=1e-8)
    for first, second in zip(expected.shells, found.shells, strict=True):
        np.testing.assert_allclose(second.R, first.R, atol=1e-6)
        np.testing.assert_allclose(second.density, first.density, atol=1e-6)
    if moment:  # the DFT run's equivalent sites order against each other
        assert -found.shells[1].moment[2] == pytest.approx(found.shells[0].moment[2])
        assert found.shells[0].moment[2] > 1


def test_a_supercell_solves_as_its_cell_does_and_can_order(tmp_path):
    hoppings = {tuple(sign * step): np.array([[-0.25]]) for step in np.eye(3, dtype=int) for sign in (1, -1)}
    seed = write(tmp_path, {"_hr.dat": hr_text(hoppings | {(0, 0, 0): np.zeros((1, 1))})})
    cell = read_wannier90(seed, electrons=1, kmesh=[6, 6, 6])
    row = read_wannier90(seed, electrons=1, kmesh=[3, 6, 6], supercell=[2, 1, 1])
    single, double = solve(cell, blocks(1), 2.5, 0), solve(row, blocks(1, 2), 2.5, 0)
    assert double.energy.free == pytest.approx(2 * single.energy.free, abs=1e-8)

    chequered = read_wannier90(
        seed, electrons=1, kmesh=[6, 6, 6], supercell=[[0, 1, 1], [1, 0, 1], [1, 1, 0]]
    )
    shells = [ldag.Shell([site], ldag.kanamori(1, 2.5, 0), moment=0.5 - site) for site in (0, 1)]
    ordered = ldag.solve(chequered.bands, shells, smearing=SMEARING)
    assert ordered.shells[0].moment[2] > 0.3 and ordered.shells[1].moment[2] < -0.3
    assert ordered.energy.total < solve(chequered, blocks(1, 2), 2.5, 0).energy.total - 0.01
