"""DSS-Extensions' OpenDSS, through its C interface. This runs in the engine's process only.

opendssdirect.py wraps the same library, but takes half a second to import, and a call for each
value. Here an element goes by its handle, so any name will do.
"""

import os
from collections.abc import Callable, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from dss_python_backend import ffi, lib

_WHOLE_MATRIX = 2
# Commands that neither make, rename nor delete an element.
_EDITING = (
    "Edit ",
    "Open ",
    "Close ",
    "Set ",
    "Solve",
    "Init",
    "BuildY",
    "Disable ",
    "SetkVBase",
    "MakeBusList",
)
_ONE_SCRIPT = 0x200 | 0x40 | 0x20 | 0x10  # as a string, in order, in one file, with no defaults


class _Result:
    """An array that the library fills, and whose memory it uses again."""

    def __init__(self, kind: str) -> None:
        self.pointer, self.count = ffi.new(f"{kind}**"), ffi.new("int32_t[4]")

    def values(self, fill: Callable[..., None], *arguments: Any) -> list[Any]:
        fill(self.pointer, self.count, *arguments)
        return list(ffi.unpack(self.pointer[0], self.count[0])) if self.count[0] else []

    def packed(self, fill: Callable[..., None], *arguments: Any) -> bytes:
        """Pairs of doubles. In place of an empty array the library gives one zero."""
        fill(self.pointer, self.count, *arguments)
        return ffi.buffer(self.pointer[0], self.count[0] // 2 * 16)[:]  # type: ignore[no-any-return]


def _text(pointer: Any) -> str:
    return str(ffi.string(pointer), "utf-8", "replace") if pointer else ""


def _texts(fill: Callable[..., None], *arguments: Any) -> list[str]:
    result = _Result("char*")
    found = [ffi.string(each) if each else b"" for each in result.values(fill, *arguments)]
    lib.DSS_Dispose_PPAnsiChar(result.pointer, result.count[1])
    return b"\0".join(found).decode(errors="replace").split("\0") if found else []


class Library:
    """The other end of `Engine` and `DssExtensions`."""

    def __init__(self) -> None:
        for allow in ("Forms", "Editor", "DOScmd", "ChangeDir"):
            getattr(lib, f"DSS_Set_Allow{allow}")(False)
        lib.DSS_Set_DataPath(os.fsencode(Path.cwd()))
        self._error = lib.Error_Get_NumberPtr()
        self._doubles, self._integers = _Result("double"), _Result("int32_t")
        self._classes: dict[str, dict[str, Any]] = {}
        self._handles: dict[str, Any] = {}
        self._names: list[str] = []
        self._kinds: set[str] = set()

    def version(self) -> str:
        return _text(lib.DSS_Get_Version()).split(" revision")[0]

    def vocabulary(self) -> tuple[list[str], list[str]]:
        commands, options = lib.DSS_Executive_Get_NumCommands(), lib.DSS_Executive_Get_NumOptions()
        return (
            [_text(lib.DSS_Executive_Get_Command(i + 1)).lower() for i in range(commands)],
            [_text(lib.DSS_Executive_Get_Option(i + 1)).lower() for i in range(options)],
        )

    def command(self, command: str) -> str | None:
        if self._classes and not command.startswith(_EDITING):
            self._classes, self._handles, self._names = {}, {}, []
        lib.Text_Set_Command(command.encode(errors="surrogateescape"))
        return self._refusal() if self._error[0] else None

    def _refusal(self) -> str | None:
        return _text(lib.Error_Get_Description()) if lib.Error_Get_Number() else None

    def before_fork(self) -> None:
        """So that no copy has to look the elements up again."""
        if lib.DSS_Get_NumCircuits() and not self._names:
            self.elements()

    def option(self, name: str) -> str:
        lib.Text_Set_Command(f"Get {name}".encode())
        return _text(lib.Text_Get_Result()).strip().lower()

    def _of_class(self, kind: str) -> dict[str, Any]:
        if kind not in self._classes:
            batch = _Result("void*")
            lib.Batch_CreateByClassS(lib.ctx_Get_Prime(), batch.pointer, batch.count, kind.encode())
            handles = ffi.unpack(batch.pointer[0], batch.count[0]) if batch.count[0] else []
            self._classes[kind] = {f"{kind}.{_text(lib.Obj_GetName(h))}": h for h in handles}
            self._handles |= self._classes[kind]
            lib.DSS_Dispose_PPointer(batch.pointer)
        return self._classes[kind]

    def _each(self, names: Sequence[str]) -> list[Any]:
        try:
            return list(map(self._handles.__getitem__, names))
        except KeyError:
            return [self._of_class(_kind(name))[name] for name in names]

    def elements(self) -> dict[str, bool]:
        if not lib.DSS_Get_NumCircuits():
            return {}
        if not self._names:
            self._names = _texts(lib.Circuit_Get_AllElementNames)
            self._kinds = set(map(_kind, self._names))
        elements = dict.fromkeys(self._names, True)
        for members in map(self._of_class, self._kinds):
            batch = ffi.new("void*[]", list(members.values()))
            flags = self._integers.values(lib.Batch_GetInt32S, batch, len(members), b"enabled")
            elements.update(zip(members, map(bool, flags), strict=True))
        return elements

    def ask(self, names: Sequence[str], properties: Sequence[str]) -> list[list[str]]:
        columns: list[list[str]] = [[] for _ in properties]
        for _, group in groupby(names, _kind):
            batch = ffi.new("void*[]", self._each(list(group)))
            for key, column in zip(properties, columns, strict=True):
                answers = _texts(lib.Batch_GetAsStringS, batch, len(batch), key.encode())
                column += (each.strip().lower().replace("----", "nan") for each in answers)
        return columns

    def order_given(self, names: Sequence[str], properties: Sequence[str]) -> list[list[int]]:
        rows = []
        for _, group in groupby(names, _kind):
            handles = self._each(list(group))
            lib.Obj_Activate(handles[0], False)
            known = [each.lower() for each in _texts(lib.DSSElement_Get_AllPropertyNames)]
            places = [known.index(key) + 1 for key in properties]
            rows += [[turns[i] for i in places] for turns in map(lib.Obj_GetPropSeqPtr, handles)]
        return rows

    def wiring(self, names: Sequence[str]) -> list[tuple[list[str], list[int], int]]:
        return [
            (
                [bus.partition(".")[0].lower() for bus in _texts(lib.Alt_CE_Get_BusNames, each)],
                self._integers.values(lib.Alt_CE_Get_NodeOrder, each),
                lib.Alt_CE_Get_NumPhases(each),
            )
            for each in self._each(names)
        ]

    def amps(self, names: Sequence[str]) -> list[tuple[float, float]]:
        found = []
        for each in self._each(names):
            lib.Obj_Circuit_Set_ActiveCktElement(each)
            found.append((lib.CktElement_Get_NormalAmps(), lib.CktElement_Get_EmergAmps()))
        return found

    def open_conductors(self, names: Sequence[str]) -> dict[str, list[list[bool]]]:
        found, is_open = {}, lib.Alt_CE_IsOpen
        for name, each in zip(names, self._each(names), strict=True):
            ends = range(1, lib.Alt_CE_Get_NumTerminals(each) + 1)
            if any(is_open(each, end, 0) for end in ends):
                phases = range(1, lib.Alt_CE_Get_NumPhases(each) + 1)
                found[name] = [[bool(is_open(each, end, p)) for p in phases] for end in ends]
        return found

    def build_admittances(self) -> str | None:
        lib.Solution_BuildYMatrix(_WHOLE_MATRIX, True)
        return self._refusal()

    def admittances(self, names: Sequence[str]) -> list[bytes]:
        found = [self._doubles.packed(lib.Alt_CE_Get_YPrim, each) for each in self._each(names)]
        self._refusal()  # an element that has none yet
        return found

    def base_kv(self) -> dict[str, float]:
        bases = {}
        for index, name in enumerate(_texts(lib.Circuit_Get_AllBusNames)):
            lib.Circuit_SetActiveBusi(index)
            bases[name] = lib.Bus_Get_kVBase()
        return bases

    def counts_three_phases(self) -> bool:
        return bool(lib.Settings_Get_CktModel())

    def converged(self) -> bool:
        return bool(lib.Solution_Get_Converged())

    def nodes(self) -> list[str]:
        return _texts(lib.Circuit_Get_AllNodeNames)

    def voltages(self) -> bytes:
        return self._doubles.packed(lib.Circuit_Get_AllBusVolts)

    def currents(self, names: Sequence[str]) -> bytes:
        pointer, count, found = self._doubles.pointer, self._doubles.count, bytearray()
        fill, view = lib.Alt_CE_Get_Currents, ffi.buffer
        for each in self._each(names):
            fill(pointer, count, each)
            found += view(pointer[0], 8 * count[0])
        return bytes(found)

    def powers(self) -> bytes:
        return self._doubles.packed(lib.Circuit_Get_AllElementLosses)

    def short_circuit_ohms(self, buses: Sequence[str]) -> list[bytes]:
        found = []
        for name in buses:
            lib.Circuit_SetActiveBus(name.encode())
            lib.Bus_ZscRefresh()
            found.append(self._doubles.packed(lib.Bus_Get_ZscMatrix))
        return found

    def written(self) -> str:
        return _text(lib.Circuit_Save(b"", _ONE_SCRIPT))


def _kind(name: str) -> str:
    return name.partition(".")[0]
