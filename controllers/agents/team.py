"""Where the agents live, and the typed calls that reach them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import methodcaller
from time import perf_counter
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar

_Agent_co = TypeVar("_Agent_co", covariant=True)
_Own = TypeVar("_Own")
_Answer = TypeVar("_Answer")
_Common = ParamSpec("_Common")


class Team(Protocol):
    """Holds agents, perhaps in other processes. Controllers reach them through `Agents`."""

    critical_seconds: float  # the slowest agent's time in each call, summed

    def spawn(self, make: Callable[..., object], arguments: Sequence[tuple[Any, ...]]) -> None:
        """Make one more agent from each tuple of arguments."""

    def call(self, calls: Mapping[int, methodcaller]) -> list[Any]:
        """The answers of the agents with these numbers, in the same order."""


class LocalTeam:
    """All agents in this process."""

    def __init__(self) -> None:
        self.agents: list[object] = []
        self.critical_seconds = 0.0

    def spawn(self, make: Callable[..., object], arguments: Sequence[tuple[Any, ...]]) -> None:
        self.agents += [make(*each) for each in arguments]

    def call(self, calls: Mapping[int, methodcaller]) -> list[Any]:
        answers, slowest, before = [], 0.0, perf_counter()
        for number, call in calls.items():
            answers.append(call(self.agents[number]))
            now = perf_counter()
            slowest, before = max(slowest, now - before), now
        self.critical_seconds += slowest
        return answers


@dataclass(frozen=True)
class Agents(Generic[_Agent_co]):
    """Some of a team's agents, all of one class.

    A call names its method as `Class.method`, which mypy checks. Only the name travels, so an
    agent of a subclass runs its own override.
    """

    team: Team
    numbers: Sequence[int]

    def only(self, places: Iterable[int]) -> "Agents[_Agent_co]":
        return Agents(self.team, [self.numbers[each] for each in places])

    def broadcast(
        self,
        method: Callable[Concatenate[_Agent_co, _Common], _Answer],
        /,
        *common: _Common.args,
        **keywords: _Common.kwargs,
    ) -> list[_Answer]:
        """The same call for each agent."""
        call = methodcaller(method.__name__, *common, **keywords)
        return self.team.call(dict.fromkeys(self.numbers, call))

    def scatter(
        self,
        method: Callable[Concatenate[_Agent_co, _Own, _Common], _Answer],
        own: Iterable[_Own],
        /,
        *common: _Common.args,
        **keywords: _Common.kwargs,
    ) -> list[_Answer]:
        """Each agent gets its own first argument, such as its inbox, and then the common ones."""
        calls = [methodcaller(method.__name__, each, *common, **keywords) for each in own]
        return self.team.call(dict(zip(self.numbers, calls, strict=True)))

    def ask(
        self,
        method: Callable[Concatenate[_Agent_co, _Common], _Answer],
        /,
        *common: _Common.args,
        **keywords: _Common.kwargs,
    ) -> _Answer:
        """The answer of a group of one."""
        (answer,) = self.broadcast(method, *common, **keywords)
        return answer
