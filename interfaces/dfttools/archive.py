"""What an archive says about itself: the code that wrote it, its spins, its shells and its mesh."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ldag.interfaces.hdf5.nodes import Node

RYDBERG, HARTREE = 13.605698, 27.211385056  # eV, as DFTTools' converters have them


@dataclass(frozen=True)
class CorrelatedShell:
    """One entry of `corr_shells`."""

    atom: int
    sort: int  # shared by equivalent atoms
    l: int
    size: int  # rows of `proj_mat`: orbitals, or spin-orbitals with spin-orbit coupling
    part: int  # which of `dim_reps` these are, from 1
    columns: slice  # among the rows of all shells in turn


@dataclass(frozen=True, eq=False)
class Archive:
    root: Node
    code: str  # "vasp", "wien2k", "elk", "w90" or "hk"
    spinors: bool
    shells: tuple[CorrelatedShell, ...]
    band_counts: np.ndarray  # [spin, k]
    weights: np.ndarray  # [k], summing to 1

    @property
    def data(self) -> Node:
        return self.root["dft_input"]

    def misc(self, name: str) -> Node | None:
        path = f"dft_misc_input/{name}"
        return self.root[path] if path in self.root else None  # noqa: SIM401

    def flag(self, name: str) -> bool:
        return name in self.data and bool(self.data[name].integer())


def read_header(root: Node) -> Archive:
    data = root["dft_input"]
    spinors, polarised = (bool(data[name].integer()) for name in ("SO", "SP"))
    weights = data["bz_weights"].array(None)
    # Some converters share the weight between the spins, or count both in it.
    if min(abs(weights.sum() - total) for total in (0.5, 1, 2)) > 1e-3:
        raise data["bz_weights"].error(f"sum to {weights.sum():.6g} and not to 1")
    spins = 2 if polarised and not spinors else 1
    counts = data["n_orbitals"].array(len(weights), spins, kind=int).T
    return Archive(root, _code(root), spinors, _shells(data, spinors), counts, weights / weights.sum())


def _shells(data: Node, spinors: bool) -> tuple[CorrelatedShell, ...]:
    shells, start = [], 0
    for entry in data["corr_shells"].members():
        if "dim" in entry:
            atom, sort, l, size = (entry[name].integer() for name in ("atom", "sort", "l", "dim"))
            part = entry["irep"].integer() if "irep" in entry else 0
        else:  # the oldest archives hold a plain list
            atom, sort, l, size, _, part = entry.integers(6)
        if size < 1 or l < 0 or (spinors and size % 2):
            raise entry.error(f"has l = {l} and dim = {size}, which is no shell{' of spinors' * spinors}")
        shells.append(CorrelatedShell(atom, sort, l, size, part, slice(start, start + size)))
        start += size
    return tuple(shells)


def _code(root: Node) -> str:
    """Older archives do not name their code, but each converter leaves its mark."""
    data = root["dft_input"]
    named = "".join(data["dft_code"].texts()).strip().lower() if "dft_code" in data else ""
    if named in ("vasp", "wien2k", "elk", "w90", "hk"):
        return named
    unit = data["energy_unit"].number() if "energy_unit" in data else 1.0
    for code, its_unit in (("wien2k", RYDBERG), ("elk", HARTREE)):
        if abs(unit - its_unit) < 1e-2:
            return code
    if "T" not in data or not data["T"].keys():
        return "hk"
    transformation = data["T"].members()[0].array(None, None, kind=complex)
    if not transformation.any():
        return "w90"
    if "symm_op" in data and data["symm_op"].integer():
        return "wien2k"
    plain = np.array_equal(transformation, np.eye(len(transformation)))
    return "vasp" if plain and "dft_misc_input/band_window" in root and not named else "hk"
