"""Every solve of a sweep, one line each, so that an interrupted sweep goes on where it stopped.

A sweep's steps depend only on the solutions so far. Replaying those therefore retraces it exactly.
"""

import json
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ldag import InputError, Start
from ldag.interfaces.files import atomic, unwritten
from ldag.workflows.sweeps.points import Point

FORMAT, FORMAT_VERSION = "ldag sweep journal", 1


class Journal:
    def __init__(self, path: Path, fingerprint: str) -> None:
        """Take up the journal at `path` if it is of the sweep with this fingerprint, or else start one."""
        self.path = path
        self._lines = [json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, "sweep": fingerprint})]
        old = path.read_text("ascii", "replace").split("\n") if path.exists() else []
        if old:
            self._check_header(old[0])
        self._waiting = deque(old[1:] if old[:1] == self._lines else [])
        self._appending = False
        self.writes = True  # Of several ranks all replay, and one writes.

    @property
    def replaying(self) -> bool:
        return any(self._waiting)

    def solved(self, value: float, kind: str, solve: Callable[[], Point]) -> Point:
        """The next recorded point if it answers this request, or else a new one."""
        if self._waiting and (point := _decoded(self._waiting[0], value, kind)):
            self._lines.append(self._waiting.popleft())
            return point
        self._waiting.clear()
        if not self.writes:
            return solve()
        if not self._appending:  # Drop what was not replayed, such as a line that was cut short.
            with atomic(self.path) as temporary:
                temporary.write_text("".join(f"{line}\n" for line in self._lines), "ascii")
            self._appending = True
        point = solve()
        try:
            with self.path.open("a", encoding="ascii") as file:
                file.write(_encoded(point, kind) + "\n")
        except OSError as error:
            raise unwritten(self.path, error) from None
        return point

    def _check_header(self, line: str) -> None:
        try:
            header = json.loads(line)
            ours, newer = header["format"] == FORMAT, header["format_version"] > FORMAT_VERSION
        except (ValueError, TypeError, KeyError, RecursionError):
            ours = newer = False
        if not ours:
            raise InputError(f"{self.path}: is not the journal of a sweep; remove it, or name another output")
        if newer:
            raise InputError(f"{self.path}: was written by a newer ldag; upgrade ldag, or remove the file")


def _encoded(point: Point, kind: str) -> str:
    def parts(matrices: Sequence[np.ndarray]) -> list[Any]:
        return [[matrix.real.tolist(), matrix.imag.tolist()] for matrix in matrices]

    matrices = [parts(point.start.R), parts(point.start.shifts), parts(point.densities)]
    return json.dumps({"value": point.value, "kind": kind, "summary": point.summary, "matrices": matrices})


def _decoded(line: str, value: float, kind: str) -> Point | None:
    def joined(real: Any, imaginary: Any) -> np.ndarray:
        return np.array(real) + 1j * np.array(imaginary) if np.any(imaginary) else np.array(real)

    try:
        entry = json.loads(line)
        R, shifts, densities = (tuple(joined(*parts) for parts in shells) for shells in entry["matrices"])
        if entry["kind"] != kind or not np.isclose(entry["value"], value, rtol=1e-12, atol=0):
            return None
        return Point(value, entry["summary"], Start(R, shifts), densities)
    except (ValueError, TypeError, KeyError, RecursionError):
        return None
