"""Gathers a feeder's .dss files into one list of commands, in the order in which they stand.

This module follows `Redirect` and `Compile` itself, so that paths written on Windows resolve
anywhere. It passes on each command that shapes the circuit's state, and none that could open a
window, write a report or start a program.
"""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from feeders.errors import InputError, listed, suggestion
from feeders.files import find_file, read_text
from feeders.opendss.commands import quoted
from feeders.opendss.dss_extensions import DssExtensions, vocabulary
from feeders.opendss.text import newer
from feeders.opendss.text.libraries import LibraryGuard
from feeders.opendss.text.syntax import (
    ARGUMENT,
    QUOTES,
    code_lines,
    first_value,
    spelled_out,
    split,
    unquoted,
)

MAX_NESTING = 50
MAX_LINES = 2_000_000

_SHAPING = frozenset(
    "new edit more m ~ select enable disable open close batchedit var makebuslist "
    "reprocessbuses calcvoltagebases setkvbase setloadandgenkv reconductor remove reduce "
    "allocateloads capacity makeposseq buildy init reset _initsnap _solvenocontrol "
    "_samplecontrols _docontrolactions _solvedirect _solvepflow".split()
)
_SHAPING_OPTIONS = frozenset(
    "type element class object terminal bus circuit frequency basefrequency defaultbasefrequency "
    "voltagebases loadmult genmult loadmodel algorithm controlmode cktmodel earthmodel tolerance "
    "maxiterations miniterations maxcontroliter allocationfactors cfactors numallociterations "
    "%normal keeplist reduceoption keepload zmag zonelock longlinecorrection neglectloady year "
    "%growth pricesignal normvminpu normvmaxpu emergvminpu emergvmaxpu ueregs "
    "allowduplicates".split()
)
_LIBRARY_CLASSES = frozenset(  # a second `New` edits these, even where duplicates are allowed
    "circuit linecode loadshape tshape priceshape xycurve growthshape tcc_curve spectrum wiredata "
    "cndata tsdata linespacing linegeometry xfmrcode dynamicexp".split()
)
_MAY_NAME_A_FILE = re.compile(r"file|csv|sng|dbl")
_FILE_KEYS = ("csvfile", "sngfile", "dblfile", "pqcsvfile")
_ARRAY_FROM_FILE = re.compile(r"(?:sng|dbl)?file\s*=", re.IGNORECASE)
_VARIABLE = re.compile(r"@[^.^]+")


@dataclass
class Script:
    """A circuit's commands, each with the file and line that it came from."""

    commands: list[str] = field(default_factory=list)
    origins: list[str] = field(default_factory=list)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    data_files: list[Path] = field(default_factory=list)  # those that the commands name
    # In lower case: what `Open` names, and whether each SwtControl is told to open.
    opened: set[str] = field(default_factory=set)
    told_to_open: dict[str, bool] = field(default_factory=dict)
    # A scenario's own elements, which are fitted to the circuit once that is compiled.
    additions: Callable[[DssExtensions], list[str]] | None = None
    added_pv_kw: dict[str, float] = field(default_factory=dict)  # idle in the intact feeder
    counts_energy: bool = False  # if not, storage stays idle and fuel has no limit

    def add(self, command: str, origin: str) -> None:
        self.commands.append(command)
        self.origins.append(origin)


def read_script(master: Path) -> Script:
    """The last circuit that a master file or a run script defines."""
    gatherer = _Gatherer()
    gatherer.include(master.resolve(), ())
    script = gatherer.script
    if not any(each.startswith("New ") for each in script.commands):
        raise InputError("the file defines no circuit", where=str(master))
    if gatherer.skipped:
        skipped = ", ".join(sorted(gatherer.skipped))
        script.notes.append(f"Commands that do not shape the circuit were skipped: {skipped}.")
    script.notes += [
        f"{finding}: {listed(list(dict.fromkeys(names)))}."
        for finding, names in gatherer.changes.items()
    ]
    return script


class _Gatherer:
    def __init__(self) -> None:
        self.skipped: set[str] = set()
        self.variables: dict[str, str] = {}
        self.folder = Path()
        self.lines_read = 0
        self.guard = LibraryGuard()
        self.verbs, self.options = vocabulary()
        self._start(Script())

    def _start(self, script: Script) -> None:
        self.script = script
        self.changes: dict[str, list[str]] = {}
        self.active = ""  # the object that `~` would go on with
        self.defined: set[str] = set()
        self.allows_duplicates = self.is_other_study = self.has_timed_controls = False

    def include(self, path: Path, chain: tuple[Path, ...]) -> None:
        if path in chain:
            raise InputError(f"{path.name} redirects back to itself")
        if len(chain) >= MAX_NESTING:
            raise InputError(f"redirects are nested deeper than the limit of {MAX_NESTING}")
        self.folder, chain, place = path.parent, (*chain, path), f"{path}, line "
        for number, line in code_lines(read_text(path)):
            origin = f"{place}{number}"
            try:
                self.lines_read += 1
                if self.lines_read > MAX_LINES:
                    raise InputError(f"the feeder is longer than the limit of {MAX_LINES:,} lines")
                self._take(line, origin, chain)
            except InputError as error:
                raise error.located(origin) from None

    def _take(self, line: str, origin: str, chain: tuple[Path, ...]) -> None:
        word, rest = split(line)
        verb = word and spelled_out(word, self.verbs)
        if verb is None:
            raise InputError(f"{word} is not an OpenDSS command{suggestion(word, self.verbs)}")
        if not verb or verb in _SHAPING:
            self._keep(verb, rest, origin)
        elif verb in ("redirect", "compile"):
            folder = self.folder
            self.include(self._file(rest, ".dss"), chain)
            if verb == "redirect":  # Compile stays in the folder of its file
                self.folder = folder
        elif verb in ("clear", "clearall"):
            remembered = [e for e in self.script.commands if e.startswith("Set defaultbasefreq")]
            self._start(Script(remembered, [origin] * len(remembered)))
        elif verb in ("set", "solve", "solveall"):
            self._set(rest, origin)
            if verb != "set":
                self.script.add("Solve", origin)
        elif verb == "estimate":  # which also exports
            self.script.add("Allocateloads", origin)
        elif verb == "cd":
            self.folder = find_file(self._value(rest), self.folder) or self.folder
        elif verb in ("buscoords", "latlongcoords"):
            self._coordinates(rest, swap=verb == "latlongcoords")
        elif verb == "setbusxy":
            self._place([self._value(value) for _, value in ARGUMENT.findall(rest)])
        else:
            self.skipped.add(verb)

    def _keep(self, verb: str, arguments: str, origin: str) -> None:
        lowered = arguments.lower()
        if verb == "var":
            for key, value in ARGUMENT.findall(arguments):
                self.variables[key.lower()] = self._value(value)
        if "@" in lowered or self.guard.concerns(lowered):
            self.guard.check(verb, self._plain(lowered))
        self._follow_object(verb, lowered)
        if verb == "new":
            arguments = self._named_apart(arguments)
        if self.active.partition(".")[0] in newer.REPLACED and verb in (
            "new",
            "edit",
            "more",
            "m",
            "~",
            "",
        ):
            arguments = ARGUMENT.sub(self._device_setting, arguments)
        if _MAY_NAME_A_FILE.search(lowered):
            arguments = ARGUMENT.sub(self._anchored, arguments)
        if command := f"{verb.capitalize()} {arguments}".strip():
            self.script.add(command, origin)

    def _follow_object(self, verb: str, arguments: str) -> None:
        if verb in ("new", "edit", "select", "open"):
            named = self._value(first_value(arguments)).lower()
            self.active = named if "." in named else f"{self.active.partition('.')[0]}.{named}"
            if verb == "open":
                self.script.opened.add(self.active)
        elif not verb and (key := arguments.partition("=")[0]).count(".") > 1:
            self.active = key.rpartition(".")[0]

    def _named_apart(self, arguments: str) -> str:
        """No command could reach the second element of a name."""
        name, count = self.active, 1
        if self.allows_duplicates and name.partition(".")[0] not in _LIBRARY_CLASSES:
            while name in self.defined:
                count += 1
                name = f"{self.active}_{count}"
        self.defined.add(name)
        if name == self.active:
            return arguments
        self.active = name
        self.changes.setdefault("Elements that repeat a name were renamed", []).append(name)
        return ARGUMENT.sub(lambda _: quoted(name), arguments, count=1)

    def _device_setting(self, argument: re.Match[str]) -> str:
        kind = self.active.partition(".")[0]
        owner, dot, key = (argument[1] or "").lower().rpartition(".")
        if (
            kind == "swtcontrol"
            and key
            and ("action".startswith(key) or ("state".startswith(key) and key != "s"))
        ):
            self.script.told_to_open[self.active] = self._value(argument[2]).lower()[:1] == "o"
        older = newer.REPLACED[kind].get(key)
        if older is None:
            return argument[0]
        finding = "Settings of a newer OpenDSS were replaced by the older ones, or left out"
        self.changes.setdefault(finding, []).append(key)
        return f"{owner}{dot}{older}={argument[2]}" if older else ""

    def _value(self, text: str) -> str:
        """Unquoted. A variable stands at the start of a value, and ends at a dot."""
        text = unquoted(text)
        if (name := _VARIABLE.match(text)) and name[0].lower() in self.variables:
            return self.variables[name[0].lower()] + text[name.end() :]
        return text

    def _plain(self, arguments: str) -> list[tuple[str, str]]:
        pairs = ARGUMENT.findall(arguments.lower())
        return [(key.strip(QUOTES), self._value(value).lower()) for key, value in pairs]

    def _anchored(self, argument: re.Match[str]) -> str:
        """The same argument, with the whole path of any data file that it names."""
        key, value = (argument[1] or "").lower().rpartition(".")[2], self._value(argument[2])
        start = argument[0].removesuffix(argument[2])
        if len(key) > 2 and any(each.startswith(key) for each in _FILE_KEYS):
            return f'{start}"{self._data_file(argument[2])}"'
        if not _ARRAY_FROM_FILE.match(value) or not (inner := ARGUMENT.match(value)):
            return argument[0]
        array = f'{inner[1]}="{self._data_file(inner[2])}"{value[inner.end() :]}'
        for opening, closing in ("()", "[]", "{}", "''"):
            if closing not in array:
                return f"{start}{opening}{array}{closing}"
        raise InputError("OpenDSS cannot quote a path with all of ) ] } and '; move the folder")

    def _data_file(self, argument: str) -> str:
        self.script.data_files.append(self._file(argument))
        return self.script.data_files[-1].as_posix()

    def _set(self, arguments: str, origin: str) -> None:
        for key, written in ARGUMENT.findall(arguments):
            option, value = spelled_out(key, self.options) if key else None, self._value(written)
            if option is None and (hint := suggestion(key, _SHAPING_OPTIONS)):
                raise InputError(f"{key} is not an OpenDSS option{hint}")
            if option == "mode":
                self._set_mode(value.lower(), origin)
            elif option == "datapath":
                self.folder = find_file(value, self.folder) or self.folder
            elif option in _SHAPING_OPTIONS and not self._spoils_a_snapshot(option, value.lower()):
                self.guard.check("set", self._plain(written))
                setting = ARGUMENT.sub(self._anchored, f"{option}={written}")
                self.script.add(f"Set {setting}", origin)
                if option == "allowduplicates":
                    self.allows_duplicates = value.lower().startswith(("y", "t"))
                elif option == "controlmode":
                    self.has_timed_controls = not value.lower().startswith(("s", "o"))
            elif key:
                self.skipped.add(f"{key}={written}".lower())

    def _set_mode(self, mode: str, origin: str) -> None:
        """Any change of mode resets the controls, so it stays, as one to a snapshot."""
        self.is_other_study = not mode.startswith("s")
        self.script.add("Set mode=snapshot", origin)
        if self.is_other_study:
            finding = "These modes were solved as one snapshot, at rated load"
            self.changes.setdefault(finding, []).append(mode)
            if self.has_timed_controls:
                self.script.add("Set controlmode=static", origin)

    def _spoils_a_snapshot(self, option: str, value: str) -> bool:
        """As what is set for a daily or a harmonic study would."""
        if option == "controlmode":
            return self.is_other_study and not value.startswith(("s", "o"))
        if option == "frequency":
            return value.partition(".")[0] not in ("50", "60")
        return option == "loadmodel" and not value.startswith("p")

    def _file(self, argument: str, default_suffix: str = "") -> Path:
        name = self._value(first_value(argument))
        for candidate in (name, name + default_suffix, argument):
            found = find_file(candidate, self.folder)
            if found is not None and found.is_file():
                return found
        sought = Path(os.path.normpath(self.folder / name.replace("\\", "/")))
        raise InputError(f"the file {sought.name} is not in {sought.parent}")

    def _coordinates(self, argument: str, swap: bool) -> None:
        try:
            text = read_text(self._file(argument))
        except InputError as error:
            self.script.notes.append(f"Coordinates were not read: {error}")
            return
        for _, line in code_lines(text):
            fields = [unquoted(each) for each in line.replace(",", " ").split()[:3]]
            self._place(fields[:1] + fields[:0:-1] if swap else fields)

    def _place(self, fields: list[str]) -> None:
        try:
            x, y = float(fields[1]), float(fields[2])
        except (IndexError, ValueError):
            return  # a heading
        if math.isfinite(x + y):
            self.script.coordinates[fields[0].lower()] = (x, y)
