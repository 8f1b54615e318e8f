"""A label from a user's file stays text in the terminal, in a notebook, in a table and in a picture."""

import csv
import json
import unicodedata
from dataclasses import replace
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ldag.display import printable
from ldag.workflows import read_result, run
from ldag.workflows.results.report import summary
from ldag.workflows.stored.outputs import write_table
from ldag.workflows.stored.result_file import write_result

INPUT = """
[bands]
hdf5 = "bands.h5"
smearing = 0.1
[[shell]]
atom = "V"
orbitals = "s"
interaction = "kanamori"
U = 1
"""


@pytest.fixture
def labelled(ldag_command, tmp_path):
    """Runs one band whose site has a label, and returns the outcome."""

    def solved(label, *flags):
        with h5py.File(tmp_path / "bands.h5", "w") as file:
            file.attrs["electrons"] = 1
            file["eigenvalues"], file["weights"] = np.linspace(-1, 1, 8).reshape(1, 8, 1), np.full(8, 1 / 8)
            file["projectors"] = np.ones((1, 8, 1, 1))
            file.update({"orbitals/site": [label], "orbitals/name": ["s"], "orbitals/aliases": ["V"]})
        (tmp_path / "input.toml").write_text(INPUT)
        return ldag_command("run", "input.toml", "--output", "result.h5", *flags)

    return solved


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@given(st.text(st.characters()))
def test_printable_text_is_one_line_of_valid_characters(text):
    shown = printable(text)
    assert len(f"{shown}.".splitlines()) == 1 and printable(shown) == shown
    assert not {"Cc", "Cs"} & set(map(unicodedata.category, shown))
    assert shown == text or not text.isprintable()


def test_a_label_neither_steers_the_terminal_nor_forges_a_line(labelled):
    label = "V\x1b[2J\r\nConverged"
    outcome = labelled(label)
    assert outcome.status == 0
    for text in (outcome.out, outcome.err, read_result("result.h5")._repr_html_()):
        assert r"V\x1b[2J\r\nConverged" in text and "\x1b" not in text
    assert json.loads(labelled(label, "--json").out)["shells"][0]["site"] == label


@pytest.mark.parametrize("words", [["run", "a\x1b[2J\nb"], ["run", "a", "a\x1b[2J\nb"]])
def test_nor_does_a_name_in_a_refusal(ldag_command, words):
    outcome = ldag_command(*words)
    assert outcome.status == 2 and r"a\x1b[2J\nb" in outcome.err.splitlines()[-1]


def test_a_cell_is_never_a_formula_and_a_number_stays_one(tmp_path):
    formulas, numbers = ["=1+1", "+A1", "-1+1", "@SUM(A1)", " =1", "-inf+A1"], ["-1.5e-07", "-inf", "-3"]
    write_table(tmp_path / "a.csv", formulas, [formulas, [*numbers, -0.5, None], ["\t=1", "V\r=1", "V,1"]])
    header, first, second, third = rows(tmp_path / "a.csv")
    assert header == first == [f"'{text}" for text in formulas]
    assert second == [*numbers, "-0.5", ""]
    assert third == [r"'\t=1", r"V\r=1", "V,1"]


@pytest.mark.filterwarnings("error:Glyph", "error:constrained_layout")
@pytest.mark.parametrize(
    ("label", "drawn"),
    [("=V$_$\\$", "=V$_$\\$"), ("_V<\x07", r"_V<\x07"), ("V" * 3000, "V…V")],
    ids=["mathematics", "underscore", "long"],
)
def test_a_label_is_drawn_as_it_stands(labelled, ldag_command, tmp_path, label, drawn):
    import matplotlib

    labelled(label)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert ldag_command("plot", "result.h5", "--format", "svg").status == 0
    for name in ("dos", "multiplets"):
        assert drawn in "".join(ElementTree.parse(tmp_path / f"result.{name}.svg").getroot().itertext())
    assert not rows(tmp_path / "result.valences.csv")[1][1].startswith("=")


def test_text_that_hdf5_cannot_hold_does_not_cost_the_result(model, tmp_path):
    result, note = run(model()), "the file \udcff\0 is odd"
    write_result(tmp_path / "a.h5", replace(result, extra={"warnings": [note]}))
    stored = read_result(tmp_path / "a.h5")
    assert stored.warnings == [note] and summary(stored) == summary(result)


def test_a_label_is_drawn_in_the_legend_of_a_sweep(ldag_command, tmp_path):
    with h5py.File(tmp_path / "bands.h5", "w") as file:
        file.attrs["electrons"] = 2
        file["eigenvalues"] = np.linspace(-1, 1, 8)[None, :, None] * [1, 2]
        file["projectors"], file["weights"] = np.tile(np.eye(2), (1, 8, 1, 1)), np.full(8, 1 / 8)
        file.update(
            {"orbitals/site": ["V$_$", "V$^$"], "orbitals/name": ["s"] * 2, "orbitals/aliases": ["V"] * 2}
        )
    (tmp_path / "input.toml").write_text(INPUT)
    assert ldag_command("sweep", "input.toml", "U", 0.2, 0.5, "--points", 2).status == 0
    assert (tmp_path / "sweep.png").stat().st_size > 10_000
