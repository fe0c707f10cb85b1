"""Plan, replay, correct, and plan again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from controllers.agents.context import Context, Effort
from controllers.base import Controller, Proposal
from cosim.results.records import Boundary, Crew
from feeders.errors import NoPlanError
from feeders.scenario.plan import Plan
from validation.verdict import Replay

MOST_ROUNDS = 12
_MOST_UNCONVERGED = 3
_CLEAR_LEAD, _LITTLE_GAIN = 0.005, 0.01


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
    rounds: list[Round] = []
    show = context.progress
    try:
        while True:
            context.progress = lambda text: show(f"plan {len(rounds) + 1}: {text}")
            proposal = controller.propose()
            context.progress("replay in OpenDSS")
            replayed = replay(proposal.plan)
            rounds.append(Round(proposal, replayed, controller.effort.iterations))
            if ending := _ending(rounds, context, repair):
                break
            steps = replayed.steps
            controller.correct([each.setting for each in steps], [each.state for each in steps])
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


def _ending(rounds: list[Round], context: Context, repair: bool) -> str:
    last = rounds[-1]
    if not repair:
        return "first plan"
    if last.replay.holds and last.replay.matches_prediction and last.proposal.converged:
        return "settled"
    if len(rounds) >= MOST_ROUNDS / 2 and _has_little_to_gain(rounds):
        return "no gain"
    if context.seconds_left <= 0:
        return "time limit"
    unconverged = sum(
        not (each.proposal.converged or each.proposal.is_unpolished) for each in rounds
    )
    if unconverged >= _MOST_UNCONVERGED:
        return "not converged"
    return "round limit" if len(rounds) >= MOST_ROUNDS else ""


def _has_little_to_gain(rounds: list[Round]) -> bool:
    """Near-equal plans can keep the model from settling, long after one of them has held."""
    held = [e.proposal.signed_objective for e in rounds if e.replay.holds and e.proposal.converged]
    promised = max(each.proposal.signed_objective for each in rounds[-3:])
    return bool(held) and promised - max(held) <= _LITTLE_GAIN * abs(promised)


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
