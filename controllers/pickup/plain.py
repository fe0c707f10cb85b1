"""The plain plan, which only isolates the faults; and the objective by which plans compare."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from feeders.arrays import Bools, Floats
from feeders.case import Case
from feeders.errors import InputError
from feeders.network import topology
from feeders.scenario.plan import Plan, PlanStep, SetPoint, spell_out


def plain_plan(case: Case) -> Plan:
    """A switch that isolated a fault closes again once that is repaired."""
    steps, before = [], frozenset[str]()
    for step in range(case.steps):
        now = case.at(step).isolating_switches
        states: dict[str, Literal["open", "closed"]] = {
            each.name: "open" if each.name in now else "closed"
            for each in (case.network.switches if now != before else ())
            if each.name in now - before or (each.name in before - now and each.normally_closed)
        }
        steps.append(PlanStep(switches=states))
        before = now
    return left_to_controls(case, Plan(scenario=case.scenario.name, steps=steps))


def isolating_operations(case: Case) -> int:
    """Raises InputError if the scenario allows fewer in a step."""
    switches, most = case.network.switches, case.scenario.limits.operations_per_step
    needed = sum(each.normally_closed and each.name in case.isolating_switches for each in switches)
    if most is not None and needed > most:
        cause = f"isolating the faults in the first step takes {needed} operations"
        raise InputError(cause, field="limits.operations_per_step")
    return needed


def left_to_controls(case: Case, plan: Plan) -> Plan:
    """Its switching and loads alone. The PV that the scenario adds runs wherever it is fed."""
    added = {f"PVSystem.{each.name.lower()}" for each in case.scenario.pv}
    units = [(n, each) for n, each in enumerate(case.network.generators) if each.name in added]
    steps: list[PlanStep] = []
    for step, setting in zip(plan.steps, spell_out(plan, case.network), strict=True):
        fed = _fed_buses(case.at(len(steps)), setting.closed) if units else np.zeros(0, dtype=bool)
        sun = case.timeline.generator_factors[len(steps)] if case.timeline else None
        running = {
            each.name: SetPoint(
                kw=each.max_kw * fed[each.buses[0]] * (1 if sun is None else sun[n])
            )
            for n, each in units
        }
        alone = {"taps": {}, "capacitors": {}, "generators": running, "prediction": None}
        steps.append(step.model_copy(update=alone))
    return plan.model_copy(update={"steps": steps})


def objective(case: Case, plan: Plan) -> float:
    """Priority × rated kW served, less the cost of each switch that is out of its normal state."""
    network, total = case.network, 0.0
    buses, weighted_kw = [each.buses[0] for each in network.loads], _weighted_kw(case)
    state, fed = None, np.zeros(0, dtype=bool)
    for step, setting in enumerate(spell_out(plan, network)):
        if (case.at(step), setting.closed) != state:
            state, fed = (
                (case.at(step), setting.closed),
                _fed_buses(case.at(step), setting.closed)[buses],
            )
        demand = case.timeline.load_factors[step] if case.timeline else 1
        moved = [setting.closed[each.name] != each.normally_closed for each in network.switches]
        total += float(weighted_kw @ (setting.load_shares(network) * fed * demand))
        total -= float(case.switch_costs_kw @ moved)
    return float(total)


def serves_all(case: Case, plan: Plan) -> bool:
    """Whether it reaches every load that any switching could, as soon as the faults allow."""
    settings, buses = spell_out(plan, case.network), case.network.load_table.buses
    periods = {case.at(step): settings[step] for step in reversed(range(len(settings)))}
    return not any(
        (_weighted_kw(case) * each.restorable)[~_fed_buses(each, setting.closed)[buses]].any()
        for each, setting in periods.items()
    )


def _weighted_kw(case: Case) -> Floats:
    return case.priority * np.abs([each.kw for each in case.network.loads])


def _fed_buses(case: Case, closed: Mapping[str, bool]) -> Bools:
    roots = [source.buses[0] for source in case.working_sources]
    return topology.connected_buses(case.network, closed, roots)
