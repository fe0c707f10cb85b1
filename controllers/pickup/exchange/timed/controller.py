"""Branch exchange for a scenario that runs through time. See docs/time.md."""

from collections.abc import Sequence
from typing import cast

from controllers.agents.context import Context
from controllers.agents.team import Agents
from controllers.agents.tree import AgentTree
from controllers.base import Details
from controllers.pickup.exchange import steps
from controllers.pickup.exchange.area.agent import AreaAgent
from controllers.pickup.exchange.controller import BranchExchange
from controllers.pickup.exchange.timed.agent import TimedAgent
from controllers.pickup.exchange.timed.decisions import own_timeline
from controllers.pickup.exchange.timed.rolling import Rolling
from feeders.case import Case
from feeders.network.state import AcState
from feeders.scenario.plan import PlanStep, Prediction, Setting


def branch_exchange(case: Case, context: Context) -> BranchExchange:
    return ThroughTime(case, context) if case.timeline else BranchExchange(case, context)


class ThroughTime(BranchExchange):
    def _spawn(self) -> Agents[AreaAgent]:
        readings = self._readings(self.case.circuit.intact)
        given = [(n, e, readings[n], own_timeline(self.case, e)) for n, e in enumerate(self.areas)]
        return self.driver.spawn(TimedAgent, given)

    def start(self, plain: AcState) -> None:
        """Each device's home is where the intact feeder has it."""
        super().start(self.case.circuit.intact)
        self.dispatch.recall(self._home)
        self._timed = cast(AgentTree[TimedAgent], self.tree)
        self._rolling = Rolling(self.case, self.dispatch, self._timed, self._scale)

    def predict(self, setting: Setting, state: AcState) -> Prediction | None:
        return None

    def rule_out(self) -> None:
        """No step is searched again for a rule that the model does not have."""

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        for step, state in enumerate(states):
            self._rolling.revisit(step)
            if not state.failure and self.dispatch.power_flow():
                self.tree.ask_each(AreaAgent.fit, self._readings(state), step)
        self.dispatch.margin_pu *= 3

    def _planned(self) -> tuple[list[PlanStep], bool, int]:
        rolling, planned = self._rolling, []
        if rolling.stages:
            rolling.trim()
        else:
            rolling.plan(*self._effort)
        for step, stage in enumerate(rolling.stages):
            outcomes = self._timed.ask(TimedAgent.outcome_at, step)
            reports = list(zip(self.areas, outcomes, strict=True))
            planned.append(steps.plan_step(self.case, stage.closed, stage.live, reports))
        return planned, rolling.has_ended, rolling.trials

    def _details(self, trials: int) -> Details:
        return super()._details(trials) | {"passes": self._rolling.passes}
