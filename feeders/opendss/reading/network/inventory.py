"""What a compiled circuit holds: its buses, and where each element in service is connected."""

import re
from collections.abc import Collection, Iterator
from typing import TypedDict

from feeders.errors import InputError
from feeders.network.elements import (
    GROUND,
    Bus,
)
from feeders.opendss.classes import TRANSFORMERS, class_of, power_elements
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.reading.preparation import Prepared

BRANCHES = ("Line", *TRANSFORMERS, "Reactor", "Capacitor")
_MODELLED = (*BRANCHES, "Vsource", "Load", "Generator", "PVSystem", "Storage")
_NOT_FINITE = re.compile(r"(^|[\[ ])[+-]?(nan|inf)([, \]]|$)")


class Placed(TypedDict):
    name: str
    buses: tuple[int, ...]
    terminals: tuple[tuple[int, ...], ...]


class Connected(Placed):
    legs: tuple[tuple[int, int], ...]
    leg_kv: float


class Inventory:
    def __init__(
        self,
        engine: DssExtensions,
        prepared: Prepared,
        positions: dict[str, tuple[float, float]],
        extra_switches: Collection[str],
    ) -> None:
        self.engine, self.prepared, self.scale = engine, prepared, engine.power_scale()
        # Sorted, so that nothing depends on the order in which an engine lists them.
        bases = sorted(engine.base_kv().items())
        self.buses = tuple(Bus(name, kv, positions.get(name)) for name, kv in bases)
        self.bus_index = {bus.name: index for index, bus in enumerate(self.buses)}
        self.node_index = {name: index for index, name in enumerate(sorted(engine.nodes()))}
        elements = engine.elements()
        wired = power_elements(elements)
        self.wiring = prepared.wiring or dict(zip(wired, engine.wiring(wired), strict=True))
        self.by_class: dict[str, list[str]] = {}
        for name in (name for name, on in elements.items() if on):
            self.by_class.setdefault(class_of(name), []).append(name)

        self.opened = engine.open_conductors(wired)
        blown = prepared.blown_lines - set(extra_switches)
        self.ties = sorted(prepared.open_lines - blown)
        self.out_of_service = dict.fromkeys(sorted(blown), "its fuse is blown")
        self.out_of_service |= {name: "it is open" for name in self.opened if self._is_cut(name)}
        self.wired = [name for name in wired if name not in self.out_of_service]
        self.unmodelled = [
            name
            for name in self.wired
            if class_of(name) not in _MODELLED
            or (class_of(name) == "Vsource" and not self.is_shunt(name))
        ]

    def _is_cut(self, name: str) -> bool:
        """Whether an element with an open conductor, and which is no line, is out of service."""
        ends = self.opened[name]
        if name.startswith("Line."):
            return False
        if not self.is_shunt(name):
            return sum(not all(phases) for phases in ends) < 2
        if name.startswith("Capacitor."):  # a control opens the bank that it turns off
            return not all(ends[0])
        return any(map(all, ends))

    def _names(self, kind: str) -> list[str]:
        return [name for name in self.by_class.get(kind, ()) if name not in self.out_of_service]

    def each(self, kind: str, *properties: str) -> Iterator[tuple[str, tuple[str, ...]]]:
        names = self._names(kind)
        for name, answers in zip(names, self.engine.ask(names, *properties), strict=True):
            if "nan" in (text := "".join(answers)) or "inf" in text:
                for key, answer in zip(properties, answers, strict=True):
                    if _NOT_FINITE.search(answer):
                        raise InputError(f"its {key} is not a finite number", name)
            yield name, answers

    def placed(self, name: str) -> Placed:
        wiring, index = self.wiring[name], self.node_index
        terminals = [
            tuple([index[f"{bus}.{number}"] if number else GROUND for number in nodes])
            for bus, nodes in zip(wiring.buses, wiring.terminals, strict=True)
        ]
        buses = tuple(map(self.bus_index.__getitem__, wiring.buses))
        return {"name": name, "buses": buses, "terminals": tuple(terminals)}

    def connected(self, name: str, connection: str, kv: str) -> Connected:
        placed, phases = self.placed(name), self.wiring[name].phases
        nodes = placed["terminals"][0]
        is_delta = connection.startswith(("d", "ll"))
        if is_delta and len(nodes) > 1:
            others = [nodes[(phase + 1) % len(nodes)] for phase in range(phases)]
        elif len(placed["terminals"]) > 1:
            others = list(placed["terminals"][1])
        else:
            others = [nodes[-1] if len(nodes) > phases else GROUND] * phases
        leg_kv = float(kv) / (1 if is_delta or phases == 1 else 3**0.5)
        return {**placed, "legs": tuple(zip(nodes, others, strict=False)), "leg_kv": leg_kv}

    def is_shunt(self, name: str) -> bool:
        """A capacitor's or reactor's star point may stand at a bus of its own."""
        wiring = self.wiring[name]
        if len(set(wiring.buses)) == 1:
            return True
        far = set(wiring.terminals[-1])
        is_star = far == {0} or len(far) == 1 < len(set(wiring.terminals[0]))
        return is_star and not name.startswith(("Line.", *TRANSFORMERS))

    def controls(self, kind: str, target: str, prefix: str) -> dict[str, list[str]]:
        controls: dict[str, list[str]] = {}
        for name, (controlled,) in self.each(kind, target):
            element = prefix + controlled.removeprefix(prefix.lower())
            controls.setdefault(element, []).append(name)
        return controls
