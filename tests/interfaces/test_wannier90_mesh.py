"""Wannier90 on the DFT mesh: every source of S_k gives the S_k that was written, or a refusal."""

import bz2
import gzip
import lzma
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ldag import InputError
from ldag.interfaces import read_wannier90

from .samples import Run, bloch, hamiltonian_of, mat_text, write

RUN = Run.make()
MATRICES = (".eig", "_u.mat", "_u_dis.mat")


def read(folder, files, **options):
    return read_wannier90(write(folder, files), **{"electrons": 6.0} | options)


def assert_is(material, run=RUN):
    np.testing.assert_allclose(material.bands.eigenvalues[0], run.energies, atol=1e-11)
    np.testing.assert_allclose(material.bands.projectors[0], run.projectors, atol=1e-8)


def test_the_sample_window_moves_between_k_points():
    assert set(RUN.inside.argmax(axis=1)) == {1, 2}


@pytest.mark.parametrize("beside", [(), (".win",), ("_hr.dat",), ("_tb.dat",), (".win", "_hr.dat")])
@pytest.mark.parametrize("rows", ["packed", "subspace"])
def test_both_layouts_are_told_from_the_data(tmp_path, rows, beside):
    files = RUN.files(*MATRICES, *beside) | {"_u_dis.mat": mat_text(RUN.kpoints, getattr(RUN, rows))}
    assert_is(read(tmp_path, files))


@pytest.mark.parametrize("rows", ["packed", "subspace"])
@pytest.mark.parametrize("edge", ["exact", "cuts a band off", "lets a band in", "no upper edge"])
def test_the_count_of_rows_settles_a_rounded_window(tmp_path, rows, edge):
    run = Run.make(diagonal=False)  # so that only the window and the rows can tell
    second = run.energies[:, 1]
    low = {
        "cuts a band off": second[second > run.low].min() + 1e-5,
        "lets a band in": second[second < run.low].max() - 1e-5,
    }
    if edge == "no upper edge":
        inside = (run.energies > run.low)[..., None]
        left, _, right = np.linalg.svd(run.raw * inside, full_matrices=False)
        run = replace(run, subspace=(left @ right).round(12), high=99.0)
    window = f"dis_win_min = {low.get(edge, run.low)}\n" + f"dis_win_max = {run.high}" * bool(run.high < 99)
    files = run.files(*MATRICES) | {
        ".win": run.win(window),
        "_u_dis.mat": mat_text(run.kpoints, getattr(run, rows)),
    }
    assert_is(read(tmp_path, files), run)


def test_the_window_may_come_from_the_log(tmp_path):
    run = Run.make(diagonal=False)
    log = f" |                   Outer: {run.low:10.5f}  to {run.high:10.5f}  (eV)                   |\n"
    assert_is(read(tmp_path, run.files(*MATRICES) | {".wout": log}), run)


def test_a_window_with_no_band_to_spare_needs_more_than_the_matrices(tmp_path):
    narrow = Run.make(top=5)  # where it holds three bands, U_dis is diagonal wherever its rows are put
    with pytest.raises(InputError, match="at k-point 7 its rows cannot be matched"):
        read(tmp_path, narrow.files(*MATRICES))
    for number, beside in enumerate((".win", "_hr.dat", ".chk")):
        assert_is(read(tmp_path / str(number), narrow.files(*MATRICES, beside)), narrow)


def test_the_hamiltonian_overrules_an_edited_window(tmp_path):
    assert_is(read(tmp_path, RUN.files(*MATRICES, "_hr.dat") | {".win": RUN.win("dis_win_min = -20")}))


@pytest.mark.parametrize("win", [{}, {".win": RUN.win("")}])
def test_rows_that_nothing_places_are_refused_unless_there_is_a_checkpoint(tmp_path, win):
    run = Run.make(diagonal=False)
    with pytest.raises(InputError, match=r"u_dis\.mat.*cannot be matched.*dis_win_min"):
        read(tmp_path, run.files(*MATRICES) | win)
    assert_is(read(tmp_path, run.files(".chk")), run)


@pytest.mark.parametrize("source", [("_u.mat", "_u_dis.mat"), (".chk",)])
def test_files_of_different_runs_are_refused(tmp_path, source):
    with pytest.raises(InputError, match="not from one run"):
        read(tmp_path, RUN.files(".eig", *source) | Run.make(seed=1).files("_hr.dat"))


@pytest.mark.parametrize(("order", "marker"), [("<", "i"), (">", "i"), ("<", "q"), ("<", "")])
def test_a_checkpoint_alone(tmp_path, order, marker):
    material = read(tmp_path, RUN.files(".eig") | {".chk": RUN.checkpoint(order, marker)})
    assert_is(material)
    np.testing.assert_allclose(material.bands.kpoints, RUN.kpoints)
    assert material.crystal.cell[1, 0] == 0.4


def test_a_formatted_checkpoint_alone(tmp_path):
    assert_is(read(tmp_path, RUN.files(".eig", ".chk.fmt")))


def test_raw_projections_are_orthonormalised_in_the_window_and_say_so(tmp_path):
    material = read(tmp_path, RUN.files(".eig", ".amn", ".win"))
    assert_is(material)
    assert "orthonormalised in the window" in material.notes[0]


def test_a_window_can_be_given_for_raw_projections(tmp_path):
    files = RUN.files(".eig", ".amn")
    assert_is(read(tmp_path, files, window=(RUN.low, RUN.high)))
    np.testing.assert_allclose(read(tmp_path, files).bands.projectors[0], RUN.raw, atol=1e-9)
    with pytest.raises(InputError, match="do not span the orbitals; widen"):
        read(tmp_path, files, window=(5.0, 20.0))


@pytest.mark.parametrize(
    ("endings", "remedy"),
    [
        ((".eig", ".win"), "write_u_matrices = true"),
        (("_hr.dat",), "set kmesh"),
        (("_u.mat", "_u_dis.mat"), r"no \.eig"),
        ((".eig", "_u.mat"), r"_u_dis\.mat: is missing"),
        ((), "no Wannier90 files have this seedname"),
    ],
)
def test_a_missing_file_is_named_with_its_remedy(tmp_path, endings, remedy):
    with pytest.raises(InputError, match=remedy):
        read(tmp_path, RUN.files(*endings))


@pytest.mark.parametrize("source", [MATRICES, (".eig", ".chk"), (".eig", ".amn", ".win")])
@pytest.mark.parametrize(("suffix", "module"), [(".gz", gzip), (".bz2", bz2), (".xz", lzma), ("", gzip)])
def test_compressed_files(tmp_path, source, suffix, module):
    files = {
        ending + suffix: module.compress(content if isinstance(content, bytes) else content.encode())
        for ending, content in RUN.files(*source, "_hr.dat").items()
    }
    assert_is(read(tmp_path, files))
    with pytest.raises(InputError, match=r"run\.eig.*truncated"):
        read(tmp_path, {".eig" + suffix: files[".eig" + suffix][:-40]})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_that_went_through_windows(tmp_path, encoding):
    files = RUN.files(*MATRICES, "_hr.dat") | {".win": "! 3 Å\n" + RUN.win()}
    assert_is(read(tmp_path, {e: text.replace("\n", "\r\n").encode(encoding) for e, text in files.items()}))


@pytest.mark.parametrize("ending", [*MATRICES, "_hr.dat", ".win", ".amn", ".chk"])
@pytest.mark.parametrize("kept", [0.0, 0.3])
def test_empty_and_truncated_files_are_named(tmp_path, ending, kept):
    files = (
        RUN.files(".eig", ending) if ending in (".amn", ".chk") else RUN.files(*MATRICES, "_hr.dat", ".win")
    )
    files[ending] = files[ending][: int(kept * len(files[ending]))]
    with pytest.raises(InputError, match=f"run{ending}"):
        read(tmp_path, files)


def test_a_damaged_matrix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"run_u\.mat: at k-point 1 .*orthonormal"):
        read(
            tmp_path,
            RUN.files(*MATRICES) | {"_u.mat": mat_text(RUN.kpoints, RUN.rotation * [[[1.1]], *[[[1]]] * 17])},
        )


def test_a_file_or_its_folder_stands_for_the_seedname(tmp_path):
    write(tmp_path, RUN.files(*MATRICES))
    assert_is(read_wannier90(tmp_path, electrons=6))
    assert_is(read_wannier90(tmp_path / "run_u.mat", electrons=6))
    with pytest.raises(InputError, match="that folder has run"):
        read_wannier90(tmp_path / "rnu", electrons=6)


def test_the_electrons_below_a_fermi_energy(tmp_path):
    bands = read(tmp_path, RUN.files(*MATRICES), electrons=None, fermi_energy=0.3, smearing=0.2).bands
    assert bands.electrons == pytest.approx(2 * np.sum(1 / (1 + np.exp((RUN.energies - 0.3) / 0.2))) / 18)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"electrons": 14.5}, "run: electrons is 14.5"),
        ({"electrons": float("nan")}, "electrons"),
        ({"electrons": None}, "give electrons"),
        ({"fermi_energy": 0.0}, "not both"),
        ({"electrons": None, "fermi_energy": 50.0}, "outside the bands"),
        ({"kmesh": [4, 4]}, "kmesh"),
        ({"kmesh": [4, 0, 4]}, "kmesh"),
        ({"kmesh": [10**4] * 3}, "kmesh.*over the memory limit"),
        ({"kmesh": [20] * 3, "memory_limit": 1e6}, "over the memory limit"),
        ({"kmesh": [1] * 3, "supercell": [900] * 3}, "smaller supercell"),
        ({"supercell": [2, 1, 1]}, "needs kmesh"),
        ({"kmesh": [2] * 3, "supercell": [[1, 0, 0], [2, 0, 0], [0, 0, 1]]}, "independent"),
        ({"window": (1, 2)}, r"run\.amn"),
        ({"spinor_order": "blocks"}, "up-first"),
        ({"spinor_order": "alternating"}, "come in pairs"),
    ],
)
def test_bad_arguments(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, RUN.files(*MATRICES, "_hr.dat"), **options)


def test_a_count_that_forgets_the_bands_below_the_shell_is_questioned(tmp_path):
    assert read(tmp_path, RUN.files(*MATRICES, ".win"), electrons=5).notes == ()
    assert "all the bands that are read" in read(tmp_path, {}, electrons=1).notes[0]


def test_the_dft_mesh_is_interpolated_when_there_is_no_hamiltonian(tmp_path):
    material = read(tmp_path, RUN.files(*MATRICES, ".win"), kmesh=[3, 3, 2], electrons=2)
    np.testing.assert_allclose(hamiltonian_of(material)[0], bloch(RUN.hoppings, RUN.kpoints), atol=1e-8)


def test_a_spin_pair(tmp_path):
    down = Run.make(seed=1)
    seeds = [write(tmp_path, run.files(*MATRICES, ".win"), name) for name, run in (("up", RUN), ("dn", down))]
    material = read_wannier90(seeds, electrons=7)
    np.testing.assert_allclose(material.bands.projectors, [RUN.projectors, down.projectors], atol=1e-8)
    np.testing.assert_allclose(material.hopping.on(RUN.kpoints), hamiltonian_of(material), atol=1e-8)
    assert material.bands.degeneracy == 1

    write(tmp_path, {".win": down.win().replace("dxy", "dz2")}, "dn")
    with pytest.raises(InputError, match="same projections for both"):
        read_wannier90(seeds, electrons=7)


def test_the_spins_of_a_pair_may_differ_in_bands_but_not_in_k_points(tmp_path):
    narrow = Run.make(top=5)
    fewer = replace(narrow, energies=narrow.energies[:, :6], subspace=narrow.subspace[:, :6])
    seeds = [
        write(tmp_path, run.files(*MATRICES, ".win"), name) for name, run in (("up", RUN), ("dn", fewer))
    ]
    assert read_wannier90(seeds, electrons=7).bands.band_counts[:, 0].tolist() == [7, 6]
    write(tmp_path, replace(RUN, kpoints=RUN.kpoints + 0.1).files(*MATRICES, ".win"), "dn")
    with pytest.raises(InputError, match="different k-points"):
        read_wannier90(seeds, electrons=7)


@pytest.mark.parametrize("kmesh", [None, [3, 3, 2]])
def test_each_rank_gets_its_share(tmp_path, kmesh):
    seed = write(tmp_path, RUN.files(*MATRICES, "_hr.dat"))
    whole = read_wannier90(seed, electrons=2, kmesh=kmesh).bands
    shares = []
    for rank, count in enumerate([4, 5, 4, 5]):  # every sum in these bands is proportional to the share
        comm = SimpleNamespace(
            rank=rank, size=4, Allreduce=lambda part, total, n=count: np.copyto(total, part * 18 / n)
        )
        shares.append(read_wannier90(seed, electrons=2, kmesh=kmesh, comm=comm).bands)
    for name, axis in (("eigenvalues", 1), ("kpoints", 0), ("weights", 0)):
        np.testing.assert_allclose(
            np.concatenate([getattr(s, name) for s in shares], axis), getattr(whole, name)
        )
