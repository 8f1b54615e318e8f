"""The input: the one place that reads it and checks its keys, one module for each table."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ldag import InputError
from ldag.display import brief
from ldag.interfaces.files.refusals import located
from ldag.workflows.input import bands, dft, shell, solver
from ldag.workflows.input.bands import BandsInput
from ldag.workflows.input.dft import DFTInput
from ldag.workflows.input.shell import ShellInput
from ldag.workflows.input.table import Table
from ldag.workflows.input.text import DEEPEST, TOO_DEEP, read_toml

Source = str | os.PathLike[str] | Mapping[str, Any]

TABLES = {"dft": dft.KEYS, "bands": bands.KEYS, "shell": shell.KEYS, "solver": solver.KEYS}
_HOME_OF_KEY = {
    key: "[[shell]]" if name == "shell" else f"[{name}]" for name in TABLES for key in TABLES[name]
}


@brief("name")
@dataclass(frozen=True, eq=False)
class Input:
    """A checked input. Exactly one of `bands` and `dft` is set."""

    bands: BandsInput | None
    dft: DFTInput | None
    shells: tuple[ShellInput, ...]
    solver: dict[str, Any]  # keywords of ldag.solve
    tables: dict[str, Any]  # as they were given, in plain lists and dictionaries
    path: Path | None  # None for a dictionary
    text: str | None

    @property
    def name(self) -> str:
        return _name(self.path)

    @property
    def smearing(self) -> float:
        table = self.bands or self.dft
        assert table is not None
        return table.smearing

    def with_tables(self, tables: Mapping[str, Any]) -> "Input":
        """Check changed tables as if they stood in the same file."""
        return check_tables(tables, self.path)


def read_input(source: Source) -> Input:
    """Read a TOML file, or the same tables as a dictionary. No data file is opened yet."""
    if isinstance(source, Mapping):
        return check_tables(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the input must be a path or a dictionary, not {type(source).__name__}")
    tables, text = read_toml(Path(source))
    return check_tables(tables, Path(source), text)


def check_tables(given: Mapping[str, Any], path: Path | None = None, text: str | None = None) -> Input:
    """Check tables that come, or once came, from the file `path`."""
    name, folder = _name(path), path.parent if path else Path()
    with located(name):
        plain = _plain(given)
    top = Table(plain, name, TABLES, _HOME_OF_KEY)
    tables = top.raw
    if isinstance(tables.get("shell"), dict):  # [shell] in place of [[shell]]
        tables["shell"] = [tables["shell"]]

    def table(kind: str, raw: Any, title: str = "") -> Table:
        return Table(raw, f"{name}: {title or f'[{kind}]'}", TABLES[kind], _HOME_OF_KEY)

    if ("bands" in top) == ("dft" in top):
        raise top.refusal("give either a [bands] table or a [dft] table")
    bands_input = bands.read_bands(table("bands", tables["bands"]), folder) if "bands" in top else None
    dft_input = dft.read_dft(table("dft", tables["dft"]), folder) if "dft" in top else None
    if not isinstance(tables.get("shell"), list) or not tables["shell"]:
        raise top.refusal("no orbitals are correlated; add a [[shell]] table")
    shells = []
    for number, raw in enumerate(tables["shell"], start=1):
        shell_table = table("shell", raw, f"[[shell]] {number}")
        shells.append(shell.read_shell(shell_table, folder, is_model=bool(bands_input and bands_input.model)))
        if dft_input and shells[-1].atom is None:
            raise shell_table.refusal('with [dft], name the orbitals, as in atom = "V" and orbitals = "t2g"')
    if bands_input and bands_input.model and bands_input.levels is None:
        bands_input = replace(bands_input, levels=_zero_levels(bands_input, shells))
    options = solver.read_solver(table("solver", tables.get("solver", {})))
    return Input(bands_input, dft_input, tuple(shells), options, tables, path, text)


def _zero_levels(model: BandsInput, shells: list[ShellInput]) -> np.ndarray:
    """A model without levels has as many orbitals as it has bandwidths, or as its shells list."""
    listed = sum(len(table.orbitals) for table in shells)
    return np.zeros((len(model.half_bandwidth) if isinstance(model.half_bandwidth, tuple) else listed,) * 2)


def _name(path: Path | None) -> str:
    return str(path) if path else "the input"


def _plain(value: Any, depth: int = 0) -> Any:
    """A copy in the types that TOML gives, so that a dictionary may hold arrays, tuples and paths."""
    if depth > DEEPEST:
        raise InputError(TOO_DEEP)
    if isinstance(value, Mapping):
        return {key: _plain(entry, depth + 1) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(entry, depth + 1) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
