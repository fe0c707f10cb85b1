"""Nodal ADMM: node and branch agents with no coordinator, Section III of López and others.

The agents find a final topology. docs/sequence.md gives the departures from the paper.
"""

from collections.abc import Sequence

import numpy as np

from controllers.agents.bus import Route
from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from controllers.agents.power_flow import PowerFlow
from controllers.base import Proposal
from controllers.sequence.nodal.agents import BranchAgent, NodeAgent
from controllers.sequence.nodal.problem import NodalProblem, nodal_settings
from controllers.sequence.rehearsal import Rehearsing
from feeders.arrays import Floats
from feeders.case import Case
from feeders.network.state import AcState
from feeders.scenario.plan import Setting

_TOLERANCE = 1e-4  # of (27)
# Where a limit binds, binaries can flip for ever at a small ρ. So after a while ρ grows, the same
# for all and by the count of iterations alone, until it is a thousand times its start.
_PATIENCE, _GROWTH, _GROWING_FOR = 500, 1.01, 700


class NodalAdmm(Rehearsing):
    def __init__(self, case: Case, context: Context) -> None:
        self.settings = nodal_settings(case)
        self.problem = problem = NodalProblem(case)
        effort = Effort()
        super().__init__(case, context, PowerFlow(case, context, effort), effort)
        self.driver = driver = Driver(context, self.effort)

        nodes, branches = problem.nodes(), problem.branches()
        starts: list[list[float]] = [[] for _ in nodes]
        out, back = [], []
        for number, (span, start) in enumerate(zip(problem.spans, problem.starts(), strict=True)):
            for end, node in enumerate(span.ends):
                out.append(Route(node, len(nodes) + number, len(starts[node]) + np.arange(3)))
                back.append(Route(len(nodes) + number, node, 3 * end + np.arange(3)))
                starts[node] += start[3 * end : 3 * end + 3]
        rho, price = self.settings.rho, problem.energy_price
        own = zip(nodes, starts, strict=True)
        self.nodes = driver.spawn(NodeAgent, [(data, start, price, rho) for data, start in own])
        self.branches = driver.spawn(BranchAgent, [(each,) for each in branches])
        self._out = driver.bus(out, [*map(len, starts), *[0] * len(branches)])
        self._back = driver.bus(back, [0] * len(nodes) + [6] * len(branches))
        self._count = 0
        self._converged: bool | None = None

    def _sweep(self, order: None, measured: bool) -> list[Floats]:
        self._count += 1
        late = min(max(self._count - _PATIENCE, 0), _GROWING_FOR)
        rho = self.settings.rho * _GROWTH**late
        count = len(self.nodes.numbers)
        sent = self.nodes.broadcast(NodeAgent.send, rho)
        inboxes = self._out.deliver(sent)[count:]
        answers = self.branches.scatter(BranchAgent.answer, inboxes, rho, late == _GROWING_FOR)
        inboxes = self._back.deliver(answers)[:count]
        return self.nodes.scatter(NodeAgent.hear, inboxes)

    def plan(self) -> Proposal:
        if self._converged is None:
            self._count = 0
            self.nodes.broadcast(NodeAgent.restart, self.settings.rho)
            # Within this 2-norm, the 1-norm of (27) is within its tolerance.
            tolerance = _TOLERANCE / max(6 * len(self.branches.numbers), 1) ** 0.5
            most = self.settings.max_iterations
            self._converged = self.driver.iterate(self._sweep, "nodal", tolerance, most)
        given = self.nodes.broadcast(NodeAgent.decision)
        flows = self.branches.broadcast(BranchAgent.decision)
        parents = list(map(iter, self.nodes.broadcast(NodeAgent.parents)))
        taken = [sum(next(parents[end]) for end in each.ends) for each in self.problem.spans]
        flows = [(way * bool(n), flow) for (way, flow), n in zip(flows, taken, strict=True)]
        return self.problem.plan(given, flows, self._converged)

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        """The agents start again only where a limit of theirs has fallen."""
        problem = self.problem
        before = problem.nodes(), problem.branches()
        problem.correct(states)
        nodes, branches = problem.nodes(), problem.branches()
        if (nodes, branches) != before:
            self.nodes.scatter(NodeAgent.revise, nodes)
            self.branches.scatter(BranchAgent.revise, branches)
            self._converged = None
