"""Reading the input file, and refusing a bad one with a message that names the fault."""

import re

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldag import InputError
from ldag.workflows.input import TABLES, read_input
from ldag.workflows.problem import build_problem

CLEAN = """\
# Two bands, 3.84 Å apart
[bands]
model = "cubic"
kmesh = [4, 4, 4]
levels = [0.25, -0.25]
electrons = 2.0
smearing = 0.05

[[shell]]
orbitals = [1, 2]
interaction = "kanamori"
U = 5.0
J = 0.5
double_counting = "fll"

[solver]
method = "newton"
"""

SAVED_AS = {
    "windows": CLEAN.replace("\n", "\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "notepad's unicode": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "capitals": re.sub('".*"', lambda match: match[0].upper(), CLEAN).encode(),
    "5 for 5.0": CLEAN.replace("5.0", "5").replace("2.0", "2").encode(),
    "4.0 for 4": CLEAN.replace("[4, 4, 4]", "[4.0, 4.0, 4.0]").replace("[1, 2]", "[1.0, 2.0]").encode(),
    "no-break spaces": CLEAN.replace(" = ", "\xa0=\xa0").encode(),
    "single brackets": CLEAN.replace("[[shell]]", "[shell]").encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_means_the_same_however_it_was_saved(form, tmp_path):
    (tmp_path / "input.toml").write_bytes(SAVED_AS[form])
    input = read_input(tmp_path / "input.toml")
    bands, (shell,) = input.bands, input.shells
    assert repr((bands.model, bands.kmesh, bands.electrons)) == "('cubic', (4, 4, 4), 2.0)"
    assert repr((shell.orbitals, shell.interaction, shell.U, shell.J)) == "((0, 1), 'kanamori', 5.0, 0.5)"
    assert (shell.double_counting, input.solver) == ("fll", {"method": "newton"})
    assert bands.levels.tolist() == [[0.25, 0], [0, -0.25]]


def test_paths_start_from_the_input_file_and_may_use_backslashes(srvo3):
    outer = srvo3.parents[1] / "outer" / "input.toml"
    outer.parent.mkdir()
    outer.write_text(srvo3.read_text().replace('"srvo3_t2g"', r"'..\srvo3\srvo3_t2g'"))
    assert build_problem(read_input(outer)).bands.eigenvalues.shape == (1, 216, 3)


SECOND_SHELL = '[[shell]]\norbitals = [2]\ninteraction = "kanamori"\nU = 1\n[solver]'


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("smearing", "smering", "unknown key 'smering'; did you mean 'smearing'"),
        ("U =", "u =", "did you mean 'U'"),
        ("[[shell]]", "[[shells]]", "did you mean 'shell'"),
        ("J = 0.5", "J = 0.5\nansatz = 'full'", "belongs in [solver]"),
        ('"kanamori"', '"kanamory"', "did you mean 'kanamori'"),
        ("U = 5.0", "", "set U (eV)"),
        ("J = 0.5", "", "set J (eV)"),
        ("electrons = 2.0", "electrons = 4.5", "electrons is 4.5"),
        ("electrons = 2.0", "electrons = -1", "electrons = -1"),
        ("[1, 2]", "[1, 3]", "orbitals lists 3"),
        ("[1, 2]", "[0, 1]", "orbitals = [0, 1]"),
        ("[1, 2]", "[1, 1]", "each orbital once"),
        ("[1, 2]", "[1, 1.5]", "whole number"),
        ("[1, 2]", '"eg"', "a model has no atoms"),
        ("[solver]", SECOND_SHELL, "[[shell]] 2: orbital 2 is in [[shell]] 1 too"),
        ("U = 5.0", "U = nan", "U = nan must be a finite number"),
        ("U = 5.0", "U = 1e300", "U = 1e+300"),
        ("U = 5.0", "U = true", "U = True must be a number"),
        ("U = 5.0", "U = 5,0", "line 12"),
        ("U = 5.0", "U = 5.0 eV", "leave the unit out"),
        ("U = 5.0", "U = 5.", "write numbers as 5.0"),
        ("U = 5.0", "U = 5.0\nU = 4.0", "give each key and table once"),
        ('"fll"', "fll", "put text in quotes"),
        ('"fll"', "“fll”", "straight quotes"),
        ('"fll"', '"nominal"', "nominal_electrons is missing"),
        ("J = 0.5", "J = 0.5\nnominal_electrons = 1", 'needs double_counting = "nominal"'),
        ('"kanamori"', '"slater"\nU_prime = 1', "U_prime does not go with"),
        ("J = 0.5", "J = 0.5\nmoment = [0, 0, 1]", "[[x, y, z]]"),
        ("[0.25, -0.25]", "[0.25, inf]", "levels"),
        ("[0.25, -0.25]", "[[0, 1], [0.5, 0]]", "must be Hermitian"),
        ("[0.25, -0.25]", '[[0, "1j"], ["1j", 0]]', "must be Hermitian"),
        ("[0.25, -0.25]", "[[0, 1], [1]]", "a square matrix"),
        ("[4, 4, 4]", "[4, 4]", "kmesh = [4, 4]"),
        ("[4, 4, 4]", "[5000, 5000, 5000]", "memory limit of 4 GB"),
        ("0.05", "-0.05", "smearing = -0.05"),
        ('model = "cubic"', 'model = "cubic"\nhdf5 = "a.h5"', "not hdf5 and model"),
        ('"cubic"', '"bethe"', "the Bethe lattice has no k-points"),
        ("smearing", "supercell = [[1, 0, 0], [1, 0, 0], [0, 0, 1]]\nsmearing", "independent"),
        ('method = "newton"', 'symmetry = "cubbic"', "symmetry"),
        ('"newton"\n', '"new', "line 17"),
        (CLEAN, "", "is empty"),
        (CLEAN, CLEAN[: CLEAN.index("[[")], "add a [[shell]] table"),
    ],
    ids=lambda value: re.sub(r"\W+", " ", value)[:24],
)
def test_bad_input_exits_2_and_names_the_fault(old, new, expected, ldag_command, tmp_path):
    assert old in CLEAN
    (tmp_path / "bad.toml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    outcome = ldag_command("run", "bad.toml", "--json", "--output", "result.h5")
    assert (outcome.status, outcome.out) == (2, "")
    message = outcome.err.splitlines()[-1]
    assert message.startswith("ldag: error: bad.toml")
    assert expected in message
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]


@pytest.mark.parametrize("name", ["missing.toml", ".", "data.h5"])
def test_something_that_is_no_input_file_is_refused(name, ldag_command):
    h5py.File("data.h5", "w").close()
    outcome = ldag_command("run", name)
    assert outcome.status == 2
    assert outcome.err.startswith(f"ldag: error: {name}")


@pytest.mark.parametrize("ending", [".eig", "_u.mat"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_truncated_or_empty_data_file_is_named(ending, kept, srvo3, ldag_command):
    file = srvo3.with_name(f"srvo3_t2g{ending}")
    content = file.read_bytes()
    file.write_bytes(content[: int(kept * len(content))])
    outcome = ldag_command("run", srvo3)
    assert outcome.status == 2
    assert file.name in outcome.err


@pytest.mark.parametrize(
    ("eigenvalue", "projector", "expected"), [(np.nan, 1.0, "eigenvalues"), (0.0, 0.7, "orthonormal")]
)
def test_bad_numbers_in_an_hdf5_file_are_named(eigenvalue, projector, expected, ldag_command, tmp_path):
    with h5py.File("bands.h5", "w") as file:
        file["eigenvalues"] = np.array([-1, eigenvalue, 1]).reshape(1, 3, 1)
        file["projectors"] = np.full((1, 3, 1, 1), projector)
        file["weights"] = np.full(3, 1 / 3)
        file.attrs["electrons"] = 1.0
    text = (
        '[bands]\nhdf5 = "bands.h5"\nsmearing = 0.1\n[[shell]]\norbitals = [1]\ninteraction = "slater"\nU = 1'
    )
    (tmp_path / "input.toml").write_text(text)
    outcome = ldag_command("run", "input.toml")
    assert outcome.status == 2
    assert "bands.h5" in outcome.err
    assert expected in outcome.err


WORDS = st.sampled_from(["", "t2g", "d", "dxy", "cubic", "slater", "tensor", "nominal", "1j", "\0"])
NUMBERS = st.integers(-2, 4) | st.floats() | st.sampled_from([10**30, 10**400, 1e14])
VALUES = st.recursive(
    WORDS | NUMBERS | st.booleans(), lambda inner: st.lists(inner, max_size=3), max_leaves=9
)
PLACES = st.sampled_from([(table, key) for table in ("bands", "shell", "solver") for key in TABLES[table]])


@settings(max_examples=400)
@given(st.dictionaries(PLACES, VALUES, min_size=1, max_size=2))
def test_any_value_under_any_key_gives_a_problem_or_a_refusal(model, changes):
    tables = model(2, bands={"model": "cubic", "kmesh": [2, 2, 2], "smearing": 0.1})
    for (table, key), value in changes.items():
        (tables["shell"][0] if table == "shell" else tables[table])[key] = value
    try:
        problem = build_problem(read_input(tables))
    except InputError as error:
        assert str(error).startswith("the input: ")
    else:
        assert np.isfinite(problem.shells[0].interaction.tensor).all()
