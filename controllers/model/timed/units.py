"""What limits a unit beyond its set point: its rating while it forms an island, and its energy."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from controllers.model.grid import Grid
from controllers.model.program import INVERTER_SIDES, Builder, Role, directions, sparse
from controllers.model.timed.coupling import add_energy
from feeders.arrays import Floats, Ints
from feeders.network.elements import Store
from feeders.units import Former

_MARGIN = 0.003  # of a forming unit's rating and capacity, for each correction so far
WEAR = 1e-5  # a cost on each pu that tells equal plans apart


class Powers(NamedTuple):
    """The variables' indices, each steps × elements."""

    link_p: Ints
    link_q: Ints
    generator_p: Ints
    generator_q: Ints


def source_links(grid: Grid, former: Former) -> Ints:
    return grid.index[list(former.source.terminals[0])]


def grid_links(grid: Grid, formers: tuple[Former, ...]) -> Ints:
    """Those of every source but the forming ones."""
    theirs = [link for each in formers for link in source_links(grid, each)]
    return grid.source_links[~np.isin(grid.source_links, theirs)]


def add_former(
    builder: Builder,
    grid: Grid,
    powers: Powers,
    former: Former,
    breaker: Ints,
    most_kw: Floats,
    rounds: int,
    may_charge: bool = True,
) -> None:
    """It forms or it follows. While it forms, each phase has an equal part of its rating: (3b) and
    (3c) of Fu and others. `breaker` and `most_kw` are columns, with a row for each step."""
    unit, links, room = former.generator, source_links(grid, former), 1 - _MARGIN * rounds
    most = unit.kva / grid.base_kva
    for power in (powers.generator_p, powers.generator_q):
        for sign in (1, -1):
            terms = [(sign, power[:, [former.index]]), (most, breaker)]
            builder.rows(grid.generators.bus[[former.index]], terms, upper=most)

    bus, p, q = grid.link_bus[links], powers.link_p[:, links], powers.link_q[:, links]
    scale = room / former.phases / grid.base_kva
    builder.rows(bus, [(1, p)], -unit.max_kw * scale, most_kw * scale)
    builder.rows(bus, [(1, q)], unit.min_kvar * scale, unit.max_kvar * scale)
    reach = unit.kva * scale * np.cos(np.pi / INVERTER_SIDES)
    for normal in directions(INVERTER_SIDES) * np.exp(1j * np.pi / INVERTER_SIDES):
        builder.rows(bus, [(normal.real, p), (normal.imag, q)], -reach, reach, lazy=True)
    if not (unit.is_storage and may_charge):
        # It takes no power back in all. The margin goes with the load, so that none is feasible.
        total = np.ones((len(links), len(links))) - 10 * (1 - room) * np.eye(len(links))
        builder.rows(bus, [(sp.csr_array(total), p)], lower=0, lazy=True)


def add_stores(
    builder: Builder,
    grid: Grid,
    powers: Powers,
    formers: tuple[Former, ...],
    hours: float,
    rounds: int,
) -> None:
    """A battery either charges or discharges, and discharges only down to its reserve."""
    links, base = {each.index: source_links(grid, each) for each in formers}, grid.base_kva
    for index, unit in enumerate(grid.network.generators):
        if unit.store is None:
            continue
        bus, own = grid.generators.bus[[index]], links.get(index, ())
        store = _narrowed(unit.store, _MARGIN * rounds * (index in links))
        range_kw = np.array([unit.min_kw]), np.array([unit.max_kw])
        energy = add_energy(builder, bus, [store], range_kw, hours, base, WEAR)
        formed = sparse([(0, link, 1.0) for link in own], (1, len(grid.link_end)))
        given = [(1, powers.generator_p[:, [index]]), (formed, powers.link_p)]
        builder.equations(bus, [*given, (-1, energy.giving), (1, energy.taking)], 0)
        if unit.is_storage:
            gives, most = builder.variables(Role.PICKUP, bus, 0, 1), unit.max_kw / base
            builder.rows(bus, [(1, energy.giving), (-most, gives)], upper=0)
            builder.rows(bus, [(1, energy.taking), (most, gives)], upper=most)
            builder.rows(bus, [(1, energy.stored), (-store.reserve_kwh / base, gives)], lower=0)


def _narrowed(store: Store, share: float) -> Store:
    """What a forming unit gives is known only as well as its island's losses are."""
    kwh = share * store.capacity_kwh
    return replace(
        store,
        reserve_kwh=store.reserve_kwh + kwh,
        capacity_kwh=max(store.capacity_kwh - kwh, store.initial_kwh),
    )
