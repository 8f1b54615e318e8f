"""The basis {φ_k} and its tensors, against traces over the whole Fock space."""

import numpy as np
import pytest

import ldag
from ldag.atom.harmonics import harmonics, rotation

QUARTER_TURN = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
CYCLE = np.roll(np.eye(3), 1, axis=0)
SWAP = [[0, 1], [1, 0]]


def matrices(basis):
    return np.array([basis.phi(k).toarray() for k in range(basis.dimension)])


def traces(left, right):
    return left.reshape(len(left), -1).conj() @ right.reshape(len(right), -1).T


@pytest.mark.parametrize(("orbitals", "dimension"), [("s", 3), ("p", 16), ("d", 873)])
def test_the_dimensions_of_the_cubic_group(orbitals, dimension):
    assert ldag.variational_basis(orbitals, "cubic").dimension == dimension
    assert ldag.variational_basis(orbitals, [QUARTER_TURN, CYCLE]).dimension == dimension
    count = harmonics(orbitals).shape[1]
    shell = ldag.Shell(range(count), ldag.slater(orbitals, 1.0, 0.0), "none")
    solution = ldag.solve(ldag.bethe([0] * count, count), [shell], smearing=0, symmetry="cubic")
    assert solution.converged and solution.shells[0].variational_dimension == dimension


@pytest.mark.parametrize(("spin", "dimension"), [("degenerate", 175), ("collinear", 400), ("spinor", 924)])
def test_without_a_point_group_only_spin_and_number_are_left(spin, dimension):
    assert ldag.variational_basis(3, "none", spin=spin).dimension == dimension


@pytest.mark.parametrize(
    ("orbitals", "symmetry", "spin"),
    [
        ("s", "cubic", "degenerate"),
        ("p", "cubic", "degenerate"),
        ("p", "C3", "degenerate"),  # complex representations
        ("t2g", "D4h", "collinear"),
        ("t2g", "Oh", "spinor"),
        (2, [SWAP], "degenerate"),
        (2, [np.diag([1, 1j])], "degenerate"),
    ],
)
def test_the_tensors_are_the_papers_traces(orbitals, symmetry, spin, fock):
    basis = ldag.variational_basis(orbitals, symmetry, spin=spin)
    phi = matrices(basis)
    space = fock(round(np.log2(phi.shape[1])) // 2)
    f, count = space.f, space.orbitals
    np.testing.assert_allclose(traces(phi, phi), np.eye(basis.dimension), atol=1e-10)
    for a, b in list(np.ndindex(len(f), len(f)))[:: 1 if count < 3 else 2]:
        np.testing.assert_allclose(basis.M(a, b).toarray(), traces(phi, f[a].T @ phi @ f[b]), atol=1e-10)
        np.testing.assert_allclose(basis.N(a, b).toarray(), traces(phi, phi @ (f[a].T @ f[b])), atol=1e-10)
    levels = np.random.default_rng(0).normal(size=(count, count))
    H = space.kanamori(3.0, 0.4) + space.one_body(np.kron(levels, np.eye(2)))
    U = basis.U(ldag.kanamori(count, 3.0, 0.4), levels)
    np.testing.assert_allclose(U.toarray(), traces(phi, H @ phi), atol=1e-10)
    number = space.one_body(np.eye(2 * count))
    np.testing.assert_allclose(number @ phi, basis.electrons[:, None, None] * phi, atol=1e-10)
    assert [np.linalg.matrix_rank(one, tol=1e-8) for one in phi] == basis.degeneracies.tolist()


@pytest.mark.parametrize(("name", "turns"), [("Oh", [QUARTER_TURN, CYCLE]), ("4/m", [QUARTER_TURN])])
def test_the_basis_spans_exactly_what_commutes_with_the_group(name, turns, fock):
    from scipy.linalg import expm, logm

    space, columns = fock(2), harmonics("eg")
    generators = [
        np.kron(logm((columns.T @ rotation(2, turn) @ columns).astype(complex)), np.eye(2)) for turn in turns
    ]
    group = [expm(space.one_body(generator)) for generator in generators]
    group += [space.one_body(np.kron(np.eye(2), m)) for m in (np.eye(2), np.diag([1, -1]), SWAP)]
    commutators = np.vstack([np.kron(g, np.eye(16)) - np.kron(np.eye(16), g.T) for g in group])
    phi = matrices(ldag.variational_basis("eg", name)).reshape(-1, 256)
    assert np.abs(commutators @ phi.T).max() < 1e-9
    assert len(phi) == 256 - np.linalg.matrix_rank(commutators, tol=1e-8)


def test_the_tensors_of_a_d_shell_give_the_uncorrelated_state():
    basis = ldag.variational_basis("d", "cubic")
    c = np.array([basis.phi(k).trace() for k in range(basis.dimension)]) / 32  # φ = 1, normalised
    assert c @ c == pytest.approx(1)
    assert [c @ basis.M(3, 3) @ c, c @ basis.M(0, 2) @ c] == pytest.approx([0.5, 0], abs=1e-10)
    assert c @ basis.N(8, 8) @ c == pytest.approx(0.5)
    assert c @ basis.U(ldag.kanamori(5, 2.0)) @ c == pytest.approx(2.0 * 45 / 4)
    assert basis.M(0, 0).nnz < 0.1 * basis.dimension**2


def test_an_f_shell_takes_a_window_of_valences():
    # f⁰ is one term, f¹ is ²F, and f² has seven terms.
    assert ldag.variational_basis("f", "spherical", valences=(0, 2)).dimension == 9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ldag.variational_basis("d", "cubix"), "symmetry is"),
        (lambda: ldag.variational_basis("d", "auto"), "needs bands"),
        (lambda: ldag.variational_basis("t2g", "D6h"), "outside the shell"),
        (lambda: ldag.variational_basis(2, [[[1, 1], [0, 1]]]), "unitary"),
        (lambda: ldag.variational_basis("g", "cubic"), "unknown orbitals"),
        (lambda: ldag.variational_basis(2.5, "none"), "1 to 7"),
        (lambda: ldag.variational_basis(0, "none"), "1 to 7"),
        (lambda: ldag.variational_basis("f", "cubic"), "valences"),
        (lambda: ldag.variational_basis("p", "cubic", valences=(2, 9)), "valences"),
        (lambda: ldag.variational_basis("p", "cubic", spin="up"), "spin is"),
        (lambda: ldag.variational_basis("s", "cubic").phi(3), "from 0 to 2"),
        (lambda: ldag.variational_basis("s", "cubic").M(0, 2), "beta"),
        (lambda: ldag.variational_basis("s", "cubic").U(ldag.kanamori(2, 1.0)), "interaction"),
        (lambda: ldag.variational_basis("s", "cubic").U(levels=[1, 2, 3]), "levels"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ldag.InputError, match=message):
        call()
