"""A structure file gives the crystal that it describes, or is refused."""

import gzip

import ase.io
import ase.neighborlist
import numpy as np
import pytest
from ase import Atoms
from pymatgen.core import Lattice, Structure
from pymatgen.electronic_structure.core import Magmom

import ldag
from ldag import InputError
from ldag.interfaces.structures.site_orbitals import name_orbitals
from ldag.interfaces.structures.space_groups import all_settings, settings_named
from ldag.interfaces.structures.structure import read_structure, space_group
from ldag.workflows.loop.crystal import _with_moments_of_atoms

NAME, NUMBER, FORMULA = "_symmetry_space_group_name_H-M", "_space_group_IT_number", "_chemical_formula_sum"
CELL = [f"_cell_length_{x}" for x in "abc"] + [f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")]
CUBE, TETRAGONAL = (3.9, 3.9, 3.9, 90, 90, 90), (3.77, 3.77, 5.52, 90, 90, 90)
FESE_1, FESE_2 = "Fe 0 0 0\nSe 0 0.5 0.267", "Fe 0.75 0.25 0\nSe 0.25 0.25 0.267(2)"
PEROVSKITE = "Mn 0.5 0.5 0.5\nO 0.5 0.5 0\n"
ONLY_IDENTITY = "loop_\n_symmetry_equiv_pos_as_xyz\n'x, y, z'\n"


def cif(cell, sites, head="", columns=("type_symbol",), last=()):
    names = [*columns, "fract_x", "fract_y", "fract_z", *last]
    lines = ["data_test", *(f"{tag} {value}" for tag, value in zip(CELL, cell, strict=True)), head, "loop_"]
    return "\n".join([*lines, *(f"_atom_site_{name}" for name in names), sites, ""])


def read(folder, text, name="a.cif"):
    (folder / name).write_text(text)
    return read_structure(folder / name)


def shortest(atoms):
    return ase.neighborlist.neighbor_list("d", atoms, 4.0).min()


@pytest.mark.parametrize(
    ("head", "sites"),
    [
        (f"{NAME} 'P 4/n m m :2'", FESE_2),
        (f"{NAME} 'P 4/n m m :1'", FESE_1),
        (f"{NAME} 'P 4/n m m Z'", FESE_2),
        (f"{NAME} 'P 4/n 21/m 2/m :2 (129)'", FESE_2),
        (f"{NAME} 'P4/nmm (origin choice 2)'", FESE_2),
        (f"{NAME} P4/nmm\n_space_group.IT_coordinate_system_code 2", FESE_2),
        ("_space_group_name_Hall '-P 4a 2a'", FESE_2),
        (f"{NAME} P4/nmm\n{FORMULA} 'Fe Se'", FESE_2),
        (f"{NUMBER} 129\n{FORMULA} 'Fe Se'\n_cell_formula_units_Z 2", FESE_1),
        (f"{NAME} 'P 4/n m m :2'\n{ONLY_IDENTITY}", FESE_2),
    ],
)
def test_either_origin_gives_the_same_iron_selenide(tmp_path, head, sites):
    atoms = read(tmp_path, cif(TETRAGONAL, sites, head))
    assert (atoms.get_chemical_formula(), space_group(atoms)) == ("Fe2Se2", "P4/nmm (129)")
    assert shortest(atoms) == pytest.approx(np.hypot(3.77 / 2, 0.267 * 5.52))


@pytest.mark.parametrize(
    ("symbol", "cell", "sites", "formula", "number"),
    [
        ("P b n m", (5.5, 5.7, 7.7, 90, 90, 90), "La 0.99 0.05 0.25\nMn 0.5 0 0", "La4Mn4", 62),
        ("P 21/n", (5.5, 5.7, 7.7, 90, 90.2, 90), "La 0.1 0.05 0.22\nMn 0.5 0 0", "La4Mn2", 14),
        ("P 21/n", (5.5, 5.7, 7.7, 90, 90, 99), "La 0.1 0.05 0.22\nMn 0.5 0 0", "La4Mn2", 14),
        ("I 1 2/a 1", (7.3, 5.0, 5.5, 90, 97, 90), "V 0.34 0 0.3\nO 0.25 0.31 0.5", "O4V8", 15),
        ("B m a b", (5.3, 5.4, 13.1, 90, 90, 90), "La 0 0.01 0.36\nCu 0 0 0", "Cu4La8", 64),
        ("C m m a", (5.3, 5.4, 5.5, 90, 90, 90), "Fe 0.25 0 0\nSe 0 0.25 0.27", "Fe4Se4", 67),
        ("R -3 c", (5.4, 5.4, 5.4, 55, 55, 55), "V 0.35 0.35 0.35\nO 0.56 0.94 0.25", "O6V4", 167),
        ("R -3 c H", (5, 5, 14, 90, 90, 120), "V 0 0 0.35\nO 0.31 0 0.25", "O18V12", 167),
        ("P 63/m m c", (2.5, 2.5, 4.1, 90, 90, 120), "Co 0.333 0.667 0.25", "Co2", 194),
        ("Fm3m", (4.2, 4.2, 4.2, 90, 90, 90), "Ni 0 0 0\nO 0.5 0.5 0.5", "Ni4O4", 225),
        ("F d -3 m :2", (5.4, 5.4, 5.4, 90, 90, 90), "Si 0.125 0.125 0.125", "Si8", 227),
    ],
)
def test_other_settings(tmp_path, symbol, cell, sites, formula, number):
    atoms = read(tmp_path, cif(cell, sites, f"{NAME} '{symbol}'\n{NUMBER} {number}"))
    assert atoms.get_chemical_formula() == formula and space_group(atoms).endswith(f"({number})")


def test_every_setting_is_found_by_the_name_that_messages_give_it():
    assert all(setting in settings_named(setting.name) for setting in all_settings())


def test_a_group_known_only_by_number_is_not_forced_into_its_standard_axes(tmp_path):
    sites = "La 0.99 0.05 0.25\nMn 0.5 0 0\nO 0.07 0.49 0.25\nO 0.72 0.3 0.04"
    with pytest.raises(InputError, match="name it as 'P b n m'"):
        read(tmp_path, cif((5.5, 5.7, 7.7, 90, 90, 90), sites, f"{NUMBER} 62\n{FORMULA} 'La Mn O3'"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (cif((5.4, 5.4, 5.4, 90, 90, 90), "Si 0 0 0", f"{NAME} Fd-3m"), r":1' \(Si8\) or .*:2' \(Si16\)"),
        (cif(TETRAGONAL, FESE_2, f"{NAME} P4/nmm:1\n{FORMULA} 'Fe Se'"), "make Fe4Se8, but"),
        (cif(CUBE, "Fe 0 0 0", f"{FORMULA} Fe\n_cell_formula_units_Z 2"), "Z is 2"),
        (
            cif(CUBE, f"{PEROVSKITE}La 0 0 0", f"{NUMBER} 221\n{FORMULA} 'La0.7 Sr0.3 Mn O3'"),
            "partly occupied",
        ),
        (cif(CUBE, "Fe 0 0 0", f"{NAME} Im-3m\n{NUMBER} 225"), "contradicts its number"),
        (cif(CUBE, "Fe 0 0 0", f"{NAME} 'F 4/m m m'"), "symbol is unknown"),
        (cif(TETRAGONAL, "Fe 0 0 0", f"{NAME} Im-3m"), "lack the symmetry"),
        (cif(CUBE, "Fe 0 0 0", "loop_\n_symmetry_equiv_pos_as_xyz\nx,y\n"), "no symmetry operation"),
        (cif(CUBE, "Fe 0 0 0") + cif(CUBE, "Co 0 0 0").replace("_test", "_other"), "holds 2 structures"),
        (cif(CUBE, f"{PEROVSKITE}La 0 0 0\nSr 1 0 0", f"{NUMBER} 221"), "both La and Sr"),
        (cif(CUBE, "Fe 0 0 0 0.9", last=["occupancy"]), "partly occupied"),
        (cif(CUBE, "M1 0 0 0", columns=["label"]), "names no element"),
        (cif(CUBE, "La/Sr1 0 0 0", columns=["label"]), "alloy"),
        *((cif(CUBE, f"'{site}' 0 0 0"), "alloy") for site in ("0.7La + 0.3Sr", "FeCo", "Fe0.5V0.5", "Ti/V")),
    ],
    ids=lambda value: value[:30] if "data_" not in value else "",
)
def test_a_cif_that_is_disordered_unclear_or_at_odds_with_itself(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"a\.cif: .*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("column", "site", "element"),
    [
        *(("type_symbol", site, "Fe") for site in ("FE", "fe", "Fe3+", "Fe+2.5", "Fe(III)", "Fe_pv")),
        *(("label", site, "Fe") for site in ("FE1", "Fe1B", "FeB", "Fe_up")),
        ("label", "OW1", "O"),
        ("type_symbol", "D", "H"),
    ],
)
def test_spellings_of_an_element(tmp_path, column, site, element):
    text = cif(CUBE, f"{site} 0 0 0 .", columns=[column], last=["occupancy"])
    assert read(tmp_path, text).get_chemical_symbols() == [element]


def test_atoms_come_in_the_order_that_ase_gives_them(tmp_path):
    text = cif((4.2, 4.2, 4.2, 90, 90, 90), "Ni1 0 0 0\nO1 0.5 0.5 0.5", f"{NUMBER} 225", ["label"])
    atoms = read(tmp_path, text)
    assert np.array_equal(atoms.positions, ase.io.read(tmp_path / "a.cif").positions)
    assert list(atoms.arrays["labels"]) == ["Ni1"] * 4 + ["O1"] * 4
    (tmp_path / "a.cif.gz").write_bytes(gzip.compress(cif(TETRAGONAL, FESE_2, f"{NAME} P4/nmm:2").encode()))
    assert len(read_structure(tmp_path / "a.cif.gz")) == 4


def test_what_pymatgen_writes_with_symmetry(tmp_path):
    structure = Structure.from_spacegroup("Fm-3m", Lattice.cubic(4.2), ["Ni", "O"], [[0, 0, 0], [0.5] * 3])
    structure.to(str(tmp_path / "a.cif"), symprec=0.01)
    assert read_structure(tmp_path / "a.cif").get_chemical_formula() == "Ni4O4"


def magnetic_cif(first, second, operations="x,y,z,+1"):
    loops = {
        "_space_group_symop_magn_operation.xyz": operations,
        "_space_group_symop_magn_centering.xyz": "x,y,z,+1",
        "_atom_site_moment.label\n" + "\n".join(f"_atom_site_moment.crystalaxis_{x}" for x in "xyz"): (
            f"Fe1 {first}" + f"\nFe2 {second}" * bool(second)
        ),
    }
    sites = "Fe1 Fe 0 0 0" + "\nFe2 Fe 0.5 0.5 0.5" * bool(second)
    text = cif((2.87, 2.87, 2.87, 90, 90, 90), sites, columns=["label", "type_symbol"])
    return text + "".join(f"loop_\n{tags}\n{rows}\n" for tags, rows in loops.items())


@pytest.mark.parametrize("name", ["a.mcif", "a.cif"])
def test_moments_keep_their_directions(tmp_path, name):
    moments = read(tmp_path, magnetic_cif("2 0 0", "0 2 0"), name).get_initial_magnetic_moments()
    np.testing.assert_allclose(moments, [[2, 0, 0], [0, 2, 0]], atol=1e-9)
    atoms = read(tmp_path, magnetic_cif("0 2 0", None, "x,y,z,+1\nx+1/2,y+1/2,z+1/2,-1"), name)
    np.testing.assert_allclose(atoms.get_initial_magnetic_moments(), [2, -2])
    np.testing.assert_allclose(atoms.info["moment_axis"], [0, 1, 0], atol=1e-9)


def test_a_shell_with_spin_orbit_coupling_starts_along_the_files_axis(tmp_path):
    orbitals = name_orbitals(read(tmp_path, magnetic_cif("0 2 0", "0 -2 0"), "a.mcif"), [("Fe", "d")])
    shells = [
        ldag.Shell(range(5 * n, 5 * n + 5), ldag.kanamori(5, 4, 0.5), spin_orbit=0.05 * n) for n in (0, 1)
    ]
    plain, coupled = _with_moments_of_atoms(shells, orbitals, orbitals.atoms.get_initial_magnetic_moments())
    assert plain.moment == pytest.approx(2)
    np.testing.assert_allclose(coupled.moment, [0, -2, 0], atol=1e-9)


def test_a_moment_that_would_be_lost_is_refused(tmp_path):
    text = magnetic_cif("2 0 0", "0 2 0")
    for old, new, message in (
        ("Fe2 0 2", "Fe3 0 2", "no site's label"),
        ("crystalaxis", "Cartn", "that form"),
    ):
        with pytest.raises(InputError, match=message):
            read(tmp_path, text.replace(old, new), "a.mcif")


POSCAR = "{}\n3.9\n1 0 0\n0 1 0\n0 0 1\n{}\nDirect\n.5 .5 0\n.5 0 .5\n0 .5 .5\n0 0 0\n.5 .5 .5\n"
SHELX = "TITL x\nCELL 1.0 3 3 3 90 90 90\nLATT {}\nSFAC Fe\nFe 1 0 0 0 1.0\nEND\n"
PDB = (
    "CRYST1    3.000    3.000    3.000  90.00  90.00  90.00 {:<11}   1\n"
    "ATOM      1   Fe MOL     1       0.000   0.000   0.000  1.00  0.00          FE\n"
)


@pytest.mark.parametrize(
    ("name", "good", "bad", "formula", "message"),
    [
        ("POSCAR", POSCAR.format("O3SrV", "3 1 1"), POSCAR.format("SrVO3", "3 1 1"), "O3SrV", "title says"),
        ("POSCAR", *(POSCAR.format("x", f"O {a} V\n3 1 1") for a in ("Sr_sv/2a", "La/Sr")), "O3SrV", "alloy"),
        ("a.res", SHELX.format(-1), SHELX.format(2), "Fe", "space group is not read"),
        ("a.pdb", PDB.format("P 1"), PDB.format("I m -3 m"), "Fe", "space group is not read"),
    ],
    ids=["title", "elements", "shelx", "pdb"],
)
def test_formats_whose_formula_or_symmetry_ase_ignores(tmp_path, name, good, bad, formula, message):
    assert read(tmp_path, good, name).get_chemical_formula() == formula
    with pytest.raises(InputError, match=message):
        read(tmp_path, bad, name)


def test_moments_of_a_pymatgen_object():
    def moments(*given):
        places = [[0, 0, 0], [0.5] * 3]
        structure = Structure(Lattice.cubic(2.9), ["Fe"] * 2, places, site_properties={"magmom": list(given)})
        return read_structure(structure).get_initial_magnetic_moments().tolist()

    assert moments(2, -1) == [2, -1] and moments(0, 0) == [0, 0]
    assert moments(Magmom([0, 0, 2]), Magmom([1, 0, 0])) == [[0, 0, 2], [1, 0, 0]]


def test_other_formats_that_would_lose_a_fact(tmp_path):
    text = (
        "&control\n/\n&system\nibrav=0, nat=1, ntyp=1, noncolin=.true.\n"
        "starting_magnetization(1)=1, angle1(1)={}\n/\n&electrons\n/\nATOMIC_SPECIES\nFe 56 Fe.upf\n"
        "CELL_PARAMETERS angstrom\n3 0 0\n0 3 0\n0 0 3\n"
        "ATOMIC_POSITIONS crystal\nFe 0 0 0\n"
    )
    assert len(read(tmp_path, text.format("0.0"), "a.pwi")) == 1
    with pytest.raises(InputError, match="angle1"):
        read(tmp_path, text.format("90.0"), "a.pwi")
    alloy = Atoms("Fe", cell=[3, 3, 3], info={"occupancy": {"0": {"Fe": 0.5, "Co": 0.5}}})
    for atoms, message in ((alloy, "partly occupied"), (Atoms("X", cell=[3, 3, 3]), "no element")):
        with pytest.raises(InputError, match=message):
            read_structure(atoms)
