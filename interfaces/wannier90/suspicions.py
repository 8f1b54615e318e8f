"""Warnings about Wannier90 runs that can be read, but probably not as their owner means them."""

from __future__ import annotations

import numpy as np

from ldag.interfaces.material import spinors
from ldag.interfaces.material.tight_binding import TightBinding
from ldag.interfaces.wannier90.labels import Labels
from ldag.interfaces.wannier90.mesh import MeshBands
from ldag.interfaces.wannier90.seed import Seed

_GENERAL_POINTS = np.array([[0.113, 0.271, 0.389], [0.347, 0.059, 0.191], [0.229, 0.431, 0.083]])
_COMPLEX = 0.05  # eV; real Wannier functions reach 0.01


def suspicions(
    seed: Seed, mesh: MeshBands | None, labels: Labels, kmesh: tuple[int, ...] | None
) -> list[str]:
    hopping = None if mesh and mesh.raw else seed.hopping_on_mesh
    notes = list(seed.hopping_notes) if hopping else []
    if hopping and not labels.spinors:
        notes += _undeclared_spinors(seed, hopping)
    if kmesh and mesh:
        notes.append(f"{seed.name}: the real-space Hamiltonian was made from the bands on the DFT mesh")
    elif kmesh and _lacks_wsvec(seed, kmesh):
        notes.append(
            f"{seed.name}_wsvec.dat{seed.suffix}: is missing, "
            "so between the DFT k-points the bands may not be Wannier90's"
        )
    return notes


def spinor_doubt(seed: Seed, mesh: MeshBands | None, labels: Labels) -> spinors.Doubt | None:
    if not labels.spinors:
        return None
    if mesh:
        hamiltonian = mesh.hamiltonian
    else:
        assert seed.hopping_on_mesh
        hamiltonian = seed.hopping_on_mesh.on(np.vstack([_GENERAL_POINTS, -_GENERAL_POINTS]))[0]
    orders = {name: spinors.alternating(len(labels.order), name, seed.name) for name in spinors.ORDERS}
    return spinors.order_doubt(
        hamiltonian, np.full(len(hamiltonian), 1 / len(hamiltonian)), labels.order, orders
    )


def _undeclared_spinors(seed: Seed, hopping: TightBinding) -> list[str]:
    remedy = 'if the orbitals are spinors, set spinor_order = "alternating" or "up-first"'
    if (imaginary := np.abs(hopping.blocks.imag).max()) > _COMPLEX:
        return [
            f"{seed.name}: hoppings have imaginary parts up to {imaginary:.2g} eV, "
            f"but the interactions assume real orbitals; {remedy}"
        ]
    if seed.win.path is None and hopping.size % 2 == 0:
        energies = np.linalg.eigvalsh(hopping.on(_GENERAL_POINTS))
        if np.abs(energies[..., ::2] - energies[..., 1::2]).max() < 1e-3:
            return [f"{seed.name}: every band is doubly degenerate, and each is given two spins; {remedy}"]
        if spinors.hidden_order(hopping.on(np.vstack([_GENERAL_POINTS, -_GENERAL_POINTS]))[0]):
            return [f"{seed.name}: the orbitals are two like sets, as a magnet's spins would be; {remedy}"]
    return []


def _lacks_wsvec(seed: Seed, kmesh: tuple[int, ...]) -> bool:
    win = seed.win
    if seed.file("_wsvec.dat") or ("use_ws_distance" in win.keywords and not win.flag("use_ws_distance")):
        return False
    return any(divisions % asked for divisions, asked in zip(win.mesh(), kmesh, strict=False))
