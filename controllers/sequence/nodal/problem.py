"""The model (1) to (10) of López and others: the agents' data, and their decisions as a plan."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.base import Proposal, settings_for
from controllers.sequence.nodal.agents import BranchData, NodeData, Supply
from controllers.sequence.nodal.flow_limits import FlowLimits
from controllers.sequence.nodal.safe_order import live_zones, safe_order
from controllers.sequence.nodal.voltage_controls import VoltageControls
from controllers.sequence.problem import SequenceProblem
from controllers.sequence.spans import spans
from feeders.arrays import Bools, Floats
from feeders.case import Case
from feeders.errors import InputError
from feeders.network.state import AcState
from feeders.scenario.plan import PlanStep, Prediction, SetPoint, bank_state
from feeders.scenario.schema import Schema

_MEAN_ZONE_COST = 100.0  # money is scaled so that the mean zone costs the paper's c_ENS
_MOST_TAKEN_BACK_PU = 30.0  # by a source: ten times the feeder's load, so in effect no limit


class NodalSettings(Schema):
    rho: Annotated[float, Field(gt=0)] = 2.0
    max_iterations: Annotated[int, Field(ge=1)] = 10_000  # for one plan


def nodal_settings(case: Case) -> NodalSettings:
    assert case.scenario.sequence is not None
    if case.scenario.sequence.operations is not None:
        cause = "nodal-admm cannot follow a given order; use hierarchical-admm or central"
        raise InputError(cause, field="sequence.operations")
    return settings_for("nodal-admm", NodalSettings, case)


class NodalProblem(SequenceProblem):
    """Powers are in the grid's per unit. With `in_mw` the agents get the paper's MW and prices."""

    def __init__(self, case: Case, in_mw: bool = False) -> None:
        super().__init__(case)
        grid, wiring, self.spans = self.grid, self.wiring, spans(self.wiring)
        costs = self.prices.dead_zones
        self._money = _MEAN_ZONE_COST / costs[costs > 0].mean() if costs.any() else 1.0
        self._money, self._unit = (1.0, grid.base_kva / 1000) if in_mw else (self._money, 1.0)
        self._load_zone = wiring.node_zone[grid.loads.node]
        self._generator_zone = wiring.node_zone[grid.generators.node]
        self._load_pu = grid.load_pu.real * grid.loads.attached
        most_kw = np.array([each.max_kw for each in grid.network.generators])
        self._generator_pu = most_kw * grid.generators.attached / grid.base_kva
        self._can_shed = ~self.firm & (self._load_pu > 0)
        # Loads of one zone and one priority are shed alike.
        self._classes = [
            [
                np.flatnonzero(here & (case.priority == priority))
                for priority in np.unique(case.priority[here])
            ]
            for here in (self._can_shed & (self._load_zone == zone) for zone in range(len(costs)))
        ]
        self._limits = FlowLimits(case, wiring, self.spans)
        self._controls = VoltageControls(case)
        # What the replay measured in each state: the losses, and all that the sources gave beside.
        self._measured_pu: dict[bytes, tuple[float, float]] = {}
        self._states: Bools = np.zeros((0, 0), dtype=bool)
        self._lossless_pu: list[float] = []
        self._flows: list[tuple[int, float]] = []
        self._supplied: Floats = np.zeros(len(costs))

    @property
    def energy_price(self) -> float:
        return self.prices.source * self._money

    def nodes(self) -> list[NodeData]:
        prices, money, unit, wiring = self.prices, self._money, self._unit, self.wiring
        sources = wiring.node_zone[self.grid.source_links]
        nodes = []
        for zone, classes in enumerate(self._classes):
            units = np.flatnonzero(self._generator_zone == zone)
            supplies = [(prices.generators[each], self._generator_pu[each], 0.0) for each in units]
            for loads in classes:
                power = self._load_pu[loads].sum()
                supplies.append((prices.unserved[loads].sum() / power, power, 0.0))
            supplies += [(prices.source, self._limits.sources[zone], -_MOST_TAKEN_BACK_PU)] * bool(
                zone in sources
            )
            nodes.append(
                NodeData(
                    float(self._load_pu[self._load_zone == zone].sum() * unit),
                    float(prices.dead_zones[zone] * money),
                    tuple(
                        Supply(float(p * money / unit), float(most * unit), least * unit)
                        for p, most, least in supplies
                    ),
                    is_source=zone in sources,
                    is_faulted=bool(self.case.faulted_buses[wiring.zone_bus[zone]]),
                )
            )
        return nodes

    def branches(self) -> list[BranchData]:
        """An operation is paid once, and what it restores pays at every step that is left."""
        schedule = self.schedule
        steps_left = max(schedule.steps - len(schedule.forced), 1)
        cost = self.prices.deterrent * self._money / steps_left
        branches = []
        for span, (forward, backward) in zip(
            self.spans, (self._limits.branches * self._unit).tolist(), strict=True
        ):
            switches = list(span.switches)
            is_free = not schedule.held_open[switches].any()
            closing = cost * len(switches) * (-1 if schedule.isolated[switches[0]] else 1)
            if schedule.held_closed[switches].any():
                closing = -self.prices.dead_zones.sum() * self._money  # no load is worth opening it
            can_feed = is_free and span.can_feed[0], is_free and span.can_feed[1]
            branches.append(BranchData(can_feed, (forward, backward), closing))
        return branches

    def starts(self) -> list[list[float]]:
        """What each branch shares with its two nodes, as it measured it before the fault."""
        grid, wiring = self.grid, self.wiring
        flows = (grid.metered @ self.case.circuit.intact.conductor_kva).real / grid.base_kva
        starts = []
        for span in self.spans:
            links = span.links
            is_forward = wiring.node_zone[grid.link_end[links]] == span.ends[1]
            flow = float(flows[links] @ np.where(is_forward, 1, -1))
            conducts = wiring.normally_closed[span.switches[0]] and links[0] < len(grid.nodes)
            forward, backward = (
                float(conducts and is_forward[0]),
                float(conducts and not is_forward[0]),
            )
            starts.append([-flow, backward, forward, flow, forward, backward])
        return starts

    def plan(
        self, given: Sequence[list[float] | None], flows: Sequence[tuple[int, float]], agreed: bool
    ) -> Proposal:
        """The plan, and its cost as the other controllers count it: (1) of Shen and others."""
        schedule, prices = self.schedule, self.prices
        given = [each and [power / self._unit for power in each] for each in given]
        shares, outputs = self._dispatch(given)
        self._flows = list(flows)
        for zone in self.wiring.node_zone[self.grid.source_links]:
            self._supplied[zone] = (given[zone] or [0.0])[-1]
        wanted = schedule.held_closed.copy()
        for span, (direction, _) in zip(self.spans, flows, strict=True):
            wanted[list(span.switches)] |= bool(direction)
        self._states = safe_order(schedule, self.spans, wanted, prices.dead_zones)
        steps, terms, self._lossless_pu = [], np.zeros(4), []
        for closed in self._states:
            live = live_zones(schedule, self.spans, closed)
            served = shares * live[self._load_zone] * self.grid.loads.attached
            generated = outputs * live[self._generator_zone]
            self._lossless_pu.append(float(self._load_pu @ served - generated.sum()))
            losses, beside = self._measured_pu.get(closed.tobytes(), (0.0, 0.0))
            source = self._lossless_pu[-1] + beside
            terms += [
                -float(prices.dead_zones @ live),
                prices.source * source + float(prices.generators @ generated),
                float(prices.unserved @ (live[self._load_zone] - served)),
                prices.losses * losses,
            ]
            steps.append(self._step(closed, served, generated, source))
        details = {"agents": len(given) + len(flows), "clusters": self.bus_zones()}
        return self.proposal(steps, terms, self._states, agreed, details)

    def _dispatch(self, given: Sequence[list[float] | None]) -> tuple[Floats, Floats]:
        """Each node's supplies stand in the order in which `nodes` lists them."""
        shares, outputs = np.ones(len(self._load_pu)), np.zeros(len(self._generator_pu))
        for zone, powers in enumerate(given):
            if powers is not None:
                units = np.flatnonzero(self._generator_zone == zone)
                outputs[units] = powers[: len(units)]
                for loads, shed in zip(self._classes[zone], powers[len(units) :], strict=False):
                    shares[loads] = 1 - shed / self._load_pu[loads].sum()
        return shares.clip(0, 1).round(6), outputs

    def _step(
        self, closed: Bools, shares: Floats, outputs_pu: Floats, source_pu: float
    ) -> PlanStep:
        network, base_kva = self.grid.network, self.grid.base_kva
        states = dict(zip(self.wiring.switch_names, closed.tolist(), strict=True))
        taps, capacitors = self._controls.settings(states)
        return PlanStep(
            switches={name: "closed" if on else "open" for name, on in states.items()},
            loads={e.name: share for e, share in zip(network.loads, shares.tolist(), strict=True)},
            generators={
                each.name: SetPoint(kw=round(power * base_kva, 3))
                for each, power in zip(network.generators, outputs_pu.tolist(), strict=True)
                if each.follows_set_point
            },
            capacitors={
                c.name: bank_state(c, capacitors[c.name])
                for c in network.capacitors
                if c.name in capacitors
            },
            taps=taps,
            prediction=Prediction(source_kw=round(source_pu * base_kva, 3)),
        )

    def correct(self, states: Sequence[AcState]) -> None:
        network, base_kva = self.grid.network, self.grid.base_kva
        for closed, lossless, state in zip(self._states, self._lossless_pu, states, strict=True):
            if not state.failure:
                losses = state.drawn_kva(network.branches).real.sum() / base_kva
                source = -state.drawn_kva(network.sources).real.sum() / base_kva
                self._measured_pu[closed.tobytes()] = losses, source - lossless
        # Taps are tried first, because they cost no customer.
        too_low = self._controls.correct(states)
        self._limits.tighten(self._flows, self._supplied, states, too_low)
