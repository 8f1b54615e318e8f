"""Saying where bad input stands, for code that knows no files."""

from collections.abc import Iterator
from contextlib import contextmanager

from ldag import InputError


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file's name, or a place in the input, before any refusal within the block."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{where}: {error}") from None
