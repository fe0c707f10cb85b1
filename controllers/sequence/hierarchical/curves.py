"""A zone's quick estimate of what it, and all that it feeds, can serve at each voltage.

A *curve* has a column for each of its corners: the squared voltage that the subtree needs, the P
and Q that it then takes, the cost of what it sheds, the firm load that it sheds, and its losses.
Curves are built from the leaves up by the DistFlow equations of a balanced feeder. The loads that
are worth most for the drop that they cause are served first. Upper voltage limits are left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controllers.sequence.one_line import Line, OneLine
from controllers.sequence.problem import SequenceProblem
from feeders.arrays import Floats, Ints

U, P, Q, UNSERVED, FIRM_SHED, LOST = range(6)

_MOST_CORNERS = 24
_RISE_U = 1e-10  # from each corner to the next at the least, so that a voltage has one place


class Load(NamedTuple):
    shed: Floats  # what it adds to a corner when it is shed, and when it is served
    served: Floats


class Bus(NamedTuple):
    low_u: float
    high_u: float
    steady: Floats  # what it adds to every corner
    loads: tuple[Load, ...]


@dataclass(frozen=True, eq=False)
class Diagram:
    """One zone's own buses and lines, and its switches."""

    buses: dict[int, Bus]
    lines: list[Line]
    ports: dict[int, Line]  # by switch; -1 for its source


def diagrams(problem: SequenceProblem) -> list[Diagram]:
    """Costs are in units of the price scale. Generators give all that they can."""
    one_line, grid, prices = OneLine(problem), problem.grid, problem.prices
    most = [complex(e.max_kw, e.max_kvar) * e.follows_set_point for e in grid.network.generators]
    most_pu = np.array(most) * grid.generators.attached / grid.base_kva
    steady = one_line.steady_pu - one_line.at_buses(grid.generators.node, most_pu)
    power = grid.load_pu * grid.loads.attached
    cost = (prices.unserved - prices.source * power.real).clip(min=0) / prices.scale
    figures = np.array(
        [0 * cost, power.real, power.imag, cost, problem.firm * abs(power), 0 * cost]
    )
    classes: list[dict[tuple[float, bool], Floats]] = [{} for _ in steady]
    for load, bus in enumerate(one_line.of_node[grid.loads.node].tolist()):
        if power[load].real <= 0:
            steady[bus] += power[load]
        else:
            key = problem.case.priority[load], problem.firm[load]
            classes[bus][key] = classes[bus].get(key, 0) + figures[:, [load]]

    found = [Diagram({}, [], {}) for _ in problem.wiring.zone_bus]
    for bus, zone in enumerate(one_line.zone.tolist()):
        own = np.array([[0, steady[bus].real, steady[bus].imag, 0, 0, 0]]).T
        loads = tuple(map(_load, classes[bus].values()))
        found[zone].buses[bus] = Bus(one_line.low_u[bus], one_line.high_u[bus], own, loads)
    for line in one_line.lines:
        zones = {one_line.zone[bus] for bus in (line.start, line.end) if bus >= 0}
        for zone in zones:
            if len(zones) == 1 and line.start >= 0:
                found[zone].lines.append(line)
            else:
                found[zone].ports.update(dict.fromkeys(line.switches or [-1], line))
    return found


def _load(figures: Floats) -> Load:
    served = figures * np.isin(range(6), (P, Q))[:, None]
    return Load(figures - served, served)


class Estimator:
    def __init__(self, diagram: Diagram) -> None:
        self._buses, self._ports = diagram.buses, diagram.ports
        self._lines = diagram.lines
        self._routes: dict[int, tuple[list[tuple[int, int, Line]], dict[int, list[Floats]]]] = {}

    def curve(self, feeder: int, fed: Sequence[tuple[int, Floats]]) -> Floats:
        """As seen from beyond the switch that feeds it, given the curves beyond those it feeds.

        A source's own zone, whose `feeder` is -1, gives the one corner at the source's voltage.
        """
        if feeder not in self._routes:
            self._routes[feeder] = self._route(feeder)
        route, laterals = self._routes[feeder]
        heard = {bus: curves.copy() for bus, curves in laterals.items()}
        for switch, curve in fed:
            heard[self._own_end(switch)].append(curve)
        for bus, parent, line in route:
            curve = _through(line, _at_bus(self._buses[bus], heard[bus]), bus, self._buses[bus])
            if parent >= 0:
                heard[parent].append(curve)
        return curve if feeder >= 0 else _at(curve, np.ones(1))

    def _own_end(self, switch: int) -> int:
        line = self._ports[switch]
        return line.end if line.end in self._buses else line.start

    def _route(self, feeder: int) -> tuple[list[tuple[int, int, Line]], dict[int, list[Floats]]]:
        """The buses on the ways to its switches, leaves first; and their laterals' fixed curves."""
        beside: dict[int, list[tuple[int, Line]]] = {bus: [] for bus in self._buses}
        for line in self._lines:
            beside[line.start].append((line.end, line))
            beside[line.end].append((line.start, line))
        order = [(self._own_end(feeder), -1, self._ports[feeder])]
        seen = {order[0][0]}
        for bus, _, _ in order:
            for child, line in beside[bus]:
                if child not in seen:
                    seen.add(child)
                    order.append((child, bus, line))
        heard: dict[int, list[Floats]] = {self._own_end(each): [] for each in self._ports}
        varies, route = set(heard), []
        for bus, parent, line in reversed(order):
            if bus in varies:
                varies.add(parent)
                heard.setdefault(parent, [])
                route.append((bus, parent, line))
            else:
                own = self._buses[bus]
                curve = _through(line, _at_bus(own, heard.pop(bus, [])), bus, own)
                heard.setdefault(parent, []).append(curve)
        return route, heard


def _at(curve: Floats, u: Floats) -> Floats:
    return _between(curve, np.interp(u, curve[U], np.arange(curve.shape[1])))


def _between(curve: Floats, places: Floats) -> Floats:
    below = places.astype(int)
    left = curve.take(below, axis=1)
    return np.asarray(left + (places - below) * (curve.take(below + 1, 1, mode="clip") - left))


def _at_bus(bus: Bus, children: list[Floats]) -> Floats:
    """All that hangs on a bus shares its voltage."""
    low = max([bus.low_u, *(each[U, 0] for each in children)])
    if not children:
        curve: Floats = np.zeros((6, 2))
        curve[U] = bus.low_u, bus.high_u
    elif len(children) == 1:
        curve = children[0]
    else:
        u = np.sort(np.concatenate([each[U] for each in children]))
        curve = sum((_at(each, u) for each in children[1:]), _at(children[0], u))
        curve[U] = u
    for load in bus.loads:
        curve = np.concatenate([curve[:, :1] + load.shed, curve + load.served], axis=1)
    if curve.shape[1] > _MOST_CORNERS:
        curve = curve.take(_telling(curve), axis=1)
    curve = curve + bus.steady
    np.maximum(curve[U], low, out=curve[U])
    return curve


def _telling(curve: Floats) -> Ints:
    """Half the most corners, evenly spread up to where nothing more is served, and the last."""
    shed = curve[UNSERVED] + curve[FIRM_SHED]
    whole = int((shed <= shed[-1] + 1e-12).argmax())
    return np.append(np.arange(_MOST_CORNERS // 2 + 1) * whole // (_MOST_CORNERS // 2), -1)


def _through(line: Line, curve: Floats, bus: int, own: Bus) -> Floats:
    """(2), (3), (5) and (9): the same curve at the line's other end."""
    squared = curve[P] ** 2 + curve[Q] ** 2
    if squared[-1] > line.rating**2:
        curve = _best_first(curve, np.sqrt(squared))
        curve = _cut(curve, np.hypot(curve[P], curve[Q]), line.rating)
        squared = curve[P] ** 2 + curve[Q] ** 2
    if line.most_gain > 1:
        curve = _cut(curve, curve[U], own.high_u)
        squared = curve[P] ** 2 + curve[Q] ** 2
    r, x, current = line.impedance.real, line.impedance.imag, squared / curve[U]
    u = curve[U] + 2 * r * curve[P] + 2 * x * curve[Q] + (r * r + x * x) * current
    u /= line.most_gain * (line.gain if bus == line.end else 1 / line.gain)
    curve = curve + np.array([[0], [r], [x], [0], [0], [r]]) * current
    curve[U] = np.maximum.accumulate(u)
    return _best_first(curve, curve[U])


def _best_first(curve: Floats, used: Floats) -> Floats:
    """Its pieces, in the order of what they save for what they use."""
    pieces = curve[:, 1:] - curve[:, :-1]
    pieces[U] += _RISE_U
    ratios = (pieces[UNSERVED] + pieces[FIRM_SHED]) / (np.abs(used[1:] - used[:-1]) + _RISE_U)
    return np.concatenate([curve[:, :1], pieces.take(ratios.argsort(), 1)], axis=1).cumsum(axis=1)


def _cut(curve: Floats, measure: Floats, limit: float) -> Floats:
    """It ends where the measure passes the limit for good."""
    inside = np.flatnonzero(measure <= limit)
    if not inside.size or inside[-1] + 1 == len(measure):
        return curve if inside.size else curve[:, :1]
    last = inside[-1]
    beyond = (limit - measure[last]) / (measure[last + 1] - measure[last])
    return _between(curve, np.append(np.arange(last + 1), last + beyond))
