"""Where the agents live."""

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, Protocol


class Team(Protocol):
    """Agents are reached only through these calls, so they may live in other processes."""

    critical_seconds: float  # the slowest agent's time in each call, summed

    def hire(self, make: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> None:
        """Make one more agent from each tuple of arguments."""

    def call(self, method: str, arguments: Sequence[tuple[Any, ...] | None]) -> list[Any]:
        """Call each agent with its own arguments. One whose entry is None is left alone."""


class LocalTeam:
    """All agents in this process."""

    def __init__(self) -> None:
        self.agents: list[Any] = []
        self.critical_seconds = 0.0

    def hire(self, make: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> None:
        self.agents += [make(*each) for each in arguments]

    def call(self, method: str, arguments: Sequence[tuple[Any, ...] | None]) -> list[Any]:
        answers, slowest, before = [], 0.0, perf_counter()
        for agent, each in zip(self.agents, arguments, strict=True):
            answers.append(None if each is None else getattr(agent, method)(*each))
            now = perf_counter()
            slowest, before = max(slowest, now - before), now
        self.critical_seconds += slowest
        return answers
