"""`.win` in its many spellings, and the labels and axes that its projections give."""

import numpy as np
import pytest

from ldag import InputError
from ldag.interfaces import read_wannier90
from ldag.interfaces.wannier90.win import read_win

from .samples import CELL, hr_text, random_hoppings, win_text, write

D = ["dz2", "dxz", "dyz", "dx2-y2", "dxy"]


def read(folder, projections, size, more=None, **options):
    files = {"_hr.dat": hr_text(random_hoppings(size)), ".win": win_text(projections, size, **options)}
    return read_wannier90(write(folder, files | (more or {})), electrons=1, kmesh=[1, 1, 1])


def parsed(folder, text):
    (folder / "run.win").write_text(text)
    return read_win(folder / "run.win")


@pytest.mark.parametrize(
    "text",
    [
        "dis_win_min = 15",
        "DIS_WIN_MIN : 1.5d1",
        "\tDis_Win_Min\t15. ! 3",
        "dis_win_min=+1.5E+01#x\n!dis_win_min=2",
    ],
)
def test_spellings_of_a_number(tmp_path, text):
    assert parsed(tmp_path, text).number("dis_win_min") == 15


@pytest.mark.parametrize("word", [".true.", "T", "true", ".TRUE.", ".t.", ".false.", "F", "False"])
def test_spellings_of_a_flag(tmp_path, word):
    assert parsed(tmp_path, f"spinors {word}").flag("spinors") == ("t" in word.lower())


@pytest.mark.parametrize("text", ["1-3,7", "1 - 3, 7", "1:3; 7", "1 2 3 7,"])
def test_spellings_of_a_range(tmp_path, text):
    assert parsed(tmp_path, f"exclude_bands : {text}").integers("exclude_bands") == [1, 2, 3, 7]


@pytest.mark.parametrize(("unit", "length"), [("", 1), ("Ang", 1), ("angstrom", 1), ("BOHR", 0.52917721)])
def test_units_of_blocks(tmp_path, unit, length):
    text = f"Begin Unit_Cell_Cart\n{unit}\n2 0 0\n0, 2.d0, 0\n0 0 4\nEND unit_cell_cart\n"
    win = parsed(tmp_path, text + "begin : atoms_cart\nbohr\nNi 1 1 1\nend atoms_cart")
    np.testing.assert_allclose(win.cell(), length * np.diag([2, 2, 4]))
    np.testing.assert_allclose(win.atoms(win.cell())[1] @ win.cell(), [[0.52917721] * 3])


@pytest.mark.parametrize(
    ("projections", "names"),
    [
        ("Fe: d; s; p", ["s", "pz", "px", "py", *D]),
        ("FE : dxy, dz2", ["dz2", "dxy"]),
        ("Fe: dxy\nFe: dz2", ["dxy", "dz2"]),
        ("Fe: l=2,mr=5,2; l=0", ["s", "dxz", "dxy"]),
        ("Fe: l=2 : r=2 : zona=2.0", D),
        ("Fe: pz; sp2", ["sp2-1", "sp2-2", "sp2-3", "pz"]),
        ("Fe: l=-3,mr=4; sp3d2-2", ["sp3d2-2", "sp3-4"]),
        ("Fe: fx(x2-3y2); l=3,mr=4", ["fz(x2-y2)", "fx(x2-3y2)"]),
        ("Fe: fxyz", ["fz(x2-y2)"]),  # as Wannier90 itself reads it
        ("O: pz; s", ["s", "pz", "s", "pz"]),
        ("random\nFe: s", ["s", "random", "random"]),
    ],
)
def test_orbitals_come_in_wannier90s_order(tmp_path, projections, names):
    assert [orbital.name for orbital in read(tmp_path, projections, len(names)).orbitals] == names


def test_select_projections(tmp_path):
    material = read(tmp_path, "Fe: s; d", 3, extra="select_projections 6, 3-4")
    assert [orbital.name for orbital in material.orbitals] == ["dxy", "dxz", "dyz"]
    np.testing.assert_allclose(material.select("Fe", "t2g")[0].harmonics, np.eye(5)[:, [4, 1, 2]], atol=1e-12)


def test_positions_find_their_atoms(tmp_path):
    x, y, z = CELL[1] / 2 / 0.529177210903
    material = read(tmp_path, f"bohr\nf=-0.5,0,1: s\nc={x},{y},{z}: s\nf=0.25,0.25,0.25: s", 3)
    assert [orbital.site for orbital in material.orbitals] == ["O1", "O2", "site1"]


def test_sites_are_chosen_by_element_or_label(tmp_path):
    atoms = "Fe_up 0 0 0\nO 0.5 0 0\nFe2 0 0.5 0"
    material = read(tmp_path, "fe2: d\nO: p\nFe_up: d", 13, atoms=atoms)
    assert [(s.site, s.columns) for s in material.select("fe", "eg")] == [("Fe2", (0, 3)), ("Fe_up", (8, 11))]
    assert [s.columns for s in material.select("Fe2", "T2G")] == [(1, 2, 4)]
    assert material.crystal.elements == ("Fe", "O", "Fe")
    with pytest.raises(InputError, match="the sites that do are Fe2, O, Fe_up"):
        material.select("Ni", "d")
    with pytest.raises(InputError, match=r"needs 5 orbitals, but O has 6 \(pz\)"):
        material.select("O", "d")
    with pytest.raises(InputError, match=r"Fe2 dxy, O pz.*kanamori"):
        material.harmonics([4, 5])


def test_local_axes_turn_the_harmonics(tmp_path):
    material = read(tmp_path, "Fe: p; d: z=1,1,1: x=1,-1,0", 8)
    z, x = np.array([1, 1, 1]) / 3**0.5, np.array([1, -1, 0]) / 2**0.5
    points = np.random.default_rng(0).normal(size=(3, 9))

    def p_and_d(x, y, z):
        return np.array(
            [z, x, y, (2 * z * z - x * x - y * y) / 12**0.5, x * z, y * z, (x * x - y * y) / 2, x * y]
        )

    plain, local = p_and_d(*points), p_and_d(*np.array([x, np.cross(z, x), z]) @ points)
    np.testing.assert_allclose(material.harmonics([0, 1, 2]).T @ plain[:3], local[:3], atol=1e-12)
    np.testing.assert_allclose(material.harmonics(range(3, 8)).T @ plain[3:], local[3:], atol=1e-12)


def test_three_dxy_in_three_frames_are_a_t2g_set(tmp_path):
    material = read(tmp_path, "Fe: dxy\nFe: dxy: z=1,0,0: x=0,1,0\nFe: dxy: z=0,1,0: x=0,0,1", 3)
    np.testing.assert_allclose(np.abs(material.harmonics([0, 1, 2])), np.eye(5)[:, [4, 2, 1]], atol=1e-12)


@pytest.mark.parametrize(
    ("projections", "extra"), [("random", ""), ("", "auto_projections = true"), ("Fe: s", "")]
)
def test_without_labels_it_asks_for_indices(tmp_path, projections, extra):
    material = read(tmp_path, projections, 3, extra=extra)
    assert material.orbitals is None and material.harmonics([0, 1, 2]) is None
    with pytest.raises(InputError, match=r"list them by number, as in orbitals = \[1, 2, 3\]"):
        material.select("Fe", "t2g")


def test_a_function_that_left_its_atom_is_reported(tmp_path):
    centres = "3\n\nX 3.0 0.0 0.1\nX 1.5 0.0 0.0\nFe 0 0 0\n"  # the first is on an image of the atom
    (note,) = read(tmp_path, "Fe: s; pz", 2, {"_centres.xyz": centres}).notes
    assert "orbitals [2]" in note


@pytest.mark.parametrize(
    ("projections", "extra", "message"),
    [
        ("Fe: t2g", "", "line 4: 't2g' is not"),
        ("Co: s", "", "line 4: no atom"),
        ("Fe: l=2,mr=6", "", "line 4: .*out of range"),
        ("Fe s", "", "line 4: expected a projection"),
        ("Fe: s: z=0,0,0", "", "line 4: .*no length"),
        ("Fe: s; pz", "num_wann = 3", "line 2: num_wann was already set on line 1"),
        ("Fe: s; pz", "spinors = yes", "line 2: spinors must be true or false"),
        ("Fe: s; pz", "begin kpoints", "line 2: the block kpoints has no end"),
        ("Fe: s; pz", "select_projections = 1-999999", "line 2: select_projections"),
        ("Fe: s; pz (u)", "spinors = t", "no partner"),
    ],
)
def test_a_bad_line_is_named(tmp_path, projections, extra, message):
    with pytest.raises(InputError, match=rf"run\.win.*{message}"):
        read(tmp_path, projections, 2, extra=extra)


def test_the_win_of_another_run_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"num_wann = 5.*not from one run"):
        read(tmp_path, "", 2, {".win": win_text("Fe: d", 5)})
