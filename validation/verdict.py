"""A plan's replayed steps with their findings, and whether it holds."""

from collections.abc import Sequence
from dataclasses import dataclass

from feeders.case import Case
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Plan, Setting, spell_out
from validation.checks.rules import CHECKS, Check, Finding, check
from validation.checks.units import UNIT_CHECKS
from validation.replay.step import ReplayedStep, replay_step
from validation.replay.timed import replay_timed_step
from validation.review import asked_rules

MATCHING_VOLTAGE_PU = 1e-3
MATCHING_POWER = 3e-3  # of the load served


@dataclass(frozen=True, eq=False)
class Replay:
    steps: list[ReplayedStep]
    findings: list[list[Finding]]  # for each step
    cost: float | None = None  # where AC alone decides the objective, as in a storm

    @property
    def holds(self) -> bool:
        return not any(self.findings)

    @property
    def matches_prediction(self) -> bool:
        """Whether the plan's own model is so close to AC that a correction would gain little."""
        for step in self.steps:
            if (step.max_voltage_error_pu or 0) > MATCHING_VOLTAGE_PU:
                return False
            prediction = step.setting.prediction
            if prediction and prediction.source_kw is not None:
                error = abs(prediction.source_kw - step.source_kva.real)
                if error > MATCHING_POWER * max(step.load_kva.real.sum(), 1.0):
                    return False
        return True


def judged_step(
    engine: Engine,
    case: Case,
    setting: Setting,
    before: ReplayedStep | None,
    checks: Sequence[Check] = CHECKS,
) -> tuple[ReplayedStep, list[Finding]]:
    next_step = replay_timed_step if case.timeline else replay_step
    checks = (*checks, *UNIT_CHECKS) if case.timeline else checks
    step = next_step(engine, case, setting, before)
    engine.rewind()
    return step, check(step, checks) + asked_rules(engine, step)


def replay(engine: Engine, case: Case, plan: Plan, checks: Sequence[Check] = CHECKS) -> Replay:
    replayed = Replay([], [])
    for setting in spell_out(plan, case.network):
        before = replayed.steps[-1] if replayed.steps else None
        step, findings = judged_step(engine, case, setting, before, checks)
        replayed.steps.append(step)
        replayed.findings.append(findings)
    return replayed
