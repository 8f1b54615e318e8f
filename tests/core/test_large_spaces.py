"""The sparse space of a large shell agrees with the dense one, in every kind of symmetry and arithmetic."""

from dataclasses import replace

import numpy as np
import pytest

import ldag
from ldag.arrays import combine
from ldag.atom.double_counting import double_counting
from ldag.atom.spin import Spin, spin_orbit
from ldag.local import mott
from ldag.local.cut import Cut
from ldag.local.embedding import embedding
from ldag.local.renormalisation import Renormalisation
from ldag.local.trial_states import uncorrelated
from ldag.symmetry.group import Group
from ldag.symmetry.point_groups import requested
from ldag.symmetry.representation import representation_of

THREEFOLD = [np.roll(np.eye(3), 1, axis=0)]  # about (1, 1, 1), where no rotation is about z
NO_COUNTING = double_counting("none", ldag.kanamori(1, 0.0), None, False)
SPINOR, COLLINEAR, DEGENERATE = Spin.SPINOR, Spin.COLLINEAR, Spin.DEGENERATE


def both_spaces(orbitals, symmetry, spin, reversible, numbers, seed):
    """With random levels that have this symmetry."""
    interaction, random = ldag.slater(orbitals, 2.0, 0.4), np.random.default_rng(seed)
    columns = interaction.harmonics
    M = columns.shape[1]
    elements = np.concatenate([np.eye(2 * M)[None], requested(symmetry, M, columns, spin)])
    group = Group.plain(representation_of(spin, elements, reversible))
    coupling = 0.2 * spin_orbit(columns) * (spin is SPINOR)
    levels = coupling + combine(
        0.2 * random.normal(size=len(group.physical.hermitian)), group.physical.hermitian
    )
    windows = numbers, Cut(numbers, coupling.astype(complex).tobytes())
    return [embedding(group, interaction.tensor, levels, columns, window, "full") for window in windows]


def generic_state(own, fields):
    """The same φ in either space."""
    c = own.normalised(own.space.uncorrelated.astype(own.dtype))
    F = own.hamiltonian(fields)
    return own.normalised(F(F(c) - 3 * c))


@pytest.mark.parametrize(
    ("orbitals", "symmetry", "spin", "reversible", "numbers", "dtype", "is_folded"),
    [
        ("f", "spherical", SPINOR, True, range(4), float, False),
        ("f", "cubic", SPINOR, True, range(12, 15), float, False),
        ("f", "hexagonal", COLLINEAR, True, range(3), float, False),
        ("f", "cubic", DEGENERATE, True, range(1, 4), float, False),
        ("d", "C1", SPINOR, True, range(1, 3), float, True),
        ("d", "C4", SPINOR, True, range(7, 11), float, True),
        ("d", "trigonal", SPINOR, True, range(4), float, True),
        ("d", "C4", SPINOR, False, range(4), complex, False),
        ("d", "T", SPINOR, True, range(4), complex, False),
        ("d", THREEFOLD, SPINOR, True, range(3), complex, False),
        ("d", "C3", DEGENERATE, True, range(3, 6), None, None),
        ("d", "C2", COLLINEAR, False, range(3), complex, False),
        ("t2g", "tetragonal", SPINOR, True, range(7), None, None),
    ],
)
def test_the_two_spaces_agree(monkeypatch, orbitals, symmetry, spin, reversible, numbers, dtype, is_folded):
    monkeypatch.setattr("ldag.local.large.embedding.NEARLY_DIAGONAL", 0.0)
    small, large = both_spaces(orbitals, symmetry, spin, reversible, numbers, seed=len(numbers))
    assert large.size == small.size
    if dtype is not None:
        assert (large.dtype, large.space.is_folded) == (dtype, is_folded)
    fields = np.random.default_rng(0).normal(size=small.operators.count)
    found = []
    for own in (small, large):
        c = generic_state(own, fields)
        y, images, moves = own.measure(c), own.images(c), own.gauge_moves(c)
        metric = own.metric(Renormalisation.of(own.group, y[own.parts[0]], y[own.parts[1]]))
        assert (images @ c.conj()).real == pytest.approx(y, abs=1e-9)
        assert np.abs(own.restrict(images) - images).max() < 1e-9
        density = combine(y[own.parts[1]], own.group.physical.hermitian)
        inverse = own.rough_inverse(fields, metric, -50.0, 0.1)
        along = np.linalg.lstsq(moves.view(float).T, images.view(float).T)[0].T @ moves
        atom = mott.localise(own, numbers[1], NO_COUNTING, np.zeros(len(own.operators.charges) - 1), 1.0)
        poles = mott.poles(own, atom)
        response = combine(1 / (poles.costs - np.mean(atom.gap) * poles.signs), poles.residues)
        found.append(
            {
                "y": y,
                "energy": own.atomic_energy(c),
                "F": np.vdot(c, own.hamiltonian(fields[::-1])(c)).real,
                "overlaps": (images.conj() @ images.T).real,
                "gauge": (along.conj() @ along.T).real,
                "metric": np.vdot(c, own.weighted(c, metric)).real,
                "inverse": np.vdot(c, own.flat(inverse(np.array([c, c]).view(float))[1])).real,
                "trial": own.measure(uncorrelated(own, density)) / 1e4,  # to four digits
                "pairs": own.space.pair_density(c),
                "spin": own.expectation(own.space.physical.spin_squared, c),
                "response": response,
            }
        )
    for name, expected in found[0].items():
        assert found[1][name] == pytest.approx(expected, abs=1e-8), name


def test_single_precision_is_close_to_double():
    own = both_spaces("d", "C2", SPINOR, True, range(4), seed=0)[1]
    fields = np.random.default_rng(0).normal(size=own.operators.count)
    c, rough = generic_state(own, fields), replace(own, in_single=True)
    assert rough.images(c).dtype == np.float32
    assert np.abs(rough.images(c) - own.images(c)).max() < 1e-5
    assert np.abs(rough.hamiltonian(fields)(c) - own.hamiltonian(fields)(c)).max() < 1e-5


@pytest.mark.parametrize(
    ("filling", "added", "in_single"), [(0.3, 0, True), (0.03, 1, True), (0.03, 0, False), (3e-7, 1, False)]
)
def test_a_nearly_empty_orbital_gets_double_precision(monkeypatch, filling, added, in_single):
    """Unless the curvature that is added to the Hessian hides the rounding, which grows as 1/filling."""
    monkeypatch.setattr("ldag.local.large.embedding.SINGLE_FROM", 0)
    own = both_spaces("d", "C2", SPINOR, True, range(4), seed=0)[1]
    fillings = np.repeat([filling, 0.3], [4, 6])
    state = Renormalisation(own.group, np.diag(np.sqrt(fillings * (1 - fillings))), fillings, np.eye(10))
    assert own.for_hessian(state, np.ones(own.operators.count), added).in_single is in_single
