"""One step of a storm in AC: damaged lines, islands, and the cost of the load that is lost."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from feeders.arrays import Floats
from feeders.case import Case
from feeders.network.state import LIVE_ABOVE_PU
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Setting
from feeders.storm.feeder import StormFeeder
from validation.replay.commands import fed_buses
from validation.replay.step import Operation, ReplayedStep, replay_step
from validation.replay.timed import TimedStep, replay_timed_step


@dataclass(frozen=True, eq=False)
class StormStep(ReplayedStep):
    """Its case's faults are the unrepaired lines. Its shares include the load profiles."""

    feeder: StormFeeder

    @property
    def level(self) -> int:
        return self.feeder.level(self.number - 1)

    @property
    def demand_factors(self) -> Floats:
        factors: Floats = self.feeder.load_factors[self.level]
        return factors

    @property
    def generator_factors(self) -> Floats:
        return np.asarray(self.feeder.generator_factors[self.level])

    @property
    def damaged_lines(self) -> set[str]:
        own = {each.name for each in self.feeder.case.network.switches}
        return self.state.closed.keys() - own | {each.name for each in self.case.faults}

    @cached_property
    def operations(self) -> list[Operation]:
        """A line that is cut clear, or closed again by its crew, counts too."""
        earlier = {each.name: each.normally_closed for each in self.case.network.switches}
        earlier |= self.before.state.closed if self.before else {}
        changed = [Operation(*each) for each in self.state.closed.items() - earlier.items()]
        cut = self.case.isolating_switches
        return sorted(changed, key=lambda op: (op.close, op.name not in cut, op.name))

    @cached_property
    def measured_shares(self) -> Floats:
        """What each load draws, over what its whole demand would draw at the same voltage.

        So a load that follows the voltage is not called lost because the voltage is below 1 pu.
        """
        factors, shares = self.demand_factors, []
        asked = self.setting.load_shares(self.case.network)
        for index, load in enumerate(self.case.network.loads):
            legs, (low, high) = self.state.leg_voltages_pu(load), load.model_band_pu
            if min(legs) > LIVE_ABOVE_PU and not low <= min(legs) <= max(legs) <= high:
                drawn_kw, whole_kw = asked[index], 1.0  # it runs as an impedance
            else:
                volts = [each if each > LIVE_ABOVE_PU else 1.0 for each in legs]
                parts = sum(part * each**power for part, power in load.kw_terms for each in volts)
                drawn_kw, whole_kw = self.load_kva[index].real, load.kw * parts / len(legs)
            whole_kw *= factors[index]
            shares.append(drawn_kw / whole_kw if whole_kw else 1.0)
        return np.asarray(np.clip(np.round(shares, 6), 0, 1))

    @property
    def cost(self) -> float:
        """One step of (3a)."""
        return float(self.feeder.outage_costs(self.level) @ (1 - self.measured_shares))


@dataclass(frozen=True, eq=False)
class TimedStormStep(TimedStep, StormStep):
    """With cold load, or with an energy account."""


def replay_storm_step(
    engine: Engine,
    feeder: StormFeeder,
    cut: Case,
    unrepaired: Collection[str],
    setting: Setting,
    before: StormStep | None,
) -> StormStep:
    """`cut` is the case with every line that has been damaged so far as a switch.

    (3n): an unrepaired line is open, whatever the plan says, and a repaired one is closed again
    unless it is a switch of the feeder.
    """
    number, network = before.number + 1 if before else 1, cut.network
    case = replace(cut, faults=tuple(each for each in network.switches if each.name in unrepaired))
    closed = {
        each.name: each.name not in unrepaired and setting.closed.get(each.name, True)
        for each in network.switches
    }
    setting = replace(setting, closed=closed)
    if case.timeline:
        timed = replay_timed_step(engine, case, setting, before)
        given = {each.name: getattr(timed, each.name) for each in fields(timed)}
        return TimedStormStep(**given, feeder=feeder)
    level, fed = feeder.level(number - 1), fed_buses(case, setting)
    shares = setting.shares | {
        load.name: setting.shares.get(load.name, 1.0) * factor
        for load, factor in zip(network.loads, feeder.load_factors[level].tolist(), strict=True)
        if factor != 1 and (fed[load.buses[0]] or load.name in setting.shares)
    }
    idle = dict.fromkeys(case.forming(closed), 0j)
    setting = replace(setting, shares=shares, outputs_kva=setting.outputs_kva | idle)
    step = replay_step(engine, case, setting, before)
    return StormStep(case, number, setting, step.commands, step.state, before, feeder)
