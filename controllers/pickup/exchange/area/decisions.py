"""What one agent decides: its loads' shares, and its capacitors, generators and taps.

A *score* is in thousandths of the feeder's load at its lowest priority. It is the weighted load
served, less small costs that only tell equal plans apart.
"""

from typing import NamedTuple

import numpy as np

from controllers.model.ac.area import Reading
from controllers.model.ac.flow import AreaFlow
from feeders.arrays import Bools, Complexes, Floats, Ints

# The costs that tell equal plans apart, dearest first.
_ANY_LOAD = 2e-2  # for dropping a load, even one of 0 kW
_HAD_SUPPLY = 2e-4  # of its weighted kW, for dropping one that the fault left alone
OPERATION = 5e-3
CURTAILED = 2e-4  # of the kW
_SETTING = 1e-4  # for each tap step or capacitor stage
_MOVED_KVAR = 1e-5
NEGLIGIBLE = _SETTING / 2

# A load that may not be shed still can be in a trial, at so many times its worth. That shows how
# far the switching is from holding, and where.
FORCED = 2.0

_TAP_SIZE = 2.0  # a tap step counts as a move of this many thousandths of the load
_CIRCLE = np.sin(np.radians([6, 12, 20, 30, 42, 56, 72]))  # where an inverter's circle is sampled


class Scale(NamedTuple):
    per_kva: float
    per_weighted_kw: float


class Freedom(NamedTuple):
    """Which moves an auction admits."""

    steps: float = np.inf  # by which a setting may move
    may_add_load: bool = True


class Moves(NamedTuple):
    """Each is one stretch of one decision, from where it stands, that can be taken in part."""

    decision: Ints
    length: Floats
    level: Ints  # the device or tap that it acts on
    change: Complexes  # of that level
    gain: Floats
    size: Floats


class Decisions:
    """`x` has the loads, the capacitors, each generator's share of its kW, its kvar, the taps."""

    def __init__(self, flow: AreaFlow, intact: Reading) -> None:
        self._area = area = flow.area
        self._intact, devices, units = intact, flow.devices, area.generators
        counts = [len(area.loads), len(area.capacitors), len(units), len(units)]
        ends = np.cumsum([0, *counts, len(area.regulators)]).tolist()
        self.loads, self.banks, self.outputs, self.kvars, self.taps = map(slice, ends, ends[1:])
        self._level = np.concatenate([np.arange(ends[3]), np.arange(ends[2], ends[5] - len(units))])
        tap_nodes = [
            max(branch.terminals[0])
            for group in area.regulators
            for branch in area.branches
            if branch.name == group[0].name
        ]
        tap_zones = area.nodes.zone[flow.circuit.places(tap_nodes)]
        self.zone: Ints = np.concatenate([devices.zone, tap_zones])[self._level]
        self.phase: Ints = np.concatenate([devices.phase, 0 * tap_zones])[self._level]
        self._is_attached = np.append(devices.is_attached, tap_zones >= 0)[self._level]
        self.is_whole: Bools = np.ones(ends[5], dtype=bool)
        self.is_whole[self.loads], self.is_whole[ends[2] : ends[4]] = ~area.dispatchable, False
        self.is_setting: Bools = self.is_whole & (np.arange(ends[5]) >= ends[1])

        self.load_kw: Floats = (
            np.abs([each.kw for each in area.loads]) * self._is_attached[self.loads]
        )
        self._most_kw, self._kva = np.reshape([(e.max_kw, e.kva) for e in units], (-1, 2)).T
        self._follows = np.array([each.follows_set_point for each in units], dtype=bool)
        self._curtails = self._follows  # whether less than its most kW counts as curtailment
        self.bids_alone: Bools = self.is_setting.copy()  # what acts unlike anything else
        self.most_shares: Floats = np.ones(len(area.loads))
        self.is_strict = False  # whether a load that may not be shed must stay on

    def start(self, scale: Scale, plain: Reading, plain_live: Bools) -> None:
        """Each device's home is where the feeder's own controls left it after the isolation."""
        self._scale, self._had_supply = scale, plain_live[self.zone]
        self.home = np.where(self._had_supply, self.measured(plain), self.measured(self._intact))
        self.home[self.outputs] = 1
        self._lay_out(self._area.priority * self.load_kw)
        self.x: Floats = self.home.copy()

    def _lay_out(self, weighted_kw: Floats) -> None:
        """The stretches of each decision, with what each gains."""
        area, scale, had_supply = self._area, self._scale, self._had_supply
        knots = self._knots()
        self.home = np.clip(self.home, [e[0] for e in knots], [e[-1] for e in knots])
        knots = [
            sorted({*each, home}) for each, home in zip(knots, self.home.tolist(), strict=True)
        ]
        self._of = np.repeat(np.arange(len(knots)), [len(each) - 1 for each in knots])
        self._low, self._high = (
            np.array([knot for each in knots for knot in each[part]], dtype=float)
            for part in (slice(-1), slice(1, None))
        )
        self._load_stretches = int(self._of.searchsorted(self.loads.stop))  # they come first

        self.worth: Floats = np.zeros(len(self.home))
        self.worth[self.loads] = weighted_kw * scale.per_weighted_kw
        self._cost = np.where(self.is_setting, _SETTING, _HAD_SUPPLY * self.worth * had_supply)
        self._cost[self.loads] += _ANY_LOAD * (self.worth[self.loads] < _ANY_LOAD)
        self._cost[self.kvars] = _MOVED_KVAR * scale.per_kva
        self._cost *= self._is_attached
        self._cut_off_cost = np.zeros(len(self.home))
        self._cut_off_cost[self.loads] = self._cost[self.loads]
        self._cut_off_cost[self.outputs] = CURTAILED * scale.per_kva * self._most_kw
        self._cut_off_cost *= had_supply
        self._cost[self.loads] += (FORCED - 1) * self.worth[self.loads] * ~area.may_shed
        towards_home = np.where(self._low < self.home[self._of], 1, -1)
        self._gain = self.worth[self._of] + self._cost[self._of] * towards_home
        self._level_step = np.ones(len(self._of))
        for place, bank in enumerate(area.capacitors, start=self.banks.start):
            if len(stages := np.flatnonzero(self._of == place)):
                self._level_step[stages] = np.divide(bank.stage_kvar, bank.kvar)
        kva = [abs(complex(each.kw, each.kvar)) for each in area.loads]
        kva += [abs(each.kvar) for each in area.capacitors] + [1] * len(area.generators)
        self._size = np.append(np.multiply(kva, scale.per_kva), [_TAP_SIZE] * len(area.regulators))

    def _knots(self) -> list[list[float]]:
        """For each decision: its bounds, and the values between them at which its slope changes."""
        area, intact = self._area, self._intact
        knots: list[list[float]] = [[0, 1] for _ in area.loads]
        for bank, stages in zip(area.capacitors, intact.stages.tolist(), strict=True):
            is_free = area.capacitors_are_free and bank.is_switched
            knots.append(list(range(bank.stages + 1)) if is_free else [stages])
        knots += [[0, 1] if each.follows_set_point else [1] for each in area.generators]
        for unit in area.generators:
            free = max(unit.kva**2 - unit.max_kw**2, 0) ** 0.5
            kvars = [0, free, *(each for each in unit.kva * _CIRCLE if each > free)]
            both = np.clip([*kvars, *np.negative(kvars)], unit.min_kvar, unit.max_kvar)
            knots.append(sorted(both.tolist()) if unit.follows_set_point else [0])
        for group, tap in zip(area.regulators, intact.taps.tolist(), strict=True):
            knots.append([group[0].min_tap, group[0].max_tap] if area.taps_are_free else [tap])
        return knots

    def switch(self, live: Bools) -> None:
        self.is_live: Bools = live[self.zone] & self._is_attached

    def measured(self, reading: Reading) -> Floats:
        """The decisions that the meters show, with every load on."""
        kvar = np.clip(reading.generator_kva.imag, -self._kva, self._kva)
        output = reading.generator_kva.real / np.maximum(self._available_kw(kvar), 1e-9)
        return np.concatenate(
            [np.ones(self.loads.stop), reading.stages, output, kvar, reading.taps]
        )

    def _available_kw(self, kvar: Floats, which: Ints | slice = slice(None)) -> Floats:
        circle = np.sqrt(np.maximum(self._kva[which] ** 2 - kvar**2, 0))
        return np.asarray(np.minimum(self._most_kw[which], circle))

    @property
    def shares(self) -> Floats:
        return np.asarray(self.x[self.loads] * self.is_live[self.loads])

    @property
    def generator_kva(self) -> Complexes:
        kvar = self.x[self.kvars]
        given = self.x[self.outputs] * self._available_kw(kvar) + 1j * kvar
        given = np.where(self._follows, given, self._intact.generator_kva)
        return np.asarray(given * self.is_live[self.outputs])

    def levels(self) -> Complexes:
        """Of the devices, and then the taps."""
        if self.loads.stop == len(self.x):
            return self.shares.astype(complex)
        stages = zip(self._area.capacitors, self.x[self.banks].tolist(), strict=True)
        banks = [
            np.interp(on, range(bank.stages + 1), np.cumsum([0, *bank.stage_kvar]))
            / (bank.kvar or 1)
            for bank, on in stages
        ]
        on = banks * self.is_live[self.banks]
        return np.concatenate([self.shares, on, -self.generator_kva.conj(), self.x[self.taps]])

    def score(self) -> tuple[float, float]:
        """Its score, and the most that it could be with this switching."""
        worth, cost = self.worth * self.is_live, self._cost * self.is_live
        cut_off = self._cut_off_cost @ ~self.is_live
        now = worth @ self.x - cost @ np.abs(self.x - self.home)
        if len(self._kva):
            curtailed_kw = (self._most_kw - self.generator_kva.real) * self._curtails
            now -= CURTAILED * self._scale.per_kva * curtailed_kw @ self.is_live[self.outputs]
        best = worth[self.loads] @ self.most_shares - cost[self.loads] @ (1 - self.most_shares)
        return float(now - cut_off), float(best - cut_off)

    def forced(self) -> float:
        """The worth of what it sheds and may not."""
        shed = (self.is_live[self.loads] - self.shares) * ~self._area.may_shed
        return float(self.worth[self.loads] @ shed)

    def moves(self, freedom: Freedom) -> Moves:
        high, loads = self._high.copy(), slice(self._load_stretches)
        most = np.maximum(self.most_shares[self._of[loads]], self._low[loads])
        high[loads] = np.minimum(high[loads], most)
        start = np.minimum(np.maximum(self.x[self._of], self._low), high)
        lengths = np.array([high, self._low]) - start
        if (reach := freedom.steps) < np.inf:
            left = np.where(
                self.is_setting[self._of], reach - np.abs(start - self.x[self._of]), np.inf
            )
            lengths = np.sign(lengths) * np.clip(left, 0, np.abs(lengths))
        is_open = (np.abs(lengths) > 1e-9) & self.is_live[self._of]
        is_open[0, loads] &= freedom.may_add_load
        if self.is_strict:
            is_open[:, loads] &= self._area.may_shed[self._of[loads]]
        # Stages may differ in size, so a bank offers only the next one.
        is_open &= (
            ~self.is_setting[self._of] | (self._of >= self.taps.start) | (start == self.x[self._of])
        )
        stretch, length = np.nonzero(is_open)[1], lengths[is_open]
        decision = self._of[stretch]
        change, gain = length * self._level_step[stretch] + 0j, length * self._gain[stretch]
        if len(self._kva):
            which = np.flatnonzero((self.outputs.start <= decision) & (decision < self.kvars.stop))
            change[which] = self._generator_changes(
                decision[which], start[stretch[which]], length[which]
            )
            # kW given up for kvar cost more, or far stretches of the circle would serve to curtail.
            lost_kw = change[which].real
            is_kvar = decision[which] >= self.kvars.start
            curtails = self._curtails[self._level[decision[which]] - self.outputs.start]
            lost_kw = lost_kw * curtails + is_kvar * np.abs(lost_kw) / 2
            gain[which] -= CURTAILED * self._scale.per_kva * lost_kw
        level = self._level[decision]
        return Moves(decision, length, level, change, gain, np.abs(change) * self._size[level])

    def _generator_changes(self, decision: Ints, start: Floats, length: Floats) -> Complexes:
        """On the inverter's circle, more kvar leave fewer kW."""
        unit = self._level[decision] - self.outputs.start
        # While a unit charges, its stretches either way would each seem to free kW for nothing.
        output, kvar = np.maximum(self.x[self.outputs][unit], 0), self.x[self.kvars][unit]
        given_up = self._available_kw(start, unit) - self._available_kw(start + length, unit)
        by_output = -length * self._available_kw(kvar, unit)
        return np.where(decision < self.kvars.start, by_output, output * given_up + 1j * length)

    def after(self, moves: Moves, parts: Floats) -> Floats:
        x = self.x + np.bincount(moves.decision, moves.length * parts, len(self.x))
        return np.where(np.abs(x - x.round()) < 1e-7, x.round(), x)

    def nearest_whole(self, with_loads: bool) -> Floats:
        """On each phase, the fullest loads come on until they make up the kW that was served."""
        x = np.where(self.is_setting, self.x.round(), self.x)
        x[self.loads] = shares = np.where(
            self._area.may_shed, self.shares, self.is_live[self.loads]
        )
        parts = np.flatnonzero(self.is_whole[self.loads] & (shares % 1 > 0) & with_loads)
        left = np.bincount(self.phase[parts], (shares * self.load_kw)[parts]).tolist()
        for load in parts[np.argsort(-shares[parts], kind="stable")].tolist():
            phase, kw = self.phase[load], self.load_kw[load]
            x[load] = left[phase] >= kw / 2
            left[phase] -= x[load] * kw
        return x
