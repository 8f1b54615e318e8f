"""Following the solution while one number of the input varies."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ldag import InputError, Start
from ldag.arrays import finite_array, finite_number
from ldag.interfaces.files import PathLike
from ldag.interfaces.mpi import is_first
from ldag.workflows.input import Source, read_input
from ldag.workflows.parallel.shares import on_first, ranks_for
from ldag.workflows.results.report import Log
from ldag.workflows.stored.destinations import check_destination
from ldag.workflows.sweeps import tables
from ldag.workflows.sweeps.figure import draw
from ldag.workflows.sweeps.journal import Journal
from ldag.workflows.sweeps.parameter import Parameter
from ldag.workflows.sweeps.points import Branch, Point, Sweep
from ldag.workflows.sweeps.scans import Scanner
from ldag.workflows.sweeps.solver import PointSolver
from ldag.workflows.sweeps.spread import Spread
from ldag.workflows.sweeps.tracer import Tracer


def sweep(
    source: Source,
    key: str,
    values: Iterable[float],
    *,
    ratios: Mapping[str, float] | None = None,
    hysteresis: bool = False,
    unstable: bool = False,
    output: PathLike | None = None,
    log: Log | None = None,
    comm: Any = None,
) -> Sweep:
    """Solve an input file or dictionary at each of `values` of `key`, such as "U" or "levels.2".

    `ratios` keeps other keys at multiples of the value: {"J": 0.1}. By default each point is the lowest
    solution. With `hysteresis` the sweep goes there and back, leaves a branch only where it ends, and finds
    where the energies cross. `unstable` also follows each branch round its fold. `output` is a CSV file, kept
    up to date point by point; with it, an interrupted sweep resumes when it is called again. With an mpi4py
    `comm`, every rank calls this and the first writes.
    """
    hysteresis = hysteresis or unstable
    grid = _checked(values, hysteresis)
    ratios = {name: finite_number(f"the ratio of {name}", ratio) for name, ratio in (ratios or {}).items()}
    parameter = Parameter(read_input(source), key, ratios)
    comm = ranks_for(parameter.input, comm)
    # Where each point waits for the one before, or GPAW takes every rank, the ranks share its k-points.
    spread = comm is not None and not (hysteresis or parameter.input.dft)
    solver = PointSolver(parameter, grid, hysteresis, None if spread else comm)
    files = output_files(Path(output), hysteresis) if output else {}
    for path in files.values():
        on_first(comm, partial(check_destination, path, parameter.input))
    journal = _journal(files["journal"], solver.fingerprint(grid, hysteresis), comm) if files else None
    if not is_first(comm):
        files, log = {}, None
    if log and journal and journal.replaying:
        log(f"Resuming from {journal.path}")
    if log and parameter.input.bands and parameter.input.bands.leaves_mesh_open:
        log("Converging the mesh")
    if (mesh := solver.mesh.description()) and log:
        log(mesh)
    found = Sweep(key, grid, ratios)
    table = tables.PointTable(files["points"], found) if files else None
    methods: dict[str, Callable[[float, Start | None], Point]] = {
        kind: partial(solver.solve, follow=kind == "follow") for kind in ("lowest", "follow")
    }
    if spread:
        methods["lowest"] = Spread(methods["lowest"], grid, comm)

    def solved(kind: str, value: float, start: Start | None) -> Point:
        solve = partial(methods[kind], value, start)
        return journal.solved(value, kind, solve) if journal else solve()

    def added(branch: Branch) -> None:
        if table:
            table.refresh()
        if log:
            log(_progress_line(found, branch))

    tracer = Tracer(partial(solved, "follow"), max(grid) - min(grid))
    scanner = Scanner(found, partial(solved, "lowest"), tracer, added)
    try:
        if hysteresis:
            scanner.hysteresis()
        else:
            scanner.ground_states(grid)
        if unstable:
            scanner.unstable_branches()
    finally:
        if table:
            table.write()
    if files:
        if hysteresis:
            tables.write_transitions(files["transitions"], found)
        draw(files["plot"], found)
        files["journal"].unlink()
    return found


def output_files(output: Path, hysteresis: bool) -> dict[str, Path]:
    if output.suffix.lower() != ".csv":
        raise InputError(f"{output}: a sweep's output must end in .csv")
    endings = {"plot": ".png", "journal": ".journal"} | (
        {"transitions": ".transitions.csv"} if hysteresis else {}
    )
    return {"points": output} | {name: output.with_suffix(ending) for name, ending in endings.items()}


def _journal(path: Path, fingerprint: str, comm: Any) -> Journal | None:
    journal = on_first(comm, partial(Journal, path, fingerprint))
    if comm is not None:
        journal = comm.bcast(journal)
        journal.writes = is_first(comm)
    return journal


def _checked(values: Iterable[float], hysteresis: bool) -> tuple[float, ...]:
    grid = finite_array("values", list(values), real=True)
    if grid.ndim != 1 or not grid.size:
        raise InputError("a sweep needs a list of one or more values")
    if hysteresis and (grid.size < 2 or not ((np.diff(grid) > 0).all() or (np.diff(grid) < 0).all())):
        raise InputError("hysteresis needs two or more values that only rise or only fall")
    return tuple(grid.tolist())


def _progress_line(found: Sweep, branch: Branch) -> str:
    point = branch.points[-1]
    done = sum(
        p.value in found.requested
        for other in found.branches
        if other.scan == branch.scan
        for p in other.points
    )
    count = f"{done}/{len(found.values)}" if branch.scan != "unstable" else ""
    line = f"{branch.scan:>8} {count:>7}   {found.key} = {point.value:<11.7g}"
    if not point.converged:
        return f"{line} NOT CONVERGED"
    phases = ", ".join(point.phase_names)
    return f"{line} energy {point.energy:z.7f}   smallest Z {point.smallest_Z:.6f}   {phases}"
