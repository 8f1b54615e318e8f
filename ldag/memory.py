"""Refusing an allocation before it is made."""

from ldag.errors import InputError

DEFAULT_LIMIT = 4 * 2**30


class TooLargeError(InputError):
    """The problem does not fit the memory limit."""


def require(size: float, what: str, remedy: str, limit: float | None = None) -> None:
    """Raise unless `size` bytes fit within `limit`, which is 4 GB by default."""
    limit = DEFAULT_LIMIT if limit is None else limit
    if size > limit:
        raise TooLargeError(
            f"{what} needs about {size / 2**30:.3g} GB, over the memory limit of {limit / 2**30:.3g} GB: "
            f"{remedy}, or raise memory_limit (GB in an input, bytes as a keyword)"
        )
