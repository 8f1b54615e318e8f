"""How many random problems converge with default settings, and whether to the lowest state.

usage: python benchmarks/convergence.py [--count 1000] [--compared 30] [--jobs 2]
Prints Markdown, and exits 1 if fewer than 99% converge or a compared problem has a lower state.
"""

import argparse
import itertools
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from direct_minimisation import Functional, cubic_mesh, minima
from random_problems import random_model

STARTS, LOWER_BY = 3, 1e-6
SAME, HIGHER = "ldag's state", "only higher states, or it did not finish"
BROKEN, LOWER = (
    'a lower state of broken symmetry, which ldag finds with `symmetry = "none"`',
    "another lower state",
)


@dataclass(frozen=True)
class Record:
    seed: int
    orbitals: int
    verdict: str
    phase: str
    iterations: int
    seconds: float


def record(seed: int) -> Record:
    problem, began = random_model(seed), time.process_time()
    solution = problem.solve()
    held = any("only the smearing" in warning for warning in solution.warnings)
    verdict = (
        "not converged"
        if not solution.converged
        else "held"
        if held
        else "minimum"
        if solution.stable
        else "saddle"
    )
    seconds = time.process_time() - began
    return Record(
        seed, problem.orbital_count, verdict, solution.shells[0].phase, solution.iterations, seconds
    )


def comparison(seed: int) -> str:
    """What direct minimisation finds, measured against ldag's state."""
    problem = random_model(seed)
    model = (problem.half_bandwidths, problem.levels, problem.U, problem.J, problem.smearing)
    found = minima(Functional(*cubic_mesh(12), *model), problem.electrons, STARTS)

    def excess(symmetry: str) -> float:
        # Flat bands lower the free energy spuriously, so a state counts as lower only if both energies are.
        energy = problem.solve(symmetry=symmetry).energy
        gains = (min(energy.free - m.free_energy, energy.total - m.total_energy) for m in found)
        return max(gains, default=-np.inf)

    if (gain := excess("auto")) <= LOWER_BY:
        return SAME if gain >= -LOWER_BY else HIGHER
    return LOWER if excess("none") > LOWER_BY else BROKEN


def comparable_seeds(count: int, most_orbitals: int = 3) -> list[int]:
    problems = ((seed, random_model(seed)) for seed in itertools.count())
    seeds = (seed for seed, p in problems if p.lattice == "mesh" and 2 <= p.orbital_count <= most_orbitals)
    return list(itertools.islice(seeds, count))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("--count", 1000), ("--compared", 30), ("--jobs", 2)):
        parser.add_argument(name, type=int, default=default)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        records = list(pool.map(record, range(options.count)))
        verdicts = list(pool.map(comparison, comparable_seeds(options.compared)))
    print(
        f"{options.count:,} seeded problems from `benchmarks/random_problems.py`, with default settings: "
        "1 to 5 orbitals, unequal bandwidths, general level matrices, any filling, U up to 2.5 times the "
        "largest Uc, and J/U up to 0.3.\n"
    )
    print("| orbitals | problems | at a minimum | metal | selective | Mott | median iterations | most |")
    print("|---|---|---|---|---|---|---|---|")
    for label in (1, 2, 3, 4, 5, "all"):
        rows = [r for r in records if label in (r.orbitals, "all")]
        good, iterations = (
            sum(r.verdict in ("minimum", "held") for r in rows),
            [r.iterations for r in rows] or [0],
        )
        phases = " | ".join(
            str(sum(r.phase == phase for r in rows)) for phase in ("metal", "orbital-selective", "mott")
        )
        print(
            f"| {label} | {len(rows)} | {good} | {phases} | {np.median(iterations):.0f} | {max(iterations)} |"
        )
    failed = [f"{r.seed} ({r.verdict})" for r in records if r.verdict not in ("minimum", "held")]
    print(f"\nSeeds that fail: {', '.join(failed) or 'none'}.")
    print(
        f"In {sum(r.verdict == 'held' for r in records)} of the minima, only the smearing keeps an orbital "
        "localised; ldag warns of that, and reports `stable` as false.\n"
    )
    print(
        f"{len(verdicts)} of the problems (two or three orbitals, on a mesh) were also minimised directly in "
        f"the whole Fock space, by SLSQP from {STARTS} random starts (`benchmarks/direct_minimisation.py`).\n"
    )
    print(f"| within {LOWER_BY:g}, that finds | problems |\n|---|---|")
    for verdict in (SAME, HIGHER, BROKEN, LOWER):
        print(f"| {verdict} | {verdicts.count(verdict)} |")
    return int(len(failed) > 0.01 * options.count or LOWER in verdicts)


if __name__ == "__main__":
    sys.exit(main())
