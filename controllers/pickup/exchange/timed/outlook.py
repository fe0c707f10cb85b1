"""One auction over all steps, which gives each store a budget and a price for the next step.

Its programme has a row for each scarce limit at each step, and each store's account. Its columns
are the agents' bids. It holds no bus, no impedance and no voltage, and any part of a bid may be
accepted, so it decides no load.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from controllers.model.program import Builder, Role, Term
from controllers.model.timed.coupling import add_cold_load, add_energy
from controllers.pickup.exchange.timed.agent import BidsAhead, Budgets, Holdings, Standing
from controllers.pickup.exchange.timed.decisions import WEAR
from controllers.solvers.highs import Highs
from controllers.solvers.lazy_rows import LazyRule
from feeders.arrays import Floats, Ints
from feeders.errors import NoPlanError
from feeders.timeline import ColdLoad

_ALLOWANCE = 1.02  # for the losses that a step's slopes miss
_DISCOUNT = 0.8  # so that a load at the margin still gains by using its budget
_HASTE = 1e-3  # among equal steps the earliest is served, so that what is left over can be used
_BREAKING = 1e4  # the penalty for an excess of 0.001 pu
_LAZY = LazyRule(broken=1e-3, room=0.0)
_NO_EFFECT = 1e-7


class Ahead(NamedTuple):
    """One step, from its rehearsal."""

    room: Floats
    bids: list[BidsAhead]


class Outlook:
    def __init__(
        self,
        holdings: list[Holdings],
        ahead: Sequence[Ahead],
        hours: float,
        stays_restored: bool,
        per_kva: float,
    ) -> None:
        self._stores, self._hours = [e for each in holdings for e in each.stores], hours
        self._cuts = np.cumsum([len(each.stores) for each in holdings])[:-1]
        cold = ColdLoad(
            np.hstack([each.cold.surplus for each in holdings]),
            np.hstack([each.cold.was_on for each in holdings]),
        )
        # A load that is picked up now must be worth its cold draw.
        self._discount = _DISCOUNT / (1 + cold.surplus.max(initial=0))
        steps = [_joined(each.bids) for each in ahead]
        builder, lots = Builder(len(steps)), _nowhere(len(cold.was_on))
        haste = 1 - _HASTE * np.linspace(0, 1, len(steps))[:, None]
        self._is_live = np.array([each.is_live for each in steps])
        cost = -haste * [each.worth for each in steps]
        self._on = builder.variables(Role.SHARE, lots, 0, self._is_live, cost=cost)
        drawn = add_cold_load(builder, lots, self._on, cold, stays_restored)
        lossy = [
            replace(each, discharge_efficiency=each.discharge_efficiency / _ALLOWANCE)
            for each in self._stores
        ]
        range_kw = np.array([e.least_kw for e in steps]), np.array([e.most_kw for e in steps])
        self._energy = energy = add_energy(
            builder, _nowhere(len(lossy)), lossy, range_kw, hours, wear=WEAR * per_kva
        )
        others = builder.variables(
            Role.SHARE, _nowhere(max(e.others.shape[1] for e in steps)), 0, 1
        )
        self._excess = builder.variables(Role.SHARE, _nowhere(1), 0, cost=_BREAKING)
        for step, (each, (room, _)) in enumerate(zip(steps, ahead, strict=True)):
            terms: list[Term] = [
                (sp.csr_array(effects * (np.abs(effects) > _NO_EFFECT)), columns[[step]])
                for effects, columns in (
                    (each.lots, drawn),
                    (each.units, energy.giving),
                    (-each.units, energy.taking),
                    (each.others, others),
                    (-np.ones((len(room), 1)), self._excess),
                )
            ]
            builder.rows(_nowhere(len(room)), terms, upper=room + each.used, lazy=True)
        program = builder.build()
        self._highs = Highs(program, _LAZY, {})
        self._highs.take_in(np.flatnonzero(~program.rows.lazy))
        self._floor_kwh = program.variables.lower[energy.stored[0]]
        self._capacity_kwh = program.variables.upper[energy.stored[0]]

    def budgets(self, step: int, standing: list[Standing]) -> list[Budgets]:
        """For each agent. The steps before this one are as they turned out."""
        energy, is_past = self._energy, (np.arange(len(self._on)) < step)[:, None]
        now_kwh = np.hstack([each.stored_kwh for each in standing])
        held_kwh = np.clip(now_kwh, self._floor_kwh, self._capacity_kwh)
        most_shares = np.hstack([each.most_shares for each in standing])
        self._bound(self._on, 0, most_shares * (self._is_live | is_past))
        self._bound(self._excess, _BREAKING * is_past, np.inf)
        self._bound(energy.gift, np.where(is_past, -np.inf, 0), np.where(is_past, np.inf, 0))
        self._bound(energy.stored, self._floor_kwh, np.where(is_past, held_kwh, self._capacity_kwh))
        if step:
            self._bound(energy.stored[step - 1], held_kwh, held_kwh)
        if (x := self._highs.relax().x) is None:
            raise NoPlanError("The auction of the stored energy has no solution.")
        # What no later step needs is free to be used now.
        drain_kw = (held_kwh - x[energy.stored[step]]) / self._hours
        drain_kw += (x[energy.stored[step:]] - self._floor_kwh).min(axis=0) / self._hours
        kw = np.array([e.output_kw(kw) for e, kw in zip(self._stores, drain_kw, strict=True)])
        per_kwh = np.maximum(-self._highs.reduced_costs(energy.gift[step]), 0)
        parts = zip(np.split(kw, self._cuts), np.split(per_kwh, self._cuts), strict=True)
        return [Budgets(*each, self._discount) for each in parts]

    def _bound(self, which: Ints, lower: Floats | float, upper: Floats | float) -> None:
        bounds = (np.broadcast_to(each, which.shape).ravel() * 1.0 for each in (lower, upper))
        self._highs.set_bounds(which.ravel(), *bounds)


def _joined(bids: list[BidsAhead]) -> BidsAhead:
    *columns, used = zip(*bids, strict=True)
    return BidsAhead._make([*(np.concatenate(each, axis=-1) for each in columns), sum(used)])


def _nowhere(count: int) -> Ints:
    """In place of buses."""
    return np.zeros(count, dtype=int)
