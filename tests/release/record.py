"""Store what a release offers and writes: `python record.py FOLDER`, with that release installed.

`files/` holds the output for version 0.1.0. Never write over it: a later release gets a folder of its own.
"""

import argparse
import dataclasses
import inspect
import json
import lzma
import os
import sys
import tempfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import ldag
from ldag import interfaces, workflows
from ldag.workflows import cli
from ldag.workflows.input import TABLES

INPUTS = {
    "metal": """[bands]
hdf5 = "bands.h5"
smearing = 0.1
[[shell]]
atom = "V"
orbitals = "t2g"
interaction = "kanamori"
U = 3.0
J = 0.5
""",
    "spinors": """[bands]
hdf5 = "bands.h5"
smearing = 0.1
[[shell]]
atom = "V"
orbitals = "t2g"
interaction = "kanamori"
U = 2.0
J = 0.3
spin_orbit = 0.2
""",
    "coexisting": """[bands]
model = "bethe"
electrons = 2.0
[[shell]]
orbitals = [1, 2]
interaction = "kanamori"
U = 2.5
J = 0.25
""",
    "loop": """[dft]
structure = "POSCAR"
cutoff = 200
kmesh = [3, 3, 3]
smearing = 0.2
bands = [1, 1]
[[shell]]
atom = "H"
orbitals = "s"
interaction = "kanamori"
U = 5.0
""",
}
POSCAR = "H\n1.0\n2.4 0 0\n0 2.4 0\n0 0 2.4\nH\n1\nDirect\n0 0 0\n"
SWEEP = ["sweep", "coexisting.toml", "U", "1", "2", "--points", "5"]


def parameters(function):
    """Each parameter's name, kind and default, in order. A required one has the default None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def described(thing):
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    members = {
        name: parameters(getattr(thing, name)) if inspect.isroutine(getattr(thing, name)) and own else None
        for base in reversed(thing.__mro__)
        if base.__module__.startswith("ldag")
        for name, own in ((name, not hasattr(value, "attrname")) for name, value in vars(base).items())
        if not name.startswith("_")
    }
    if dataclasses.is_dataclass(thing):
        members |= {field.name: None for field in dataclasses.fields(thing) if not field.name.startswith("_")}
    return {"parameters": [] if issubclass(thing, Exception) else parameters(thing), "members": members}


def flags(command):
    parser = argparse.ArgumentParser(add_help=False)
    import_module(f"ldag.workflows.commands.{command}").add_arguments(parser)
    positional = [action for action in parser._actions if not action.option_strings]
    named = {flag: action for action in parser._actions for flag in action.option_strings}
    return {
        name: {
            "default": repr(action.default),
            "nargs": action.nargs,
            "required": action.required,
            "choices": sorted(action.choices or ()),
        }
        for name, action in (named | {str(place): action for place, action in enumerate(positional)}).items()
    }


def surface():
    """The public names, the input keys and the commands' arguments."""
    names = {
        f"{package.__name__}.{name}": described(getattr(package, name))
        for package in (ldag, interfaces, workflows)
        for name in package.__all__
    }
    keys = {table: list(keys) for table, keys in TABLES.items()}
    return {"names": names, "keys": keys, "commands": {command: flags(command) for command in cli.COMMANDS}}


def interrupt_at(words):
    def log(line):
        if words in " ".join(line.split()):
            raise KeyboardInterrupt

    return log


def write_files():
    cli.main(["example", "srvo3", "srvo3"])
    material = interfaces.read_wannier90("srvo3/srvo3_t2g", electrons=1, kmesh=(4, 4, 4))
    interfaces.write_bands("bands.h5", material)
    Path("POSCAR").write_text(POSCAR)
    for name, text in INPUTS.items():
        Path(f"{name}.toml").write_text(text)
        result = workflows.run(f"{name}.toml", output=f"{name}.h5")
        Path(f"{name}.json").write_text(json.dumps(result.to_dict()))
    cli.main(SWEEP)
    Path("sweep.png").unlink()
    with suppress(KeyboardInterrupt):
        values = [1.0, 1.25, 1.5, 1.75, 2.0]
        workflows.sweep("coexisting.toml", "U", values, output="killed.csv", log=interrupt_at("3/5"))
    Path("killed.csv").unlink()
    with suppress(KeyboardInterrupt):
        workflows.run("loop.toml", output="killed.h5", log=interrupt_at("step 3"))


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    (folder / "surface.json").write_text(json.dumps(surface()) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write_files()
        for path in filter(Path.is_file, Path().iterdir()):
            if path.suffix == ".h5":
                (folder / f"{path.name}.xz").write_bytes(lzma.compress(path.read_bytes()))
            else:
                (folder / path.name).write_bytes(path.read_bytes())
