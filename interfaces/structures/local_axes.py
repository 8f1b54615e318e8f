"""The axes in which a site's orbitals are named: along its bonds, or else along its symmetry elements.

A frame is a right-handed array [local axis, xyz].
"""

from itertools import combinations, permutations, product

import numpy as np

from ldag.arrays import nearest_unitary

_SIGNED_PERMUTATIONS = np.array(
    [
        np.eye(3)[list(order)] * signs
        for order in permutations(range(3))
        for signs in product((1, -1), repeat=3)
    ]
)
_CUBE_ROTATIONS = _SIGNED_PERMUTATIONS[np.linalg.det(_SIGNED_PERMUTATIONS) > 0]
_BOND_ALONG_AXIS = np.cos(np.radians(20))
_NEXT_NEIGHBOUR = 1.08  # a polyhedron ends where the next atom is this much further away


def site_frame(bonds: np.ndarray, rotations: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Axes for a site with neighbours at `bonds[neighbour, xyz]`, nearest first, and these site rotations.

    In an octahedron, a square pyramid or a square they follow the bonds, and in a tetrahedron they bisect
    them. Elsewhere they are `near`, if the site's symmetry allows it, or follow the symmetry axes.
    """
    frame = _polyhedron_frame(bonds)
    if frame is None:
        frame = _symmetry_frame(rotations, near)
    if frame is None:
        return _uniaxial_frame(rotations, near)
    return closest_frame(_CUBE_ROTATIONS @ (frame * np.linalg.det(frame)), near)


def closest_frame(frames: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The one of `frames[frame, local axis, xyz]` that lies closest to `near`."""
    # Slightly unequal weights settle the ties of a 45° setting, which rounding would otherwise decide.
    target = near + 1e-3 * np.array([[0, 1, 0.3], [0, 0, 0.1], [0, 0, 2]]) @ near
    return frames[np.einsum("fax,ax->f", frames, target).argmax()]


def _polyhedron_frame(bonds: np.ndarray) -> np.ndarray | None:
    lengths = np.linalg.norm(bonds, axis=1)
    for count in (6, 5, 4):
        if len(bonds) < count or (
            len(bonds) > count and lengths[count] < _NEXT_NEIGHBOUR * lengths[count - 1]
        ):
            continue
        directions = bonds[:count] / lengths[:count, None]
        frame = _frame_along(directions)
        if frame is None and count == 4:
            bisectors = np.array([a + b for a, b in combinations(directions, 2)])
            frame = _frame_along(bisectors / np.linalg.norm(bisectors, axis=1, keepdims=True).clip(1e-9))
        if frame is not None:
            return frame
    return None


def _frame_along(directions: np.ndarray) -> np.ndarray | None:
    """The least-squares frame with each unit vector along a half-axis of its own, if there is one."""
    x, y = directions[0], directions[abs(directions @ directions[0]).argmin()]
    cosines = directions @ nearest_unitary(np.array([x, y, np.cross(x, y)])).T  # [direction, axis]
    half_axes = np.sign(cosines) * np.eye(3)[abs(cosines).argmax(axis=1)]
    frame = nearest_unitary(half_axes.T @ directions)
    aligned = np.einsum("da,ax,dx->d", half_axes, frame, directions) > _BOND_ALONG_AXIS
    distinct = len(np.unique(half_axes + 0.0, axis=0)) == len(directions)
    return frame if aligned.all() and distinct else None


def _symmetry_frame(rotations: np.ndarray, near: np.ndarray) -> np.ndarray | None:
    """A frame whose axes the rotations only permute. Trigonal and hexagonal sites have no natural one."""

    def permuted(frame: np.ndarray) -> bool:
        local = frame @ rotations @ frame.T
        return bool(abs(local - local.round()).max() < 1e-3)

    if permuted(near):
        return near
    axes = [axis for axis, order in _rotation_axes(rotations) if order % 2 == 0]
    frames = [np.array([np.cross(y, z), y, z]) for y, z in combinations(axes, 2) if abs(y @ z) < 1e-3]
    frames = [nearest_unitary(frame) for frame in frames if permuted(frame)]
    return closest_frame((_CUBE_ROTATIONS[:, None] @ frames).reshape(-1, 3, 3), near) if frames else None


def _uniaxial_frame(rotations: np.ndarray, near: np.ndarray) -> np.ndarray:
    """z along the main axis, and x as close to `near`'s as it can be."""
    z, _ = max(_rotation_axes(rotations), key=lambda axis_and_order: axis_and_order[1])
    z = z if z @ near[2] >= 0 else -z
    x = near[0] if abs(near[0] @ z) < 0.9 else near[1]
    x = x - (x @ z) * z
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


def _rotation_axes(rotations: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """The axis and the order of each operation's proper part, except the identity."""
    axes = []
    for rotation in rotations * np.linalg.det(rotations)[:, None, None]:
        order = {-1: 2, 0: 3, 1: 4, 2: 6, 3: 1}[round(np.trace(rotation))]
        if order > 1:
            axes.append((np.linalg.eigh(rotation + rotation.T)[1][:, -1], order))
    return axes
