"""The calculations that each material gets, by plain DFT, by ldag and with ghosts."""

import time
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ldag.interfaces.structures.structure import read_structure
from ldag.workflows.loop.derivatives import GPA
from ldag.workflows.loop.eos import moment_jumps

from .series import Point, Series, Tables, kept

HERE = Path(__file__).resolve().parent
SETTINGS = tomllib.loads((HERE / "materials.toml").read_text("utf-8"))
DENSITY_TOLERANCE = 1e-4  # enough for energies to a few tenths of a meV
VOLUME_STEP, VOLUMES = 0.04, 5  # They span ±8%, and are one more than the fit has parameters.
HEIGHT_STEP, HEIGHTS = 0.012, 3  # of c: 0.07 Å, within which the energy is nearly a parabola
MOST_STEPS = 8  # away from the measured structure
EXTRA_CUTOFF = 200  # eV


@dataclass(frozen=True)
class Material:
    name: str
    kind: str
    shell: dict[str, Any]
    cutoff: float
    kmesh: list[int]
    finer_kmesh: list[int]
    curve_kmesh: list[int] | None = None  # where the energy converges on a coarser mesh than the moment
    vary: str = "volume"  # or an element, for its height over the plane z = 0, or "nothing"
    ghosts: bool = False
    pressure: float = 0.0  # GPa, at which the volume was measured

    @property
    def atoms(self) -> Atoms:
        return read_structure(HERE / "crystals" / f"{self.name}.vasp")

    def tables(self, method: str) -> Tables:
        """Plain DFT is the loop without interaction, so that it has the same limit of no smearing."""
        dft = {"cutoff": self.cutoff, "kmesh": self.finer_kmesh if method == "mesh" else self.kmesh}
        dft |= {"smearing": 0, "density_tolerance": DENSITY_TOLERANCE}
        shell = {**self.shell, "interaction": "slater", **SETTINGS["interactions"][self.kind]}
        if method == "dft":
            dft["spinpol"], shell = "moment" in shell, shell | {"U": 0.0, "J": 0.0}
        return {"dft": dft, "shell": [shell | {"ghosts": 2} if method == "ghosts" else shell]}

    def moved(self, steps: int) -> Atoms:
        """The measured structure, this many steps along the one coordinate that is varied."""
        atoms = self.atoms
        if self.vary == "volume":
            atoms.set_cell(atoms.cell.array * (1 + steps * VOLUME_STEP) ** (1 / 3), scale_atoms=True)
        else:
            atoms.positions[:, 2] += steps * HEIGHT_STEP * atoms.cell[2, 2] * self.sides
        return atoms

    @property
    def sides(self) -> np.ndarray:
        """[atom]: 1 for the varied element above the plane z = 0, −1 below it, and 0 for the others."""
        atoms = self.atoms
        return np.sign(0.5 - atoms.get_scaled_positions()[:, 2]) * (atoms.symbols == self.vary)


MATERIALS = {name: Material(name, **table) for name, table in SETTINGS["materials"].items()}


def about_minimum(point_at: Callable[[int], Point], count: int, tilt: float = 0.0) -> dict[int, Point]:
    """Walk downhill from step 0, and return `count` points centred on the lowest of energy + tilt × step.

    Points beyond a jump of the moment, or of the rank penalty, give way to further ones on the other side.
    """
    points = {0: point_at(0)}
    floor, ceiling = -MOST_STEPS - count, MOST_STEPS + count
    while True:
        lowest = min(
            (s for s in points if floor <= s <= ceiling), key=lambda s: points[s]["energy"] + tilt * s
        )
        first = min(max(lowest - count // 2, floor), ceiling - count + 1)
        wanted = range(first, first + count)
        if abs(lowest) > MOST_STEPS or first < floor:
            raise RuntimeError(f"no smooth curve has a minimum within {MOST_STEPS} steps")
        if missing := [step for step in wanted if step not in points]:
            step = min(missing, key=lambda step: abs(step - lowest))
            points[step] = point_at(step)
            continue
        of_moment = moment_jumps([points[step]["site_moment"] for step in wanted])
        of_penalty = np.diff([bool(points[step]["rank_penalty"]) for step in wanted])
        jumps = np.array(wanted[:-1])[of_moment | of_penalty]
        if not len(jumps):
            return {step: points[step] for step in wanted}
        floor = max([floor, *(jumps[jumps < lowest] + 1)])
        ceiling = min([ceiling, *jumps[jumps >= lowest]])


def _slope_of_plain_dft(material: Material, cutoff: float) -> Point:
    """dE per step at the measured structure. What the cutoff does to it hardly depends on the mesh."""
    from gpaw import GPAW, PW, FermiDirac

    began, energies, grid = time.process_time(), [], {}
    for atoms in material.moved(1), material.moved(-1):
        options = {"kpts": (2, 2, 2), "occupations": FermiDirac(0.3), "txt": None, **grid}
        atoms.calc = GPAW(mode=PW(cutoff), convergence={"density": 1e-3, "energy": 1e-5}, **options)
        energies.append(atoms.get_potential_energy(force_consistent=True))
        grid = {"gpts": tuple(atoms.calc.get_number_of_grid_points())}
    return {"slope": (energies[0] - energies[1]) / 2, "seconds": time.process_time() - began}


def calculate(material: Material, folder: Path) -> dict[str, Any]:
    """The points at the measured structure, the curves about each minimum, and the checks of convergence."""
    measured, coarse = material.atoms, replace(material, kmesh=material.curve_kmesh or material.kmesh)
    ldag, dft = Series(folder, measured), Series(folder, measured)

    def at_measured(series: Series, method: str) -> tuple[Point, Point, Series]:
        """The curve's point, the one on the full mesh, and a series that goes on from that."""
        derivatives = method == "ldag"
        point = origin = series.point(f"{method}+0", coarse.tables(method), measured, derivatives=derivatives)
        aside = replace(series)
        if material.curve_kmesh:
            point = aside.point(method, material.tables(method), measured, derivatives=derivatives)
        return origin, point, aside

    found: dict[str, Any] = {}
    found["ldag origin"], found["ldag"], aside = at_measured(ldag, "ldag")
    for variant in ("mesh", "ghosts") if material.ghosts else ("mesh",):
        found[variant] = aside.point(variant, material.tables(variant), measured, derivatives=True)
    if material.vary == "nothing":
        return found

    def curve(series: Series, method: str) -> dict[int, Point]:
        return about_minimum(
            lambda step: series.point(f"{method}{step:+}", coarse.tables(method), material.moved(step)),
            VOLUMES if material.vary == "volume" else HEIGHTS,
            material.pressure * GPA * VOLUME_STEP * measured.cell.volume,
        )

    found["ldag curve"] = curve(ldag, "ldag")
    found["dft"] = at_measured(dft, "dft")[1]
    found["dft curve"] = curve(dft, "dft")
    for name, cutoff in (("cutoff", material.cutoff), ("higher cutoff", material.cutoff + EXTRA_CUTOFF)):
        path, slope = folder / f"{name}.json", partial(_slope_of_plain_dft, material, cutoff)
        found[name] = kept(path, {"cutoff": cutoff}, measured, slope)
    return found
