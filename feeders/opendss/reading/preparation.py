"""Solves a feeder as it is, mends what would keep its switches from being operated, and checks
that the mends have left its state alone.

Every mend is an OpenDSS command, so a replayed step needs none of our code.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from feeders.errors import listed
from feeders.network.protection import Protector
from feeders.opendss import classes
from feeders.opendss.classes import class_of, of_class
from feeders.opendss.commands import disable, edit, operate, quoted
from feeders.opendss.dss_extensions import DssExtensions, Wiring
from feeders.opendss.engine import OpenConductors, is_yes, numbers
from feeders.opendss.reading.compiling import compile_script
from feeders.opendss.reading.protection import UNSET_AMPS, read_protectors
from feeders.opendss.reading.voltage_bases import voltage_bases
from feeders.opendss.script import Script
from feeders.opendss.solving import COLD_START, ITERATION_LIMITS, Solution, attempt, solve_from

_DUMMY_BUS = re.compile(r"(.+?)[_-]?open")
_REBUILD = "BuildY"  # after CalcVoltageBases the system's matrix can lag behind its elements
_PICKUPS = {"Fuse": "ratedcurrent", "Recloser": "phasetrip", "Relay": "phasetrip"}
_SAME_WITHIN = 5  # times the file's own tolerance, which is on one iteration's change


@dataclass
class Prepared:
    commands: list[str]
    notes: list[str]
    origins: list[str] = field(default_factory=list)  # of the first commands, the script's own
    solution: Solution = field(default=Solution("", ()))
    marked_switches: set[str] = field(default_factory=set)
    open_lines: set[str] = field(default_factory=set)
    blown_lines: set[str] = field(default_factory=set)
    locked_lines: set[str] = field(default_factory=set)
    protectors: list[Protector] = field(default_factory=list)
    device_ends: dict[str, set[int]] = field(default_factory=dict)  # on lines that are no switch
    voltages_pu: dict[str, float] = field(default_factory=dict)
    wiring: dict[str, Wiring] = field(default_factory=dict)  # of each enabled power element


def prepare(engine: DssExtensions, script: Script, power_factor: float | None = None) -> Prepared:
    """Leave the engine holding the mended circuit, solved if it can be."""
    mender = _Mender(engine, script)
    as_it_is = mender.solve_as_it_is()
    mender.find_ties()
    mender.hold_settled_controls()
    mender.set_voltage_bases(as_it_is)
    if script.additions:
        mender.add(script.additions(engine))
    mender.solve([])
    mender.compare(as_it_is)
    # These are meant to change the state.
    if changes := mender.idle_storage() + mender.power_factor(power_factor):
        mender.solve(changes)
    return mender.prepared


class _Mender:
    def __init__(self, engine: DssExtensions, script: Script) -> None:
        self.engine, self.script = engine, script
        compiled = compile_script(engine, script)
        self.prepared = Prepared(compiled.commands, script.notes + compiled.notes, compiled.origins)
        self.elements = {n: on for n, on in engine.elements().items() if n not in compiled.removed}
        self.devices = of_class(self.elements, *classes.SWITCHING_DEVICES)
        self.as_it_is: tuple[str, ...] = ()  # the commands up to the first solve of ours
        self.base_kv: dict[str, float] = {}
        self.opened_by_command = set(script.opened)
        self.own_tolerance = float(engine.option("tolerance"))

    def do(self, commands: list[str]) -> None:
        self.engine.run(commands)
        self.prepared.commands += commands

    def add(self, commands: list[str]) -> None:
        self.do([*commands, "MakeBusList"])
        new = {n: on for n, on in self.engine.elements().items() if on and n not in self.elements}
        self.elements |= new
        self.prepared.open_lines.update(of_class(new, "Line"))
        self._read_wiring(list(new))

    def note(self, sentence: str, names: Sequence[str]) -> None:
        if names:
            self.prepared.notes.append(f"{sentence}: {listed(names)}.")

    def _has(self, *starts: str) -> bool:
        return any(each.startswith(starts) for each in self.script.commands)

    def _read_wiring(self, names: list[str]) -> None:
        self.prepared.wiring.update(zip(names, self.engine.wiring(names), strict=True))

    def _voltages_kv(self) -> dict[str, float]:
        kv = np.abs(self.engine.voltages()) / 1000
        return dict(zip(self.engine.nodes(), kv.tolist(), strict=True))

    def solve_as_it_is(self) -> dict[str, float]:
        """Each node's voltage in plain OpenDSS. This also lets the file's controls act."""
        unset = [
            name
            for kind, key in _PICKUPS.items()
            for names in [of_class(self.elements, kind)]
            for name, (amps,) in zip(names, self.engine.ask(names, key), strict=True)
            if float(amps) == UNSET_AMPS
        ]
        self.do(disable(unset))
        # OpenDSS reports a current in such a device even when it is open.
        devices = of_class(self.elements, "Load", "Generator", "PVSystem", "Storage")
        cut = [
            name for name, (phases,) in self.engine.open_conductors(devices).items() if all(phases)
        ]
        self.do(disable(cut))
        self.elements |= dict.fromkeys(cut, False)
        if not self._has("Calcvoltagebases", "Setkvbase", "SetkVBase"):
            self.do(["CalcVoltageBases", _REBUILD])
        self.do([ITERATION_LIMITS])
        for settings in ((), (_REBUILD, COLD_START)):
            self.engine.start_from(self.prepared.commands)
            solution = attempt(self.engine, *settings)
            if not solution.failure:
                self.prepared.commands += solution.commands
                self.as_it_is = tuple(self.prepared.commands)
                return self._voltages_kv()
            if not settings:
                finding = "As it stands, the file has no solution in plain OpenDSS"
                self.prepared.notes.append(f"{finding}: {solution.failure}.")
        self.engine.start_from(self.prepared.commands)
        return {}

    def solve(self, changes: list[str]) -> None:
        prepared = self.prepared
        prepared.commands += [*changes, _REBUILD]
        prepared.solution = solve_from(self.engine, prepared.commands, [])
        prepared.voltages_pu = {}
        if not prepared.solution.failure:
            prepared.commands += prepared.solution.commands
            prepared.voltages_pu = self._in_pu(self._voltages_kv())

    def _in_pu(self, node_kv: dict[str, float]) -> dict[str, float]:
        bases = self.base_kv
        return {
            n: kv / bases[bus]
            for n, kv in node_kv.items()
            if (bus := n.rpartition(".")[0]) in bases
        }

    def compare(self, as_it_is_kv: dict[str, float]) -> None:
        if not (difference := self._difference(as_it_is_kv)):
            return
        # From a warm start, a generator can hold up an island that no source feeds.
        self.engine.start_from(self.as_it_is)
        alike = attempt(self.engine, *self.prepared.solution.commands[:-1])
        is_explained = not alike.failure and not self._difference(self._voltages_kv())
        self.engine.start_from(self.prepared.commands)
        why = "which no listed mend explains"
        why = "since it is solved from a cold start, and more tightly" if is_explained else why
        finding = f"The intact state differs from plain OpenDSS's, {why}"
        self.prepared.notes.append(f"{finding}: {difference}.")

    def _difference(self, node_kv: dict[str, float]) -> str:
        before, after = self._in_pu(node_kv), self.prepared.voltages_pu
        most = _SAME_WITHIN * max(self.own_tolerance, 1e-4)
        gaps = {n: gap for n, pu in before.items() if (gap := abs(after.get(n, pu) - pu)) > most}
        if not gaps:
            return ""
        worst = max(gaps, key=gaps.__getitem__)
        return (
            f"at {len(gaps):,} of {len(before):,} nodes, and most at {worst}, with "
            f"{after[worst]:.4f} against {before[worst]:.4f} pu"
        )

    def find_ties(self) -> None:
        self._enable_ties()
        lines = of_class(self.elements, "Line")
        flags = self.engine.ask(lines, "switch")
        marked = {name for name, (flag,) in zip(lines, flags, strict=True) if is_yes(flag)}
        self.prepared.marked_switches |= marked
        self._read_wiring(classes.power_elements(self.elements))
        self._join_dummy_buses(lines)
        opened = self.engine.open_conductors(list(self.prepared.wiring))
        self.prepared.open_lines.update(
            name for name in opened if name.startswith("Line.") and self._is_open(name, opened)
        )
        self._read_switching_devices(opened)
        self._turn_off_open_banks(opened)

    def _is_open(self, line: str, opened: OpenConductors) -> bool:
        """A neutral may stay closed."""
        nodes = self.prepared.wiring[line].terminals[0]
        is_open = [any(ends) for ends in zip(*opened[line], strict=True)]
        return all(
            [each for each, n in zip(is_open, nodes, strict=False) if 1 <= n <= 3] or is_open
        )

    def _enable_ties(self) -> None:
        """A disabled line is a tie if something else stands at both ends of a conductor."""
        disabled = [name for name, on in self.elements.items() if not on]
        lines = [name for name in disabled if name.startswith("Line.")]
        ties = {
            name: list(zip(*(_phase_nodes(end, int(phases)) for end in ends), strict=True))
            for name, (phases, *ends) in zip(
                lines, self.engine.ask(lines, "phases", "bus1", "bus2"), strict=True
            )
        }
        uses = Counter(self.engine.nodes() if ties else ())
        uses.update(node for pairs in ties.values() for pair in pairs for node in pair)
        while loose := [
            name for name, pairs in ties.items() if not any(uses[a] > 1 < uses[b] for a, b in pairs)
        ]:
            uses.subtract(node for name in loose for pair in ties.pop(name) for node in pair)
        for name in ties:
            self.do([edit(name, "enabled=yes"), *operate(name, close=False)])
        self.do(["MakeBusList"] if ties else [])
        self.elements |= dict.fromkeys(ties, True)
        self.opened_by_command.update(map(str.lower, ties))
        self.note(
            "Disabled lines that end at a node with nothing on it stay out",
            sorted(set(lines) - set(ties)),
        )
        self.note("Disabled, and left out of service", sorted(set(disabled) - set(lines)))

    def _join_dummy_buses(self, lines: list[str]) -> None:
        """A tie may end at a bus such as `300_open`, beside the bus that it stands for."""
        wiring = self.prepared.wiring
        uses = Counter(bus for each in wiring.values() for bus in set(each.buses))
        real = {
            bus: match[1]
            for bus, count in uses.items()
            if count == 1 and (match := _DUMMY_BUS.fullmatch(bus)) and match[1] in uses
        }
        joined = {}
        for name in lines if real else ():
            buses = wiring[name].buses
            for end, bus in enumerate(buses):
                if bus in real and real[bus] != buses[1 - end]:
                    place = ".".join([real[bus], *map(str, wiring[name].terminals[end])])
                    self.do([edit(name, f"bus{end + 1}={quoted(place)}")])
                    self.do([f"Open {quoted(name)} {end + 1}"])
                    joined[name] = f"{name} ({bus} to {real[bus]})"
        self.opened_by_command.update(map(str.lower, joined))
        if joined:
            self.do(["MakeBusList"])
            self._read_wiring(list(joined))
        self.note(
            "Ties that ended at a dummy bus now end at the real one, open", [*joined.values()]
        )

    def _read_switching_devices(self, opened: OpenConductors) -> None:
        """Their lines keep the state that the script has left, in either engine."""
        prepared, devices = self.prepared, self.devices
        names = {name.lower(): name for name in prepared.wiring} if devices else {}
        plain = set(prepared.wiring) - prepared.marked_switches
        targets, conflicts, tripped = {}, [], []
        for device, (written, terminal) in zip(
            devices, self.engine.ask(devices, "switchedobj", "switchedterm"), strict=True
        ):
            if (target := names.get(written)) is None:
                continue
            end = int(terminal) - 1
            phases = targets[target, end] = opened[target][end] if target in opened else []
            if target.startswith("Line."):
                prepared.marked_switches.add(target)
                if target in plain:
                    prepared.device_ends.setdefault(target, set()).add(end)
            if class_of(device) == "SwtControl" and is_yes(self.engine.ask([device], "lock")[0][0]):
                prepared.locked_lines.add(target)
            if any(phases) and written in self.opened_by_command:
                continue
            if class_of(device) == "SwtControl":
                if self.script.told_to_open.get(device.lower(), False) != any(phases):
                    state = "open" if any(phases) else "closed"
                    conflicts.append(f"{device} ({target} is {state})")
            elif class_of(device) == "Fuse" and any(phases) and target in prepared.open_lines:
                prepared.blown_lines.add(target)
            elif any(phases):
                tripped.append(f"{target} (by {device})")
        prepared.protectors += read_protectors(self.engine, devices, prepared.wiring)
        self.do(disable(devices))
        self.elements |= dict.fromkeys(devices, False)
        for (target, end), phases in targets.items():
            place = f"{quoted(target)} {end + 1}"
            self.do(
                [f"Close {place}", *(f"Open {place} {p + 1}" for p, on in enumerate(phases) if on)]
            )
        self.note("These devices mark switches, and do not trip in the replay", devices)
        self.note("Open at a protective device", tripped)
        self.note(
            "The State or Action of these controls conflicts with their Normal or with a later "
            "command, and EPRI's own OpenDSS may set the line the other way",
            conflicts,
        )

    def _turn_off_open_banks(self, opened: OpenConductors) -> None:
        """A capacitor with an open terminal is a bank that is off, and that a plan can turn on."""
        controls = of_class(self.elements, "CapControl")
        controlled = {f"Capacitor.{name}" for (name,) in self.engine.ask(controls, "capacitor")}
        for name in of_class({name: name not in controlled for name in opened}, "Capacitor"):
            if len(set(self.prepared.wiring[name].buses)) == 1 and all(opened[name][0]):
                off = " ".join("0" * len(numbers(self.engine.ask([name], "states")[0][0])))
                self.do([f"Close {quoted(name)} 1", edit(name, f"states=[{off}]")])

    def hold_settled_controls(self) -> None:
        """Write the taps down, for an engine or a copy in which the script settles otherwise."""
        controls = of_class(dict.fromkeys(self.elements, True), "RegControl")
        names = (f"Transformer.{name}" for (name,) in self.engine.ask(controls, "transformer"))
        units = [name for name in dict.fromkeys(names) if self.elements.get(name)]
        for name, (taps,) in zip(units, self.engine.ask(units, "taps"), strict=True):
            self.do([edit(name, f"taps=[{' '.join(f'{each:.12g}' for each in numbers(taps))}]")])

    def set_voltage_bases(self, node_kv: dict[str, float]) -> None:
        bus_kv: dict[str, float] = {}
        for node, kv in node_kv.items():
            if kv > bus_kv.get(bus := node.rpartition(".")[0], 1e-2):
                bus_kv[bus] = kv
        has_list = self._has("Set voltagebases", "Setkvbase", "SetkVBase")
        bases = voltage_bases(self.engine, self.prepared.wiring, bus_kv, has_list)
        self.base_kv = bases.kv
        wrong = bases.missing + bases.unfitting
        self.do([f'SetkVBase bus="{bus}" kVLN={bases.kv[bus]:.12g}' for bus in wrong])
        self.note(
            "The file's voltage base is kept, but is over 4% off the winding's rating", bases.odd
        )
        self.note(
            "Missing or unfitting voltage bases follow the windings' ratings", bases.unfitting
        )

    def idle_storage(self) -> list[str]:
        storage = of_class(self.elements, "Storage")
        idle = "dispmode=external state=idling"
        if self.script.counts_energy:
            self.note("Storage follows the plan alone, and has no idling loss", storage)
            idle = f"controlmode=gfl %idlingkw=0 kvar=0 {idle}"
        else:
            self.note("Storage stays idle", storage)
        idling = [edit(name, idle) for name in storage]
        return disable(of_class(self.elements, "StorageController")) + idling

    def power_factor(self, value: float | None) -> list[str]:
        """Both powers are written, for `pf` alone is ignored by one load and moves another's kW."""
        if value is None:
            return []
        if self.prepared.solution.failure:
            self.engine.start_from(self.prepared.commands)
        loads, ratio = of_class(self.elements, "Load"), math.tan(math.acos(value))
        return [
            edit(name, f"kw={float(kw):.12g} kvar={float(kw) * ratio:.12g}")
            for name, (kw,) in zip(loads, self.engine.ask(loads, "kw"), strict=True)
        ]


def _phase_nodes(end: str, phases: int) -> list[str]:
    bus, *given = end.split(".")
    return [f"{bus}.{given[i] if i < len(given) else i + 1}" for i in range(phases)]
