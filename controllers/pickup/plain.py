"""The plain plan, which only isolates the faults; and the objective by which plans compare."""

from collections.abc import Mapping

import numpy as np

from feeders.arrays import Bools, Floats
from feeders.case import Case
from feeders.errors import InputError
from feeders.network import topology
from feeders.scenario.plan import Plan, PlanStep, SetPoint, spell_out


def plain_plan(case: Case) -> Plan:
    isolation = [
        each.name for each in case.network.switches if each.name in case.isolating_switches
    ]
    first = PlanStep(switches=dict.fromkeys(isolation, "open"))
    steps = [first, *[PlanStep()] * (case.steps - 1)]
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
    units = [each for each in case.network.generators if each.name in added]
    steps = []
    for step, setting in zip(plan.steps, spell_out(plan, case.network), strict=True):
        fed = _fed_buses(case, setting.closed) if units else np.zeros(0, dtype=bool)
        running = {each.name: SetPoint(kw=each.max_kw * fed[each.buses[0]]) for each in units}
        alone = {"taps": {}, "capacitors": {}, "generators": running, "prediction": None}
        steps.append(step.model_copy(update=alone))
    return plan.model_copy(update={"steps": steps})


def objective(case: Case, plan: Plan) -> float:
    """Priority × rated kW served, less the cost of each switch that is out of its normal state."""
    network, total = case.network, 0.0
    buses, weighted_kw = [each.buses[0] for each in network.loads], _weighted_kw(case)
    closed, fed = None, np.zeros(0, dtype=bool)
    for setting in spell_out(plan, network):
        if setting.closed != closed:
            closed, fed = setting.closed, _fed_buses(case, setting.closed)[buses]
        moved = [setting.closed[each.name] != each.normally_closed for each in network.switches]
        total += float(weighted_kw @ (setting.load_shares(network) * fed))
        total -= float(case.switch_costs_kw @ moved)
    return float(total)


def serves_all(case: Case, plan: Plan) -> bool:
    """Whether its first step already reaches every load that any switching could."""
    fed = _fed_buses(case, spell_out(plan, case.network)[0].closed)
    is_dark = ~fed[[each.buses[0] for each in case.network.loads]]
    return not (_weighted_kw(case) * case.restorable)[is_dark].any()


def _weighted_kw(case: Case) -> Floats:
    return case.priority * np.abs([each.kw for each in case.network.loads])


def _fed_buses(case: Case, closed: Mapping[str, bool]) -> Bools:
    roots = [source.buses[0] for source in case.working_sources]
    return topology.connected_buses(case.network, closed, roots)
