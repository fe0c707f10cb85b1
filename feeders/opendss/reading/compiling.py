"""Runs a script as it stands, with only those mends without which it would not run.

Every mend is an OpenDSS command, so a replayed step needs none of our code.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from feeders.errors import EngineCrash, EngineError, InputError, listed
from feeders.opendss.classes import class_of, of_class
from feeders.opendss.commands import edit
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.engine import numbers
from feeders.opendss.reading import diagnosis
from feeders.opendss.script import Script
from feeders.opendss.solving import ITERATION_LIMITS, is_hunting
from feeders.opendss.text import newer
from feeders.opendss.text.syntax import defined

MAX_BUSES = 200_000

_USUAL_HZ = 60.0
_SOLVING = ("Solve", "Calcvoltagebases", "Allocateloads", "Capacity", "_solve")
_REDUCING = ("Reduce", "Remove")
# Beyond this, rounding in a branch's current amounts to watts, and soon to megawatts.
_MOST_SIEMENS = 2e8
_SMALL_IMPEDANCE = {
    "Line": "r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0 length=1 units=none",
    "Reactor": "r=0 x=1e-4",
    "Vsource": "r1=0 x1=1e-4 r0=0 x0=1e-4",
}


@dataclass
class Compiled:
    commands: list[str] = field(default_factory=list)
    origins: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    removed: set[str] = field(default_factory=set)  # disabled by Reduce or Remove


def compile_script(engine: DssExtensions, script: Script) -> Compiled:
    """Leave the engine holding the script's circuit."""
    compiler = _Compiler(engine, script)
    while not compiler.runs_through():
        pass
    return compiler.compiled


def crashed(engine: DssExtensions, script: Script, crash: EngineCrash) -> InputError:
    """The error for a crash at any time in reading this script."""
    position = diagnosis.crashing_command(engine, script.commands)
    if position is None:
        return InputError(f"{crash} in reading it", where=file_of(script.origins))
    head = position
    while head and script.commands[head].startswith(("~", "M ", "More ")):
        head -= 1
    cause = f"{crash} because of this command, as plain OpenDSS may; correct it or leave it out"
    return InputError(cause, defined(script.commands[head]), where=script.origins[position])


def file_of(origins: Sequence[str]) -> str:
    """The master file, where a script ends."""
    return origins[-1].rpartition(", line ")[0] or origins[-1] if origins else ""


class _Compiler:
    """Each pass that finds a further mend starts again, so that no solve was made without it."""

    def __init__(self, engine: DssExtensions, script: Script) -> None:
        self.engine, self.script = engine, script
        self.compiled = Compiled()
        self.frequency_hz = _USUAL_HZ
        self.raised: list[str] = []
        self.patient_from: int | None = None  # the solve that needs more control iterations
        self._places: list[int] = []  # of each compiled command, in the script

    def runs_through(self) -> bool:
        engine = self.engine
        engine.forget()
        self._write()
        refusal = self._run()
        if not engine.elements():
            raise self._refused(refusal or EngineError("the file defines no circuit", 0))
        if refusal and not self.compiled.commands[refusal.position or 0].startswith(_SOLVING):
            raise self._refused(refusal)
        if self._mends_frequency():
            return False
        if refusal is None:
            if len(engine.base_kv()) > MAX_BUSES:
                raise InputError(f"the feeder has more buses than the limit of {MAX_BUSES:,}")
            engine.start_from(self.compiled.commands)
        elif is_hunting(refusal) and self.patient_from is not None:
            cause = f"the intact feeder does not solve: {diagnosis.hunting(engine).cause}"
            raise InputError(cause, where=self.compiled.origins[refusal.position or 0])
        if self._mends_impedances():
            return False
        if refusal and is_hunting(refusal):
            self.patient_from = self._places[refusal.position or 0]
            return False
        if refusal:
            raise self._refused(refusal)
        engine.start_from(self.compiled.commands)
        return True

    def _write(self) -> None:
        script, compiled = self.script, Compiled()
        self.compiled, self._places = compiled, []

        def add(commands: Sequence[str], place: int) -> None:
            compiled.commands += commands
            compiled.origins += [script.origins[place]] * len(commands)
            self._places += [place] * len(commands)

        add(["Clear", f"Set DefaultBaseFrequency={self.frequency_hz:g}"], 0)
        raising = {
            name.lower(): edit(name, _SMALL_IMPEDANCE[class_of(name)]) for name in self.raised
        }
        due: list[str] = []
        for place, command in enumerate(script.commands):
            if command.startswith(_SOLVING):
                add(due, place)
                if self.patient_from is not None and place >= self.patient_from:
                    add([ITERATION_LIMITS], place)
            elif raising and (name := defined(command).lower()):
                name = "vsource.source" if name.startswith("circuit.") else name
                due += [raising[name]] if name in raising else []
            compiled.commands.append(command)
            compiled.origins.append(script.origins[place])
            self._places.append(place)
        add([*raising.values(), "MakeBusList"], -1)
        if self.frequency_hz != _USUAL_HZ:
            compiled.notes.append(f"The base frequency is {self.frequency_hz:g} Hz throughout.")
        if self.raised:
            finding = "An impedance at or near zero cannot be solved, and was raised to 0.0001 ohm"
            compiled.notes.append(f"{finding}: {listed(self.raised)}.")
        if self.patient_from is not None:
            where = script.origins[self.patient_from].rpartition("/")[2]
            compiled.notes.append(f"The controls were given more iterations than at {where}.")

    def _run(self) -> EngineError | None:
        commands, engine = self.compiled.commands, self.engine
        done = 0
        try:
            for place in [i for i, each in enumerate(commands) if each.startswith(_REDUCING)]:
                engine.run(commands[done:place])
                done, before = place, engine.elements()
                engine.run([commands[place]])
                after = engine.elements()
                self.compiled.removed |= {
                    n for n, on in after.items() if not on and before.get(n, True)
                }
                done = place + 1
            engine.run(commands[done:])
        except EngineError as error:
            if isinstance(error, EngineCrash) or error.position is None:
                raise
            return EngineError(error.message, done + error.position)
        return None

    def _refused(self, refusal: EngineError) -> InputError:
        cause = f"OpenDSS says: {refusal}"
        unknown = re.search(r'unknown parameter "([^"]+)"', cause.lower())
        if unknown and unknown[1] in newer.REFUSED:
            cause = (
                f"{unknown[1]} is a property of a newer OpenDSS than {self.engine.version()}, "
                "which reads the feeder for either engine"
            )
        return InputError(cause, where=self.compiled.origins[refusal.position or 0])

    def _mends_frequency(self) -> bool:
        """A source gives nothing at another frequency than its own."""
        solved = float(self.engine.option("frequency"))
        given = float(self.engine.ask(["Vsource.source"], "frequency")[0][0])
        if abs(solved - given) < 1e-3:
            return False
        if self.frequency_hz == _USUAL_HZ:
            self.frequency_hz = solved if given == _USUAL_HZ else given
            return True
        cause = (
            f"it runs at {given:g} Hz and the circuit is solved at {solved:g} Hz, so it gives no "
            f"voltage; write Set DefaultBaseFrequency={self.frequency_hz:g} before New Circuit, "
            "and no other frequency"
        )
        raise InputError(cause, "Vsource.source", where=file_of(self.script.origins))

    def _mends_impedances(self) -> bool:
        engine = self.engine
        elements = dict.fromkeys(engine.elements(), True)  # a disabled line may be a tie
        names, is_built = of_class(elements, *_SMALL_IMPEDANCE), True
        try:
            engine.build_admittances()
        except EngineCrash:
            raise
        except EngineError:
            is_built = False
        siemens = engine.largest_siemens(names)
        found = [] if is_built and np.isfinite(siemens).all() else self._without_impedance(elements)
        found += [name for name, size in zip(names, siemens, strict=True) if size > _MOST_SIEMENS]
        found = [name for name in dict.fromkeys(found) if name not in self.raised]
        self.raised += found
        return bool(found)

    def _without_impedance(self, elements: dict[str, bool]) -> list[str]:
        found = []
        for kind, keys in (
            ("Line", ("rmatrix", "xmatrix", "length")),
            ("Reactor", ("r", "x", "kv")),
            ("Vsource", ("r1", "x1", "basekv")),
        ):
            names = of_class(elements, kind)
            for name, (r, x, size) in zip(names, self.engine.ask(names, *keys), strict=True):
                if "nan" in r + x + size:
                    raise InputError("its impedance is not a finite number", name)
                if not float(size) or not any(numbers(r) + numbers(x)):
                    found.append(name)
        return found
