"""On-site interactions: H_int = ½ Σ V[a, b, c, d] c†_aσ c†_bσ′ c_dσ′ c_cσ, with V = ⟨ab|V|cd⟩."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import factorial, sqrt

import numpy as np

from ldag.arrays import Array, dagger, finite_array, finite_number, real_if_possible
from ldag.atom.harmonics import from_complex, harmonics
from ldag.display import brief
from ldag.errors import InputError

# F^k / F² and the weights with which F², F⁴, F⁶ make J, for each l.
SLATER_RATIOS = ((), (1.0,), (1.0, 0.625), (1.0, 0.668, 0.494))
HUND_WEIGHTS = ((), (1 / 5,), (1 / 14, 1 / 14), (286 / 6435, 195 / 6435, 250 / 6435))
MOST_ORBITALS = 7


@brief()
@dataclass(frozen=True, eq=False, init=False)
class Interaction:
    """A tensor over spatial orbitals, with the averages Ū and J̄ that the double counting uses.

    By default Ū is the mean of V[a, b, a, b], and Ū − J̄ the mean repulsion of two parallel spins.
    """

    tensor: Array  # [orbital, orbital, orbital, orbital]
    average_U: float
    average_J: float
    harmonics: Array | None  # [2l + 1, orbital], where the interaction knows them

    def __init__(
        self,
        tensor: Array,
        average_U: float | None = None,
        average_J: float | None = None,
        harmonics: Array | None = None,
    ) -> None:
        V = _checked(finite_array("the interaction tensor", tensor))
        M, direct, exchange = len(V), np.einsum("abab", V).real, np.einsum("abba", V).real
        U = direct / M**2 if average_U is None else average_U
        J = direct / M**2 - (direct - exchange) / (M * (M - 1)) if M > 1 else 0.0
        object.__setattr__(self, "tensor", V)
        object.__setattr__(self, "average_U", finite_number("average_U", U))
        object.__setattr__(
            self, "average_J", finite_number("average_J", J if average_J is None else average_J)
        )
        object.__setattr__(self, "harmonics", harmonics)

    def rotated(self, unitary: Array) -> "Interaction":
        """The same interaction in the orbitals that are the columns of `unitary`."""
        columns = None if self.harmonics is None else self.harmonics @ unitary
        return Interaction(transformed(self.tensor, unitary), self.average_U, self.average_J, columns)


def kanamori(orbital_count: int, U: float, J: float = 0.0, U_prime: float | None = None) -> Interaction:
    """U within an orbital, U′ = U − 2J between orbitals, and J for exchange and pair hopping."""
    _check_size(orbital_count)
    U, J = finite_number("U", U), finite_number("J", J)
    V = np.zeros((orbital_count,) * 4)
    a, b = np.indices((orbital_count, orbital_count))
    V[a, b, a, b] = U - 2 * J if U_prime is None else finite_number("U_prime", U_prime)
    V[a, b, b, a] = V[a, a, b, b] = J
    np.einsum("aaaa->a", V)[:] = U
    return Interaction(V)


def slater(orbitals: str | Sequence[str] | Array, U: float, J: float = 0.0) -> Interaction:
    """The Coulomb interaction with F⁰ = U and atomic ratios of F², F⁴ and F⁶, within `orbitals`.

    `orbitals` is s, p, d, f, t2g or eg, a list of names such as dxy, or columns over the real harmonics.
    U and J are those of the whole shell, for t2g and eg too.
    """
    U, J, columns = finite_number("U", U), finite_number("J", J), harmonics(orbitals)
    l = len(columns) // 2
    norm = float(np.dot(SLATER_RATIOS[l], HUND_WEIGHTS[l]))
    integrals = [U, *(J * ratio / norm for ratio in SLATER_RATIOS[l])]
    V = np.tensordot(integrals, _multipoles(l), 1)
    return Interaction(transformed(V, columns), U, J if l else 0.0, columns)


def transformed(tensor: Array, columns: Array) -> Array:
    """The tensor between the orbitals that are the columns of a matrix."""
    pairs, M = np.kron(columns, columns), columns.shape[1]
    return real_if_possible((dagger(pairs) @ tensor.reshape(len(pairs), -1) @ pairs).reshape(M, M, M, M))


def _check_size(orbital_count: int) -> None:
    if not 1 <= orbital_count <= MOST_ORBITALS:
        raise InputError(
            f"a shell of {orbital_count} orbitals does not fit in memory: the limit is {MOST_ORBITALS} "
            "orbitals. List one shell for each atom"
        )


def _checked(V: Array) -> Array:
    if V.ndim != 4 or len(set(V.shape)) != 1:
        raise InputError(f"the interaction tensor has the shape {V.shape}: give [M, M, M, M] for M orbitals")
    _check_size(len(V))
    # Only the part that is symmetric between the two electrons acts.
    V = (V + V.transpose(1, 0, 3, 2)) / 2
    adjoint = V.transpose(2, 3, 0, 1).conj()
    if np.abs(V - adjoint).max() > 1e-5 * max(1.0, np.abs(V).max()):
        raise InputError(
            "the interaction tensor is not Hermitian: V[a, b, c, d] must equal conj(V[c, d, a, b])"
        )
    return real_if_possible((V + adjoint) / 2)


@cache
def _multipoles(l: int) -> Array:
    """The tensors that F⁰, F², … multiply, in the real harmonics, [k/2, a, b, c, d]."""
    m = np.arange(-l, l + 1)
    conserving = (m[:, None, None, None] + m[:, None, None]) == (m[:, None] + m)
    tensors = []
    for k in range(0, 2 * l + 1, 2):
        gaunt = np.array([[(-1) ** abs(p) * _three_j(l, k, -p, q) for q in m.tolist()] for p in m.tolist()])
        gaunt *= (2 * l + 1) * _three_j(l, k, 0, 0)
        tensors.append(transformed(np.einsum("ac,db->abcd", gaunt, gaunt) * conserving, from_complex(l)))
    return np.array(tensors)


def _three_j(l: int, k: int, m1: int, m3: int) -> float:
    """The Wigner symbol (l k l; m1, −m1 − m3, m3), by Racah's sum."""
    m2 = -m1 - m3
    if abs(m2) > k:
        return 0.0
    total = 0.0
    for t in range(k + 1):
        arguments = (t, l - k + t + m1, t - m2, k - t, l - t - m1, k - t + m2)
        if min(arguments) >= 0:
            total += (-1) ** t / float(np.prod([float(factorial(n)) for n in arguments]))
    triangle = factorial(k) ** 2 * factorial(2 * l - k) / factorial(2 * l + k + 1)
    norms = np.prod([float(factorial(j + m) * factorial(j - m)) for j, m in ((l, m1), (k, m2), (l, m3))])
    return float((-1) ** abs(l - k - m3) * sqrt(triangle * norms) * total)
