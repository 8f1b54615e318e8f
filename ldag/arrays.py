"""The array type and the few matrix helpers that the whole solver uses."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ldag.errors import InputError

Array = NDArray[Any]


def dagger(matrices: Array) -> Array:
    """The adjoint over the last two axes."""
    return (matrices.conj() if matrices.dtype.kind == "c" else matrices).swapaxes(-1, -2)


def hermitian_part(matrices: Array) -> Array:
    return (matrices + dagger(matrices)) / 2


def matrix_function(function: Callable[[Array], Array], matrices: Array) -> Array:
    """f(A) of Hermitian matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ dagger(vectors)


def logit(density: Array) -> Array:
    """ln(Δ/(1 − Δ)), finite even for an empty or full orbital."""
    return matrix_function(lambda d: np.log(np.maximum(d, 1e-16) / np.maximum(1 - d, 1e-16)), density)


def times(stack: Array, matrix: Array) -> Array:
    """stack[k] @ matrix as one large product. Many small ones are slower, and threads queue for each."""
    return (stack.reshape(len(stack) * stack.shape[1], len(matrix)) @ matrix).reshape(
        *stack.shape[:2], matrix.shape[1]
    )


def direct_sum(first: Array, second: Array) -> Array:
    """The block-diagonal matrices of two stacks, of which the second may be one matrix."""
    rows, columns = first.shape[-2:]
    shape = (*first.shape[:-2], rows + second.shape[-2], columns + second.shape[-1])
    result = np.zeros(shape, dtype=np.result_type(first, second))
    result[..., :rows, :columns], result[..., rows:, columns:] = first, second
    return result


def nearest_unitary(matrix: Array) -> Array:
    """The unitary factor of the polar decomposition. A tall matrix gets orthonormal columns."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def overlaps(left: Array, right: Array) -> Array:
    """Re Tr(left_i† right_j) for two stacks of matrices, as [i, j]."""
    size = math.prod(left.shape[1:])
    return (left.reshape(len(left), size).conj() @ right.reshape(len(right), size).T).real


def components(basis: Array, matrix: Array) -> Array:
    """Re Tr(basis_i† matrix), as [i]."""
    return (basis.reshape(len(basis), matrix.size).conj() @ matrix.ravel()).real


def combine(coefficients: Array, stack: Array) -> Array:
    """Σ_i coefficients[..., i] stack[i]."""
    flat = coefficients @ stack.reshape(len(stack), math.prod(stack.shape[1:]))
    return flat.reshape(coefficients.shape[:-1] + stack.shape[1:])


def real_if_possible(array: Array, tolerance: float = 1e-13) -> Array:
    """Drop an imaginary part that is only rounding: real arithmetic is several times faster."""
    if np.iscomplexobj(array) and np.abs(array.imag).max(initial=0.0) <= tolerance:
        return np.ascontiguousarray(array.real)
    return array


def finite_array(name: str, value: ArrayLike, *, real: bool = False) -> Array:
    """`value` as an array of doubles, refusing anything that is not finite numbers."""
    try:
        array = np.asarray(value)
        array = array.astype(complex if np.iscomplexobj(array) else float, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a rectangular array of numbers") from None
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist() if array.ndim else ""
        raise InputError(f"{name}{place} is NaN or infinite: give finite numbers")
    if real and np.iscomplexobj(array := real_if_possible(array)):
        raise InputError(f"{name} is complex: give real numbers")
    return array


def finite_number(name: str, value: ArrayLike) -> float:
    array = finite_array(name, value, real=True)
    if array.ndim:
        raise InputError(f"{name} must be one number")
    return float(array)
