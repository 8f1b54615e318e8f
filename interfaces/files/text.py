"""Reading text that Fortran wrote or a person edited, with refusals that name the line.

Files are read piece by piece and nothing is allocated on a header's word, so a wrong count costs no memory.
"""

from __future__ import annotations

import codecs
import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import TextIO

import numpy as np

from ldag import InputError
from ldag.interfaces.files import open_binary

_PIECE = 1 << 20  # characters read at once, and the longest line
_LARGEST = 1e9  # no count, index or energy in these files comes near it
# Fortran may write the exponent with D, and leaves out the letter when the exponent has three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.I | re.A)
_TOUCHING = re.compile(r"(?<=[\d.])(?=[+-](?!\d{3}$))")
_REPEATED = re.compile(r"(?:([1-9][0-9]?)\*)?(.*)")  # 3*0.0 is three zeros
_COMMENT = re.compile("[!#].*")


def to_number(word: str) -> float:
    """A finite number in any of Fortran's spellings. Raises ValueError for anything else."""
    match = _NUMBER.fullmatch(word.strip().replace("\N{MINUS SIGN}", "-"))
    value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan
    if not abs(value) < _LARGEST:
        raise ValueError(word)
    return value


def typed_number(word: str) -> list[float]:
    """As Fortran takes what a person typed: 3-1 is 0.3, and a bound may be 1e30 or inf."""
    if not (
        match := re.fullmatch(
            r"([+-]?(?:[0-9.]+|inf|infinity))(?:[edq]|(?=[+-])|$)([+-]?[0-9]+)?", word, re.I
        )
    ):
        raise ValueError(word)
    value = float(f"{match[1]}e{match[2]}" if match[2] else match[1])
    return [max(-_LARGEST, min(value, _LARGEST))]


def _printed_numbers(word: str) -> list[float]:
    """A sign that touches the number before it starts a new one."""
    return [to_number(part) for part in _TOUCHING.split(word)]


def leading_numbers(text: str, read: Callable[[str], list[float]] = _printed_numbers) -> list[float]:
    """The numbers that start a line, up to a unit, a comment or other text, as Fortran's `read *` finds them.

    Fortran would cut 1/3 and 0,5 down to their first digits. Those raise ValueError, since nobody means that.
    """
    text = _COMMENT.sub("", text).strip().replace("\N{MINUS SIGN}", "-")
    numbers: list[float] = []
    for word in re.findall(r"[^\s,;]+", text):
        if re.match(r"[+-]?[0-9.]+/[0-9]", word):
            raise ValueError("a fraction")
        word, slash, _ = word.partition("/")
        count, value = _REPEATED.findall(word)[0]
        try:
            numbers += read(value) * int(count or 1)
        except ValueError:
            break
        if slash:
            break
    if "." not in text and re.search(r"[0-9],[0-9]", text) and re.search(r"(?<!,)\s+[+-]?[0-9]", text):
        raise ValueError("a decimal comma")
    return numbers


@contextmanager
def open_text(path: Path) -> Iterator[TextFile]:
    """Open a text file in UTF-8, UTF-16 or a legacy code page, with any line ending, compressed or not."""
    with open_binary(path) as file:
        encoding = _encoding(file.read(4))
        file.seek(0)
        with io.TextIOWrapper(file, encoding, errors="replace") as stream:
            yield TextFile(path, stream)


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    unmarked = {(False, True, False, True): "utf-16-le", (True, False, True, False): "utf-16-be"}
    zeros = tuple(byte == 0 for byte in start)
    return next((name for pattern, name in unmarked.items() if pattern == zeros), "utf-8-sig")


def _has_data(text: str) -> bool:
    return text.lstrip(" \t\x1a").strip()[:1] not in ("", "!", "#")


class TextFile:
    """A cursor over the lines of a file. `line` is the number of the last line taken."""

    def __init__(self, path: Path, stream: TextIO) -> None:
        self.path = path
        self.line = 0
        self._stream = stream
        self._buffer: list[str] = []
        self._next = 0
        self._partial = ""

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {line or self.line}: {problem}")

    def take(self, most: int = _PIECE) -> list[str]:
        """Up to `most` lines; none only at the end of the file."""
        while self._next == len(self._buffer):
            if not self._refill():
                return []
        lines = self._buffer[self._next : self._next + most]
        self._next += len(lines)
        self.line += len(lines)
        return lines

    def __iter__(self) -> Iterator[str]:
        while lines := self.take(1):
            yield lines[0]

    def skip_title(self) -> None:
        if not self.take(1):
            raise self._ended("a title")

    def numbers(self, what: str) -> list[float]:
        """The numbers on the next line that is neither blank nor a comment."""
        for text in self:
            if _has_data(text):
                return self.parse(text, self.line, what)
        raise self._ended(what)

    def counts(self, size: int, what: str) -> list[int]:
        """The positive integers that start the next line."""
        found = self.numbers(what)[:size]
        if len(found) < size or any(value < 1 or value != int(value) for value in found):
            raise self.error(f"expected {what}")
        return [int(value) for value in found]

    def table(self, rows: int | None, widths: Sequence[int], what: str, longer: bool = False) -> np.ndarray:
        """The next rows (or all that remain) as [row, column]. `widths` are those of the Fortran format.

        Text after a row's numbers is ignored, and so are further numbers where rows may be `longer`.
        """
        pieces = []
        missing = math.inf if rows is None else rows
        while missing and (lines := self.take(int(min(missing, _PIECE)))):
            if any(map(_has_data, lines)):
                pieces.append(self._rows(lines, widths, what, longer))
                missing -= len(pieces[-1])
        if not pieces or (rows and missing):
            raise self._ended(what)
        return np.concatenate(pieces)

    def expect_end(self) -> None:
        if any(re.match(r"\s*[+-]?[0-9.*]", text) for text in self):
            raise self.error("the file goes on after all that its header announces; write it again")

    def parse(self, text: str, line: int, what: str) -> list[float]:
        """The numbers that start a line, of which there must be some."""
        if "**" in _COMMENT.sub("", text):
            raise self.error("asterisks stand for a number too wide for its column; its value is lost", line)
        try:
            found, reason = leading_numbers(text), ""
        except ValueError as error:
            found, reason = [], f"{error} in "
        if not found and _has_data(text):
            raise self.error(f"expected {what}, found {reason}{text.strip()[:60]!r}", line)
        return found

    def _rows(self, lines: list[str], widths: Sequence[int], what: str, longer: bool) -> np.ndarray:
        try:
            rows = np.loadtxt(lines, ndmin=2, comments=None)
            if rows.shape[1] == len(widths) and np.abs(rows).max() < _LARGEST:
                return rows
        except ValueError:
            pass  # the slower path below reads Fortran's oddities, or finds the line at fault
        numbered = enumerate(lines, self.line - len(lines) + 1)
        return np.array(
            [self._row(text, line, widths, what, longer) for line, text in numbered if _has_data(text)]
        )

    def _row(self, text: str, line: int, widths: Sequence[int], what: str, longer: bool) -> list[float]:
        text = text.rstrip()
        if len(text) == sum(widths) and len(text.split()) < len(widths):  # full columns touch each other
            ends = accumulate(widths)
            text = " ".join(text[end - width : end] for end, width in zip(ends, widths, strict=True))
        row = self.parse(text, line, what)[: len(widths) if longer else None]
        if len(row) != len(widths):
            found = f"found {text.strip()[:60]!r}; the file is damaged or truncated"
            raise self.error(f"expected {what} ({len(widths)} numbers), {found}", line)
        return row

    def _refill(self) -> bool:
        piece = self._stream.read(_PIECE)
        if piece:
            *lines, self._partial = (self._partial + piece).split("\n")
            if len(self._partial) > _PIECE:
                raise self.error("the line is far too long; is this a text file?", self.line + len(lines) + 1)
            if not lines:
                return True
        elif self._partial:
            self._check_last_line()
            lines, self._partial = [self._partial], ""
        else:
            return False
        self._buffer, self._next = lines, 0
        return True

    def _check_last_line(self) -> None:
        """A file cut inside its last number still parses, but that line is shorter than those above it."""
        *above, last = (text.rstrip() for text in (*self._buffer[-3:], self._partial))
        alike = {(len(text), len(text.split())) for text in above}
        if len(above) == 3 and len(alike) == 1 and last[-1:].isdigit() and "." in last:
            length, words = alike.pop()
            if len(last) < length and len(last.split()) == words and not re.search("[a-df-z]", last):
                raise self.error("the file is truncated inside a number; copy it again", self.line + 1)

    def _ended(self, what: str) -> InputError:
        if self.line == 0:
            return InputError(f"{self.path}: the file is empty; copy or write it again")
        return self.error(f"the file is truncated: it ends before {what}; copy or write it again")
