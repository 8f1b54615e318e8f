"""A result file serves as `hdf5` input."""

import lzma
from pathlib import Path

import h5py
import pytest

from ldag import InputError
from ldag.workflows import read_result, run, sweep

LOOP = Path(__file__).parents[1] / "release/files/loop.h5.xz"


def on_bands_of(path):
    earlier = read_result(path)
    bands = {"hdf5": str(path), "smearing": earlier.input.smearing}
    return earlier, {"bands": bands, "shell": earlier.input.tables["shell"]}


def test_a_loops_bands_give_its_solution_and_a_scan_of_u():
    loop, tables = on_bands_of(LOOP)
    again = run(tables)
    assert again.warnings == []
    assert pytest.approx(loop.solution.shells[0].Z, abs=1e-6) == again.solution.shells[0].Z
    free, same = (point.smallest_Z for point in sweep(tables, "U", [0.0, 5.0]).points)
    assert [free, same] == pytest.approx([1, loop.solution.shells[0].Z.item()], abs=1e-6)


def test_one_shots_bands_give_its_density_matrix(srvo3, ldag_command):
    run(srvo3, output="first.h5")
    first, tables = on_bands_of("first.h5")
    assert run(tables).density_matrix == pytest.approx(first.density_matrix, abs=1e-4)
    with pytest.raises(InputError, match="would be overwritten"):
        run(tables, output="first.h5")
    assert ldag_command("init", "first.h5").status == 0


def test_bands_of_an_unconverged_loop_are_pointed_out(tmp_path):
    (path := tmp_path / "loop.h5").write_bytes(lzma.decompress(LOOP.read_bytes()))
    with h5py.File(path, "r+") as file:
        file["converged"][()] = False
    assert "did not converge" in run(on_bands_of(path)[1]).warnings[0]


def test_a_model_without_kpoints_is_refused(model, tmp_path):
    run(model(), output=tmp_path / "bethe.h5")
    with pytest.raises(InputError, match="is the result of a model without k-points"):
        run({"bands": {"hdf5": tmp_path / "bethe.h5", "smearing": 0.1}, "shell": model()["shell"]})
