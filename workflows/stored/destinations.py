"""Refusing, before the work starts, an output that cannot be written or would replace an input."""

import os
from pathlib import Path

from ldag import InputError
from ldag.interfaces.files import check_writable, find
from ldag.workflows.input import Input


def check_destination(path: Path, input: Input) -> None:
    check_writable(path)
    if os.path.exists(path) and (_is_named(path, input) or _is_of_wannier90_run(path, input)):
        raise InputError(f"{path}: is an input of this run, and would be overwritten; name another output")


def _is_named(path: Path, input: Input) -> bool:
    named = [input.path, input.bands and input.bands.hdf5, input.dft and input.dft.structure]
    named += [shell.tensor for shell in input.shells]
    return any(path.samefile(file) for name in named if isinstance(name, Path) and (file := find(name)))


def _is_of_wannier90_run(path: Path, input: Input) -> bool:
    if input.bands is None or input.bands.wannier90 is None:
        return False
    from ldag.interfaces.wannier90.seed import find_seed

    def seed_of(name: Path) -> Path | None:
        try:
            seed = Path(find_seed(name).name)
        except InputError:
            return None
        return seed.parent.resolve() / seed.name

    # The file itself may be a link into the run's folder, or the run's file a link to elsewhere.
    return bool(
        ({seed_of(path), seed_of(path.resolve())} - {None}) & set(map(seed_of, input.bands.wannier90))
    )
