"""Sharing work over MPI ranks and threads. Without either, every method is the plain serial one."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ldag.arrays import Array

Item = TypeVar("Item")
Result = TypeVar("Result")


class Communicator(Protocol):
    """The part of an mpi4py communicator that ldag uses."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def Allreduce(self, sendbuf: Any, recvbuf: Any) -> None: ...

    def allgather(self, sendobj: Any) -> list[Any]: ...


@dataclass(frozen=True)
class Team:
    """The ranks and threads that work on one problem."""

    comm: Communicator | None = None
    pool: Executor | None = None
    threads: int = 1

    @property
    def size(self) -> int:
        return 1 if self.comm is None else self.comm.size

    def owns(self, index: int) -> bool:
        """Whether this rank holds item `index` of a list that is dealt out in turn."""
        return self.comm is None or index % self.comm.size == self.comm.rank

    def sum(self, part: Array) -> Array:
        """The sum over ranks. Each must give the same shape and type."""
        if self.comm is None or self.comm.size == 1:
            return part
        part = np.asarray(part, order="C")
        total = np.empty_like(part)
        self.comm.Allreduce(part, total)
        return total

    def dot(self, left: Array, right: Array) -> float:
        """The scalar product of two vectors whose entries are spread over the ranks."""
        return float(self.sum(left @ right))

    def gather(self, item: Item) -> list[Item]:
        """Every rank's item, on every rank."""
        return [item] if self.comm is None else self.comm.allgather(item)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`function` of each item, on this rank's threads."""
        if self.pool is None or len(items) < 2:
            return [function(item) for item in items]
        return list(self.pool.map(function, items))


SERIAL = Team()


@contextmanager
def working_team(comm: Communicator | None, threads: int) -> Iterator[Team]:
    """A team whose threads replace the BLAS library's, which only slow the small matrices here."""
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) if threads > 1 else nullcontext() as pool:
        yield Team(comm, pool, threads)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
