"""Read a TOML file as editors really save it: any line ending, a byte-order mark, UTF-16."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from ldag import InputError

LARGEST_FILE = 16 * 2**20
DEEPEST = 16  # tables and lists within one another. A tensor in a [[shell]] takes 7.
TOO_DEEP = f"tables or lists are nested over {DEEPEST} deep; remove the extra brackets"

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BOOLEAN = re.compile(r"^([ \t]*[\w.-]+[ \t]*=[ \t]*)(true|false)\b", re.IGNORECASE | re.MULTILINE)
_QUOTED_OR_ODD_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[^\S\n]""")  # such as a no-break space

# tomllib's time and memory grow as the square of a key's parts. The rest steps over text and comments.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"({_PART}(?: *+\. *+{_PART}){{{DEEPEST}}})|{_PART}|[#\"].*")

# What to say about a line that TOML refuses, by the first pattern found in it.
_HINTS = (
    (r"[“”‘’„]", 'use straight quotes, as in "fll"'),
    (r"^```", "remove the line"),
    (r"[−–—]", "use a plain hyphen as the minus sign"),
    (r"[\u200b\ufeff]", "the line holds an invisible character; type it again"),
    (r'".*\\', "write a path with forward slashes"),
    (r"=\s*-?\d+,\d", "write a decimal point, or put a list in brackets"),
    (r"=\s*-?[\d.]+\s+-?\d", "write a list as [1, 2, 3]"),
    (r"\d\.(?!\d)|(?<![\w\"'./])\.\d|\d[dD][-+]?\d", "write numbers as 5.0, 0.5 or 1e-3"),
    (r"=\s*-?[\d.]+\s*[^\W\d]", "leave the unit out: energies are in eV"),
    (r"=\s*[A-Za-z./]", "put text in quotes"),
)


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """Return a file's tables and its text."""
    text = _decode(_read(path))
    if "\0" in text:
        raise InputError(f"{path} is not a text file; give the TOML input (`ldag init` writes one)")
    text = _QUOTED_OR_ODD_SPACE.sub(lambda match: match[1] or " ", text)
    text = _BOOLEAN.sub(lambda match: match[1] + match[2].lower(), text)
    if long := next((match for match in _LONG_KEY.finditer(text) if match[1]), None):
        line = text.count("\n", 0, long.start()) + 1
        raise InputError(f"{path}: line {line}: a key has over {DEEPEST} dotted parts; write key = value")
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: {TOO_DEEP}") from None
    except ValueError as error:
        raise InputError(f"{path}: {_explain(str(error), text)}") from None
    if not tables:
        raise InputError(f"{path} is empty; `ldag example srvo3 FOLDER` writes an input to start from")
    return tables, text


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the input file: {error.strerror}") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path} is too large for an input file; give the TOML input, not the data")
    return data


def _decode(data: bytes) -> str:
    """Bytes of a legacy code page become U+FFFD: harmless in a comment, and refused in a value."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8":  # Without a mark, UTF-16 shows in the zero bytes of its ASCII characters.
        even, odd = data[::2].count(0), data[1::2].count(0)
        if abs(even - odd) > len(data) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text)


def _explain(message: str, text: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", message)
    if not place:
        return f"not valid TOML: {message.partition(';')[0]}"  # The rest is advice for a programmer.
    lines = text.split("\n")
    number = int(place[1]) if place[1] else text.rstrip().count("\n") + 1
    line = lines[number - 1].strip()
    if "overwrite" in message or "twice" in message:
        hint = "give each key and table once, and start each shell with [[shell]]"
    else:
        fallback = "see that nothing is cut off" if place[1] is None else "write key = value"
        hint = next(
            (hint for pattern, hint in _HINTS if re.search(pattern, line[:200].split("#")[0])), fallback
        )
    return f"line {number}, {line[:60]!r}: {message[: place.start()].lower()[:100]}; {hint}"
