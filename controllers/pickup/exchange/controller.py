"""Branch exchange, from the plain plan to a plan for every step. See docs/branch-exchange.md."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.agents.clustering import cut_into_areas
from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from controllers.agents.team import Agents
from controllers.agents.tree import AgentTree
from controllers.base import Details, Proposal, settings_for
from controllers.model.ac.area import Reading, hand_out, reading
from controllers.pickup.exchange import steps
from controllers.pickup.exchange.area.agent import AreaAgent
from controllers.pickup.exchange.area.decisions import Scale
from controllers.pickup.exchange.dispatch import Dispatch
from controllers.pickup.exchange.horizon import Horizon
from controllers.pickup.plain import objective
from feeders.arrays import Bools, Floats
from feeders.case import Case
from feeders.errors import NoPlanError
from feeders.network.network import require_modelled
from feeders.network.state import AcState
from feeders.scenario.plan import Plan, PlanStep, Prediction, Setting
from feeders.scenario.schema import Schema

# A trial's work is about that of the feeder's nodes and so many more. By default, the search looks
# round for a fixed amount of work: about two seconds'.
_TRIAL_WORK, _SEARCH_WORK = 250, 90_000


class ExchangeSettings(Schema):
    clusters: Annotated[int, Field(ge=1)] | None = None
    trials: Annotated[int, Field(ge=0)] | None = None
    max_trials: Annotated[int, Field(ge=1)] = 1000


class BranchExchange:
    _horizon: Horizon  # from the first plan on

    def __init__(self, case: Case, context: Context) -> None:
        self.case, self.effort = case, Effort()
        self.settings = settings_for("branch-exchange", ExchangeSettings, case)
        self.driver = Driver(context, self.effort)
        self._bus_area, parents = cut_into_areas(case, self.settings.clusters)
        self.driver.require_agents(len(parents))
        self.areas = hand_out(case, self._bus_area)
        self.tree = AgentTree(self.driver, self._spawn(), parents)
        self._plans: list[Plan] = []
        self._must_search = True

    def _spawn(self) -> Agents[AreaAgent]:
        readings = self._readings(self.case.circuit.intact)
        given = [(n, area, readings[n]) for n, area in enumerate(self.areas)]
        return self.driver.spawn(AreaAgent, given)

    def _readings(self, state: AcState) -> list[Reading]:
        return [reading(area, state) for area in self.areas]

    def start(self, plain: AcState) -> None:
        self._demands = demands = self.tree.ask(AreaAgent.demand)
        per_kva = 1000 / max(sum(each.kw.sum() for each in demands), 1e-3)
        lowest = min(each.lowest_priority for each in demands)
        self._scale = Scale(per_kva, per_kva / lowest)
        all_load = self._scale.per_weighted_kw * sum(each.weighted_kw.sum() for each in demands)
        self.dispatch = Dispatch(
            self.driver, self.tree, max(all_load, 1000), any(e.has_settings for e in demands)
        )
        measured = self.case.circuit.intact if plain.failure else plain
        live = self._live_zones(measured)
        self.tree.ask_each(AreaAgent.start, self._readings(measured), self._scale, live)
        self._fit(np.ones(len(self.case.network.loads)), measured, None)
        self.tree.ask(AreaAgent.go_home)
        self._home = self.dispatch.remember()

    def _live_zones(self, state: AcState) -> Bools:
        zone = self.case.circuit.bus_zone
        return np.bincount(zone[self.case.network.node_bus], state.live, zone.max() + 1) > 0

    def _follow(self, shares: Floats, state: AcState) -> bool:
        """Has the agents solve their model with every switch and device where a replay had it."""
        network = self.case.network
        closed = np.array([*(state.closed[each.name] for each in network.switches), True])
        self.dispatch.switch(closed, self._live_zones(state))
        area = self._bus_area[[each.buses[0] for each in network.loads]]
        measured = [(each, shares[area == n]) for n, each in enumerate(self._readings(state))]
        self.tree.ask_each(AreaAgent.follow, measured)
        return self.dispatch.power_flow()

    def _fit(self, shares: Floats, state: AcState, step: int | None) -> None:
        if self._follow(shares, state):
            self.tree.ask_each(AreaAgent.fit, self._readings(state), step)

    def predict(self, setting: Setting, state: AcState) -> Prediction | None:
        network = self.case.network
        if network.unmodelled or not self._follow(setting.load_shares(network), state):
            return None
        return steps.prediction(self.case, self._reports(is_corrected=False))

    def _reports(self, is_corrected: bool = True) -> list[steps.Report]:
        return list(zip(self.areas, self.tree.ask(AreaAgent.outcome, is_corrected), strict=True))

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        if self._must_search:
            return
        for step, (setting, state) in enumerate(zip(settings, states, strict=True)):
            self.dispatch.recall(self._horizon.stages[step].ticket)
            if not state.failure:
                self._fit(setting.load_shares(self.case.network), state, step)
        self.dispatch.margin_pu *= 3

    def rule_out(self) -> None:
        self._horizon.rule_out()
        self._must_search = True

    @property
    def _effort(self) -> tuple[int, int]:
        """The trials that are enough, and the most."""
        enough = _SEARCH_WORK // (_TRIAL_WORK + len(self.case.network.nodes))
        settings = self.settings
        return enough if settings.trials is None else settings.trials, settings.max_trials

    def _planned(self) -> tuple[list[PlanStep], bool, int]:
        """The steps; whether every search ended by itself; and how many switchings were tried."""
        case, is_first = self.case, self._must_search or self._horizon.needs_a_new_search()
        if not self._plans:
            self._horizon = Horizon(case, self.dispatch, self._scale, self._demands)
        if is_first:
            self.dispatch.recall(self._home)
            self._horizon.search(*self._effort)
            self._must_search = False
        horizon, planned = self._horizon, list[PlanStep]()
        for step, is_new in zip(range(case.steps)[::-1], horizon.backwards(is_first), strict=True):
            states = horizon.diagram.states(horizon.stages[step].switching)
            planned.append(
                steps.plan_step(case, *states, self._reports()) if is_new else planned[-1]
            )
        return planned[::-1], horizon.has_ended, horizon.trials

    def propose(self) -> Proposal:
        case = self.case
        require_modelled(case.network)
        planned, has_ended, trials = self._planned()
        plan = Plan(scenario=case.scenario.name, steps=planned)
        if plan in self._plans:
            raise NoPlanError("The corrections lead the agents to no other plan.")
        self._plans.append(plan)
        is_converged = has_ended and not self.driver.out_of_time
        return Proposal(plan, objective(case, plan), is_converged, details=self._details(trials))

    def _details(self, trials: int) -> Details:
        buses, auction = self.case.network.buses, self.dispatch.auction
        return {
            "agents": len(self.tree),
            "clusters": {
                bus.name: int(n) + 1 for bus, n in zip(buses, self._bus_area, strict=True)
            },
            "switchings_tried": trials,
            "most_bids": auction.most_bids,
            "most_limits": auction.most_limits,
        }
