"""An interaction tensor V[a, b, c, d] = ⟨ab|V|cd⟩ from a NumPy file, or from text with one element a line."""

from pathlib import Path

import numpy as np

from ldag import InputError
from ldag.interfaces.files.text import open_text

_LINE = "a b c d value, and optionally its imaginary part"


def read_tensor(path: Path, size: int) -> np.ndarray:
    """The tensor of a shell of `size` orbitals, [orbital, orbital, orbital, orbital]."""
    return _read_npy(path) if path.suffix.lower() == ".npy" else _read_text(path, size)


def _read_npy(path: Path) -> np.ndarray:
    try:
        # Mapped, so that a wrong file or a damaged header allocates nothing.
        tensor = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except Exception:  # NumPy's header parser raises half a dozen kinds.
        raise InputError(f"{path}: is truncated or not a NumPy array; write it with numpy.save") from None
    return tensor


def _read_text(path: Path, size: int) -> np.ndarray:
    elements: dict[tuple[int, ...], complex] = {}
    with open_text(path) as file:
        for line in file:
            if not (row := file.parse(line.split("#")[0], file.line, _LINE)):
                continue
            if len(row) not in (5, 6):
                raise file.error(f"expected {_LINE}")
            if not all(index in range(1, size + 1) for index in row[:4]):
                raise file.error(f"the four indices must be whole numbers from 1 to {size}, the shell's size")
            place = tuple(int(index) - 1 for index in row[:4])
            if place in elements:
                raise file.error("this element was given before; give each once")
            elements[place] = complex(*row[4:])
    if not elements:
        raise InputError(f"{path}: the file is empty; write one line for each element: {_LINE}")
    tensor = np.zeros((size,) * 4, complex)
    for place, value in elements.items():
        tensor[place] = value
    # In a list of elements, a missing partner would otherwise halve the term without a word.
    if not np.allclose(tensor, tensor.transpose(1, 0, 3, 2), rtol=0, atol=1e-4):
        raise InputError(f"{path}: V[a, b, c, d] differs from V[b, a, d, c]; list both, with equal values")
    return tensor
