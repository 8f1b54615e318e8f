"""A full disk, a read-only file, the memory limit and absurd input end in one line, and nothing is lost."""

import gzip
import shutil
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest

from ldag import InputError, cubic, memory
from ldag.interfaces import read_hdf5, read_wannier90
from ldag.workflows import read_result, run, sweep
from ldag.workflows.input import read_input
from ldag.workflows.loop.checkpoint import Checkpoint, read_checkpoint, write_checkpoint

MODEL = """
[bands]
model = "cubic"
electrons = 1
kmesh = [6, 6, 6]
smearing = 0.1
[[shell]]
orbitals = [1]
interaction = "kanamori"
U = 1
"""
# To a process, a limit on the size of its files is a disk that fills up.
WITH_ROOM = """
import resource, sys
import matplotlib.figure
from ldag.workflows.cli import main
sys.dont_write_bytecode = True
for room in sys.argv[1].split(","):
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(room), resource.RLIM_INFINITY))
    status = main(sys.argv[2:])
sys.exit(status)
"""


@pytest.fixture
def solved(ldag_command, tmp_path):
    (tmp_path / "input.toml").write_text(MODEL)
    assert ldag_command("run", "input.toml", "--output", "result.h5").status == 0
    return tmp_path / "result.h5"


def with_room(sizes, *words, stdout=subprocess.PIPE):
    pytest.importorskip("resource")
    command = [sys.executable, "-c", WITH_ROOM, ",".join(map(str, sizes)), *words]
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_full_disk_leaves_the_earlier_result(solved, tmp_path):
    before, size = contents(tmp_path), solved.stat().st_size
    sizes = [0, 100, *range(3000, size, size // 6), size - 1]
    outcome = with_room(sizes, "run", "input.toml", "--output", "result.h5")
    assert outcome.returncode == 2 and "Traceback" not in outcome.stderr
    assert outcome.stderr.count("result.h5: cannot be written: File too large; make room") == len(sizes)
    assert contents(tmp_path) == before
    assert outcome.stdout.count("Converged in") == len(sizes)


def test_a_sweep_goes_on_once_there_is_room(solved, ldag_command, tmp_path):
    words = ["sweep", "input.toml", "U", "0", "1", "--points", "5"]
    assert "sweep.journal: cannot be written" in with_room([4000], *words).stderr
    outcome = ldag_command(*words)
    assert outcome.status == 0 and "Resuming" in outcome.err
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 6


def test_an_example_can_be_written_again_once_there_is_room(ldag_command):
    assert with_room([2000], "example", "srvo3", "folder").returncode == 2
    assert ldag_command("example", "srvo3", "folder").status == 0


def test_a_full_disk_under_standard_output(solved, tmp_path):
    with open(tmp_path / "printed", "w") as file:
        outcome = with_room([10], "run", "input.toml", "--json", stdout=file)
    assert outcome.returncode == 2
    assert outcome.stderr.splitlines()[-1].startswith("ldag: error: the output: cannot be written")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("result.h5", ["run", "input.toml", "--output", "result.h5"]),
        ("result.dos.png", ["plot", "result.h5"]),
        ("sweep.png", ["sweep", "input.toml", "U", 0, 1]),
    ],
)
def test_a_read_only_file_is_kept(solved, ldag_command, tmp_path, name, words):
    path = tmp_path / name
    path.write_bytes(kept := solved.read_bytes() + b"kept")
    path.chmod(0o444)
    outcome = ldag_command(*words)
    assert (outcome.status, path.read_bytes()) == (2, kept)
    assert outcome.err.startswith(f"ldag: error: {name}: is read-only")


@pytest.mark.parametrize(
    "entry", ["json", "density_matrix", "start/1/R", "shells/1/multiplets/weight", "bands/projectors"]
)
def test_a_small_result_cannot_claim_a_huge_array(solved, entry):
    with h5py.File(solved, "r+") as file:
        del file[entry]
        file.create_dataset(entry, (1, 10**5, 10**4, 10**4), float, chunks=(1, 1, 10, 10))
    with pytest.raises(memory.TooLargeError, match=f"result.h5: {entry} needs"):
        read_result(solved)


def test_a_restart_is_read_within_the_limit_of_the_input(solved, model):
    with h5py.File(solved, "r+") as file:
        del file["start/1/R"]
        file.create_dataset("start/1/R", (1, 2000, 2000), float, chunks=(1, 10, 10))
    with pytest.raises(memory.TooLargeError, match="start/1/R needs"):
        run(model(solver={"memory_limit": 0.01}), restart=solved)


def test_a_sound_result_opens_whatever_its_size(solved, monkeypatch):
    monkeypatch.setattr(memory, "DEFAULT_LIMIT", 1000)
    assert read_result(solved).density_matrix.shape == (1, 216, 1, 1)


def test_the_arrays_of_a_file_share_the_limit(model, tmp_path):
    run(model(bands={"model": "cubic", "kmesh": [10] * 3, "smearing": 0.1}), output=tmp_path / "a.h5")
    kpoints = 4 * 8 * 3 * 1000  # the largest array, with its copies
    with pytest.raises(InputError, match="bands/kpoints needs"):
        read_hdf5(tmp_path / "a.h5", memory_limit=1.1 * kpoints)
    assert len(read_hdf5(tmp_path / "a.h5", memory_limit=2 * kpoints).bands.weights) == 1000


def test_a_compressed_file_is_not_unpacked_beyond_the_limit(solved, tmp_path):
    with gzip.open(tmp_path / "a.h5.gz", "wb") as packed, solved.open("rb") as file:
        shutil.copyfileobj(file, packed)
        packed.write(bytes(3 * 2**20))
    assert read_result(tmp_path / "a.h5.gz").converged
    with pytest.raises(InputError, match="unpacking it needs"):
        read_hdf5(tmp_path / "a.h5.gz", memory_limit=2**20)


def test_a_supercell_is_read_within_its_limit_or_refused(srvo3):
    def read(megabytes):
        options = {"electrons": 1, "kmesh": [1, 1, 1], "supercell": [4, 4, 4]}
        return read_wannier90(srvo3.parent / "srvo3_t2g", memory_limit=megabytes * 2**20, **options)

    with pytest.raises(memory.TooLargeError):
        read(18)
    tracemalloc.start()
    try:
        folded = read(36).bands.eigenvalues
        assert tracemalloc.get_traced_memory()[1] < 36 * 2**20
    finally:
        tracemalloc.stop()
    plain = read_wannier90(srvo3.parent / "srvo3_t2g", electrons=1, kmesh=[4, 4, 4]).bands.eigenvalues
    np.testing.assert_allclose(folded.ravel(), np.sort(plain, axis=None), atol=1e-10)


def test_a_sheared_supercell_costs_only_its_sites():
    sheared = cubic([0], 1, kmesh=[2, 2, 2], supercell=[[2, 10**4, 10**4], [0, 1, 10**4], [0, 0, 1]])
    plain = cubic([0], 1, kmesh=[4, 2, 2])
    found, expected = (np.sort(bands.eigenvalues, axis=None) for bands in (sheared, plain))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.raises(InputError, match="shorter lattice vectors"):
        cubic([0], 1, kmesh=[2, 2, 2], supercell=[[1, 10**9, 0], [0, 1, 10**9], [0, 0, 1]])


ABSURD = {
    "dotted key": ".".join("a" * 3000) + " = 1",
    "dotted table": "[" + " . ".join(['"a"', "'b'"] * 100_000) + "]",
    "dotted inline key": "J = {" + ".".join("a" * 100_000) + " = 1}",
    "nested lists": "J = " + "[" * 300 + "]" * 300,
    "deeper lists": "J = " + "[" * 5000 + "]" * 5000,
    "nested tables": "J = " + "{a.a.a.a.a.a.a.a = " * 200 + "1" + "}" * 200,
    "long key": "a" * 100_000 + " = 1",
    "long key twice": f"[{'a' * 100_000}]\n" * 2,
    "long number": "J = " + "1" * 5000,
    "long hexadecimal": "J = [0x" + "f" * 5000 + "]",
    "open quotes": "J = " + '"\\' * 100_000,
}


@pytest.mark.parametrize("name", ABSURD)
def test_an_absurd_line_is_refused_in_a_short_one(ldag_command, tmp_path, name):
    (tmp_path / "input.toml").write_text(MODEL + ABSURD[name])
    outcome = ldag_command("run", "input.toml")
    assert outcome.status == 2 and outcome.err.startswith("ldag: error: input.toml: ")
    assert len(outcome.err) < 400


def test_dots_in_a_comment_or_a_name_are_no_key(tmp_path):
    dots = ".".join("a" * 40)
    (tmp_path / "input.toml").write_text(f'# {dots}\n[bands]\nhdf5 = "{dots}"\n' + MODEL[MODEL.index("[[") :])
    assert read_input(tmp_path / "input.toml").bands.hdf5.name == dots


def test_an_absurd_key_to_sweep_and_a_table_within_itself_are_refused(model):
    tables = model()
    for key in ("levels" + ".1" * 3000, "shell." + "1" * 5000 + ".U"):
        with pytest.raises(InputError, match="too long"):
            sweep(tables, key, [0.0])
    tables["solver"]["field"] = tables
    with pytest.raises(InputError, match="nested over"):
        run(tables)


def test_a_negative_number_may_have_any_form(solved, ldag_command, tmp_path):
    assert ldag_command("sweep", "input.toml", "field", "-1e-1", "-.5E-1", "--points", 2).status == 0
    assert [line.split(",")[0] for line in (tmp_path / "sweep.csv").read_text().splitlines()[1:]] == [
        "-0.1",
        "-0.05",
    ]
    assert "lower and then a higher" in ldag_command("plot", "result.h5", "--window", "-1e-1", "-2.").err
    assert "invalid number value: '-inf'" in ldag_command("sweep", "input.toml", "U", "-inf", 0).err


def test_a_checkpoint_has_the_same_guards(tmp_path):
    path = tmp_path / "a.checkpoint.h5"
    write_checkpoint(path, Checkpoint("", "", {"smooth": np.ones(10)}))
    before = contents(tmp_path)
    resource = pytest.importorskip("resource")
    script = f"""
import resource, numpy
from ldag.workflows.loop.checkpoint import Checkpoint, write_checkpoint
resource.setrlimit({resource.RLIMIT_FSIZE}, (20_000, 20_000))
write_checkpoint({str(path)!r}, Checkpoint("", "", {{"smooth": numpy.ones(10**5)}}))
"""
    outcome = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True)
    assert outcome.returncode == 1 and "cannot be written: File too large" in outcome.stderr
    assert contents(tmp_path) == before
    with h5py.File(path, "r+") as file:
        file.create_dataset("engine/atomic", (10**6, 10**6), float, chunks=(10, 10))
    with pytest.raises(InputError, match="not a whole checkpoint"):
        read_checkpoint(path)
