"""Sweeps, against closed forms and the known branches of the two-band model."""

import csv
import json

import numpy as np
import pytest

from ldag import InputError
from ldag.workflows import run, sweep
from ldag.workflows.input import read_input
from ldag.workflows.sweeps.parameter import Parameter
from ldag.workflows.sweeps.solver import PointSolver

UC = 32 / (3 * np.pi)
ONE_BAND = (
    '[bands]\nmodel = "bethe"\nelectrons = 1\n[[shell]]\norbitals = [1]\ninteraction = "kanamori"\nU = 2\n'
)

# Two half-filled bands on the cubic lattice, from an independent solver in the full Fock space. For each J/U:
# where the unstable branch starts, where the energies cross (U, Z), where the metal ends (U, Z),
# and at one U the stable and the unstable Z.
TWO_BANDS = {
    0.01: (1.9850, (3.0568, 0.3212), (3.2547, 0.1710), (2.6198, 0.4795, 0.0236)),
    0.02: (1.9655, (2.7855, 0.3790), (2.9598, 0.2158), (2.4627, 0.5105, 0.0349)),
    0.05: (1.9094, (2.3751, 0.4201), (2.4887, 0.2539), (2.1990, 0.5244, 0.0496)),
    0.10: (1.8226, (2.0481, 0.3914), (2.1076, 0.2429), (1.9651, 0.4756, 0.0544)),
    0.20: (1.6707, (1.7323, 0.2771), (1.7501, 0.1761), (1.7104, 0.3295, 0.0449)),
    0.45: (1.3826, (1.3880, 0.1120), (1.3897, 0.0733), (1.3862, 0.1297, 0.0206)),
}


def rows_of(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


@pytest.mark.parametrize("ratio", TWO_BANDS)
def test_the_branches_of_two_bands(ratio, model):
    start, crossing, fold, (U, *weights) = TWO_BANDS[ratio]
    tables = model(2, bands={"model": "cubic"})
    found = sweep(tables, "U", [1.0, U, 3.5], ratios={"J": ratio}, unstable=True)
    assert found.converged
    events = {
        (t.kind, found.branches[t.branches[0]].scan): (t.value, t.smallest_Z[0]) for t in found.transitions
    }
    assert len(events) == len(found.transitions)
    assert events == {
        ("end", "forward"): pytest.approx(fold, abs=1e-3),
        ("end", "backward"): pytest.approx((start, 0), abs=1e-3),
        ("end", "unstable"): pytest.approx((start, 0), abs=1e-3),
        ("crossing", "forward"): pytest.approx(crossing, abs=1e-3),
    }
    there = {b.scan: point.smallest_Z for b in found.branches for point in b.points if point.value == U}
    assert there == pytest.approx({"forward": weights[0], "backward": 0, "unstable": weights[1]}, abs=1e-3)


def test_a_continuous_transition_has_no_hysteresis(model):
    found = sweep(model(), "U", np.linspace(0, 4, 5), unstable=True)
    assert [t.kind for t in found.transitions] == ["end", "end"]
    assert [t.value for t in found.transitions] == pytest.approx([UC, UC], abs=1e-4)
    for point in found.points:
        assert point.smallest_Z == pytest.approx(max(1 - (point.value / UC) ** 2, 0), abs=1e-4)


def test_the_command_writes_a_table_and_a_plot(ldag_command, tmp_path):
    (tmp_path / "input.toml").write_text(ONE_BAND)
    outcome = ldag_command("sweep", "input.toml", "U", 4.2, 0, "--points", 15)
    assert outcome.status == 0
    assert "15/15" in outcome.err
    rows = rows_of("sweep.csv")
    assert [row["U"] for row in rows[-4:]] == ["0.9", "0.6", "0.3", "0.0"]
    U = column(rows, "U")
    assert column(rows, "shell1_Z1") == pytest.approx(np.maximum(1 - (U / UC) ** 2, 0), abs=1e-7)
    assert column(rows, "total_energy") == pytest.approx(-UC / 8 * np.maximum(1 - U / UC, 0) ** 2, abs=1e-7)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["input.toml", "sweep.csv", "sweep.png"]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_the_chemical_potential_is_the_slope_of_the_energy_with_filling(model):
    low, middle, high = sweep(model(), "filling", [0.799, 0.8, 0.801]).points
    assert (high.energy - low.energy) / 0.002 == pytest.approx(middle.summary["chemical_potential"], abs=1e-5)


def test_order_is_found_again_after_points_without_it(model):
    bands = {
        "model": "cubic",
        "kmesh": [4, 4, 4],
        "smearing": 0.05,
        "supercell": [[0, 1, 1], [1, 0, 1], [1, 1, 0]],
    }
    tables = model(bands=bands, moment=[0.5, -0.5])
    alone = run(tables).solution
    assert alone.shells[0].moment[2] > 0.5
    for hysteresis in (False, True):
        found = sweep(tables, "U", [0.0, 0.1, 2.0], hysteresis=hysteresis)
        assert next(p.energy for p in found.points if p.value == 2.0) == pytest.approx(
            alone.energy.total, abs=1e-7
        )


@pytest.mark.parametrize(("flags", "solves_before"), [((), 3), (("--hysteresis",), 25)])
def test_an_interrupted_sweep_keeps_its_points_and_resumes(
    flags, solves_before, ldag_command, tmp_path, monkeypatch
):
    (tmp_path / "input.toml").write_text(ONE_BAND)
    words = ("sweep", "input.toml", "U", 1, 4, "--points", 7, *flags)
    solved, solve, stop_after = [], PointSolver.solve, None

    def counted(self, value, *arguments, **options):
        if len(solved) == stop_after:
            raise KeyboardInterrupt
        solved.append(value)
        return solve(self, value, *arguments, **options)

    monkeypatch.setattr(PointSolver, "solve", counted)
    assert ldag_command(*words, "--output", "whole.csv").status == 0
    whole, every_solve = rows_of("whole.csv"), solved.copy()

    solved.clear()
    stop_after = solves_before
    assert ldag_command(*words).status == 130
    kept = rows_of("sweep.csv")
    assert 3 <= len(kept) < len(whole)
    with open("sweep.journal", "a") as file:
        file.write('{"value": 2.5, "ki')  # as when the process is killed while it writes

    stop_after = None
    assert ldag_command(*words).status == 0
    assert solved == pytest.approx(every_solve)
    assert rows_of("sweep.csv")[: len(kept)] == kept
    assert column(rows_of("sweep.csv"), "total_energy") == pytest.approx(
        column(whole, "total_energy"), abs=1e-9
    )


def test_points_of_another_input_are_not_taken_up(model, tmp_path):
    def interrupt(line):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(model(), "U", [1, 2], output=tmp_path / "a.csv", log=interrupt)
    assert json.loads((tmp_path / "a.journal").read_text().splitlines()[1])["value"] == 1
    wider = sweep(model(bands={"half_bandwidth": 2}), "U", [1, 2], output=tmp_path / "a.csv")
    assert wider.points[0].smallest_Z == pytest.approx(1 - (0.5 / UC) ** 2)


def test_a_point_that_does_not_converge_is_marked_and_exits_1(ldag_command, tmp_path):
    (tmp_path / "input.toml").write_text(ONE_BAND.replace("= 1", "= 0.9") + "[solver]\nmax_iterations = 1\n")
    outcome = ldag_command("sweep", "input.toml", "U", 2, 3, "--points", 2)
    assert outcome.status == 1
    assert "did not converge at U = 2, 3" in outcome.err
    assert [row["converged"] for row in rows_of("sweep.csv")] == ["False", "False"]


def test_keys_reach_any_number_of_the_input(model):
    tables = model(2, bands={"levels": [[0, 0.1], [0.1, 0]]})
    tables["shell"] = [tables["shell"][0] | {"orbitals": [number]} for number in (1, 2)]
    ratios = {"shell.2.U": 10, "levels[2][2]": -1, "field": 0.5, "J": 2}
    input = Parameter(read_input(tables), "bands.levels.1.2", ratios).input_at(0.3)
    assert input.bands.levels.tolist() == [[0, 0.3], [0.3, -0.3]]
    assert [(shell.U, shell.J) for shell in input.shells] == [(2.0, 0.6), (3.0, 0.6)]
    assert input.solver == {"field": 0.15}


@pytest.mark.parametrize(
    ("key", "values", "options", "expected"),
    [
        ("u", [1], {}, "did you mean 'U'"),
        ("levels", [1], {}, "as in levels.1"),
        ("levels.2", [1], {}, "no such entry"),
        ("shell.2.U", [1], {}, "has 1"),
        ("model", [1], {}, "must be one of"),
        ("U", [1], {"ratios": {"shell.1.U": 2}}, "the same number"),
        ("U", [1, 3, 2], {"hysteresis": True}, "only rise or only fall"),
        ("U", [np.nan], {}, "NaN"),
        ("electrons", [1, 1.5, 2.5], {}, "electrons is 2.5"),
        ("U", [1], {"output": "sweep.png"}, "must end in .csv"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_point(key, values, options, expected, model):
    lines = []
    with pytest.raises(InputError, match=expected):
        sweep(model(), key, values, log=lines.append, **options)
    assert lines == []


def test_the_way_back_leaves_an_insulator_that_only_the_smearing_holds(model):
    found = sweep(model(bands={"smearing": 0.02}), "U", [1, 2, 3.2, 4], hysteresis=True)
    back = {p.value: p.smallest_Z for b in found.branches if b.scan == "backward" for p in b.points}
    assert back[1] == pytest.approx(1 - (1 / UC) ** 2, abs=0.01)


def test_two_continuous_transitions_lie_at_the_same_places_both_ways(model):
    tables = model(2, bands={"half_bandwidth": [1, 0.2]})
    found = sweep(tables, "U", [0.3, 1.4, 2.5], ratios={"J": 0.25}, hysteresis=True)
    phases = [branch.points[0].phases[0] for branch in found.branches]
    assert phases == ["metal", "orbital-selective", "mott", "mott", "orbital-selective", "metal"]
    narrow, wide, wide_back, narrow_back = (transition.value for transition in found.transitions)
    assert (narrow_back, wide_back) == pytest.approx((narrow, wide), abs=1e-3)


@pytest.mark.parametrize(
    ("key", "ratios", "levels", "widths"),
    [
        ("levels.1", {"levels.2": -1}, [[0.5, 0], [0, -0.5]], 1),
        ("levels.1.2", {}, [[0, 0.5], [0.5, 0]], 1),
        ("half_bandwidth.2", {}, [[0, 0], [0, 0]], (1, 0.5)),
    ],
)
def test_an_entry_that_a_model_only_implies_can_be_swept(model, key, ratios, levels, widths):
    tables = model(2)
    del tables["bands"]["levels"]
    bands = Parameter(read_input(tables), key, ratios).input_at(0.5).bands
    assert (bands.levels.tolist(), bands.half_bandwidth) == (levels, widths)
