"""Finds an element as a user writes it."""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import TypeVar

from feeders.errors import InputError, suggestion
from feeders.network.elements import Element, Regulator

_Named = TypeVar("_Named", bound=Element | Regulator)


class Names:
    """A name may be in any letter case, with or without its class."""

    def __init__(
        self, names: Iterable[str], noun: str, out_of_service: Mapping[str, str] | None = None
    ) -> None:
        self._noun, self._out_of_service = noun, out_of_service or {}
        self._full = {name.lower(): name for name in names}
        self._short: dict[str, list[str]] = {}
        for key, name in self._full.items():
            self._short.setdefault(key.partition(".")[2], []).append(name)

    @classmethod
    def of(cls, elements: Iterable[_Named], noun: str) -> "Names":
        return cls((each.name for each in elements), noun)

    def get(self, name: str) -> str | None:
        key = name.strip().lower()
        matches = [self._full[key]] if key in self._full else self._short.get(key, [])
        if len(matches) > 1:
            raise InputError(f"this could be {' or '.join(matches)}", element=name)
        return matches[0] if matches else None

    def matching(self, pattern: str, field: str) -> list[str]:
        """The element of this name, or all that fit a pattern with `*` and `?`."""
        if self.get(pattern) or not {"*", "?"} & set(pattern):
            return [self.find(pattern, field)]
        wanted = pattern.strip().lower().replace("[", "[[]")
        found = [
            name
            for key, name in self._full.items()
            if fnmatchcase(key, wanted) or fnmatchcase(key.partition(".")[2], wanted)
        ]
        if not found:
            cause = f"no {self._noun} fits this pattern, in which * is any text and ? one letter"
            raise InputError(cause, pattern, field)
        return found

    def find(self, name: str, field: str = "") -> str:
        found = self.get(name)
        if found is None:
            if absent := Names(self._out_of_service, self._noun).get(name):
                raise InputError(
                    f"{self._out_of_service[absent]}, so it is out of service", absent, field
                )
            hint = suggestion(name, self._full.values() if "." in name else self._short)
            raise InputError(f"the feeder has no such {self._noun}{hint}", name, field)
        return found
