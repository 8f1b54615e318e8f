"""The Gutzwiller step's share of the charge loop's CPU time, on one thread, for SrVO3 and nickel.

    python benchmarks/loop_share.py

The share counts the loop alone. The plain DFT run before it is left out, and building the basis is counted.
It exits with 1 if a share is over its limit.
"""

import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

import ldag.workflows
from ldag.workflows.input import read_input

EXAMPLES = Path(ldag.workflows.__file__).parent / "examples"
# SrVO3 runs at half the example's cutoff. That makes GPAW cheaper, and the share larger.
CASES = {"srvo3-loop": ({"cutoff": 400}, 0.10), "nickel-loop": ({}, 0.25)}


def main() -> int:
    print(f"{'':14}{'steps':>6}{'GPAW (s)':>10}{'Gutzwiller (s)':>16}{'share':>8}")
    met = True
    for name, (changes, limit) in CASES.items():
        tables = read_input(EXAMPLES / name / "input.toml").tables
        tables["dft"] |= changes | {"structure": EXAMPLES / name / "POSCAR"}
        with threadpool_limits(1):
            result = ldag.workflows.run(tables).to_dict()
        steps = result["loop"]
        dft, gutzwiller = (sum(step[f"{part}_seconds"] for step in steps) for part in ("dft", "gutzwiller"))
        share = gutzwiller / (dft + gutzwiller)
        met &= result["converged"] and share <= limit
        print(f"{name:14}{len(steps):6}{dft:10.1f}{gutzwiller:16.2f}{share:8.1%}", flush=True)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
