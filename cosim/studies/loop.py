"""Plan, replay, correct, and plan again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from controllers.agents.context import Context, Effort
from controllers.base import Controller, Proposal, Seeded
from cosim.results.records import Boundary, Crew
from feeders.errors import NoPlanError
from feeders.network.state import AcState
from feeders.scenario.plan import Plan, Setting
from validation.verdict import Replay

MOST_ROUNDS = 12
_MOST_UNCONVERGED = 3
_CLEAR_LEAD = 0.005


@dataclass(frozen=True, eq=False)
class Round:
    proposal: Proposal
    replay: Replay
    iterations: int  # since the run began


@dataclass(frozen=True, eq=False)
class Outcome:
    rounds: list[Round]
    chosen: Round
    ending: str  # why the loop stopped
    effort: Effort
    crews: Sequence[Crew] = ()
    boundaries: Sequence[Boundary] = ()
    plain: Round | None = None  # of load pickup: the faults isolated, and all else left alone


def plan_and_correct(
    controller: Controller, replay: Callable[[Plan], Replay], context: Context, repair: bool
) -> Outcome:
    if repair and isinstance(controller, Seeded):
        return _from_its_search(controller, replay, context)
    return _loop(controller, replay, context, repair)


def _loop(
    controller: Controller,
    replay: Callable[[Plan], Replay],
    context: Context,
    repair: bool,
    earlier: Sequence[Round] = (),
) -> Outcome:
    rounds, show = list(earlier), context.progress
    try:
        while True:
            context.progress = lambda text: show(f"plan {len(rounds) + 1}: {text}")
            proposal = controller.propose()
            context.progress("replay in OpenDSS")
            rounds.append(Round(proposal, replay(proposal.plan), controller.effort.iterations))
            ending = _ending(rounds, len(earlier), context) if repair else "first plan"
            if ending:
                break
            controller.correct(*_measured(rounds[-1]))
    except (KeyboardInterrupt, NoPlanError) as stop:
        if not rounds:
            raise
        ending = "interrupted" if isinstance(stop, KeyboardInterrupt) else "no further plan"
    finally:
        context.progress = show
    chosen = _best(rounds)
    if ending == "settled" and not _is_clearly_better(chosen, rounds[-1]):
        chosen = rounds[-1]
    return Outcome(rounds, chosen, ending, controller.effort)


def _from_its_search(
    controller: Controller, replay: Callable[[Plan], Replay], context: Context
) -> Outcome:
    """The searcher's plan is the first round. Only the controller can call it converged."""
    assert isinstance(controller, Seeded)
    try:
        search = _loop(controller.searcher(), replay, context, True)
    except NoPlanError:
        return _loop(controller, replay, context, True)
    found = search.chosen
    first = Round(replace(found.proposal, converged=False, details={}), found.replay, 0)
    if search.ending == "interrupted":
        return Outcome([first], first, search.ending, controller.effort)
    if found.replay.holds:
        controller.start_from(found.proposal, *_measured(found))
    outcome = _loop(controller, replay, context, True, [first])
    if outcome.chosen is first:  # what the controller found out since then still counts
        last = outcome.rounds[-1].proposal
        first = replace(first, proposal=replace(first.proposal, bound=last.bound))
        outcome = replace(outcome, rounds=[first, *outcome.rounds[1:]], chosen=first)
    return outcome


def _measured(tried: Round) -> tuple[list[Setting], list[AcState]]:
    steps = tried.replay.steps
    return [each.modelled_setting for each in steps], [each.state for each in steps]


def _ending(rounds: list[Round], first_own: int, context: Context) -> str:
    last, own = rounds[-1], rounds[first_own:]
    if last.replay.holds and last.replay.matches_prediction and last.proposal.converged:
        return "settled"
    if context.seconds_left <= 0:
        return "time limit"
    # Near-equal plans can keep the model from settling, long after they have begun to hold.
    is_late = len(own) >= MOST_ROUNDS / 2 and last.proposal.converged
    is_repeated = any(last.proposal.plan == each.proposal.plan for each in rounds[:-1])
    if last.replay.holds and (is_late or is_repeated):
        return "no gain"
    if sum(not each.proposal.converged for each in own) >= _MOST_UNCONVERGED:
        return "not converged"
    return "round limit" if len(own) >= MOST_ROUNDS else ""


def _is_clearly_better(earlier: Round, settled: Round) -> bool:
    """An earlier model was further from AC, so AC must bear its lead out."""
    objectives = [each.proposal.signed_objective for each in (earlier, settled)]
    served = [sum(s.load_kva.real.sum() for s in each.replay.steps) for each in (earlier, settled)]
    return all(ahead - behind > _CLEAR_LEAD * abs(behind) for ahead, behind in (objectives, served))


def _best(rounds: list[Round]) -> Round:
    """The plan that held and served most; where none held, the latest with the fewest findings."""
    held = [each for each in rounds if each.replay.holds]
    if held:
        return max(
            reversed(held),
            key=lambda each: (each.proposal.converged, each.proposal.signed_objective),
        )
    return min(reversed(rounds), key=lambda each: sum(map(len, each.replay.findings)))
