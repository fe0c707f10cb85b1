"""All that is known about a feeder before the storm. It holds no damage and no event."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from feeders.arrays import Bools, Floats
from feeders.case import Case, LoadFinder, case_on
from feeders.errors import InputError
from feeders.network import topology
from feeders.opendss.reading.loading import load_circuit
from feeders.scenario.scenario import MAX_STEPS, Scenario, Supply
from feeders.scenario.sections.storm import StormSection
from feeders.storm.generators import with_generators
from feeders.timed_case import cold_load, read_with_units
from feeders.timeline import Timeline
from feeders.units import Former, former


@dataclass(frozen=True, eq=False)
class StormFeeder:
    case: Case
    step_min: float
    window_steps: int
    cost_per_kwh: Floats  # of each load; zero for one that no switching could ever feed
    # A row for each distinct level of the profiles.
    load_factors: Floats
    generator_factors: Floats
    levels: tuple[int, ...]  # the row of each step; the last one holds from then on
    # Beyond this share a load is picked up anew, and draws so much more than its factor says.
    warm_shares: Floats | None = None
    pickup_surplus: Floats | None = None

    @property
    def formers(self) -> tuple[Former, ...]:
        return self.case.formers

    def level(self, step: int) -> int:
        """Steps count from 0."""
        return self.levels[min(step, len(self.levels) - 1)]

    def outage_costs(self, level: int) -> Floats:
        """What it costs to lose each load for one step: c P_max of (3a)."""
        kw = np.array([max(load.kw, 0.0) for load in self.case.network.loads])
        outage_cost: Floats = self.cost_per_kwh * kw * self.load_factors[level] * self.step_min / 60
        return outage_cost

    def at_present(self, history: Floats, stored_kwh: Mapping[str, float]) -> "StormFeeder":
        """For a window that begins now. `history` has the shares that each step so far has served.

        Each load stays as cold as it is, and each store gives what it can keep up throughout.
        """
        assert self.case.timeline is not None
        cold, hours = self.case.timeline.cold, self.window_steps * self.step_min / 60
        warm = history[-1] if len(history) else cold.was_on * 1.0
        factors = np.divide(
            cold.drawn(warm, history), warm, out=1 + cold.surplus[0], where=warm > 0
        )
        most = np.ones(len(self.case.network.generators))
        for index, unit in enumerate(self.case.network.generators):
            if store := unit.store:
                usable_kwh = stored_kwh.get(unit.name, store.initial_kwh) - store.reserve_kwh
                most[index] = store.output_kw(max(usable_kwh, 0) / hours) / (unit.max_kw or 1)
        return replace(
            self,
            cost_per_kwh=self.cost_per_kwh / factors,
            load_factors=self.load_factors * factors,
            generator_factors=np.minimum(self.generator_factors, most),
            warm_shares=warm,
            pickup_surplus=(1 + cold.surplus[0]) / factors - 1,
        )

    def drawn_shares(self, shares: Floats, level: int) -> Floats:
        """Of each load's rating."""
        if self.warm_shares is not None and self.pickup_surplus is not None:
            shares = shares + self.pickup_surplus * np.maximum(shares - self.warm_shares, 0)
        return np.asarray(shares * self.load_factors[level])

    def cut_at(self, lines: Collection[str]) -> Case:
        """The case in which these lines count as switches, because damage has opened them."""
        return replace(self.case, circuit=self.case.circuit.with_switches(lines))


def storm_feeder(scenario: Scenario, storm: StormSection) -> StormFeeder:
    _refuse_other_problems(scenario)
    circuit, added = read_with_units(scenario)
    if not circuit.network.loads:
        raise InputError("there is nothing to restore, because the feeder has no load")
    middle_pu = (scenario.limits.v_min_pu + scenario.limits.v_max_pu) / 2
    names = with_generators(added, circuit.network, storm.generators, middle_pu)
    if names or scenario.storage or scenario.generators:
        circuit = load_circuit(added.script, scenario.switches, scenario.loads.power_factor)
    forming = (n for n, each in zip(names, storm.generators, strict=True) if each.forming)
    formers = tuple(former(name, circuit.network) for name in forming)
    case = replace(case_on(scenario, circuit), formers=formers)
    network, finder = case.network, LoadFinder(case.network)

    cost = np.full(len(network.loads), storm.cost_per_kwh)
    for name, value in storm.load_costs.items():
        cost[finder.find(name, "storm.load_costs")] = value
    can_live = np.append(case.circuit.reachable | ~network.is_phase[:-1], True)
    cost *= [can_live[list(load.terminals[0])].all() for load in network.loads]

    series = [each.factors for each in storm.profiles] + [g.profile for g in storm.generators]
    steps = min(max(map(len, series), default=1), MAX_STEPS)
    loads, units = np.ones((steps, len(cost))), np.ones((steps, len(network.generators)))
    for profile in storm.profiles:
        named = [i for name in profile.loads or () for i in finder.find(name, "storm.profiles")]
        loads[:, named or slice(None)] = _held(profile.factors, steps)[:, None]
    for name, given in zip(names, storm.generators, strict=True):
        units[:, [each.name for each in network.generators].index(name)] = _held(
            given.profile, steps
        )
    if scenario.timed_keys:
        held = np.arange(MAX_STEPS).clip(max=steps - 1)
        cold = cold_load(case, storm.step_min, _kept_supply(case, storm))
        is_standby = np.array([bool(each.store) for each in network.generators], dtype=bool)
        timeline = Timeline(storm.step_min, loads[held], units[held], cold, {}, is_standby)
        case = replace(case, timeline=timeline)
    rows, levels = np.unique(np.hstack([loads, units]), axis=0, return_inverse=True)
    return StormFeeder(
        case,
        storm.step_min,
        storm.window_steps,
        cost,
        rows[:, : len(cost)],
        rows[:, len(cost) :],
        tuple(levels.ravel().tolist()),
    )


def _kept_supply(case: Case, storm: StormSection) -> Bools:
    """The loads that the first damage leaves on the grid."""
    network = case.network
    lines = (network.names("line").find(each.line, "storm.damages") for each in storm.damages)
    closed = topology.normal_states(network) | dict.fromkeys(lines, False)
    roots = [source.buses[0] for source in case.grid_sources]
    return topology.connected_buses(network, closed, roots)[network.load_table.buses]


def _held(values: list[float], steps: int) -> Floats:
    return np.array([values[min(step, len(values) - 1)] for step in range(steps)])


def _refuse_other_problems(scenario: Scenario) -> None:
    for field, is_given, instead in (
        ("faults", scenario.faults, "list the line under storm.damages"),
        ("steps", scenario.steps, "it runs until everything is repaired"),
        ("supply", scenario.supply != Supply(), "the grid's supply is not rationed"),
        ("loads.priority", scenario.loads.priority, "use storm.load_costs"),
        (
            "loads.dispatchable",
            scenario.loads.dispatchable and scenario.loads.switchable,
            "every load may be served in part",
        ),
        (
            "limits.operations_per_step",
            scenario.limits.operations_per_step,
            "switching is not limited",
        ),
    ):
        if is_given:
            raise InputError(f"a storm does not take this key; {instead}", field=field)
