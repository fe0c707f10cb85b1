"""The rules of a storm, where they differ from those of load pickup."""

from validation.checks import rules as checks
from validation.checks.rules import Finding
from validation.checks.units import (
    energy_is_within_limits,
    followers_keep_to_their_profile,
    formers_are_within_rating,
)
from validation.replay.step import ReplayedStep
from validation.replay.storm import StormStep


def check_storm_step(step: StormStep) -> list[Finding]:
    """A load may be shed again, because an island's generator is spent where it saves most."""
    plain = ReplayedStep(step.case, step.number, step.setting, step.commands, step.state, None)
    found = checks.check(plain, _SHARED_CHECKS)
    if step.state.failure:
        return found
    found += [*checks.locked_switches_stay(step), *checks.live_loads_are_whole(step)]
    found += energy_is_within_limits(step) if step.case.timeline else ()
    return [*found, *formers_are_within_rating(step), *followers_keep_to_their_profile(step)]


_SHARED_CHECKS = (
    checks.faults_are_dead,
    checks.network_is_radial_and_fed,
    checks.voltages_are_in_band,
    checks.branches_are_within_rating,
    checks.generators_are_within_limits,
    checks.loads_draw_their_share,
)
