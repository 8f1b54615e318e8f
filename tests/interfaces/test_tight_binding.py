"""Fourier transforms and supercells, against sums written out in full."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ldag.cells import cells_in
from ldag.interfaces import read_wannier90
from ldag.interfaces.material.supercell import repeat_hopping
from ldag.interfaces.material.tight_binding import TightBinding, mesh_points

from .samples import CELL, bloch, hamiltonian_of, mesh, random_hoppings

HOPPINGS = random_hoppings(2)
MODEL = TightBinding(np.array(list(HOPPINGS)), np.array([list(HOPPINGS.values())], complex))
POINTS = np.random.default_rng(0).random((5, 3))
EXAMPLES = Path(__file__).parents[2] / "workflows" / "examples"


@settings(max_examples=40)
@given(st.tuples(*[st.integers(1, 5)] * 3), st.data())
def test_any_share_of_any_mesh(divisions, data):
    points = mesh(*divisions)
    start = data.draw(st.integers(0, len(points) - 1))
    share = range(start, data.draw(st.integers(start + 1, len(points))))
    np.testing.assert_allclose(mesh_points(divisions, share), points[share])
    np.testing.assert_allclose(MODEL.on_mesh(divisions, share)[0], bloch(HOPPINGS, points[share]), atol=1e-12)


@pytest.mark.parametrize("shift", [0.0, 0.125])
def test_a_shuffled_mesh_gives_back_the_hoppings(shift):
    points = np.random.default_rng(1).permutation(mesh(4, 5, 3) + shift - 0.5)
    found = TightBinding.from_mesh(points, bloch(HOPPINGS, points)[None], CELL)
    np.testing.assert_allclose(found.on(POINTS)[0], bloch(HOPPINGS, POINTS), atol=1e-12)
    assert TightBinding.from_mesh(points[1:], bloch(HOPPINGS, points[1:])[None], CELL) is None


@settings(max_examples=40)
@given(st.lists(st.integers(-2, 2), min_size=9, max_size=9))
def test_a_supercell_folds_the_bands(entries):
    matrix = np.reshape(entries, (3, 3))
    assume(0.5 < abs(np.linalg.det(matrix)) < 12)
    repeated, cells, k = repeat_hopping(MODEL, matrix, None), cells_in(matrix), POINTS[0]
    # A Bloch wave of the small cell is an eigenstate of the large one.
    energies, vectors = np.linalg.eigh(bloch(HOPPINGS, [k])[0])
    waves = np.kron(np.exp(2j * np.pi * cells @ k)[:, None], vectors)
    assert len(cells) == round(abs(np.linalg.det(matrix)))
    np.testing.assert_allclose(repeated.on(matrix @ k)[0, 0] @ waves, waves * energies, atol=1e-12)


@pytest.mark.parametrize(("example", "name"), [("srvo3", "srvo3_t2g"), ("nickel", "ni_spd")])
def test_the_transform_of_the_dft_mesh_is_wannier90s_interpolation(example, name):
    material = read_wannier90(EXAMPLES / example / name, electrons=1)
    found = TightBinding.from_mesh(material.bands.kpoints, hamiltonian_of(material), material.crystal.cell)
    np.testing.assert_allclose(found.on(POINTS), material.hopping.on(POINTS), atol=1e-4)


def test_bonds_between_atoms_need_the_centres(shared):
    material = read_wannier90(shared / "data/wannier90/srvo3_dp", electrons=25)
    crystal, expected = material.crystal, material.hopping.on(POINTS)
    centres = np.repeat(crystal.positions[1:] @ crystal.cell, [5, 3, 3, 3], axis=0)
    arguments = material.bands.kpoints, hamiltonian_of(material), crystal.cell
    np.testing.assert_allclose(TightBinding.from_mesh(*arguments, centres).on(POINTS), expected, atol=1e-4)
    assert np.abs(TightBinding.from_mesh(*arguments).on(POINTS) - expected).max() > 1e-2
