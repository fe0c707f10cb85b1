"""Errors that reach the user as one sentence."""

import difflib
from collections.abc import Iterable, Sequence


class CosimError(Exception):
    """Base of every error that restoration-cosim raises on purpose."""


class InputError(CosimError, ValueError):
    """Input that cannot be used: where it stands, which element and field, and why."""

    def __init__(self, cause: str, element: str = "", field: str = "", where: str = "") -> None:
        super().__init__(cause, element, field, where)
        self.cause = cause
        self.element = element
        self.field = field
        self.where = where

    def __str__(self) -> str:
        parts = (self.where, self.field, self.element, self.cause)
        sentence = ": ".join(part for part in parts if part)
        return sentence if sentence.endswith((".", "?")) else sentence + "."

    def located(self, where: str) -> "InputError":
        """The same error, placed in a file unless it already names one."""
        return InputError(self.cause, self.element, self.field, self.where or where)


class EngineError(CosimError):
    """OpenDSS refused a command."""

    def __init__(self, message: str, position: int | None = None) -> None:
        super().__init__(message, position)
        self.message = " ".join(message.split())
        self.position = position  # of the refused command in its batch

    def __str__(self) -> str:
        return self.message


class EngineCrash(EngineError):
    """An engine's process died."""


class EngineKilled(EngineCrash):
    """From outside, as when memory runs out, and so through no fault of the circuit."""


class NoPlanError(CosimError):
    """A controller ended without any plan."""


def listed(names: Sequence[str], most: int = 6) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def suggestion(word: str, known: Iterable[str]) -> str:
    """A clause that offers the nearest known word, or nothing."""
    spelled = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), spelled, n=1)
    return f"; did you mean {spelled[nearest[0]]}?" if nearest else ""
