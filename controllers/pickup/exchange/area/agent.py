"""An area's agent. It holds its own circuit and decisions, and learns the rest from messages."""

from typing import NamedTuple

import numpy as np

from controllers.model.ac.area import Area, Reading
from controllers.model.ac.flow import AreaFlow, Border
from controllers.model.ac.limits import Limits
from controllers.pickup.exchange.area.bids import Bids, Offer, WholeOffer
from controllers.pickup.exchange.area.decisions import Decisions, Freedom, Scale
from feeders.arrays import Bools, Complexes, Floats, Ints

PER_PU = 1000.0  # an auction measures each limit in thousandths
_NEAR_PU = 0.02  # a limit with more room than this is not worth a price
_TYPICAL_LOAD = 0.9 + 0.436j  # 1 kVA, at which a price of power is quoted


class Demand(NamedTuple):
    zones: Ints
    kw: Floats
    weighted_kw: Floats
    lowest_priority: float
    has_settings: bool


class Survey(NamedTuple):
    """An area after a power flow."""

    score: float
    best_score: float
    source_kva: complex
    limits: Ints  # those that it was asked for, and the tightest others
    excess_pu: Floats
    cut_levels: Floats  # its part of each kept row's value


class Prices(NamedTuple):
    """What the search asks of an area whose dispatch has settled."""

    switch_ends: Ints  # twice the switch's number, plus the end
    of_power: Floats  # there
    zones: Ints
    served: Floats  # the score of each zone's load
    is_used: Bools  # whether anything in it draws or gives power
    limiting_zones: Ints


class Outcome(NamedTuple):
    """One step, for the plan."""

    shares: Floats
    stages: Floats
    generator_kva: Complexes
    taps: Floats
    voltages_pu: Floats
    branch_amps: Floats
    source_kw: float


class AreaAgent:
    def __init__(self, number: int, area: Area, intact: Reading) -> None:
        self._number, self._flow = number, AreaFlow(area)
        self._limits, self._decisions = Limits(self._flow), Decisions(self._flow, intact)
        self._states: dict[int, tuple[Floats, Complexes]] = {}
        self._misfits: dict[int | None, tuple[Floats, complex]] = {}
        self._source_misfit_kva = 0j
        self._before: tuple[Floats, Complexes] | None = None  # its last move
        self._zones, self._zone_of = np.unique(self._decisions.zone, return_inverse=True)

    def demand(self) -> Demand:
        area, kw = self._flow.area, self._decisions.load_kw
        weighted = self._by_zone(kw * area.priority)
        return Demand(
            self._zones,
            self._by_zone(kw),
            weighted,
            area.priority.min(initial=np.inf),
            self._decisions.is_setting.any().item(),
        )

    def _by_zone(self, values: Floats) -> Floats:
        return np.bincount(self._zone_of[: len(values)], values, len(self._zones)) * 1.0

    def start(self, plain: Reading, scale: Scale, plain_live: Bools) -> None:
        self._decisions.start(scale, plain, plain_live)
        self.forget_cuts()

    # Its state.

    def switch(self, children: list[Border], closed: Bools, live: Bools) -> Border:
        self._before = None
        self._limits.switch(closed, live)
        self._decisions.switch(live)
        self._set(self._decisions.x)
        return self._flow.switch(children, closed, live)

    def _set(self, x: Floats) -> None:
        self._decisions.x = x
        self._levels = levels = self._decisions.levels()
        count = len(self._flow.levels)
        self._flow.set(levels[:count], levels[count:].real)

    def remember(self, key: int) -> None:
        self._states[key] = self._decisions.x, self._flow.voltages

    def recall(self, key: int) -> None:
        (x, self._flow.voltages), self._before = self._states[key], None
        self._set(x)

    def begin_step(self, step: int, later: int | None) -> None:
        """A load that is off in the remembered, later step must be off in this one."""
        decisions = self._decisions
        self._limits.offsets, self._source_misfit_kva = self._misfits.get(
            step, self._misfits.get(None, (self._limits.offsets, 0j))
        )
        x, most = decisions.x.copy(), np.ones(decisions.loads.stop)
        decisions.most_shares = most if later is None else self._states[later][0][decisions.loads]
        x[decisions.loads] = np.minimum(x[decisions.loads], decisions.most_shares)
        self._before = None
        self._set(x)

    def go_home(self) -> None:
        self._set(self._decisions.home)

    def retreat(self) -> None:
        """Where the power flow has no solution: half its last move, or else half its load."""
        decisions, x = self._decisions, self._decisions.x.copy()
        if self._before is None:
            x[decisions.loads] /= 2
            self._flow.voltages = np.zeros_like(self._flow.voltages)
        else:
            x, self._flow.voltages = (x + self._before[0]) / 2, self._before[1]
        self._set(x)

    def forced(self) -> float:
        return self._decisions.forced()

    def be_strict(self, is_strict: bool) -> None:
        self._decisions.is_strict = is_strict

    def make_whole(self, with_loads: bool) -> bool:
        """Its settings, and perhaps its loads. Returns whether a setting was not whole."""
        decisions, before = self._decisions, self._decisions.x
        self._set(decisions.nearest_whole(with_loads))
        return bool((decisions.x != before)[decisions.is_setting].any())

    def follow(self, measured: tuple[Reading, Floats]) -> None:
        """Put every device where a replay had it. The loads' shares come with the reading."""
        x = self._decisions.measured(measured[0])
        x[self._decisions.loads] = measured[1]
        self._set(x)

    def fit(self, measured: Reading, step: int | None) -> None:
        """From now on, add to the model what it missed of this step; None stands for any other."""
        missed_kva = measured.source_kva - self._flow.source_kva
        self._misfits[step] = self._limits.misfit(measured), missed_kva

    # The power flow.

    def reduce(self, children: list[Complexes]) -> Complexes:
        return self._flow.reduce(children)

    def expand(self, border: Complexes) -> tuple[list[Complexes], float]:
        return self._flow.expand(border)

    def survey(self, asked: Ints) -> Survey:
        """The tightest limit of each kind and phase; and broken ones, as many as were asked."""
        excess = self._limits.excess()
        near = np.flatnonzero(excess > -_NEAR_PU)
        near = near[np.argsort(-excess[near])]
        limits, kinds, spare = asked.tolist(), set(), len(asked)
        values = {round(each, 9) for each in excess[asked].tolist()}  # equal ones count once
        for limit, kind, value in zip(
            near.tolist(),
            self._limits.kind[near].tolist(),
            excess[near].round(9).tolist(),
            strict=True,
        ):
            is_more = kind in kinds
            if value not in values and (not is_more or (value > 0 and spare > 0)):
                limits.append(limit)
                spare -= is_more
                values.add(value)
            kinds.add(kind)
        source_kva = (
            self._flow.source_kva + self._source_misfit_kva if self._flow.area.sources else 0j
        )
        which = np.array(limits, dtype=int)
        cut_levels = (self._cuts @ self._levels).real
        return Survey(*self._decisions.score(), source_kva, which, excess[which], cut_levels)

    # The slopes of the scarce limits: first those on the supply, then those of the areas.

    def reduce_gradients(
        self, children: list[Complexes], axes: Complexes, owners: Ints, limits: Ints
    ) -> Complexes:
        flow, mine = self._flow, np.flatnonzero(owners == self._number)
        self._scarce, self._scarce_rows = limits[mine], len(axes) + mine
        gradients = np.zeros((len(axes) + len(limits), len(flow.voltages)), dtype=complex)
        if len(axes) and flow.area.sources:
            gradients[: len(axes)] = flow.source_gradients(axes)
        if len(mine):
            gradients[self._scarce_rows] = self._limits.gradients(self._scarce)
        return flow.reduce_gradients(children, gradients)

    def expand_gradients(self, border: Complexes) -> tuple[list[Complexes], None]:
        flow = self._flow
        messages, slopes = flow.expand_gradients(border), flow.level_slopes()
        if len(flow.circuit.taps):
            in_conductors, at_ports = flow.circuit.tap_slopes(flow.voltages)
            by_tap = -(flow.responses.conj() @ at_ports).real
            by_tap[self._scarce_rows] += self._limits.tap_slopes(self._scarce, in_conductors)
            slopes = np.concatenate([slopes, by_tap], axis=1)
        self._slopes = np.concatenate([PER_PU * slopes, self._cuts])
        return messages, None

    def keep_cuts(self, rows: Ints) -> Floats:
        """Keep these rows for later auctions. Returns its part of their present values."""
        self._cuts: Complexes = np.concatenate([self._cuts, self._slopes[rows]])
        return np.asarray((self._slopes[rows] @ self._levels).real)

    def forget_cuts(self) -> None:
        area = self._flow.area
        self._cuts = np.zeros((0, len(self._flow.levels) + len(area.regulators)), dtype=complex)

    # The auction.

    def bid(self, prices: Floats, freedom: Freedom) -> Offer:
        self._bids = Bids(self._decisions, self._slopes, freedom)
        return self._bids.open(prices)

    def revise_bids(self, accepted: Floats, prices: Floats) -> Offer:
        return self._bids.revise(accepted, prices)

    def bid_whole(self, prices: Floats, most_loads: int | None) -> WholeOffer:
        return self._bids.offer_whole(prices, most_loads)

    def hear_accepted(self, accepted: Floats) -> None:
        self._bids.accept(accepted)

    def move(self) -> None:
        self._before = self._decisions.x, self._flow.voltages
        self._set(self._decisions.after(self._bids.moves, self._bids.accepted))

    # What others ask of it.

    def prices(self, of_limits: Floats) -> Prices:
        """With no limit priced, power is free."""
        flow, decisions, contacts = self._flow, self._decisions, self._flow.area.contacts
        node = np.array(flow.circuit.places(contacts.node.tolist()), dtype=int)
        counts = (contacts.switch >= 0) & flow.area.nodes.is_fed[node]
        ports, limiting = flow.circuit.ports.searchsorted(node[counts]), np.zeros(0, dtype=int)
        of_power = np.zeros(len(ports))
        if len(of_limits):
            of_power = flow.draw_slopes(of_limits[: len(flow.responses)], _TYPICAL_LOAD)[ports]
            limiting = self._limits.zone[self._scarce[of_limits[self._scarce_rows] > 0]]
        flows = np.zeros(len(decisions.x))
        flows[decisions.loads], flows[decisions.outputs] = (
            decisions.shares,
            abs(decisions.generator_kva),
        )
        return Prices(
            (2 * contacts.switch + contacts.end)[counts],
            of_power * PER_PU,
            self._zones,
            self._by_zone(decisions.worth * flows),
            self._by_zone(flows) > 0,
            limiting,
        )

    def outcome(self, is_corrected: bool) -> Outcome:
        flow, decisions = self._flow, self._decisions
        volts = np.abs(flow.circuit.expand[:-1] @ flow.voltages)
        return Outcome(
            decisions.shares,
            decisions.x[decisions.banks],
            decisions.generator_kva,
            decisions.x[decisions.taps],
            volts + is_corrected * self._limits.voltage_offsets(),
            self._limits.branch_amps(),
            (flow.source_kva + is_corrected * self._source_misfit_kva).real,
        )
