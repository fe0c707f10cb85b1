"""The rules of generators and storage: in islands, under a shape, and with limited energy."""

from collections.abc import Iterator

from feeders.case import RELATIVE_TOLERANCE
from validation.checks.rules import POWER_TOLERANCE_KW, Finding, Rule
from validation.replay.step import ReplayedStep
from validation.replay.timed import TimedStep


def formers_are_within_rating(step: ReplayedStep) -> Iterator[Finding]:
    """Each phase may carry an equal part of the rating. Only storage takes power back in all."""
    network = step.case.network
    for former in step.case.formers:
        unit, given = former.generator, step.state.given_by_phase_kva(former.source)
        most_kw = unit.max_kw * step.generator_factors[former.index]
        slack = POWER_TOLERANCE_KW + RELATIVE_TOLERANCE * unit.kva / former.phases
        for node, kva in zip(former.source.terminals[0], given.tolist(), strict=True):
            for name, value, low, high in (
                ("kW", kva.real, -unit.max_kw, most_kw),
                ("kvar", kva.imag, unit.min_kvar, unit.max_kvar),
                ("kVA", abs(kva), 0.0, unit.kva),
            ):
                limit = float(min(max(value, low / former.phases), high / former.phases))
                if abs(value - limit) > slack:
                    what, phase = "forms its island beyond its rating", network.node_phase[node]
                    yield Finding(Rule.GENERATOR, unit.name, what, value, limit, name, int(phase))
                    break
        if (total := float(given.real.sum())) < unit.min_kw - slack * former.phases:
            what = "takes power from its island"
            yield Finding(Rule.GENERATOR, unit.name, what, total, unit.min_kw, "kW")


def followers_keep_to_their_profile(step: ReplayedStep) -> Iterator[Finding]:
    units, factors = step.case.network.generators, step.generator_factors
    for unit, factor, drawn in zip(units, factors, step.state.drawn_kva(units), strict=True):
        given, most = float(-drawn.real), float(unit.max_kw * factor)
        if factor < 1 and unit.follows_set_point and given > most + POWER_TOLERANCE_KW:
            what = "gives more than its profile allows"
            yield Finding(Rule.GENERATOR, unit.name, what, given, most, "kW")


def energy_is_within_limits(step: ReplayedStep) -> Iterator[Finding]:
    """A unit that is already below its reserve breaks the rule only by giving more."""
    assert isinstance(step, TimedStep)
    for unit, kw in zip(step.case.network.generators, step.generator_kva.real, strict=True):
        if (store := unit.store) is None:
            continue
        left_kwh = step.stored_kwh[unit.name]
        slack_kw = POWER_TOLERANCE_KW + RELATIVE_TOLERANCE * unit.kva
        slack_kwh = slack_kw * step.timeline.hours
        if kw > slack_kw and left_kwh < store.reserve_kwh - slack_kwh:
            what = "is drawn below its reserve" if unit.is_storage else "runs out of fuel"
            yield Finding(Rule.ENERGY, unit.name, what, left_kwh, store.reserve_kwh, "kWh")
        if kw < -slack_kw and unit.is_storage and left_kwh > store.capacity_kwh + slack_kwh:
            what = "is charged beyond its capacity"
            yield Finding(Rule.ENERGY, unit.name, what, left_kwh, store.capacity_kwh, "kWh")


UNIT_CHECKS = (formers_are_within_rating, followers_keep_to_their_profile, energy_is_within_limits)
