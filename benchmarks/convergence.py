"""How many random problems converge with default settings, and whether to the lowest state.

usage: python benchmarks/convergence.py [--count 1000] [--compared 30] [--jobs 2]
Prints Markdown, and exits 1 if fewer than 99.5% end on a minimum or a compared problem has a lower state.
"""

import argparse
import itertools
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from math import ceil

import numpy as np
from direct_minimisation import Functional, cubic_mesh, minima
from random_problems import FAMILIES, random_model

STARTS, LOWER_BY = 3, 1e-6
SAME, HIGHER = "ldag's state", "only higher states, or it did not finish"
BROKEN, LOWER = (
    'a lower state of broken symmetry, which ldag finds with `symmetry = "none"`',
    "another lower state",
)

GHOST = (
    "a lower state beside a nearly empty or full orbital, whose "
    "[ghost ldag keeps out](theory.md#empty-and-full-orbitals)"
)
NEARLY_BOUND = 0.01


@dataclass(frozen=True)
class Record:
    family: str
    seed: int
    verdict: str  # "minimum", "held" by the smearing alone, "saddle" or "not converged"
    phase: str
    iterations: int


def record(family: str, seed: int) -> Record:
    solution = FAMILIES[family][0](seed)
    if not solution.converged:
        verdict = "not converged"
    elif any("only the smearing" in warning for warning in solution.warnings):
        verdict = "held"
    else:
        verdict = "minimum" if solution.stable else "saddle"
    return Record(family, seed, verdict, solution.shells[0].phase, solution.iterations)


def row(label: str, description: str, records: list[Record]) -> str:
    verdicts, iterations = Counter(r.verdict for r in records), [r.iterations for r in records]
    localised = sum(r.phase != "metal" for r in records)
    counts = (
        len(records),
        verdicts["minimum"],
        verdicts["held"],
        verdicts["saddle"],
        verdicts["not converged"],
    )
    cells = (label, description, *counts, localised, f"{np.median(iterations):.0f}", max(iterations))
    return f"| {' | '.join(map(str, cells))} |"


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
    if excess("none") <= LOWER_BY:
        return BROKEN
    fillings = np.linalg.eigvalsh(problem.solve().shells[0].quasiparticle_density[0])
    return GHOST if min(fillings[0], 1 - fillings[-1]) < NEARLY_BOUND else LOWER


def comparable_seeds(count: int, most_orbitals: int = 3) -> list[int]:
    problems = ((seed, random_model(seed)) for seed in itertools.count())
    seeds = (seed for seed, p in problems if p.lattice == "mesh" and 2 <= p.orbital_count <= most_orbitals)
    return list(itertools.islice(seeds, count))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("--count", 1000), ("--compared", 30), ("--jobs", 2)):
        parser.add_argument(name, type=int, default=default)
    options = parser.parse_args()
    cases = [
        (name, seed) for name, (_, share) in FAMILIES.items() for seed in range(ceil(share * options.count))
    ]
    with ProcessPoolExecutor(options.jobs) as pool:
        records = list(pool.map(record, *zip(*cases, strict=True)))
        verdicts = list(pool.map(comparison, comparable_seeds(options.compared)))
    print(
        f"{len(records):,} seeded problems from `benchmarks/random_problems.py`, with default settings. "
        "The models have U up to 2.5 times the largest Uc, and J/U up to 0.3.\n"
    )
    print(
        "| family | what is drawn | problems | minimum | held by the smearing | saddle | not converged "
        "| Mott or selective | median iterations | most |\n" + "|---" * 10 + "|"
    )
    for name, (family, _) in FAMILIES.items():
        print(row(name, family.__doc__, [r for r in records if r.family == name]))
    print(row("all", "", records))
    misses = [f"{r.family} {r.seed} ({r.verdict})" for r in records if r.verdict not in ("minimum", "held")]
    print(
        f"\nMisses, by seed: {', '.join(misses) or 'none'}. A state that is held by the smearing "
        "is a minimum at the smearing that its problem names, but "
        "[would turn metallic without it](output.md#phases).\n"
    )
    print(
        f"{len(verdicts)} one-site problems (two or three orbitals, on a mesh) were also minimised "
        "directly in "
        f"the whole Fock space, by SLSQP from {STARTS} random starts (`benchmarks/direct_minimisation.py`).\n"
    )
    print(f"| within {LOWER_BY:g}, that finds | problems |\n|---|---|")
    for verdict in (SAME, HIGHER, BROKEN, GHOST, LOWER):
        print(f"| {verdict} | {verdicts.count(verdict)} |")
    return int(len(misses) > 0.005 * len(records) or LOWER in verdicts)


if __name__ == "__main__":
    sys.exit(main())
