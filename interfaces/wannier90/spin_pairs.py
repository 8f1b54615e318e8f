"""A spin-polarised run is two seednames. This tells from their names and `.win` which spin each one is."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence

from ldag import InputError
from ldag.interfaces.files import PathLike
from ldag.interfaces.wannier90.seed import Seed, find_seed, seeds_in

# In a file's or a folder's name. VASP 6 writes wannier90.1 and wannier90.2, and FLEUR WF1 and WF2.
_MARKS = (("up", "dn"), ("up", "down"), ("up", "dw"), ("up", "dwn"), ("spin1", "spin2"), ("wf1", "wf2"))
_NUMBERED = ("wannier90.1", "wannier90.2")
_WORD = re.compile(r"(?<![a-z])(?:spin)?(?:(up)|dn|down|dw)$", re.I)


def find_seeds(path: PathLike) -> list[Seed]:
    """The run that `path` names, or both halves if it names a pair: their folder, or WIEN2k's case."""
    name = os.fspath(path)
    if os.path.isdir(name) and len(names := seeds_in(name)) == 2:
        pair = pair_of(find_seed(names[0]))
        if pair and {seed.path for seed in pair} == {find_seed(name).path for name in names}:
            return pair
    seed = find_seed(name)
    is_case = seed.suffix and not re.search(r"\.\w+(up|dn)(\.\w+)?$", os.path.basename(name))
    return (is_case and pair_of(seed)) or [seed]


def pair_of(seed: Seed) -> list[Seed] | None:
    """Up and down, if the other half lies beside this one."""
    for is_down, other in _namesakes(seed):
        if other.has_bands and not other.win.flag("spinors") and not seed.win.flag("spinors"):
            return [other, seed] if is_down else [seed, other]
    return None


def pair_warnings(seeds: Sequence[Seed]) -> list[str]:
    """For runs without spinors: half of a pair, or a pair that is not up and down."""
    spins = [_spin(seed) for seed in seeds]
    if len(seeds) == 2:
        if spins[0] != "down" and spins[1] != "up":
            return []
        found = " and ".join(
            f"{seed.path} is spin {spin}" for seed, spin in zip(seeds, spins, strict=True) if spin
        )
        return [f"{found}, but the first of a pair is taken as up and the second as down"]
    (seed,), (spin,) = seeds, spins
    if pair := pair_of(seed):
        remedy = f'set wannier90 = ["{pair[0].path}", "{pair[1].path}"]'
    elif spin:
        remedy = "if the DFT run was spin-polarised, give both seednames"
    else:
        return []
    return [
        f"{seed.path}: is spin {spin} alone, and was taken for both spins of a non-magnetic run; {remedy}"
    ]


def _spin(seed: Seed) -> str:
    """ "up", "down", or "" if nothing says."""
    if pair := pair_of(seed):
        return "up" if pair[0] is seed else "down"
    if word := _WORD.search(seed.suffix or seed.name):
        return "up" if word[1] else "down"
    if (name := os.path.basename(seed.name)) in _NUMBERED:
        return "up" if name == _NUMBERED[0] else "down"
    return next((spin for spin in ("up", "down") if spin in seed.win.text("spin")), "")


def _namesakes(seed: Seed) -> Iterator[tuple[bool, Seed]]:
    """Whether `seed` is the down one, and the other, for each way in which the other may be named."""
    if seed.suffix:
        yield seed.suffix == "dn", Seed(seed.name, "up" if seed.suffix == "dn" else "dn")
        return
    folder, name = os.path.split(seed.name)
    above, parent = os.path.split(folder if os.path.basename(folder).strip(".") else os.path.abspath(folder))
    for marks in (*_MARKS, _NUMBERED):
        for is_down in (False, True):
            own, other = marks[is_down], marks[not is_down]
            names, parents = (list(_respelled(text, own, other)) for text in (name, parent))
            paths = [os.path.join(folder, new) for new in names]
            paths += [os.path.join(above, place, new) for place in parents for new in (name, *names)]
            yield from ((is_down, Seed(path)) for path in paths)
    if spin := seed.win.text("spin"):  # names of the user's own choice
        others = [Seed(path) for path in seeds_in(folder or ".")]
        opposite = [
            other for other in others if _is_opposite(seed, other, "up" if "down" in spin else "down")
        ]
        if len(opposite) == 1:
            yield "down" in spin, opposite[0]


def _respelled(text: str, own: str, other: str) -> Iterator[str]:
    for match in re.finditer(re.escape(own), text, re.I):
        for spelling in dict.fromkeys((other, other.upper(), other.capitalize())):
            if (spelling[0].isupper(), spelling.isupper()) == (match[0][0].isupper(), match[0].isupper()):
                yield text[: match.start()] + spelling + text[match.end() :]


def _is_opposite(seed: Seed, other: Seed, spin: str) -> bool:
    try:
        return spin in other.win.text("spin") and _contents(other) == _contents(seed)
    except InputError:  # a stranger's damaged .win
        return False


def _contents(seed: Seed) -> dict[str, list[str]]:
    return {name: [text for _, text in lines] for name, lines in seed.win.blocks.items()}
