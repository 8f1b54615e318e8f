"""How far to step: a line search that copes with kinks, and moves that keep matrices inside their bounds."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ldag.arrays import Array, dagger, hermitian_part, matrix_function

Found = TypeVar("Found")

# Wolfe's conditions: the share of the promised fall that a trial must give, and of the slope it may leave.
FIRST_FALL, LATER_FALL, FLATTER = 0.2, 0.1, 0.3
LEAST_MOVE = 0.02  # of the bracket, from one trial to the next


def line_search(
    trial: Callable[[float], tuple[Found, float, float] | None],
    value: float,
    slope: float,
    noise: float,
    attempts: int,
) -> Found | None:
    """Go down a function of the length, from 0 to 1. `trial` gives its result, value and slope, or fails.

    A level crossing of F and a Mott orbital both make a kink. Two tangents cross exactly there.
    """
    low, high, length = (0.0, value, slope), (1.0, np.inf, np.inf), 1.0
    best, least = None, value + noise
    for attempt in range(attempts):
        found, height, along = trial(length) or (None, np.inf, np.inf)
        if height < least:
            best, least = found, height
        fell = height <= value + (LATER_FALL if attempt else FIRST_FALL) * slope * length + noise
        if fell and (not attempt or abs(along) <= FLATTER * abs(slope)):
            return found
        if along < 0 and height <= low[1] + noise:
            low = (length, height, along)
        else:
            high = (length, height, along)
        width = high[0] - low[0]
        if width < 1e-12 * length:
            break
        bend = high[2] - low[2]
        crossing = (low[1] - high[1] + high[2] * width) / bend if noise < bend * width < np.inf else 0.0
        # Unless the function is convex, the tangents may cross at the last trial again and again.
        moves = abs(low[0] + crossing - length) > LEAST_MOVE * width
        length = low[0] + (crossing if moves and 0 < crossing < width else width / 3)
    return best


def polar(matrix: Array) -> tuple[Array, Array]:
    """P and U of matrix = P U. Where the matrix vanishes, U is the identity."""
    left, values, right = np.linalg.svd(matrix + 1e-13 * np.eye(len(matrix)))
    return left * values @ dagger(left), left @ right


def kept_above(old: Array, new: Array, fraction: float) -> Array:
    """`new`, raised along the directions in which it is less than this fraction of the positive `old`."""
    root = matrix_function(lambda x: np.sqrt(np.maximum(x, 1e-14)), old)
    inverse = np.linalg.inv(root)
    relative = hermitian_part(inverse @ new @ inverse)
    return new + root @ matrix_function(lambda x: np.maximum(fraction - x, 0), relative) @ root


def without_collapse(old: Array, new: Array, fraction: float) -> Array:
    """The same for a general matrix such as R, which must not jump onto or past its fixed point at zero."""
    size, turn = polar(old)
    return kept_above(size, new @ dagger(turn), fraction) @ turn


def scaled_inverse(matrix: Array) -> Array:
    """Of a symmetric matrix whose diagonal spans many orders of magnitude."""
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
    values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
    vectors = scale[:, None] * vectors
    return vectors / np.where(values < -1e-9, values, np.maximum(values, 1e-15)) @ vectors.T
