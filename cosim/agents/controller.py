"""Runs a user's agents as a controller: areas, messages, the stopping test and the plan."""

from itertools import count

import numpy as np

from controllers.agents.areas import partition, penalty_weights
from controllers.agents.bus import MessageBus, Route
from controllers.agents.clustering import cluster_buses
from controllers.agents.context import Context
from controllers.agents.driver import Driver
from controllers.base import Proposal
from controllers.model.lindistflow import Formulation
from controllers.pickup.plain import objective
from cosim.agents.agent import Agent
from cosim.agents.host import Briefing, Host
from cosim.studies.own_controller import OwnPickup, named_columns
from feeders.arrays import Floats
from feeders.case import Case
from feeders.errors import InputError

_WHOLE = 1e-3
Messages = dict[int, Floats]  # by the other agent's number


def checked_agent(agent: Agent) -> Agent:
    name = type(agent).__name__
    for method in ("send", "receive"):
        if getattr(type(agent), method) is getattr(Agent, method):
            raise InputError(f"an agent needs a method {method}", name)
    counts = {"areas": 1 if agent.areas is None else agent.areas}
    for key, value in (counts | {"max_iterations": agent.max_iterations}).items():
        if not isinstance(value, int | np.integer) or value < 1:
            raise InputError("it must be a whole number above zero", f"{name}.{key}")
    if not isinstance(agent.tolerance, int | float) or not agent.tolerance >= 0:
        raise InputError("it must be a number, and not negative", f"{name}.tolerance")
    return agent


class OwnAgents(OwnPickup):
    def __init__(self, pattern: Agent, case: Case, context: Context) -> None:
        super().__init__(case)
        self._pattern, self._driver = pattern, Driver(context, self.effort)
        self._bus_area = cluster_buses(self.pickup.grid, pattern.areas)
        areas = range(int(self._bus_area.max()) + 1)
        self._hosts = self._driver.spawn(Host, [(pattern, index) for index in areas])
        self._buses: dict[tuple[tuple[int, int, int], ...], MessageBus] = {}

    def propose(self) -> Proposal:
        formulation = self.pickup.formulate()
        self._brief(formulation)
        is_agreed, variables = self._agree(), formulation.program.variables
        x = np.zeros(len(variables))
        for ids, values in self._hosts.broadcast(Host.decisions):
            x[ids] = values
        whole = np.where(variables.integer, x.round(), x)
        plan = self.pickup.plan(formulation, whole.clip(variables.lower, variables.upper))
        buses = self.pickup.case.network.buses
        areas = {buses[b].name: a + 1 for b, a in enumerate(self._bus_area.tolist()) if a >= 0}
        return Proposal(
            plan,
            objective(self.pickup.case, plan),
            converged=is_agreed and bool(np.abs(whole - x).max() <= _WHOLE),
            details={"agents": self._driver.size, "clusters": areas},
        )

    def _brief(self, formulation: Formulation) -> None:
        variables = formulation.program.variables
        areas = partition(formulation.program, self._bus_area)
        own: list[dict[str, np.ndarray]] = [{} for _ in areas]
        for name, ids in named_columns(self.pickup, formulation).items():
            index = self._bus_area[variables.bus[ids[0]]]
            own[index][name] = np.searchsorted(areas[index].ids, ids)
        weights, replays = penalty_weights(variables), self.pickup.corrections.rounds
        self._hosts.scatter(
            Host.brief,
            [Briefing(a, weights[a.ids], c, replays) for a, c in zip(areas, own, strict=True)],
        )

    def _agree(self) -> bool:
        driver, pattern = self._driver, self._pattern
        last = self.effort.iterations + pattern.max_iterations
        for phase in count(1):
            most = last - self.effort.iterations
            if not driver.iterate(self._sweep, f"phase {phase}", pattern.tolerance, most):
                break
            if not any(driver.ask(self._hosts, Host.agreed)):
                return True
            if driver.out_of_time:
                break
        return False

    def _sweep(self, order: None, measured: bool) -> list[Floats]:
        return self._hosts.scatter(Host.receive, self._deliver(self._hosts.broadcast(Host.send)))

    def _deliver(self, outboxes: list[Messages]) -> list[Messages]:
        """Each pattern of messages has a bus of its own, which remembers the last that arrived."""
        shape = tuple(
            (sender, receiver - 1, len(values))
            for sender, outbox in enumerate(outboxes)
            for receiver, values in outbox.items()
        )
        if shape not in self._buses:
            routes, sizes = [], [0] * len(outboxes)
            for sender, receiver, length in shape:
                routes.append(Route(sender, receiver, sizes[sender] + np.arange(length)))
                sizes[sender] += length
            self._buses[shape] = self._driver.bus(routes, sizes)
        arrived = self._buses[shape].deliver([np.concatenate([[], *e.values()]) for e in outboxes])
        inboxes: list[Messages] = [{} for _ in outboxes]
        for sender, receiver, length in shape:
            inboxes[receiver][sender + 1] = arrived[receiver][:length].copy()
            arrived[receiver] = arrived[receiver][length:]
        return inboxes
