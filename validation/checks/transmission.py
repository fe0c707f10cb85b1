"""The limits of a grid in restoration, (18) to (20) and (29) to (31) of Zhao and others, in AC."""

from collections.abc import Iterator

import numpy as np

from validation.checks.rules import Finding, Rule, check
from validation.replay.transmission import GridStep

TOLERANCE_MW = 1e-3  # the replay balances the generators to a tenth of this


def check_grid_step(at: GridStep) -> list[Finding]:
    meshed = set(at.system.transmission.grid.branches.names)
    found = [e for e in check(at) if e.rule is not Rule.RADIALITY or e.element not in meshed]
    if not at.state.failure:
        found += [finding for each in GRID_CHECKS for finding in each(at)]
    return found


def _outside(value: float, low: float, high: float) -> float | None:
    """The limit that the value breaks, if any."""
    nearest = min(max(value, low), high)
    return float(nearest) if abs(value - nearest) > TOLERANCE_MW else None


def units_are_within_limits(at: GridStep) -> Iterator[Finding]:
    """(18). The slack's output is what AC leaves to it, losses included."""
    units = at.system.transmission.grid.units
    least, most = units.window_mw(at.start.unit_mw, at.dispatch.minutes)
    for index, (name, given) in enumerate(zip(units.names, at.grid.unit_mva.tolist(), strict=True)):
        if (limit := _outside(given.real, least[index], most[index])) is not None:
            is_range = limit in (units.min_mw[index], units.max_mw[index])
            what = "is beyond its limit" if is_range else "cannot ramp so far within the step"
            yield Finding(Rule.GENERATOR, name, what, given.real, limit, "MW")
        limit = _outside(given.imag, units.min_mvar[index], units.max_mvar[index])
        if limit is not None:
            yield Finding(Rule.GENERATOR, name, "is beyond its limit", given.imag, limit, "Mvar")


def small_generators_keep_their_minimum(at: GridStep) -> Iterator[Finding]:
    """(20) and (33). A feeder's generator may also be off."""
    transmission = at.system.transmission
    plants = zip(transmission.renewable_names, transmission.rules.renewables, strict=True)
    least_mw = {name: plant.min_mw for name, plant in plants}
    given_mw = {
        each.name: kva.real / 1000
        for each, kva in zip(at.case.network.generators, at.generator_kva, strict=True)
    }
    for part in at.system.distributions:
        for each, kw in zip(part.case.network.generators, part.min_kw.tolist(), strict=True):
            least_mw[each.name] = kw / 1000 if given_mw[each.name] > TOLERANCE_MW else 0.0
    for name, least in least_mw.items():
        if given_mw[name] < least - TOLERANCE_MW:
            what = "runs below its minimum"
            yield Finding(Rule.GENERATOR, name, what, float(given_mw[name]), least, "MW")


def boundaries_are_within_limits(at: GridStep) -> Iterator[Finding]:
    """(31)."""
    stations = at.system.transmission.substations
    for station, mw in zip(stations, at.grid.boundary_mva.real.tolist(), strict=True):
        if (limit := _outside(mw, -station.limit_mw, station.limit_mw)) is not None:
            yield Finding(Rule.SUPPLY, station.name, "carries more than its limit", mw, limit, "MW")


def step_is_secure(at: GridStep) -> Iterator[Finding]:
    """(19), (29) and (30)."""
    rules, units = at.system.transmission.rules, at.system.transmission.grid.units
    minutes = at.dispatch.minutes
    if (limit := _outside(minutes, rules.min_step_minutes, rules.max_step_minutes)) is not None:
        yield Finding(
            Rule.STEP_TIME, "plan", "has a step of the wrong length", minutes, limit, "min"
        )
    deviation, most = at.frequency_deviation_hz, rules.max_frequency_deviation_hz
    if (deviation - most) * units.stiffness_mw_per_hz > TOLERANCE_MW:
        yield Finding(Rule.FREQUENCY, "grid", "changes its load too fast", deviation, most, "Hz")
    mw = at.grid.unit_mva.real
    spare = (units.max_mw - mw).sum() - (units.max_mw - mw)
    needed = rules.reserve_share * mw
    for index in np.flatnonzero((needed > spare + TOLERANCE_MW) & (needed > TOLERANCE_MW)):
        what = "needs more reserve than the other units have"
        yield Finding(
            Rule.RESERVE, units.names[index], what, float(needed[index]), float(spare[index]), "MW"
        )


def first_loads_stay(at: GridStep) -> Iterator[Finding]:
    """The loads that were back before the first step."""
    buses = at.system.transmission.grid.buses
    for name, restored in zip(buses.load_names, buses.restored[buses.loaded], strict=True):
        if at.before is None and restored and (share := at.setting.shares.get(name, 1)) < 1:
            what = "is shed after it was restored"
            yield Finding(Rule.STAYS_RESTORED, name, what, 100 * share, 100, "%")


GRID_CHECKS = (
    units_are_within_limits,
    small_generators_keep_their_minimum,
    boundaries_are_within_limits,
    step_is_secure,
    first_loads_stay,
)
