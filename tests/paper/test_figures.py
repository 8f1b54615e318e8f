"""`ldag paper` shows what the paper claims. The slow figures are checked here on coarser grids."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ldag.workflows import paper
from ldag.workflows.cli import main
from ldag.workflows.paper import bilayer, convergence, five_bands, two_bands
from ldag.workflows.paper.common import column


@pytest.fixture
def drawn(tmp_path):
    """Write an exhibit from rows that all converged, and give the rows back."""

    def write(name, rows):
        rows = list(rows)
        assert all(row["converged"] for row in rows)
        paper.write(tmp_path, name, rows)
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert len((tmp_path / f"{name}.csv").read_text().splitlines()) == len(rows) + 1
        return rows

    return write


def test_two_bands_have_a_first_order_transition_with_an_unstable_branch(drawn):
    rows = drawn("two-bands", two_bands.branch_rows(0.05, two_bands.cubic_sweep(0.05, [1.8, 2.2, 2.6])))

    def curve(branch):
        return np.array([column(rows, name, branch=branch) for name in ("U", "Z")])

    assert curve("metal ends")[:, 0] == pytest.approx([2.4887, 0.2539], abs=1e-3)
    assert curve("unstable")[1].max() < curve("metal")[1].min() + 1e-3
    assert curve("crossing")[:, 0] == pytest.approx([2.3751, 0.4201], abs=1e-3)
    assert curve("unstable ends")[:, 0] == pytest.approx([1.9094, 0], abs=1e-3)
    assert curve("insulator ends")[:, 0] == pytest.approx([1.9094, 0], abs=1e-3)


def test_a_crystal_field_polarises_the_metal_unless_J_is_large(drawn):
    rows = drawn("crystal-field", two_bands.crystal_field_rows((0.0, 0.25), step=0.5))
    without, strong = (column(rows, "n_1", J_over_U=ratio) for ratio in (0.0, 0.25))
    bare = 0.5 - (0.2 * np.sqrt(1 - 0.2**2) + np.arcsin(0.2)) / np.pi
    assert [without[0], strong[0]] == pytest.approx([bare, bare])
    assert (np.diff(without) < 0).all() and without[-1] < 0.15 and strong[-1] > 0.48


def test_the_spin_of_five_bands_grows_with_J_and_falls_with_the_crystal_field(drawn):
    rows = drawn("five-bands", five_bands.rows(step=0.1))
    degenerate, split = (np.array(column(rows, "spin_squared", splitting=field)) for field in (0.0, 0.25))
    assert (np.diff(degenerate) > 0).all() and (np.diff(split) > 0).all()
    assert (0.9 * degenerate < split).all() and (split < degenerate).all()


def test_the_bilayers_weight_falls_and_grows_off_the_diagonal(drawn):
    rows = drawn("bilayer", bilayer.interaction_rows(step=0.5))
    assert (np.diff(column(rows, "Z_11")) < 0).all() and (np.diff(column(rows, "Z_12")) > 0).all()
    for row in rows:
        assert row["Z_11"] == pytest.approx((row["Z_bonding"] + row["Z_antibonding"]) / 2)
        assert row["n_bonding"] + row["n_antibonding"] == pytest.approx(0.94)
        assert row["n_bonding"] > row["n_antibonding"]


def test_the_bilayers_solution_is_the_minimum_of_its_functional(drawn):
    rows = drawn("bilayer-density", bilayer.density_rows(step=0.11))
    assert min(rows, key=lambda row: row["energy"])["is_minimum"]
    assert max(column(rows, "steps")) < 40 and max(column(rows, "eigenvalue")) < 1


def test_forward_recursion_slows_towards_Uc_and_newtons_method_does_not(drawn):
    rows = drawn("convergence", convergence.rows([5.0, 9.9, 10.1]))
    U, Z, eigenvalue, forward, newton = (
        np.array(column(rows, name)) for name in ("U", "Z", "eigenvalue", "forward_steps", "newton_steps")
    )
    Uc = 3 * 32 / (3 * np.pi)
    assert (np.diff(eigenvalue) > 0).all() and 0.98 < eigenvalue[-1] < 1
    # Near Uc, Z and 1 − eigenvalue vanish linearly, and the steps of the recursion go as the inverse.
    assert U[-1] - Z[-1] * (U[-1] - U[-2]) / (Z[-1] - Z[-2]) == pytest.approx(Uc, abs=2e-3)
    assert 1 - eigenvalue[-1] == pytest.approx(2 * (1 - U[-1] / Uc), rel=0.02)
    assert (np.diff(forward) > 0).all() and (forward * (1 - eigenvalue) > 5).all()
    assert newton.max() <= 10 and forward[-1] > 30 * newton[-1]


def test_the_command_writes_the_table_of_dimensions(tmp_path, capsys):
    assert main(["paper", str(tmp_path / "new/folder"), "--only", "dimensions"]) == 0
    assert sorted(path.name for path in (tmp_path / "new/folder").iterdir()) == [
        "dimensions.csv",
        "dimensions.png",
    ]
    with open(tmp_path / "new/folder/dimensions.csv") as file:
        table = [(row["elements"], row["dimension"]) for row in csv.DictReader(file)]
    assert table == [("16", "3"), ("4096", "16"), ("1048576", "873")]
    assert "dimensions.png" in capsys.readouterr().out


def test_a_point_that_did_not_converge_is_marked_and_exits_1(tmp_path, capsys, monkeypatch):
    def rows():
        for row in convergence.rows([1.0, 2.0]):
            yield row | {"converged": row["U"] < 2}

    monkeypatch.setitem(paper.EXHIBITS, "convergence", replace(paper.EXHIBITS["convergence"], rows=rows))
    assert main(["paper", str(tmp_path), "--only", "convergence"]) == 1
    assert "convergence.csv" in capsys.readouterr().err
    assert (tmp_path / "convergence.csv").read_text().endswith("False\n")


def test_a_folder_that_cannot_be_written_is_refused_at_once(tmp_path, capsys):
    (tmp_path / "file").write_text("mine")
    assert main(["paper", str(tmp_path / "file")]) == 2
    assert "cannot be made a folder" in capsys.readouterr().err
    assert (tmp_path / "file").read_text() == "mine"


def test_the_manuals_examples_run_and_its_figures_exist():
    page = Path(__file__).resolve().parents[2] / "docs/paper.md"
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    assert names["full"].converged and names["found"].converged and names["layers"].dimension == 12
    shown = {(page.parent / link) for link in re.findall(r"\]\((images/.*?)\)", text)}
    assert {path.stem for path in shown if path.is_file()} == set(paper.EXHIBITS) - {"dimensions"}
