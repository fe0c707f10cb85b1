"""How one agent of NC-ADMM drives its own relaxed decisions to whole values.

A decision is *pulled* towards a whole value with a bounded force, and is *locked* only once it
has arrived while the agents agree. A lock therefore keeps the relaxed problem feasible, and a
value that cannot be reached shows itself by not being reached.
"""

import numpy as np

from controllers.model.program import Role, Variables
from feeders.arrays import Bools, Floats

_WHOLE_WITHIN = 2e-3
_PICKED_WITHIN = 2e-5  # a load sits exactly on its bound, unless a limit holds it off
_ESCALATION = 4.0
# Forces are shares of the power, or of the weighted load, that is at stake in a decision.
_TOPOLOGY_FORCE = 0.5
_SETTING_FORCE = 1.0
_BID_FORCE = 0.1
_LIFT_FORCE = 0.1
_HOLD_FORCE = 0.1
_MOST_LIFT_FORCE = 4.0
_NEARLY_ON = 0.75
_MOVE_PENALTY = 0.05
_REVIEWS_OF_ENERGISING = 4
_REVIEWS_OF_FILLING = 4
_DISPATCH_KEPT = 0.9
_SMALL_LOAD_PU = 0.02


class Rounding:
    def __init__(self, variables: Variables, owned: Bools, seed: tuple[int, ...]) -> None:
        self.variables, self.owned = variables, owned
        count = len(variables)
        self.locked = np.full(count, np.nan)
        self.pull = np.zeros(count)  # upwards where positive
        self._stop = np.full(count, np.nan)  # the value at which a pulled setting comes to rest
        self._floor = np.full(count, np.nan)  # what a dispatchable load keeps while others bid
        self._tries = np.zeros(count, dtype=int)
        self._within = np.where(variables.role == Role.PICKUP, _PICKED_WITHIN, _WHOLE_WITHIN)
        # A load has the same random tie-break at every step, so its bids rise with its shares.
        tie_breaks = np.random.default_rng(seed).random(count)
        self._tie_breaks = tie_breaks.copy()
        for step in np.unique(variables.step):
            at_step = owned & (variables.role == Role.PICKUP) & (variables.step == step)
            self._tie_breaks[at_step] = tie_breaks[: at_step.sum()]

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        lower = np.fmax(self.variables.lower, np.where(self.pull < 0, self._stop, np.nan))
        lower = np.fmax(lower, self._floor)
        upper = np.fmin(self.variables.upper, np.where(self.pull > 0, self._stop, np.nan))
        is_locked = ~np.isnan(self.locked)
        return np.where(is_locked, self.locked, lower), np.where(is_locked, self.locked, upper)

    def _open(self, role: Role) -> Bools:
        is_open: Bools = self.owned & (self.variables.role == role) & np.isnan(self.locked)
        return is_open

    def _is_fraction(self, x: Floats) -> Bools:
        return np.asarray(np.abs(x - np.round(x)) > self._within)

    def release(self, roles: tuple[Role, ...]) -> None:
        """Undo the locks and pulls of these kinds of decision."""
        released = np.isin(self.variables.role, roles)
        # A correction holds near the plan that it measured, so a bank moves only for a real gain.
        is_bank = self.owned & (self.variables.role == Role.SETTING) & (self.variables.upper == 1)
        move_penalty = (
            np.nan_to_num(2 * self.locked - 1) * is_bank * _MOVE_PENALTY * self.variables.size
        )
        self.pull[released] = move_penalty[released]
        self.locked[released] = self._stop[released] = np.nan
        self._tries[released] = 0
        self._floor[:] = np.nan

    def fractions(self, role: Role, x: Floats) -> int:
        return int((self._open(role) & self._is_fraction(x)).sum())

    def lock(self, role: Role, x: Floats) -> None:
        self._lock(self._open(role), x)
        self._floor[:] = np.nan

    def _lock(self, which: Bools, values: Floats) -> None:
        self.locked[which] = np.round(values[which])
        self.pull[which] = 0

    def let_fall(self, x: Floats) -> None:
        """Loads that are off stay off. The others may give way, and small ones do so first."""
        self.release((Role.PICKUP,))
        is_load, weighted_load = self._open(Role.PICKUP), np.abs(self.variables.cost)
        self._lock(is_load & (x < 0.5), x)
        hold = (
            weighted_load * np.sqrt(weighted_load / _SMALL_LOAD_PU) * (1 + 0.2 * self._tie_breaks)
        )
        self._set(self._open(Role.PICKUP), hold)

    def drop_fractions(self, x: Floats) -> None:
        self._lock(self._open(Role.PICKUP) & self._is_fraction(x), np.zeros_like(x))

    def review(self, role: Role, number: int, x: Floats) -> None:
        """Look at what the last pulls achieved, and pull again."""
        is_open = self._open(role)
        is_tried = (role is not Role.SETTING) | ~np.isnan(self._stop)
        self._tries += is_open & self._is_fraction(x) & (number > 0) & is_tried
        if role is Role.TOPOLOGY:
            self._review_topology(is_open, number, x)
        elif role is Role.SETTING:
            self._review_settings(is_open, number, x)
        else:
            self._review_pickup(is_open, number, x)

    def _set(self, which: Bools, pull: Floats) -> None:
        self.pull[which] = pull[which]

    def _review_topology(self, is_open: Bools, number: int, x: Floats) -> None:
        """What is partly on is pulled on, the harder the more it is: the strongest parent wins."""
        force = (
            _TOPOLOGY_FORCE
            * _ESCALATION ** min(number, _REVIEWS_OF_ENERGISING)
            * (1 + 0.1 * self._tie_breaks)
        )
        self._set(is_open, force * x)
        # No force makes it whole, so it goes off, which is always possible, at a random review.
        stuck = self._tries >= _REVIEWS_OF_ENERGISING + 3 * x * self._tie_breaks
        self._lock(is_open & self._is_fraction(x) & stuck, np.zeros_like(x))

    def _review_settings(self, is_open: Bools, number: int, x: Floats) -> None:
        """The nearest value first, then the other neighbour, and so on with a growing force.

        Where neither is reached, the settings that came easily are freed for two reviews, so that
        they can make room.
        """
        is_fraction, was_pulled = self._is_fraction(x), ~np.isnan(self._stop)
        self._lock(is_open & was_pulled & ~is_fraction, x)
        pulled = self._open(Role.SETTING)
        if number % 4 >= 2:
            is_setting = self.owned & (self.variables.role == Role.SETTING)
            easy = is_setting & (self._tries < 2)
            self.locked[easy] = self._stop[easy] = np.nan
            self.pull[easy] = self._tries[easy] = 0
            pulled &= ~easy
        nearest = np.where(is_fraction, np.round(x) > x, np.round(x) > self.variables.lower)
        upwards = np.where(was_pulled, self.pull < 0, nearest)
        stop = np.where(upwards, np.ceil(x - _WHOLE_WITHIN), np.floor(x + _WHOLE_WITHIN))
        self._stop[pulled] = stop[pulled]
        force = _SETTING_FORCE * _ESCALATION ** ((self._tries + 1) // 2) * (1 + self._tie_breaks)
        self._set(pulled, np.where(upwards, force, -force) * self.variables.size)

    def _review_pickup(self, is_open: Bools, number: int, x: Floats) -> None:
        """Bids tell equal loads apart. A load left at the margin is lifted, or else dropped."""
        weighted_load, is_fraction = np.abs(self.variables.cost), is_open & self._is_fraction(x)
        if not number:
            bid = np.where(
                is_fraction, x - self._tie_breaks, (2 * x - 1) * (1 + self._tie_breaks) / 2
            )
            self._set(is_open, _BID_FORCE * bid * weighted_load)
            self._tries[is_open] = 0
            is_dispatchable = (self.variables.role == Role.SHARE) & (weighted_load > 0)
            self._floor[is_dispatchable] = _DISPATCH_KEPT * x[is_dispatchable]
            return
        is_on = is_open & ~is_fraction & (x > 0.5)
        self._lock(is_on & (self.pull > 2 * _HOLD_FORCE * weighted_load), x)
        self._set(
            is_on & np.isnan(self.locked), _HOLD_FORCE * weighted_load * (1 + self._tie_breaks)
        )
        self._set(is_fraction, _LIFT_FORCE * weighted_load * (x + self._tie_breaks) / 2)
        # Dropping a load that is nearly on loses much, so it is worth pushing others aside first.
        is_nearly_on = is_fraction & (self._tries == 2) & (x > _NEARLY_ON)
        self._set(
            is_nearly_on, weighted_load * np.minimum(x / (4 - 4 * x + 1e-9), _MOST_LIFT_FORCE)
        )
        is_given_up = (x < 0.5) & ~is_fraction & (number >= _REVIEWS_OF_FILLING)
        is_stuck = is_fraction & (self._tries > 1) & ~is_nearly_on
        self._lock(is_open & (is_given_up | is_stuck), np.zeros_like(x))
