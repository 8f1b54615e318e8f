"""`ldag init` says what it found, and its input runs once the user has filled in the blanks."""

import re
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ldag import InputError
from ldag.interfaces import read_wannier90, write_bands
from ldag.interfaces.material import Orbital
from ldag.workflows.cli import main
from ldag.workflows.input import read_input
from ldag.workflows.problem import build_problem

from .archives import TwoSites, write_archive
from .samples import Run, hr_text, random_hoppings, win_text, write

EXAMPLES = Path(__file__).parents[2] / "workflows" / "examples"


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert main(["init", *map(str, words)]) == status
        return "".join(capsys.readouterr())

    return run


def filled_in(path="input.toml", **values):
    text = Path(path).read_text(encoding="utf-8")
    for key, value in ({"U": 4.0, "J": 0.6} | values).items():
        text = re.sub(rf"^# {key} =", f"{key} = {value}", text, flags=re.M)
    Path(path).write_text(text, encoding="utf-8")
    return read_input(path)


def test_a_wannier90_run_without_an_electron_count(init):
    said = init(EXAMPLES / "srvo3" / "srvo3_t2g")
    for finding in ("Atoms: SrVO3", "Pm-3m (221)", "equivalent to O1", "V       dxy", "V d, to 0.01 eV: 3"):
        assert finding in said
    assert "Still to set there: electrons, U, J." in said
    (shell,) = tomllib.loads(Path("input.toml").read_text(encoding="utf-8"))["shell"]
    assert shell == {"atom": "V", "orbitals": "t2g", "interaction": "kanamori", "double_counting": "fll"}
    problem = build_problem(filled_in(electrons=1))
    assert problem.bands.eigenvalues.shape == (1, 216, 3) and len(problem.shells) == 1


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("scf.out", "     the Fermi energy is    13.6009 ev\n"),
        ("OUTCAR", " E-fermi :  2.0\n E-fermi :  13.6009  XC"),
    ],
)
def test_the_count_comes_from_the_dft_output_beside_the_run(init, tmp_path, name, text):
    for file in (EXAMPLES / "nickel").glob("ni_spd*"):
        (tmp_path / file.name).symlink_to(file)
    (tmp_path / name).write_text(text)
    assert re.search(rf"Electrons: 10 \(.* below the Fermi energy of 13.6009 eV in {name}\)", init("ni_spd"))
    with pytest.raises(InputError, match="U"):
        read_input("input.toml")
    problem = build_problem(filled_in())
    assert problem.bands.electrons == 10 and list(problem.shells[0].orbitals) == [4, 5, 6, 7, 8]


def test_a_fermi_energy_outside_the_bands_is_not_used(init, tmp_path):
    win = win_text("Fe: dz2; dxy\nO: pz", 4, "fermi_energy = 30")
    said = init(write(tmp_path, {"_hr.dat": hr_text(random_hoppings(4)), ".win": win}))
    assert "30 eV in run.win lies outside" in said and "Still to set there: electrons" in said
    assert list(build_problem(filled_in(electrons=2)).shells[0].orbitals) == [0, 1]


def chain(folder, keyword="", **outputs):
    """One band from −2 to 2 eV, which holds one electron at 0 eV and 0.4 at −1.6 eV."""
    hoppings = {(0, 0, 0): np.zeros((1, 1)), (1, 0, 0): np.ones((1, 1)), (-1, 0, 0): np.ones((1, 1))}
    for name, text in outputs.items():
        (folder / name.replace("_", ".")).write_text(text)
    return write(folder, {"_hr.dat": hr_text(hoppings), ".win": win_text("Fe: dxy", 1, keyword)})


def drafted():
    return tomllib.loads(Path("input.toml").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("keyword", "outputs", "electrons", "doubt"),
    [
        ("fermi_energy = -1.6", {"scf_out": "the Fermi energy is 0.0 ev"}, 1, "stale value was not used"),
        ("fermi_energy = -1.6", {"vasprun_xml": '<i name="efermi"> 0.01 </i>'}, 1, "stale value"),
        ("fermi_energy = -1.6", {"gs_txt": "Fermi level: -0.01"}, 1, "stale value"),
        ("fermi_energy = -1.6", {}, None, "no whole number"),
        ("fermi_energy = 0", {}, 1, "check the count"),
        ("", {"OUTCAR": "E-fermi : -1.6", "OUTCAR_2": "E-fermi : 1.6"}, None, "the DFT outputs disagree"),
    ],
)
def test_a_dft_output_counts_for_more_than_win(init, tmp_path, keyword, outputs, electrons, doubt):
    assert doubt in init(chain(tmp_path, keyword, **outputs))
    assert drafted()["bands"].get("electrons") == electrons


NUMBERED = "1 0 0 0\n2 0.5 0.5 0.5"


@pytest.mark.parametrize(
    ("projections", "atoms", "size", "place", "orbitals"),
    [
        ("2:s\n2:s\n2:s", NUMBERED, 3, "[1, 2, 3] on atom 2", [1, 2, 3]),
        ("2:s", NUMBERED, 1, "[1] on atom 2", [1]),
        ("f=0,0,0 : s\nf=0,0,0 : s\nf=0.5,0,0 : s", "Fe 0 0 0\nO 0.5 0 0", 3, "[1, 2] on Fe, [3] on O", None),
    ],
)
def test_placeholder_projections_are_no_labels(init, tmp_path, projections, atoms, size, place, orbitals):
    files = {"_hr.dat": hr_text(random_hoppings(size)), ".win": win_text(projections, size, atoms=atoms)}
    said = init(write(tmp_path, files))
    assert "placeholders" in said and place in said and "Orbitals: no labels" in said
    (shell,) = drafted()["shell"]
    assert shell.get("orbitals") == orbitals and "atom" not in shell


def test_two_s_orbitals_with_their_own_radial_parts_are_labels(init, tmp_path):
    files = {"_hr.dat": hr_text(random_hoppings(2)), ".win": win_text("Fe: s: r=1\nFe: s: r=2", 2)}
    assert "placeholders" not in init(write(tmp_path, files))


@pytest.mark.parametrize("name", ["run", "run_hr.datdn"])
def test_half_of_a_pair_is_completed(init, tmp_path, name):
    write(tmp_path, {f"_hr.dat{spin}": hr_text(random_hoppings(2)) for spin in ("up", "dn")})
    assert "spin-polarised" in init(name, "--electrons", 1)
    assert drafted()["bands"]["wannier90"] == ["run_hr.datup", "run_hr.datdn"]
    assert len(build_problem(filled_in()).bands.eigenvalues) == 2


@pytest.mark.parametrize("text", ["V\nU = 9", "V\rU = 9", "V\x7f\x1b[2J\u2028"])
def test_labels_and_names_stay_text(init, tmp_path, text):
    material = read_wannier90(chain(tmp_path), electrons=1, kmesh=[2, 1, 1])
    write_bands(f"{text}.h5", replace(material, orbitals=(Orbital(text, f"d{text} #"),)))
    said = init(f"{text}.h5")
    assert all(line.isprintable() for line in said.split("\n")) and "\nU = 9" not in said
    assert drafted()["bands"]["hdf5"] == f"{text}.h5"
    assert drafted()["shell"] == [{"orbitals": [1], "interaction": "kanamori", "double_counting": "fll"}]


def test_without_d_or_f_orbitals_each_site_gets_a_shell(init, tmp_path):
    init(write(tmp_path, {"_hr.dat": hr_text(random_hoppings(4)), ".win": win_text("O: s\nFe: sp", 4)}))
    shells = build_problem(filled_in(electrons=2)).shells
    assert [list(shell.orbitals) for shell in shells] == [[0], [1], [2, 3]]


def test_many_orbitals_without_labels_are_left_to_the_user(init, tmp_path):
    said = init(write(tmp_path, {"_hr.dat": hr_text(random_hoppings(9))}), "--electrons", 2)
    assert "Still to set there: orbitals, U, J." in said
    assert build_problem(filled_in(orbitals=[1, 2])).bands.electrons == 2


def test_a_spin_pair_from_another_folder(init, tmp_path):
    for name in ("up", "dn"):
        write(tmp_path / 'a "b"', Run.make().files(".eig", ".chk", ".win"), name)
    (tmp_path / "work").mkdir()
    assert "spin-polarised" in init('a "b"/up', 'a "b"/dn', "--electrons", 6, "--output", "work/in.toml")
    assert len(build_problem(filled_in("work/in.toml")).bands.eigenvalues) == 2


def test_an_archive(init, tmp_path):
    said = init(write_archive(tmp_path / "case", TwoSites().wedge(3.0)))
    assert "Electrons: 3 (from the file)" in said and "irreducible wedge" in said
    assert [list(shell.orbitals) for shell in build_problem(filled_in()).shells] == [[0, 1, 2], [3, 4, 5]]


def test_a_structure(init):
    said = init(EXAMPLES / "srvo3-loop" / "POSCAR")
    assert "Pm-3m (221)" in said and "Orbitals: V d" in said
    input = filled_in()
    assert input.dft.structure.is_file() and (input.shells[0].atom, input.shells[0].orbitals) == ("V", "d")


@pytest.mark.parametrize("hidden", [False, True])
def test_an_element_that_gpaw_lacks(init, monkeypatch, hidden):
    if hidden:
        monkeypatch.setitem(sys.modules, "gpaw", None)
    Path("POSCAR").write_text("PuO\n3.3\n1 0 0\n0 1 0\n0 0 1\nPu O\n1 1\nDirect\n0 0 0\n0.5 0.5 0.5\n")
    said = init("POSCAR")
    assert "GPAW has no setup for Pu, so" in said and ("not installed" in said or not hidden)


def test_an_existing_input_is_kept(init, tmp_path):
    path = write_archive(tmp_path / "case.h5", TwoSites().wedge(3.0))
    Path("input.toml").write_text("mine")
    assert "--output" in init(path, status=2)
    assert Path("input.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "message"),
    [("nothing", "no Wannier90 files"), ("empty.h5", "empty"), ("notes.txt", "neither ASE nor pymatgen")],
)
def test_what_cannot_be_read(init, tmp_path, name, message):
    (tmp_path / "empty.h5").touch()
    (tmp_path / "notes.txt").write_text("not a crystal")
    assert message in init(name, status=2)
    assert not Path("input.toml").exists()
