"""Results print briefly, whatever their size, and a notebook gets well-formed, escaped HTML."""

from dataclasses import replace
from xml.etree import ElementTree

import pytest

from ldag.workflows import band_structure, density_of_states, run, sweep

MARKUP = "<b>U & J</b>"


@pytest.fixture(scope="module")
def result(model):
    lattice = {"model": "cubic", "kmesh": [2, 2, 2], "supercell": [2, 2, 2], "smearing": 0.1}
    found = run(model(2, lattice, U=0.5))
    sites = [replace(site, site=MARKUP) for site in found.sites]
    return replace(found, sites=sites, solution=replace(found.solution, warnings=(MARKUP,)))


def test_every_part_of_a_result_is_brief(result, model):
    solution, small = result.solution, run(model(bands={"model": "cubic"}))
    parts = [result, solution, solution.shells[0], solution.start, result.material, *result.sites]
    parts += [result.material.bands, result.input, solution.shells[0].correlations]
    for part in [
        *parts,
        sweep(model(), "U", [0.5, 1.0, 1.5]),
        band_structure(small),
        density_of_states(small),
    ]:
        assert len(repr(part)) < 400 and "\n" not in repr(part)
        assert len(part._repr_html_()) < 30_000
        assert ElementTree.fromstring(part._repr_html_()).find(".//b") is None


def test_the_numbers_that_matter_are_shown(result):
    Z, energy = result.solution.shells[0].Z[0, 0], result.solution.energy.total
    for part in (result, result.solution):
        assert f"{Z:.6g}" in repr(part) and f"{energy:.6g}" in repr(part) and "6 more" in repr(part)
        assert MARKUP in "".join(ElementTree.fromstring(part._repr_html_()).itertext())
