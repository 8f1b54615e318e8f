"""Tables and pictures. Each replaces an earlier file only once it is complete."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ldag.interfaces.files import atomic


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """As CSV. None leaves its cell empty."""
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """A table with a row for each record, and a column for each key."""
    header = list(dict.fromkeys(key for record in records for key in record))
    write_table(path, header, (map(record.get, header) for record in records))


def save_figure(path: Path, figure: Any, dpi: int = 130) -> None:
    """A matplotlib figure, in the format that the name's ending gives."""
    with atomic(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:], dpi=dpi)
