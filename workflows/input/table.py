"""One table of the input, and the kinds of value that its keys may hold.

A kind is a function that turns what was typed into a value, or raises `Unexpected` with what it wanted.
"""

import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ldag import InputError

T = TypeVar("T")
Kind = Callable[[Any], T]

LARGEST_NUMBER = 1e15  # Beyond this, squares and sums overflow or lose every digit that matters.


class Unexpected(Exception):
    """The message completes the sentence "it must be …"."""


def suggestion(word: str, known: Collection[str]) -> str | None:
    """The known word that was most likely meant."""
    from difflib import get_close_matches

    by_lower_case = {name.lower(): name for name in known}
    matches = get_close_matches(word.strip().lower(), by_lower_case, n=1)
    return by_lower_case[matches[0]] if matches else None


class Table:
    """A table whose keys are all known, with messages that say where in the input it stands."""

    def __init__(
        self, raw: Any, where: str, keys: Collection[str], elsewhere: Mapping[str, str] | None = None
    ) -> None:
        """`elsewhere` maps the keys of other tables to those tables' names."""
        if not isinstance(raw, Mapping):
            raise InputError(f"{where} must be a table of keys and values, not {_shown(raw)}")
        self.where = where
        self.raw = {key: value for key, value in raw.items() if value is not None}
        for key in raw:
            if key in keys:
                continue
            if elsewhere and key in elsewhere:
                raise self.refusal(f"the key {key!r} belongs in {elsewhere[key]}; move it there")
            meant = suggestion(str(key), keys)
            remedy = f"did you mean {meant!r}?" if meant else f"the keys are {', '.join(keys)}"
            raise self.refusal(f"unknown key {key!r}; {remedy}")

    def __contains__(self, key: str) -> bool:
        return key in self.raw

    def refusal(self, problem: str) -> InputError:
        return InputError(f"{self.where}: {problem}")

    def get(self, key: str, kind: Kind[T]) -> T | None:
        return self.require(key, kind) if key in self else None

    def get_or(self, key: str, kind: Kind[T], default: T) -> T:
        return self.require(key, kind) if key in self else default

    def require(self, key: str, kind: Kind[T], meaning: str = "") -> T:
        if key not in self:
            raise self.refusal(f"{key} is missing; set {key} {meaning}".strip())
        try:
            return kind(self.raw[key])
        except Unexpected as wanted:
            raise self.refusal(f"{key} = {_shown(self.raw[key])} must be {wanted}") from None

    def forbid(self, keys: Collection[str], reason: str) -> None:
        """Refuse keys that would have no effect, since whoever wrote them expects one."""
        for key in keys:
            if key in self:
                raise self.refusal(f"{key} {reason}")

    def one_of(self, *keys: str) -> str:
        given = [key for key in keys if key in self]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise self.refusal(f"give one of {', '.join(keys[:-1])} and {keys[-1]}{found}")
        return given[0]


def _shown(value: Any) -> str:
    shown = repr(value)
    return shown if len(shown) <= 60 else shown[:57] + "..."


def number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise Unexpected("a number, without quotes or a unit" if isinstance(value, str) else "a number")
    if not abs(value) < LARGEST_NUMBER:  # NaN fails this too.
        raise Unexpected(f"a finite number, below {LARGEST_NUMBER:g} in size")
    return float(value)


def positive(value: Any) -> float:
    if number(value) <= 0:
        raise Unexpected("above zero")
    return float(value)


def not_negative(value: Any) -> float:
    if number(value) < 0:
        raise Unexpected("zero or more")
    return float(value)


def integer(value: Any) -> int:
    if not number(value).is_integer():
        raise Unexpected("a whole number")
    return int(value)


def count(value: Any) -> int:
    if integer(value) < 1:
        raise Unexpected("a whole number from 1 up")
    return int(value)


def boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise Unexpected("true or false, without quotes")
    return value


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise Unexpected("a name in quotes")
    if "\ufffd" in value:
        raise Unexpected("readable text: save the file as UTF-8")
    return value.strip()


def choice(*options: str) -> Kind[str]:
    """One of some words, in any letter case."""

    def chosen(value: Any) -> str:
        word = value.strip().lower() if isinstance(value, str) else ""
        for option in options:
            if word == option.lower():
                return option
        meant = suggestion(word, options)
        raise Unexpected(f"one of {', '.join(options)}" + (f"; did you mean {meant!r}?" if meant else ""))

    return chosen


def path_from(folder: Path) -> Kind[Path]:
    """A path relative to `folder`, with the slashes of either system."""

    def resolved(value: Any) -> Path:
        name = text(value)
        if any(ord(character) < 32 for character in name):  # TOML reads the \t of "data\tio2" as a tab.
            raise Unexpected("a path written with forward slashes")
        return folder / os.path.expanduser(name.replace("\\", "/"))

    return resolved


def list_of(kind: Kind[T], length: int | None = None) -> Kind[tuple[T, ...]]:
    def entries(value: Any) -> tuple[T, ...]:
        wanted = f"a list of {length} entries" if length else "a list of one or more entries"
        if not isinstance(value, list) or not value or len(value) != (length or len(value)):
            raise Unexpected(wanted)
        try:
            return tuple(kind(entry) for entry in value)
        except Unexpected as each:
            raise Unexpected(f"{wanted}, each {each}") from None

    return entries


def interval(kind: Kind[Any]) -> Kind[tuple[Any, Any]]:
    def ends(value: Any) -> tuple[Any, Any]:
        low, high = list_of(kind, 2)(value)
        if low > high:
            raise Unexpected("[lowest, highest], in that order")
        return low, high

    return ends


def matrix(value: Any) -> np.ndarray:
    """A square matrix. TOML has no complex numbers, so those are written in quotes: "0.1-0.2j"."""
    rows = list_of(list_of(_complex))(value)
    if any(len(row) != len(rows) for row in rows):
        raise Unexpected("a square matrix")
    found = np.array(rows)
    return found if found.imag.any() else found.real.copy()


def _complex(value: Any) -> complex:
    if isinstance(value, str):
        try:
            value = complex(value.replace(" ", ""))
        except ValueError:
            raise Unexpected('a number, or a complex one such as "0.1-0.2j"') from None
    return complex(number(value.real), number(value.imag)) if isinstance(value, complex) else number(value)


def depth(value: Any) -> int:
    """0 for a number or a word, 1 for a list, 2 for a list of lists."""
    return 1 + max(map(depth, value), default=0) if isinstance(value, list) else 0
