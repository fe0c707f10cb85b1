"""What a replay needs from an OpenDSS engine.

Either engine replays. Feeders are always read with the default one, so both judge the same plan.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import isqrt
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from feeders.arrays import Complexes
from feeders.opendss.process.client import EngineProcess
from feeders.opendss.process.worker import SEVERAL

OpenConductors = dict[str, list[list[bool]]]  # by element, terminal and phase
_NOT_NUMBERS = str.maketrans('[](),|"', " " * 7)


class Meters(NamedTuple):
    nodes: list[str]
    volts: Complexes
    amps: Complexes
    opened: OpenConductors
    answers: list[list[str]]  # for each question, and each of its elements


class Engine(ABC):
    """Every call takes a batch, because the engine lives in another process."""

    def __init__(self) -> None:
        self._process: EngineProcess | None = None

    @abstractmethod
    def _open(self) -> EngineProcess: ...

    @property
    def process(self) -> EngineProcess:
        """Started on first use, and again after it has died."""
        if self._process is None or self._process.child.returncode is not None:
            self.close()
            self._process = self._open()
        return self._process

    def close(self) -> None:
        if self._process is not None:
            self._process.close()
            self._process = None

    def version(self) -> str:
        return str(self.process.call("version"))

    def start_from(self, commands: Sequence[str]) -> None:
        """Hold the circuit of a whole script, whatever was run before.

        The default engine keeps that circuit, so that a return to it compiles nothing.
        """
        self.process.start_from(tuple(commands))

    def rewind(self) -> None:
        """Say that the present state is done with. The default engine then goes back to the
        circuit that it keeps, while the caller does other work."""
        self.process.rewind()

    def run(self, commands: Sequence[str]) -> None:
        """Raises EngineError at the first command that is refused."""
        self.process.run(commands)

    def ask(self, names: Sequence[str], *properties: str) -> list[tuple[str, ...]]:
        """The given properties of each element, in lower case."""
        if not names:
            return []
        return list(zip(*self.process.call("ask", names, properties), strict=True))

    def converged(self) -> bool:
        return bool(self.process.call("converged"))

    def open_conductors(self, names: Sequence[str]) -> OpenConductors:
        """Of those elements that have any."""
        return dict(self.process.call("open_conductors", names))

    def nodes(self) -> list[str]:
        return list(self.process.call("nodes"))

    def voltages(self) -> Complexes:
        """In volts, in the order of `nodes`."""
        return self._complex("voltages")

    def currents(self, names: Sequence[str]) -> Complexes:
        """Amperes into every conductor of every terminal, element after element."""
        return self._complex("currents", names)

    def powers_kva(self) -> Complexes:
        """What each element of the circuit takes from it, in no stated order."""
        return self._complex("powers")

    def short_circuit_ohms(self, buses: Sequence[str]) -> list[Complexes]:
        """Each bus's matrix, with its nodes in the order of `nodes`. This ends the solution."""
        self.process.spoil()
        flat = [np.frombuffer(e, complex) for e in self.process.call("short_circuit_ohms", buses)]
        return [each.reshape(isqrt(each.size), isqrt(each.size)) for each in flat]

    def balance(self) -> tuple[bool, Complexes, Complexes]:
        """`converged`, `voltages` and `powers_kva` in one call."""
        converged, volts, kva = self.process.call(
            SEVERAL, ("converged",), ("voltages",), ("powers",)
        )
        return bool(converged), np.frombuffer(volts, complex), np.frombuffer(kva, complex)

    def meters(
        self, carrying: Sequence[str], opening: Sequence[str], *questions: tuple[list[str], str]
    ) -> Meters:
        """`nodes`, `voltages`, `currents`, `open_conductors` and any `ask`, in one call."""
        asked = [("ask", names, [key]) for names, key in questions]
        flows = [("nodes",), ("voltages",), ("currents", carrying)] if carrying else []
        opened, *rest = self.process.call(SEVERAL, ("open_conductors", opening), *asked, *flows)
        nodes, volts, amps = rest[len(asked) :] or ([], b"", b"")
        answers = [column for (column,) in rest[: len(asked)]]
        return Meters(
            nodes, np.frombuffer(volts, complex), np.frombuffer(amps, complex), opened, answers
        )

    def _complex(self, method: str, *arguments: Any) -> Complexes:
        return np.frombuffer(self.process.call(method, *arguments), dtype=complex)


def scratch_folder() -> TemporaryDirectory[str]:
    return TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True)


def numbers(answer: str) -> list[float]:
    """The numbers in an array or matrix as OpenDSS prints it."""
    return [float(each) for each in answer.translate(_NOT_NUMBERS).split()]


def is_yes(answer: str) -> bool:
    return answer.startswith(("y", "t"))
