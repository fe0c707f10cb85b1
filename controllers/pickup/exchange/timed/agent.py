"""An area's agent through time. It keeps its own loads' history and its own energy account."""

from typing import NamedTuple

import numpy as np

from controllers.model.ac.area import Area, Reading
from controllers.model.ac.flow import Border
from controllers.model.ac.forming import FormingLimits
from controllers.pickup.exchange.area.agent import PER_PU, AreaAgent, Outcome, Survey
from controllers.pickup.exchange.area.decisions import NEGLIGIBLE, Freedom
from controllers.pickup.exchange.timed.decisions import AreaTimeline, Terms, TimedDecisions
from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.network.elements import Store
from feeders.timeline import ColdLoad

_SAME_SHARE = 1e-7
_NEARBY = Freedom(steps=4)


class Holdings(NamedTuple):
    """A *lot* is an area's loads that are alike in zone, phase, priority, shape and cold load."""

    cold: ColdLoad  # of its lots
    stores: list[Store]


class Budgets(NamedTuple):
    """For an area's stores at one step."""

    kw: Floats
    per_kwh: Floats  # the score of what is in the store
    discount: float


class BidsAhead(NamedTuple):
    """For one step. Each effect is a column, with a row for each scarce limit."""

    worth: Floats  # of each lot
    is_live: Bools
    lots: Floats  # the effect of the whole lot, warm
    least_kw: Floats  # of each store
    most_kw: Floats
    units: Floats  # the effect of a kW from it
    others: Floats  # bundles of all other moves
    used: Floats  # the present effect of the lots and the stores together


class Standing(NamedTuple):
    """Before a step. Shares are of each lot, with a row for each step."""

    stored_kwh: Floats
    most_shares: Floats  # what was served, and from this step on what may be


class TimedAgent(AreaAgent):
    _limits: FormingLimits
    _decisions: TimedDecisions

    def __init__(self, number: int, area: Area, intact: Reading, timeline: AreaTimeline) -> None:
        super().__init__(number, area, intact)
        self._limits = FormingLimits(self._flow)
        self._decisions = decisions = TimedDecisions(self._flow, intact, timeline)
        self._timeline, steps, loads = timeline, len(timeline.load_factors), decisions.loads
        self._stored = np.flatnonzero([bool(each.store) for each in area.generators])
        self._stores = [each.store for each in area.generators if each.store]
        self._kwh = np.tile([each.initial_kwh for each in self._stores], (steps + 1, 1)) * 1.0
        self._served, self._caps = np.zeros((steps, loads.stop)), np.ones((steps, loads.stop))
        self._outcomes: dict[int, Outcome] = {}
        self._missed_kva: dict[int | None, Complexes] = {}
        cold = timeline.cold
        traits = decisions.zone[loads], decisions.phase[loads], area.priority, cold.was_on
        alike = np.vstack([*traits, timeline.load_factors, cold.surplus[:steps]])
        _, self._first_load, lot = np.unique(alike, axis=1, return_index=True, return_inverse=True)
        self._lots = lot.reshape(-1, 1) == np.arange(len(self._first_load))

    def holdings(self) -> Holdings:
        return Holdings(self._timeline.cold.of(self._first_load), self._stores)

    def stakes(self) -> tuple[Ints, Floats, Floats]:
        """Its zones, with their kW and their worth at the present step."""
        kw = self._decisions.load_kw * self._timeline.load_factors[self._step]
        return self._zones, self._by_zone(kw), self._by_zone(self._decisions.worth)

    # One step.

    def enter(self, budgets: Budgets, step: int, is_rehearsal: bool) -> None:
        """In a rehearsal every load is warm and free, and no store runs full or empty."""
        timeline, decisions, units = self._timeline, self._decisions, self._flow.area.generators
        factors, self._step = timeline.generator_factors[step], step
        least, most = np.reshape([(e.min_kw, e.max_kw) for e in units], (-1, 2)).T * factors
        budget, price = most.copy(), np.zeros(len(units))
        for place, store, kwh, per_kwh in zip(
            self._stored, self._stores, self._kwh[step], budgets.per_kwh, strict=True
        ):
            price[place] = per_kwh * timeline.hours / store.discharge_efficiency
            if not is_rehearsal:
                room = min(kwh - store.capacity_kwh, 0), max(kwh - store.reserve_kwh, 0)
                filling, emptying = (store.output_kw(each / timeline.hours) for each in room)
                least[place], most[place] = max(least[place], filling), min(most[place], emptying)
        budget[self._stored] = budgets.kw
        history, cold = self._served[:step], timeline.cold
        if is_rehearsal:
            history, cold = history[:0], ColdLoad(0 * cold.surplus[:1], cold.was_on)
        decisions.enter(step, history, cold, Terms(least, most, budget, price, budgets.discount))
        self._limits.rate(factors, least)
        self._limits.missed_kva = self._missed_kva.get(step, 0 * self._limits.missed_kva)

    def begin_step(self, step: int, later: int | None) -> None:
        super().begin_step(step, None)
        self._decisions.most_shares = self._caps[step]
        self._set(self._decisions.x)

    def close_step(self) -> tuple[float, float]:
        """Enters the present dispatch in its books.

        Returns the worth that it serves, and the worth that it takes back from earlier steps.
        """
        step, shares, outputs = (
            self._step,
            self._decisions.shares,
            self._decisions.generator_kva.real,
        )
        outputs[self._limits.units] += self._limits.given_kw() * self._limits.forms
        drains = [e.drain_kw(kw) for e, kw in zip(self._stores, outputs[self._stored], strict=True)]
        self._kwh[step + 1] = self._kwh[step] - np.multiply(drains, self._timeline.hours)
        self._outcomes[step], self._served[step] = self.outcome(True), shares
        worth = self._decisions.rated_worth * self._timeline.load_factors[: step + 1]
        lost = (self._served[:step] - shares).clip(0) * self._timeline.stays_restored
        self._served[:step] -= lost
        taken_back = ((worth[:step] + NEGLIGIBLE) * lost).sum(where=lost > _SAME_SHARE)
        return float(worth[step] @ shares), float(taken_back)

    def cap_earlier_steps(self) -> None:
        """From now on, they may serve only what this step can."""
        self._caps[: self._step] = np.minimum(self._caps[: self._step], self._served[self._step])

    def cap_at_what_is_served(self) -> None:
        self._caps = self._served.copy()

    def outcome_at(self, step: int) -> Outcome:
        return self._outcomes[step]._replace(shares=self._served[step])

    def fit(self, measured: Reading, step: int | None) -> None:
        super().fit(measured, step)
        self._missed_kva[step] = self._limits.fit(measured.forming_kva)

    # A unit that forms is a source in the circuit, and its level is only what it is allowed.

    def switch(self, children: list[Border], closed: Bools, live: Bools) -> Border:
        border = super().switch(children, closed, live)
        if len(self._limits.units):
            forms = np.zeros(len(self._flow.area.generators), dtype=bool)
            forms[self._limits.units] = self._limits.forms
            self._decisions.form(forms)
            self._set(self._decisions.x)
        return border

    def _set(self, x: Floats) -> None:
        decisions, x = self._decisions, x.copy()
        x[decisions.loads] = np.minimum(x[decisions.loads], decisions.most_shares)
        super()._set(x)
        if len(self._limits.units):
            self._flow.levels = self._flow.levels.copy()
            self._flow.levels[self._limits.levels[self._limits.forms]] = 0

    def survey(self, asked: Ints) -> Survey:
        limits, decisions = self._limits, self._decisions
        if limits.forms.any():
            self._set(decisions.allow(limits.units[limits.forms], limits.given_kw()[limits.forms]))
            limits.allow(decisions.outputs_kva.real[limits.units])
            asked = np.union1d(asked, limits.applying)
        return super().survey(asked)

    def expand_gradients(self, border: Complexes) -> tuple[list[Complexes], None]:
        answer, limits = super().expand_gradients(border), self._limits
        if limits.forms.any():
            slopes = np.zeros((len(self._flow.responses), len(limits.units)))
            slopes[self._scarce_rows] = -PER_PU * limits.allowance_slopes(self._scarce)
            self._slopes[: len(slopes), limits.levels[limits.forms]] = slopes[:, limits.forms]
        return answer

    # The auction over all steps.

    def bid_ahead(self) -> BidsAhead:
        decisions, slopes, loads = self._decisions, self._slopes, self._decisions.loads
        factors, is_live = self._timeline.load_factors[self._step], decisions.is_live
        stored = decisions.outputs.start + self._stored
        per_kw = -slopes[:, stored].real
        used = (slopes[:, loads] @ self._levels[loads]).real - per_kw @ self._levels[stored].real
        moves = decisions.moves(_NEARBY)
        is_kvar = (decisions.kvars.start <= moves.decision) & (
            moves.decision < decisions.kvars.stop
        )
        is_other = (moves.decision >= loads.stop) & ~np.isin(moves.decision, stored)
        is_other &= ~is_kvar | (np.abs(moves.change.real) < 1e-9)
        alone = np.where(decisions.bids_alone[moves.decision], 1 + moves.decision, 0)
        traits = np.array([alone, decisions.zone[moves.decision], is_kvar, moves.length > 0])
        bundle = np.unique(traits[:, is_other], axis=1, return_inverse=True)[1].reshape(-1, 1)
        effects = (slopes[:, moves.level] * moves.change).real[:, is_other]
        least_kw, most_kw = decisions.output_range_kw()
        return BidsAhead(
            (decisions.rated_worth * factors) @ self._lots,
            is_live[loads] @ self._lots,
            (slopes[:, loads].real * factors * is_live[loads]) @ self._lots,
            least_kw[self._stored],
            most_kw[self._stored],
            per_kw,
            effects @ (bundle == np.arange(bundle.max(initial=-1) + 1)),
            used,
        )

    def standing(self, step: int) -> Standing:
        weights = self._lots * (self._decisions.load_kw[:, None] + 1e-9)
        shares = np.vstack([self._served[:step], self._caps[step:]])
        return Standing(self._kwh[step], shares @ weights / weights.sum(axis=0))
