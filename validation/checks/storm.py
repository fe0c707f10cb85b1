"""The rules of a storm, where they differ from those of load pickup."""

from collections.abc import Iterator

from validation.checks import rules as checks
from validation.checks.rules import POWER_TOLERANCE_KW, Finding, Rule
from validation.replay.step import ReplayedStep
from validation.replay.storm import StormStep


def check_storm_step(step: StormStep) -> list[Finding]:
    """A load may be shed again, because an island's generator is spent where it saves most."""
    plain = ReplayedStep(step.case, step.number, step.setting, step.commands, step.state, None)
    found = checks.check(plain, _SHARED_CHECKS)
    if step.state.failure:
        return found
    found += [*checks.locked_switches_stay(step), *checks.live_loads_are_whole(step)]
    return [*found, *formers_are_within_rating(step), *followers_keep_to_their_profile(step)]


def formers_are_within_rating(step: StormStep) -> Iterator[Finding]:
    """Each phase may carry an equal part of the rating, and the whole takes no power back."""
    network = step.case.network
    for former in step.feeder.formers:
        unit, first = former.generator, network.conductor_spans[former.source.name].start
        given = -step.state.conductor_kva[first : first + former.phases]
        most_kw = unit.max_kw * step.feeder.generator_factors[step.level, former.index]
        for node, kva in zip(former.source.terminals[0], given.tolist(), strict=True):
            for name, value, low, high in (
                ("kW", kva.real, -unit.max_kw, most_kw),
                ("kvar", kva.imag, unit.min_kvar, unit.max_kvar),
                ("kVA", abs(kva), 0.0, unit.kva),
            ):
                limit = float(min(max(value, low / former.phases), high / former.phases))
                if abs(value - limit) > POWER_TOLERANCE_KW:
                    what, phase = (
                        "forms its island beyond its rating",
                        int(network.node_phase[node]),
                    )
                    yield Finding(Rule.GENERATOR, unit.name, what, value, limit, name, phase)
                    break
        if (total := float(given.real.sum())) < -POWER_TOLERANCE_KW:
            yield Finding(Rule.GENERATOR, unit.name, "takes power from its island", total, 0, "kW")


def followers_keep_to_their_profile(step: StormStep) -> Iterator[Finding]:
    units, factors = step.case.network.generators, step.feeder.generator_factors[step.level]
    for unit, factor, drawn in zip(units, factors, step.state.drawn_kva(units), strict=True):
        given, most = float(-drawn.real), float(unit.max_kw * factor)
        if factor < 1 and given > most + POWER_TOLERANCE_KW:
            what = "gives more than its profile allows"
            yield Finding(Rule.GENERATOR, unit.name, what, given, most, "kW")


_SHARED_CHECKS = (
    checks.faults_are_dead,
    checks.network_is_radial_and_fed,
    checks.voltages_are_in_band,
    checks.branches_are_within_rating,
    checks.generators_are_within_limits,
    checks.loads_draw_their_share,
)
