"""Dealing the k-points out to MPI ranks, and collecting them again. Shares are consecutive, in rank order."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ldag import Bands, InputError
from ldag.interfaces import mpi
from ldag.interfaces.material import Material
from ldag.workflows.input import Input
from ldag.workflows.results.result import Result

T = TypeVar("T")


def ranks_for(input: Input, comm: Any) -> Any:
    """The communicator that works on an input, or None for one rank. GPAW always takes them all."""
    if input.dft:
        world = mpi.world()
        if comm is not None and comm.size != (world.size if world else 1):
            raise InputError(f"{input.name}: [dft] runs on all the ranks; give COMM_WORLD as comm, or none")
        return world
    return None if comm is None or comm.size == 1 else comm


def on_first(comm: Any, task: Callable[[], T]) -> T | None:
    """Do `task` on the first rank alone. If it refuses, every rank raises, so that none is left waiting."""
    if comm is None:
        return task()
    found = refusal = None
    if comm.rank == 0:
        try:
            found = task()
        except (InputError, OSError) as error:
            refusal = error
    if (refusal := comm.bcast(refusal)) is not None:
        raise refusal
    return found


def dealt_out(comm: Any, read: Callable[[], Material]) -> Material:
    """Each rank's share of what the first one reads. Only the first can load the real-space Hamiltonian."""
    whole = on_first(comm, read)
    if comm is None:
        assert whole is not None
        return whole
    count = comm.bcast(whole and len(whole.bands.weights))
    shares = [mpi.share(count, rank, comm.size) for rank in range(comm.size)]
    bands, rest = comm.scatter(whole and [_share(whole, slice(k.start, k.stop)) for k in shares])
    return Material(Bands(**bands, comm=comm), **rest, load_hopping=whole.load_hopping if whole else None)


def _share(whole: Material, k: slice) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of `Bands` and of `Material`, since a share is no valid `Bands` without its communicator."""
    bands = whole.bands

    def part(array: np.ndarray | None) -> np.ndarray | None:
        return None if array is None else array[:, k]

    of_bands = {name: part(getattr(bands, name)) for name in ("eigenvalues", "projectors", "band_counts")}
    of_bands |= {name: getattr(bands, name) for name in ("electrons", "spinors", "wedge", "exact")}
    of_bands |= {"weights": bands.weights[k], "kpoints": None if bands.kpoints is None else bands.kpoints[k]}
    rest = {
        name: getattr(whole, name) for name in ("orbitals", "crystal", "notes", "source", "fixed_density")
    }
    return of_bands, rest | {"eigenvectors": part(whole.eigenvectors)}


def collected(result: Result) -> Result:
    """On the first rank, the result with all its k-points. The other ranks keep their own."""
    material = result.material
    if material is None or material.bands.comm is None:
        return result
    bands, comm = material.bands, material.bands.comm
    density_matrix = _joined(comm, result.solution.density_matrix, 1)
    by_spin = {
        name: _joined(comm, getattr(bands, name), 1) for name in ("eigenvalues", "projectors", "band_counts")
    }
    by_k = {name: _joined(comm, getattr(bands, name), 0) for name in ("weights", "kpoints")}
    eigenvectors = _joined(comm, material.eigenvectors, 1)
    if comm.rank != 0:
        return result
    return replace(
        result,
        material=replace(
            material, bands=replace(bands, **by_spin, **by_k, comm=None), eigenvectors=eigenvectors
        ),
        solution=replace(result.solution, _density_matrix=lambda: density_matrix),
    )


def _joined(comm: Any, part: np.ndarray | None, axis: int) -> Any:
    """The parts along their k axis, one rank at a time. A rank that has fewer bands is padded with zeros."""
    if part is None:
        return None
    layouts = comm.gather((part.shape, part.dtype))
    if comm.rank != 0:
        comm.Send(np.ascontiguousarray(part), 0)
        return None
    shapes = np.array([shape for shape, _ in layouts])
    size = shapes.max(axis=0)
    size[axis] = shapes[:, axis].sum()
    whole, start = np.zeros(size, np.result_type(*(dtype for _, dtype in layouts))), 0
    for rank, (shape, dtype) in enumerate(layouts):
        if rank:
            comm.Recv(part := np.empty(shape, dtype), rank)
        place = [slice(length) for length in shape]
        place[axis], start = slice(start, start + shape[axis]), start + shape[axis]
        whole[*place] = part
    return whole
