"""What each Wannier function is: its site, its harmonic and its spin, from the projections that began it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ldag import InputError
from ldag.atom.harmonics import rotation
from ldag.interfaces.material import Crystal, Orbital
from ldag.interfaces.material.spinors import alternating
from ldag.interfaces.wannier90.projections import Projection, distances, read_projections
from ldag.interfaces.wannier90.win import Win

_ELEMENTS = (  # written out because importing ASE for them would double the time of a small run
    "H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr Rb Sr "
    "Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta "
    "W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr"
)
STRAYED = 0.8  # Å, about half a bond


@dataclass(frozen=True, eq=False)
class Labels:
    orbitals: tuple[Orbital, ...] | None  # one for each spatial orbital
    spinors: bool
    order: np.ndarray  # the Wannier function that becomes each projector column
    places: np.ndarray | None  # of the projections: [Wannier function, xyz] in Å, in the file's order
    notes: tuple[str, ...]


def read_crystal(win: Win, cell: np.ndarray | None) -> Crystal | None:
    labels, positions = win.atoms(cell)
    return None if cell is None else Crystal(cell, tuple(map(_element, labels)), positions)


def selected(win: Win, available: int, size: int) -> list[int]:
    """Which of the available projections began the Wannier functions."""
    chosen = win.integers("select_projections")
    if chosen is None:
        return list(range(min(available, size)))
    if len(set(chosen)) != len(chosen) or len(chosen) != size or min(chosen) < 1 or max(chosen) > available:
        raise InputError(f"{win.path}: select_projections must pick {size} of the {available} projections")
    return [number - 1 for number in chosen]


def read_labels(
    win: Win, size: int, cell: np.ndarray | None, centres: np.ndarray | None, spinor_order: str | None
) -> Labels:
    if (stated := win.number("num_wann")) not in (None, size):
        raise InputError(
            f"{win.path}: has num_wann = {stated:g}, but the files beside it hold {size} Wannier functions; "
            "they are not from one run"
        )
    spinors = win.flag("spinors") or spinor_order is not None
    order = (
        alternating(size, spinor_order, str(win.path or "the Hamiltonian")) if spinors else np.arange(size)
    )
    trials, notes = _trials(win, size, cell, spinors)
    if trials is None:
        return Labels(None, spinors, order, None, tuple(notes))

    columns: list[Projection | None] = trials
    if spinors and any(trial and trial.spin for trial in trials):
        pairs = _spin_pairs(win, trials)
        order = pairs if spinor_order is None else order
        columns = [trials[index] for index in pairs]
    elif spinors:  # without the keyword, each projection is listed once, or once for each spin
        columns = [trials[i // 2] if len(trials) < size else trials[order[i]] for i in range(size)]
    if any(trial and trial.tilted_spin for trial in trials):
        notes.append(f"{win.path}: spins are quantised off z; moments and fields refer to that spin frame")

    orbitals = _orbitals(win, columns[:: 1 + spinors], cell)
    if cell is not None and centres is not None:
        notes += _strayed(win, columns, centres[order] @ np.linalg.inv(cell), cell, 1 + spinors)
    places = None
    if cell is not None:
        places = np.zeros((size, 3))
        places[order] = [trial.position @ cell if trial else np.zeros(3) for trial in columns]
    if _are_placeholders(win, cell, columns[:: 1 + spinors]):
        return Labels(None, spinors, order, places, (_placeholder_note(win, orbitals),))
    return Labels(orbitals, spinors, order, places, tuple(notes))


def _are_placeholders(win: Win, cell: np.ndarray | None, trials: list[Projection | None]) -> bool:
    """wien2wannier and GPAW project by themselves, and write one s for each function, to mark its place.

    No real run has one orbital twice, or numbers for atoms, which is wien2wannier's way.
    """
    listed = [trial for trial in trials if trial]
    if not listed or any(trial.l for trial in listed):
        return False
    distinct = {(*trial.position.round(4), trial.radial) for trial in listed}
    return len(distinct) < len(listed) or has_numbered_atoms(win, cell)


def has_numbered_atoms(win: Win, cell: np.ndarray | None) -> bool:
    labels = win.atoms(cell)[0]
    return bool(labels) and all(label.isdigit() for label in labels)


def _placeholder_note(win: Win, orbitals: tuple[Orbital, ...]) -> str:
    sites: dict[str, list[int]] = {}
    for number, orbital in enumerate(orbitals, start=1):
        sites.setdefault(f"atom {orbital.site}" if orbital.site.isdigit() else orbital.site, []).append(
            number
        )
    places = ", ".join(f"{numbers} on {site}" for site, numbers in sites.items())
    return (
        f"{win.path}: its s projections are placeholders, so the orbitals have no labels; they lie {places}"
    )


def count_places(win: Win, cell: np.ndarray | None) -> int:
    """On how many sites the projections lie."""
    return len({tuple(trial.position.round(4)) for trial in _used_projections(win, cell)[0]})


def _used_projections(win: Win, cell: np.ndarray | None) -> tuple[list[Projection], bool]:
    unused = any(map(win.flag, ("auto_projections", "use_bloch_phases", "scdm_proj")))
    return ([], False) if unused else read_projections(win, cell)


def _trials(
    win: Win, size: int, cell: np.ndarray | None, spinors: bool
) -> tuple[list[Projection | None] | None, list[str]]:
    """The projection behind each Wannier function, None where it was random."""
    listed, random = _used_projections(win, cell)
    if not listed:
        return None, []
    trials: list[Projection | None] = [listed[index] for index in selected(win, len(listed), size)]
    if len(trials) == size or random:
        return trials + [None] * (size - len(trials)), []
    if 2 * len(trials) == size and not win.flag("spinors"):
        if spinors:
            return trials, []
        raise InputError(
            f"{win.path}: lists {len(trials)} projections for {size} Wannier functions; "
            "if these are spinors, "
            'set spinor_order = "alternating" or "up-first"'
        )
    return None, [f"{win.path}: lists {len(trials)} projections for {size} orbitals, so they have no labels"]


def _spin_pairs(win: Win, trials: list[Projection | None]) -> np.ndarray:
    """Each up projection followed by its down partner, wherever in the block that is."""
    waiting: dict[tuple, list[int]] = {}
    for index, trial in enumerate(trials):
        spin = trial.spin if trial else "ud"[index % 2]
        orbital = (trial.l, trial.mr, *trial.position.round(4), *trial.axes.round(4).flat) if trial else ()
        waiting.setdefault((spin, orbital), []).append(index)
    pairs: list[tuple[int, int]] = []
    for (spin, orbital), indices in waiting.items():
        partners = waiting.get(("d" if spin == "u" else "u", orbital), [])
        if len(partners) != len(indices):
            raise InputError(
                f"{win.path}: projection {indices[-1] + 1} has no partner of the other spin; "
                "ldag needs both spins of every orbital"
            )
        if spin == "u":
            pairs += zip(indices, partners, strict=True)
    return np.array(sorted(pairs)).ravel()


def _orbitals(win: Win, trials: list[Projection | None], cell: np.ndarray | None) -> tuple[Orbital, ...]:
    names = _site_names(win.atoms(cell)[0])
    between: dict[tuple, str] = {}
    orbitals = []
    for trial in trials:
        if trial is None:
            orbitals.append(Orbital("random", "random"))
            continue
        if trial.atom is None:
            site, *aliases = [between.setdefault(tuple(trial.position.round(4)), f"site{len(between) + 1}")]
        else:
            site, *aliases = names[trial.atom]
        l = trial.l if trial.l >= 0 else None
        harmonic = None if l is None else rotation(l, trial.axes.T)[:, trial.mr]
        orbitals.append(Orbital(site, trial.name, l, harmonic, tuple(aliases)))
    return tuple(orbitals)


def _site_names(labels: list[str]) -> list[list[str]]:
    """For each atom its own name, then the others that choose it: O2 is also O, and a lone V is also V1."""
    totals = Counter(label.lower() for label in labels)
    seen: Counter[str] = Counter()
    names = []
    for label in labels:
        seen[label.lower()] += 1
        count = seen[label.lower()]
        crowded = not label[-1:].isalpha() or any(
            f"{label.lower()}{n + 1}" in totals for n in range(len(labels))
        )
        numbered = f"{label}_{count}" if crowded else f"{label}{count}"
        own = [label, numbered] if totals[label.lower()] == 1 else [numbered, label]
        names.append(list(dict.fromkeys([*own, _element(label)])))
    return names


def _element(label: str) -> str:
    starts = (label[:2].capitalize(), label[:1].upper())
    return next((start for start in starts if start in _ELEMENTS.split()), "X")


def _strayed(
    win: Win, trials: list[Projection | None], centres: np.ndarray, cell: np.ndarray, spins: int
) -> list[str]:
    far = {
        column // spins + 1
        for column, (trial, centre) in enumerate(zip(trials, centres, strict=True))
        if trial and trial.l >= 0 and distances(centre, trial.position, cell) > STRAYED
    }
    if not far:
        return []
    return [
        f"{win.path}: orbitals {sorted(far)} ended more than {STRAYED} Å from their projections, so their "
        "labels may be wrong; look at the centres before you make them a shell"
    ]
