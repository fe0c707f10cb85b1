"""One step of a scenario that runs through time: its demand, its faults and its energy account."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feeders.arrays import Floats
from feeders.case import Case
from feeders.network.state import LIVE_ABOVE_PU
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Setting
from feeders.timeline import Timeline
from validation.replay.commands import fed_buses
from validation.replay.step import ReplayedStep, replay_step


@dataclass(frozen=True, eq=False)
class TimedStep(ReplayedStep):
    """Its case has the faults that are still out. Its setting's shares include `factors`."""

    timeline: Timeline
    shares: Floats  # as the plan gives them
    factors: Floats  # of each load: its shape, and its cold load
    set_points: dict[str, complex]  # as the plan gives them

    @property
    def planned_outputs_kva(self) -> dict[str, complex]:
        return self.set_points

    @property
    def modelled_setting(self) -> Setting:
        """A sequence's model has no cold load of its own, and learns it as a load's draw."""
        if self.case.scenario.sequence is None:
            return self.setting
        names = (each.name for each in self.case.network.loads)
        return replace(self.setting, shares=dict(zip(names, self.shares.tolist(), strict=True)))

    @property
    def demand_factors(self) -> Floats:
        return self.factors

    @property
    def rated_kw(self) -> Floats:
        return np.asarray(super().rated_kw * self.timeline.load_factors[self.number - 1])

    @property
    def generator_factors(self) -> Floats:
        return np.asarray(self.timeline.generator_factors[self.number - 1])

    @cached_property
    def planned_shares(self) -> Floats:
        return self.shares

    @cached_property
    def served_shares(self) -> Floats:
        return np.asarray(self.shares * (self.state.load_legs_pu.max(axis=1) > LIVE_ABOVE_PU))

    @cached_property
    def history(self) -> Floats:
        """The served shares of every step so far, and of this one."""
        earlier = [self.before.history] if isinstance(self.before, TimedStep) else []
        return np.vstack([*earlier, self.served_shares])

    @cached_property
    def stored_kwh(self) -> dict[str, float]:
        """At the step's end, in each unit with a battery or a fuel limit."""
        start = self.before.stored_kwh if isinstance(self.before, TimedStep) else {}
        outputs = zip(self.case.network.generators, self.generator_kva.real.tolist(), strict=True)
        return {
            unit.name: start.get(unit.name, store.initial_kwh)
            - store.drain_kw(kw) * self.timeline.hours
            for unit, kw in outputs
            if (store := unit.store)
        }


def replay_timed_step(
    engine: Engine, whole: Case, setting: Setting, before: ReplayedStep | None
) -> TimedStep:
    """A generator that the plan never names gives what it gave intact, times its shape."""
    assert whole.timeline is not None
    step = before.number if before else 0
    case, timeline, network = whole.at(step), whole.timeline, whole.network
    shares, fed = setting.load_shares(network), fed_buses(case, setting)
    is_fed = fed[[each.buses[0] for each in network.loads]]
    served = shares * is_fed
    history = before.history if isinstance(before, TimedStep) else np.zeros((0, len(shares)))
    drawn = timeline.cold.drawn(served, history)
    factors = timeline.load_factors[step] * np.divide(
        drawn, served, out=np.ones(len(served)), where=served > 0
    )
    scaled = {
        network.loads[index].name: float(shares[index] * factors[index])
        for index in np.flatnonzero(factors != 1).tolist()
        if is_fed[index] or network.loads[index].name in setting.shares
    }
    usual = -case.circuit.intact.drawn_kva(network.generators)
    shaped = {
        unit.name: complex(min(max(kva.real, 0), unit.max_kw), kva.imag) * factor
        for unit, kva, factor in zip(
            network.generators, usual.tolist(), timeline.generator_factors[step], strict=True
        )
        if factor != 1 and unit.follows_set_point and fed[unit.buses[0]]
    }
    given = setting.outputs_kva
    outputs = shaped | given | dict.fromkeys(case.forming(setting.closed), 0j)
    setting = replace(setting, shares=setting.shares | scaled, outputs_kva=outputs)
    done = replay_step(engine, case, setting, before)
    return TimedStep(
        case, step + 1, setting, done.commands, done.state, before, timeline, shares, factors, given
    )
