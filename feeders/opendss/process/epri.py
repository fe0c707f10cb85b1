"""EPRI's OpenDSS, through py-dss-interface. This runs in the engine's process only."""

import os
import re
import shutil
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

# py-dss-interface passes ASCII only, so other letters travel under an alias.
_ALIAS = re.compile(r"_u([0-9a-f]{5})_")
_NON_ASCII_FILE = re.compile(r'(\w*\s*=\s*)"((?:/|\w:/)[^"]*[^\0-\x7f][^"]*)"')


class Library:
    """The other end of `Engine`."""

    def __init__(self) -> None:
        import py_dss_interface

        scratch = Path.cwd()
        self._dss = py_dss_interface.DSS()
        self._dss.dssinterface.allow_forms = 0
        os.chdir(scratch)
        self._dss.dssinterface.datapath = "."  # the folder's own name may not be ASCII

    def version(self) -> str:
        return f"EPRI OpenDSS {self._dss.dssinterface.version.split(';')[0]}"

    def command(self, command: str) -> str | None:
        answer = self._dss.text(_aliased(_NON_ASCII_FILE.sub(_copied, command)))
        errors = self._dss.errorinterface
        return str(errors.error_desc or answer) if errors.error_code else None

    def ask(self, names: Sequence[str], properties: Sequence[str]) -> list[list[str]]:
        # The command `?` would split a name at its dot.
        columns: list[list[str]] = [[] for _ in properties]
        for each in self._each(names):
            known = [name.lower() for name in each.property_names]
            for key, column in zip(properties, columns, strict=True):
                answer = self._dss.dssproperties.value_read(str(known.index(key) + 1))
                column.append(answer.strip().lower())
        return columns

    def converged(self) -> bool:
        return bool(self._dss.solution.converged)

    def open_conductors(self, names: Sequence[str]) -> dict[str, list[list[bool]]]:
        found = {}
        for name, each in zip(names, self._each(names), strict=True):
            ends = [bool(each.is_terminal_open(end + 1)) for end in range(each.num_terminals)]
            if any(ends):
                found[name] = [
                    [some and bool(each.is_open([end, p + 1])[0]) for p in range(each.num_phases)]
                    for end, some in enumerate(ends, start=1)
                ]
        return found

    def nodes(self) -> list[str]:
        return [_ALIAS.sub(lambda m: chr(int(m[1], 16)), n) for n in self._dss.circuit.nodes_names]

    def voltages(self) -> bytes:
        return _packed(self._dss.circuit.buses_volts)

    def currents(self, names: Sequence[str]) -> bytes:
        return b"".join(_packed(each.currents) for each in self._each(names))

    def powers(self) -> bytes:
        return _packed(self._dss.circuit.elements_losses)

    def short_circuit_ohms(self, buses: Sequence[str]) -> list[bytes]:
        found = []
        for name in buses:
            self._dss.circuit.set_active_bus(_aliased(name))
            self._dss.text("ZscRefresh")
            found.append(_packed(self._dss.bus.zsc_matrix))
        return found

    def _each(self, names: Sequence[str]) -> Iterator[Any]:
        for name in names:
            self._dss.circuit.set_active_element(_aliased(name))
            yield self._dss.cktelement


def _aliased(text: str) -> str:
    return re.sub(r"[^\0-\x7f]", lambda m: f"_u{ord(m[0].lower()[0]):05x}_", text)


def _copied(mention: re.Match[str]) -> str:
    """The same data file, in the working folder and under a plain name."""
    copy = shutil.copyfile(mention[2], f"data{abs(hash(mention[2]))}")
    return f'{mention[1]}"{copy}"'


def _packed(pairs: Sequence[float]) -> bytes:
    return array("d", pairs).tobytes()
