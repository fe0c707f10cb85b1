"""Cold load and stored energy, as rows that join each step to the ones before."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controllers.model.program import Builder, Role, Term
from feeders.arrays import Floats, Ints
from feeders.network.elements import Store
from feeders.timeline import ColdLoad

_WARM_BELOW = 1e-3  # a smaller surplus is left out


class Energy(NamedTuple):
    """The variables' indices, each steps × units."""

    giving: Ints
    taking: Ints
    stored: Ints  # at the step's end
    gift: Ints  # held at zero; its reduced cost is the price of energy


def add_cold_load(
    builder: Builder, bus: Ints, on: Ints, cold: ColdLoad, stays_restored: bool, cost: float = 0
) -> Ints:
    """`ColdLoad.drawn` as variables. It is exact where more load is no advantage, which
    a small `cost` on the draw sees to. With `stays_restored`, `on` never falls."""
    steps = builder.steps
    if stays_restored:
        builder.rows(bus, [(1, on[1:]), (-1, on[:-1])], lower=0)
    surplus = cold.surplus[:steps][(cold.surplus[:steps] > _WARM_BELOW).any(axis=1)]
    if not len(surplus):
        return on
    terms: list[Term] = [(1 + surplus[0], on)]
    always_on, was_on = on, cold.was_on * 1.0
    for age, fading in enumerate(-np.diff(surplus, axis=0, append=0)):
        # The least share of this step and of the `age` + 1 before it.
        since = np.arange(steps) - 1 - age
        if stays_restored:
            terms.append((-fading * np.where(since[:, None] < 0, was_on, 1), on[since.clip(0)]))
            continue
        most = np.where(np.arange(steps)[:, None], 1, was_on)
        earlier, always_on = always_on, builder.variables(Role.SHARE, bus, 0, most)
        builder.rows(bus, [(1, always_on), (-1, on)], upper=0)
        builder.rows(bus, [(1, always_on[1:]), (-1, earlier[:-1])], upper=0)
        terms.append((-fading, always_on))
    drawn = builder.variables(Role.SHARE, bus, 0, 1 + surplus[0], cost=cost, start=1)
    builder.equations(bus, [*terms, (-1, drawn)], 0)
    return drawn


def add_energy(
    builder: Builder,
    bus: Ints,
    stores: Sequence[Store],
    range_kw: tuple[Floats, Floats],
    hours: float,
    base_kva: float = 1.0,
    wear: float = 0.0,
) -> Energy:
    """The account of each unit. `wear` is a cost on all that goes in or out."""
    figures = [(e.capacity_kwh, e.initial_kwh, e.reserve_kwh) for e in stores]
    capacity, initial, reserve = np.reshape(figures, (-1, 3)).T / base_kva
    per_given = hours / np.array([each.discharge_efficiency for each in stores])
    per_taken = hours * np.array([each.charge_efficiency for each in stores])
    energy = Energy(
        builder.variables(Role.SHARE, bus, 0, range_kw[1] / base_kva, cost=wear),
        builder.variables(Role.SHARE, bus, 0, -range_kw[0] / base_kva, cost=wear),
        builder.variables(Role.SHARE, bus, np.minimum(reserve, initial), capacity, start=initial),
        builder.variables(Role.SHARE, bus, 0, 0),
    )
    steps = np.arange(builder.steps)
    terms: list[Term] = [
        (1, energy.stored),
        (-1.0 * (steps > 0)[:, None], energy.stored[(steps - 1).clip(0)]),
        (per_given, energy.giving),
        (-per_taken, energy.taking),
        (-1, energy.gift),
    ]
    builder.equations(bus, terms, initial * (steps == 0)[:, None])
    return energy
