"""Programs written against version 0.1.0 keep working, and the files that it stored open whole."""

import csv
import json
import lzma
import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest

from ldag.interfaces import read_hdf5
from ldag.workflows import read_result, run
from ldag.workflows.cli import main

HERE = Path(__file__).parent
RECORD = runpy.run_path(str(HERE / "record.py"))
RELEASED = json.loads((HERE / "files/surface.json").read_text())
ONE_SHOT = ["metal", "spinors", "coexisting"]


@pytest.fixture(scope="module")
def today():
    return RECORD["surface"]()


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Makes a folder with the release's files the current one."""
    for path in (HERE / "files").iterdir():
        data = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
        (tmp_path / path.name.removesuffix(".xz")).write_bytes(data)
    monkeypatch.chdir(tmp_path)


def broken_calls(old, new):
    """The parameters for which a call that fitted `old` would fail on `new`, or mean something else."""
    old, places = [p for p in old if not p[0].startswith("_")], {p[0]: i for i, p in enumerate(new)}
    broken = []
    for place, (name, kind, default) in enumerate(old):
        if name not in places:
            broken.append(name)
            continue
        _, new_kind, new_default = new[places[name]]
        moved = kind.startswith("POSITIONAL") and (places[name], new_kind) != (place, kind)
        if moved or default not in (None, new_default):
            broken.append(name)
    known = {name for name, _, _ in old}
    added = [p for p in new if p[0] not in known and not p[0].startswith("_") and "VAR" not in p[1]]
    return broken + [name for name, _, default in added if default is None]


def leaves(tree, path=""):
    if isinstance(tree, dict | list):
        for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(value, f"{path}/{key}")
    else:
        yield path, tree


def released_json(name):
    return json.loads(Path(f"{name}.json").read_text())


def assert_same_answer(result, name, tolerance):
    new, old = dict(leaves(result.to_dict())), dict(leaves(released_json(name)))
    of_the_path = ("/iterations", "/residual", "/warnings", "/loop")
    old = {key: value for key, value in old.items() if not key.startswith(of_the_path)}
    for key, value in old.items():
        close = pytest.approx(value, abs=tolerance, rel=tolerance) if isinstance(value, float) else value
        assert new[key] == close, key


def test_removed_moved_and_changed_parameters_are_seen():
    old = RECORD["parameters"](lambda a, b=1, *, c=2: 0)
    for function, broken in [
        (lambda a, b=1, d=0, *, e=0, c=2: 0, []),
        (lambda a, d=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=3: 0, ["c"]),
        (lambda a, b=1, *, d: 0, ["c", "d"]),
    ]:
        assert broken_calls(old, RECORD["parameters"](function)) == broken


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_public_name_takes_the_same_calls(name, today):
    old, new = RELEASED["names"][name], today["names"][name]
    assert broken_calls(old["parameters"], new["parameters"]) == []
    for member, parameters in old.get("members", {}).items():
        assert member in new["members"]
        if parameters:
            assert broken_calls(parameters, new["members"][member]) == [], member


def test_input_keys_stay(today):
    for table, keys in RELEASED["keys"].items():
        assert set(keys) <= set(today["keys"][table])


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_flags_stay(command, today):
    old, new = RELEASED["commands"][command], today["commands"][command]
    for flag, action in old.items():
        assert set(action["choices"]) <= set(new[flag]["choices"])
        assert (new[flag]["default"], new[flag]["nargs"]) == (action["default"], action["nargs"]), flag
    required = {flag for flag, action in new.items() if action["required"]}
    assert required <= {flag for flag, action in old.items() if action["required"]}


@pytest.mark.parametrize("name", [*ONE_SHOT, "loop"])
def test_a_result_opens_whole(name, stored):
    result = read_result(f"{name}.h5")
    assert dict(leaves(released_json(name))).items() <= dict(leaves(result.to_dict())).items()
    assert result.input.text == Path(f"{name}.toml").read_text()
    (shell,) = result.solution.shells
    with h5py.File(f"{name}.h5") as file:
        for matrix in ("R", "levels", "crystal_field", "density", "quasiparticle_density"):
            assert np.array_equal(getattr(shell, matrix), file[f"shells/1/{matrix}"])
        assert [level.weight for level in shell.multiplets] == list(file["shells/1/multiplets/weight"])
        if name != "coexisting":
            assert result.density_matrix == pytest.approx(file["density_matrix"][()], abs=1e-12)
            assert np.array_equal(result.material.bands.eigenvalues, file["bands/eigenvalues"])


def test_bands_open_whole(stored):
    material = read_hdf5("bands.h5")
    with h5py.File("bands.h5") as file:
        assert np.array_equal(material.bands.eigenvalues, file["eigenvalues"])
        assert material.bands.projectors == pytest.approx(file["projectors"][()], abs=1e-12)
        assert np.array_equal(material.crystal.cell, file["crystal/cell"])
        assert np.array_equal(material.hopping.blocks, file["hopping/blocks"])
    assert material.bands.electrons == 1
    assert [site.columns for site in material.select("V", "t2g")] == [(0, 1, 2)]


@pytest.mark.parametrize("name", ONE_SHOT)
def test_an_input_keeps_its_keys_and_numbers_and_its_result_restarts(name, stored):
    fresh, restarted = run(f"{name}.toml"), run(f"{name}.toml", restart=f"{name}.h5")
    assert_same_answer(fresh, name, 1e-6)
    assert restarted.solution.energy.total == pytest.approx(fresh.solution.energy.total, abs=1e-8)
    assert restarted.solution.iterations < fresh.solution.iterations


@pytest.mark.parametrize("name", [*ONE_SHOT, "loop"])
def test_a_result_plots(name, stored):
    assert main(["plot", f"{name}.h5"]) == 0
    assert list(Path().glob("**/*dos*.png"))


def test_a_killed_loop_resumes(stored):
    pytest.importorskip("gpaw")
    lines = []
    result = run("loop.toml", restart="killed.checkpoint.h5", log=lines.append)
    assert any(line.startswith("resuming") for line in lines)
    assert result.to_dict()["loop"][0]["free_energy"] == released_json("loop")["loop"][0]["free_energy"]
    assert_same_answer(result, "loop", 1e-3)


def test_a_sweep_goes_on_from_its_journal(stored):
    def table(name):
        with open(name, encoding="utf-8") as file:
            return list(csv.DictReader(file))

    (journal,) = Path().glob("killed*journal*")
    # A mark that solving the point again would remove.
    journal.write_text(journal.read_text().replace('"iterations": ', '"iterations": 1000', 1))
    assert main([*RECORD["SWEEP"], "--output", "killed.csv"]) == 0
    assert table("killed.csv")[0]["iterations"].startswith("1000")
    for old, new in zip(table("sweep.csv"), table("killed.csv"), strict=True):
        assert set(old) <= set(new)
        for key in ("U", "total_energy", "shell1_Z1", "shell1_spin_squared"):
            assert float(new[key]) == pytest.approx(float(old[key]), abs=1e-6)
