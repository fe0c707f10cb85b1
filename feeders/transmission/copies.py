"""Copies of a feeder under other names and at another size, so that many fit into one circuit.

OpenDSS writes the compiled feeder out again with every property named, which makes the renaming
independent of how its author wrote it.
"""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from feeders.errors import InputError, listed
from feeders.network.network import Network
from feeders.opendss.circuit import Circuit
from feeders.opendss.classes import of_class
from feeders.opendss.commands import operate
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.engine import numbers
from feeders.opendss.reading.loading import load_circuit
from feeders.opendss.script import Script

_COPIED = frozenset(
    "wiredata cndata tsdata linespacing linegeometry linecode xfmrcode xycurve line reactor "
    "transformer autotrans capacitor load generator pvsystem regcontrol capcontrol".split()
)
_NAMING = frozenset(
    "bus bus1 bus2 buses vbus linecode xfmrcode geometry spacing wire wires cncable cncables "
    "tscable tscables transformer capacitor element effcurve p-tcurve rcurve lcurve bank".split()
)
_IN_TIME = frozenset(
    "like daily yearly duty growth spectrum tdaily tyearly tduty cvrcurve controlsignal".split()
)
_OBJECT = re.compile(r'(?:New|Edit) "(\w+)\.([^"]+)"(.*)')
_PROPERTY = re.compile(r"""([^\s=]+)=("[^"]*"|'[^']*'|\[[^\]]*\]|\([^)]*\)|\S*)""")
# The power of the scale by which each property grows.
_SCALED = {
    "Vsource": {"r1": -1, "x1": -1, "r0": -1, "x0": -1},
    "Line": {"length": -1, "normamps": 1, "emergamps": 1},
    "Reactor": {"r": -1, "x": -1, "normamps": 1, "emergamps": 1},
    "Transformer": {"kvas": 1, "normhkva": 1, "emerghkva": 1},
    "AutoTrans": {"kvas": 1, "normhkva": 1, "emerghkva": 1},
    "Capacitor": {"kvar": 1},
    "Generator": {"kw": 1, "kvar": 1, "kva": 1, "maxkvar": 1, "minkvar": 1},
    "PVSystem": {"kva": 1, "pmpp": 1, "kvarmax": 1, "kvarmaxabs": 1},
    "RegControl": {"ctprim": 1},
}
_FAITHFUL = 1e-4


@dataclass(frozen=True, eq=False)
class Copy:
    circuit: Circuit  # on its own source
    definitions: list[str]  # the same elements without that source, for a larger circuit


def renamed(name: str, prefix: str) -> str:
    """`Load.s1` as `Load.prefix_s1`, and a bare name likewise."""
    kind, dot, own = name.partition(".")
    return f"{kind}.{prefix}_{own}" if dot else f"{prefix}_{name}"


class Original:
    """A feeder, read once for all its copies."""

    def __init__(self, script: Script) -> None:
        self.circuit = load_circuit(script)
        network = self.circuit.network
        if len(network.sources) != 1 or len(network.sources[0].terminals[0]) != 3:
            raise InputError("a feeder needs exactly one three-phase source to join a grid")
        self.load_kw = sum(load.kw for load in network.loads)
        if not self.load_kw > 0:
            raise InputError("the feeder has no load")
        partly_open = (each for each in network.branches if each.open_conductors)
        if odd := next((each.name for each in (*network.unmodelled, *partly_open)), None):
            raise InputError("a feeder with this element cannot join a grid", odd)
        if network.power_scale != 1:
            raise InputError("a positive-sequence circuit cannot join a grid")
        with closing(DssExtensions()) as engine:
            engine.start_from(self.circuit.commands)
            objects = _OBJECT.findall(re.sub(r"\s*\n\s*~", "", engine.written()))
            self._objects = [e for e in objects if f"{e[0]}.{e[1]}" not in network.out_of_service]
            options = ("basefrequency", "earthmodel", "genmult")
            frequency, self._earth, multiplier = map(engine.option, options)
            ((source_pu,),) = engine.ask([network.sources[0].name], "pu")
            elements = engine.elements()
            self._figures = {
                name: dict(zip(powers, map(numbers, answers), strict=True))
                for kind, powers in _SCALED.items()
                for names in [of_class(elements, kind)]
                for name, answers in zip(names, engine.ask(names, *powers), strict=True)
            }
        if float(multiplier) != 1:
            raise InputError("a feeder that sets GenMult cannot join a grid; scale each kW instead")
        self.frequency_hz, self.source_pu = float(frequency), float(source_pu)
        self.notes = list(self.circuit.notes)
        if left_out := [*of_class(elements, "Storage"), *self.circuit.inverter_controls]:
            self.notes.append(f"Left out of the joint circuit: {listed(left_out)}.")

    def copy(self, prefix: str, scale: float, source_pu: float) -> Copy:
        network, source = self.circuit.network, self.circuit.network.sources[0].name
        commands = [*self._renamed(prefix), *self._resized(prefix, scale)]
        own_source = [each for each in commands if each.startswith(f"Edit {source} ")]
        own_source.append(f"Edit {source} pu={source_pu:.10g}")
        definitions = [f"Set earthmodel={self._earth}"]
        definitions += [each for each in commands if each not in own_source]
        for switch in network.switches:
            if not switch.normally_closed:
                definitions += operate(renamed(switch.name, prefix), close=False)
        opening = [f"Set DefaultBaseFrequency={self.frequency_hz:g}", f"New Circuit.{prefix}"]
        commands = [*opening, *own_source, *definitions, "MakeBusList"]
        commands += [
            f'SetkVBase bus="{prefix}_{bus.name}" kVLN={bus.base_kv:.10g}' for bus in network.buses
        ]
        script = Script(commands, [f"the copy {prefix}"] * len(commands))
        circuit = load_circuit(script, [renamed(each.name, prefix) for each in network.switches])
        if scale == 1:
            self._require_same(circuit.network, prefix)
        return Copy(replace(circuit, notes=()), definitions)

    def _renamed(self, prefix: str) -> Iterator[str]:
        for kind, name, rest in self._objects:
            words = [
                f"{key}={_renamed_value(key.lower(), value, prefix)}"
                for key, value in _PROPERTY.findall(rest)
                if key.lower() not in _IN_TIME
            ]
            if kind == "Vsource":
                yield " ".join([f"Edit {kind}.{name} bus1={prefix}_sourcebus", *words])
            elif kind.lower() in _COPIED:
                yield " ".join([f'New "{kind}.{prefix}_{name}"', *words])

    def _resized(self, prefix: str, scale: float) -> Iterator[str]:
        """As if `scale` such feeders ran side by side, except for the lines' charging."""
        for load in self.circuit.network.loads:
            if scale * load.multiplier != 1:
                power = f"kw={load.kw * scale:.10g} kvar={load.kvar * scale:.10g}"
                yield f"Edit {renamed(load.name, prefix)} {power}"
        for name, figures in self._figures.items() if scale != 1 else ():
            kind = name.partition(".")[0]
            words = [
                f"{key}=[{' '.join(f'{each * scale ** _SCALED[kind][key]:.10g}' for each in old)}]"
                for key, old in figures.items()
            ]
            yield " ".join([f"Edit {name if kind == 'Vsource' else renamed(name, prefix)}", *words])

    def _require_same(self, copy: Network, prefix: str) -> None:
        """OpenDSS's writer is known to lose a property now and then."""
        given = self.circuit.network
        copied = {each.name: each for each in copy.elements}
        for old in (*given.branches, *given.loads, *given.capacitors):
            new = copied.get(renamed(old.name, prefix))
            is_same = new is not None and new.terminals == old.terminals
            for key in ("admittance_s", "kw", "kvar", "leg_kv") if is_same else ():
                one, other = np.asarray(getattr(old, key, 0)), getattr(new, key, 0)
                is_same &= bool(np.abs(one - other).max() <= _FAITHFUL * np.abs(one).max())
            if not is_same:
                raise InputError("OpenDSS does not write this element out as it read it", old.name)


def _renamed_value(key: str, value: str, prefix: str) -> str:
    if key not in _NAMING:
        return value
    names = [each for each in re.split(r"""[\s,"']+""", _unbracketed(value)) if each]
    names = [renamed(each, prefix) if key == "element" else f"{prefix}_{each}" for each in names]
    return f"[{' '.join(names)}]" if len(names) > 1 or value.startswith("[") else "".join(names)


def _unbracketed(value: str) -> str:
    return value[1:-1] if value.startswith(("[", "(")) else value
