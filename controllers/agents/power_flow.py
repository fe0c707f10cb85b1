"""Area agents solve a proposed step in AC, so that a linear model can be refitted before a replay.

Each agent holds its own circuit, and Newton's method runs in passes over their tree. The result has
the form of a replay's, so `corrections.corrected` takes it as it is. It is never a verdict.
"""

from typing import NamedTuple

import numpy as np

from controllers.agents.clustering import cut_into_areas
from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from controllers.agents.tree import AgentTree
from controllers.model.ac.area import Area, hand_out
from controllers.model.ac.flow import AreaFlow, Border
from controllers.model.ac.limits import Limits
from controllers.model.ac.meters import Meters, metered
from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.case import VOLTAGE_TOLERANCE_PU, Case
from feeders.network.state import AcState
from feeders.scenario.plan import Setting

_LAST_STEP_PU = 3e-4  # Newton's error is about a tenth of the square of its last step
_MOST_NEWTON_STEPS = 15


class Solved(NamedTuple):
    state: AcState  # with a `failure` where Newton's method found no solution
    keeps_limits: bool  # of voltages and ratings, by each agent's own test


class FlowAgent:
    def __init__(self, area: Area) -> None:
        self._flow = AreaFlow(area)
        self._limits, self._meters = Limits(self._flow), Meters(self._flow)

    def switch(self, children: list[Border], closed: Bools, live: Bools) -> Border:
        self._closed, self._live = closed, live
        self._limits.switch(closed, live)
        return self._flow.switch(children, closed, live)

    def set(self, own: tuple[Complexes, Floats]) -> None:
        """Its devices' levels and its taps. It starts cold, so no result depends on the last."""
        flow, (levels, taps) = self._flow, own
        flow.set(levels * self._live[flow.devices.zone] * flow.devices.is_attached, taps)
        flow.voltages = np.zeros_like(flow.voltages)

    def reduce(self, children: list[Complexes]) -> Complexes:
        return self._flow.reduce(children)

    def expand(self, border: Complexes) -> tuple[list[Complexes], float]:
        return self._flow.expand(border)

    def report(self) -> tuple[Complexes, Complexes, float]:
        """Its own nodes' voltages, its conductors' currents, and its worst excess over a limit."""
        worst = float(self._limits.excess().max(initial=0))
        return self._meters.voltages_pu(), self._meters.currents_a(self._closed, self._live), worst


class PowerFlow:
    """`bus_area` keeps a controller's own areas; a bus at -1 goes with the one that feeds it.

    Every source of a live zone holds its voltage, so an island behind a forming source is solved
    with the rest. No control acts: what a setting leaves out stays as in the intact feeder.
    """

    def __init__(
        self, case: Case, context: Context, effort: Effort, bus_area: Ints | None = None
    ) -> None:
        self._case = case
        bus_area, parents = cut_into_areas(case) if bus_area is None else _tree(case, bus_area)
        self._areas, driver = hand_out(case, bus_area), Driver(context, effort)
        agents = driver.spawn(FlowAgent, [(each,) for each in self._areas])
        self._tree = AgentTree(driver, agents, parents)
        spans = case.network.conductor_spans
        self._nodes = np.concatenate([each.nodes.ids[each.nodes.is_own] for each in self._areas])
        self._conductors = np.r_[tuple(spans[e.name] for a in self._areas for e in metered(a))]

    def solve(self, setting: Setting) -> Solved:
        case, tree, intact = self._case, self._tree, self._case.circuit.intact
        network, zone = case.network, case.circuit.bus_zone
        roots = [source.buses[0] for source in case.working_sources]
        live = np.bincount(zone, case.circuit.connected_buses(roots, setting.closed)) > 0
        closed = np.array([*(setting.closed[each.name] for each in network.switches), True])
        taps, stages = (
            intact.taps | setting.taps,
            intact.capacitor_stages | setting.capacitor_stages,
        )
        tree.gather(FlowAgent.switch, closed, live)
        tree.ask_each(FlowAgent.set, [self._orders(a, setting, stages, taps) for a in self._areas])

        volts = np.zeros(len(network.nodes), dtype=complex)
        amps = np.zeros(len(network.conductor_nodes), dtype=complex)
        failure, worst_pu = "the agents' power flow has no solution", np.inf
        for _ in range(_MOST_NEWTON_STEPS):
            tree.gather(FlowAgent.reduce)
            steps = tree.spread(FlowAgent.expand, np.zeros(0, dtype=complex))
            if all(each < _LAST_STEP_PU for each in steps):
                own_volts, own_amps, worst = zip(*tree.ask(FlowAgent.report), strict=True)
                volts[self._nodes] = np.concatenate(own_volts)
                amps[self._conductors] = np.concatenate(own_amps)
                failure, worst_pu = "", max(worst)
                break
        state = AcState(network, failure, volts, amps, dict(setting.closed), taps, stages)
        return Solved(state, worst_pu <= VOLTAGE_TOLERANCE_PU / 2)

    def _orders(
        self, area: Area, setting: Setting, stages: dict[str, int], taps: dict[str, int]
    ) -> tuple[Complexes, Floats]:
        held_kva = -self._case.circuit.intact.drawn_kva(area.generators)
        outputs = [
            setting.outputs_kva.get(unit.name, held) if unit.follows_set_point else held
            for unit, held in zip(area.generators, held_kva, strict=True)
        ]
        levels = [
            *(setting.shares.get(each.name, 1.0) for each in area.loads),
            *(each.share_on(stages.get(each.name, each.stages)) for each in area.capacitors),
            *(-np.conj(each) for each in outputs),
        ]
        own_taps = [taps[group[0].name] for group in area.regulators]
        return np.array(levels, dtype=complex), np.array(own_taps, dtype=float)


def _tree(case: Case, bus_area: Ints) -> tuple[Ints, list[int]]:
    """The same areas, numbered from the source outwards, and each one's parent."""
    node_bus, forest = case.network.node_bus.tolist(), case.circuit.forest
    area, numbers, parents = np.zeros_like(bus_area), dict[int, int](), list[int]()
    for node in forest.order:
        start, label = forest.feeding_node[node], int(bus_area[node_bus[node]])
        above = int(area[node_bus[start]]) if start >= 0 else 0
        if label >= 0 and label not in numbers:
            numbers[label] = len(parents)
            parents.append(above)
        area[node_bus[node]] = numbers.get(label, above)
    return area, parents
