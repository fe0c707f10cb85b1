"""Takes step after step, each with its own loop of corrections, until the run ends."""

from collections.abc import Callable, Sequence

from controllers.agents.context import Context
from controllers.base import Proposal
from cosim.studies.loop import Outcome, Round
from feeders.errors import NoPlanError
from feeders.scenario.plan import Plan
from validation.verdict import Replay


def step_by_step(
    take_step: Callable[[list[Outcome]], str], context: Context, most: int
) -> tuple[list[Outcome], str]:
    """`take_step` adds the step that it applied, and says why the run ends, if it does."""
    steps: list[Outcome] = []
    ending, show = "", context.progress
    context.progress = lambda text: show(f"step {len(steps) + 1}, {text}")
    try:
        while not ending:
            ending = take_step(steps) or cut_short(steps[-1], context)
            ending = ending or ("step limit" if len(steps) >= most else "")
    except (KeyboardInterrupt, NoPlanError) as stop:
        if not steps:
            raise
        ending = "time limit" if context.seconds_left <= 0 else "no further plan"
        ending = "interrupted" if isinstance(stop, KeyboardInterrupt) else ending
    finally:
        context.progress = show
    return steps, ending


def cut_short(step: Outcome, context: Context) -> str:
    if step.ending == "interrupted":
        return step.ending
    return "time limit" if context.seconds_left <= 0 else ""


def in_a_row(steps: Sequence[Round], iterations: int) -> Round:
    """One round for the whole run, with the first step's objective and bound."""
    first = steps[0].proposal
    plan = Plan(steps=[each.proposal.plan.steps[0] for each in steps])
    converged = all(each.proposal.converged for each in steps)
    proposal = Proposal(plan, first.objective, converged, first.bound, minimises=first.minimises)
    replay = Replay([e.replay.steps[0] for e in steps], [e.replay.findings[0] for e in steps])
    return Round(proposal, replay, iterations)
