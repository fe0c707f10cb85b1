"""The sequence that only isolates the faults, and the cost of any sequence as AC measures it."""

from collections.abc import Sequence

import numpy as np

from controllers.sequence.prices import TERMS, generator_prices
from feeders.case import Case
from feeders.isolation import isolating_steps
from feeders.network.state import AcState
from feeders.scenario.plan import Plan, PlanStep, SetPoint, Setting, normal_setting


def isolating_plan(case: Case) -> Plan:
    """All else is left to the feeder's own controls. The scenario's PV runs wherever it is fed."""
    openings, closed = isolating_steps(case), normal_setting(case.network).closed
    added = {f"PVSystem.{each.name.lower()}" for each in case.scenario.pv}
    units = [each for each in case.network.generators if each.follows_set_point]
    roots, steps = [source.buses[0] for source in case.working_sources], []
    for names in openings + [[]] * (case.steps - len(openings)):
        closed = closed | dict.fromkeys(names, False)
        fed = case.circuit.connected_buses(roots, closed)
        outputs = {
            each.name: SetPoint(kw=each.max_kw * fed[each.buses[0]])
            for each in units
            if each.name in added or not each.max_kw
        }
        steps.append(PlanStep(switches=dict.fromkeys(names, "open"), generators=outputs))
    return Plan(scenario=case.scenario.name, steps=steps)


def measured_costs(
    case: Case, settings: Sequence[Setting], states: Sequence[AcState]
) -> dict[str, float]:
    """The five terms of (1) of Shen and others, over the scenario's steps."""
    assert case.scenario.sequence is not None
    costs, network, zone = case.scenario.sequence.costs, case.network, case.circuit.bus_zone
    roots = [source.buses[0] for source in case.working_sources]
    sourced = zone[[source.buses[0] for source in network.sources]]
    zones = np.setdiff1d(zone[network.node_bus[case.circuit.reachable]], sourced)
    unserved = costs.unserved_per_mw * case.priority * [abs(e.kw) / 1000 for e in network.loads]
    closed, terms = normal_setting(network).closed, np.zeros(len(TERMS))
    for setting, state in zip(settings[: case.steps], states, strict=False):
        fed = case.circuit.connected_buses(roots, setting.closed)
        is_fed = fed[[each.buses[0] for each in network.loads]]
        source_mw, generator_mw, branch_mw = (
            -state.drawn_kva(each).real / 1000
            for each in (network.sources, network.generators, network.branches)
        )
        terms += [
            unserved @ ~is_fed + costs.dead_zone * len(np.setdiff1d(zones, zone[fed])),
            costs.source_per_mw * source_mw.sum() + generator_prices(case) @ generator_mw,
            unserved @ (is_fed * (1 - setting.load_shares(network))),
            -costs.losses_per_mw * branch_mw.sum(),
            costs.operation * sum(setting.closed[name] != closed[name] for name in closed),
        ]
        closed = setting.closed
    return dict(zip(TERMS, (np.nan_to_num(terms).round(9) + 0.0).tolist(), strict=True))
