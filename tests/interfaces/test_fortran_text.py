"""What Wannier90's own parser accepts is read as it reads it, and so are other programs' Hamiltonians."""

import numpy as np
import pytest

from ldag import InputError
from ldag.interfaces import read_wannier90

from .samples import CELL, Run, bloch, hamiltonian_of, hr_text, mesh, random_hoppings, win_text, write

WIN = win_text("Fe: dxz; dyz; dxy", 3, "mp_grid = 2 2 2\nspinors = false")
HOPPINGS = random_hoppings(3)
KPOINTS = mesh(3, 3, 3)
SPELLINGS = [
    ("end unit_cell_cart", "end_unit_cell_cart"),
    ("begin unit_cell_cart", "Begin_Unit_Cell_Cart"),
    ("begin atoms_frac", "beginatoms_frac"),
    ("begin projections", "begin: the projections of iron"),
    ("end atoms_frac", "end block atoms_frac here"),
    ("num_wann = 3", "num_wann = 3;"),
    ("num_wann = 3", "num_wann 3 orbitals, 1 site"),
    ("num_wann = 3", "num_wann = 3\ndis_win_max = 38.0 eV"),
    ("mp_grid = 2 2 2", "mp_grid : 3*2"),
    ("3.0 0.0 0.0", "30-1 0 0"),
    ("mp_grid = 2 2 2", "mp_grid = 2, 2, 2 points"),
    ("spinors = false", "spinors = off"),
    ("3.0 0.0 0.0", "3.0 2*0.0 first vector"),
    ("3.0 0.0 0.0", "units: Angstrom\n3.d0, 0, 0 / 7"),
    ("Fe 0 0 0", "'Fe' 0 0 0 T T F"),
    ("Fe 0 0 0", "Fe, 3*0.0"),
    ("Fe: dxz; dyz; dxy", "Ang\nFe: l=+2,mr=2,3,5: r=1: remark"),
    ("Fe: dxz; dyz; dxy", "f=0,0,0,1: dxz; dyz; dxy"),
    ("num_wann = 3", "num_wann = 3\nbegin kpoint_path\nend point 0 0 0 begin 0 0 0.5\nend kpoint_path"),
    ("num_wann = 3", "num_wann = 3\nbegin slwf_centres\nbegin with words\nend slwf_centres"),
    ("num_wann = 3", "num_wann = 3\nbegin atoms_cart\nend atoms_cart"),
]


def read(folder, files):
    return read_wannier90(write(folder, files), electrons=1, kmesh=[3, 3, 3])


@pytest.mark.parametrize(("usual", "typed"), SPELLINGS)
def test_spellings_of_win(tmp_path, usual, typed):
    assert usual in WIN
    material = read(tmp_path, {".win": WIN.replace(usual, typed), "_hr.dat": hr_text(HOPPINGS)})
    assert [(orbital.site, orbital.name) for orbital in material.orbitals] == [
        ("Fe", name) for name in ("dxz", "dyz", "dxy")
    ]
    np.testing.assert_allclose(material.crystal.cell, CELL)
    np.testing.assert_allclose(material.crystal.positions, [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]])
    assert "_wsvec.dat: is missing" in material.notes[0]  # since 3 does not divide mp_grid


@pytest.mark.parametrize(("typed", "reason"), [("0 0 1/3", "a fraction"), ("0,5 0 0", "a decimal comma")])
def test_numbers_that_fortran_would_cut_short_are_refused(tmp_path, typed, reason):
    with pytest.raises(InputError, match=rf"run\.win, line \d+: .*{reason}"):
        read(tmp_path, {".win": WIN.replace("Fe 0 0 0", f"Fe {typed}"), "_hr.dat": hr_text(HOPPINGS)})


@pytest.mark.parametrize("ending", [" eV", " ! 1 remark", "# 2", ", more words"])
def test_text_after_the_numbers_of_any_line(tmp_path, ending):
    run = Run.make()
    files = {
        name: "".join(f"{line}{ending}\n" if line else "\n" for line in text.splitlines()) + "# the end\n"
        for name, text in run.files(".eig", "_u.mat", "_u_dis.mat", "_hr.dat").items()
    }
    bands = read_wannier90(write(tmp_path, files), electrons=6).bands
    np.testing.assert_allclose(bands.eigenvalues[0], run.energies, atol=1e-11)
    np.testing.assert_allclose(bands.projectors[0], run.projectors, atol=1e-9)


@pytest.mark.parametrize("top", ["1e30", "inf", "38.0 eV"])
def test_a_window_without_an_upper_edge(tmp_path, top):
    run = Run.make()
    files = run.files(".eig", ".amn") | {".win": run.win(f"dis_win_min = {run.low}; eV\ndis_win_max = {top}")}
    weights = np.abs(read_wannier90(write(tmp_path, files), electrons=6).bands.projectors[0]).sum(axis=-1)
    assert np.array_equal(weights > 0, run.energies > run.low)


def test_eig_may_have_more_columns(tmp_path):
    run = Run.make()
    files = run.files(".eig", ".chk")
    files[".eig"] = files[".eig"].replace("\n", " 0.5\n")
    bands = read_wannier90(write(tmp_path, files), electrons=6).bands
    np.testing.assert_allclose(bands.eigenvalues[0], run.energies, atol=1e-11)


def without_zeros(text):
    return "".join(line for line in text.splitlines(True) if not line.endswith("    0.000000    0.000000\n"))


def thinned(seed):
    keep = np.random.default_rng(seed).random((3, 3)) < 0.3
    return {R: np.where(keep | keep.T | np.eye(3, dtype=bool), block, 0) for R, block in HOPPINGS.items()}


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_zero_hoppings_may_be_left_out(tmp_path, seed):
    material = read(tmp_path, {"_hr.dat": without_zeros(hr_text(thinned(seed)))})
    np.testing.assert_allclose(hamiltonian_of(material)[0], bloch(thinned(seed), KPOINTS), atol=1e-9)
    assert "taken as zero" in material.notes[0]


def test_a_lattice_vector_without_hoppings_needs_equal_degeneracies(tmp_path):
    hoppings = thinned(0) | {(0, 0, 0): np.zeros((3, 3))}
    with pytest.raises(InputError, match=r"9 degeneracies.*even if its hopping is zero"):
        read(tmp_path, {"_hr.dat": without_zeros(hr_text(hoppings))})
    lines = without_zeros(hr_text(hoppings)).splitlines(True)
    lines[3] = " 1" * 9 + "\n"
    weighted = {R: block * (1 + sum(map(abs, R)) % 3) for R, block in hoppings.items()}
    found = hamiltonian_of(read(tmp_path, {"_hr.dat": "".join(lines)}))[0]
    np.testing.assert_allclose(found, bloch(weighted, KPOINTS), atol=1e-9)


@pytest.mark.parametrize("lost", [1, 9, 18])
@pytest.mark.parametrize("hoppings", [HOPPINGS, thinned(0)])
def test_a_file_cut_short_does_not_pass_for_one_without_zeros(tmp_path, hoppings, lost):
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path, {"_hr.dat": "".join(hr_text(hoppings).splitlines(True)[:-lost])})
