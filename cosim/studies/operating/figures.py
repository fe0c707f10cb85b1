"""Customers, single loads and protective devices, as a result records them."""

import numpy as np

from cosim.results import records
from feeders.arrays import Bools
from feeders.case import Case
from feeders.network.state import LIVE_ABOVE_PU
from validation.replay.step import ReplayedStep
from validation.review import Review


def had_supply(case: Case) -> Bools:
    """The loads that are live in the intact feeder."""
    return np.asarray(case.circuit.intact.load_legs_pu.max(axis=1) > LIVE_ABOVE_PU)


def has_supply(step: ReplayedStep) -> Bools:
    """A load that is served in part counts."""
    is_live = step.state.load_legs_pu.max(axis=1) > LIVE_ABOVE_PU
    return np.asarray(is_live & (step.planned_shares > 0))


def customers(steps: list[ReplayedStep]) -> records.Customers:
    first = steps[0].case
    table, had = first.network.load_table, had_supply(first)
    kept = first.fed_after_isolation[table.buses] & np.all(list(map(has_supply, steps)), axis=0)
    return records.Customers(
        total=int(table.customers @ had),
        interrupted=int(table.customers @ (had & ~kept)),
        restored=int(table.customers @ (had & ~kept & has_supply(steps[-1]))),
    )


def single_loads(steps: list[ReplayedStep]) -> records.SingleLoads:
    """Each counts with the most that is shed of it at any step."""
    case = steps[0].case
    shed = [(1 - e.planned_shares) * (e.state.load_legs_pu.min(1) > LIVE_ABOVE_PU) for e in steps]
    shed_kw = np.max(shed, axis=0) * np.abs(case.network.load_table.kw) * ~case.dispatchable
    return records.SingleLoads(count=(shed_kw > 0).sum(), kw=round(float(shed_kw.sum()), 3))


def device_duties(review: Review) -> list[records.DeviceDuty]:
    network = review.step.case.network
    return [
        records.DeviceDuty(
            step=review.step.number,
            device=duty.device.name,
            load_a=round(duty.load_a, 2),
            pickup_a=duty.device.phase_pickup_a,
            residual_a=round(duty.residual_a, 2),
            ground_pickup_a=duty.device.ground_pickup_a,
            fault_a=round(fault.amps, 2) if fault else None,
            fault_kind=fault.kind if fault else None,
            fault_bus=network.buses[network.node_bus[fault.node]].name if fault else None,
            fault_pickup_a=fault.pickup_a if fault else None,
            fed_backwards=duty.is_fed_backwards,
        )
        for duty in review.duties
        for fault in [duty.fault]
    ]
