"""`_hr.dat`, `_tb.dat` and `_wsvec.dat`, and spinors in either order."""

import numpy as np
import pytest

from ldag import InputError
from ldag.interfaces import read_wannier90

from .samples import (
    CELL,
    PAULI,
    bloch,
    hamiltonian_of,
    hr_text,
    mesh,
    random_hoppings,
    tb_text,
    win_text,
    write,
    wsvec_text,
)

HOPPINGS = random_hoppings(3)
KPOINTS = mesh(4, 3, 2)
LINES = hr_text(HOPPINGS).splitlines()


def read(folder, files, **options):
    return read_wannier90(write(folder, files), electrons=1, kmesh=[4, 3, 2], **options)


def edited(line, text):
    return {"_hr.dat": "\n".join([*LINES[: line - 1], text, *LINES[line:]]) + "\n"}


@pytest.mark.parametrize("files", [{"_hr.dat": hr_text(HOPPINGS)}, {"_tb.dat": tb_text(HOPPINGS)}])
def test_the_sum_over_lattice_vectors(tmp_path, files):
    material = read(tmp_path, files)
    np.testing.assert_allclose(hamiltonian_of(material)[0], bloch(HOPPINGS, KPOINTS), atol=1e-8)
    np.testing.assert_allclose(material.bands.kpoints, KPOINTS)
    assert material.notes == ()


def test_tb_dat_brings_the_cell(tmp_path):
    np.testing.assert_allclose(read(tmp_path, {"_tb.dat": tb_text(HOPPINGS)}).crystal.cell, CELL)


def test_degeneracies_over_several_lines(tmp_path):
    hoppings = {(n, 0, 0): np.array([[round(1 / (1 + n * n), 6)]]) for n in range(-20, 21)}
    found = hamiltonian_of(read(tmp_path, {"_hr.dat": hr_text(hoppings)}))
    np.testing.assert_allclose(found[0], bloch(hoppings, KPOINTS), atol=1e-9)


def test_wsvec_shares_a_hopping_between_images(tmp_path):
    half = np.zeros((3, 3))
    half[0, 1] = HOPPINGS[1, 0, 0][0, 1] / 2
    expected = bloch(HOPPINGS, KPOINTS) + bloch(
        {(1, 0, 0): -half, (-2, 0, 0): half, (-1, 0, 0): -half.T, (2, 0, 0): half.T}, KPOINTS
    )
    material = read(tmp_path, {"_hr.dat": hr_text(HOPPINGS), "_wsvec.dat": wsvec_text(HOPPINGS)})
    np.testing.assert_allclose(hamiltonian_of(material)[0], expected, atol=1e-9)


@pytest.mark.parametrize("text", [wsvec_text(random_hoppings(2)), wsvec_text(HOPPINGS)[:-20], ""])
def test_a_foreign_or_truncated_wsvec_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"run_wsvec\.dat"):
        read(tmp_path, {"_hr.dat": hr_text(HOPPINGS), "_wsvec.dat": text})


def test_a_missing_wsvec_is_mentioned_only_off_the_dft_mesh(tmp_path):
    for grid, count in (("4 3 2", 0), ("2 2 2", 1)):
        notes = read(tmp_path, {"_hr.dat": hr_text(HOPPINGS), ".win": f"mp_grid {grid}"}).notes
        assert len([note for note in notes if "wsvec" in note]) == count


@pytest.mark.parametrize(
    ("text", "level"),
    [
        ("    0    0    0    1    1-1234.500000    0.000000", -1234.5),
        ("    0    0    0    1    112345.500000    0.000000", 12345.5),
        ("0 0 0 1 1 1.5D+01-0.0", 15.0),
        ("0 0 0 1 1 1.5 0.12-100", 1.5),
        ("0 0 0 1 1 1.5 0.000001", 1.5),
    ],
)
def test_touching_numbers_fortran_exponents_and_rounding(tmp_path, text, level):
    assert hamiltonian_of(read(tmp_path, edited(5, text)))[0, :, 0, 0].mean() == pytest.approx(level)


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        (9, LINES[8][:25] + "*" * 12 + LINES[8][37:], "line 9: asterisks"),
        (9, LINES[8][:25] + " NaN 0.0", "line 9: expected"),
        (9, LINES[8][:37], "line 9: .*truncated"),
        (9, LINES[7], "line 8: .*once"),
        (9, "    1" + LINES[8][5:], "line 9: .*same integer R"),
        (2, "900000", "line 85: .*truncated"),
        (3, "900000000", "line 5: .*degeneracies"),
        (4, LINES[3].replace("2", "0"), "line 4: .*positive"),
        (6, LINES[5][:25] + " 9.0 0.0", "not Hermitian"),
        (85, LINES[84] + "\n" + LINES[84], "line 86: .*goes on"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, text, message):
    with pytest.raises(InputError, match=rf"run_hr\.dat.*{message}"):
        read(tmp_path, edited(line, text))


@pytest.mark.parametrize("cut", [3, 20, 50, 100])
def test_a_file_cut_anywhere_in_its_last_lines_is_refused(tmp_path, cut):
    with pytest.raises(InputError, match=r"line 8[345]: .*truncated"):
        read(tmp_path, {"_hr.dat": hr_text(HOPPINGS)[:-cut]})


def test_the_last_newline_is_not_needed(tmp_path):
    found = hamiltonian_of(read(tmp_path, {"_hr.dat": hr_text(HOPPINGS)[:-1]}))
    np.testing.assert_allclose(found[0], bloch(HOPPINGS, KPOINTS), atol=1e-9)


def spinor_hoppings(coupling):
    hoppings = {R: np.kron(block, np.eye(2)).astype(complex) for R, block in HOPPINGS.items()}
    momentum = [1j * np.cross(np.eye(3), axis) for axis in np.eye(3)]
    hoppings[0, 0, 0] += coupling * sum(map(np.kron, momentum, PAULI))
    return hoppings


def up_first(hoppings):
    return {R: block[np.ix_(*[[0, 2, 4, 1, 3, 5]] * 2)] for R, block in hoppings.items()}


@pytest.mark.parametrize("coupling", [0.0, 0.1])
@pytest.mark.parametrize(
    "win", [{}, {".win": win_text("Fe: p", 6, "spinors = T")}, {".win": win_text("Fe: p", 6)}]
)
def test_both_spinor_orders_and_the_warning_for_the_wrong_one(tmp_path, coupling, win):
    hoppings = spinor_hoppings(coupling)
    for right, wrong, written in (
        ("alternating", "up-first", hoppings),
        ("up-first", "alternating", up_first(hoppings)),
    ):
        files = {"_hr.dat": hr_text(written)} | win
        material = read(tmp_path, files, spinor_order=right)
        np.testing.assert_allclose(hamiltonian_of(material)[0], bloch(hoppings, KPOINTS), atol=1e-9)
        assert material.bands.spinors and material.notes == ()
        assert not win or [orbital.name for orbital in material.orbitals] == ["pz", "px", "py"]
        assert f'spinor_order = "{right}"' in read(tmp_path, files, spinor_order=wrong).notes[0]


def test_projections_that_name_their_spins_fix_the_order(tmp_path):
    hoppings = spinor_hoppings(0.1)
    win = win_text("Fe: p (u)\nFe: p (d) [0,0,1]", 6, "spinors = .true.")
    material = read(tmp_path, {"_hr.dat": hr_text(up_first(hoppings)), ".win": win})
    np.testing.assert_allclose(hamiltonian_of(material)[0], bloch(hoppings, KPOINTS), atol=1e-9)
    assert material.select("Fe", "p")[0].columns == (0, 1, 2)


@pytest.mark.parametrize("coupling", [0.0, 0.1])
def test_undeclared_spinors_are_noticed(tmp_path, coupling):
    files = {"_hr.dat": hr_text(spinor_hoppings(coupling))}
    assert "spinor_order" in read(tmp_path, files).notes[0]
    with pytest.raises(InputError, match="spinor_order"):
        read(tmp_path, files | {".win": win_text("Fe: p", 6)})


def test_a_supercell_repeats_sites_and_electrons(tmp_path):
    files = {"_hr.dat": hr_text(HOPPINGS), ".win": win_text("Fe: p", 3)}
    material = read(tmp_path, files, supercell=[[1, 1, 0], [1, -1, 0], [0, 0, 1]])
    assert material.bands.electrons == 2
    assert [(s.site, s.columns) for s in material.select("Fe", "p")] == [
        ("Fe.1", (0, 1, 2)),
        ("Fe.2", (3, 4, 5)),
    ]
    assert material.select("Fe.2", "p")[0].columns == (3, 4, 5)
    np.testing.assert_allclose(material.crystal.positions[3] @ material.crystal.cell, CELL[0], atol=1e-12)
