"""Between the DFT k-points the bands are a model's own, wherever `_centres.xyz` has folded the centres."""

from itertools import product

import numpy as np
import pytest

from ldag.interfaces import read_wannier90

from .samples import CELL, Run, bloch, dagger, mat_text, mesh, win_text, write

CENTRES = np.array([[-0.02, -0.01, 0.0], [-0.3, 0.25, -0.2], [1.2, -0.3, 0.1]])  # fractional
PROJECTIONS = "\n".join("f={},{},{}: s".format(*centre) for centre in CENTRES + 0.03)
KPOINTS, BETWEEN = mesh(3, 3, 3), np.random.default_rng(0).random((6, 3))


def model(centres):
    """Hoppings that fall off with distance, and end within what a 3 × 3 × 3 mesh resolves."""
    hoppings = {}
    for R in product(range(-4, 5), repeat=3):
        lengths = np.linalg.norm((R + centres - centres[:, None]) @ CELL, axis=-1)
        hoppings[R] = np.where(lengths < 4.3, -np.exp(-lengths / 1.5), 0)
    return {R: block for R, block in hoppings.items() if block.any()}


def folded_run(centres, projections, flag="translate_home_cell = T"):
    energies, vectors = np.linalg.eigh(bloch(model(centres), KPOINTS))
    listed = "".join("X {:.8f} {:.8f} {:.8f}\n".format(*xyz) for xyz in centres % 1 @ CELL)
    return {
        ".eig": "".join(f"{n + 1} {k + 1} {e:.12f}\n" for (k, n), e in np.ndenumerate(energies)),
        "_u.mat": mat_text(KPOINTS, dagger(vectors)),
        ".win": win_text(projections, 3, flag),
        "_centres.xyz": f"3\ncentres\n{listed}",
    }


def error(folder, files, centres=CENTRES):
    hopping = read_wannier90(write(folder, files), electrons=2).hopping
    return np.abs(hopping.on(BETWEEN)[0] - bloch(model(centres), BETWEEN)).max()


def test_folded_centres_that_are_believed_ruin_the_bands(tmp_path):
    assert error(tmp_path, folded_run(CENTRES, PROJECTIONS, flag="")) > 0.1


def test_each_centre_returns_to_its_projection(tmp_path):
    assert error(tmp_path, folded_run(CENTRES, PROJECTIONS)) < 1e-7


@pytest.mark.parametrize("seed", range(6))
def test_without_projections_the_hoppings_place_the_centres(tmp_path, seed):
    centres = np.random.default_rng(seed).uniform(-1, 1, (3, 3))
    assert error(tmp_path, folded_run(centres, "random"), centres) < 1e-7


@pytest.mark.parametrize(("unit", "length"), [("", 1), ("length_unit = Bohr", 0.52917721)])
@pytest.mark.parametrize("listed", [True, False])
def test_the_log_knows_of_a_function_that_moved_by_a_whole_cell(tmp_path, unit, length, listed):
    centres = CENTRES + np.array([[0, 0, 0], [0, -1, 0], [0, 0, 0]])
    files = folded_run(centres, PROJECTIONS, f"translate_home_cell = T\n{unit}")
    files[".wout"] = "".join(
        "  WF centre and spread{:5d}  ({:10.6f},{:10.6f},{:10.6f} )  0.5\n".format(n + 1, *xyz)
        for state in (CENTRES, centres)
        for n, xyz in enumerate(state @ CELL / length)
    )
    if not listed:
        del files["_centres.xyz"]
    assert error(tmp_path, files, centres) < 1e-7


@pytest.mark.parametrize("ending", [".chk", ".chk.fmt"])
def test_the_checkpoint_holds_the_true_centres(tmp_path, ending):
    class Saved(Run):
        def records(self):
            return [
                b"a test".ljust(33), [3], [1], [9], CELL.T, np.linalg.inv(CELL), [27], [3, 3, 3], KPOINTS,
                [2], [3], b"postwann".ljust(20), [0], vectors.conj(), np.zeros(27 * 18, complex),
                CENTRES @ CELL, np.ones(3),
            ]  # fmt: skip

    vectors = np.linalg.eigh(bloch(model(CENTRES), KPOINTS))[1]
    files = folded_run(CENTRES, PROJECTIONS)
    files = {name: files[name] for name in (".eig", "_centres.xyz")} | Saved.make().files(ending)
    assert error(tmp_path, files) < 1e-7
