"""One table of the input, with refusals that name its place and its key."""

from collections.abc import Collection, Mapping
from typing import Any

from ldag import InputError
from ldag.workflows.input.kinds import Kind, T, Unexpected, suggestion


class Table:
    """A table whose keys are all known, with messages that say where in the input it stands."""

    def __init__(
        self, raw: Any, where: str, keys: Collection[str], elsewhere: Mapping[str, str] | None = None
    ) -> None:
        """`elsewhere` maps the keys of other tables to those tables' names."""
        if not isinstance(raw, Mapping):
            raise InputError(f"{where} must be a table of keys and values, not {_shown(raw)}")
        self.where = where
        self.raw = {key: value for key, value in raw.items() if value is not None}
        for key in raw:
            if key in keys:
                continue
            if elsewhere and key in elsewhere:
                raise self.refusal(f"the key {key!r} belongs in {elsewhere[key]}; move it there")
            meant = suggestion(key, keys) if isinstance(key, str) else None
            remedy = f"did you mean {meant!r}?" if meant else f"the keys are {', '.join(keys)}"
            raise self.refusal(f"unknown key {_shown(key)}; {remedy}")

    def __contains__(self, key: str) -> bool:
        return key in self.raw

    def refusal(self, problem: str) -> InputError:
        return InputError(f"{self.where}: {problem}")

    def get(self, key: str, kind: Kind[T]) -> T | None:
        return self.require(key, kind) if key in self else None

    def get_or(self, key: str, kind: Kind[T], default: T) -> T:
        return self.require(key, kind) if key in self else default

    def require(self, key: str, kind: Kind[T], meaning: str = "") -> T:
        if key not in self:
            raise self.refusal(f"{key} is missing; set {key} {meaning}".strip())
        try:
            return kind(self.raw[key])
        except Unexpected as wanted:
            raise self.refusal(f"{key} = {_shown(self.raw[key])} must be {wanted}") from None

    def forbid(self, keys: Collection[str], reason: str) -> None:
        """Refuse keys that would have no effect, since whoever wrote them expects one."""
        for key in keys:
            if key in self:
                raise self.refusal(f"{key} {reason}")

    def one_of(self, *keys: str) -> str:
        given = [key for key in keys if key in self]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise self.refusal(f"give one of {', '.join(keys[:-1])} and {keys[-1]}{found}")
        return given[0]


def _shown(value: Any) -> str:
    try:
        shown = repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits.
        return "a huge number"
    return shown if len(shown) <= 60 else shown[:57] + "..."
