"""Puts the agents' outcomes together as one step of a plan."""

from collections.abc import Sequence

import numpy as np

from controllers.model.ac.area import Area
from controllers.pickup.exchange.area.agent import Outcome
from feeders.arrays import Bools
from feeders.case import Case
from feeders.network.elements import Capacitor, Generator, Load, Regulator
from feeders.scenario.plan import PlanStep, Prediction, bank_state, set_points

Report = tuple[Area, Outcome]


def plan_step(case: Case, closed: Bools, live: Bools, reports: Sequence[Report]) -> PlanStep:
    """`closed` has each switch, and `live` each zone."""
    network = case.network
    shares, stages = dict[Load, float](), dict[Capacitor, float]()
    outputs, taps = dict[Generator, complex](), dict[Regulator, int]()
    for area, outcome in reports:
        shares.update(zip(area.loads, outcome.shares.round(9).tolist(), strict=True))
        stages.update(zip(area.capacitors, outcome.stages.tolist(), strict=True))
        outputs.update(zip(area.generators, outcome.generator_kva.round(6).tolist(), strict=True))
        for group, tap in zip(area.regulators, outcome.taps.tolist(), strict=True):
            taps.update(dict.fromkeys(group, round(tap)))
    is_live = live[case.circuit.bus_zone]
    return PlanStep(
        switches={
            each.name: "closed" if is_closed else "open"
            for each, is_closed in zip(network.switches, closed.tolist(), strict=False)
        },
        loads={each.name: shares[each] for each in network.loads},
        **set_points((each, outputs[each]) for each in network.generators),
        capacitors={
            e.name: bank_state(e, round(stages[e])) for e in network.capacitors if e.is_switched
        },
        taps={each.name: taps[each] for each in network.regulators},
        dead=[network.buses[bus].name for bus in np.flatnonzero(~is_live)],
        prediction=prediction(case, reports),
    )


def prediction(case: Case, reports: Sequence[Report]) -> Prediction:
    network = case.network
    volts, amps = np.zeros(len(network.nodes)), np.zeros(len(network.branches))
    for area, outcome in reports:
        volts[area.nodes.ids[area.nodes.is_own]] = outcome.voltages_pu[area.nodes.is_own]
        amps[[network.branch_index[each.name] for each in area.branches]] = outcome.branch_amps
    shown, loadings = np.flatnonzero(case.circuit.reachable), 100 * amps / case.rating_amps
    nodes = map(network.nodes.__getitem__, shown.tolist())
    return Prediction(
        voltages_pu=dict(zip(nodes, volts[shown].round(6).tolist(), strict=True)),
        loadings_pct=dict(zip(network.branch_index, loadings.round(3).tolist(), strict=True)),
        source_kw=round(sum(outcome.source_kw for _, outcome in reports), 3),
    )
