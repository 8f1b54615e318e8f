"""LDA+G as an ASE calculator."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, SCFError, all_changes
from ase.outputs import Properties

from ldag import InputError, ShellSolution, fermi
from ldag.arrays import dagger
from ldag.display import printable
from ldag.interfaces.structures.structure import read_structure
from ldag.local.renormalisation import LOCALISED_Z
from ldag.workflows.input import Input, read_input
from ldag.workflows.loop import finite_differences
from ldag.workflows.loop.crystal import ROUGH_WINDOW, CrystalRun, on_grid, solve_crystal
from ldag.workflows.loop.dft import as_result
from ldag.workflows.results.result import Result

_NO_MOMENT = 1e-6  # μB


class LDAG(Calculator):
    """The charge loop with GPAW: `atoms.calc = LDAG(dft={…}, shells=[{…}])`, with the input file's tables.

    `energy` is extrapolated to zero smearing, as GPAW's is. Forces and stress are finite differences of
    `free_energy`: two more loops for each free coordinate of the crystal. `txt` is a file, a stream or "-"
    for the progress lines.
    """

    implemented_properties: ClassVar = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms"]

    results: dict[str, Any]

    def __init__(
        self,
        dft: Mapping[str, Any],
        shells: Sequence[Mapping[str, Any]],
        solver: Mapping[str, Any] | None = None,
        *,
        txt: Any = None,
        atoms: Atoms | None = None,
    ) -> None:
        self.txt = txt
        self._run: CrystalRun | None = None
        super().__init__(atoms=atoms, dft=dft, shells=shells, solver=solver or {})

    def set(self, **tables: Any) -> dict[str, Any]:
        """Replace whole tables, and return those that changed. Any change discards the results."""
        if unknown := sorted(set(tables) - {"dft", "shells", "solver"}):
            raise InputError(f"LDAG.set takes the tables dft, shells and solver, not {unknown[0]}")
        given = {**self.parameters, **tables}
        if isinstance(given["dft"], Mapping):  # The atoms come with each request.
            given["dft"] = {key: value for key, value in given["dft"].items() if key != "structure"}
        self._input: Input = read_input(
            {"dft": given["dft"], "shell": given["shells"], "solver": given["solver"] or {}}
        )
        plain = {name: self._input.tables[name.removesuffix("s")] for name in given}
        changed = {name: table for name, table in plain.items() if table != self.parameters.get(name)}
        if changed:
            self.parameters.update(copy.deepcopy(changed))
            self.reset()
        return changed

    def reset(self) -> None:
        super().reset()
        self._run = None

    @property
    def result(self) -> Result | None:
        """All that the last loop found, as `ldag.workflows.run` returns it."""
        return as_result(self._run) if self._run and self.results else None

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise InputError("LDAG has no atoms; attach it with atoms.calc = LDAG(…)")
        crystal = read_structure(self.atoms)
        if system_changes or not self.results or self._run is None:
            self.results = {}
            self._run = self._converged(self._input, crystal, self._run)
            self.results = _properties(self._run)
            for warning in self._run.all_warnings:
                warnings.warn(warning, stacklevel=2)
        run = self._run

        def free_energy(nearby: Atoms) -> float:
            return self._converged(on_grid(self._input, run.engine.grid), nearby, run).loop.free_energy

        for name, derivative in (
            ("forces", finite_differences.forces),
            ("stress", finite_differences.stress),
        ):
            if name in properties and name not in self.results:
                if run.engine.cuts_bands:
                    warnings.warn(ROUGH_WINDOW, stacklevel=2)
                self.results[name] = derivative(crystal, run.engine.symmetry, free_energy)

    def export_properties(self) -> Properties:
        """ASE's `Properties` hold one number for each atom's moment: that along the axis of `magmom`."""
        results = dict(self.results)
        if np.ndim(spheres := results.get("magmoms", ())) == 2:
            assert self._run is not None
            cell = _moments(self._run)[0]
            axis = cell if results["magmom"] > _NO_MOMENT else max(spheres, key=np.linalg.norm)
            results["magmoms"] = spheres @ axis / np.linalg.norm(axis)
        return Properties(results)

    def get_spin_polarized(self) -> bool:
        """Whether the two spins may differ, in DFT or in the shells. It starts no calculation."""
        assert self._input.dft is not None
        if self._run:
            spinpol = self._run.engine.settings.spinpol
            moments = [shell.moment for shell in self._run.engine.shells]
        else:
            started = self.atoms is not None and self.atoms.get_initial_magnetic_moments().any()
            spinpol, moments = (
                self._input.dft.spinpol or started,
                [shell.moment for shell in self._input.shells],
            )
        field = self._input.solver.get("field", 0.0)
        return bool(spinpol or np.any(field) or any(moment is not None for moment in moments))

    def get_number_of_spins(self) -> int:
        return 2 if self.get_spin_polarized() else 1

    def get_fermi_level(self) -> float:
        return self._finished().loop.solution.chemical_potential

    def get_number_of_iterations(self) -> int:
        """The steps of the last loop, without those of plain DFT."""
        return len(self._finished().loop.steps)

    def _finished(self) -> CrystalRun:
        self.get_property("energy")
        assert self._run is not None
        return self._run

    def _converged(self, input: Input, atoms: Atoms, previous: CrystalRun | None) -> CrystalRun:
        if previous and not _same_kind(previous.engine.orbitals.atoms, atoms):
            previous = None
        run = solve_crystal(input, atoms, previous=previous, with_dft=False, log=self._write)
        if not run.loop.converged:
            raise SCFError("; ".join(run.warnings))
        return run

    def _write(self, line: str) -> None:
        line = printable(line)
        if isinstance(self.txt, str | os.PathLike) and self.txt != "-":
            with open(self.txt, "a", encoding="utf-8") as file:
                print(line, file=file)
        elif self.txt is not None:
            print(line, file=None if self.txt == "-" else self.txt, flush=True)


def _moments(run: CrystalRun) -> tuple[np.ndarray, np.ndarray]:
    return run.engine.moments(np.asarray(run.loop.solution.density_matrix))


def _properties(run: CrystalRun) -> dict[str, Any]:
    loop, (cell, spheres) = run.loop, _moments(run)
    # E and F leave their common limit alike, apart from the entropy of flat bands, which does not vanish.
    smearing = run.engine.settings.smearing
    constant = smearing * sum(map(_flat_band_entropy, loop.solution.shells))
    collinear = abs(spheres[:, :2]).max() < _NO_MOMENT
    return {
        "energy": (loop.total_energy + loop.free_energy + constant) / 2 if smearing else loop.total_energy,
        "free_energy": loop.free_energy,
        "magmom": float(cell[2] if collinear else np.linalg.norm(cell)),
        "magmoms": spheres[:, 2] if collinear else spheres,
    }


def _flat_band_entropy(shell: ShellSolution) -> float:
    channels, modes, _ = shell.R.shape
    entropy = 0.0
    for R, density in zip(shell.R, shell.quasiparticle_density, strict=True):
        weights, vectors = np.linalg.eigh(dagger(R) @ R)
        flat = vectors[:, weights < LOCALISED_Z]
        filling = np.linalg.eigvalsh(dagger(flat) @ density @ flat).clip(0, 1)
        entropy += float(fermi.entropy(filling).sum())
    spin_orbitals = len(shell.valences) - 1
    return entropy * spin_orbitals / (channels * modes)


def _same_kind(first: Atoms, second: Atoms) -> bool:
    """Whether one can start the other: the same atoms, labels and starting moments."""
    names = ("numbers", "labels", "initial_magmoms")
    return all(np.array_equal(first.arrays.get(name, ()), second.arrays.get(name, ())) for name in names)
