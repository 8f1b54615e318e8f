"""`ldag example`: copy a bundled input and its data into a folder."""

import argparse
import lzma
import shlex
from pathlib import Path

from ldag import InputError
from ldag.display import printable
from ldag.interfaces.files import atomic

EXAMPLES = Path(__file__).parents[1] / "examples"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = sorted(folder.name for folder in EXAMPLES.iterdir() if folder.is_dir())
    parser.add_argument("name", type=str.lower, choices=names, help="which example")
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="where to write it; created if missing")


def main(args: argparse.Namespace) -> int:
    folder: Path = args.folder
    contents = {
        folder / file.name.removesuffix(".xz"): _unpacked(file)
        for file in sorted((EXAMPLES / args.name).iterdir())
        if file.is_file()
    }
    for path, content in contents.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path} exists and differs from the example's; choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            if not path.exists():
                with atomic(path) as temporary:
                    temporary.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}; choose another folder") from None
    print(printable(f"Wrote {', '.join(path.name for path in contents)} to {folder}"))
    if folder / "input.toml" in contents:
        input_file, result = (shlex.quote(str(folder / name)) for name in ("input.toml", "result.h5"))
        print(printable(f"Next: ldag run {input_file} --output {result}"))
    return 0


def _unpacked(file: Path) -> bytes:
    return lzma.decompress(file.read_bytes()) if file.suffix == ".xz" else file.read_bytes()
