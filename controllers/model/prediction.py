"""Reads a solution of the linear model as the steps of a plan."""

import numpy as np

from controllers.model.lindistflow import Flow, demand_factors
from controllers.model.radiality import Switching, Wiring
from controllers.model.timed.units import grid_links
from controllers.model.uncorrected import LinearFlow, unfolded
from feeders.arrays import Complexes, Floats
from feeders.case import Case
from feeders.scenario.plan import PlanStep, Prediction, bank_state, set_points


def plan_steps(
    case: Case, wiring: Wiring, switching: Switching, flow: Flow, x: Floats, may_shed: bool = False
) -> list[PlanStep]:
    grid, network = wiring.grid, case.network
    shares = np.round(np.clip(x[flow.shares], 0, 1), 6)
    is_live = x[switching.live[:, wiring.node_zone[grid.loads.node]]] > 0.5
    shares = np.where(case.may_shed, shares, is_live & grid.loads.attached)
    if not may_shed:  # a solver's last digit must not look like shedding a restored load
        shares = np.maximum.accumulate(shares)
    outputs = np.round((x[flow.generator_p] + 1j * x[flow.generator_q]) * grid.base_kva, 3)
    demand = x[flow.drawn] * demand_factors(case, len(shares)) if case.timeline else shares
    steps = []
    for step in range(len(shares)):
        closed = {each.name: each.normally_closed for each in network.switches}
        closed |= dict(zip(wiring.switch_names, x[switching.closed[step]] > 0.5, strict=True))
        live = x[switching.live[step]] > 0.5
        dead = ~np.isin(case.circuit.bus_zone, case.circuit.bus_zone[wiring.zone_bus[live]])
        banks = zip(network.capacitors, x[flow.capacitors[step]].tolist(), strict=True)
        taps = zip(network.regulators, x[flow.taps[step]], strict=True)
        volts = np.sqrt(np.maximum(x[flow.u[step]], 0)) * live[wiring.node_zone]
        power = x[flow.p[step]] + 1j * x[flow.q[step]]
        given = outputs[step] + grid.held_generator_pu * grid.base_kva
        drawn = np.concatenate([demand[step] * grid.load_pu * grid.base_kva, -given])
        steps.append(
            PlanStep(
                switches={name: "closed" if on else "open" for name, on in closed.items()},
                loads={
                    e.name: s for e, s in zip(network.loads, shares[step].tolist(), strict=True)
                },
                **set_points(zip(network.generators, outputs[step].tolist(), strict=True)),
                capacitors={c.name: bank_state(c, round(n)) for c, n in banks if c.is_switched},
                taps={each.name: round(tap) for each, tap in taps},
                dead=[network.buses[bus].name for bus in np.flatnonzero(dead)],
                prediction=_prediction(case, wiring, volts, power, drawn),
            )
        )
    return steps


def _prediction(
    case: Case, wiring: Wiring, volts_pu: Floats, power_pu: Complexes, drawn_kva: Complexes
) -> Prediction:
    """The lumped secondaries are unfolded, so that every node and branch has a figure."""
    grid, network = wiring.grid, case.network
    every_pu, amps = unfolded(grid, LinearFlow(volts_pu, power_pu, drawn_kva))
    volts, loadings = every_pu.round(6).tolist(), 100 * amps / case.rating_amps
    return Prediction(
        voltages_pu={network.nodes[n]: volts[n] for n in np.flatnonzero(case.circuit.reachable)},
        loadings_pct=dict(zip(network.branch_index, np.round(loadings, 3).tolist(), strict=True)),
        source_kw=round(power_pu[grid_links(grid, case.formers)].real.sum() * grid.base_kva, 3),
    )
