"""What one agent decides at one step of many.

A load's worth and draw depend on the steps before. A *standby* unit runs only where that serves
load, and pays for its energy: a little less than it is worth within its budget, and far more
beyond. One that forms an island decides how many kW it is allowed to give.
"""

from typing import NamedTuple

import numpy as np

from controllers.model.ac.area import Area, Reading
from controllers.model.ac.flow import AreaFlow
from controllers.pickup.exchange.area.decisions import CURTAILED, Decisions, Freedom, Moves, Scale
from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.case import Case
from feeders.timeline import ColdLoad

WEAR = CURTAILED / 2  # of a standby unit's kW, so that surplus PV is stored rather than curtailed
_OVERDRAFT = 5.0  # energy beyond the budget costs so many times its price


class AreaTimeline(NamedTuple):
    """An area's own columns of the timeline."""

    hours: float
    stays_restored: bool
    load_factors: Floats
    generator_factors: Floats
    cold: ColdLoad
    is_standby: Bools


def own_timeline(case: Case, area: Area) -> AreaTimeline:
    assert case.timeline is not None
    whole, network, index = case.timeline, case.network, case.network.element_index
    loads, units = (
        np.array([index[each.name] - index[every[0].name] for each in own], dtype=int)
        for own, every in ((area.loads, network.loads), (area.generators, network.generators))
    )
    return AreaTimeline(
        whole.hours,
        case.scenario.loads.stay_restored,
        whole.load_factors[: case.steps, loads],
        whole.generator_factors[: case.steps, units],
        whole.cold.of(loads),
        whole.is_standby[units],
    )


class Terms(NamedTuple):
    """For each generator at one step. Prices are scores for a kW that it gives."""

    least_kw: Floats
    most_kw: Floats
    budget_kw: Floats
    price: Floats  # of its energy
    discount: float  # on that price, within the budget


class TimedDecisions(Decisions):
    def __init__(self, flow: AreaFlow, intact: Reading, timeline: AreaTimeline) -> None:
        super().__init__(flow, intact)
        self._timeline, self._standby = timeline, np.flatnonzero(timeline.is_standby)
        self._rated_kw, self._can_follow = self._most_kw, self._follows
        self._curtails = self._follows & ~timeline.is_standby
        self.bids_alone[self.outputs] = timeline.is_standby
        self._forms = np.zeros(len(self._kva), dtype=bool)
        self._kinks: dict[int, list[float]] = {}
        least_kw = np.array([each.min_kw for each in self._area.generators])
        self._terms = Terms(least_kw, self._most_kw, self._most_kw, 0 * least_kw, 1)
        stores = [self._area.generators[each].store for each in self._standby]
        self._round_trip = np.array(
            [e.charge_efficiency * e.discharge_efficiency if e else 1 for e in stores]
        )

    def start(self, scale: Scale, plain: Reading, plain_live: Bools) -> None:
        super().start(scale, plain, plain_live)
        self.home[self.outputs][self._standby] = self.home[self.kvars][self._standby] = 0
        self.x = self.home.copy()
        self.rated_worth: Floats = self.worth[self.loads].copy()

    def enter(self, step: int, history: Floats, cold: ColdLoad, terms: Terms) -> None:
        """Where loads stay restored, to shed one now forfeits all that it has been served."""
        factors, area = self._timeline.load_factors, self._area
        past = history if self._timeline.stays_restored else history[:0]
        self._most_kw = self._rated_kw * self._timeline.generator_factors[step]
        self._kinks = {
            load: np.unique([0, 1, *np.minimum.accumulate(history[::-1, load])]).tolist()
            for load in np.flatnonzero(area.dispatchable).tolist()
        }

        def served(of: Ints, shares: Floats) -> Floats:
            earlier = factors[: len(past), of] * np.minimum(past[:, of], shares)
            return np.asarray(factors[step, of] * shares + earlier.sum(axis=0))

        every = np.arange(self.loads.stop)
        self._lay_out(area.priority * self.load_kw * served(every, np.ones(len(every))))
        own = slice(self._load_stretches)
        of, low, high = self._of[own], self._low[own], self._high[own]
        worth = self.rated_worth[of] * (served(of, high) - served(of, low)) / (high - low)
        self._extra_worth = worth - self.worth[of]
        self._gain[own] += self._extra_worth
        drawn = [cold.of(of).drawn(each, history[:, of]) for each in (high, low)]
        self._level_step[own] = factors[step, of] * (drawn[0] - drawn[1]) / (high - low)
        self._price_energy(terms)

    def _knots(self) -> list[list[float]]:
        """A standby unit's three stretches are placed in `moves`, since they move with its kvar."""
        knots = super()._knots()
        for load, kinks in self._kinks.items():
            knots[load] = kinks
        for unit in self._standby:
            knots[self.outputs.start + unit] = [-1, 0, 0.5, 1]
        return knots

    def _price_energy(self, terms: Terms) -> None:
        own, per_kva = self._standby, self._scale.per_kva
        self._terms, price, wear = terms, terms.price[own], WEAR * per_kva
        least, most = terms.least_kw[own], terms.most_kw[own]
        budget, within = np.clip(terms.budget_kw[own], least, most), terms.discount * price
        beyond = _OVERDRAFT * np.maximum(price, per_kva)
        self._knots_kw = np.column_stack([least, budget.clip(max=0), budget.clip(0), most])
        self._per_kw = np.column_stack(
            [within * self._round_trip - wear, np.where(budget < 0, beyond, within + wear), beyond]
        )
        self._standby_stretches = self._of.searchsorted(self.outputs.start + own)[:, None] + [
            0,
            1,
            2,
        ]
        self._cut_off_cost[self.outputs][own] = 0

    def form(self, forms: Bools) -> None:
        """Of each generator. After `switch`."""
        self._forms, self._follows = forms, self._can_follow | forms
        self.is_live[self.kvars] &= ~forms

    def allow(self, units: Ints, kw: Floats) -> Floats:
        """`x`, with these forming units allowed these outputs."""
        x, terms = self.x.copy(), self._terms
        kw = np.clip(kw, terms.least_kw[units], terms.most_kw[units])
        x[self.outputs][units] = kw / np.maximum(self._most_kw[units], 1e-9)
        return x

    def _available_kw(self, kvar: Floats, which: Ints | slice = slice(None)) -> Floats:
        return super()._available_kw(kvar * ~self._forms[which], which)

    @property
    def outputs_kva(self) -> Complexes:
        """With the kW that a forming unit is allowed."""
        given = super().generator_kva
        if not len(self._standby):
            return given
        kw = np.clip(given.real, self._terms.least_kw, self._terms.most_kw)
        return np.where(self._follows, kw + 1j * given.imag * ~self._forms, given)

    @property
    def generator_kva(self) -> Complexes:
        return np.asarray(self.outputs_kva * ~self._forms)

    def output_range_kw(self) -> tuple[Floats, Floats]:
        """Of each generator at its present kvar, whatever its store holds."""
        most = self._available_kw(self.x[self.kvars]) * self._follows * self.is_live[self.outputs]
        return -most * [each.is_storage for each in self._area.generators], most

    def _filled(self, shares: Floats) -> Floats:
        """How much of each of the loads' stretches these shares take."""
        own = slice(self._load_stretches)
        return np.asarray(np.minimum(shares[self._of[own]], self._high[own]) - self._low[own]).clip(
            0
        )

    def levels(self) -> Complexes:
        levels, own = super().levels(), slice(self._load_stretches)
        drawn = self._filled(self.shares) * self._level_step[own]
        levels[self.loads] = np.bincount(self._of[own], drawn, self.loads.stop)
        if self._forms.any():
            levels[self.outputs] = -self.outputs_kva.conj()
        return levels

    def score(self) -> tuple[float, float]:
        now, best = super().score()
        if self._kinks:
            now += self._extra_worth @ self._filled(self.shares)
            best += self._extra_worth @ self._filled(self.most_shares * self.is_live[self.loads])
        if len(self._standby):
            widths = np.diff(self._knots_kw)
            used = np.clip(
                self.outputs_kva.real[self._standby, None] - self._knots_kw[:, :-1], 0, widths
            )
            now -= (self._per_kw * used - np.minimum(self._per_kw, 0) * widths).sum()
        return float(now), float(best)

    def moves(self, freedom: Freedom) -> Moves:
        if not len(own := self._standby):
            return super().moves(freedom)
        available = np.maximum(self._available_kw(self.x[self.kvars][own], own), 1e-9)[:, None]
        knots = np.clip(self._knots_kw / available, -1, 1) * self._follows[own, None]
        self.x = self.x.copy()
        self.x[self.outputs][own] = np.clip(self.x[self.outputs][own], knots[:, 0], knots[:, -1])
        at = self._standby_stretches
        self._low[at], self._high[at], self._gain[at] = (
            knots[:, :-1],
            knots[:, 1:],
            -self._per_kw * available,
        )
        return super().moves(freedom)
