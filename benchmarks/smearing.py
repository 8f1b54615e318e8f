"""How close smearing = 0 comes to the limit on each mesh.

usage: python benchmarks/smearing.py [--count 200]
Prints the Markdown tables of docs/smearing.md.
"""

import argparse
from pathlib import Path

import numpy as np
from random_problems import random_model

import ldag
import ldag.workflows
from ldag.interfaces import read_wannier90
from ldag.lattice.resolution import resolution_of

SRVO3 = Path(ldag.workflows.__file__).parent / "examples" / "srvo3" / "srvo3_t2g"
PARTLY_FILLED = 0.01


def vanadate() -> None:
    print("| mesh | σ (meV) | Z at U = 5 | at U = 7 | E at U = 5 (eV) | γ at U = 5 | Z at U = 5, kT = 0.1 |")
    print("|---|---|---|---|---|---|---|")
    for divisions in (4, 6, 8, 12, 16, 24, 44):
        bands = read_wannier90(SRVO3, electrons=1, kmesh=[divisions] * 3).bands
        light, heavy, warm = (
            ldag.solve(bands, ldag.Shell(range(3), ldag.kanamori(3, U, 0.65)), smearing=smearing)
            for U, smearing in ((5.0, 0), (7.0, 0), (5.0, 0.1))
        )
        Z = [f"{solution.shells[0].Z[0, 0]:.3f}" for solution in (light, heavy, warm)]
        energy, heat = light.energy.total, light.specific_heat_coefficient
        width = 1000 * resolution_of(bands, [3]).kT
        print(f"| {divisions}³ | {width:.0f} | {Z[0]} | {Z[1]} | {energy:.4f} | {heat:.2f} | {Z[2]} |")


def models(count: int) -> None:
    rows: dict[int, list[list[float]]] = {divisions: [] for divisions in (4, 6, 12, 24)}
    for problem in filter(lambda one: one.orbital_count <= 3, map(random_model, range(count))):
        shell, model = problem.shell(), (problem.levels, problem.electrons, problem.half_bandwidths)
        exact = ldag.solve(ldag.cubic(*model), shell, smearing=0)
        n = exact.shells[0].occupations
        for divisions, row in rows.items():
            found = ldag.solve(ldag.cubic(*model, [divisions] * 3), shell, smearing=0)
            Z = np.abs(found.shells[0].Z - exact.shells[0].Z).max(
                where=n * (1 - n) > PARTLY_FILLED, initial=0
            )
            same = found.shells[0].phase == exact.shells[0].phase
            row.append([found.stable, same, Z, abs(found.energy.total - exact.energy.total)])
    print("| mesh | problems | at a minimum | same phase | error of Z: median, 90% | of E: median, 90% |")
    print("|---|---|---|---|---|---|")
    for divisions, row in rows.items():
        stable, same, *errors = np.transpose(row)
        spreads = " | ".join(", ".join(f"{x:.1g}" for x in np.quantile(e, [0.5, 0.9])) for e in errors)
        print(f"| {divisions}³ | {len(row)} | {stable.sum():.0f} | {same.sum():.0f} | {spreads} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    options = parser.parse_args()
    vanadate()
    print()
    models(options.count)
