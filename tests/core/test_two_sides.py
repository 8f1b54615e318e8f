"""φ's physical side and its quasiparticle side may differ in size, from the group to the lattice."""

from dataclasses import replace

import numpy as np
import pytest

import ldag
from ldag.arrays import direct_sum
from ldag.local import operators
from ldag.local.embedding import embedding
from ldag.local.side import Side
from ldag.local.space import Space
from ldag.minimiser.newton import Settings, newton
from ldag.parallel import SERIAL
from ldag.phases.restart import restarted
from ldag.phases.state import State
from ldag.symmetry.group import Group
from ldag.system.build import SymmetryChoice, build_system
from ldag.system.problem import Problem


def system_of(bands, shell, kT, symmetry="auto"):
    return build_system(bands, [shell], np.zeros(3), kT, SymmetryChoice(symmetry, None, False), SERIAL)


def with_ghosts(group):
    """Two more copies of every orbital on the quasiparticle side."""
    g = group.physical.generators
    return Group(group.physical, replace(group.physical, generators=direct_sum(direct_sum(g, g), g)))


def ghost_minimum(bands, shell, kT, symmetry="auto"):
    system = system_of(bands, shell, kT, symmetry)
    site = replace(system.sites[0], group=with_ghosts(system.sites[0].group))
    problem = Problem.of(replace(system, sites=(site,)), {0: range(site.physical.modes + 1)}, "full")
    one, U = system.spin.channels(np.eye(site.physical.modes)), shell.interaction.average_U
    R, shifts = np.kron([[0.7, 0.45, 0.45]], one), np.kron(np.diag([U / 2, -U / 10, U * 1.1]), one)
    outcome = newton(problem, restarted(problem, ldag.Start((R,), (shifts,))), Settings(1e-9, 100))
    assert outcome.converged and outcome.stable
    return State.of(problem, outcome)


def test_one_band_with_two_ghosts_has_the_known_energy(kanamori_shell):
    """From a separate solver in the whole Fock space. Without ghosts it is −0.0364."""
    state = ghost_minimum(ldag.bethe([0.0], 1), kanamori_shell(1, 2.4), 0.002)
    assert state.total_energy == pytest.approx(-0.0618, abs=5e-5)
    assert state.point.sites[0].R.shape == (2, 6)


@pytest.mark.parametrize("moment", [0.0, [0.0, 1e-3, 0.0]])
def test_ghosts_lower_the_energy_alike_for_every_type_of_spin_and_beside_a_spectator(kanamori_shell, moment):
    bands = ldag.bethe([[-0.6, 0.3], [0.3, 0.2]], 1.7, [1, 0.7])
    plain = ldag.solve(bands, [kanamori_shell([0], 1.8)], smearing=0.02)
    paramagnet, polarisable = (
        ghost_minimum(bands, kanamori_shell([0], 1.8, moment=m), 0.02) for m in (None, moment)
    )
    assert paramagnet.free_energy < plain.energy.free - 1e-3
    assert polarisable.free_energy == pytest.approx(paramagnet.free_energy, abs=1e-9)


def test_two_uncoupled_orbitals_with_ghosts_are_two_single_bands(kanamori_shell):
    shell = ldag.Shell([0, 1], ldag.kanamori(2, 1.5, 0.0, U_prime=0.0), "none")
    two = ghost_minimum(ldag.bethe([0.0, 0.0], 2), shell, 0.01)
    one = ghost_minimum(ldag.bethe([0.0], 1), kanamori_shell(1, 1.5), 0.01)
    assert two.free_energy == pytest.approx(2 * one.free_energy, abs=1e-9)


@pytest.mark.parametrize(("orbitals", "moment"), [(2, None), (1, [0.5, 0, 0])])
def test_every_form_of_the_operators_agrees_on_a_rectangular_space(
    kanamori_shell, monkeypatch, orbitals, moment
):
    site = system_of(
        ldag.bethe([0.0] * orbitals, 1), kanamori_shell(orbitals, 1.5, moment=moment), 0.01
    ).sites[0]
    own = embedding(with_ghosts(site.group), site.tensor, site.levels, None, range(3), "full")
    random = np.random.default_rng(0)
    c = own.normalised(own.flat(random.normal(size=own.dimension * own.space.dtype.itemsize // 8)))
    fields = random.normal(size=own.operators.count)
    stored = (
        own.operators.images(c),
        own.operators.measure(c),
        own.operators.hamiltonian(own.atomic, fields)(c),
    )
    monkeypatch.setattr(operators, "DENSE_DIMENSION", 0)
    monkeypatch.setattr(operators, "SPARSE_ENTRIES", 0)
    blockwise = replace(own.operators)
    assert blockwise.images(c) == pytest.approx(stored[0])
    assert blockwise.measure(c) == pytest.approx(stored[1])
    assert blockwise.hamiltonian(own.atomic, fields)(c) == pytest.approx(stored[2])


def test_ghosts_keep_time_reversal_on_spinor_bands(kanamori_shell):
    plain = ldag.cubic([0.0], 0.9, kmesh=[6, 6, 6])
    eigenvalues, projectors = np.repeat(plain.eigenvalues, 2, axis=2), np.kron(plain.projectors, np.eye(2))
    spinors = ldag.Bands(eigenvalues, projectors, plain.weights, 0.9, spinors=True)
    first, second = (ghost_minimum(bands, kanamori_shell(1, 1.8), 0.02, "none") for bands in (plain, spinors))
    assert second.problem.embeddings[0].is_restricted
    assert second.free_energy == pytest.approx(first.free_energy, abs=1e-9)


def test_a_cut_in_the_physical_multiplets_is_a_restriction_of_the_whole_problem(kanamori_shell):
    site = system_of(ldag.bethe([0.0, 0.1, 0.3], 2), kanamori_shell(3, 2.0, 0.4), 0.01, "none").sites[0]
    whole = embedding(site.group, site.tensor, site.levels, None, range(7), "full")
    side = whole.space.physical
    lowest = [np.linalg.eigh(block)[1][:, :2] for block in side.blocks(whole.atomic)]
    kept = Side.of(
        side.orbitals, [replace(s, vectors=s.vectors @ u) for s, u in zip(side.sectors, lowest, strict=True)]
    )
    cut = operators.operators_of(Space.between(kept, side), site.group)
    c = np.random.default_rng(0).normal(size=cut.space.dimension)
    padded = np.concatenate(
        [(u @ block).ravel() for u, block in zip(lowest, cut.space.blocks(c), strict=True)]
    )
    assert len(c) < len(padded) / 2
    assert cut.measure(c) == pytest.approx(whole.operators.measure(padded))
