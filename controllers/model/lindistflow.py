"""The power flow and its limits: (4), (5) and (7) to (10) of Roofegari nejad and Sun."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from controllers.model.corrections import Corrections, planning_band_pu, reactive_loss_slopes
from controllers.model.program import (
    INVERTER_SIDES,
    LINE_SIDES,
    Builder,
    Program,
    Role,
    Term,
    directions,
    sparse,
)
from controllers.model.radiality import Switching, Wiring
from controllers.model.timed.coupling import add_cold_load
from controllers.model.timed.units import WEAR, Powers, add_former, add_stores
from feeders.arrays import Floats, Ints
from feeders.case import Case
from feeders.opendss.commands import LOAD_MODEL_BAND_PU
from feeders.timeline import Timeline

_DEAD_ZONE_SLACK_U = 0.3  # a dead zone's voltage floats, and may leave the band by this much
_MOST_SWITCH_FLOW_PU = 10.0  # three times the whole feeder's load, on one phase


@dataclass(frozen=True, eq=False)
class Flow:
    """The variables' indices, each steps × elements."""

    p: Ints
    q: Ints
    u: Ints
    shares: Ints
    generator_p: Ints
    generator_q: Ints
    capacitors: Ints
    taps: Ints
    drawn: Ints  # each load's share, with its cold load

    @property
    def powers(self) -> Powers:
        return Powers(self.p, self.q, self.generator_p, self.generator_q)


@dataclass(frozen=True, eq=False)
class Formulation:
    program: Program
    switching: Switching
    flow: Flow


class FlowModel:
    """Adds the network to a problem that has declared its switching and its load shares."""

    def __init__(
        self,
        builder: Builder,
        case: Case,
        wiring: Wiring,
        switching: Switching,
        corrections: Corrections,
    ) -> None:
        self.builder, self.case, self.corrections = builder, case, corrections
        self.wiring, self.switching, self.grid = wiring, switching, wiring.grid
        self.live = switching.live[:, wiring.node_zone]  # at each node
        # Among equal plans, devices stay near the intact feeder's settings. Under a rationed
        # supply those would drive the voltage far too high, so they start from neutral.
        self.is_rationed = case.scenario.supply.kw is not None

    def add(self, shares: Ints, draws: Sequence[Term] = ()) -> Flow:
        """`draws` are further powers that the nodes take: complex matrices, and their variables."""
        builder, grid = self.builder, self.grid
        beyond = grid.link_size_pu
        intact = self.case.circuit.intact
        is_known = intact.live[grid.nodes] & (not self.is_rationed)
        volts = np.where(is_known, intact.magnitudes_pu[grid.nodes], np.abs(grid.no_load_pu))
        if self.is_rationed:
            low, high = planning_band_pu(self.case, grid)
            volts = np.clip(volts, 0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high)
        flow = Flow(
            builder.variables(Role.POWER, grid.link_bus, size=beyond),
            builder.variables(Role.POWER, grid.link_bus, size=beyond),
            builder.variables(
                Role.VOLTAGE, grid.node_bus, start=volts**2, size=beyond[: len(grid.nodes)]
            ),
            shares,
            *self._generators(),
            self._capacitors(),
            self._taps(),
            self._drawn(shares),
        )
        builder.rows(grid.loads.bus, [(1, shares), (-1, self.live[:, grid.loads.node])], upper=0)
        self._power_balance(flow, draws)
        self._voltage_drop(flow)
        self._voltage_band(flow)
        self._ratings(flow)
        self._open_switches_carry_nothing(flow)
        self._secondary_limits(flow)
        self._units_through_time(flow)
        return flow

    def _drawn(self, shares: Ints) -> Ints:
        if (timeline := _modelled_timeline(self.case)) is None:
            return shares
        stays = self.case.scenario.loads.stay_restored
        return add_cold_load(
            self.builder, self.grid.loads.bus, shares, timeline.cold, stays, WEAR / 10
        )

    def _units_through_time(self, flow: Flow) -> None:
        if (timeline := _modelled_timeline(self.case)) is None:
            return
        builder, grid, rounds = self.builder, self.grid, self.corrections.rounds
        rated_kw = [each.max_kw for each in grid.network.generators]
        most_kw = timeline.generator_factors[: builder.steps] * rated_kw
        builder.rows(grid.generators.bus, [(1, flow.generator_p)], upper=most_kw / grid.base_kva)
        for each in self.case.formers:
            breaker = self.switching.closed[:, [self.wiring.switch_names.index(each.breaker)]]
            add_former(builder, grid, flow.powers, each, breaker, most_kw[:, [each.index]], rounds)
        add_stores(builder, grid, flow.powers, self.case.formers, timeline.hours, rounds)

    def _generators(self) -> tuple[Ints, Ints]:
        """(8), as a polygon inside the inverter's circle with a corner at unity power factor."""
        at, units = self.grid.generators, self.grid.network.generators
        figures = [(each.max_kw, each.kva, each.min_kvar, each.max_kvar) for each in units]
        is_set = at.attached & np.array([each.follows_set_point for each in units], dtype=bool)
        most_p, most_s, least_q, most_q = (
            np.reshape(figures, (-1, 4)).T * is_set / self.grid.base_kva
        )
        is_storage = np.array([each.is_storage for each in units], dtype=bool)
        start = most_p * ~self.case.timeline.is_standby if self.case.timeline else most_p
        least_p = np.where(is_storage, -most_p, 0)
        p = self.builder.variables(Role.POWER, at.bus, least_p, most_p, start=start, size=most_s)
        q = self.builder.variables(Role.POWER, at.bus, least_q, most_q, size=most_s)
        half_side = np.pi / INVERTER_SIDES
        for normal in directions(INVERTER_SIDES) * np.exp(1j * (half_side - np.pi / 2)):
            reach = (-most_s * np.cos(half_side), self.live[:, at.node])
            self.builder.rows(at.bus, [(normal.real, p), (normal.imag, q), reach], upper=0)
            if is_storage.any():
                charging = [(-normal.real, p), (normal.imag, q), reach]
                self.builder.rows(at.bus, charging, upper=0)
        return p, q

    def _capacitors(self) -> Ints:
        """(7), with the number of stages that are on in each bank."""
        at, banks = self.grid.capacitors, self.grid.network.capacitors
        before = self.case.circuit.intact.capacitor_stages
        was_on = np.array([before.get(each.name, 1) for each in banks], dtype=int)
        is_fixed = self.case.scenario.controls.capacitors == "fixed"
        held = np.array([is_fixed or not each.is_switched for each in banks], dtype=bool)
        most = at.attached * np.where(held, was_on, [each.stages for each in banks])
        ramp = np.arange(1, self.builder.steps + 1)[:, None] / self.builder.steps
        on = self.builder.variables(
            Role.SETTING,
            at.bus,
            0,
            most,
            start=was_on * (ramp if self.is_rationed else 1),
            size=np.abs(self.grid.stage_pu),
        )
        least = np.where(held & (most > 0), 0, -np.inf)
        self.builder.rows(
            at.bus, [(1, on), (-np.maximum(most, 1), self.live[:, at.node])], least, 0
        )
        return on

    def _taps(self) -> Ints:
        """(9), linearised, with the tap as a decision."""
        grid, units = self.grid, self.grid.network.regulators
        before = np.array([self.case.circuit.intact.taps[each.name] for each in units])
        gain = abs(grid.tap_gain).sum(axis=0)
        is_free = (gain > 0) & (self.case.scenario.controls.taps == "free")
        bus = np.array([grid.branch_bus(each.name) for each in units], dtype=int)
        taps = self.builder.variables(
            Role.SETTING,
            bus,
            np.where(is_free, [each.min_tap for each in units], before),
            np.where(is_free, [each.max_tap for each in units], before),
            start=0 if self.is_rationed else before,
            size=gain * (abs(grid.tap_gain).T @ grid.link_size_pu),
        )
        # Unequal taps would drive a current around parallel units, which the model does not see.
        for follower, leader in grid.network.paralleled:
            if is_free[follower]:
                terms = [(1, taps[:, [follower]]), (-1, taps[:, [leader]])]
                self.builder.rows(bus[[leader]], terms, 0, 0)
        return taps

    def _power_balance(self, flow: Flow, draws: Sequence[Term]) -> None:
        """(10b) and (10c), with the losses that the replay measured."""
        grid, corrections = self.grid, self.corrections
        through = grid.arrive - grid.draw
        loads = [
            grid.loads.split @ sp.diags_array(each)
            for each in corrections.load_pu * demand_factors(self.case, len(flow.p))
        ]
        capacitors = grid.capacitors.split @ sp.diags_array(grid.stage_pu)
        taken = corrections.losses_pu - grid.generators.split @ grid.held_generator_pu
        for axis, defined in ((1, flow.p), (-1j, flow.q)):
            terms: list[Term] = [
                (_part(through, axis), flow.p),
                (_part(through, axis * 1j), flow.q),
                (_part(grid.generators.split, axis), flow.generator_p),
                (_part(grid.generators.split, axis * 1j), flow.generator_q),
                ([-(each * axis).real for each in loads], flow.drawn),
                (_part(capacitors, -axis), flow.capacitors),
                (-(taken * axis).real, self.live),
                *((_part(matrix, -axis), drawn) for matrix, drawn in draws),
            ]
            if axis != 1:
                slopes = [reactive_loss_slopes(grid, each) for each in corrections.currents_pu]
                terms += [([-p for p, _ in slopes], flow.p), ([-q for _, q in slopes], flow.q)]
                terms.append((-corrections.kvar_slopes, flow.u))
            elif corrections.kw_slopes is not None:
                terms.append((-corrections.kw_slopes, flow.u))
            self.builder.equations(grid.node_bus, terms, 0, defines=defined[:, : len(grid.nodes)])

    def _voltage_drop(self, flow: Flow) -> None:
        """(10a). Across a switch that does not conduct, a gap frees the two voltages."""
        grid, builder, corrections = self.grid, self.builder, self.corrections
        links = np.flatnonzero(self.wiring.link_switch >= 0)
        gap = builder.variables(Role.VOLTAGE, grid.link_bus[links], size=grid.link_size_pu[links])
        at_switch = sparse(
            [(k, i, 1.0) for i, k in enumerate(links)], (len(grid.link_end), len(links))
        )
        terms: list[Term] = [
            (
                [grid.arrive.T - sp.diags_array(each) @ grid.ratio for each in corrections.turns],
                flow.u,
            ),
            (2 * grid.drop.real, flow.p),
            (-2 * grid.drop.imag, flow.q),
            ([-sp.diags_array(each) @ grid.tap_gain for each in corrections.tap_slopes], flow.taps),
            (-at_switch, gap),
        ]
        defined = np.hstack([flow.u, gap[:, links >= len(grid.nodes)]])
        builder.equations(
            grid.link_bus, terms, grid.source_u + corrections.drops_u, defines=defined
        )

        low, high = (each**2 for each in planning_band_pu(self.case, grid))
        start, end = grid.link_start[links], grid.link_end[links]
        widest = np.maximum(high[start] - low[end], high[end] - low[start])
        conducts = sp.diags_array(widest) @ self.switching.conducts[self.wiring.link_switch[links]]
        for sign in (1, -1):
            builder.rows(
                grid.link_bus[links], [(sign, gap), (conducts, self.switching.feeds)], upper=widest
            )

    def _voltage_band(self, flow: Flow) -> None:
        """(4)."""
        low, high = self.corrections.band_pu
        slack, bus = _DEAD_ZONE_SLACK_U, self.grid.node_bus
        self.builder.rows(bus, [(1, flow.u), (-slack, self.live)], lower=low**2 - slack, lazy=True)
        self.builder.rows(bus, [(1, flow.u), (slack, self.live)], upper=high**2 + slack, lazy=True)

    def _ratings(self, flow: Flow) -> None:
        """(5), as a polygon around the circle; the corrections fit it to the AC current."""
        grid = self.grid
        rated = np.flatnonzero(np.isfinite(self.case.limit_amps[grid.rated_branch]))
        flows, most = grid.rated_flow[rated], self.corrections.ratings_pu[:, rated]
        bus = grid.link_bus[flows.indices[flows.indptr[:-1]]]
        for normal in directions(LINE_SIDES).conj():
            terms = [(_part(flows, normal), flow.p), (_part(flows, normal * 1j), flow.q)]
            self.builder.rows(bus, terms, -most, most, lazy=True)

    def _open_switches_carry_nothing(self, flow: Flow) -> None:
        grid = self.grid
        links = np.flatnonzero(self.wiring.link_switch >= 0)
        kva = self.case.limit_amps[grid.link_branch[links]] * grid.base_kv[grid.link_end[links]]
        most = np.minimum(LOAD_MODEL_BAND_PU[1] * kva / grid.base_kva, _MOST_SWITCH_FLOW_PU)
        room = sp.diags_array(most) @ self.switching.conducts[self.wiring.link_switch[links]]
        for power in (flow.p, flow.q):
            for sign in (1, -1):
                terms = [(sign, power[:, links]), (-room, self.switching.feeds)]
                self.builder.rows(grid.link_bus[links], terms, upper=0)

    def _secondary_limits(self, flow: Flow) -> None:
        """Limits inside lumped secondaries enter only once a replay has broken them."""
        demand = demand_factors(self.case, len(flow.p))
        for cut in self.corrections.cuts.values():
            step = slice(cut.step, cut.step + 1)
            terms: list[Term] = [
                (cut.per_share @ sp.diags_array(demand[cut.step]), flow.drawn[step]),
                (cut.per_generator_p, flow.generator_p[step]),
                (cut.per_generator_q, flow.generator_q[step]),
                (cut.per_u, flow.u[step, [cut.node]]),
            ]
            self.builder.rows(self.grid.node_bus[[cut.node]], terms, upper=cut.most)


def _modelled_timeline(case: Case) -> Timeline | None:
    """A storm's or a sequence's programme may start at any step, so each brings time in itself."""
    return case.timeline if case.scenario.problem == "pickup" else None


def demand_factors(case: Case, steps: int) -> Floats:
    """Steps × loads, from their shapes."""
    if (timeline := _modelled_timeline(case)) is None:
        return np.ones((steps, len(case.network.loads)))
    return timeline.load_factors[:steps]


def serve_firm_loads(
    builder: Builder, case: Case, wiring: Wiring, switching: Switching, shares: Ints
) -> None:
    """A load that may not be shed singly is served whenever its zone is live."""
    loads = wiring.grid.loads
    is_firm = ~case.may_shed & loads.attached
    live = switching.live[:, wiring.node_zone[loads.node[is_firm]]]
    builder.equations(loads.bus[is_firm], [(1, shares[:, is_firm]), (-1, live)], 0)


def _part(matrix: sp.csr_array, axis: complex) -> sp.csr_array:
    """The real part of matrix × axis, without the entries that vanish."""
    part = sp.csr_array((matrix * axis).real, copy=True)
    part.data[np.abs(part.data) < 1e-12] = 0
    part.eliminate_zeros()
    return part
