"""Agents in a tree. A pass takes one message along each of its links, up or down.

Every message is sent again until it arrives, so a lossy link costs time and changes no result.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Concatenate, Generic, ParamSpec, TypeVar

import numpy as np

from controllers.agents.driver import Driver
from controllers.agents.team import Agents

_Agent = TypeVar("_Agent")
_Message = TypeVar("_Message")
_Answer = TypeVar("_Answer")
_Common = ParamSpec("_Common")


class AgentTree(Generic[_Agent]):
    """Agent 0 is the root, where the coordinator stands. Each agent comes after its parent."""

    def __init__(self, driver: Driver, agents: Agents[_Agent], parents: Sequence[int]) -> None:
        self.agents, self._parents = agents, parents
        self._effort, self._channel = driver.effort, driver.context.channel
        self._children: list[list[int]] = [[] for _ in parents]
        for number, parent in enumerate(parents[1:], start=1):
            self._children[parent].append(number)
        levels = [[0]]
        while below := [child for each in levels[-1] for child in self._children[each]]:
            levels.append(below)
        self._levels = [(level, agents.only(level)) for level in levels]

    def __len__(self) -> int:
        return len(self._parents)

    def ask(
        self,
        method: Callable[Concatenate[_Agent, _Common], _Answer],
        /,
        *common: _Common.args,
        **keywords: _Common.kwargs,
    ) -> list[_Answer]:
        """One order from the coordinator, and each agent's answer."""
        self._order(common)
        return self._answered(self.agents.broadcast(method, *common, **keywords))

    def ask_each(
        self,
        method: Callable[Concatenate[_Agent, _Message, _Common], _Answer],
        own: Sequence[_Message],
        /,
        *common: _Common.args,
        **keywords: _Common.kwargs,
    ) -> list[_Answer]:
        self._order(common, _size(own))
        return self._answered(self.agents.scatter(method, own, *common, **keywords))

    def gather(
        self,
        method: Callable[Concatenate[_Agent, list[_Message], _Common], _Message],
        /,
        *common: _Common.args,
        **keywords: _Common.kwargs,
    ) -> None:
        """On the coordinator's order, each agent hears its children and then tells its parent."""
        self._order(common)
        sent: dict[int, _Message] = {}
        for level, agents in reversed(self._levels):
            inboxes = [[sent[child] for child in self._children[each]] for each in level]
            messages = agents.scatter(method, inboxes, *common, **keywords)
            sent.update(zip(level, messages, strict=True))
            if level[0]:
                self._send(level, _size(messages))

    def spread(
        self,
        method: Callable[[_Agent, _Message], tuple[Sequence[_Message], _Answer]],
        first: _Message,
    ) -> list[_Answer]:
        """Each agent hears its parent, tells each of its children, and answers the coordinator."""
        heard, answers = {0: first}, {}
        for level, agents in self._levels:
            inboxes = [heard[each] for each in level]
            if level[0]:
                self._send([self._parents[each] for each in level], _size(inboxes))
            for each, (messages, answer) in zip(
                level, agents.scatter(method, inboxes), strict=True
            ):
                heard.update(zip(self._children[each], messages, strict=True))
                answers[each] = answer
        return self._answered([answers[each] for each in range(len(self))])

    def _order(self, common: Iterable[object], own_bytes: int = 0) -> None:
        self._send([0] * len(self), len(self) * _size(common) + own_bytes)

    def _answered(self, answers: list[_Answer]) -> list[_Answer]:
        if answers[0] is not None:
            self._send(range(len(self)), _size(answers))
        return answers

    def _send(self, senders: Sequence[int], size: int) -> None:
        count = len(senders)
        self._channel.round += 1
        if not self._channel.is_perfect:
            count = self._channel.resend_until_heard(np.array(senders))
        self._effort.messages += count
        self._effort.message_bytes += size * count // len(senders)


def _size(parts: Iterable[object]) -> int:
    """In bytes, with 8 for each number."""
    total = 0
    for part in parts:
        if isinstance(part, np.ndarray):
            total += part.nbytes
        else:
            total += _size(part) if isinstance(part, tuple | list) else 8
    return total
