"""Opening files whether or not they are compressed, and replacing them atomically."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import BinaryIO

from ldag import InputError

PathLike = str | os.PathLike[str]
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")

_DECOMPRESSORS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}
_OTHER_ARCHIVES = {b"\x28\xb5\x2f\xfd": "zstd", b"PK\x03\x04": "zip"}


def find(path: PathLike) -> Path | None:
    """The file itself, or else a compressed copy beside it."""
    names = (f"{os.fspath(path)}{suffix}" for suffix in ("", *COMPRESSED_SUFFIXES))
    return next((Path(name) for name in names if os.path.isfile(name)), None)


def decompressor(path: Path) -> str | None:
    """The module that unpacks a file, told from its first bytes and not from its name."""
    with open(path, "rb") as file:
        start = file.read(6)
    for magic, name in _OTHER_ARCHIVES.items():
        if start.startswith(magic):
            raise InputError(f"{path}: is a {name} file; unpack it (gzip, bzip2 and xz are read directly)")
    return next((name for magic, name in _DECOMPRESSORS.items() if start.startswith(magic)), None)


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """Open a file for reading, unpacked. Failures to read it, inside the block too, become `InputError`."""
    import lzma
    import zlib

    try:
        module = decompressor(path)
        with import_module(module).open(path, "rb") if module else open(path, "rb") as file:
            yield file
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or truncated ({error})"
        raise InputError(f"{path}: cannot be read: {reason}") from None


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block succeeds, and is removed if it fails."""
    target = Path(os.path.realpath(path))
    check_writable(path)
    temporary = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode & 0o777)
        os.replace(temporary, target)
    except OSError as error:
        raise unwritten(path, error) from None
    finally:
        if os.path.exists(temporary):
            temporary.unlink()


def is_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def unwritten(path: PathLike, error: OSError) -> InputError:
    remedy = "; make room, or write to another disk" if is_full(error) else ""
    return InputError(f"{path}: cannot be written: {error.strerror or error}{remedy}")


def check_writable(path: PathLike) -> None:
    """Refuse a place where `atomic` would fail, so that a caller can find out before a long calculation."""
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not target.is_file():
        raise InputError(f"{path}: is not an ordinary file; name a file to write")
    # Renaming onto a file needs no permission to write it, and root has that permission in any case.
    if os.path.exists(target) and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise InputError(f"{path}: is read-only; name another file, or allow writing with chmod u+w")
    if not os.path.isdir(target.parent):
        raise InputError(f"{path}: cannot be written: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written: no permission to write in {target.parent}")
