"""The standard path is the same line through the same crystal, however its cell is written."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ldag.interfaces.material import Crystal
from ldag.interfaces.material.supercell import repeat_crystal
from ldag.interfaces.structures.kpath import standard_path

ORIGIN = np.zeros((1, 3))
HEXAGON = np.array([[3, 0, 0], [-1.5, 1.5 * np.sqrt(3), 0], [0, 0, 5]])
CRYSTALS = {
    "fcc": Crystal(1.8 * (1 - np.eye(3)), ("Ni",), ORIGIN),
    "bcc": Crystal(1.4 * (1 - 2 * np.eye(3)), (), np.zeros((0, 3))),
    "hcp": Crystal(HEXAGON, ("Co", "Co"), np.array([[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]])),
    "rhombohedral": Crystal(1 + 2.5 * np.eye(3), ("Bi",), ORIGIN),
    "tetragonal atoms in a cube": Crystal(4 * np.eye(3), ("Cu1", "O"), np.array([[0, 0, 0], [0.5, 0, 0]])),
    "body-centred tetragonal": Crystal((1 - 2 * np.eye(3)) * [1.9, 1.9, 6.3], ("Ru",), ORIGIN),
    "base-centred orthorhombic": Crystal(
        np.array([[1.4, -2.9, 0], [1.4, 2.9, 0], [0, 0, 4.9]]), ("U",), ORIGIN
    ),
    "monoclinic": Crystal(np.array([[3, 0, 0], [0, 4, 0], [0, 1, 5.0]]), ("Pu",), ORIGIN),
}
SETTINGS = [
    np.eye(3),
    [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
    [[1, 1, 0], [0, 1, 0], [1, 0, -1]],
    np.diag([2, 1, 1]),
]


def band(crystal, path):
    """Σ exp(−r) cos k·r over all bonds, per atom: it has the crystal's symmetry and knows of no cell."""
    positions = crystal.positions if crystal.elements else ORIGIN
    cells = np.indices((25, 25, 25)).reshape(3, -1).T - 12
    bonds = ((positions[:, None] - positions).reshape(-1, 1, 3) + cells).reshape(-1, 3)
    lengths = np.linalg.norm(bonds @ crystal.cell, axis=1)
    near, corners = lengths < 6.95, path.kpoints[[bool(label) for label in path.labels]]
    return np.cos(2 * np.pi * corners @ bonds[near].T) @ np.exp(-lengths[near]) / len(positions)


@pytest.mark.parametrize("name", CRYSTALS)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000), setting=st.sampled_from(SETTINGS[::-1]))
def test_the_path_does_not_depend_on_the_setting(name, seed, setting):
    crystal = CRYSTALS[name]
    filled = crystal if crystal.elements else Crystal(crystal.cell, ("Fe",), ORIGIN)
    other = repeat_crystal(filled, np.array(setting, int))
    other = Crystal(
        other.cell @ Rotation.random(random_state=seed).as_matrix(), other.elements, other.positions
    )
    path, again = standard_path(crystal), standard_path(other)
    assert again.labels == path.labels
    assert again.distances == pytest.approx(path.distances)
    assert band(other, again) == pytest.approx(band(crystal, path), abs=1e-9)


def test_the_points_of_fcc_lie_where_the_textbooks_have_them():
    path = standard_path(CRYSTALS["fcc"], "Γ-X-W|LK")
    cartesian = np.sort(np.abs(path.kpoints @ np.linalg.inv(path.cell).T * 3.6), axis=1)
    found = {
        label: point.round(9).tolist() for label, point in zip(path.labels, cartesian, strict=True) if label
    }
    assert found == {"G": [0, 0, 0], "X": [0, 0, 1], "W": [0, 0.5, 1], "L": [0.5] * 3, "K": [0, 0.75, 0.75]}


def test_z_lies_along_the_axis_of_the_atoms_and_not_of_the_lattice():
    path = standard_path(CRYSTALS["tetragonal atoms in a cube"], "GZ")
    assert np.abs(path.kpoints[-1]) == pytest.approx([0.5, 0, 0])
