"""A command under an MPI launcher: one rank speaks, and a failure on any rank ends them all."""

import os
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from typing import Any, NoReturn

import numpy as np

from ldag import InputError
from ldag.interfaces import mpi

Outcome = tuple[int, str | None]  # the exit status, and what to say if the command failed

CRASHED = 1
# How long a rank that failed waits to see whether the others fail too, in seconds.
_PATIENCE = 3.0
_PATIENCE_PER_RANK = 0.02  # so that of several, the first is the one to speak


def on_all_ranks(command: Callable[[], Outcome], refusal: Callable[[InputError], Outcome]) -> Outcome:
    """Run `command` on every rank. All get the same status, and only one gets a message."""
    try:
        world = mpi.world()
    except InputError as error:
        status, message = refusal(error)
        if mpi.launch()[0] == 0:
            return status, message
        time.sleep(1.0)  # A launcher may kill the first rank, before it speaks, once another has failed.
        return status, None
    if world is None:
        return command()
    from threadpoolctl import threadpool_limits

    verdicts = world.Dup()  # The other ranks may be in the middle of a sum on `world`.
    with threadpool_limits(1):  # Every rank's BLAS would take all the cores.
        status, message = _caught(command) if world.rank == 0 else _silenced(command)
    everyone = _compared(verdicts, status, message)
    failed = np.flatnonzero(everyone[:, 1])
    if not failed.size:
        return int(everyone[0, 0]), None
    return int(everyone[failed[0], 0]), message if world.rank == failed[0] else None


def _caught(command: Callable[[], Outcome]) -> Outcome:
    try:
        return command()
    except SystemExit as stop:  # argparse has spoken already.
        return int(stop.code or 0), None
    except Exception:
        return CRASHED, traceback.format_exc().rstrip()


def _silenced(command: Callable[[], Outcome]) -> Outcome:
    with (
        open(os.devnull, "w", encoding="utf-8") as nowhere,
        redirect_stdout(nowhere),
        redirect_stderr(nowhere),
    ):
        return _caught(command)


def _compared(comm: Any, status: int, message: str | None) -> np.ndarray:
    """Every rank's status and whether it failed, [rank, 2]. If the others go on working, they are ended."""
    own, everyone = np.array([status, message is not None]), np.empty((comm.size, 2), int)
    request = comm.Iallgather(own, everyone)
    deadline = time.monotonic() + _PATIENCE + _PATIENCE_PER_RANK * comm.rank
    while not request.Test():
        if message is not None and time.monotonic() > deadline:
            _abort(comm, status, message)
        time.sleep(0.002)
    return everyone


def _abort(comm: Any, status: int, message: str) -> NoReturn:
    print(f"{message} (on rank {comm.rank})", file=sys.stderr, flush=True)
    time.sleep(_PATIENCE_PER_RANK / 2)  # The launcher drops what it has not yet passed on.
    comm.Abort(status)
    raise SystemExit(status)
