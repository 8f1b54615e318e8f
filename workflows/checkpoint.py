"""The file that lets a killed charge loop go on from its last step."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from ldag import InputError, Start
from ldag.interfaces.files import atomic
from ldag.workflows.loop import LoopStep

FORMAT, VERSION = "ldag checkpoint", 1


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A run of plain DFT and then the charge loop, between two steps."""

    fingerprint: str  # of the crystal and the input
    engine: Mapping[str, np.ndarray]
    dft_steps: int
    dft_free_energy: float | None = None  # None until plain DFT has converged
    steps: tuple[LoopStep, ...] = ()
    start: Start | None = None


def checkpoint_beside(path: Path) -> Path:
    return path.with_name(f"{path.stem}.checkpoint.h5")


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    import h5py

    with atomic(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(format=FORMAT, format_version=VERSION, fingerprint=checkpoint.fingerprint)
        steps = [asdict(step) for step in checkpoint.steps]
        file["progress"] = json.dumps([checkpoint.dft_steps, checkpoint.dft_free_energy, steps])
        for name, array in checkpoint.engine.items():
            file[f"engine/{name}"] = array
        if start := checkpoint.start:
            for index, (R, shift) in enumerate(zip(start.R, start.shifts, strict=True)):
                file[f"R/{index}"], file[f"shifts/{index}"] = R, shift


def is_checkpoint(path: Path) -> bool:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return bool(file.attrs.get("format") == FORMAT)
    except OSError:
        return False


def read_checkpoint(path: Path) -> Checkpoint:
    import h5py

    damaged = InputError(f"{path}: is not a whole checkpoint of ldag; remove it to start again")
    if not is_checkpoint(path):
        raise damaged
    with h5py.File(path, "r") as file:
        if (version := file.attrs.get("format_version", 0)) > VERSION:
            raise InputError(
                f"{path}: has format version {version}, and this ldag reads {VERSION}; upgrade ldag"
            )
        try:
            dft_steps, dft_free_energy, steps = json.loads(file["progress"][()])
            shells = range(len(file.get("R", ())))
            R, shifts = (tuple(file[f"{name}/{index}"][()] for index in shells) for name in ("R", "shifts"))
            return Checkpoint(
                file.attrs["fingerprint"],
                {name: np.asarray(data[()]) for name, data in file["engine"].items()},
                dft_steps,
                dft_free_energy,
                tuple(LoopStep(**step) for step in steps),
                Start(R, shifts) if R else None,
            )
        except (OSError, KeyError, TypeError, ValueError):
            raise damaged from None
