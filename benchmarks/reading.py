"""Time and memory of reading `_hr.dat` files of 1, 10 and 100 MB: both should grow as the file does.

Run it as `python benchmarks/reading.py`. NumPy's `loadtxt`, which checks nothing, is timed beside it.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ldag.interfaces.wannier90.real_space import read_hr

ORBITALS = 30
LINE = "%5d%5d%5d%5d%5d%12.6f%12.6f\n"


def write_hr(path: Path, megabytes: float) -> int:
    """Write a random Hermitian chain of about this size, and return the number of its header lines."""
    reach = max(1, round(megabytes * 1e6 / (2 * 50 * ORBITALS**2)))
    blocks = np.random.default_rng(0).normal(size=(2 * reach + 1, ORBITALS, ORBITALS, 2)) @ [1, 1j]
    blocks += blocks[::-1].conj().swapaxes(1, 2)
    header = ["random", str(ORBITALS), str(len(blocks))]
    header += ["    1" * len(blocks[start : start + 15]) for start in range(0, len(blocks), 15)]
    with open(path, "w") as file:
        file.write("\n".join(header) + "\n")
        for R, block in enumerate(blocks, start=-reach):
            file.writelines(
                LINE % (R, 0, 0, a + 1, b + 1, value.real, value.imag)
                for (b, a), value in np.ndenumerate(block.T)
            )
    return len(header)


def best_time(task: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
    return min(times)


def peak_memory(task: Callable[[], object]) -> int:
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=float, default=[1, 10, 100], help="file sizes in MB")
    print(
        "| file (MB) | CPU time (s) | ms per MB | time / `numpy.loadtxt` | peak memory (MB) "
        "|\n|---|---|---|---|---|"
    )
    for megabytes in parser.parse_args().sizes:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "chain_hr.dat"
            plain = partial(np.loadtxt, path, skiprows=write_hr(path, megabytes))
            size, read = path.stat().st_size / 1e6, partial(read_hr, path)
            seconds = best_time(read)
            print(
                f"| {size:.0f} | {seconds:.3f} | {1e3 * seconds / size:.1f} | "
                f"{seconds / best_time(plain):.1f} | {peak_memory(read) / 1e6:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
