"""Gives a voltage base to each bus that has none, or one that does not fit."""

from collections import deque
from collections.abc import Mapping
from math import log
from typing import NamedTuple

from feeders.opendss.classes import TRANSFORMERS, class_of
from feeders.opendss.dss_extensions import DssExtensions, Wiring
from feeders.opendss.engine import numbers

_FITTING, _CLOSE = log(1.25), 0.04


class Bases(NamedTuple):
    kv: dict[str, float]  # of each bus, line to neutral
    missing: list[str]  # none was set, and one from the file's list fits
    unfitting: list[str]
    odd: list[str]  # kept, though it is not close to the winding's rating


def voltage_bases(
    engine: DssExtensions, wiring: Mapping[str, Wiring], bus_kv: Mapping[str, float], has_list: bool
) -> Bases:
    """`bus_kv` has the highest voltage at each bus that is live."""
    bases = Bases(engine.base_kv(), [], [], [])
    rated = _rated_kv(engine, wiring)
    choices = [each / 3**0.5 for each in numbers(engine.option("voltagebases")) if each > 0]
    for bus, given in bases.kv.items():
        wanted = rated.get(bus) or given or bus_kv.get(bus) or 1.0
        kv = given or min(choices, key=lambda each: _apart(each, wanted), default=wanted)
        # With no bases of its own, a 13.2 kV feeder would get OpenDSS's 12.47 kV.
        fits = _apart(kv, wanted) < (_FITTING if has_list else 1e-3)
        if not fits and has_list and (measured := bus_kv.get(bus)):
            fits = _apart(kv, measured) < min(_apart(wanted, measured), _FITTING)
        bases.kv[bus] = kv if fits else wanted
        if not fits:
            bases.unfitting.append(bus)
        elif not given:
            bases.missing.append(bus)
        elif abs(kv / wanted - 1) > _CLOSE:
            bases.odd.append(bus)
    return bases


def _apart(one: float, other: float) -> float:
    return abs(log(one / other))


def _rated_kv(engine: DssExtensions, wiring: Mapping[str, Wiring]) -> dict[str, float]:
    """Each bus's line-to-neutral voltage, as the sources and windings imply it."""
    by_class: dict[str, list[str]] = {}
    for name, each in wiring.items():
        kind, is_shunt = class_of(name), each.buses[0] == each.buses[-1]
        # A source in series, or a grounding bank's winding, is rated for a part of the voltage.
        if is_shunt == (kind == "Vsource"):
            by_class.setdefault(kind, []).append(name)
    rated: dict[str, float] = {}
    for kind in ("Vsource", *TRANSFORMERS):
        names = by_class.pop(kind, [])
        key = "basekv" if kind == "Vsource" else "kvs"
        for name, (kvs,) in zip(names, engine.ask(names, key), strict=True):
            buses, phases = wiring[name].buses, wiring[name].phases
            for bus, nodes, kv in zip(buses, wiring[name].terminals, numbers(kvs), strict=False):
                is_between_lines = phases > 1 or sum(1 <= n <= 3 for n in nodes) > 1
                if kv > 0:
                    rated.setdefault(bus, kv / 3**0.5 if is_between_lines else kv)
    neighbours: dict[str, list[str]] = {}
    for buses in (wiring[name].buses for names in by_class.values() for name in names):
        neighbours.setdefault(buses[0], []).append(buses[-1])
        neighbours.setdefault(buses[-1], []).append(buses[0])
    queue = deque(rated)
    while queue:
        bus = queue.popleft()
        for other in neighbours.get(bus, ()):
            if other not in rated:
                rated[other] = rated[bus]
                queue.append(other)
    return rated
