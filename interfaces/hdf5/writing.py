"""Writing HDF5 files so that a full disk is an ordinary error."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ldag.interfaces.files import PathLike, atomic


@contextmanager
def new_hdf5(path: PathLike) -> Iterator[Any]:
    """An empty h5py file, which replaces `path` once it is complete."""
    with atomic(path) as temporary, writable_hdf5(temporary, "w") as file:
        yield file


@contextmanager
def writable_hdf5(path: Path, mode: str) -> Iterator[Any]:
    """`h5py.File` in the mode "w" or "r+". If a write fails, its OSError comes after the file is closed."""
    import h5py

    with open(path, "wb+" if mode == "w" else "rb+", buffering=0) as disk:
        stream = _UnfailingStream(disk)
        with h5py.File(stream, mode) as file:
            yield file
        if stream.failure:
            raise stream.failure


class _UnfailingStream:
    """A file that goes on in memory once the disk refuses it: HDF5 crashes if it sees a write fail."""

    def __init__(self, disk: io.FileIO) -> None:
        self._file: io.FileIO | io.BytesIO = disk
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return getattr(self._file, name)

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:
            try:
                rest = rest[self._file.write(rest) :]
            except OSError as error:
                self._leave_disk(error)
        return len(whole)

    def truncate(self, size: int) -> None:
        try:
            self._file.truncate(size)
        except OSError as error:
            self._leave_disk(error)

    def _leave_disk(self, error: OSError) -> None:
        position = self._file.tell()
        self._file.seek(0)
        self._file, self.failure = io.BytesIO(self._file.read()), error
        self._file.seek(position)
