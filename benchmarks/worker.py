"""One measurement in a process of its own, so that its caches and its peak memory are its own.

It takes a job as JSON on the command line, and prints its figures as JSON. `measure.py` starts it.
"""

import json
import pickle
import resource
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from ldag.interfaces import mpi
from ldag.lattice.zone import native_spin, zone_of
from ldag.workflows.input import read_input
from ldag.workflows.problem import build_problem


class Recorder:
    """A communicator that keeps what each exchange returned."""

    def __init__(self, comm: Any) -> None:
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self.answers: list[bytes] = []
        self.sizes: list[int] = []

    def Allreduce(self, part: np.ndarray, total: np.ndarray) -> None:
        self.comm.Allreduce(part, total)
        self.answers.append(pickle.dumps(total))
        self.sizes.append(total.nbytes)

    def allgather(self, item: Any) -> list[Any]:
        items = self.comm.allgather(item)
        self.answers.append(pickle.dumps(items))
        self.sizes.append(len(self.answers[-1]))
        return list(items)


class Replayer:
    """The first of `size` ranks, alone: it does its own share, and is given the recorded sums over all."""

    rank = 0

    def __init__(self, answers: list[bytes], size: int) -> None:
        self.answers, self.size = iter([pickle.loads(answer) for answer in answers]), size

    def Allreduce(self, part: np.ndarray, total: np.ndarray) -> None:
        total[...] = next(self.answers)

    def allgather(self, item: Any) -> list[Any]:
        return list(next(self.answers))


def solved(tables: dict[str, Any], comm: Any, density_matrix: bool) -> dict[str, Any]:
    """Check the input, build the bands and solve, with no start."""
    began = time.perf_counter()
    problem = build_problem(read_input(tables), comm=comm)
    solution = problem.solve()
    if density_matrix:
        assert solution.density_matrix is not None
    figures = {"seconds": time.perf_counter() - began, "peak_MB": peak_megabytes()}
    shells = solution.to_dict()["shells"]
    if comm is None and problem.material:
        figures["distinct"] = len(zone_of(problem.bands, native_spin(problem.bands)).weights)
    return figures | {
        "converged": solution.converged,
        "iterations": solution.iterations,
        "energy": solution.energy.total,
        "inequivalent": sum(shell["equivalent_to"] is None for shell in shells),
        "shells": shells[:2],
    }


def scaled(tables: dict[str, Any], factor: float) -> dict[str, Any]:
    shells = [shell | {"U": shell["U"] * factor, "J": shell["J"] * factor**2} for shell in tables["shell"]]
    return tables | {"shell": shells}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measured(job: dict[str, Any], comm: Any) -> dict[str, Any]:
    """With `repeats`, a first solve at other U and J builds the basis, and the median of the rest counts."""
    tables, repeats, density_matrix = job["tables"], job["repeats"], job["density_matrix"]
    if not repeats:
        return solved(tables, comm, density_matrix)
    first = solved(scaled(tables, 0.9), comm, density_matrix)
    # No two solves have the same parameters, so nothing but the basis can be reused.
    runs = [solved(scaled(tables, 1 + 1e-7 * number), comm, density_matrix) for number in range(repeats)]
    seconds = statistics.median(run["seconds"] for run in runs)
    times = {"seconds": seconds, "mean": statistics.mean(run["seconds"] for run in runs)}
    return runs[0] | times | {"first_seconds": first["seconds"], "peak_MB": first["peak_MB"]}


def exchange_seconds(comm: Any, size: int) -> float:
    part, times = np.zeros(max(size // 8, 1)), []
    for _ in range(200):
        began = time.perf_counter()
        comm.Allreduce(part, np.empty_like(part))
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def main() -> None:
    job, comm = json.loads(sys.argv[1]), mpi.world()
    if job["replay"]:
        figures = measured(job, Replayer(pickle.loads(Path(job["tape"]).read_bytes()), job["replay"]))
    elif comm is None:
        figures = measured(job, None)
    else:
        figures = measured(job, recorder := Recorder(comm))
        sizes = recorder.sizes
        solves = job["repeats"] + 1
        figures |= {"exchanges": len(sizes) / solves, "bytes": sum(sizes) / solves, "largest": max(sizes)}
        figures["latency"] = exchange_seconds(comm, 8)
        if comm.rank == 0:
            Path(job["tape"]).write_bytes(pickle.dumps(recorder.answers))
    if mpi.is_first(comm):
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
