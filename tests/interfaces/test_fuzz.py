"""Seeded damage to each format: a result or a short refusal, and no warning or large allocation."""

import os
import random
import re
import tracemalloc

import numpy as np
import pytest

from ldag import InputError
from ldag.interfaces import read_hdf5, read_wannier90, write_bands

from .archives import TwoSites, write_archive
from .samples import Run, hamiltonian_of, win_text, write

pytestmark = pytest.mark.filterwarnings("error")

ROUNDS = int(os.environ.get("LDAG_FUZZ_ROUNDS", "60"))
RUN = Run.make()
WORDS = [
    b"",
    b"0",
    b"-1",
    b"2",
    b"1.5",
    b"99999999",
    b"9" * 400,
    b"1e308",
    b"1d999",
    b"nan",
    b"-inf",
    b"*****",
    b"x",
]
WORDS += [b"\xff\xfe", b"\0", b":", b",", b"=", b"(u)", b"[0,0,0]", b"end", "²".encode(), b"\n", b"1_0"]
MESH = (".eig", "_u.mat", "_u_dis.mat")
CASES = {  # the damaged file: the files beside it, and whether to interpolate
    ".eig": (MESH, False),
    "_u.mat": (MESH, False),
    "_u_dis.mat": ((*MESH, ".win", "_hr.dat"), False),
    ".amn": ((".eig", ".win"), False),
    ".chk": ((".eig",), True),
    ".chk.fmt": ((".eig",), False),
    ".win": ((".eig", ".amn"), True),
    "_hr.dat": ((), True),
    "_tb.dat": ((), True),
    "_wsvec.dat": (("_hr.dat",), True),
    "_centres.xyz": ((*MESH, ".win"), True),
}
FILES = {e: c if isinstance(c, bytes) else c.encode() for e, c in RUN.files(*CASES).items()}
RICH_WIN = win_text(
    "bohr\nFe: l=2,mr=2,3; s: z=0,1,1: x=1,0,0: r=2 (u,d) [0,0,1]\nc=0.1,0.2,0.3: sp2-1\nO: pz",
    2,
    "spinors = T\nselect_projections = 3-4\nmp_grid 3 3 2\nuse_ws_distance = .true.",
).encode()


def damaged(data, rng):
    """One mutation. Half of them fall near the top, where the counts are."""
    lines = data.splitlines(keepends=True)
    reach = 0.05 if rng.random() < 0.5 and len(data) > 2000 else 1
    place, line = (rng.randrange(max(1, int(reach * len(items)))) for items in (data, lines))
    kind = rng.randrange(8)
    if kind == 0:
        return data[:place]
    if kind == 1:
        return data[:place] + bytes([rng.randrange(256)]) + data[place + 1 :]
    if kind == 2:
        return data[:place] + data[place + rng.randrange(1, 30) :]
    if kind == 3:
        lines[line : line + 1] = lines[line : line + 1] * rng.choice([0, 2])
        return b"".join(lines)
    if kind == 4:
        lines.insert(rng.randrange(len(lines)), lines.pop(line))
        return b"".join(lines)
    word = re.compile(rb"[\w.+-]+|$").search(data, place)
    return data[: word.start()] + rng.choice(WORDS) + data[word.end() :]


def refused(read, folder):
    """Whether `read` refuses. Either way it must behave."""
    tracemalloc.start()
    try:
        material = read()
        assert np.isfinite(hamiltonian_of(material)).all()
        assert material.hopping is None or np.isfinite(material.hopping.blocks).all()
        return False
    except InputError as error:
        assert str(folder) in str(error) and len(str(error).replace(str(folder), "")) < 400
        return True
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 50e6


@pytest.mark.parametrize("ending", CASES)
def test_wannier90_files(tmp_path, ending):
    beside, interpolated = CASES[ending]
    seed, rng = write(tmp_path, {e: FILES[e] for e in (*beside, ending)}), random.Random(ending)

    def read():
        return read_wannier90(seed, electrons=1, kmesh=[2, 2, 2] if interpolated else None)

    assert not refused(read, tmp_path)
    refusals = 0
    for _ in range(ROUNDS):
        write(tmp_path, {ending: damaged(FILES[ending], rng)})
        refusals += refused(read, tmp_path)
    assert refusals > ROUNDS / 10


def test_the_projections_block(tmp_path):
    hr = b"\n2\n1\n1\n0 0 0 1 1 0 0\n0 0 0 2 1 0 0\n0 0 0 1 2 0 0\n0 0 0 2 2 0 0\n"
    seed, rng = write(tmp_path, {"_hr.dat": hr}), random.Random(0)
    outcomes = []
    for text in (RICH_WIN, *(damaged(RICH_WIN, rng) for _ in range(5 * ROUNDS))):
        write(tmp_path, {".win": text})
        outcomes.append(refused(lambda: read_wannier90(seed, electrons=1, kmesh=[1, 1, 1]), tmp_path))
    assert not outcomes[0] and sum(outcomes) > ROUNDS


def damage_an_entry(path, rng):
    import h5py

    with h5py.File(path, "r+") as file:
        names = []
        file.visit(names.append)
        top = rng.choice(sorted({"/".join(name.split("/")[:2]) for name in names}))
        name = rng.choice([name for name in names if name.startswith(top)])
        old = file[name][()] if isinstance(file[name], h5py.Dataset) else np.zeros(2)
        choices = [
            None,
            "text",
            0,
            -1,
            3,
            10**8,
            np.nan,
            np.zeros(0),
            np.ones((2, 2)),
            h5py.SoftLink("/nowhere"),
        ]
        if np.asarray(old).dtype.kind in "ifc":
            choices += [
                old * 0,
                -old,
                old + 1,
                old * 1e300,
                np.transpose(old),
                np.atleast_1d(old)[:-1],
                old * 1j,
            ]
        del file[name]
        if (new := rng.choice(choices)) is not None:
            file[name] = new


@pytest.mark.parametrize("layout", ["archive", "labelled", "wedge"])
def test_hdf5_entries(tmp_path, layout):
    path, rng = write_archive(tmp_path / "case.h5", TwoSites().wedge(3.0)), random.Random(layout)
    if layout == "labelled":
        write_bands(path, read_wannier90(write(tmp_path, FILES), electrons=1))
    elif layout == "wedge":
        write_bands(path, read_hdf5(path))
    original, refusals = path.read_bytes(), 0
    assert not refused(lambda: read_hdf5(path), tmp_path)
    for _ in range(ROUNDS):
        path.write_bytes(original)
        damage_an_entry(path, rng)
        refusals += refused(lambda: read_hdf5(path), tmp_path)
    assert refusals > ROUNDS / 3
