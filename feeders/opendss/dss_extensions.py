"""The default engine: DSS-Extensions' OpenDSS, through opendssdirect.py."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import opendssdirect

from feeders.arrays import Complexes
from feeders.errors import EngineError
from feeders.opendss.engine import scratch_folder

_WHOLE_MATRIX = 2


@cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """OpenDSS's commands and options, in the order in which it tries abbreviations."""
    known = opendssdirect.dss.Executive
    return (
        tuple(known.Command(i + 1).lower() for i in range(known.NumCommands())),
        tuple(known.Option(i + 1).lower() for i in range(known.NumOptions())),
    )


class Wiring(NamedTuple):
    """How one enabled element is connected and rated."""

    buses: list[str]  # one for each terminal, without node numbers
    node_numbers: list[int]  # one for each conductor of each terminal
    phases: int
    normal_amps: float
    emergency_amps: float


class DssExtensions:
    """An engine context of its own, so that the caller's circuits stay untouched."""

    def __init__(self) -> None:
        self._scratch = scratch_folder()
        # The setting is shared by all contexts, so the caller's value is put back.
        shared = opendssdirect.dss.Basic
        may_change_folder = shared.AllowChangeDir()
        shared.AllowChangeDir(False)
        try:
            self._dss = opendssdirect.dss.NewContext()
            self._dss.Basic.DataPath(self._scratch.name)
        finally:
            shared.AllowChangeDir(may_change_folder)

    def version(self) -> str:
        return str(self._dss.Basic.Version()).split(" revision")[0]

    def run(self, commands: Sequence[str]) -> list[str]:
        text = self._dss.Text
        answers: list[str] = []
        try:
            for command in commands:
                text.Command(command)
                answers.append(text.Result() if command.startswith(("?", "Get")) else "")
        except opendssdirect.DSSException as error:
            raise EngineError(str(error.args[-1]), len(answers)) from None
        return answers

    def converged(self) -> bool:
        return bool(self._dss.Solution.Converged())

    def elements(self) -> dict[str, bool]:
        """Whether each element is enabled, by its name as `Class.name`."""
        names = self._dss.Circuit.AllElementNames()
        return {n: each.Enabled() for n, each in zip(names, self._each(names), strict=True)}

    def wiring(self, names: Sequence[str]) -> list[Wiring]:
        return [
            Wiring(
                [bus.split(".")[0].lower() for bus in each.BusNames()],
                [int(number) for number in each.NodeOrder()],
                each.NumPhases(),
                each.NormalAmps(),
                each.EmergAmps(),
            )
            for each in self._each(names)
        ]

    def open_phases(self, names: Sequence[str]) -> list[list[bool]]:
        return [
            [
                any(each.IsOpen(end + 1, phase + 1) for end in range(each.NumTerminals()))
                for phase in range(each.NumPhases())
            ]
            for each in self._each(names)
        ]

    def build_admittances(self) -> None:
        """Bring every admittance matrix up to date, without solving."""
        try:
            self._dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        except opendssdirect.DSSException as error:
            raise EngineError(str(error.args[-1]), 0) from None

    def admittances(self, names: Sequence[str]) -> list[Complexes]:
        """Each element's primitive admittance matrix, in siemens."""
        flat = [_complex(each.YPrim()) for each in self._each(names)]
        return [each.reshape(round(each.size**0.5), -1).T for each in flat]

    def base_kv(self) -> dict[str, float]:
        """Each bus's line-to-neutral base, or 0 where it has none."""
        bases = {}
        for index, name in enumerate(self._dss.Circuit.AllBusNames()):
            self._dss.Circuit.SetActiveBusi(index)
            bases[name] = self._dss.Bus.kVBase()
        return bases

    def nodes(self) -> list[str]:
        return list(self._dss.Circuit.AllNodeNames())

    def voltages(self) -> Complexes:
        return _complex(self._dss.Circuit.AllBusVolts())

    def currents(self, names: Sequence[str]) -> Complexes:
        return np.concatenate([_complex(each.Currents()) for each in self._each(names)])

    def close(self) -> None:
        self._dss.Basic.ClearAll()
        self._scratch.cleanup()

    def _each(self, names: Sequence[str]) -> Iterator[Any]:
        for name in names:
            self._dss.Circuit.SetActiveElement(name)
            yield self._dss.CktElement


def _complex(pairs: Sequence[float]) -> Complexes:
    return np.array(pairs, dtype=float).view(complex)
