"""Holds one of a user's agents where it runs, and checks what it answers."""

from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from controllers.agents.areas import Area
from controllers.model.program import Role
from controllers.solvers.subproblem import undefined
from cosim.agents.agent import Agent, LocalSolver
from cosim.studies.own_controller import LinearModel
from feeders.arrays import Floats, Ints
from feeders.errors import InputError

_KINDS = np.array([each.name.lower() for each in Role])


class Briefing(NamedTuple):
    area: Area
    weights: Floats
    columns: dict[str, Ints]  # of the devices that the area owns
    replays: int


class Host:
    """Agents count from 1, as in a result's clusters, and areas from 0."""

    def __init__(self, pattern: Agent, index: int) -> None:
        self._agent = deepcopy(pattern)
        self._agent.number = index + 1

    def brief(self, given: Briefing) -> None:
        agent, area = self._agent, given.area
        self._area = area
        variables = area.program.variables
        agent.model = LinearModel.of(area.program, given.columns)
        agent.shared = {other + 1: at.copy() for other, at in area.shared_with.items()}
        agent.owned, agent.kinds = area.owned.copy(), _KINDS[variables.role]
        # The area's other flows and voltages follow from these, and a weight would only slow them.
        agent.weights = np.zeros(len(area.ids))
        for at in (undefined(area.program), *area.shared_with.values()):
            agent.weights[at] = given.weights[at]
        agent.replays, agent._solver = given.replays, LocalSolver(area)
        if not given.replays:
            agent.x = variables.start.copy()
        agent.start()

    def send(self) -> dict[int, Floats]:
        messages = self._agent.send()
        if not hasattr(messages, "items"):
            raise self._refusal("send", "return a mapping from neighbours to their messages")
        for other in messages:
            if not isinstance(other, int | np.integer) or other - 1 not in self._area.shared_with:
                raise self._refusal("send", f"agent {other!r} is not a neighbour")
        try:
            return {int(k): np.array(v, dtype=float).ravel() for k, v in sorted(messages.items())}
        except (TypeError, ValueError):
            raise self._refusal("send", "a message is a number or an array of numbers") from None

    def receive(self, inbox: dict[int, Floats]) -> Floats:
        """The squares of its residuals."""
        cause = "return two finite numbers, the primal and the dual residual"
        return self._finite(self._agent.receive(inbox), 2, "receive", cause) ** 2

    def agreed(self) -> bool:
        return bool(self._agent.agreed())

    def decisions(self) -> tuple[Ints, Floats]:
        ids, owned = self._area.ids, self._area.owned
        x = self._finite(self._agent.x, len(ids), "x", f"it must hold {len(ids)} finite values")
        return ids[owned], x[owned]

    def _finite(self, given: Any, size: int, name: str, cause: str) -> Floats:
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise self._refusal(name, cause) from None
        if values.shape != (size,) or not np.isfinite(values).all():
            raise self._refusal(name, cause)
        return values

    def _refusal(self, name: str, cause: str) -> InputError:
        where = f"{type(self._agent).__name__}.{name} of agent {self._agent.number}"
        return InputError(cause, where=where)
