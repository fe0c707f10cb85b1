"""Few limits ever bind, so every solver here leaves them out until a solution breaks one."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Floats, Ints


class LazyRule(NamedTuple):
    """Once a row is broken by more than `broken`, those within `room` of their limit join."""

    broken: float
    room: float = 0.0
    most: int | None = None  # at once: the worst, or an even `spread` from the worst down
    spread: bool = False  # neighbours break alike, so a spread cuts more than the very worst do

    def joining(self, excess: Floats, is_in: Bools) -> Ints:
        excess = np.where(is_in, -np.inf, excess)
        if excess.max(initial=0) <= self.broken:
            return np.zeros(0, dtype=int)
        if self.most is None:
            return np.flatnonzero(excess > -self.room)
        ranked = np.argsort(-excess)[: (excess > -self.room).sum()]
        return ranked[:: 1 + len(ranked) // self.most] if self.spread else ranked[: self.most]
