"""Showing things: text that stays text, and a short `repr` and notebook table for large dataclasses."""

import re
from collections.abc import Callable, Mapping
from dataclasses import fields
from html import escape
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T", bound=type)

_MOST_NUMBERS = 10  # of an array that is written out: enough for both spins of a d shell
_MOST_ITEMS = 2  # of a sequence of anything larger than a number
_MOST_CHARACTERS = 80  # of a text
_MOST_ROWS = 24  # of a sequence in a notebook
# Control characters, line separators, overrides of the writing direction, and what is not valid Unicode.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"  # Or a notebook typesets what stands between two $.


def printable(text: str) -> str:
    """One line that no terminal acts on. A line break or an escape code is spelt out, as in Python."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def brief(*shown: str) -> Callable[[T], T]:
    """Decorate a dataclass. Its `repr` lists the attributes `shown`, such as "energy.total", or else all
    its fields, with a large array's shape in place of its numbers. A notebook shows both."""

    def decorate(kind: Any) -> Any:
        public = tuple(field.name for field in fields(kind) if field.repr)

        def text(self: Any) -> str:
            listed = (f"{name}={_short(attrgetter(name)(self))}" for name in shown or public)
            return f"<{kind.__name__} {', '.join(listed)}>"

        def table(self: Any) -> str:
            rows = "".join(
                f'<tr><th>{name}</th><td style="text-align:left">{_html(attrgetter(name)(self))}</td></tr>'
                for name in dict.fromkeys(shown + public)
            )
            return f'<table class="{_NO_MATHEMATICS}"><caption>{kind.__name__}</caption>{rows}</table>'

        kind.__repr__, kind._repr_html_ = text, vars(kind).get("_repr_html_", table)
        return kind

    return decorate


def _short(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > _MOST_NUMBERS:
        return f"<array {' × '.join(map(str, value.shape))}>"
    if isinstance(value, np.ndarray | np.generic):
        return _short(value.tolist())
    if isinstance(value, float | complex):
        return f"{value:z.6g}"
    if isinstance(value, Mapping):
        return f"<{len(value)} entries>"
    if isinstance(value, list | tuple):
        most = (
            _MOST_NUMBERS if all(isinstance(item, int | float | complex) for item in value) else _MOST_ITEMS
        )
        rest = [f"… {len(value) - most} more"] if len(value) > most else []
        return f"[{', '.join([*map(_short, value[:most]), *rest])}]"
    text = repr(value)
    is_short = hasattr(value, "_repr_html_") or len(text) <= _MOST_CHARACTERS
    return text if is_short else " ".join(text[:_MOST_CHARACTERS].split()) + "…"


def _html(value: Any) -> str:
    if hasattr(value, "_repr_html_"):
        return f"<details><summary>{escape(repr(value))}</summary>{value._repr_html_()}</details>"
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float) for item in value):
        rest = [f"… {len(value) - _MOST_ROWS} more"] if len(value) > _MOST_ROWS else []
        return "".join(f"<div>{row}</div>" for row in [*map(_html, value[:_MOST_ROWS]), *rest])
    return escape(printable(value) if isinstance(value, str) else _short(value))
