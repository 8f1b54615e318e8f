"""The order of spinors in magnets, and the two halves of a spin-polarised run."""

import numpy as np
import pytest

from ldag.interfaces import read_hdf5, read_wannier90

from .archives import archive, write_archive
from .samples import PAULI, Run, bloch, hamiltonian_of, hr_text, mesh, random_hoppings, win_text, write

KPOINTS = mesh(3, 3, 3)


def magnet(size, seed, moments=1.0, axis=2):
    """Alternating spinors: exchange, a little spin-orbit coupling, and hoppings a tenth wider for spin up."""
    rng = np.random.default_rng(seed)
    hoppings = {R: np.kron(h, np.eye(2) + 0.05 * PAULI[axis]) for R, h in random_hoppings(size, seed).items()}
    twist = rng.normal(size=(3, size, size)) * 0.02
    hoppings[0, 0, 0] += np.kron(np.diag(moments * rng.uniform(0.5, 2, size)), PAULI[axis])
    hoppings[0, 0, 0] += sum(np.kron(1j * (t - t.T), pauli) for t, pauli in zip(twist, PAULI, strict=True))
    return hoppings


def up_first(size):
    return np.r_[0 : 2 * size : 2, 1 : 2 * size : 2]


def read(folder, hoppings, order, **options):
    text = hr_text({R: block[np.ix_(order, order)] for R, block in hoppings.items()})
    seed = write(folder, {"_hr.dat": text, ".win": "spinors = true\n"})
    return read_wannier90(seed, electrons=2, kmesh=[3, 3, 3], **options)


@pytest.mark.parametrize("seed", range(12))
def test_the_order_of_a_magnets_spinors_is_found(tmp_path, seed):
    size = 2 + seed % 4
    hoppings = magnet(size, seed, (-1) ** (seed % 2 * np.arange(size)), axis=seed % 3)
    for order in (np.arange(2 * size), up_first(size)):
        material = read(tmp_path, hoppings, order)
        np.testing.assert_allclose(hamiltonian_of(material)[0], bloch(hoppings, KPOINTS), atol=1e-5)
        assert ['spinor_order = "up-first"' in note for note in material.notes] == [True] * int(order[1] > 1)


@pytest.mark.parametrize(("given", "true"), [("alternating", "up-first"), ("up-first", "alternating")])
def test_an_order_that_is_given_is_used_and_doubted(tmp_path, given, true):
    order = up_first(3) if true == "up-first" else np.arange(6)
    material = read(tmp_path, magnet(3, 0), order, spinor_order=given)
    assert f'spinor_order = "{true}" is probably right' in material.notes[0]
    assert np.abs(hamiltonian_of(material)[0] - bloch(magnet(3, 0), KPOINTS)).max() > 0.1


def test_a_magnet_whose_wrong_order_obeys_time_reversal(tmp_path):
    """Two degenerate orbitals of one spin pass for a Kramers pair in every zone average."""
    hoppings = {(0, 0, 0): np.kron(np.eye(2), PAULI[2])}
    for axis, sign in np.ndindex(2, 2):
        hoppings[tuple((-1) ** sign * np.eye(3, dtype=int)[axis])] = np.kron(
            np.diag(np.eye(2)[axis]), np.eye(2)
        )
    assert not read(tmp_path, hoppings, np.arange(4)).notes
    found = hamiltonian_of(read(tmp_path, hoppings, up_first(2)))[0]
    np.testing.assert_allclose(found, bloch(hoppings, KPOINTS), atol=1e-9)


@pytest.mark.parametrize("order", [np.arange(6), up_first(3)])
def test_a_magnets_spinors_that_nothing_declares(tmp_path, order):
    text = hr_text({R: block.real[np.ix_(order, order)] for R, block in magnet(3, 0).items()})
    assert "spinor_order" in interpolated(write(tmp_path, {"_hr.dat": text})).notes[0]


def spinor_archive(folder, hamiltonian, orders, **groups):
    shells = [np.eye(hamiltonian.shape[-1])[:, order] for order in orders]
    return read_hdf5(
        write_archive(folder / "a.h5", archive(hamiltonian, shells, "w90", 2, spinors=True) | groups)
    )


@pytest.mark.parametrize("order", [np.arange(6), up_first(3)])
def test_a_magnets_archive(tmp_path, order):
    hamiltonian = bloch(magnet(6, 1), KPOINTS)
    material = spinor_archive(tmp_path, hamiltonian, [order, 6 + order])
    np.testing.assert_allclose(hamiltonian_of(material)[0], hamiltonian, atol=1e-12)
    assert any("spinor_order" in note for note in material.notes) == (order[1] > 1)


def test_an_archive_with_the_up_states_of_all_shells_first(tmp_path):
    material = spinor_archive(tmp_path, bloch(magnet(6, 1), KPOINTS), up_first(6).reshape(2, 6))
    assert "reorder_orbital_and_spin_vasp5" in material.notes[-1]


@pytest.mark.parametrize("potential", [0.0, 0.1])
def test_dcore_puts_the_up_states_first_where_the_hoppings_cannot_tell(tmp_path, potential):
    hamiltonian = np.diag([0, 1, 0.2, 1.2, 0.5, 1.5]) + np.cos(KPOINTS[:, :1, None]) * np.eye(6)
    group = {"LocalPotential": [np.full((1, 6, 6), potential + 0j)]}
    material = spinor_archive(tmp_path, hamiltonian, [up_first(3)], DCore=group)
    np.testing.assert_allclose(hamiltonian_of(material)[0], hamiltonian, atol=1e-12)
    assert any("LocalPotential" in note for note in material.notes) == bool(potential)


SPINS = [random_hoppings(2, seed) for seed in (1, 2)]
BOTH = [bloch(hoppings, KPOINTS) for hoppings in SPINS]


def interpolated(name):
    return read_wannier90(name, electrons=2, kmesh=[3, 3, 3])


@pytest.mark.parametrize(
    "names",
    [
        ("fe.up", "fe.dn"),
        ("up", "down"),
        ("cuprate_up", "cuprate_dw"),
        ("FeUP", "FeDN"),
        ("Up_fe", "Down_fe"),
        ("wannier90.1", "wannier90.2"),
        ("up/fe", "dn/fe"),
        ("spin_up/fe_up", "spin_down/fe_down"),
        ("majority", "minority"),
    ],
)
def test_half_of_a_pair_names_the_other(tmp_path, names):
    paths = [tmp_path / name for name in names]
    for path, hoppings, spin in zip(paths, SPINS, ("up", "down"), strict=True):
        win = {".win": win_text("O: s", 2, f"spin = {spin}")} if "rity" in path.name else {}
        write(path.parent, {"_hr.dat": hr_text(hoppings)} | win, path.name)
    for path, spin in zip(paths, ("up", "down"), strict=True):
        (note,) = interpolated(path).notes
        assert f"is spin {spin} alone" in note and '["{}", "{}"]'.format(*paths) in note
    assert not interpolated(paths).notes
    assert "the first of a pair is taken as up" in interpolated(paths[::-1]).notes[0]
    if paths[0].parent == tmp_path:
        np.testing.assert_allclose(hamiltonian_of(interpolated(tmp_path)), BOTH, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "keyword", "is_half"),
    [("fe", "spin = down", True), ("fe.dn", "", True), ("setup", "", False), ("run.1", "", False)],
)
def test_a_lone_run_that_says_its_spin(tmp_path, name, keyword, is_half):
    seed = write(tmp_path, {"_hr.dat": hr_text(SPINS[0]), ".win": win_text("O: s", 2, keyword)}, name)
    assert any("give both seednames" in note for note in interpolated(seed).notes) == is_half


def test_wien2k_puts_the_spin_after_each_ending(tmp_path):
    files = {"_hr.datup": hr_text(SPINS[0]), "_hr.datdn": hr_text(SPINS[1]), ".win": win_text("O: s", 2)}
    case = write(tmp_path, files | {"_wsvec.dat": "of whichever spin ran last"})
    for name in (case, tmp_path, f"{case}.win", [f"{case}_hr.datup", f"{case}_hr.datdn"]):
        material = interpolated(name)
        np.testing.assert_allclose(hamiltonian_of(material), BOTH, atol=1e-9)
        assert [orbital.site for orbital in material.orbitals] == ["O1", "O2"]
    assert "run_hr.datup" in interpolated(f"{case}_hr.datdn").notes[0]


def test_wien2ks_pair_on_the_dft_mesh(tmp_path):
    runs = {"up": Run.make(0), "dn": Run.make(1)}
    files = {
        end + spin: data for spin, run in runs.items() for end, data in run.files(".eig", ".chk").items()
    }
    bands = read_wannier90(write(tmp_path, files), electrons=6).bands
    np.testing.assert_allclose(bands.projectors, [run.projectors for run in runs.values()], atol=1e-9)
