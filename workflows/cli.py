"""The `ldag` command. It imports only the subcommand that was asked for, so that it starts quickly."""

import argparse
import os
import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module

from ldag import InputError, __version__
from ldag.interfaces import mpi

COMMANDS = {
    "run": "solve the problem in an input file",
    "example": "write a ready input file and its data into a folder",
    "init": "describe a Wannier90 run, an archive or a structure, and write an input file for it",
    "sweep": "follow the solution while one number of the input varies",
    "eos": "find the lattice constant and bulk modulus with DFT and with DFT+G",
    "plot": "draw the bands, density of states, Fermi surface and multiplets of a result",
    "paper": "regenerate the figures of Lanatà et al., Phys. Rev. B 85, 035133",
}
PARALLEL = ("run", "sweep", "eos")  # Under an MPI launcher, the first rank runs any other alone.
BAD_INPUT = 2
INTERRUPTED = 130
PIPE_CLOSED = 141


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ldag",
        description="LDA+Gutzwiller.",
        epilog="Exit status: 0 when converged, 1 when not, 2 for bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ldag {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # Abbreviations would become ambiguous, and break scripts, whenever a flag is added.
        subparser = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            command = import_module(f"ldag.workflows.commands.{name}")
            command.add_arguments(subparser)
            subparser.set_defaults(main=command.main)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Not every terminal's encoding has μ and λ.
            stream.reconfigure(errors="backslashreplace")
    rank, ranks = mpi.launch()
    if ranks != 1 and words[0] in PARALLEL:
        from ldag.workflows.parallel.ranks import on_all_ranks

        status, message = on_all_ranks(partial(_outcome, words), _refused)
    else:
        status, message = _outcome(words) if rank == 0 else (0, None)
    if message:
        print(message, file=sys.stderr)
    return status


def _outcome(words: list[str]) -> tuple[int, str | None]:
    """The exit status, and what to say if the command failed."""
    try:
        args = _parser(words[0]).parse_args(words)
        status: int = args.main(args)
        sys.stdout.flush()
        return status, None
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or the flush at exit fails too.
        return PIPE_CLOSED, ""
    except (InputError, OSError) as error:
        return _refused(error)
    except MemoryError:
        return _refused("out of memory. Use a smaller mesh or shell.")
    except KeyboardInterrupt:
        return INTERRUPTED, "ldag: interrupted"


def _refused(reason: object) -> tuple[int, str]:
    return BAD_INPUT, f"ldag: error: {reason}"
