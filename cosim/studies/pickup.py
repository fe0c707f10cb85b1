"""The study of load pickup. It starts from the plain plan, and never returns less than held."""

from dataclasses import replace
from functools import partial

from controllers.agents.context import Context
from controllers.base import Controller, Maker, Measuring, Proposal
from controllers.pickup.plain import left_to_controls, objective, plain_plan, serves_all
from cosim.studies.feeder import FeederStudy
from cosim.studies.loop import Outcome, Round, plan_and_correct
from cosim.studies.own_controller import OwnPickup
from feeders.case import Case, require_something_to_restore
from feeders.errors import NoPlanError
from feeders.scenario.plan import Plan, PlanStep, Prediction, bank_state, set_points
from validation.checks.rules import Rule
from validation.replay.commands import fed_buses
from validation.replay.step import ReplayedStep
from validation.verdict import Replay

_BEYOND_THE_MODEL = {Rule.INTERMEDIATE, Rule.PROTECTION, Rule.UNBALANCE}
_EQUAL = 1e-9  # of an objective


class PickupStudy(FeederStudy):
    def run(self, controller: Maker[Case, Controller], context: Context, repair: bool) -> Outcome:
        require_something_to_restore(self.case)
        planner = controller(self.case, context)
        context.progress("isolating the faults")
        plan = plain_plan(self.case)
        plain = Round(Proposal(plan, objective(self.case, plan), True), self.replay(plan), 0)
        if isinstance(planner, Measuring):
            planner.start(plain.replay.steps[0].state)
        if not repair:
            return replace(plan_and_correct(planner, self.replay, context, False), plain=plain)

        # A user's own controller is there to be tried, so it is always asked.
        if (
            plain.replay.holds
            and serves_all(self.case, plan)
            and not isinstance(planner, OwnPickup)
        ):
            chosen = self._spelled_out(planner, plain)
            return Outcome([chosen], chosen, "isolation is enough", planner.effort, plain=plain)
        try:
            outcome = replace(
                plan_and_correct(planner, partial(self._judged, planner), context, True),
                plain=plain,
            )
        except (KeyboardInterrupt, NoPlanError) as stop:
            if not plain.replay.holds:
                raise
            ending = "interrupted" if isinstance(stop, KeyboardInterrupt) else "no further plan"
            ending = "time limit" if context.seconds_left <= 0 else ending
            chosen = replace(plain, proposal=replace(plain.proposal, converged=False))
            return Outcome([chosen], chosen, ending, planner.effort, plain=plain)

        outcome = _with_the_best_that_held(outcome)
        if plain.replay.holds and not _is_better(outcome.chosen, plain):
            return _replaced(outcome, self._spelled_out(planner, plain))
        if (
            isinstance(planner, Measuring)
            and outcome.ending == "settled"
            and not self.case.timeline
        ):
            return self._left_to_controls(planner, outcome)
        return outcome

    def _judged(self, planner: Controller, plan: Plan) -> Replay:
        replayed = self.replay(plan)
        broken = {each.rule for step in replayed.findings for each in step}
        if isinstance(planner, Measuring) and broken & _BEYOND_THE_MODEL:
            planner.rule_out()
        return replayed

    def _left_to_controls(self, planner: Controller, outcome: Outcome) -> Outcome:
        """Where the feeder's own controls can keep the limits, the plan leaves them to it."""
        proposal, network = outcome.chosen.proposal, self.case.network
        is_controlled = network.regulators or any(each.controls for each in network.capacitors)
        sheds = any(
            (
                step.state.live[[each.terminals[0][0] for each in network.loads]]
                > step.served_shares
            ).any()
            for step in outcome.chosen.replay.steps
        )
        if sheds or not (is_controlled or self.case.circuit.inverter_controls):
            return outcome
        plan = left_to_controls(self.case, proposal.plan)
        tried = Round(replace(proposal, plan=plan), self.replay(plan), 0)
        return (
            _replaced(outcome, self._spelled_out(planner, tried)) if tried.replay.holds else outcome
        )

    def _spelled_out(self, planner: Controller, tried: Round) -> Round:
        """The same plan with the settings that the feeder's own controls reached written in."""
        predict = planner.predict if isinstance(planner, Measuring) else lambda *_: None
        steps: list[PlanStep] = []
        for each in tried.replay.steps:
            is_same = each.before is not None and each.before.commands == each.commands
            steps.append(
                steps[-1] if is_same else _as_measured(each, predict(each.setting, each.state))
            )
        plan = tried.proposal.plan.model_copy(update={"steps": steps})
        if (replayed := self.replay(plan)).holds:
            tried = replace(tried, proposal=replace(tried.proposal, plan=plan), replay=replayed)
        details = tried.proposal.details | {"own_controls": True}
        return replace(tried, proposal=replace(tried.proposal, details=details))


def _is_better(one: Round, other: Round) -> bool:
    lead = one.proposal.objective - other.proposal.objective
    return one.replay.holds and lead > _EQUAL * abs(other.proposal.objective)


def _with_the_best_that_held(outcome: Outcome) -> Outcome:
    """The objective counts rated kW, so plans on different corrections compare."""
    best = outcome.chosen
    for each in outcome.rounds:
        best = each if _is_better(each, best) else best
    if outcome.ending == "settled" and not best.proposal.converged:
        return _replaced(outcome, best)  # it betters the plan that the controller converged to
    return replace(outcome, chosen=best)


def _replaced(outcome: Outcome, better: Round) -> Outcome:
    """What the controller says of its own effort stays with the result."""
    found = outcome.chosen.proposal
    details = found.details | better.proposal.details
    proposal = replace(
        better.proposal, converged=found.converged, bound=found.bound, details=details
    )
    if proposal.bound is not None:
        proposal = replace(proposal, bound=max(proposal.bound, proposal.objective))
    chosen = Round(proposal, better.replay, outcome.effort.iterations)
    return replace(outcome, rounds=[*outcome.rounds, chosen], chosen=chosen)


def _as_measured(step: ReplayedStep, prediction: Prediction | None) -> PlanStep:
    """Names every switch and device, each where the replay had it."""
    network, state = step.case.network, step.state
    is_dead = ~fed_buses(step.case, step.setting)
    outputs = zip(network.generators, step.generator_kva.round(6).tolist(), strict=True)
    return PlanStep(
        switches={
            name: "closed" if is_closed else "open" for name, is_closed in state.closed.items()
        },
        loads=dict(zip((e.name for e in network.loads), step.served_shares.tolist(), strict=True)),
        **set_points(
            (each, complex(min(kva.real, each.max_kw), kva.imag)) for each, kva in outputs
        ),
        capacitors={
            each.name: bank_state(each, state.capacitor_stages[each.name])
            for each in network.capacitors
            if each.is_switched
        },
        taps=state.taps,
        dead=[bus.name for bus, dead in zip(network.buses, is_dead, strict=True) if dead],
        prediction=prediction,
    )
