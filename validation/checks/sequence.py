"""The rules of a switching sequence, where they differ from those of load pickup."""

from collections.abc import Iterator

from feeders.isolation import operations_per_step, trips
from validation.checks.rules import (
    CHECKS,
    Check,
    Finding,
    Rule,
    restored_loads_stay,
    switching_follows_the_rules,
)
from validation.replay.step import ReplayedStep


def one_operation_follows_another(step: ReplayedStep) -> Iterator[Finding]:
    """Isolation comes first. Only the switches that protection trips may exceed a step's limit."""
    yield from (each for each in switching_follows_the_rules(step) if each.rule != Rule.OPERATIONS)
    most = operations_per_step(step.case)
    if len(step.operations) > most and not (
        step.number == 1 and {each.name for each in step.operations} <= set(trips(step.case))
    ):
        what = "has too many switching operations"
        yield Finding(Rule.OPERATIONS, "plan", what, len(step.operations), most)


# Moving an open point breaks before it makes, so a restored zone may go dark again for a step.
SEQUENCE_CHECKS: tuple[Check, ...] = (
    *(each for each in CHECKS if each not in (restored_loads_stay, switching_follows_the_rules)),
    one_operation_follows_another,
)
