"""This process's place among MPI ranks. mpi4py is imported only if a launcher started it."""

import os
from typing import Any

from ldag import InputError

# The rank and the number of ranks, as Open MPI, MPICH and Intel MPI, MVAPICH and Slurm's srun name them.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def launch() -> tuple[int, int | None]:
    """This process's rank and the number of ranks, by the launcher's word. PMIx does not tell the number."""
    if os.environ.get("LDAG_MPI") == "0":
        return 0, 1
    for names in _VARIABLES:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size)
    rank = os.environ.get("PMIX_RANK", "")
    return (int(rank), None) if rank.isdecimal() else (0, 1)


def world() -> Any:
    """mpi4py's COMM_WORLD if there are several ranks, and None otherwise."""
    _, size = launch()
    if size == 1:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # mpi4py raises the second when it finds no MPI library.
        raise InputError(
            f"running on several ranks needs mpi4py and an MPI library ({str(error).splitlines()[0]}); "
            "in a clone of ldag, run pip install '.[mpi]' to get the extra ldag[mpi]"
        ) from None
    if size not in (None, MPI.COMM_WORLD.size):
        raise InputError(
            f"the launcher started {size} ranks, but mpi4py sees {MPI.COMM_WORLD.size}; use the mpiexec of "
            "mpi4py's own MPI library, or set LDAG_MPI=0 to run separate copies"
        )
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def is_first(comm: Any) -> bool:
    """Whether this is the rank that prints and writes."""
    return comm is None or bool(comm.rank == 0)


def share(points: int, rank: int, ranks: int) -> range:
    """One rank's k-points: consecutive, and as many as any other rank's to within one."""
    if points < ranks:
        raise InputError(f"{points} k-points cannot be shared between {ranks} ranks; use fewer ranks")
    return range(points * rank // ranks, points * (rank + 1) // ranks)
