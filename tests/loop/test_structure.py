import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st
from pymatgen.core import Lattice, Structure
from scipy.spatial.transform import Rotation

from ldag import InputError
from ldag.interfaces.structures.structure import find_sites, read_structure, space_group, symmetry_operations


def rotated(atoms, seed):
    rotation = Rotation.random(random_state=seed).as_matrix()
    turned = atoms.copy()
    turned.set_cell(atoms.cell.array @ rotation.T, scale_atoms=True)
    return turned, rotation


def local_neighbours(atoms, sites, atom, radius):
    centres, vectors = neighbor_list("iD", atoms, radius)
    return vectors[centres == atom] @ sites[atom].axes.T


def test_files_and_objects_of_both_libraries_give_the_same_crystal(srvo3, tmp_path):
    structure = Structure(Lattice.cubic(3.84), srvo3.get_chemical_symbols(), srvo3.get_scaled_positions())
    for name in ("POSCAR", "a.cif", "a@1.xyz"):
        ase.io.write(tmp_path / name, srvo3)
    structure.to(str(tmp_path / "pymatgen.json"))
    for source in (srvo3, structure, *tmp_path.iterdir()):
        atoms = read_structure(source)
        assert atoms.get_chemical_symbols() == srvo3.get_chemical_symbols()
        assert np.allclose(atoms.positions, srvo3.positions)
        assert space_group(atoms) == "Pm-3m (221)"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["POSCAR", "a.cif"])
def test_a_file_saved_on_windows_is_read(srvo3, tmp_path, name, encoding):
    ase.io.write(path := tmp_path / name, srvo3)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert np.allclose(read_structure(path).positions, srvo3.positions)


def test_sites_of_the_cubic_perovskite(srvo3):
    sites = find_sites(srvo3)
    assert [site.label for site in sites] == ["Sr", "V", "O1", "O2", "O3"]
    assert [site.equivalent_to for site in sites] == [0, 1, 2, 2, 2]
    assert [site.point_group for site in sites] == ["m-3m", "m-3m", "4/mmm", "4/mmm", "4/mmm"]
    assert np.allclose(sites[1].axes, np.eye(3))
    assert len(symmetry_operations(srvo3)) == 48


def test_labels_of_a_file_or_a_pymatgen_object_name_the_sites(tmp_path):
    labels = ["Fe_up", "Fe_down"]
    structure = Structure(Lattice.cubic(2.87), ["Fe", "Fe"], [[0, 0, 0], [0.5, 0.5, 0.5]], labels=labels)
    structure.to(str(tmp_path / "iron.cif"))
    for source in (structure, tmp_path / "iron.cif"):
        assert [site.label for site in find_sites(read_structure(source))] == labels
    doubled = find_sites(read_structure(structure).repeat((2, 1, 1)))
    assert len({site.label for site in doubled}) == 4
    assert {"Fe_up", "Fe"} <= set(doubled[2].aliases)


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_equivalent_tilted_octahedra_look_the_same_in_their_own_axes(tilted, seed):
    atoms, _ = rotated(tilted, seed)
    sites = find_sites(atoms)
    vanadium = [atom for atom, site in enumerate(sites) if site.element == "V"]
    assert [sites[atom].equivalent_to for atom in vanadium] == [vanadium[0]] * 4
    first = local_neighbours(atoms, sites, vanadium[0], 3.6)  # oxygen and lanthanum
    for atom in vanadium:
        assert np.linalg.det(sites[atom].axes) == pytest.approx(1)
        neighbours = local_neighbours(atoms, sites, atom, 3.6)
        assert np.linalg.norm(neighbours[:, None] - first, axis=-1).min(axis=1).max() < 1e-8
        bonds = local_neighbours(atoms, sites, atom, 2.3)
        assert (abs(bonds).max(axis=1) / np.linalg.norm(bonds, axis=1) > np.cos(np.radians(3))).all()


@pytest.mark.parametrize(
    "atoms",
    [bulk("Ni"), bulk("Fe"), bulk("NiO", "rocksalt", a=4.17), bulk("ZnS", "zincblende", a=5.4)],
    ids=lambda atoms: atoms.get_chemical_formula(),
)
def test_axes_follow_a_cubic_crystal_however_it_is_turned(atoms):
    turned, rotation = rotated(atoms, seed=3)
    overlap = find_sites(turned)[0].axes @ rotation
    assert np.allclose(overlap, overlap.round(), atol=1e-8)


def test_z_follows_a_hexagonal_axis():
    turned, rotation = rotated(bulk("Co"), seed=4)
    for site in find_sites(turned):
        assert abs(site.axes[2] @ rotation[:, 2]) == pytest.approx(1)


def test_axes_stay_put_when_an_atom_moves_a_little():
    atoms, _ = rotated(bulk("Ni", cubic=True), seed=5)
    before = np.array([site.axes for site in find_sites(atoms)])
    atoms.positions[0, 0] += 0.01
    assert np.allclose([site.axes for site in find_sites(atoms, near=before)], before, atol=1e-2)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("POSCAR", "", "neither ASE nor pymatgen"),
        ("POSCAR", "V\n3.0\n1 0 0\n0 1 0\n", "neither ASE nor pymatgen"),
        ("notes.txt", "some words\n", "neither ASE nor pymatgen"),
        ("a.xyz", "1\n\nV 0 0 0\n", "unit cell is missing"),
        ("POSCAR", "V\n3\n1 0 0\n0 1 0\n0 0 1\nV\n2\nDirect\n0 0 0\n1 0 0\n", "atoms 1 and 2"),
        ("POSCAR", "V\n3\n1 0 0\n0 1 0\n0 0 1\nV\n1\nDirect\n0 nan 0\n", "not a finite number"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_structure(tmp_path / name)


def test_missing_disordered_and_foreign_structures_are_refused(tmp_path):
    alloy = Structure(Lattice.cubic(2.87), [{"Fe": 0.5, "Co": 0.5}], [[0, 0, 0]])
    alloy.to(str(tmp_path / "alloy.cif"))
    for source in (alloy, tmp_path / "alloy.cif"):
        with pytest.raises(InputError, match="partly occupied"):
            read_structure(source)
    with pytest.raises(InputError, match="no such structure file"):
        read_structure(tmp_path / "absent.cif")
    with pytest.raises(InputError, match="not int"):
        read_structure(3)
