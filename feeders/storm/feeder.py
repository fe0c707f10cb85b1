"""All that is known about a feeder before the storm. It holds no damage and no event."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from feeders.additions import with_additions
from feeders.arrays import Floats
from feeders.case import Case, LoadFinder, build_case, feeder_script
from feeders.errors import InputError
from feeders.opendss.circuit import load_circuit
from feeders.scenario.scenario import MAX_STEPS, Scenario, Supply
from feeders.scenario.sections.storm import StormSection
from feeders.storm.generators import with_generators
from feeders.units import Former, Units, former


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

    def cut_at(self, lines: Collection[str]) -> Case:
        """The case in which these lines count as switches, because damage has opened them."""
        return replace(self.case, circuit=self.case.circuit.with_switches(lines))


def storm_feeder(scenario: Scenario, storm: StormSection) -> StormFeeder:
    _refuse_other_problems(scenario)
    case = build_case(scenario.model_copy(update={"storm": None}))
    if not case.network.loads:
        raise InputError("there is nothing to restore, because the feeder has no load")
    names: list[str] = []
    if storm.generators:
        script = with_additions(feeder_script(scenario.feeder, scenario.folder), scenario)
        middle_pu = (scenario.limits.v_min_pu + scenario.limits.v_max_pu) / 2
        added = Units(script, case.network)
        names = with_generators(added, case.network, storm.generators, middle_pu)
        circuit = load_circuit(added.script, scenario.switches, scenario.loads.power_factor)
        forming = (n for n, each in zip(names, storm.generators, strict=True) if each.forming)
        formers = tuple(former(name, circuit.network) for name in forming)
        case = replace(case, circuit=circuit, formers=formers)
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
