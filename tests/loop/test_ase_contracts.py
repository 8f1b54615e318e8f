"""What the rest of ASE expects of a magnetic calculator."""

import ase.db
import numpy as np
import pytest

from ldag.workflows import LDAG


def attached(tables):
    atoms = tables["dft"]["structure"]
    atoms.calc = LDAG(tables["dft"], tables["shell"], tables["solver"])
    return atoms


@pytest.mark.parametrize("field", [[0.3, 0.0, -0.4], -0.5])
def test_the_moment_is_one_number_in_any_direction(hydrogen, tmp_path, field):
    atoms = attached(hydrogen({"U": 1.0}, {"field": field}, kmesh=[2, 2, 2], smearing=0.5))
    found = atoms.get_properties(["energy", "magmom", "magmoms"])
    sign, vector = -1 if np.ndim(field) == 0 else 1, atoms.calc.result.to_dict()["moment"]
    assert found["magmom"] == pytest.approx(sign * np.linalg.norm(vector)) and abs(found["magmom"]) > 0.01
    assert found["magmoms"] == pytest.approx([sign * np.linalg.norm(atoms.get_magnetic_moments())])
    assert atoms.calc.get_spin_polarized() is True
    for name in ("a.db", "a.json"):
        database = ase.db.connect(tmp_path / name)
        row = database.get(database.write(atoms))
        assert (row.magmom, row.energy) == pytest.approx((found["magmom"], found["energy"]))
        np.testing.assert_allclose(row.magmoms.ravel(), atoms.get_magnetic_moments().ravel())


@pytest.mark.filterwarnings("error::FutureWarning")
def test_a_run_is_polarised_by_its_atoms_its_shells_or_not_at_all(hydrogen):
    assert attached(hydrogen({"moment": 1.0})).calc.get_spin_polarized()
    assert attached(hydrogen(spinpol=True)).calc.get_spin_polarized()
    atoms = attached(hydrogen({"U": 0.0}, kmesh=[2, 2, 2], smearing=1.0, density_tolerance=1e-2))
    assert not atoms.calc.get_spin_polarized()
    for moment, spins in ((0.0, 1), (1.0, 2)):
        atoms.set_initial_magnetic_moments([moment])
        atoms.get_potential_energy()
        assert (atoms.calc.get_spin_polarized(), atoms.calc.get_number_of_spins()) == (spins == 2, spins)
