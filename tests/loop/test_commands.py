"""The loop as people run it: killed and resumed, through files, in parallel, and over volumes."""

import csv
import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from ase import Atoms
from ase.eos import birchmurnaghan
from ase.units import GPa
from hypothesis import given
from hypothesis import strategies as st

from ldag import InputError
from ldag.workflows import LDAG, read_result, run
from ldag.workflows.cli import main
from ldag.workflows.loop import eos


class Stop(Exception):
    pass


def stopping_at(beginning):
    def log(line):
        if " ".join(line.split()).startswith(beginning):
            raise Stop

    return log


def test_a_killed_command_resumes_after_its_last_step(hydrogen, as_files, tmp_path):
    path = as_files(hydrogen(bands=None, window=[-8, 14], density_tolerance=1e-6))
    whole = run(path).to_dict()
    command = ["ldag", "run", "input.toml", "--json", "--output", "result.h5"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("step   2"))
        process.kill()
    assert not (tmp_path / "result.h5").exists()

    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "resuming from result.checkpoint.h5" in done.stderr
    assert not any(line.startswith(("DFT", "step   1", "step   2")) for line in done.stderr.splitlines())
    resumed = json.loads(done.stdout)
    assert resumed["iterations"] <= whole["iterations"] + 1
    assert resumed["energy"] == pytest.approx(whole["energy"], abs=2e-4)
    assert not (tmp_path / "result.checkpoint.h5").exists()


def test_a_checkpoint_serves_plain_dft_too_but_only_its_own_input(hydrogen, tmp_path):
    output, checkpoint, lines = tmp_path / "a.h5", tmp_path / "a.checkpoint.h5", []
    with pytest.raises(Stop):
        run(hydrogen(), output=output, log=stopping_at("DFT 3"))
    kept = shutil.copy(checkpoint, tmp_path / "kept.h5")
    assert run(hydrogen(), output=output, log=lines.append).converged
    assert lines[2].startswith("DFT    4")

    with pytest.raises(InputError, match="another structure or input"):
        run(hydrogen(cutoff=210), restart=kept)
    with pytest.raises(Stop):  # Plain DFT does not depend on U.
        run(hydrogen({"U": 4.0}), restart=kept, output=output, log=stopping_at("step 1"))
    with pytest.raises(InputError, match="another structure or input"):
        run(hydrogen(), restart=checkpoint)
    with pytest.raises(Stop):
        run(hydrogen(), output=output, log=stopping_at("DFT 1"))

    with h5py.File(checkpoint, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="upgrade ldag"):
        run(hydrogen(), output=output)
    checkpoint.write_bytes(kept.read_bytes()[:3000])
    with pytest.raises(InputError, match="remove it"):
        run(hydrogen(), output=output)


def test_a_result_that_cannot_be_written_does_not_cost_the_loop(hydrogen, tmp_path):
    output, lines = tmp_path / "a.h5", []
    with pytest.raises(InputError, match="not an ordinary file"):
        run(hydrogen(), output=output, log=lambda line: output.mkdir(exist_ok=True))
    output.rmdir()
    assert run(hydrogen(), output=output, log=lines.append).converged
    *loop, last = lines
    assert loop[1].startswith("resuming from") and len(loop) <= 4 and last.startswith("forces and stress")
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


def test_a_loop_out_of_steps_exits_1_and_goes_on_when_run_again(
    hydrogen, as_files, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main(["run", str(as_files(hydrogen(max_steps=1)))]) == 1
    assert "has not converged after step 1;" in capsys.readouterr().err
    assert main(["run", str(as_files(hydrogen()))]) == 0
    assert "after step 1" in capsys.readouterr().err


def test_the_loop_through_files_agrees_with_the_loop_in_memory(gpaw, tmp_path):
    assert main(["example", "file-loop", str(tmp_path)]) == 0
    done = subprocess.run([sys.executable, tmp_path / "loop.py"], capture_output=True, text=True, check=True)
    through_files = [float(line.split()[4]) for line in done.stdout.splitlines()]
    in_memory = run(tmp_path / "dft.toml").to_dict()
    assert through_files == pytest.approx([step["free_energy"] for step in in_memory["loop"]], abs=2e-6)
    assert abs(through_files[-1] - through_files[0]) > 1e-3  # The charge has had work to do.


ON_EACH_RANK = """
import json
from ase.io import read
from ldag.workflows import LDAG
from ldag.workflows.cli import main

assert main(["run", "input.toml", "--output", "result.h5"]) == 0

from ldag.workflows.input import read_input
tables, atoms = read_input("input.toml").tables, read("POSCAR")
atoms.calc = LDAG(dft=tables["dft"], shells=tables["shell"])
moments, bands = atoms.get_magnetic_moments(), atoms.calc.result.material.bands
with open(f"rank{bands.comm.rank}.json", "w") as file:
    json.dump({"moments": list(moments), "kpoints": len(bands.weights)}, file)
"""


def test_two_ranks_share_the_k_points_and_match_one(hydrogen, as_files, tmp_path):
    if not find_spec("mpi4py"):  # Importing it would start MPI in this process.
        pytest.skip("needs the extra ldag[mpi]")
    atoms = Atoms("H2", scaled_positions=[(0, 0, 0), (0.5, 0.5, 0.5)], cell=[3.4] * 3, pbc=True)
    options = {
        "structure": atoms,
        "bands": [1, 2],
        "kmesh": [3, 3, 1],
        "spinpol": True,
        "density_tolerance": 3e-3,
    }
    tables = hydrogen({"moment": [1, -1]}, **options)
    as_files(tables)
    atoms.calc = LDAG(dft=tables["dft"], shells=tables["shell"])
    moments, serial = atoms.get_magnetic_moments(), atoms.calc.result
    subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, "-c", ON_EACH_RANK], cwd=tmp_path, check=True, timeout=300
    )

    parallel = read_result(tmp_path / "result.h5")
    assert parallel.to_dict()["energy"] == pytest.approx(serial.to_dict()["energy"], abs=1e-10)
    assert np.linalg.eigvalsh(parallel.density_matrix) == pytest.approx(
        np.linalg.eigvalsh(serial.density_matrix), abs=1e-10
    )
    ranks = [json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in range(2)]
    assert [rank["kpoints"] for rank in ranks] == [1, 2]  # GPAW alone would split the spins of one.
    assert ranks[0]["moments"] == ranks[1]["moments"] == pytest.approx(moments, abs=1e-10)
    assert moments[0] > 0.05


def test_without_gpaw_the_message_says_how_to_get_it(hydrogen, as_files, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "gpaw", None)
    assert main(["run", str(as_files(hydrogen()))]) == 2
    assert "pip install '.[gpaw]'" in capsys.readouterr().err


@given(volume=st.floats(10, 100), modulus=st.floats(5, 400), derivative=st.floats(2, 7))
def test_the_fit_returns_the_parameters_of_an_exact_curve(volume, modulus, derivative):
    volumes = volume * np.linspace(0.93, 1.1, 6)
    found = eos.fit(volumes, birchmurnaghan(volumes, -3.0, modulus * GPa, derivative, volume), shape=2.0)
    assert (found.volume, found.bulk_modulus, found.pressure_derivative) == pytest.approx(
        (volume, modulus, derivative)
    )
    assert found.lattice_constant == pytest.approx(2 * volume ** (1 / 3))


def test_a_rough_or_one_sided_curve_is_doubted():
    volumes = np.linspace(50, 60, 7)
    smooth = birchmurnaghan(volumes, 0.0, 200 * GPa, 4.0, 55.0)

    def doubts(energies):
        return " ".join(eos.doubts("LDA", eos.fit(volumes, energies, 1.0), volumes, energies))

    assert doubts(smooth) == ""
    assert "not smooth" in doubts(smooth + 0.1 * (volumes > 56))
    assert "smaller cell" in doubts(smooth + 0.3 * volumes)


def test_a_change_of_phase_is_pointed_out():
    rows = [(50, "metal", 0.0), (51, "metal", 0.0), (52, "metal", 0.5), (53, "mott", 0.9)]
    points = [{"volume": volume, "phase": phase, "largest_moment": moment} for volume, phase, moment in rows]
    first, second = eos.changes_of_phase([point | {"rank_penalty": 0.0} for point in points])
    assert "from metal to metal with a moment at 52.000" in first
    assert "to mott with a moment at 53.000" in second


def test_eos_finds_that_correlation_expands_the_lattice(hydrogen, as_files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    crystal = Atoms("H", cell=[1.48] * 3, pbc=True)
    path = as_files(
        hydrogen(
            {"U": 8.0}, structure=crystal, cutoff=600, kmesh=[4, 4, 4], density_tolerance=1e-4, smearing=0.5
        )
    )
    assert main(["eos", str(path), "--points", "5", "--range", "0.25", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert 1.4 < result["dft"]["lattice_constant"] < result["gutzwiller"]["lattice_constant"] < 1.55
    with open("eos.csv") as file:
        assert [float(row["free_energy"]) for row in csv.DictReader(file)] == [
            p["free_energy"] for p in result["points"]
        ]
    assert sorted(os.listdir()) == ["POSCAR", "eos.csv", "eos.png", "input.toml"]
    assert main(["eos", str(path), "--points", "3"]) == 2


def test_eos_fits_the_volumes_that_converged(hydrogen, as_files, tmp_path, monkeypatch, capsys):
    """With loops that stand in for the real ones: one is refused, and one ends far off without converging."""
    monkeypatch.chdir(tmp_path)
    done = []

    def solve_crystal(input, atoms, **options):
        done.append(volume := atoms.cell.volume)
        if len(done) == 3:
            raise InputError("too large for memory")
        energy = birchmurnaghan(volume, -3.0, 50 * GPa, 4.0, 14.0) + (len(done) == 5)
        shell = SimpleNamespace(Z=np.ones(1), moment=np.zeros(3), phase="mott" if len(done) == 5 else "metal")
        loop = SimpleNamespace(
            converged=len(done) != 5,
            free_energy=energy,
            solution=SimpleNamespace(shells=[shell], rank_penalty=0.0),
        )
        engine = SimpleNamespace(orbitals=SimpleNamespace(atoms=atoms), grid=(8, 8, 8), cuts_bands=False)
        return SimpleNamespace(loop=loop, engine=engine, dft_free_energy=energy, all_warnings=())

    monkeypatch.setattr(eos, "solve_crystal", solve_crystal)
    assert main(["eos", str(as_files(hydrogen())), "--json"]) == 1
    result = json.loads(capsys.readouterr().out)
    assert (result["gutzwiller"]["volume"], result["gutzwiller"]["bulk_modulus"]) == pytest.approx((14, 50))
    refusal, count = result["warnings"]
    assert "too large for memory" in refusal
    assert "5 of the 7 volumes" in count


def test_a_jump_of_the_moment_is_a_change_of_phase_and_a_steep_rise_is_not():
    def warnings(moments):
        points = [{"phase": "metal", "volume": 10 + i, "largest_moment": m} for i, m in enumerate(moments)]
        return eos.changes_of_phase([point | {"rank_penalty": 0.0} for point in points])

    assert warnings([2.14, 2.17, 2.21, 2.52, 2.55]) == [
        "the moment jumps from 2.21 to 2.52 at 13.000 Å³; fit each side alone"
    ]
    assert warnings([1.0, 1.3, 1.55, 1.75, 1.9]) == warnings([2, 2, 2, 2.05, 2.05]) == []
    assert warnings([2.0]) == warnings([]) == []


def test_the_onset_of_the_rank_penalty_is_pointed_out():
    metal, penalties = {"phase": "metal", "largest_moment": 0}, [0.0, 0.0, 3e-4, 4e-4]
    (warning,) = eos.changes_of_phase(
        [metal | {"volume": 26 + i, "rank_penalty": P} for i, P in enumerate(penalties)]
    )
    assert "rank_penalty comes or goes at 28.000" in warning
