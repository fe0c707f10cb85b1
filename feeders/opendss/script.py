"""Gathers a feeder's .dss files into one list of commands that only define the circuit.

OpenDSS compiles the result. This module follows `Redirect` and `Compile` itself, so that paths
written on Windows resolve anywhere, and passes on only commands that cannot open a window, write
a report or start a program.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from feeders.errors import InputError, suggestion
from feeders.files import find_file, read_text
from feeders.opendss.dss_extensions import vocabulary
from feeders.opendss.libraries import LibraryGuard

MAX_NESTING = 50
MAX_LINES = 2_000_000

_DEFINING = frozenset(
    "new edit more m ~ select enable disable open close batchedit var makebuslist "
    "reprocessbuses setloadandgenkv reconductor rephase remove reduce allocateloads "
    "makeposseq".split()
)
_CIRCUIT_OPTIONS = frozenset(
    "type element class object terminal bus frequency basefrequency defaultbasefrequency "
    "voltagebases loadmult genmult loadmodel algorithm controlmode cktmodel earthmodel "
    "allocationfactors cfactors numallociterations %normal keeplist reduceoption keepload "
    "zmag longlinecorrection".split()
)
_QUOTED = r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\})"""
_QUOTES = "\"'()[]{}"
_ARGUMENT = re.compile(rf"(?:([^\s,=]+)\s*=\s*)?({_QUOTED}|[^\s,=]+)")
_CODE = re.compile(rf"(?:{_QUOTED}|[^!/]|/(?!/))*")
_ASSIGNMENT = re.compile(r"[^\s,=\"'(\[{~]\S*?\s*=")
_VERB = re.compile(r"(~|[^\s,]+)[\s,]*(.*)")
_DATA_FILE = re.compile(
    rf"(\b(?:pqcsv|csv|sng|dbl)?file\s*=\s*)({_QUOTED}|[^\s,)\]}}\"']+)", re.IGNORECASE
)


@dataclass
class Script:
    """A circuit's commands, each with the file and line that it came from."""

    commands: list[str] = field(default_factory=list)
    origins: list[str] = field(default_factory=list)
    base_commands: list[str] = field(default_factory=list)  # SetkVBase, which needs the bus list
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    data_files: list[Path] = field(default_factory=list)  # those that the commands name
    added_pv_kw: dict[str, float] = field(default_factory=dict)  # idle in the intact feeder

    def add(self, command: str, origin: str) -> None:
        self.commands.append(command)
        self.origins.append(origin)


def read_script(master: Path) -> Script:
    """The last circuit that a master file or a run script defines."""
    gatherer = _Gatherer()
    gatherer.include(master.resolve(), ())
    script = gatherer.script
    if not script.commands:
        raise InputError("the file defines no circuit", where=str(master))
    if gatherer.skipped:
        skipped = ", ".join(sorted(gatherer.skipped))
        script.notes.append(f"Commands that do not define the circuit were skipped: {skipped}.")
    return script


class _Gatherer:
    def __init__(self) -> None:
        self.script = Script()
        self.skipped: set[str] = set()
        self.variables: dict[str, str] = {}
        self.folder = Path()
        self.lines_read = 0
        self.guard = LibraryGuard()
        self.verbs, self.options = vocabulary()

    def include(self, path: Path, chain: tuple[Path, ...]) -> None:
        if path in chain:
            raise InputError(f"{path.name} redirects back to itself")
        if len(chain) >= MAX_NESTING:
            raise InputError(f"redirects are nested deeper than the limit of {MAX_NESTING}")
        self.folder = path.parent
        for number, line in _code_lines(read_text(path)):
            origin = f"{path}, line {number}"
            try:
                self.lines_read += 1
                if self.lines_read > MAX_LINES:
                    raise InputError(f"the feeder is longer than the limit of {MAX_LINES:,} lines")
                self._take(line, origin, (*chain, path))
            except InputError as error:
                raise error.located(origin) from None

    def _take(self, line: str, origin: str, chain: tuple[Path, ...]) -> None:
        if _ASSIGNMENT.match(line):
            self._keep("", line, origin)
            return
        word, rest = _split(line)
        verb = _spelled_out(word, self.verbs)
        if verb is None:
            raise InputError(f"{word} is not an OpenDSS command{suggestion(word, self.verbs)}")
        if verb in ("redirect", "compile"):
            folder = self.folder
            self.include(self._file(rest, ".dss"), chain)
            if verb == "redirect":  # Compile stays in the folder of its file
                self.folder = folder
        elif verb in ("clear", "clearall"):
            remembered = [each for each in self.script.commands if "defaultbasefreq" in each]
            self.script = Script(remembered, [origin] * len(remembered))
        elif verb in ("set", "solve"):
            self._set(rest, origin)
        elif verb == "cd":
            self.folder = find_file(_unquoted(rest), self.folder) or self.folder
        elif verb in ("buscoords", "latlongcoords"):
            self._coordinates(rest, swap=verb == "latlongcoords")
        elif verb == "setbusxy":
            self._place([_unquoted(value) for _, value in _ARGUMENT.findall(rest)])
        elif verb == "setkvbase":
            self.script.base_commands.append(f"SetkVBase {rest}")
        elif verb in _DEFINING:
            if verb == "var":
                self.variables |= {k.lower(): _unquoted(v) for k, v in _ARGUMENT.findall(rest)}
            self._keep(verb, rest, origin)
        elif verb != "calcvoltagebases":  # the reader runs it, once the circuit is whole
            self.skipped.add(verb)

    def _keep(self, verb: str, arguments: str, origin: str) -> None:
        self.guard.check(verb, self._plain(arguments))
        command = f"{verb.capitalize()} {arguments}".strip()
        if "file" in command.lower():
            command = _DATA_FILE.sub(self._anchored, command)
        self.script.add(command, origin)

    def _plain(self, arguments: str) -> list[tuple[str, str]]:
        text = arguments.lower()
        if "@" in text:
            text = re.sub(r"@\w+", lambda m: self.variables.get(m[0], m[0]).lower(), text)
        return [(key.strip(_QUOTES), _unquoted(value)) for key, value in _ARGUMENT.findall(text)]

    def _anchored(self, mention: re.Match[str]) -> str:
        path = self._file(mention[2])
        self.script.data_files.append(path)
        return f'{mention[1]}"{path.as_posix()}"'

    def _set(self, arguments: str, origin: str) -> None:
        for key, value in _ARGUMENT.findall(arguments):
            option = _spelled_out(key, self.options) if key else None
            if option is None and (hint := suggestion(key, _CIRCUIT_OPTIONS)):
                raise InputError(f"{key} is not an OpenDSS option{hint}")
            if option == "year" and value not in ("0", "1"):  # growth begins in year 2
                raise InputError("load growth is not modelled; scale the loads with LoadMult")
            if option in _CIRCUIT_OPTIONS and not _is_for_another_study(option, value.lower()):
                self.guard.check("set", self._plain(value))
                self.script.add(f"Set {option}={value}", origin)
            elif option == "datapath":
                self.folder = find_file(_unquoted(value), self.folder) or self.folder
            elif key and not (option == "mode" and value.lower().startswith("s")):
                self.skipped.add(f"{key}={value}".lower())

    def _file(self, argument: str, default_suffix: str = "") -> Path:
        first = _ARGUMENT.search(argument)
        name = _unquoted(first[2]) if first else ""
        name = self.variables.get(name.lower(), name)
        for candidate in (name, name + default_suffix, argument):
            found = find_file(candidate, self.folder)
            if found is not None and found.is_file():
                return found
        raise InputError(f"the file {name} is not in {self.folder}")

    def _coordinates(self, argument: str, swap: bool) -> None:
        try:
            text = read_text(self._file(argument))
        except InputError as error:
            self.script.notes.append(f"Coordinates were not read: {error}")
            return
        for _, line in _code_lines(text):
            fields = [_unquoted(each) for each in re.split(r"[\s,]+", line)][:3]
            self._place(fields[:1] + fields[:0:-1] if swap else fields)

    def _place(self, fields: list[str]) -> None:
        try:
            x, y = float(fields[1]), float(fields[2])
        except (IndexError, ValueError):
            return  # a heading
        if math.isfinite(x + y):
            self.script.coordinates[fields[0].lower()] = (x, y)


def _is_for_another_study(option: str, value: str) -> bool:
    """What a daily or harmonic study left behind would spoil a snapshot."""
    return (
        (option == "controlmode" and not value.startswith(("s", "o")))
        or (option == "loadmodel" and not value.startswith("p"))
        or (option == "frequency" and value.partition(".")[0] not in ("50", "60"))
    )


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    in_comment = False
    for number, line in enumerate(text.split("\n"), start=1):
        line = line.replace("\xa0", " ").strip().lstrip("\ufeff")
        in_comment = in_comment or line.startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
            continue
        if ("!" in line or "//" in line) and (code := _CODE.match(line)):
            line = code[0].strip()
        if line:
            yield number, line


def _split(line: str) -> tuple[str, str]:
    parts = _VERB.match(line)
    return (parts[1], parts[2]) if parts else (line, "")


def _spelled_out(word: str, known: tuple[str, ...]) -> str | None:
    """OpenDSS takes any abbreviation for the first entry of its list that it fits."""
    word = word.lower()
    return word if word in known else next((k for k in known if k.startswith(word)), None)


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1].strip() if re.fullmatch(_QUOTED, text) else text
