"""The number that a sweep varies, and those tied to it, as places in the input."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ldag import InputError
from ldag.workflows.input import TABLES, Input
from ldag.workflows.input.kinds import suggestion

_EXCLUDES = {"electrons": "fermi_energy", "fermi_energy": "electrons"}
_LONGEST_KEY = 100  # characters

Place = tuple[str | int, ...]  # keys and list indices, from the top of the input


@dataclass(frozen=True, eq=False)
class Parameter:
    input: Input
    key: str
    ratios: Mapping[str, float]  # other keys, each kept at this multiple of the value

    def input_at(self, value: float) -> Input:
        tables = self.input.tables
        seen: dict[Place, str] = {}
        for key, number in [(self.key, value), *((key, ratio * value) for key, ratio in self.ratios.items())]:
            for place in _places(self.input.tables, key):
                if place in seen:
                    raise InputError(f"{seen[place]} and {key} set the same number; name it once")
                seen[place] = key
                tables = _replaced(self._spelt_out(tables, place), place, number, key)
        return self.input.with_tables(tables)

    def _spelt_out(self, tables: dict[str, Any], place: Place) -> dict[str, Any]:
        """With an entry at `place` where a model implies one: its levels, or each orbital's bandwidth."""
        model = self.input.bands
        if model is None or model.levels is None or place[1] not in ("levels", "half_bandwidth"):
            return tables
        name, axes, size = str(place[1]), len(place) - 2, len(model.levels)
        value = tables["bands"].get(name, 0.0 if name == "levels" else model.half_bandwidth)
        if axes and not isinstance(value, list):
            value = [value] * size
        if axes == 2 and name == "levels" and not isinstance(value[0], list):
            value = np.diag(value).tolist()
        return tables | {"bands": tables["bands"] | {name: value}}


def _places(tables: Mapping[str, Any], key: str) -> list[Place]:
    """Where a key such as U, shell.2.U or levels.1.2 points. A shell's key alone means every shell."""
    if len(key) > _LONGEST_KEY:
        raise InputError(f"cannot sweep {key[:40]}…: it is too long; name a number, as in U or shell.2.J")
    words = [word for word in re.split(r"[.\[\],\s]+", key) if word] or [""]
    table = words.pop(0) if words[0] in TABLES and len(words) > 1 else None
    shells = range(len(tables["shell"]))
    if table == "shell" and words[0].isdecimal() and len(words) > 1:
        number = int(words.pop(0))
        if number - 1 not in shells:
            raise InputError(
                f"cannot sweep {key}: the input has {len(shells)} [[shell]] tables, counted from 1"
            )
        shells = range(number - 1, number)
    name, *indices = words
    name = "electrons" if name == "filling" else name
    homes = {
        known: home
        for home in TABLES
        if table in (None, home) and (home in tables or home == "solver")
        for known in TABLES[home]
    }
    if name not in homes or not all(index.isdecimal() for index in indices):
        meant = None if name in homes else suggestion(name, homes)
        remedy = f"did you mean {meant!r}?" if meant else "name a number, as in U, shell.2.J or levels.1"
        raise InputError(f"cannot sweep {key}: this input has no such key; {remedy}")
    within = tuple(int(index) - 1 for index in indices)
    if homes[name] == "shell":
        return [("shell", shell, name, *within) for shell in shells]
    # The levels must stay Hermitian.
    mirrored = [within[::-1]] if name == "levels" and within != within[::-1] else []
    return [(homes[name], name, *entry) for entry in (within, *mirrored)]


def _replaced(old: Any, place: Place, number: float, key: str) -> Any:
    """A copy of `old` with `number` at `place`."""
    if not place:
        if isinstance(old, list):
            raise InputError(f"cannot sweep {key}: it is a list; name one entry, as in {key}.1")
        return number
    step, rest = place[0], place[1:]
    if isinstance(step, str):
        kept = {name: value for name, value in (old or {}).items() if name != _EXCLUDES.get(step)}
        return kept | {step: _replaced(kept.get(step), rest, number, key)}
    if not isinstance(old, list) or step not in range(len(old)):
        raise InputError(f"cannot sweep {key}: the input has no such entry; write it there, and count from 1")
    return [*old[:step], _replaced(old[step], rest, number, key), *old[step + 1 :]]
