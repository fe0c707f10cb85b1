"""Consensus ADMM between clusters, (21) of Roofegari nejad and Sun: what all its forms share."""

from collections.abc import Sequence
from typing import Annotated, Any, Generic, Literal, TypeVar

import numpy as np
from pydantic import Field

from controllers.agents.areas import Area, partition
from controllers.agents.bus import Route
from controllers.agents.clustering import cluster_buses
from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from controllers.agents.team import Agents
from controllers.base import Proposal
from controllers.model.lindistflow import Formulation
from controllers.model.program import Variables
from controllers.pickup.plain import objective
from controllers.pickup.problem import PickupProblem
from controllers.solvers.subproblem import Condensed, Subproblem, undefined
from feeders.arrays import Floats, Ints
from feeders.case import Case
from feeders.errors import InputError
from feeders.network.state import AcState
from feeders.scenario.plan import Setting
from feeders.scenario.schema import Schema

MOST_DECISIONS = 1500  # of one agent, over all steps; its dense solve grows with their cube


class ConsensusSettings(Schema):
    rho: Annotated[float, Field(gt=0)] = 1.0
    clusters: Annotated[int, Field(ge=1)] | None = None
    subproblems: Literal["condensed", "cvxpy"] = "condensed"
    max_iterations: Annotated[int, Field(ge=1)] = 20_000  # for one plan


def shared_variables(area: Area) -> Ints:
    return np.unique(np.concatenate([[], *area.shared_with.values()])).astype(int)


class ConsensusAgent:
    """One cluster's agent. It sees its own area and its inbox, and nothing else."""

    x: Floats  # its own solution, over the `tracked` variables

    def __init__(self, area: Area, settings: ConsensusSettings) -> None:
        self.rho = settings.rho
        self._kind = _subproblem_kind(settings.subproblems)
        shared = shared_variables(area)
        self.tracked = np.union1d(undefined(area.program), shared)
        self.owned = area.owned[self.tracked]
        self.shared = np.searchsorted(self.tracked, shared)
        heard = np.concatenate([[], *area.shared_with.values()]).astype(int)
        self.inbox_places = np.searchsorted(self.tracked, heard)
        self._mean = 1 / (1 + np.bincount(self.inbox_places, minlength=len(self.tracked)))
        self.weights = self.penalty_weights(area.program.variables.take(self.tracked))
        self._take(area, None)

    def revise(self, area: Area) -> None:
        """Take the area's corrected figures, and go on from the present iterate."""
        self._take(area, self.subproblem)

    def _take(self, area: Area, earlier: Subproblem | None) -> None:
        self.area = area
        self.variables = area.program.variables.take(self.tracked)
        self.subproblem: Subproblem = self._kind(area.program, self.tracked, self.weights, earlier)
        self.subproblem.price(self.variables.cost / self.rho)

    def penalty_weights(self, variables: Variables) -> Floats:
        """ρ's factor for each variable."""
        raise NotImplementedError

    def solve(self, order: Any, measured: bool) -> Floats:
        """(21a). Returns its message: x + u on the values that it shares."""
        raise NotImplementedError

    def update(self, inbox: Floats, measured: bool) -> Floats | None:
        """(21b) and (21c). If `measured`, returns its sums of squares for the stopping test."""
        raise NotImplementedError

    def mean(self, own: Floats, inbox: Floats) -> Floats:
        """Over all who hold each variable."""
        heard = np.bincount(self.inbox_places, inbox, minlength=len(own))
        return np.asarray((own + heard) * self._mean)

    def values(self) -> Floats:
        return self.subproblem.values()

    def decisions(self) -> tuple[Ints, Floats]:
        return self.area.ids[self.area.owned], self.values()[self.area.owned]


def _subproblem_kind(name: str) -> type[Subproblem]:
    if name == "condensed":
        return Condensed
    from controllers.solvers.reference_subproblem import Reference

    return Reference


_Agent = TypeVar("_Agent", bound=ConsensusAgent)


class ConsensusController(Generic[_Agent]):
    """Clusters the feeder, hands each agent its area, and gathers their decisions into a plan."""

    agents: Agents[_Agent]  # from the first plan on

    def __init__(self, case: Case, context: Context, settings: ConsensusSettings) -> None:
        self.problem = PickupProblem(case)
        self.settings = settings
        self.effort = Effort()
        self.driver = Driver(context, self.effort)
        self.bus_cluster = cluster_buses(self.problem.grid, settings.clusters)

    def make_agents(self, areas: list[Area]) -> Agents[_Agent]:
        raise NotImplementedError

    def agree(self) -> bool:
        """Iterate to a plan. Returns whether the residuals say that it converged."""
        raise NotImplementedError

    @property
    def tolerance(self) -> float:
        return float(1e-4 * self.driver.size**0.5)

    def formulate(self) -> Formulation:
        return self.problem.formulate()

    def decisions(self) -> list[tuple[Ints, Floats]]:
        return self.agents.broadcast(ConsensusAgent.decisions)

    def propose(self) -> Proposal:
        formulation = self.formulate()
        program = formulation.program
        self.brief(partition(program, self.bus_cluster))
        converged = self.agree()
        x = np.zeros(len(program.variables))
        for ids, values in self.decisions():
            x[ids] = values
        x = np.where(program.variables.integer, np.round(x), x)
        buses = self.problem.case.network.buses
        clusters = {buses[b].name: c + 1 for b, c in enumerate(self.bus_cluster.tolist()) if c >= 0}
        plan = self.problem.plan(formulation, x)
        return Proposal(
            plan,
            objective(self.problem.case, plan),
            converged,
            details={"agents": self.driver.size, "clusters": clusters},
        )

    def brief(self, areas: list[Area]) -> None:
        if self.driver.size:
            self.agents.scatter(ConsensusAgent.revise, areas)
            return
        if (largest := max(len(undefined(area.program)) for area in areas)) > MOST_DECISIONS:
            raise InputError(
                f"one cluster would have {largest:,} decisions, past the limit of "
                f"{MOST_DECISIONS:,}; use fewer steps, more clusters, or the central controller"
            )
        self.agents = self.make_agents(areas)
        outboxes = [shared_variables(area) for area in areas]
        routes = [
            Route(
                sender,
                receiver,
                np.searchsorted(outboxes[sender], areas[sender].shared_with[receiver]),
            )
            for receiver, area in enumerate(areas)
            for sender in area.shared_with
        ]
        sizes = [len(each) for each in outboxes]
        self.bus = self.driver.bus(routes, sizes)
        self.reliable_bus = self.driver.bus(routes, sizes, reliable=True)

    def sweep(self, order: Any, measured: bool) -> list[Floats | None]:
        """Late values make the iteration unstable, so the agents wait out the links' delay."""
        waiting = self.driver.context.channel.settings.delay_rounds
        outboxes = self.agents.broadcast(ConsensusAgent.solve, order, measured)
        inboxes = self.bus.deliver(outboxes, waiting)
        return self.agents.scatter(ConsensusAgent.update, inboxes, measured)

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        self.problem.correct(settings, states)
