"""The one iteration loop of every distributed controller.

Agents compute, and talk to each other over a message bus. What is central is the stopping test:
a few sums of squares go up, and an order that is the same for all comes back. Both are counted
as messages, on links that lose nothing.
"""

import math
from collections.abc import Callable, Sequence
from typing import Concatenate, ParamSpec, TypeVar, TypeVarTuple

import numpy as np

from controllers.agents.bus import MessageBus, Route
from controllers.agents.context import Context, Effort, Residual
from controllers.agents.team import Agents
from feeders.arrays import Floats
from feeders.errors import InputError

_Agent = TypeVar("_Agent")
_Order = TypeVar("_Order")
_Answer = TypeVar("_Answer")
_Common = ParamSpec("_Common")
_Arguments = TypeVarTuple("_Arguments")

# One iteration, given the order and whether to measure. If so, it returns each agent's sums of
# squares: of the primal residual, of the dual residual, and of anything else that steers.
Sweep = Callable[[_Order | None, bool], Sequence[Floats | None]]


class Driver:
    def __init__(self, context: Context, effort: Effort) -> None:
        self.context, self.effort = context, effort
        self.team = context.team()
        context.teams.append(self.team)
        self.size = 0

    def spawn(
        self, make: Callable[[*_Arguments], _Agent], arguments: Sequence[tuple[*_Arguments]]
    ) -> Agents[_Agent]:
        """One more agent for each tuple of arguments. They are numbered on from the last."""
        self.team.spawn(make, arguments)
        self.size += len(arguments)
        return Agents(self.team, range(self.size - len(arguments), self.size))

    def bus(
        self, routes: Sequence[Route], outbox_sizes: Sequence[int], reliable: bool = False
    ) -> MessageBus:
        self.require_agents(len(outbox_sizes))
        return MessageBus(routes, outbox_sizes, self.context, self.effort, reliable)

    def require_agents(self, count: int) -> None:
        for silence in self.context.channel.settings.silences:
            if silence.agent > count:
                cause = f"there are only {count} agents, not {silence.agent}"
                raise InputError(cause, field="communication.silences")

    @property
    def out_of_time(self) -> bool:
        return self.context.seconds_left <= 0

    def ask(
        self,
        agents: Agents[_Agent],
        method: Callable[Concatenate[_Agent, _Common], _Answer],
        /,
        *common: _Common.args,
        **keywords: _Common.kwargs,
    ) -> list[_Answer]:
        """One order for all, and each agent's answer: a number, or nothing."""
        answers = agents.broadcast(method, *common, **keywords)
        self._count_exchange(answers)
        return answers

    def _count_exchange(self, answers: Sequence[object]) -> None:
        """An order of one value to each agent, and the answers that are not None."""
        sizes = [getattr(each, "size", 1) for each in answers if each is not None]
        self.effort.messages += len(answers) + len(sizes)
        self.effort.message_bytes += 8 * (len(answers) + sum(sizes))
        self.context.channel.stopping_tests += 1

    def iterate(
        self,
        sweep: Sweep[_Order],
        phase: str,
        tolerance: float | tuple[float, float],
        most: int,
        steer: Callable[[Floats], _Order | None] = lambda norms: None,
        measure_every: int = 1,
        combine: Callable[[Floats], Floats] = lambda norms: norms,
    ) -> bool:
        """Iterate until both residuals are within the tolerance; False if that is not reached.

        A pair is the primal and the dual tolerance.
        `steer` sees the norms of each measurement and gives the order for the next solve.
        `combine` is for residuals that are made of several norms.
        """
        most_primal, most_dual = np.broadcast_to(tolerance, 2).tolist()
        channel, order, quiet_since = self.context.channel, None, math.inf
        for count in range(1, most + 1):
            measured = count % measure_every == 0 or count == most or self.out_of_time
            first_round, channel.stalest = channel.round + 1, math.inf
            squares = sweep(order, measured)
            self.effort.iterations += 1
            order = None
            if not measured:
                continue
            norms = combine(np.sqrt(np.sum([e for e in squares if e is not None], axis=0)))
            primal, dual = float(norms[0]), float(norms[1])
            self.effort.residuals.append(Residual(self.effort.iterations, phase, primal, dual))
            self.context.progress(
                f"{phase}, iteration {self.effort.iterations}, residual {primal:.1e}"
            )
            self._count_exchange(squares)
            is_quiet = primal <= most_primal and dual <= most_dual
            quiet_since = min(quiet_since, first_round) if is_quiet else math.inf
            # Agreeing with an old message proves nothing, so all must be heard while it is quiet.
            if is_quiet and channel.stalest >= quiet_since:
                return True
            if self.out_of_time:
                break
            order = steer(norms)
        return False
