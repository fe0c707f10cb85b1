"""Carries the agents' messages, and counts them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controllers.base import Context, Effort
from feeders.arrays import Floats, Ints


class Route(NamedTuple):
    """One message of each exchange: these entries of the sender's outbox."""

    sender: int
    receiver: int
    entries: Ints


class Post:
    """An agent's inbox holds its routes' entries, in the order in which the routes are given."""

    def __init__(
        self, routes: Sequence[Route], outbox_sizes: Sequence[int], context: Context, effort: Effort
    ) -> None:
        self._effort = effort
        routes = sorted(routes, key=lambda route: route.receiver)
        first = np.cumsum([0, *outbox_sizes])
        self._picks = np.concatenate([[], *(first[r.sender] + r.entries for r in routes)]).astype(
            int
        )
        self._count = len(routes)
        sizes = np.zeros(len(outbox_sizes) + 1, dtype=int)
        for route in routes:
            sizes[route.receiver + 1] += len(route.entries)
        self._inboxes = [slice(*ends) for ends in pairwise(sizes.cumsum().tolist())]

    def deliver(self, outboxes: Sequence[Floats]) -> list[Floats]:
        values = np.concatenate(outboxes)[self._picks]
        self._effort.messages += self._count
        self._effort.message_bytes += values.nbytes
        return [values[inbox] for inbox in self._inboxes]
