"""Which PAW setups and functionals this installation of GPAW has, and which setup each atom gets."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from ldag import InputError

FUNCTIONALS = ("LDA", "PBE", "RPBE", "revPBE")  # that need no libxc, and for which GPAW ships setups
_USUAL = "paw"  # GPAW's name for an element's default setup


def missing_elements(elements: Iterable[str], xc: str = "LDA") -> list[str]:
    """Those without a default setup. None are known to be missing if GPAW is not installed."""
    try:
        return [element for element in dict.fromkeys(elements) if _USUAL not in _installed(element, xc)]
    except ImportError:
        return []


def setup_names(setups: str | Mapping[str, str] | None, elements: Sequence[str]) -> list[str]:
    """For each atom, from GPAW's option: one name, or names by "default", element and index from 0.

    An index is text here, as TOML and JSON have it. GPAW itself would ignore that.
    """
    from ase.data import chemical_symbols

    if not isinstance(setups, Mapping):
        return [setups or _USUAL] * len(elements)
    names = [setups.get(element, setups.get("default", _USUAL)) for element in elements]
    for key, name in setups.items():
        if re.fullmatch(r"-?[0-9]{1,9}", key) and -len(names) <= int(key) < len(names):
            names[int(key)] = name
        elif key != "default" and key not in chemical_symbols:
            raise InputError(
                f"[dft]: setups has the key {key!r}; use an element, an atom's index from 0 to "
                f'{len(names) - 1}, or "default"'
            )
    return names


def refusal(error: Exception, xc: str, elements: Sequence[str], setups: Sequence[str]) -> InputError:
    """Why GPAW could not set a crystal up. It has no one error for bad parameters."""
    reason = " ".join(f"{type(error).__name__}: {error}".split())[:200]
    lacks_file = isinstance(error, FileNotFoundError)
    # After a colon comes a Hubbard U.
    wanted = {(e, name.partition(":")[0] or _USUAL) for e, name in zip(elements, setups, strict=True)}
    usual = sorted(element for element, name in wanted if name == _USUAL)
    offered = [name for name in FUNCTIONALS if not missing_elements(usual, name)]
    if lacks_file and not offered and (missing := missing_elements(usual)):
        return InputError(
            f"[dft]: GPAW has no setup for {', '.join(missing)}; add one to GPAW_SETUP_PATH, or take the "
            "bands from another DFT code"
        )
    if xc not in offered and (lacks_file or "libxc" in reason.lower()):
        why = (
            "it has no setups for that" if lacks_file else "it was built without libxc, or knows no such name"
        )
        return InputError(f"[dft]: GPAW refuses xc = {xc!r}: {why}; use one of {', '.join(offered)}")
    for element, name in sorted(wanted) if lacks_file else ():
        if name not in (installed := _installed(element, xc)) and not name.startswith(("hgh", "ae")):
            return InputError(
                f"[dft]: GPAW refuses the setup {name!r} for {element}; with xc = {xc!r} it has "
                f"{', '.join(map(repr, installed)) or 'none'}"
            )
    return InputError(f"[dft]: GPAW refuses xc, the gpaw options or an element ({reason})")


def _installed(element: str, xc: str) -> list[str]:
    from gpaw import setup_paths

    pattern = re.compile(rf"{element}\.(?:(.+)\.)?{re.escape(xc)}(?:\.gz)?")
    files = (file for folder in setup_paths for file in Path(folder).glob(f"{element}.*"))
    return sorted({match[1] or _USUAL for file in files if (match := pattern.fullmatch(file.name))})
