"""What a replay needs from an OpenDSS engine.

Either engine replays. Feeders are always read with the default one, so both judge the same plan.
"""

from collections.abc import Sequence
from tempfile import TemporaryDirectory
from typing import Protocol

from feeders.arrays import Complexes


class Engine(Protocol):
    """Every call takes a batch, so that an engine may live in another process."""

    def version(self) -> str: ...

    def run(self, commands: Sequence[str]) -> list[str]:
        """Each command's answer. Raises EngineError at the first one that is refused."""

    def converged(self) -> bool: ...

    def open_phases(self, names: Sequence[str]) -> list[list[bool]]:
        """For each element and phase, whether it is open at any terminal."""

    def nodes(self) -> list[str]: ...

    def voltages(self) -> Complexes:
        """In volts, in the order of `nodes`."""

    def currents(self, names: Sequence[str]) -> Complexes:
        """Amperes into every conductor of every terminal, element after element."""

    def close(self) -> None: ...


def scratch_folder() -> TemporaryDirectory[str]:
    """For the files that an engine writes unasked."""
    return TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True)


def ask(engine: Engine, names: Sequence[str], *properties: str) -> list[list[str]]:
    """The given properties of each element, in lower case."""
    answers = engine.run([f"? {name}.{each}" for name in names for each in properties])
    answers = [answer.strip().lower().replace("----", "nan") for answer in answers]
    return [answers[i : i + len(properties)] for i in range(0, len(answers), len(properties))]


def numbers(answer: str) -> list[float]:
    """The numbers in an array or matrix as OpenDSS prints it."""
    return [float(each) for each in answer.translate(str.maketrans('[](),|"', " " * 7)).split()]


def is_yes(answer: str) -> bool:
    return answer.startswith(("y", "t"))
