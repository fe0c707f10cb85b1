"""Carries the agents' messages over the channel, and counts them."""

from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controllers.agents.context import Context, Effort
from feeders.arrays import Bools, Floats, Ints


class Route(NamedTuple):
    """One message of each exchange: these entries of the sender's outbox."""

    sender: int
    receiver: int
    entries: Ints


class MessageBus:
    """An agent's inbox holds its routes' entries, in the order in which the routes are given.

    Where a message is lost or late, the inbox keeps the last value. The first message on each
    route is sent again until it arrives, and so is every message of a `reliable` bus.
    """

    def __init__(
        self,
        routes: Sequence[Route],
        outbox_sizes: Sequence[int],
        context: Context,
        effort: Effort,
        reliable: bool = False,
    ) -> None:
        self._effort, self._channel, self._reliable = effort, context.channel, reliable
        routes = sorted(routes, key=lambda route: route.receiver)
        first = np.cumsum([0, *outbox_sizes])
        picks = [first[route.sender] + route.entries for route in routes]
        self._picks = np.concatenate([[], *picks]).astype(int)
        self._senders = np.array([route.sender for route in routes], dtype=int)
        self._lengths = np.array([len(route.entries) for route in routes], dtype=int)
        sizes = np.zeros(len(outbox_sizes) + 1, dtype=int)
        for route in routes:
            sizes[route.receiver + 1] += len(route.entries)
        self._inboxes = [slice(*ends) for ends in pairwise(sizes.cumsum().tolist())]
        self._held: Floats | None = None
        self._sent_at = np.zeros(len(routes), dtype=int)  # of the values that are held
        self._under_way: deque[tuple[int, Bools, Floats]] = deque()

    def deliver(self, outboxes: Sequence[Floats], waiting: int = 0) -> list[Floats]:
        """Each agent's inbox, from the outboxes of those that send.

        For each round of `waiting`, the same messages go out first.
        """
        for _ in range(waiting):
            self.deliver(outboxes)
        values = np.concatenate(outboxes)[self._picks]
        self._channel.round += 1
        self._effort.messages += len(self._senders)
        self._effort.message_bytes += values.nbytes
        if not self._channel.is_perfect and self._senders.size:
            values = self._arrived(values)
        return [values[inbox] for inbox in self._inboxes]

    def _arrived(self, values: Floats) -> Floats:
        channel, count = self._channel, len(self._senders)
        if self._held is None or self._reliable:
            self._held, self._sent_at[:] = values, channel.round
            repeats = channel.resend_until_heard(self._senders) - count
            self._effort.messages += repeats
            self._effort.message_bytes += repeats * values.nbytes // count
        else:
            self._under_way.append((channel.round, channel.survives(self._senders), values))
            if len(self._under_way) > channel.settings.delay_rounds:
                sent_at, arrives, sent = self._under_way.popleft()
                self._held = np.where(arrives.repeat(self._lengths), sent, self._held)
                self._sent_at[arrives] = sent_at
        channel.stalest = min(channel.stalest, int(self._sent_at.min()))
        return self._held
