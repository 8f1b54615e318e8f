"""Tables and pictures. Each replaces an earlier file only once it is complete."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ldag.display import printable
from ldag.interfaces.files import atomic

_FORMULA = re.compile(r"\s*[=+@-]")  # how one starts, to a spreadsheet
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|nan)")
_LONGEST_LABEL = 60  # characters. A longer one would squeeze the panels away.


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """As CSV. None leaves its cell empty."""
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    """Text on one line, with an apostrophe in front if a spreadsheet would compute it."""
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return "'" * bool(_FORMULA.match(value)) + printable(value)


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """A table with a row for each record, and a column for each key."""
    header = list(dict.fromkeys(key for record in records for key in record))
    write_table(path, header, (map(record.get, header) for record in records))


def literal(label: str) -> str:
    """A label from a user's file, as matplotlib must get it to draw it as it stands."""
    label = printable(label)
    if len(label) > _LONGEST_LABEL:
        label = f"{label[: _LONGEST_LABEL // 2]}…{label[-_LONGEST_LABEL // 2 :]}"
    # Two $ would start mathematics, and a legend leaves out what starts with an underscore.
    return " " * label.startswith("_") + label.replace("$", r"\$")


def save_figure(path: Path, figure: Any, dpi: int = 130) -> None:
    """A matplotlib figure, in the format that the name's ending gives."""
    with atomic(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:], dpi=dpi)
