"""What it means for a step to hold. Every check reads the AC solution."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from feeders.case import RELATIVE_TOLERANCE, VOLTAGE_TOLERANCE_PU
from feeders.network.state import LIVE_ABOVE_PU
from validation.replay.step import ReplayedStep

POWER_TOLERANCE_KW = 1e-2  # the power flow's own rounding, and no more
# How far a load or generator may stray from what the plan gives it.
DRAW_TOLERANCE = 0.01


class Rule(StrEnum):
    SOLUTION = "solution"
    FAULT = "fault"
    ENERGISATION = "energisation"
    RADIALITY = "radiality"
    VOLTAGE = "voltage"
    LOADING = "loading"
    SUPPLY = "supply"
    GENERATOR = "generator"
    LOAD = "load"
    FIXED_CONTROL = "fixed-control"
    ISOLATION_FIRST = "isolation-first"
    OPERATIONS = "operations"
    STAYS_RESTORED = "stays-restored"
    FREQUENCY = "frequency"
    RESERVE = "reserve"
    STEP_TIME = "step-time"
    REPAIR = "repair"
    LOCKED = "locked"
    INTERMEDIATE = "intermediate"
    PROTECTION = "protection"
    UNBALANCE = "unbalance"
    ENERGY = "energy"


@dataclass(frozen=True)
class Finding:
    rule: Rule
    element: str
    what: str
    value: float | None = None
    limit: float | None = None
    unit: str = ""
    phase: int | None = None


Check = Callable[[ReplayedStep], Iterator[Finding]]


def check(step: ReplayedStep, checks: Sequence[Check] | None = None) -> list[Finding]:
    if step.state.failure:
        return [Finding(Rule.SOLUTION, "circuit", f"has no solution: {step.state.failure}")]
    return [finding for each in checks or CHECKS for finding in each(step)]


def _at_node(step: ReplayedStep, node: int, rule: Rule, what: str, limit: float) -> Finding:
    network = step.case.network
    bus = network.buses[network.node_bus[node]].name
    value, phase = float(step.state.magnitudes_pu[node]), int(network.node_phase[node])
    return Finding(rule, f"Bus.{bus}", what, value, limit, "pu", phase)


def faults_are_dead(step: ReplayedStep) -> Iterator[Finding]:
    case, live = step.case, step.state.live
    for node in np.flatnonzero(live & case.faulted_buses[case.network.node_bus]).tolist():
        yield _at_node(step, node, Rule.FAULT, "is live in a faulted zone", LIVE_ABOVE_PU)
    for fault in case.faults:
        touched = [node for node in fault.terminals[0] if node >= 0 and live[node]]
        if fault.is_switch and step.state.closed[fault.name] and touched:
            volts = float(step.state.magnitudes_pu[touched].max())
            yield Finding(Rule.FAULT, fault.name, "is faulted and live", volts, LIVE_ABOVE_PU, "pu")


def network_is_radial_and_fed(step: ReplayedStep) -> Iterator[Finding]:
    network, live, forest = step.case.network, step.state.live, step.forest
    # A dark phase can show nearly full voltage through a delta load, so it needs a path too.
    fed, called = live & forest.reached, step.called_energised
    for node in np.flatnonzero(called & ~fed).tolist():
        what = "is called energised, but no source feeds it"
        yield _at_node(step, node, Rule.ENERGISATION, what, LIVE_ABOVE_PU)
    for node in np.flatnonzero(~called & live & step.judged_nodes).tolist():
        yield _at_node(step, node, Rule.ENERGISATION, "is called dead, but is live", LIVE_ABOVE_PU)
    # A loop with no tie in it is one that the intact feeder has; any other closes at a tie.
    for closure in forest.closures:
        branch, phase = network.branches[closure.branch], int(network.node_phase[closure.node])
        if not branch.normally_closed:
            what = "closes a loop or joins two sources"
            yield Finding(Rule.RADIALITY, branch.name, what, phase=phase)


def voltages_are_in_band(step: ReplayedStep) -> Iterator[Finding]:
    low, high = step.case.voltage_band_pu
    counts = step.case.network.node_is_primary | step.case.scenario.limits.secondary_voltages
    volts, checked = step.state.magnitudes_pu, counts & step.state.live & step.called_energised
    for node in np.flatnonzero(checked & (volts < low - VOLTAGE_TOLERANCE_PU)).tolist():
        yield _at_node(step, node, Rule.VOLTAGE, "is below the voltage band", float(low[node]))
    for node in np.flatnonzero(checked & (volts > high + VOLTAGE_TOLERANCE_PU)).tolist():
        yield _at_node(step, node, Rule.VOLTAGE, "is above the voltage band", float(high[node]))


def branches_are_within_rating(step: ReplayedStep) -> Iterator[Finding]:
    network, limits = step.case.network, step.case.limit_amps
    amps, conductors = step.state.heaviest_current
    nodes = network.conductor_nodes[conductors]
    for index in np.flatnonzero(amps > limits * (1 + RELATIVE_TOLERANCE)).tolist():
        name, phase = network.branches[index].name, int(network.node_phase[nodes[index]])
        value, limit = (float(each[index]) / network.power_scale for each in (amps, limits))
        yield Finding(Rule.LOADING, name, "is overloaded", value, limit, "A", phase)


def supply_is_within_limits(step: ReplayedStep) -> Iterator[Finding]:
    supply = step.case.scenario.supply
    name = " + ".join(source.name for source in step.case.grid_sources)
    for unit, value, limits, may_reverse in (
        ("kW", step.source_kva.real, supply.kw, supply.reverse_kw),
        ("kvar", step.source_kva.imag, supply.kvar, supply.reverse_kvar),
    ):
        # A plan longer than the scenario goes on under the last step's supply.
        limit = limits[min(step.number, len(limits)) - 1] if limits else np.inf
        if value > limit + POWER_TOLERANCE_KW:
            yield Finding(Rule.SUPPLY, name, "gives more than the supply", value, limit, unit)
        if value < -POWER_TOLERANCE_KW and not may_reverse:
            yield Finding(Rule.SUPPLY, name, "takes power back", value, 0.0, unit)


def generators_are_within_limits(step: ReplayedStep) -> Iterator[Finding]:
    units = step.case.network.generators
    for generator, given in zip(units, -step.state.drawn_kva(units), strict=True):
        name, asked = generator.name, step.setting.outputs_kva.get(generator.name)
        is_live = max(step.state.leg_voltages_pu(generator)) > LIVE_ABOVE_PU
        if asked is None or not (is_live or step.setting.promises(name)):
            continue
        slack = POWER_TOLERANCE_KW + RELATIVE_TOLERANCE * generator.kva
        # OpenDSS clips an inverter itself, so a set point beyond its limits is the plan's error.
        broken = [
            Finding(Rule.GENERATOR, name, "is set beyond its limit", value, limit, unit)
            for unit, value, low, high in (
                ("kW", asked.real, generator.min_kw, generator.max_kw),
                ("kvar", asked.imag, generator.min_kvar, generator.max_kvar),
                ("kVA", abs(asked), 0.0, generator.kva),
            )
            if abs(value - (limit := min(max(value, low), high))) > slack
        ]
        if not broken and abs(given - asked) > slack + DRAW_TOLERANCE * abs(asked):
            what = "does not give what the plan says"
            yield Finding(Rule.GENERATOR, name, what, float(abs(given)), abs(asked), "kVA")
        yield from broken[:1]


def loads_draw_their_share(step: ReplayedStep) -> Iterator[Finding]:
    network, legs = step.case.network, step.state.load_legs_pu
    table, before = network.load_table, step.case.circuit.intact.load_legs_pu
    named = set(filter(step.setting.promises, step.setting.shares))
    is_named = np.array([load.name in named for load in network.loads], dtype=bool)
    is_live, was_live = legs > LIVE_ABOVE_PU, before > LIVE_ABOVE_PU
    is_off_model, was_off_model = (
        ((each < table.model_band_pu[:, :1]) | (each > table.model_band_pu[:, 1:])).any(axis=1)
        for each in (legs, before)
    )
    # One that ran as an impedance in the intact feeder, or on some of its phases, may do so still.
    is_excused = (
        is_off_model & was_off_model & was_live.any(axis=1) & (is_live >= was_live).all(axis=1)
    )

    volts, parts, powers = np.where(is_live, legs, 1.0), *table.kw_terms.transpose(2, 0, 1)
    factors = (parts[:, None] * volts[..., None] ** powers[:, None]).sum(axis=2)
    due = step.setting.load_shares(network) * table.kw * (factors * table.leg_parts).sum(axis=1)
    drawn = step.load_kva.real
    is_off = np.abs(drawn - due) > POWER_TOLERANCE_KW + DRAW_TOLERANCE * np.abs(due)
    for index in np.flatnonzero(is_off & (is_named | is_live.any(axis=1)) & ~is_excused).tolist():
        name, what = network.loads[index].name, "does not draw what the plan says"
        yield Finding(Rule.LOAD, name, what, float(drawn[index]), float(due[index]), "kW")


def fixed_controls_stay(step: ReplayedStep) -> Iterator[Finding]:
    controls, intact = step.case.scenario.controls, step.case.circuit.intact
    what = "is moved, but the scenario holds it fixed"
    for name, tap in step.state.taps.items():
        if controls.taps == "fixed" and tap != intact.taps[name]:
            yield Finding(Rule.FIXED_CONTROL, name, what, tap, intact.taps[name])
    for bank in step.case.network.capacitors:
        before, now = (each.capacitor_stages.get(bank.name) for each in (intact, step.state))
        is_live = max(step.state.leg_voltages_pu(bank)) > LIVE_ABOVE_PU
        if controls.capacitors == "fixed" and is_live and now != before:
            yield Finding(Rule.FIXED_CONTROL, bank.name, what, now, before)


def switching_follows_the_rules(step: ReplayedStep) -> Iterator[Finding]:
    isolating = step.case.isolating_switches
    still_closed = {name for name in isolating if step.state.closed[name]}
    still_closed |= isolating & {each.name for each in step.operations}
    for operation in step.operations:
        if not operation.close:
            still_closed.discard(operation.name)
        elif still_closed:
            what = f"closes before {min(still_closed)} has isolated the fault"
            yield Finding(Rule.ISOLATION_FIRST, operation.name, what)
    most = step.case.scenario.limits.operations_per_step
    count = sum(each.name not in step.case.breakers for each in step.operations)
    if most is not None and count > most:
        what = "has too many switching operations"
        yield Finding(Rule.OPERATIONS, "plan", what, count, most)


def locked_switches_stay(step: ReplayedStep) -> Iterator[Finding]:
    network = step.case.network
    for name in sorted(step.case.locked_switches - step.damaged_lines):
        if step.state.closed[name] != network.branches[network.branch_index[name]].normally_closed:
            what = f"is {'closed' if step.state.closed[name] else 'opened'}, but it is locked"
            yield Finding(Rule.LOCKED, name, what)


def live_loads_are_whole(step: ReplayedStep) -> Iterator[Finding]:
    case, is_live = step.case, step.state.load_legs_pu.min(axis=1) > LIVE_ABOVE_PU
    if case.may_shed.all():
        return
    shares = step.planned_shares
    for index in np.flatnonzero(is_live & ~case.may_shed & (shares < 1 - RELATIVE_TOLERANCE)):
        name = case.network.loads[index].name
        what = "is shed in a live zone, which the scenario forbids"
        yield Finding(Rule.LOAD, name, what, 100 * float(shares[index]), 100.0, "%")


def restored_loads_stay(step: ReplayedStep) -> Iterator[Finding]:
    if step.before is None or not step.case.scenario.loads.stay_restored:
        return
    now, earlier = step.served_shares, step.before.served_shares
    for index in np.flatnonzero(now < earlier - RELATIVE_TOLERANCE).tolist():
        name, what = step.case.network.loads[index].name, "is shed after it was restored"
        yield Finding(Rule.STAYS_RESTORED, name, what, 100 * now[index], 100 * earlier[index], "%")


CHECKS: tuple[Check, ...] = (
    faults_are_dead,
    network_is_radial_and_fed,
    voltages_are_in_band,
    branches_are_within_rating,
    supply_is_within_limits,
    generators_are_within_limits,
    loads_draw_their_share,
    fixed_controls_stay,
    switching_follows_the_rules,
    locked_switches_stay,
    live_loads_are_whole,
    restored_loads_stay,
)
