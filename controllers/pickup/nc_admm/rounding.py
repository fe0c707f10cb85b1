"""How one agent of NC-ADMM drives its own relaxed decisions to whole values.

A decision is *pulled* towards a whole value by a bounded force, and is *locked* only once it has
arrived. So a lock keeps the relaxed problem feasible, and a value that cannot be reached shows
itself by not being reached. Such a decision is pulled the other way, and harder.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from controllers.model.program import Role, Variables
from feeders.arrays import Bools, Floats

Roles = tuple[Role, ...]


class Force(NamedTuple):
    first: float  # a share of what is at stake: a load's weighted power, or what a device moves
    growth: float  # with each miss
    patience: int  # the misses after which it turns round


# A strong pull on a tap would buy its goal with load or generation, so it starts weak.
FORCES = {
    Role.TOPOLOGY: Force(0.5, 4, 2),
    Role.SETTING: Force(1.0, 4, 2),
    Role.PICKUP: Force(0.1, 16, 1),
}
MOVE_PENALTY = 0.1  # of the first force
LARGE_LOAD_PU = 0.1  # about 3% of the feeder's load
_WHOLE_WITHIN = 2e-3


class Rounding:
    def __init__(self, variables: Variables, owned: Bools, seed: tuple[int, ...]) -> None:
        self._variables, self._owned = variables, owned
        self.locked = np.full(len(variables), np.nan)
        self.pull = np.zeros(len(variables))  # upwards where positive
        self._goal = self.locked.copy()
        self._misses = np.zeros(len(variables), dtype=int)
        is_load = variables.role == Role.PICKUP
        stake = np.where(is_load, np.abs(variables.cost), variables.size)
        self._threshold, extra = tie_breaks(variables, owned, seed)
        forces = np.reshape([FORCES.get(each, (0, 1, 1)) for each in variables.role], (-1, 3))
        share, self._growth, self._patience = forces.T
        # A large load is pulled harder, so that the one left at the margin, and dropped, is small.
        extra += is_load * np.log2(np.maximum(variables.size / LARGE_LOAD_PU, 1))
        self._first_force = share * stake * (1 + extra)

    def bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """A pulled decision comes to rest at its goal."""
        lower = np.fmax(lower, np.where(self.pull < 0, self._goal, np.nan))
        upper = np.fmin(upper, np.where(self.pull > 0, self._goal, np.nan))
        is_locked = ~np.isnan(self.locked)
        return np.where(is_locked, self.locked, lower), np.where(is_locked, self.locked, upper)

    def release(self, roles: Roles) -> None:
        """A correction holds near the plan that it measured, so leaving that costs a little."""
        which = np.isin(self._variables.role, roles)
        is_on_or_off = self._owned & (self._variables.lower == 0) & (self._variables.upper == 1)
        stay = np.nan_to_num(2 * self.locked - 1) * is_on_or_off * MOVE_PENALTY * self._first_force
        self.pull[which], self._misses[which] = stay[which], 0
        self.locked[which] = self._goal[which] = np.nan

    def fractions(self, roles: Roles, x: Floats) -> int:
        return int((self._open(roles) & _is_fraction(x)).sum())

    def review(self, roles: Roles, x: Floats) -> None:
        """Look at what the last pulls achieved, and pull again."""
        is_load, is_fraction = self._variables.role == Role.PICKUP, _is_fraction(x)
        # Otherwise the room that a dropped load leaves would make fractions of these.
        is_off = is_load & (self._goal == 0) & (x <= _WHOLE_WITHIN)
        self._lock(self._open(roles) & is_off, x)
        is_open = self._open(roles)
        has_missed = is_open & is_fraction & ~np.isnan(self._goal)
        self._misses += has_missed

        upwards = np.where(is_fraction, x % 1 > self._threshold, x > self._variables.lower + 0.5)
        turns = has_missed & (self._misses % self._patience == 0)
        upwards = np.where(np.isnan(self._goal), upwards, (self.pull > 0) ^ turns)
        upwards = np.where(is_load & (self._misses > 0), False, upwards)
        goal = np.where(is_fraction, np.floor(x) + upwards, np.round(x))
        upwards = np.where(is_load, goal > 0, upwards)
        force = self._first_force * self._growth**self._misses
        self._goal[is_open] = goal[is_open]
        self.pull[is_open] = np.where(upwards, force, -force)[is_open]

    def lock(self, roles: Roles, x: Floats) -> None:
        self._lock(self._open(roles), x)

    def _lock(self, which: Bools, x: Floats) -> None:
        self.locked[which], self.pull[which] = np.round(x[which]), 0

    def _open(self, roles: Roles) -> Bools:
        return np.asarray(
            self._owned & np.isin(self._variables.role, roles) & np.isnan(self.locked)
        )


def tie_breaks(variables: Variables, owned: Bools, seed: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The fraction above which each decision is first pulled up, and a share added to its force.

    Equal loads all stand at one fraction, so each draws its own threshold. A load or a switch
    draws the same at every step, or else each step could close another of two equal ties.
    """
    drawn = np.random.default_rng(seed).random((2, len(variables)))
    own = drawn.copy()
    for role, step in product((Role.TOPOLOGY, Role.PICKUP), np.unique(variables.step)):
        alike = owned & (variables.role == role) & (variables.step == step)
        own[:, alike] = drawn[:, : alike.sum()]
    return np.where(variables.role == Role.PICKUP, own[0], 0.5), own[1]


def _is_fraction(x: Floats) -> Bools:
    return np.asarray(np.abs(x - np.round(x)) > _WHOLE_WITHIN)
