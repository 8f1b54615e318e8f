"""The benchmark of ten materials, on made-up energies whose minima are known. No charge loop runs here."""

import json
import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.eos import birchmurnaghan
from ase.units import GPa
from hypothesis import given
from hypothesis import strategies as st

ROOT = Path(__file__).resolve().parents[1]
with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(ROOT / "benchmarks")
    page, protocol, quantities, series = (
        import_module(f"materials.{name}") for name in ("page", "protocol", "quantities", "series")
    )

POINT = {"cell_moment": 0, "site_moment": 0, "gap": 0, "shell": {"orbitals": [1] * 5, "Z": [[0.5] * 5]}}


@given(centre=st.floats(-7, 7), count=st.sampled_from([3, 5]))
def test_the_walk_ends_centred_on_the_minimum_and_takes_no_step_twice(centre, count):
    asked = []

    def point(step):
        asked.append(step)
        return {"energy": (step - centre) ** 2, "site_moment": 2 + 0.2 * step, "rank_penalty": 0}

    steps = list(protocol.about_minimum(point, count))
    assert steps == list(range(steps[0], steps[0] + count))
    assert abs(steps[count // 2] - centre) <= 0.5 + 1e-9
    assert len(asked) == len(set(asked))


@pytest.mark.parametrize(("side", "expected"), [(1, [-4, -3, -2, -1, 0]), (-1, [0, 1, 2, 3, 4])])
def test_the_walk_stays_on_the_minimums_side_of_a_jump(side, expected):
    def point(step):
        moment = 2 + 0.03 * step + 0.3 * (side * step > 0)
        return {"energy": step**2, "site_moment": moment, "rank_penalty": 0}

    assert list(protocol.about_minimum(point, 5)) == expected


def test_the_walk_under_pressure_keeps_to_its_side_of_the_rank_penalty():
    def point(step):
        return {"energy": step**2, "site_moment": 0, "rank_penalty": 3e-4 * (step >= 0)}

    assert list(protocol.about_minimum(point, 5, tilt=2.8)) == [-5, -4, -3, -2, -1]


def test_a_curve_without_a_minimum_is_a_failure():
    with pytest.raises(RuntimeError, match="minimum"):
        protocol.about_minimum(lambda step: {"energy": step, "site_moment": 0}, 5)


def test_a_variants_pressure_moves_the_lattice_constant_as_an_outer_one_would():
    nickel = protocol.MATERIALS["Ni"]
    volumes = {step: nickel.moved(step).get_volume() for step in range(-2, 3)}
    curve = {
        step: {"volume": V, "energy": birchmurnaghan(V, 0, 200 * GPa, 4.5, 3.5**3 / 4)}
        for step, V in volumes.items()
    }
    found = {"ldag": POINT | {"pressure": -5}, "ghosts": POINT | {"pressure": -4}, "dft": POINT}
    found |= {"ldag curve": curve, "dft curve": curve, "cutoff": {"slope": 3}, "higher cutoff": {"slope": 3}}
    found["ldag origin"] = found["ldag"]
    numbers = quantities.quantities(nickel, found)
    assert [numbers["ldag"][name] for name in ("a", "B", "mass")] == pytest.approx([3.5, 200, 2])
    assert numbers["ghosts"]["a"] / 3.5 - 1 == pytest.approx(1 / 600, rel=0.03)
    pressed = quantities.quantities(replace(nickel, pressure=1.0), found)
    assert pressed["ghosts"]["a"] == pytest.approx(3.5)
    assert pressed["ldag"]["B"] == pytest.approx(200 + 4.5, abs=0.1)
    finer = quantities.quantities(nickel, found | {"ldag": found["ghosts"]})
    assert [finer[name]["a"] for name in ("ldag", "cutoff")] == pytest.approx([numbers["ghosts"]["a"]] * 2)


def test_a_variants_force_moves_the_height_by_hookes_law():
    selenide = protocol.MATERIALS["FeSe"]
    c, stiffness = selenide.atoms.cell[2, 2], 8.0  # eV/Å² for each Se
    heights = {step: selenide.moved(step).get_scaled_positions()[2:, 2] for step in (-1, 0, 1)}
    assert all(z.sum() == pytest.approx(1) for z in heights.values())
    curve = {step: {"energy": stiffness * (c * (z[0] - 0.26)) ** 2} for step, z in heights.items()}
    pushed = np.outer([0, 0, 0.1, -0.1], [0, 0, 1])
    found = {"ldag": POINT | {"forces": 0 * pushed}, "mesh": POINT | {"forces": pushed}, "dft": POINT}
    found |= {"ldag curve": curve, "dft curve": curve, "cutoff": {"slope": 0}, "higher cutoff": {"slope": 0}}
    numbers = quantities.quantities(selenide, found | {"ldag origin": found["ldag"]})
    assert (numbers["ldag"]["z"], numbers["mesh"]["z"]) == pytest.approx((0.26, 0.26 + 0.1 / stiffness / c))


def test_a_point_is_calculated_again_only_for_other_settings_or_atoms(tmp_path):
    calls, small, large = [], Atoms("H", cell=[2, 2, 2]), Atoms("H", cell=[2, 2, 3])

    def calculate():
        calls.append(None)
        return {"seconds": len(calls)}

    requests = [({"U": 1}, small), ({"U": 1}, small), ({"U": 2}, small), ({"U": 2}, large), ({"U": 2}, large)]
    seen = [series.kept(tmp_path / "a/b.json", *request, calculate)["seconds"] for request in requests]
    assert seen == [1, 1, 2, 3, 3]


def test_the_page_shows_the_stored_results_of_every_material_and_has_their_sources():
    results = json.loads((ROOT / "benchmarks/materials/results.json").read_text("utf-8"))
    text = (ROOT / "docs/materials.md").read_text("utf-8")
    assert set(results) == set(protocol.MATERIALS) == set(page.MEASURED)
    assert page.comparison(results) in text
    assert page.convergence(results) in text
    cited, listed = re.findall(r"\[(\d+)\]", text), re.findall(r"^(\d+)\. ", text, re.MULTILINE)
    assert set(cited) == set(listed)
