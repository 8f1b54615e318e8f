"""Time and peak memory against the number of k-points, shells and orbitals, and of the largest shells."""

import math
import random

from measure import SHARED, Section, Tables, cubic, duration, solve, vanadate

MESHES = ([10, 10, 10], [20, 20, 25], [40, 50, 50])
SUPERCELLS = ([1, 1, 1], [2, 1, 1], [2, 2, 1], [2, 2, 2], [4, 2, 2], [4, 4, 2])


def supercell(repeats: list[int], distinct: bool) -> Tables:
    """Every supercell samples the primitive zone on the same 8 × 8 × 8 mesh."""
    return vanadate([8 // count for count in repeats], repeats, distinct=distinct)


def kpoints(section: Section) -> None:
    rows, last = [], None
    for mesh in MESHES[: 2 if section.quick else None]:
        # A shared core's speed drifts within a second, so every size is averaged over several seconds.
        run = solve(vanadate(mesh), repeats=3 if section.quick else min(100, 500_000 // math.prod(mesh)))
        growth = [
            section.judged(
                f"{run[key] / last[key]:.1f}×", run[key] <= 10 * last[key], f"{key} at {mesh}, 10×"
            )
            if last
            else ""
            for key in ("mean", "peak_MB")
        ]
        counts = f"{math.prod(mesh):,}", f"{run['distinct']:,}", run["iterations"]
        rows.append((*counts, duration(run["mean"]), growth[0], f"{run['peak_MB']:.0f} MB", growth[1]))
        last = run
    section.table(("k-points", "distinct", "iterations", "time", "growth", "peak memory", "growth"), rows)


def shells(section: Section) -> None:
    rows = []
    for repeats in SUPERCELLS[: 4 if section.quick else None]:
        sites, row = math.prod(repeats), []
        for distinct in (False, True):
            run = solve(supercell(repeats, distinct), repeats=1 if sites > 8 else 3)
            assert run["inequivalent"] == (sites if distinct else 1)
            row += [duration(run["seconds"]), f"{run['peak_MB']:.0f} MB"]
        rows.append((sites, 512 // sites, *row))
    header = ("sites", "k-points", "equivalent: time", "peak memory", "inequivalent: time", "peak memory")
    section.table(header, rows)


def orbitals(section: Section) -> None:
    rows = []
    for count in range(1, 5 if section.quick else 6):
        for name, step in (("equal", 0.0), ("all different", 0.15))[:count]:
            run = solve(cubic([step * orbital for orbital in range(count)], 1.2 * count), repeats=3)
            times = duration(run["first_seconds"]), duration(run["seconds"])
            rows.append((count, name, _amplitudes(run), *times, f"{run['peak_MB']:.0f} MB"))
    section.table(("orbitals", "levels", "amplitudes", "first solve", "later solves", "peak memory"), rows)


def large_shells(section: Section) -> None:
    rows = []
    for name, (tables, limit) in list(_large_shells().items())[: 2 if section.quick else None]:
        run = solve(tables)
        memory = section.judged(
            f"{run['peak_MB']:.0f} MB", run["peak_MB"] < 1024 * limit, f"{name}, {limit} GB"
        )
        seconds = duration(run["seconds"])
        if name.startswith("Ce"):
            localised = all(
                s["phase"] == "mott" and abs(s["spin_squared"] - 0.75) < 1e-6 for s in run["shells"]
            )
            seconds = section.judged(
                seconds, localised and run["seconds"] < 60, "Ce2O3, f¹ Mott shells in 60 s"
            )
        smallest = min(min(channel) for channel in run["shells"][0]["Z"])
        rows.append((name, _amplitudes(run), f"{smallest:.3f}", seconds, memory))
    section.table(("shell", "amplitudes", "smallest Z", "time", "peak memory"), rows)
    if not SHARED.is_dir():
        section.blocks.append("Ce₂O₃ was skipped, since its data in `../shared` is not there.")


def _large_shells() -> dict[str, tuple[Tables, int]]:
    draw = random.Random(0)
    entries = [[round(draw.uniform(-0.15, 0.15), 3) for _ in range(5)] for _ in range(5)]
    general = [[entries[a][b] + entries[b][a] for b in range(5)] for a in range(5)]
    slater = {"interaction": "slater", "U": 2.5, "J": 0.5}
    f_shell = {"interaction": "slater", "U": 4.0, "J": 0.5, "spin_orbit": 0.1}
    cases = {
        "d⁶, cubic": (cubic([0, 0.5, 0.5, 0, 0.5], 6, **slater), 1),
        "f¹, spin-orbit coupling": (cubic([0.0] * 7, 1, **f_shell), 4),
        "d⁶, no point symmetry": (cubic(general, 6, **slater), 1),
        "d⁶, cubic, spin-orbit coupling": (cubic([0, 0.5, 0.5, 0, 0.5], 6, spin_orbit=0.3, **slater), 2),
        "d⁶, no point symmetry, spin-orbit coupling": (cubic(general, 6, spin_orbit=0.3, **slater), 2),
        "f², spin-orbit coupling": (cubic([0.0] * 7, 2, **f_shell), 4),
    }
    if SHARED.is_dir():
        bands = {"wannier90": str(SHARED / "data/public/ce2o3"), "kmesh": [4, 4, 3], "electrons": 2}
        shell = {"atom": "Ce", "orbitals": "f", "interaction": "slater", "U": 6.46, "J": 0.46}
        cases["Ce₂O₃, two f¹ Mott shells"] = {"bands": bands | {"smearing": 0.05}, "shell": [shell]}, 4
    return cases


def _amplitudes(run: Tables) -> str:
    return f"{run['shells'][0]['variational_dimension']:,}"
