import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from ldag.workflows import LDAG


@pytest.fixture
def pair():
    """Two hydrogen atoms that a translation takes into one another, on the sublattices of the bcc lattice."""
    return Atoms("H2", scaled_positions=[(0, 0, 0), (0.5, 0.5, 0.5)], cell=[2.9, 2.9, 2.9], pbc=True)


@pytest.fixture
def attach(hydrogen):
    def attached(atoms, shell=(), **dft):
        tables, atoms = hydrogen(shell, **{"bands": [1, 2], "kmesh": [3, 3, 3]} | dft), atoms.copy()
        atoms.calc = LDAG(dft=tables["dft"], shells=tables["shell"])
        return atoms

    return attached


def test_sites_that_dft_treats_alike_order_antiferromagnetically(pair, attach):
    paramagnet, ordered = attach(pair), attach(pair, {"moment": [0.5, -0.5]})
    assert ordered.get_potential_energy() < paramagnet.get_potential_energy() - 0.01
    first, second = ordered.get_magnetic_moments()
    assert first > 0.1
    assert second == pytest.approx(-first, abs=1e-4)
    assert ordered.get_magnetic_moment() == pytest.approx(0, abs=1e-4)
    assert not paramagnet.get_magnetic_moments().any()

    pair.set_initial_magnetic_moments([-0.5, 0.5])
    from_atoms = attach(pair, spinpol=False)
    assert from_atoms.get_potential_energy() == pytest.approx(ordered.get_potential_energy(), abs=1e-5)
    assert from_atoms.get_magnetic_moments() == pytest.approx([second, first], abs=1e-4)


def test_the_energy_does_not_depend_on_the_spin_axis(pair, attach):
    along_z = attach(pair, {"moment": [0.5, -0.5]}, kmesh=[2, 2, 3])
    tilted = attach(pair, {"moment": [[0, 0.3, 0.4], [0, -0.3, -0.4]]}, kmesh=[2, 2, 3])
    assert tilted.get_potential_energy() == pytest.approx(along_z.get_potential_energy(), abs=1e-4)
    expected = np.outer(along_z.get_magnetic_moments(), [0, 0.6, 0.8])
    assert tilted.get_magnetic_moments() == pytest.approx(expected, abs=1e-3)


def test_spin_polarised_dft_without_interaction_gives_gpaws_moments(pair, attach):
    from gpaw import GPAW, PW, FermiDirac

    pair.set_initial_magnetic_moments([1, -1])
    ours = attach(pair, {"U": 0})
    pair.calc = GPAW(mode=PW(200), kpts=(3, 3, 3), occupations=FermiDirac(0.2), txt=None)
    assert ours.get_potential_energy() == pytest.approx(pair.get_potential_energy(), abs=1e-4)
    assert ours.get_magnetic_moments() == pytest.approx(pair.get_magnetic_moments(), abs=1e-3)
    assert pair.get_magnetic_moments()[0] > 0.1


@pytest.mark.parametrize("spinpol", [False, True])
def test_a_ferromagnet_in_the_loop(gpaw, spinpol):
    dft = {"cutoff": 300, "kmesh": [4, 4, 4], "window": [-11, 9], "spinpol": spinpol}
    dft |= {"density_tolerance": 1e-3, "gpaw": {"setups": {"Ni": "10"}}}
    shell = {"atom": "Ni", "orbitals": "t2g", "interaction": "kanamori", "U": 6.0, "J": 0.9, "moment": 0.6}
    nickel = bulk("Ni")
    nickel.calc = LDAG(dft=dft, shells=[shell])
    moment, result = nickel.get_magnetic_moment(), nickel.calc.result
    assert len(result.material.bands.eigenvalues) == 1 + spinpol
    assert 0.2 < moment < 0.8
    assert moment == pytest.approx(result.solution.moment[2], abs=1e-6)
    assert nickel.get_magnetic_moments()[0] == pytest.approx(moment, abs=0.1)
