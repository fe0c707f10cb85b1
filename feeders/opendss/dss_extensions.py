"""The default engine, DSS-Extensions' OpenDSS, and the further questions that reading asks."""

import atexit
import os
import shutil
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import cache
from math import isqrt
from typing import NamedTuple

import numpy as np

from feeders.arrays import Complexes, Floats
from feeders.errors import EngineError
from feeders.opendss.engine import Engine
from feeders.opendss.process.client import EngineProcess

# A process takes 0.13 s to start, so one is kept for the next use. The key is its owner's id.
_idle: dict[int, EngineProcess] = {}


@atexit.register
def _close_idle() -> None:
    if process := _idle.pop(os.getpid(), None):
        process.close()


@cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """OpenDSS's commands and options, in the order in which it tries abbreviations."""
    with closing(DssExtensions()) as engine:
        commands, options = engine.process.call("vocabulary")
    return tuple(commands), tuple(options)


class Wiring(NamedTuple):
    """How one enabled element is connected."""

    buses: list[str]  # one for each terminal, without node numbers
    node_numbers: list[int]  # one for each conductor of each terminal
    phases: int

    @property
    def terminals(self) -> list[list[int]]:
        width = len(self.node_numbers) // len(self.buses)
        return [self.node_numbers[i : i + width] for i in range(0, len(self.node_numbers), width)]


class DssExtensions(Engine):
    """It takes over the last one's process, so a replay starts from the circuit that was read."""

    def __init__(self) -> None:
        super().__init__()
        self._is_unused = True

    def _open(self) -> EngineProcess:
        if process := _idle.pop(os.getpid(), None):
            with suppress(OSError):
                if process.is_alive:
                    process.folder.mkdir(mode=0o700)
                    return process
            process.close()
        return EngineProcess("feeders.opendss.process.capi", "The OpenDSS engine", forks=True)

    def close(self) -> None:
        process, self._is_unused = self._process, True
        if process and process.forks and process.is_alive:
            shutil.rmtree(process.folder, ignore_errors=True)
            if _idle.setdefault(os.getpid(), process) is process:
                self._process = None
        super().close()

    def forget(self) -> None:
        """Drop every kept circuit, for the files that it names may have changed."""
        self.process.forget()
        self._is_unused = False

    def start_from(self, commands: Sequence[str]) -> None:
        try:
            super().start_from(commands)
        finally:
            self._is_unused = False

    def run(self, commands: Sequence[str]) -> None:
        if self._is_unused:
            self.forget()
        super().run(commands)

    def option(self, name: str) -> str:
        return str(self.process.call("option", name))

    def elements(self) -> dict[str, bool]:
        """Whether each element is enabled, by its name as `Class.name`."""
        return dict(self.process.call("elements"))

    def order_given(self, names: Sequence[str], *properties: str) -> list[list[int]]:
        """For each object, the turn in which each property was last set; 0 if it never was."""
        return list(self.process.call("order_given", names, properties))

    def wiring(self, names: Sequence[str]) -> list[Wiring]:
        return list(map(Wiring._make, self.process.call("wiring", names)))

    def amps(self, names: Sequence[str]) -> list[tuple[float, float]]:
        """OpenDSS's normal and emergency rating of each branch."""
        return list(self.process.call("amps", names))

    def build_admittances(self) -> None:
        """Bring every admittance matrix up to date, without solving."""
        self.process.spoil()
        if refusal := self.process.call("build_admittances"):
            raise EngineError(refusal, 0)

    def admittances(self, names: Sequence[str]) -> list[Complexes]:
        """Each element's primitive admittance matrix, in siemens."""
        flat = [np.frombuffer(each, complex) for each in self.process.call("admittances", names)]
        return [each.reshape(isqrt(each.size), isqrt(each.size)).T for each in flat]

    def largest_siemens(self, names: Sequence[str]) -> Floats:
        """The largest entry in each element's matrix."""
        if not names:
            return np.zeros(0)
        packed = [each or bytes(16) for each in self.process.call("admittances", names)]
        starts = np.cumsum([0, *(len(each) // 16 for each in packed[:-1])])
        return np.maximum.reduceat(np.abs(np.frombuffer(b"".join(packed), complex)), starts)

    def base_kv(self) -> dict[str, float]:
        """Each bus's line-to-neutral base, or 0 where it has none."""
        return dict(self.process.call("base_kv"))

    def power_scale(self) -> int:
        """3 in a positive-sequence circuit, whose one phase stands for three."""
        return 3 if self.process.call("counts_three_phases") else 1

    def written(self) -> str:
        """The circuit as a script, with every property named."""
        self.process.spoil()
        return str(self.process.call("written"))
