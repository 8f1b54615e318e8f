"""The kinds of value that the input's keys may hold.

A kind is a function that turns what was typed into a value, or raises `Unexpected` with what it wanted.
"""

import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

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
