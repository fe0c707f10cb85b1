"""What an operator must know of a replayed plan, beyond whether it holds."""

from dataclasses import dataclass, replace

from feeders.opendss.engine import Engine
from validation.checks.protection import Duty, Protection, study_protection
from validation.checks.rules import Finding
from validation.checks.unbalance import unbalanced_buses
from validation.replay.step import ReplayedStep
from validation.sheet.ordering import Turn, ordered
from validation.sheet.tasks import Work, back_fed_regulators, work_after_earlier_steps, work_of


@dataclass(frozen=True, eq=False)
class Review:
    """Of one step."""

    step: ReplayedStep
    work: Work
    turns: list[Turn]
    duties: list[Duty]
    back_fed: list[str]  # regulators
    warnings: list[Finding]


def asked_rules(engine: Engine, step: ReplayedStep) -> list[Finding]:
    """The findings that the scenario makes rules. They cost too much for every replay."""
    limits, found = step.case.scenario.limits, []
    if limits.intermediate_states:
        found += ordered(engine, step, work_after_earlier_steps(step)).findings
    if limits.protection:
        found += study_protection(engine, step).findings
    if limits.unbalance_pct is not None:
        found += unbalanced_buses(step)
    return found


def review(
    engine: Engine, steps: list[ReplayedStep], own_controls: bool, isolated: ReplayedStep | None
) -> list[Review]:
    """`own_controls` says that the feeder's own controls were seen to reach the plan's settings.

    That is not trusted of a regulator that is fed backwards. `isolated` is the feeder with only the
    faults cut off, if that has been solved.
    """
    back_fed = list(map(back_fed_regulators, steps))
    reviews: list[Review] = []
    work, protection = None, Protection([], [])
    for step, backwards in zip(steps, back_fed, strict=True):
        limits, is_feeder = step.case.scenario.limits, step.case.scenario.problem != "transmission"
        work = work_of(step, work, own_controls and not any(back_fed))
        turns, on_the_way = ordered(engine, step, work, isolated)
        if is_feeder and (step.before is None or step.before.commands != step.commands):
            protection = study_protection(engine, step)
        warnings = [
            *(() if limits.intermediate_states else _the_worst(on_the_way)),
            *(() if limits.protection else protection.findings),
            *(_the_worst(unbalanced_buses(step)) if limits.unbalance_pct is None else ()),
        ]
        reviews.append(Review(step, work, turns, protection.duties, backwards, warnings))
    return reviews


def _the_worst(findings: list[Finding]) -> list[Finding]:
    """One warning of each kind, for one cause can show at hundreds of buses."""
    kinds: dict[str, list[Finding]] = {}
    for each in findings:
        kinds.setdefault(each.what, []).append(each)
    found = []
    for what, alike in kinds.items():
        worst = max(alike, key=lambda each: abs((each.value or 0) / (each.limit or 1) - 1))
        more = f", the worst of {len(alike):,} such findings" if alike[1:] else ""
        found.append(replace(worst, what=what + more))
    return found
