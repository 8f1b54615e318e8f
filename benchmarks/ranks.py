"""The gain of two threads and of two ranks, and what one of many ranks would have to do."""

import math
from importlib.util import find_spec

from measure import Section, Skipped, Tables, duration, solve, vanadate
from scaling import MESHES, SUPERCELLS, supercell

MANY = 1000
# An assumed network, for one hop of a tree: seconds, and bytes per second.
LATENCY, BANDWIDTH = 5e-6, 5e9


def parallel(section: Section) -> None:
    if not find_spec("mpi4py"):
        raise Skipped("mpi4py is not installed; `make benchmark` installs it")
    mesh, repeats = (MESHES[1], SUPERCELLS[3]) if section.quick else (MESHES[-1], SUPERCELLS[-1])
    cases = {
        f"{math.prod(mesh):,} k-points": (vanadate(mesh), MANY),
        f"{math.prod(repeats)} inequivalent sites": (supercell(repeats, True), 512 // math.prod(repeats)),
    }
    gains, limits, sentences = [], [], []
    for name, (tables, most) in cases.items():
        serial, threads = (solve(tables | {"solver": {"threads": count}}, repeats=1) for count in (1, 2))
        ranks = solve(tables, repeats=1, ranks=2)
        alone = solve(tables, repeats=1, replay=most)
        for run in (threads, ranks, alone):
            assert abs(run["energy"] - serial["energy"]) < 1e-9 * abs(serial["energy"])
        memories = (f"{run['peak_MB']:.0f} MB" for run in (serial, ranks))
        gains.append(
            (name, duration(serial["seconds"]), _gain(serial, threads), _gain(serial, ranks), *memories)
        )
        # T(N) = replicated + shared/N, at N = 1 and at N = most.
        replicated = max((most * alone["seconds"] - serial["seconds"]) / (most - 1), 0.0)
        network = 2 * math.log2(most) * (ranks["exchanges"] * LATENCY + ranks["bytes"] / BANDWIDTH)
        traffic = f"{ranks['exchanges']:.0f}", _size(ranks["bytes"]), _size(ranks["largest"])
        speedup = f"{serial['seconds'] / (alone['seconds'] + network):.3g}×"
        row = (
            name,
            f"{most:,}",
            duration(alone["seconds"]),
            duration(replicated),
            *traffic,
            duration(network),
        )
        limits.append((*row, speedup))
        parts = {
            "the work that every rank repeats": replicated,
            "the rank's own share": alone["seconds"] - replicated,
            "the network": network,
        }
        largest = max(parts, key=parts.__getitem__)
        sentences.append(
            f"- With {name} on {most:,} ranks, {largest} takes {parts[largest] / sum(parts.values()):.0%} of "
            f"the time and the network {network / sum(parts.values()):.0%}. "
            f"No number of ranks gains more than {serial['seconds'] / max(replicated, network):.3g}×, "
            f"and {min(most, serial['seconds'] / max(replicated, 1e-9)):.0f} ranks still work half the time."
        )
    header = ("case", "one core", "two threads", "two ranks", "peak memory", "of one of two ranks")
    section.table(header, gains)
    header = ("case", "ranks", "one rank's time", "repeated on all", "exchanges", "their size", "largest")
    section.table((*header, "network, estimated", "gain, estimated"), limits)
    section.blocks.append("\n".join(sentences))
    section.blocks.append(f"A small sum between the two ranks here takes {duration(ranks['latency'])}.")


def _gain(serial: Tables, run: Tables) -> str:
    return f"{serial['seconds'] / run['seconds']:.2f}×"


def _size(count: float) -> str:
    return f"{count / 1e6:.3g} MB" if count > 999e3 else f"{count / 1e3:.3g} kB"
