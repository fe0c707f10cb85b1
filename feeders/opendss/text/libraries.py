"""Refuses the properties by which a circuit makes OpenDSS load and run a library.

OpenDSS takes any abbreviation of a property, or none at all for the next one in its list. So in
the few classes that have such a property, anything that could stand for it is refused.
"""

import re
from collections.abc import Sequence

from feeders.errors import InputError

_CLASSES = ("generator", "pvsystem", "storage", "capcontrol")
_MENTION = re.compile(rf"\b({'|'.join(_CLASSES)})\b")
# The shortest abbreviation that no earlier property of these classes takes.
_PROPERTIES = {"usermodel": "u", "shaftmodel": "sh", "dynadll": "dy"}
_MOST_UNNAMED = 8  # from the start of the list, far short of any of them
_NAMING = ("new", "edit", "batchedit")
_CONTINUING = ("more", "m", "~")


class LibraryGuard:
    """Sees each command in turn, and so knows when one may go on with such an element."""

    def __init__(self) -> None:
        self._may_be_active = False

    def concerns(self, arguments: str) -> bool:
        """Whether `check` could find anything in this text, which holds no variable."""
        return self._may_be_active or any(each in arguments for each in _CLASSES)

    def check(self, verb: str, arguments: Sequence[tuple[str, str]]) -> None:
        """Keys and values are in lower case, unquoted, and with variables put in.

        The verb is empty for an assignment such as `generator.g.kw=5`.
        """
        mentions = any(_MENTION.search(f"{key} {value}") for key, value in arguments)
        applies = self._may_be_active or mentions
        if verb in _NAMING and arguments:
            (_, target), *arguments = arguments
            kind, dot, _ = target.partition(".")
            if dot:
                applies, self._may_be_active = kind in _CLASSES, False
        self._may_be_active |= mentions
        if applies and verb in (*_NAMING, *_CONTINUING, ""):
            _refuse(arguments, may_start_unnamed=verb in _NAMING)


def _refuse(arguments: Sequence[tuple[str, str]], may_start_unnamed: bool) -> None:
    for position, (key, value) in enumerate(arguments):
        word = key.rpartition(".")[2]
        may_start_unnamed &= not key and position < _MOST_UNNAMED
        if not key and not may_start_unnamed:
            raise InputError(f"name the property that {value} is for, as in kw=100")
        for name, shortest in _PROPERTIES.items():
            if name.startswith(word) and word.startswith(shortest):
                raise InputError("models in external libraries are not run", field=key)
