"""Finding a shell's symmetry, and the shells that are alike, from the data.

The data are probes: Hermitian matrices on the shell's spin-orbitals, in eV, that every symmetry must
leave unchanged within a tolerance. The interaction must be left unchanged exactly.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ldag.arrays import Array, combine, dagger, nearest_unitary, real_if_possible
from ldag.atom import fock
from ldag.atom.spin import Spin, both_spins
from ldag.errors import InputError
from ldag.symmetry.candidates import candidates, spin_rotation, tilted_frames
from ldag.symmetry.group import Group, group_of, reversal
from ldag.symmetry.point_groups import requested


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is known about one shell."""

    probes: Array  # [probe, spin-orbital, spin-orbital]
    tensor: Array  # the interaction, over orbitals
    columns: Array | None  # the orbitals over the real harmonics
    spin: Spin
    axis: Array | None  # of the starting moment or the field
    tolerance: float


def find_symmetry(evidence: Evidence, symmetry: str | ArrayLike) -> tuple[Group, Array]:
    """The group, and the unitary whose columns are the spin-orbitals on which it is written."""
    M, identity = len(evidence.tensor), np.eye(2 * len(evidence.tensor))
    name = symmetry.lower() if isinstance(symmetry, str) else None
    if name == "none":
        return group_of(evidence.spin, identity[None], _is_reversible(evidence)), identity
    if name != "auto":
        return _checked(requested(symmetry, M, evidence.columns, evidence.spin), evidence), identity
    best, frame = _largest_group(evidence), identity
    if (
        M > 2
        and len(best.hermitian) > 4
        and np.abs(evidence.probes * (1 - identity)).max() > evidence.tolerance
    ):
        for other in _other_frames(evidence):
            group = _largest_group(
                replace(evidence, probes=dagger(other) @ evidence.probes @ other, axis=None)
            )
            if len(group.general) < len(best.general):
                best, frame = group, other
    return best, frame


def asymmetry(group: Group, probes: Array) -> float:
    """The largest entry that averaging over the group removes."""
    return float(np.abs(probes - group.symmetrised(probes)).max())


def equivalence(first: Evidence, second: Evidence, tolerance: float) -> Array | None:
    """A unitary u with u (first) u† = second, for the probes and the interaction, if one is found."""
    if first.probes.shape != second.probes.shape:
        return None
    spectra = np.linalg.eigvalsh(first.probes) - np.linalg.eigvalsh(second.probes)
    if np.abs(spectra).max() > tolerance * len(first.tensor):
        return None
    options = [
        *candidates(len(first.tensor), first.columns, first.spin),
        _intertwiner(first, second, tolerance),
    ]
    options_ = np.array(options)
    fitting = options_[_changes(options_, first.probes, second.probes) <= tolerance]
    fitting = fitting[_keeps_interaction(fitting, first.tensor, second.tensor, 1e-5)]
    return real_if_possible(fitting[0]) if len(fitting) else None


def _changes(elements: Array, probes: Array, targets: Array) -> Array:
    """The largest entry of u probes u† − targets, for each element."""
    count, size = len(probes), probes.shape[-1]
    left = (elements.reshape(-1, size) @ np.hstack(list(probes))).reshape(len(elements), size * count, size)
    turned = (left @ dagger(elements)).reshape(len(elements), size, count, size)
    return np.abs(turned - targets.swapaxes(0, 1)).max(axis=(1, 2, 3), initial=0.0)


def _keeps_interaction(elements: Array, tensor: Array, target: Array, precision: float = 1e-11) -> Array:
    """Whether each element turns `tensor` into `target`, tried on one generic state of two electrons."""
    size = elements.shape[-1]
    state = np.sin(np.arange(size * size) ** 2 + 1.0).reshape(size, size)
    state = state - state.T
    before, after = (fock.with_spin(V).reshape(size * size, -1) for V in (tensor, target))
    first = (elements @ state @ elements.swapaxes(1, 2)).reshape(-1, size * size) @ after.T
    second = elements @ (before @ state.ravel()).reshape(size, size) @ elements.swapaxes(1, 2)
    return np.abs(first - second.reshape(first.shape)).max(axis=1) <= precision * np.abs(tensor).max()


def _is_reversible(evidence: Evidence) -> bool:
    theta, probes = reversal(evidence.spin, 2 * len(evidence.tensor)), evidence.probes
    change = np.abs(theta @ probes.conj() @ theta.T - probes).max() / 2
    return bool(np.isrealobj(evidence.tensor) and change <= evidence.tolerance)


def _largest_group(evidence: Evidence) -> Group:
    M, spin = len(evidence.tensor), evidence.spin
    elements = candidates(M, evidence.columns, spin)
    if spin is Spin.SPINOR and evidence.axis is not None:
        elements = np.concatenate([elements, spin_rotation(M, evidence.axis)[None]])
    changes = _changes(elements, evidence.probes, evidence.probes) / 2
    elements, changes = elements[changes <= evidence.tolerance], changes[changes <= evidence.tolerance]
    exact = _keeps_interaction(elements, evidence.tensor, evidence.tensor)
    reversible, limit = _is_reversible(evidence), evidence.tolerance
    # Operations that each fit may generate one that does not.
    for _ in range(12):
        group = group_of(spin, elements[exact & (changes <= limit)], reversible)
        if asymmetry(group, evidence.probes) <= evidence.tolerance:
            return group
        limit /= 2
    return group_of(spin, np.eye(2 * M)[None], reversible)


def _checked(elements: Array, evidence: Evidence) -> Group:
    if not _keeps_interaction(elements, evidence.tensor, evidence.tensor, 1e-9).all():
        raise InputError('symmetry changes the interaction: name a smaller group, or use "auto"')
    group = group_of(evidence.spin, elements, _is_reversible(evidence))
    if (broken := asymmetry(group, evidence.probes)) > evidence.tolerance:
        raise InputError(
            f"the bands or the moment break the requested symmetry by {broken:.2g} eV, more than the "
            f'symmetry_tolerance of {evidence.tolerance:.2g}: use symmetry = "auto", or raise the tolerance'
        )
    return group


def _other_frames(evidence: Evidence) -> Array:
    """Other bases that keep the interaction's form: the probes' eigenvectors, or else rotated axes."""
    probes, tensor = evidence.probes, evidence.tensor
    mixture = combine(0.3 ** np.arange(len(probes)), probes[:, ::2, ::2] + probes[:, 1::2, 1::2]).real
    natural = both_spins(np.linalg.eigh(mixture)[1])[None]
    if evidence.columns is not None and not _keeps_interaction(natural, tensor, tensor)[0]:
        natural = tilted_frames(probes, evidence.columns, evidence.spin, evidence.tolerance)
    return natural[_keeps_interaction(natural, tensor, tensor)]


def _intertwiner(first: Evidence, second: Evidence, tolerance: float) -> Array:
    """The unitary nearest to a generic solution of u A = B u over all probes."""
    A, B = (real_if_possible(e.spin.channels(e.probes), tolerance) for e in (first, second))
    size = A.shape[-1]
    pairs = zip(A.reshape(-1, size, size), B.reshape(-1, size, size), strict=True)
    equations = np.vstack([np.kron(np.eye(size), a.T) - np.kron(b, np.eye(size)) for a, b in pairs])
    _, values, rows = np.linalg.svd(equations, full_matrices=False)
    null = rows[values <= max(values[-1], 10 * tolerance)].conj()
    u = nearest_unitary((np.cos(np.arange(len(null)) ** 2) @ null).reshape(size, size))
    return u if first.spin is Spin.SPINOR else both_spins(u)
