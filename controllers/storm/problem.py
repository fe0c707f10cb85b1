"""(3a) to (3l) of Fu and others, on the shared three-phase model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from controllers.model.corrections import Corrections, predicted_pu, uncorrected
from controllers.model.grid import Grid
from controllers.model.lindistflow import Flow, FlowModel, Formulation, serve_firm_loads
from controllers.model.prediction import plan_steps
from controllers.model.program import Builder, Role, Term
from controllers.model.radiality import Switching, Wiring
from controllers.model.timed.units import add_former, source_links
from controllers.solvers.rounding import rounding_tiers
from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.case import Case
from feeders.network.state import AcState
from feeders.scenario.plan import Plan, PlanStep, Setting, spell_out
from feeders.storm.feeder import StormFeeder

_STORED_COST = 0.01  # of a typical load's, so that a store gives only what no other source can
# A model is close enough to AC within these: in pu, and of the load served.
_CLOSE_VOLTAGE_PU, _CLOSE_POWER = 9e-4, 2.5e-3


class Island(NamedTuple):
    """The zones that one source feeds, and the switches that join them. The grid has one too."""

    zones: tuple[int, ...]
    switches: tuple[int, ...]  # positions in `Wiring.switch_names`


class StormModel:
    """The feeder with every line that has been damaged so far as a switch."""

    def __init__(self, feeder: StormFeeder, lines: tuple[str, ...]) -> None:
        self.feeder, self.lines = feeder, lines
        self.case = feeder.cut_at(lines)
        self.grid = grid = Grid(self.case.circuit)
        self.wiring = wiring = Wiring(grid)
        self.position = {name: index for index, name in enumerate(wiring.switch_names)}
        own = {each.name for each in feeder.case.network.switches}
        self.is_operable: Bools = np.array([name in own for name in self.position], dtype=bool)
        self.load_zone: Ints = wiring.node_zone[grid.loads.node]
        self.source_zones: list[int] = sorted(set(wiring.node_zone[grid.source_links].tolist()))
        self.former_of_zone = {
            int(wiring.node_zone[source_links(grid, f)[0]]): f for f in feeder.formers
        }
        ends = [grid.links_of[index][0] for index in grid.switches]
        self.switch_zones: Ints = wiring.node_zone[[grid.link_start[ends], grid.link_end[ends]]]
        # The programme's costs are divided by this, so that a typical load costs 1 for each pu.
        paid = feeder.cost_per_kwh[feeder.cost_per_kwh > 0]
        typical = float(np.median(paid)) if paid.size else 1.0
        self.cost_unit = typical * grid.base_kva * feeder.step_min / 60
        self._on_paper: dict[int, Formulation] = {}

    def regulator_tiers(self, islands: Sequence[Island]) -> Ints:
        on = {at for each in islands for at in each.switches}
        closed = {name: at in on for name, at in self.position.items()}
        return rounding_tiers(self.case.network, closed)[1]

    def uncorrected(self, steps: int = 1) -> Corrections:
        return uncorrected(self._over(steps), self.grid)

    def _over(self, steps: int) -> Case:
        return replace(self.case, scenario=self.case.scenario.model_copy(update={"steps": steps}))

    def add_network(
        self,
        builder: Builder,
        switching: Switching,
        levels: Sequence[int],
        corrections: Corrections,
    ) -> Flow:
        """Every load may be served in part, as in (3d), but at its own power factor."""
        feeder, grid = self.feeder, self.grid
        outage_cost = np.array([feeder.outage_costs(level) for level in levels]) / self.cost_unit
        builder.constant += outage_cost.sum()
        shares = builder.variables(
            Role.SHARE,
            grid.loads.bus,
            0,
            grid.loads.attached,
            cost=-outage_cost,
            start=1,
            size=np.abs(grid.load_pu),
        )
        serve_firm_loads(builder, self.case, self.wiring, switching, shares)
        demand_pu = corrections.load_pu * feeder.load_factors[list(levels)]
        profiled = replace(corrections, load_pu=demand_pu)
        model = FlowModel(builder, self._over(len(levels)), self.wiring, switching, profiled)
        flow = model.add(shares, self._pickup_draws(builder, shares, demand_pu[0]))
        factors = feeder.generator_factors[list(levels)]
        most_kw = factors * [each.max_kw for each in grid.network.generators]
        builder.rows(grid.generators.bus, [(1, flow.generator_p)], upper=most_kw / grid.base_kva)
        stores = [n for n, each in enumerate(grid.network.generators) if each.is_storage]
        builder.rows(grid.generators.bus[stores], [(1, flow.generator_p[:, stores])], lower=0)
        for each in feeder.formers:
            breaker, own_kw = (
                switching.closed[:, [self.position[each.breaker]]],
                most_kw[:, [each.index]],
            )
            add_former(
                builder,
                grid,
                flow.powers,
                each,
                breaker,
                own_kw,
                corrections.rounds,
                may_charge=False,
            )
        return flow

    def _pickup_draws(self, builder: Builder, shares: Ints, demand_pu: Complexes) -> list[Term]:
        """The part of a load that is picked up anew is colder than the part that is on."""
        feeder, loads = self.feeder, self.grid.loads
        if (
            feeder.warm_shares is None
            or feeder.pickup_surplus is None
            or not self.case.scenario.cold_load
        ):
            return []
        size = np.abs(self.grid.load_pu)
        fresh = builder.variables(Role.SHARE, loads.bus, 0, 1 - feeder.warm_shares, size=size)
        builder.rows(loads.bus, [(1, shares), (-1, fresh)], upper=feeder.warm_shares)
        builder.rows(loads.bus, [(1, fresh), (-1, shares)], upper=0)
        return [(loads.split @ sp.diags_array(demand_pu * feeder.pickup_surplus), fresh)]

    def on_paper(self, level: int) -> Formulation:
        """One step on the paper's lossless model."""
        if level not in self._on_paper:
            self._on_paper[level] = self._dispatch(level, self.uncorrected())
        return self._on_paper[level]

    def dispatch(self, level: int, corrections: Corrections) -> Formulation:
        """One step, for a topology that is yet to be put into its bounds."""
        return self._dispatch(level, corrections) if corrections.rounds else self.on_paper(level)

    def _dispatch(self, level: int, corrections: Corrections) -> Formulation:
        builder, wiring = Builder(1), self.wiring
        live = builder.variables(Role.TOPOLOGY, wiring.zone_bus, 0, 1)
        conducts = builder.variables(Role.TOPOLOGY, wiring.switch_bus, 0, 1)
        identity = sp.eye_array(conducts.shape[1], format="csr")
        switching = Switching(conducts, live, conducts, identity)
        flow = self.add_network(builder, switching, [level], corrections)
        program, units = builder.build(), self.grid.network.generators
        stored = flow.generator_p[0, [n for n, each in enumerate(units) if each.store]]
        program.variables.cost[stored] = _STORED_COST
        return Formulation(program, switching, flow)

    def topology(self, islands: Sequence[Island]) -> Floats:
        """The values of a dispatch's first variables: each zone's state, then each switch's."""
        zones = len(self.wiring.zone_bus)
        values = np.zeros(zones + len(self.position))
        values[self.source_zones] = 1
        for island in islands:
            values[list(island.zones)] = 1
            values[[zones + each for each in island.switches]] = 1
        return values

    def unplanned(self, formulation: Formulation, islands: Sequence[Island]) -> Floats:
        """For a step without any dispatch: the grid serves what it reaches, as the feeder was."""
        on_grid = [each for each in islands if self.former_of_zone.keys().isdisjoint(each.zones)]
        x, flow, values = (
            formulation.program.variables.start.copy(),
            formulation.flow,
            self.topology(on_grid),
        )
        x[: len(values)] = values
        x[flow.shares], x[flow.generator_p] = values[self.load_zone] * self.grid.loads.attached, 0
        return x

    def plan_step(self, formulation: Formulation, x: Floats, unrepaired: Sequence[str]) -> PlanStep:
        wiring, flow = self.wiring, formulation.flow
        (step,) = plan_steps(self.case, wiring, formulation.switching, flow, x)
        # A switch in a dark area stays as it normally is.
        is_dark = ~(x[formulation.switching.live[0]] > 0.5)[self.switch_zones].any(axis=0)
        switches = {
            name: "closed"
            if is_dark[at] and wiring.normally_closed[at] and name not in unrepaired
            else step.switches[name]
            for name, at in self.position.items()
            if self.is_operable[at]
        }
        return step.model_copy(update={"switches": switches})

    def setting(self, step: PlanStep, level: int, unrepaired: Sequence[str]) -> Setting:
        """The step with its damaged lines open, and with its loads at their profiles."""
        network = self.case.network
        (setting,) = spell_out(Plan(steps=[step]), network)
        shares = self.feeder.drawn_shares(setting.load_shares(network), level)
        return replace(
            setting,
            closed=setting.closed | dict.fromkeys(unrepaired, False),
            shares={e.name: share for e, share in zip(network.loads, shares.tolist(), strict=True)},
        )

    def is_borne_out(self, setting: Setting, level: int, state: AcState) -> bool:
        """Whether a power flow is close to the step's prediction, and overloads no generator."""
        network, nodes = self.case.network, self.grid.nodes
        grid_kw = -state.drawn_kva(network.sources).sum().real
        for former in self.feeder.formers:
            unit, first = former.generator, network.conductor_spans[former.source.name].start
            # What it would give if every phase were loaded like this one.
            kva = -state.conductor_kva[first : first + former.phases] * former.phases
            most_kw = unit.max_kw * self.feeder.generator_factors[level, former.index]
            beyond = kva.real - most_kw, kva.imag - unit.max_kvar, unit.min_kvar - kva.imag
            if max(np.max([*beyond, np.abs(kva) - unit.kva]), -kva.real.mean()) > 1e-2:
                return False
            grid_kw -= kva.real.mean()
        assert setting.prediction is not None and setting.prediction.source_kw is not None
        errors_pu = np.abs(predicted_pu(self.grid, setting) - state.magnitudes_pu[nodes])
        load_kw = max(state.drawn_kva(network.loads).real.sum(), 1.0)
        return bool(
            not (errors_pu[state.live[nodes]] > _CLOSE_VOLTAGE_PU).any()
            and abs(grid_kw - setting.prediction.source_kw) <= _CLOSE_POWER * load_kw
        )
