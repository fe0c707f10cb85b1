"""The prices of (1) of Shen and others, laid onto a feeder."""

from dataclasses import dataclass

import numpy as np

from controllers.model.radiality import Wiring
from feeders.arrays import Floats
from feeders.case import Case
from feeders.network.names import Names

TERMS = ("dead_zones", "production", "shedding", "losses", "switching")

_TIE_BREAK = 1e-5  # of the cost of a blackout for one step


@dataclass(frozen=True, eq=False)
class Prices:
    """For one step, and for one per unit of power."""

    source: float
    losses: float
    generators: Floats
    unserved: Floats  # for the whole of each load
    dead_zones: Floats  # for each zone, with its loads; a bare source is no zone
    operation: float
    deterrent: float  # the price that controllers put on an operation, which is never zero
    scale: float  # the price of a typical load, by which tolerances and penalties are measured


def make_prices(case: Case, wiring: Wiring) -> Prices:
    assert case.scenario.sequence is not None
    costs, grid = case.scenario.sequence.costs, wiring.grid
    mw = grid.base_kva / 1000
    generators = generator_prices(case) * mw
    unserved = costs.unserved_per_mw * mw * case.priority * np.abs(grid.load_pu.real)
    zones = len(wiring.zone_bus)
    dead_zones = np.bincount(wiring.node_zone[grid.loads.node], unserved, zones) + costs.dead_zone
    dead_zones[wiring.node_zone[grid.source_links]] -= costs.dead_zone
    typical = dead_zones.sum() / max(np.abs(grid.load_pu.real).sum(), 1e-9)
    scale = max(typical, costs.source_per_mw * mw, costs.losses_per_mw * mw) or 1.0
    return Prices(
        costs.source_per_mw * mw,
        costs.losses_per_mw * mw,
        generators,
        unserved,
        dead_zones,
        costs.operation,
        max(costs.operation, _TIE_BREAK * (dead_zones.sum() or 1.0)),
        float(scale),
    )


def generator_prices(case: Case) -> Floats:
    """For each MW."""
    assert case.scenario.sequence is not None
    costs, units = case.scenario.sequence.costs, case.network.generators
    names = Names.of(units, "generator")
    own = {
        names.find(name, "sequence.costs.generators_per_mw"): price
        for name, price in costs.generators_per_mw.items()
    }
    return np.array([own.get(each.name, costs.generator_per_mw) for each in units])
