import numpy as np
import pytest
from ase import Atoms
from ase.spacegroup import crystal


@pytest.fixture
def srvo3():
    positions = [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]]
    return Atoms("SrVO3", scaled_positions=positions, cell=np.eye(3) * 3.84, pbc=True)


@pytest.fixture(scope="session")
def tilted():
    """An orthorhombic perovskite with four equivalent, differently tilted octahedra."""
    basis = [(0.03, 0.25, 0.993), (0.5, 0, 0), (0.487, 0.25, 0.073), (0.285, 0.039, 0.715)]
    return crystal(["La", "V", "O", "O"], basis, spacegroup=62, cellpar=[5.555, 7.849, 5.553, 90, 90, 90])
