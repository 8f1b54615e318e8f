"""Careful access to HDF5 files: every failure is a refusal that names the file and the entry."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ldag import InputError, memory
from ldag.interfaces.files import PathLike, decompressor, find, open_binary

_COPIES = 4  # of an array that reading and checking it hold at once
_PIECE = 2**20  # bytes unpacked at a time


def is_hdf5(path: PathLike) -> bool:
    """Whether a file starts as HDF5 does, or is named as if it should."""
    if {".h5", ".hdf5"} & {suffix.lower() for suffix in Path(path).suffixes}:
        return True
    if not Path(path).is_file():
        return False
    with open_binary(Path(path)) as file:
        return file.read(4) == b"\x89HDF"


@contextmanager
def open_hdf5(path: PathLike, memory_limit: float | None = None, own: bool = False) -> Iterator[Node]:
    """Open a file, compressed or not, for reading only. All that is read from it must fit `memory_limit`.

    ldag's `own` files may come from a run with a higher limit, or on many ranks. Their arrays are not
    compressed, so without a `memory_limit` they may take as much as their length accounts for.
    """
    import h5py

    if (found := find(path)) is None:
        raise InputError(f"{path}: there is no such file")
    with ExitStack() as stack:
        try:
            if found.stat().st_size == 0:
                raise InputError(f"{found}: the file is empty; copy or write it again")
            source: Any = found
            if decompressor(found):
                source = stack.enter_context(tempfile.TemporaryFile(buffering=0))
                _unpack(found, source, memory_limit)
            file = stack.enter_context(h5py.File(source, "r"))
        except OSError as error:
            reason = {
                PermissionError: "there is no permission to read it",
                BlockingIOError: "another program is writing to it",
            }.get(type(error), "it is truncated, damaged or not an HDF5 file")
            raise InputError(f"{found}: cannot be opened: {reason}") from None
        if own and memory_limit is None:
            memory_limit = max(memory.DEFAULT_LIMIT, _COPIES * file.id.get_filesize())
        yield Node(file, found, _Budget(memory_limit))


def _unpack(path: Path, target: Any, memory_limit: float | None) -> None:
    with open_binary(path) as packed:
        while piece := packed.read(_PIECE):
            memory.require(target.tell(), f"{path}: unpacking it", "unpack it yourself", memory_limit)
            try:
                while piece:
                    piece = piece[target.write(piece) :]
            except OSError as error:
                raise InputError(
                    f"{path}: cannot be unpacked in {tempfile.gettempdir()}: {error.strerror}; "
                    "make room there, or set TMPDIR"
                ) from None


@dataclass(eq=False)
class _Budget:
    """The bytes that one file's arrays may take, and those that they have taken."""

    limit: float | None = None
    spent: int = 0
    read: set[str] = field(default_factory=set)

    def spend(self, size: int, what: str) -> None:
        if what not in self.read:
            remedy = "see that the file is sound, use fewer k-points"
            memory.require(self.spent + _COPIES * size, what, remedy, self.limit)
            self.spent += size
            self.read.add(what)


@dataclass(frozen=True, eq=False)
class Node:
    """A group or dataset, with the name of its file for messages."""

    entry: Any
    path: Path
    budget: _Budget = field(default_factory=_Budget)

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {self.entry.name.strip('/') or 'the file'} {problem}")

    def keys(self) -> list[str]:
        with self._reading():
            return list(self.entry.keys()) if hasattr(self.entry, "keys") else []

    def __contains__(self, name: str) -> bool:
        with self._reading():
            return hasattr(self.entry, "keys") and name in self.entry

    def __getitem__(self, name: str) -> Node:
        if name not in self:
            raise self.error(f"has no entry {name!r}")
        with self._reading():
            return Node(self.entry[name], self.path, self.budget)

    def members(self, count: int | None = None) -> list[Node]:
        """A list, stored as a group whose members are named 0, 1, …, in old archives with leading zeros."""
        names = sorted((name for name in self.keys() if str(name).isdecimal()), key=int)
        if [int(name) for name in names] != list(range(len(names) if count is None else count)) or not names:
            raise self.error(f"must be a list of {count or 'numbered'} entries")
        return [self[name] for name in names]

    def attribute(self, name: str) -> Node | None:
        """An attribute, or a dataset of the same name in its place."""
        with self._reading():
            if name in self.entry.attrs:
                value = _Attribute(np.asarray(self.entry.attrs[name]), f"the attribute {name}")
                return Node(value, self.path)
        return self[name] if name in self else None  # noqa: SIM401

    def check_version(self, newest: int) -> None:
        """Refuse a layout that a later ldag wrote."""
        if (version := self.attribute("format_version")) and version.integer() > newest:
            raise self.error(
                f"has format version {version.integer()}, and this ldag reads up to {newest}; upgrade ldag"
            )

    def array(self, *shape: int | None, kind: type = float, finite: bool = True) -> np.ndarray:
        """Numbers of this shape, in which None is any length. A complex number may be a last axis of 2."""
        values = self.values()
        if values.dtype.kind not in "biufc":
            raise self.error("must hold numbers")
        if kind is complex and values.dtype.kind != "c" and values.shape[len(shape) :] == (2,):
            values = np.ascontiguousarray(values, float).view(complex)[..., 0]
        if not shape and values.size == 1:
            values = values.reshape(())
        fits = values.ndim == len(shape) and all(
            n in (None, m) for n, m in zip(shape, values.shape, strict=True)
        )
        if not fits or not values.size:
            wanted = ", ".join("any" if n is None else str(n) for n in shape)
            raise self.error(f"has the shape {list(values.shape)}, where [{wanted}] is needed")
        if finite:
            self.finite(values)
        if kind is not complex and values.dtype.kind == "c":
            if np.abs(values.imag).max() > 1e-8:
                raise self.error("must be real")
            values = values.real
        if kind is int and (values % 1).any():
            raise self.error("must hold integers")
        return values.astype(kind, copy=False)

    def finite(self, values: np.ndarray) -> np.ndarray:
        """This entry's values, perhaps with their padding cleared, if they are ordinary numbers."""
        if not (bounded := np.abs(values) < 1e9).all():
            place = f" at {np.argwhere(~bounded)[0].tolist()}" if values.ndim else ""
            raise self.error(f"holds a NaN, an infinity or a huge number{place}")
        return values

    def number(self) -> float:
        return float(self.array())

    def integer(self) -> int:
        return int(self.array(kind=int))

    def integers(self, count: int | None = None) -> list[int]:
        """A list of integers, stored as a group or as an array."""
        if self.keys():
            return [member.integer() for member in self.members(count)]
        return [int(value) for value in self.array(count, kind=int)]

    def texts(self) -> list[str]:
        values = self.values().ravel()
        return [
            value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values
        ]

    def values(self) -> np.ndarray:
        """Whatever the entry holds, unchecked but for its size."""
        with self._reading():
            if getattr(self.entry, "shape", None) is None:
                raise self.error("must be an array")
            if (
                self.entry.dtype.kind == "V"
            ):  # a damaged record type can crash the HDF5 library when it is read
                raise self.error("must hold numbers or text; complex numbers are records of r and i")
            size = max(8, self.entry.dtype.itemsize) * math.prod(self.entry.shape)
            self.budget.spend(size, f"{self.path}: {self.entry.name.strip('/')}")
            return np.asarray(self.entry[()])

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:  # all of which h5py raises
            raise InputError(f"{self.path}: is damaged or truncated ({error})") from None


@dataclass(frozen=True, eq=False)
class _Attribute:
    """An attribute's value, dressed as a dataset."""

    value: np.ndarray
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def dtype(self) -> np.dtype:
        return self.value.dtype

    def __getitem__(self, index: tuple) -> np.ndarray:
        return self.value
