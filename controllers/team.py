"""Where the agents live."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol


class Team(Protocol):
    """Agents are reached only through these calls, so they may live in other processes."""

    def hire(self, make: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> None:
        """Make one more agent from each tuple of arguments."""

    def call(self, method: str, arguments: Sequence[tuple[Any, ...] | None]) -> list[Any]:
        """Call each agent with its own arguments. One whose entry is None is left alone."""


class LocalTeam:
    """All agents in this process."""

    def __init__(self) -> None:
        self.agents: list[Any] = []

    def hire(self, make: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> None:
        self.agents += [make(*each) for each in arguments]

    def call(self, method: str, arguments: Sequence[tuple[Any, ...] | None]) -> list[Any]:
        return [
            None if each is None else getattr(agent, method)(*each)
            for agent, each in zip(self.agents, arguments, strict=True)
        ]
