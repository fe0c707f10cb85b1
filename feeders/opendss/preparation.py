"""Compiles a script and mends what would keep its switches from being operated.

Every mend is an OpenDSS command, so a replayed step needs none of our code.
"""

import re
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from feeders.errors import EngineError, InputError
from feeders.opendss.dss_extensions import DssExtensions, Wiring
from feeders.opendss.engine import ask, is_yes, numbers
from feeders.opendss.script import Script

MAX_BUSES = 200_000
SOLVER_SETTINGS = "Set maxiterations=300 maxcontroliter=300 tolerance=1e-8"

_SWITCHING_DEVICES = ("SwtControl", "Fuse", "Recloser", "Relay")
_DUMMY_BUS = re.compile(r"(.+?)[_-]?open")


@dataclass
class Prepared:
    commands: list[str]
    notes: list[str]
    marked_switches: set[str] = field(default_factory=set)
    open_lines: set[str] = field(default_factory=set)
    device_ends: dict[str, set[int]] = field(default_factory=dict)  # on lines that are no switch


def of_class(elements: dict[str, bool], *classes: str) -> list[str]:
    """The enabled elements of the given OpenDSS classes."""
    return [name for name, on in elements.items() if on and name.partition(".")[0] in classes]


def operate(name: str, close: bool) -> list[str]:
    """Both terminals, because closing one leaves the other as it was."""
    return [f"{'Close' if close else 'Open'} {name} {end}" for end in (1, 2)]


def listed(names: Sequence[str], most: int = 6) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def prepare(engine: DssExtensions, script: Script) -> Prepared:
    """Leave the engine holding the mended circuit, unsolved."""
    mender = _Mender(engine, script)
    mender.find_ties()
    mender.set_voltage_bases(script.base_commands)
    mender.idle_storage()
    mender.do([SOLVER_SETTINGS])
    return mender.prepared


class _Mender:
    def __init__(self, engine: DssExtensions, script: Script) -> None:
        self.engine = engine
        self.prepared = Prepared([], list(script.notes))
        self._compile(script, 60.0)
        frequency = float(ask(engine, ["Vsource.source"], "frequency")[0][0])
        if frequency != float(engine.run(["Get basefrequency"])[0]):
            self._compile(script, frequency)
            self.prepared.notes.append(f"The base frequency is the source's, {frequency:g} Hz.")
        self.elements = engine.elements()
        for name in self.elements:
            if re.search(r"[.\s,=]", name.partition(".")[2]):
                cause = "OpenDSS cannot edit an element with a dot or a space in its name"
                raise InputError(f"{cause}; rename it", name)
        self._has_bases = bool(script.base_commands) or any(
            each.lower().startswith("set voltagebases") for each in script.commands
        )

    def do(self, commands: list[str]) -> None:
        self.engine.run(commands)
        self.prepared.commands += commands

    def note(self, sentence: str, names: Sequence[str]) -> None:
        if names:
            self.prepared.notes.append(f"{sentence}: {listed(names)}.")

    def _compile(self, script: Script, frequency: float) -> None:
        opening = ["Clear", f"Set DefaultBaseFrequency={frequency:g}"]
        self.prepared.commands = []
        try:
            self.do([*opening, *script.commands, "MakeBusList"])
        except EngineError as error:
            if error.position is None:
                raise
            origin = script.origins[min(error.position - len(opening), len(script.origins) - 1)]
            raise InputError(f"OpenDSS says: {error}", where=origin) from None
        if len(self.engine.base_kv()) > MAX_BUSES:
            raise InputError(f"the feeder has more buses than the limit of {MAX_BUSES:,}")

    def find_ties(self) -> None:
        self._enable_ties()
        lines = of_class(self.elements, "Line")
        self._give_impedance(lines)
        flags = ask(self.engine, lines, "switch")
        marked = {name for name, (flag,) in zip(lines, flags, strict=True) if is_yes(flag)}
        self.prepared.marked_switches |= marked
        self._read_switching_devices(set(lines))
        self._join_dummy_buses(lines)
        self._read_open_terminals()
        opened = sorted(self.prepared.open_lines)
        self.do([command for name in opened for command in operate(name, close=False)])

    def _enable_ties(self) -> None:
        """A disabled line is a tie if something else stands at each node of both its ends."""
        disabled = [name for name, on in self.elements.items() if not on]
        lines = [name for name in disabled if name.startswith("Line.")]
        nodes = {
            name: [node for end in ends for node in _phase_nodes(end, int(phases))]
            for name, (phases, *ends) in zip(
                lines, ask(self.engine, lines, "phases", "bus1", "bus2"), strict=True
            )
        }
        uses = Counter([*self.engine.nodes(), *(n for each in nodes.values() for n in each)])
        ties = [name for name in lines if all(uses[node] > 1 for node in nodes[name])]
        self.do([f"Edit {name} enabled=yes" for name in ties])
        self.elements |= dict.fromkeys(ties, True)
        self.prepared.open_lines.update(ties)
        self.note(
            "Disabled lines that end at a node with nothing on it stay out",
            sorted(set(lines) - set(ties)),
        )
        self.note("Disabled, and left out of service", sorted(set(disabled) - set(lines)))

    def _give_impedance(self, lines: list[str]) -> None:
        try:
            self.engine.build_admittances()
        except EngineError as error:
            answers = ask(self.engine, lines, "length", "rmatrix", "xmatrix")
            for name, figures in zip(lines, answers, strict=True):
                if "nan" in "".join(figures):
                    raise InputError("its impedance is not a finite number", name) from None
            bare = [
                name
                for name, (length, r, x) in zip(lines, answers, strict=True)
                if not float(length) or not any(numbers(r) + numbers(x))
            ]
            if not bare:
                raise InputError(f"OpenDSS says: {error}") from None
            tiny = "r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0 length=1 units=none"
            self.do([f"Edit {name} {tiny}" for name in bare])
            self.note("Zero impedance cannot be solved, and was raised to 0.0001 ohm", bare)

    def _read_switching_devices(self, lines: set[str]) -> None:
        devices = of_class(self.elements, *_SWITCHING_DEVICES)
        answers = ask(self.engine, devices, "switchedobj", "switchedterm", "state", "action")
        plain = lines - self.prepared.marked_switches
        for device, (target, end, *states) in zip(devices, answers, strict=True):
            line = "Line." + target.removeprefix("line.")
            if line in plain:
                self.prepared.device_ends.setdefault(line, set()).add(int(end) - 1)
            if line in lines:
                self.prepared.marked_switches.add(line)
                if device.startswith("SwtControl.") and any("open" in each for each in states):
                    self.prepared.open_lines.add(line)
        self.note("These devices mark switches, and do not trip in the replay", devices)

    def _join_dummy_buses(self, lines: list[str]) -> None:
        """A tie may end at a bus such as `300_open`, beside the bus that it stands for."""
        buses = self.engine.base_kv()
        real = {b: m[1] for b in buses if (m := _DUMMY_BUS.fullmatch(b)) and m[1] in buses}
        if not real:
            return
        wired = [name for name, on in self.elements.items() if on and is_power_element(name)]
        uses = Counter(bus for each in self.engine.wiring(wired) for bus in set(each.buses))
        joined = []
        for name, ends in zip(lines, ask(self.engine, lines, "bus1", "bus2"), strict=True):
            parts = [end.partition(".") for end in ends]
            for index, (bus, dot, nodes) in enumerate(parts):
                if bus in real and uses[bus] == 1 and real[bus] != parts[1 - index][0]:
                    self.do([f"Edit {name} bus{index + 1}={real[bus]}{dot}{nodes}"])
                    self.prepared.open_lines.add(name)
                    joined.append(f"{name} ({bus} to {real[bus]})")
        self.note("Ties that ended at a dummy bus now end at the real one, open", joined)

    def _read_open_terminals(self) -> None:
        wired = [name for name, on in self.elements.items() if on and is_power_element(name)]
        out_of_service = []
        for name, phases in zip(wired, self.engine.open_phases(wired), strict=True):
            if any(phases) and not all(phases):
                raise InputError("a switch with only some phases open cannot be modelled", name)
            if any(phases) and name.startswith("Line."):
                self.prepared.open_lines.add(name)
            elif any(phases):
                out_of_service.append(name)
        devices = of_class(self.elements, *_SWITCHING_DEVICES)
        self.do([f"Edit {name} enabled=no" for name in out_of_service + devices])
        self.elements |= dict.fromkeys(out_of_service + devices, False)
        self.note("Open, and left out of service", out_of_service)

    def set_voltage_bases(self, own_commands: list[str]) -> None:
        self.do(["MakeBusList", "CalcVoltageBases", *own_commands])
        found, rated = self.engine.base_kv(), self._rated_kv()
        # With no bases of its own, a 13.2 kV feeder would get OpenDSS's 12.47 kV.
        fixes, odd, most_ratio = {}, [], 1.25 if self._has_bases else 1.001
        for bus, kv in found.items():
            wanted = rated.get(bus, kv or 1.0)
            if not 1 / most_ratio < kv / wanted < most_ratio:
                fixes[bus] = wanted
            elif abs(kv / wanted - 1) > 0.04:
                odd.append(bus)
        self.note("The file's voltage base is kept, but is over 4% off the winding's rating", odd)
        self.do([f'SetkVBase bus="{bus}" kVLN={kv:.10g}' for bus, kv in fixes.items()])
        self.note("Missing or unfitting voltage bases follow the windings' ratings", list(fixes))

    def _rated_kv(self) -> dict[str, float]:
        """Each bus's line-to-neutral voltage, as the sources and windings imply it."""
        rated: dict[str, float] = {}
        for kind, key in (("Vsource", "basekv"), ("Transformer", "kvs"), ("AutoTrans", "kvs")):
            names = of_class(self.elements, kind)
            for wiring, (kvs,) in zip(
                self.engine.wiring(names), ask(self.engine, names, key), strict=True
            ):
                for end, kv in enumerate(numbers(kvs)):
                    rated.setdefault(wiring.buses[end], kv / _line_to_line(wiring, end))
        neighbours: dict[str, list[str]] = {}
        for wiring in self.engine.wiring(of_class(self.elements, "Line", "Reactor", "Capacitor")):
            neighbours.setdefault(wiring.buses[0], []).append(wiring.buses[-1])
            neighbours.setdefault(wiring.buses[-1], []).append(wiring.buses[0])
        queue = deque(rated)
        while queue:
            bus = queue.popleft()
            for other in neighbours.get(bus, ()):
                if other not in rated:
                    rated[other] = rated[bus]
                    queue.append(other)
        return rated

    def idle_storage(self) -> None:
        storage = of_class(self.elements, "Storage")
        controls = of_class(self.elements, "StorageController")
        self.do([f"Edit {name} enabled=no" for name in controls])
        self.do([f"Edit {name} dispmode=external state=idling" for name in storage])
        self.note("Storage stays idle", storage)


def is_power_element(name: str) -> bool:
    """False for meters and controls, which carry no current."""
    kind = name.partition(".")[0]
    passive = ("Monitor", "EnergyMeter", "Sensor", "FMonitor", "GenDispatcher")
    return kind not in (*passive, *_SWITCHING_DEVICES) and "Control" not in kind


def _line_to_line(wiring: Wiring, end: int) -> float:
    """√3 where a terminal is rated between lines, else 1."""
    width = len(wiring.node_numbers) // len(wiring.buses)
    on_phases = sum(1 <= n <= 3 for n in wiring.node_numbers[end * width : (end + 1) * width])
    return 3**0.5 if wiring.phases > 1 or on_phases > 1 else 1.0


def _phase_nodes(end: str, phases: int) -> list[str]:
    bus, *given = end.split(".")
    return [f"{bus}.{given[i] if i < len(given) else i + 1}" for i in range(phases)]
