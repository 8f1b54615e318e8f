"""What the sections share: starting processes, the inputs, and tables.

Nothing here imports NumPy, since a child process inherits its parent's peak memory.
"""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
SHARED = HERE.parents[1] / "shared"
ENVIRONMENT = (
    os.environ
    | {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    | {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
)

Tables = dict[str, Any]


class Skipped(Exception):
    """A section cannot be measured here, and keeps its old figures."""


@dataclass
class Section:
    """Markdown, and the targets that it misses."""

    quick: bool
    blocks: list[str] = field(default_factory=list)
    misses: list[str] = field(default_factory=list)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
        self.blocks.append("\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]))

    def judged(self, text: str, met: bool, target: str) -> str:
        if not met:
            self.misses.append(f"{target}: {text}")
        return text if met else f"**{text} (missed)**"


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def scratch(name: str) -> Path:
    return Path(_scratch().name) / name


def timed(*command: object) -> tuple[str, float]:
    """A command's output and its wall time."""
    began = time.perf_counter()
    done = subprocess.run(list(map(str, command)), env=ENVIRONMENT, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{str(command)[:200]} exited with {done.returncode}:\n{done.stderr[-2000:]}")
    return done.stdout, time.perf_counter() - began


def solve(
    tables: Tables, *, repeats: int = 0, ranks: int = 1, replay: int = 0, density_matrix: bool = True
) -> dict[str, Any]:
    """The figures of worker.py. `replay` reruns the last run on several ranks as one of that many."""
    job = {"tables": tables, "repeats": repeats, "replay": replay, "density_matrix": density_matrix}
    job["tape"] = str(scratch("exchanges"))
    launcher = ("mpiexec", "-n", ranks) if ranks > 1 else ()
    figures: dict[str, Any] = json.loads(
        timed(*launcher, sys.executable, HERE / "worker.py", json.dumps(job))[0]
    )
    if not figures["converged"]:
        raise RuntimeError(f"did not converge: {json.dumps(tables)[:300]}")
    return figures


@cache
def _vanadate_seed() -> str:
    timed("ldag", "example", "srvo3", scratch("srvo3"))
    return str(scratch("srvo3") / "srvo3_t2g")


def vanadate(kmesh: Sequence[int], supercell: Sequence[int] = (1, 1, 1), *, distinct: bool = False) -> Tables:
    """The t2g bands of SrVO3. With `distinct`, each site of the supercell has a U of its own."""
    bands = {"wannier90": _vanadate_seed(), "electrons": 1, "smearing": 0.05, "kmesh": list(kmesh)}
    shell = {"atom": "V", "orbitals": "t2g", "interaction": "kanamori", "U": 4.0, "J": 0.6}
    if (sites := supercell[0] * supercell[1] * supercell[2]) == 1:
        return {"bands": bands, "shell": [shell]}
    own = [shell | {"atom": f"V.{site + 1}", "U": 4.0 + 0.1 * site / sites} for site in range(sites)]
    return {"bands": bands | {"supercell": list(supercell)}, "shell": own if distinct else [shell]}


def cubic(levels: Sequence[Any], electrons: float, **shell: Any) -> Tables:
    """One shell on the cubic lattice, with the mesh, bandwidth and smearing of the peer's cases."""
    bands = {"model": "cubic", "half_bandwidth": 2.0, "kmesh": [10, 10, 10], "smearing": 0.025}
    defaults = {"interaction": "kanamori", "U": 2.0, "J": 0.3, "double_counting": "none"}
    return {
        "bands": bands | {"levels": list(levels), "electrons": electrons},
        "shell": [{"orbitals": list(range(1, len(levels) + 1)), **defaults, **shell}],
    }


def duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1e3 * seconds:.3g} ms" if seconds > 1e-3 else f"{1e6 * seconds:.3g} μs"
    return f"{seconds:.3g} s" if seconds < 999 else f"{seconds:.0f} s"
