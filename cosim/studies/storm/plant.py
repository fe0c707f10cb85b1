"""The real system of a storm: the crews in the field, and the feeder in OpenDSS."""

from cosim.studies.storm.field import Field
from feeders.errors import InputError
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Plan, PlanStep, Setting, spell_out
from feeders.storm.feeder import StormFeeder
from feeders.storm.story import Story
from validation.checks.rules import Finding, Rule
from validation.checks.storm import check_storm_step
from validation.replay.feeder import Replay
from validation.replay.storm import StormStep, replay_storm_step


class Plant:
    def __init__(self, engine: Engine, feeder: StormFeeder, story: Story) -> None:
        self.engine, self.feeder = engine, feeder
        self.field = Field(story, feeder.step_min)
        self.steps: list[StormStep] = []
        self._findings: list[list[Finding]] = []
        self._left: list[str] = []
        self._case = feeder.cut_at(self.field.lines)

    @property
    def is_restored(self) -> bool:
        """Whether the last step had every line in service, with no damage still to come."""
        return bool(self.steps) and not self._left

    def trial(self, plan: Plan) -> Replay:
        """The present step under a plan of one whole step. Nothing is applied."""
        return self.check(spell_out(plan, self.feeder.case.network)[0])

    def check(self, setting: Setting) -> Replay:
        before = self.steps[-1] if self.steps else None
        step = replay_storm_step(
            self.engine, self.feeder, self._case, self.field.unrepaired, setting, before
        )
        return Replay([step], [check_storm_step(step)])

    def apply(self, orders: PlanStep, checked: Replay) -> None:
        """Keep a checked step, send the crews, and let one step's time pass."""
        (step,), (findings,) = checked.steps, checked.findings
        assert isinstance(step, StormStep)
        try:
            unknown = self.field.order(orders.crews or {})
        except InputError as error:
            raise error.located(f"step {step.number} of the plan") from None
        what = "is in a crew's route before it has happened"
        self._findings.append(findings + [Finding(Rule.REPAIR, name, what) for name in unknown])
        self.steps.append(step)
        self._left, known = self.field.outstanding, self.field.lines
        self.field.advance()
        if self.field.lines != known:
            self._case = self.feeder.cut_at(self.field.lines)

    def replay(self) -> Replay:
        """The steps so far. A plan that stops early has too low a cost, so it does not hold."""
        unfinished = [
            Finding(Rule.REPAIR, line, "has yet to be repaired when the plan ends")
            for line in self._left
        ]
        findings = [*self._findings[:-1], self._findings[-1] + unfinished]
        return Replay(list(self.steps), findings, round(sum(each.cost for each in self.steps), 4))
