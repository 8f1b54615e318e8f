"""Bands and densities of states against closed forms, sum rules and the solver's own numbers."""

import csv
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from scipy import constants

from ldag import Bands, InputError, Wedge
from ldag.atom import harmonics
from ldag.interfaces import read_wannier90, write_bands
from ldag.workflows import band_structure, density_of_states, fermi_surface, run
from ldag.workflows.input import read_input
from ldag.workflows.plots import sampling
from ldag.workflows.plots.fermi import cuts
from ldag.workflows.plots.figures import dos_figure
from ldag.workflows.plots.source import Source
from ldag.workflows.results.report import summary
from ldag.workflows.stored.result_file import write_result

UC = 32 / (3 * np.pi)
FCC = [[0, 1, 1], [1, 0, 1], [1, 1, 0]]


@pytest.fixture(autouse=True)
def _coarse_mesh(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_KPOINTS", 14**3)


@pytest.fixture
def vanadate(srvo3):
    """A function that builds the SrVO3 example's tables, with changes."""

    def tables(bands=(), solver=(), **shell):
        found = read_input(srvo3).tables
        found["bands"] |= {"wannier90": str(srvo3.parent / "srvo3_t2g"), "smearing": 0.05, **dict(bands)}
        if "hdf5" in found["bands"]:
            del found["bands"]["wannier90"]
        found["shell"][0] |= {"U": 3.5, "J": 0.5, **shell}
        return found | {"solver": dict(solver)}

    return tables


def at(bands, label):
    return bands.path.labels.index(label)


def rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("U", [0.0, 1.0, 3.0])
def test_mass_and_specific_heat_follow_brinkman_and_rice(model, U):
    numbers, Z = run(model(U=U)).to_dict(), 1 - (U / UC) ** 2
    states = 2 * (2 / np.pi) / Z
    gamma = 1e3 * np.pi**2 / 3 * constants.k**2 * constants.N_A * states / constants.e
    assert numbers["shells"][0]["mass_enhancement"][0] == pytest.approx([1 / Z], rel=1e-6)
    assert numbers["density_of_states"] == pytest.approx(states, rel=1e-6)
    assert numbers["specific_heat_coefficient"] == pytest.approx(gamma, rel=1e-6)


def test_a_localised_orbital_adds_nothing_to_the_specific_heat(model):
    tables = model(2, {"half_bandwidth": [1.0, 0.2]}, U=1.4, J=0.35, double_counting="none")
    result = run(tables)
    numbers = result.to_dict()
    mass, localised = numbers["shells"][0]["mass_enhancement"][0]
    assert localised is None
    assert numbers["density_of_states"] == pytest.approx(4 / np.pi * mass, rel=1e-4)
    dos = density_of_states(result)
    assert np.interp(0, dos.energies, dos.quasiparticles) == pytest.approx(4 / np.pi * mass, rel=1e-4)
    assert dos.orbitals[..., 1].max() < 1e-9


def test_the_bethe_band_narrows_by_z_and_keeps_its_height(model):
    result, Z = run(model(U=2.0)), 1 - (2 / UC) ** 2
    bands, dos = band_structure(result), density_of_states(result)
    assert bands.energies[0, :, 0] == pytest.approx(Z * bands.distances, abs=1e-6)
    assert bands.weights == pytest.approx(Z, abs=1e-6)
    for curve, width in ((dos.orbitals[0, :, 0], Z), (dos.dft_orbitals[0, :, 0], 1.0)):
        inside = np.abs(dos.energies) < 0.9 * width
        semicircle = 2 / np.pi * np.sqrt(1 - (dos.energies[inside] / width) ** 2)
        assert curve[inside] == pytest.approx(semicircle, abs=2e-4)
    with pytest.raises(InputError, match="no k-points"):
        bands.to_ase()


def test_dft_bands_have_their_own_fermi_level(model):
    x = -band_structure(run(model(bands={"electrons": 0.6}))).dft_energies[0, 200, 0]
    assert 1 + 2 / np.pi * (x * np.sqrt(1 - x**2) + np.arcsin(x)) == pytest.approx(0.6, abs=1e-8)


def test_cubic_bands_are_cosines_on_the_standard_path(model):
    result = run(model(bands={"model": "cubic"}))
    bands, Z = band_structure(result), result.solution.shells[0].Z.item()
    cosines = -np.cos(2 * np.pi * bands.path.kpoints).mean(axis=1)
    assert bands.dft_energies[0, :, 0] == pytest.approx(cosines, abs=1e-8)
    assert bands.energies[0, :, 0] == pytest.approx(Z * cosines, abs=1e-6)
    assert [cosines[at(bands, name)] for name in "GXMR"] == pytest.approx([-1, -1 / 3, 1 / 3, 1])


def test_an_antiferromagnet_has_the_two_sublattice_dispersion(model):
    lattice = {"model": "cubic", "kmesh": [4, 4, 4], "supercell": FCC, "smearing": 0.01}
    result = run(model(bands=lattice, U=1.2, moment=[0.5, -0.5]))
    bands, (one, other) = band_structure(result), result.solution.shells
    bare, gap = bands.dft_energies[0, :, 1], (one.levels[0] - other.levels[0]).item() / 2
    expected = np.hypot(one.R[0].item() * other.R[0].item() * bare, gap)
    assert abs(gap) > 0.1
    assert bands.energies[0] == pytest.approx(np.outer(expected, [-1, 1]), abs=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"bands": {"kmesh": [2, 4, 4], "supercell": [2, 1, 1]}},
        {"solver": {"field": 0.05}},
        {"solver": {"field": [0.05, 0.0, 0.0]}},
        {"spin_orbit": 0.15},
    ],
    ids=["plain", "supercell", "field", "transverse field", "spin-orbit"],
)
def test_the_drawn_states_are_those_that_were_solved(vanadate, changes, tmp_path):
    """Filled on the solver's mesh, their characters give R Δ R†, and all of them together Z."""
    result = run(vanadate(**changes), output=tmp_path / "result.h5")
    source, shell = Source.of(tmp_path / "result.h5"), result.solution.shells[0]
    bare, states = source.on_kpoints(result.material.bands.kpoints)
    filled, bare_filled = ((1 - np.tanh(s.energies / 0.1)) / 2 for s in (states, bare))
    coherent = np.einsum("k,ckn,ckna->ca", states.k_weights, filled, states.characters)
    expected = np.einsum("cab,cbd,cad->ca", shell.R, shell.quasiparticle_density, shell.R.conj()).real
    assert coherent[:, : expected.shape[1]] == pytest.approx(expected, abs=2e-5)
    assert 2 * bare_filled.sum(axis=-1).mean() == pytest.approx(result.material.bands.electrons, abs=2e-5)
    dos = density_of_states(result, (-4, 5))
    Z = shell.Z.reshape(3, 2).T if shell.Z.shape[1] == 6 else shell.Z
    assert np.trapezoid(dos.orbitals[..., :3], dos.energies, axis=1) == pytest.approx(Z, abs=1e-6)
    assert np.trapezoid(dos.dft_orbitals, dos.energies, axis=1) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("mesh", [{}, {"kmesh": [5, 5, 5]}], ids=["converged", "given"])
def test_without_smearing_both_sets_of_bands_have_the_same_fermi_level(vanadate, mesh):
    result = run(vanadate({"smearing": 0} | mesh, U=0.0, J=0.0))
    bands = band_structure(result)
    assert bands.energies == pytest.approx(bands.dft_energies, abs=1e-5)
    assert ("On a mesh of" in summary(result)) == (not mesh)


def test_at_zero_interaction_the_two_sets_of_bands_coincide(vanadate):
    bands = band_structure(run(vanadate(U=0.0, J=0.0)))
    assert bands.energies == pytest.approx(bands.dft_energies, abs=1e-6)
    assert bands.weights == pytest.approx(1, abs=1e-6)


def test_ase_and_pymatgen_get_the_same_bands(vanadate):
    from pymatgen.electronic_structure.core import Spin

    bands = band_structure(run(vanadate(solver={"field": 0.05})))
    ours = bands.energies[:, at(bands, "R")]
    ase = bands.to_ase()
    x, corners, names = ase.get_labels()
    assert (ase.path.path, names) == ("GXMGRX,MR", list("GXMGRXMR"))
    assert x[-1] == pytest.approx(bands.distances[-1])
    assert ase.energies[:, np.abs(x - corners[4]).argmin()] == pytest.approx(ours)
    pymatgen = bands.to_pymatgen()
    assert [branch["name"] for branch in pymatgen.branches[:3]] == [r"\Gamma-X", "X-M", r"M-\Gamma"]
    assert pymatgen.distance == pytest.approx(bands.distances)
    assert pymatgen.bands[Spin.down][:, at(bands, "R")] == pytest.approx(ours[1])
    assert pymatgen.is_metal()
    assert pytest.approx(bands.dft_energies[0]) == bands.to_pymatgen("dft").bands[Spin.up].T


@pytest.fixture
def wedge(srvo3, tmp_path):
    """SrVO3 on its irreducible k-points and without a real-space Hamiltonian, as in the charge loop."""
    material = read_wannier90(srvo3.parent / "srvo3_t2g", electrons=1, kmesh=[6, 6, 6])
    bands, t2g = material.bands, harmonics.harmonics("t2g")
    folded = np.sort(np.abs(np.rint(6 * bands.kpoints + 2) % 6 - 2), axis=1)
    _, firsts, counts = np.unique(folded, axis=0, return_index=True, return_counts=True)
    signs = ([1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1])
    turns = [np.array(axes) * sign for axes in permutations(np.eye(3)) for sign in signs]
    rotations = np.array([t2g.T @ harmonics.rotation(2, turn) @ t2g for turn in turns])
    irreducible = Bands(
        bands.eigenvalues[:, firsts],
        bands.projectors[:, firsts],
        counts / 216,
        1.0,
        kpoints=bands.kpoints[firsts],
        wedge=Wedge(rotations, np.zeros(24, bool)),
    )
    write_bands(tmp_path / "wedge.h5", replace(material, bands=irreducible, load_hopping=None))
    return str(tmp_path / "wedge.h5")


def test_a_wedge_gives_the_bands_and_characters_of_the_whole_zone(vanadate, wedge):
    whole, part = run(vanadate()), run(vanadate({"hdf5": wedge}))
    exact, drawn = band_structure(whole), band_structure(part)
    corners = [at(exact, name) for name in "GXMR"]
    assert drawn.energies[:, corners] == pytest.approx(exact.energies[:, corners], abs=1e-4)
    assert np.abs(drawn.energies - exact.energies).mean() < 0.02
    points = drawn.mesh_points
    assert len(points.distances) == 6 * 4
    assert points.energies[0, :4, 2] == pytest.approx(
        np.interp(points.distances[:4], exact.distances, exact.energies[0, :, 2]), abs=1e-3
    )
    assert "6 × 6 × 6" in drawn.notes[0]
    orbitals = density_of_states(part).orbitals[0]
    assert np.ptp(orbitals, axis=1).max() < 1e-6 < orbitals.max()


def test_a_solution_that_breaks_its_wedge_has_the_right_density_of_states_and_no_bands(vanadate, wedge):
    changes = {"spin_orbit": 0.15, "solver": {"field": 0.1}}
    part, whole = run(vanadate({"hdf5": wedge}, **changes)), run(vanadate(**changes))
    whole = replace(whole, material=replace(whole.material, load_hopping=None))
    one, other = (density_of_states(result, (-2, 2), 0.1).orbitals for result in (part, whole))
    assert one == pytest.approx(other, abs=1e-3)
    with pytest.raises(InputError, match="less symmetry"):
        band_structure(part)


@pytest.mark.parametrize("field", [0.3, [0.0, 0.0, 0.3]], ids=["collinear", "spinors"])
def test_a_magnets_density_of_states_keeps_the_ligands(field, tmp_path):
    """A d–p chain in a field, in which the p orbital has no projector column."""
    hopping = 1 + np.exp(2j * np.pi * np.arange(12) / 12)
    H = np.array([[[[0.0, t], [t.conjugate(), -2.0]] for t in hopping]])
    bands = Bands.from_hamiltonian(H, np.full(12, 1 / 12), 2.7)
    write_bands(tmp_path / "chain.h5", replace(bands, projectors=bands.projectors[..., :1]))
    shell = {"orbitals": [1], "interaction": "kanamori", "U": 2.0}
    tables = {"bands": {"hdf5": tmp_path / "chain.h5", "smearing": 0.1}, "solver": {"field": field}}
    result = run(tables | {"shell": [shell]})
    dos, mu = density_of_states(result, (-9, 9), 0.1), result.solution.chemical_potential
    ligand = dos.by_spin - dos.orbitals[..., 0]
    assert np.trapezoid(ligand, dos.energies) == pytest.approx([1, 1], abs=1e-5)
    assert np.trapezoid(ligand * dos.energies, dos.energies) + mu == pytest.approx([-2.3, -1.7], abs=1e-4)
    assert dos.by_spin.sum(axis=0) == pytest.approx(dos.total)
    curves = dos_figure(dos, result, "eV").axes[0].get_lines()
    assert [line.get_ydata() for line in curves[:2]] == pytest.approx(ligand * [[1], [-1]])


def test_the_half_filled_cubic_fermi_surface_is_where_the_cosines_cancel(model):
    (sheet,) = fermi_surface(run(model(bands={"model": "cubic"})), kmesh=(20, 22, 24)).sheets
    kpoints = np.random.default_rng(0).uniform(-1, 1, (50, 3))
    cosines = -np.cos(2 * np.pi * kpoints).mean(axis=1)
    assert sheet.at(kpoints) / sheet.energies.max() == pytest.approx(cosines, abs=1e-4)
    assert sheet.filled == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("changes", "spins"), [({}, 1), ({"solver": {"field": 0.05}}, 2), ({"spin_orbit": 0.15}, 1)]
)
def test_the_fermi_surface_encloses_the_electrons(vanadate, changes, spins):
    result = run(vanadate(**changes))
    surface = fermi_surface(result, kmesh=(21, 21, 21))
    assert surface.spins == spins
    assert sum(sheet.filled for sheet in surface.sheets) == pytest.approx(1 if changes else 0.5, abs=0.01)
    if spins == 2:
        moment = sum((-1) ** sheet.spin * sheet.filled for sheet in surface.sheets)
        assert moment == pytest.approx(result.solution.moment[2], abs=0.1)


def test_a_localised_orbital_leaves_the_fermi_volume(model):
    lattice = {"model": "cubic", "half_bandwidth": [1.0, 0.2]}
    surface = fermi_surface(run(model(2, lattice, U=1.2, J=0.3)))
    assert [sheet.filled for sheet in surface.sheets] == pytest.approx([0.5], abs=0.01)
    assert sum(sheet.filled for sheet in surface.dft_sheets) == pytest.approx(1, abs=0.01)
    with pytest.raises(InputError, match="no Fermi surface"):
        fermi_surface(run(model(2, lattice, U=6.0, J=1.0)))


def test_a_wedge_gives_the_fermi_surface_of_the_whole_zone(vanadate, wedge):
    whole, part = (
        fermi_surface(run(vanadate()), kmesh=(36, 36, 36)),
        fermi_surface(run(vanadate({"hdf5": wedge}))),
    )
    for exact, drawn in zip(whole.sheets, part.sheets, strict=True):
        assert np.ptp((drawn.energies - exact.energies)[::6, ::6, ::6]) < 1e-3
        assert drawn.filled == pytest.approx(exact.filled, abs=0.02)


def test_the_cuts_outline_the_zone_of_a_skewed_cell():
    """Of the face-centred cubic lattice, whose plane k_z = 0 is an octagon through W = (1, ½) 2π/a."""
    reciprocal = np.array([[1, 0, 0], [3, 1, 0], [-2, 5, 1]]) @ np.linalg.inv(np.array(FCC) / 2).T
    middle, top, *_ = cuts(reciprocal)
    area = np.ptp(middle.axes[0]) * np.ptp(middle.axes[1])
    assert [area * (cut.outside < 0).mean() for cut in (middle, top)] == pytest.approx([3.5, 0.5], abs=0.06)
    assert (top.kpoints @ reciprocal)[..., 2] == pytest.approx(1)


def test_the_command_writes_pictures_and_their_numbers(ldag_command, srvo3, tmp_path):
    shown = ldag_command("run", srvo3, "--output", "svo.h5").out
    assert "specific heat" in shown and "m*/m" in shown and "1.925" in shown
    done = ldag_command("plot", "svo.h5")
    assert (done.status, done.err) == (0, "")
    for name in ("bands", "dos", "fermi", "multiplets"):
        assert (tmp_path / f"svo.{name}.png").read_bytes().startswith(b"\x89PNG")
    lines = (tmp_path / "svo.fermi.bxsf").read_text().splitlines()
    assert lines[6:8] == ["3", "15 15 15"] and lines[12] == "BAND: 1"
    grid = np.loadtxt(lines[13 : 13 + 15**2]).reshape(15, 15, 15)
    assert grid[:-1, :-1, 1:] == pytest.approx(
        np.roll(fermi_surface("svo.h5").sheets[0].energies, -1, 2), abs=1e-5
    )
    gamma = rows("svo.bands.csv")[0]
    assert gamma["label"] == "G"
    assert float(gamma["weight1"]) == pytest.approx(0.5194, abs=1e-4)
    assert float(gamma["energy1"]) / float(gamma["dft1"]) == pytest.approx(0.52, abs=0.02)
    assert {"energy", "total", "orbital3_V_dxy", "dft_orbital3_V_dxy"} < set(rows("svo.dos.csv")[0])
    for name in ("valences", "multiplets"):
        table = rows(f"svo.{name}.csv")
        assert sum(float(row["weight"]) * int(row["electrons"]) for row in table) == pytest.approx(
            1, abs=1e-4
        )


def test_the_command_says_what_it_cannot_draw(ldag_command, vanadate, srvo3, tmp_path):
    bands = read_wannier90(srvo3.parent / "srvo3_t2g", electrons=1).bands
    write_bands("bare.h5", replace(bands, kpoints=None))
    tables = vanadate({"hdf5": "bare.h5"}, orbitals=[1, 2, 3], U=14.0)
    del tables["shell"][0]["atom"]
    run(tables, output="mott.h5")
    (tmp_path / "out").mkdir()
    done = ldag_command("plot", "mott.h5", "--output", "out", "--format", "svg")
    assert done.status == 0
    assert "No bands are drawn" in done.err and "Hubbard bands" in done.err
    assert sorted(path.name for path in tmp_path.glob("out/*.svg")) == ["mott.dos.svg", "mott.multiplets.svg"]


def test_an_unconverged_result_exits_1(ldag_command, model):
    write_result("bad.h5", replace(run(model()), extra={"converged": False}))
    done = ldag_command("plot", "bad.h5")
    assert done.status == 1 and "did not converge" in done.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["missing.h5"], "missing.h5"),
        (["a.h5", "--path", "GQ"], "G, M, R, X"),
        (["a.h5", "--path", "G"], "two or more"),
        (["a.h5", "--window", "1", "-1"], "window"),
        (["a.h5", "--window", "0", "nan"], "window"),
        (["a.h5", "--broadening", "0"], "broadening"),
        (["a.h5", "--kmesh", "4", "0", "4"], "kmesh"),
        (["a.h5", "--kmesh", "9999", "9999", "9999"], "kmesh"),
        (["a.h5", "--output", "nowhere/a"], "nowhere"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(ldag_command, model, tmp_path, words, message):
    run(model(bands={"model": "cubic"}), output="a.h5")
    done = ldag_command("plot", *words)
    assert done.status == 2 and message in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]
