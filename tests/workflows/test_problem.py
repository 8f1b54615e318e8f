"""The shells that an input describes."""

import numpy as np
import pytest

import ldag
from ldag import InputError
from ldag.atom.harmonics import harmonics
from ldag.workflows import run
from ldag.workflows.input import read_input
from ldag.workflows.problem import build_problem

TWO_SITES = {
    "model": "cubic",
    "kmesh": [2, 2, 2],
    "smearing": 0.1,
    "supercell": [[0, 1, 1], [1, 0, 1], [1, 1, 0]],
}


def shells_of(tables):
    return build_problem(read_input(tables)).shells


def on_srvo3(srvo3, bands=(), **shell):
    return {
        "bands": {"wannier90": srvo3.with_name("srvo3_t2g"), "electrons": 1, "smearing": 0.1, **dict(bands)},
        "shell": [{"interaction": "slater", "U": 4, "J": 0.6} | shell],
    }


def test_listed_orbitals_take_their_harmonics_from_the_labels(srvo3):
    (shell,) = shells_of(on_srvo3(srvo3, orbitals=[3, 1, 2], spin_orbit=0.1))
    assert np.allclose(shell.orbital_shapes(), harmonics(["dxy", "dxz", "dyz"]))


@pytest.mark.parametrize(("size", "name"), [(1, "s"), (2, "eg"), (5, "d"), (7, "f")])
def test_the_number_of_unlabelled_orbitals_says_what_they_are(size, name, model):
    (shell,) = shells_of(model(size, interaction="slater", J=0.5))
    assert np.allclose(shell.interaction.tensor, ldag.slater(name, 2.0, 0.5).tensor)


@pytest.mark.parametrize("needs", [{"interaction": "slater"}, {"spin_orbit": 0.1}])
def test_three_unlabelled_orbitals_are_never_guessed_in_silence(needs, model):
    if "spin_orbit" in needs:
        with pytest.raises(InputError, match='harmonics = "t2g"'):
            shells_of(model(3, **needs))
    else:
        assumed, named = (run(model(3, J=0.3, **needs, **key)) for key in ({}, {"harmonics": "t2g"}))
        assert "taken as t2g" in assumed.warnings[0] and not named.warnings
        assert assumed.solution.energy == named.solution.energy
    for name in ("t2g", "p"):
        (shell,) = shells_of(model(3, harmonics=name.upper(), **needs))
        assert np.allclose(shell.orbital_shapes(), harmonics(name))


def test_a_list_of_moments_runs_over_the_sites_even_if_there_are_three(srvo3):
    bands = {"kmesh": [1, 2, 2], "supercell": [3, 1, 1]}
    for given, expected in [
        (0.5, [0.5, 0.5, 0.5]),
        ([1, 0, -1], [1, 0, -1]),
        ([[1, 0, -1]], [(1, 0, -1)] * 3),
        ([[1, 0, 0], [0, 1, 0], 1], [(1, 0, 0), (0, 1, 0), 1]),
    ]:
        shells = shells_of(on_srvo3(srvo3, bands, atom="v", orbitals="T2G", moment=given))
        assert [shell.moment for shell in shells] == expected
        assert [shell.orbitals for shell in shells] == [(0, 1, 2), (3, 4, 5), (6, 7, 8)]


def test_shells_of_the_first_cell_repeat_through_a_supercell(model):
    once = model(2, bands=TWO_SITES, moment=[0.5, -0.5])
    each = model(2, bands=TWO_SITES, moment=0.5)
    each["shell"].append(each["shell"][0] | {"orbitals": [3, 4], "moment": -0.5})
    for tables in (once, each):
        assert [(shell.orbitals, shell.moment) for shell in shells_of(tables)] == [
            ((0, 1), 0.5),
            ((2, 3), -0.5),
        ]


def test_a_model_has_no_double_counting_unless_asked_and_a_material_has_fll(model, srvo3):
    assert shells_of(model())[0].double_counting == "none"
    assert shells_of(on_srvo3(srvo3, orbitals=[1, 2, 3]))[0].double_counting == "fll"


def with_tensor(model, tensor):
    return model(2, interaction="tensor", tensor=tensor, U=None, J=None)


def test_a_tensor_comes_from_numpy_from_text_or_from_an_array(model, tmp_path):
    turn = np.array([[0.6, 0.8j], [0.8j, 0.6]]) @ np.diag([1, np.exp(0.3j)])
    expected = ldag.kanamori(2, 3.0, 0.4).rotated(turn)
    np.save(tmp_path / "u.npy", expected.tensor)
    lines = [
        f"{a + 1} {b + 1} {c + 1} {d + 1} {v.real} {v.imag}"
        for (a, b, c, d), v in np.ndenumerate(expected.tensor)
    ]
    (tmp_path / "u.dat").write_text("# a b c d Re Im\n" + "\n".join(lines) + "\n")
    for source in (tmp_path / "u.npy", tmp_path / "u.dat", expected.tensor):
        (shell,) = shells_of(with_tensor(model, source))
        assert np.allclose(shell.interaction.tensor, expected.tensor, atol=1e-14)
        assert shell.interaction.average_U == pytest.approx((3.0 + 2.2) / 2)


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("u.dat", "", "empty"),
        ("u.dat", "0 0 0 0 3.0\n", "line 1: the four indices must be whole numbers from 1 to 2"),
        ("u.dat", "1 1 1 1 3.0\n1 2 1\n", "line 2"),
        ("u.dat", "1 1 1 1 3.0\n1 1 1 1 2.0\n", "given before"),
        ("u.dat", "1 2 1 2 3.0\n", "list both"),
        ("u.dat", "1 1 2 2 0.5\n", "not Hermitian"),
        ("u.npy", "1 1 1 1 3.0\n", "not a NumPy array"),
    ],
)
def test_a_bad_tensor_file_is_refused(name, content, expected, model, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=expected):
        shells_of(with_tensor(model, tmp_path / name))
