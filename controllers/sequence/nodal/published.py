"""Section III of López and others, (11) to (27). docs/sequence.md lists what had to be mended.

Powers are in MW. A node and a branch share the power into the node and β, which says that the
branch is the node's parent. β and α are binary, as in (18) and (22).
"""

import numpy as np

from controllers.agents.bus import Route
from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from controllers.base import Proposal
from controllers.sequence.nodal.agents import BranchData, NodeData, balance
from controllers.sequence.nodal.problem import NodalProblem, nodal_settings
from feeders.arrays import Floats
from feeders.case import Case

_EPSILON = 1e-4  # of (27)


def _one_of(targets: Floats) -> Floats:
    """(16) and (18), or (21) and (22): the nearest binaries that add up to 1."""
    return np.asarray(np.arange(len(targets)) == targets.argmax(), dtype=float)


class Node:
    def __init__(self, data: NodeData, rho: float) -> None:
        self._data, self._rho = data, rho
        self._given: list[float] | None = None

    def update(self, inbox: Floats) -> Floats:
        """(12) to (18), by trying z = 0 and z = 1. Each branch has sent its P, α, μ and π."""
        data, rho, heard = self._data, self._rho, inbox.reshape(-1, 2, 2)
        target = heard[:, 0] - heard[:, 1] / rho
        x, self._given = np.zeros_like(target), None
        if data.is_faulted or not (data.is_source or len(x)):
            return x.ravel()
        shift, given = balance(data, target[:, 0].sum(), len(x), rho)
        x[:, 0] = target[:, 0] + shift
        x[:, 1] = 0 if data.is_source else _one_of(target[:, 1])
        live = rho / 2 * np.sum((x - target) ** 2)
        live += sum(each.price * power for each, power in zip(data.supplies, given, strict=True))
        if data.is_source or live < data.dead_cost + rho / 2 * np.sum(target**2):
            self._given = given
        return x.ravel() * (self._given is not None)

    def decision(self) -> list[float] | None:
        return self._given


class Branch:
    def __init__(self, data: BranchData, rho: float) -> None:
        self._data, self._rho = data, rho
        self._y: Floats = np.zeros((2, 2))  # for each end, the power into it and α
        self._multipliers: Floats = np.zeros((2, 2))

    def outbox(self) -> Floats:
        return np.stack([self._y, self._multipliers], axis=1).ravel()

    def update(self, inbox: Floats) -> tuple[Floats, float]:
        """(19) to (22) by trying w = 0 and w = 1, then (23) to (26), and its part of (27)."""
        data, x = self._data, inbox.reshape(2, 2)
        target = x + self._multipliers / self._rho
        flow = min(max((target[1, 0] - target[0, 0]) / 2, -data.limits[1]), data.limits[0])
        closed = np.array([[-flow, 0], [flow, 0]])
        closed[:, 1] = _one_of(target[:, 1])
        is_closed = any(data.can_feed) and np.sum((closed - target) ** 2) < np.sum(target**2)
        self._y = closed * is_closed
        self._multipliers += self._rho * (x - self._y)
        return self.outbox(), float(np.abs(x - self._y).sum())

    def decision(self) -> tuple[int, float]:
        """Whether it is closed, and its flow."""
        return int(self._y[:, 1].any()), float(self._y[1, 0])


class PublishedNodalAdmm:
    def __init__(self, case: Case, context: Context) -> None:
        self.settings, self.problem = nodal_settings(case), NodalProblem(case, in_mw=True)
        self.effort, rho = Effort(), self.settings.rho
        self.driver = driver = Driver(context, self.effort)
        self.nodes = driver.spawn(Node, [(each, rho) for each in self.problem.nodes()])
        self.branches = driver.spawn(Branch, [(each, rho) for each in self.problem.branches()])
        sizes, out, back = [0] * len(self.nodes.numbers), [], []
        for branch, span in zip(self.branches.numbers, self.problem.spans, strict=True):
            for end, node in enumerate(span.ends):
                out.append(Route(node, branch, sizes[node] + np.arange(2)))
                back.append(Route(branch, node, 4 * end + np.arange(4)))
                sizes[node] += 2
        self._out = driver.bus(out, sizes + [0] * len(self.problem.spans))
        self._back = driver.bus(back, [0] * len(sizes) + [8] * len(self.problem.spans))
        self._answers = self.branches.broadcast(Branch.outbox)

    def _sweep(self, order: None, measured: bool) -> list[Floats]:
        count = len(self.nodes.numbers)
        inboxes = self._back.deliver([np.zeros(0), *self._answers])[:count]
        inboxes = self._out.deliver(self.nodes.scatter(Node.update, inboxes))[count:]
        answers = self.branches.scatter(Branch.update, inboxes)
        self._answers = [outbox for outbox, _ in answers]
        return [np.array([sum(apart for _, apart in answers), 0]) ** 2]

    def propose(self) -> Proposal:
        converged = self.driver.iterate(
            self._sweep, "nodal", _EPSILON, self.settings.max_iterations
        )
        flows = self.branches.broadcast(Branch.decision)
        return self.problem.plan(self.nodes.broadcast(Node.decision), flows, converged)

    def correct(self, settings: object, states: object) -> None:
        """The paper corrects nothing."""
