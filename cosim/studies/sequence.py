"""The study of a switching sequence. It never returns a dearer plan than one that held."""

import math
from dataclasses import replace

from controllers.agents.context import Context
from controllers.base import Controller, Maker, Proposal
from controllers.sequence.plain import isolating_plan, measured_costs
from cosim.studies.feeder import FeederStudy
from cosim.studies.loop import Outcome, Round, plan_and_correct
from feeders.case import Case, refuse_switch_costs, require_something_to_restore
from feeders.errors import InputError, NoPlanError
from feeders.isolation import with_horizon
from feeders.network.names import Names
from feeders.opendss.engine import Engine
from feeders.scenario.scenario import Scenario, Supply
from validation.checks.sequence import SEQUENCE_CHECKS
from validation.verdict import Replay

_EQUAL = 1e-5  # of a cost: what the power flow's own tolerance can move


class SequenceStudy(FeederStudy):
    """One feeder, one switching operation a step, and every step replayed."""

    checks = SEQUENCE_CHECKS

    def __init__(self, scenario: Scenario, engine: Engine) -> None:
        if scenario.supply != Supply():
            cause = "a switching sequence has no supply limit; rate the line at the source instead"
            raise InputError(cause, field="supply")
        super().__init__(scenario, engine)
        self.case = with_horizon(_without_unavailable_generators(self.case))

    def run(self, controller: Maker[Case, Controller], context: Context, repair: bool) -> Outcome:
        assert self.case.scenario.sequence is not None
        refuse_switch_costs(self.case.scenario, "sequence.costs.operation prices all alike")
        if not repair or self.case.scenario.sequence.operations is not None:
            return super().run(controller, context, repair)
        require_something_to_restore(self.case)
        planner = controller(self.case, context)
        context.progress("isolating the faults")
        plain = self._isolated()
        try:
            outcome = plan_and_correct(planner, self.replay, context, repair)
        except (KeyboardInterrupt, NoPlanError) as stop:
            if not plain.replay.holds:
                raise
            ending = "interrupted" if isinstance(stop, KeyboardInterrupt) else "no further plan"
            is_late = context.seconds_left <= 0 or "time limit" in str(stop)
            ending = "time limit" if is_late else ending
            details = plain.proposal.details | {"status": "no plan", "cause": str(stop) or ending}
            proposal = replace(plain.proposal, converged=False, details=details)
            chosen = Round(proposal, plain.replay, planner.effort.iterations)
            return Outcome([chosen], chosen, ending, planner.effort, plain=plain)
        return self._with_the_cheapest_that_held(replace(outcome, plain=plain), plain)

    def _isolated(self) -> Round:
        plan = isolating_plan(self.case)
        replayed = self.replay(plan)
        costs = self._costs(replayed)
        details = {"costs": costs}
        return Round(
            Proposal(plan, sum(costs.values()), True, details=details, minimises=True), replayed, 0
        )

    def _costs(self, replayed: Replay) -> dict[str, float]:
        steps = replayed.steps
        return measured_costs(
            self.case, [e.modelled_setting for e in steps], [e.state for e in steps]
        )

    def _with_the_cheapest_that_held(self, outcome: Outcome, plain: Round) -> Outcome:
        """Each plan has its own corrected model, so they are compared on what AC measured."""
        rounds = [each for each in (*outcome.rounds, plain) if each.replay.holds]
        held = {each: sum(self._costs(each.replay).values()) for each in rounds}
        best = min(held, key=held.__getitem__, default=outcome.chosen)
        if not held or held.get(outcome.chosen, math.inf) <= held[best] + _EQUAL * abs(held[best]):
            return outcome
        if best is not plain:
            return replace(outcome, chosen=best)
        # What the controller says of its own search stays with the result.
        found = outcome.chosen.proposal
        proposal = replace(
            plain.proposal,
            converged=found.converged and outcome.chosen.replay.holds,
            bound=None if found.bound is None else min(found.bound, held[plain]),
            details=found.details | plain.proposal.details,
        )
        chosen = Round(proposal, plain.replay, outcome.effort.iterations)
        return replace(outcome, rounds=[*outcome.rounds, chosen], chosen=chosen)


def _without_unavailable_generators(case: Case) -> Case:
    """Their limits become zero, for the model and for the checks alike."""
    assert case.scenario.sequence is not None
    names = Names.of(case.network.generators, "generator")
    out = {names.find(name, "sequence.unavailable") for name in case.scenario.sequence.unavailable}
    generators = tuple(
        replace(each, max_kw=0.0, min_kvar=0.0, max_kvar=0.0) if each.name in out else each
        for each in case.network.generators
    )
    network = replace(case.network, generators=generators)
    return replace(case, circuit=replace(case.circuit, network=network))
