"""What planning again saves against routes that are planned once."""

import time
from functools import partial

import numpy as np

import cosim
from benchmarks.storm.foresight import Foresight
from benchmarks.storm.runs import BOTH, SEEDS, in_ac, study
from controllers.storm.dmpc.controller import Dmpc, PreDesigned
from cosim.studies.loop import Outcome


def _cost(outcome: Outcome) -> float:
    proposal, holds = outcome.chosen.proposal, outcome.chosen.replay.holds
    if not (holds and proposal.converged and len(outcome.rounds) == 1):
        print(f"  holds {holds}, converged {proposal.converged}, {len(outcome.rounds)} attempts")
    return proposal.objective


def ours(*chosen: str) -> None:
    print("storm: $ pre-designed, real time, foresight; saving %, and each seed's; foresight's")
    for storm in chosen or BOTH:
        designed, real_time = (
            np.array([_cost(in_ac(storm, kind, seed)) for seed in SEEDS])
            for kind in (PreDesigned, Dmpc)
        )
        known = _cost(in_ac(storm, partial(Foresight, study(storm).story)))
        print(
            f"{storm}: {designed.mean():.1f} {real_time.mean():.1f} {known:.1f}; "
            f"{100 * (1 - real_time.mean() / designed.mean()):.1f}",
            (100 * (1 - real_time / designed)).round(1),
            f"; {100 * (1 - known / designed.mean()):.1f}",
            flush=True,
        )


def published(*chosen: str) -> None:
    """With seed 0 alone, because the agents price every chromosome."""
    for storm in chosen or BOTH:
        run = partial(cosim.run, f"ieee123-storm-{storm}", as_published=True)
        designed, started = run(controller="pre-designed").objective, time.process_time()
        result = run()
        assert designed and result.objective
        print(
            f"{storm}: pre-designed {designed:.1f}, real time {result.objective:.1f}, saving "
            f"{100 * (1 - result.objective / designed):.1f}%; "
            f"{sum(not each.violations for each in result.steps)} of {len(result.steps)} steps "
            f"hold, broken {sorted({str(each.rule) for each in result.violations})}; "
            f"converged {result.converged}; {result.details['prices']} prices, "
            f"{result.iterations} rounds of solves, {time.process_time() - started:.0f} s",
            flush=True,
        )
