"""Each departure of our dispatch from the paper's, turned off in turn."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import pairwise
from unittest.mock import patch

import numpy as np

from benchmarks.storm.runs import RANDOM, Change, in_ac, optimal_cost, setting
from controllers.model.lindistflow import Formulation
from controllers.storm import controller
from controllers.storm.dmpc import coordination
from controllers.storm.dmpc.controller import Dmpc
from controllers.storm.dmpc.coordination import Coordination, End
from controllers.storm.dmpc.published import PublishedSubsystem
from controllers.storm.dmpc.subsystem import Subsystem
from controllers.storm.problem import Island
from feeders.arrays import Floats


def _never(*_: object) -> End:
    return End.INFEASIBLE


def _cheap(*_: object) -> float:
    return 0.0


@contextmanager
def _the_papers_test() -> Iterator[None]:
    with (
        patch.multiple(coordination, _MISMATCH=1, _ROUGH=1, _FINE=1),
        patch.object(Subsystem, "residuals", PublishedSubsystem.residuals),
    ):
        yield


_CHANGES: dict[str, Change] = {
    "nothing": nullcontext,
    "standard DMPC, for Aitken's": setting(Coordination, "aitken_by_default", True),
    "close agreement, for (9)": _the_papers_test,
    "rising γ": setting(coordination, "_PATIENCE", 10**9),
    "keeping taps": partial(
        patch.multiple, Coordination, _keep_settings=_never, _rough_cost_if_kept=_cheap
    ),
    "rough look at kept taps": setting(Coordination, "_rough_cost_if_kept", _cheap),
    "rounding taps anew": setting(Coordination, "_round_settings", _never),
}


def ablation(*chosen: str) -> None:
    """Whole runs with seed 0. The first two rows are set beside HiGHS, which takes as long."""
    for row, (label, change) in enumerate(_CHANGES.items()):
        is_judged = row < 2
        with change():
            each = np.array([_run(storm, is_judged) for storm in chosen or RANDOM])
        iterations, converged, steps, holding, moves, cost, gap, seconds = each.sum(axis=0)
        print(
            f"{label}: {iterations:.0f} iterations, {converged:.0f} of {len(each)} runs converge, "
            f"{holding:.0f} of {steps:.0f} first plans hold, {moves:.0f} tap moves, ${cost:.1f}, "
            f"{seconds:.0f} s" + f", ${gap:.2f} from HiGHS" * is_judged,
            flush=True,
        )


def _run(storm: str, is_judged: bool) -> list[float]:
    last = {}

    class Watched(Dmpc):
        def dispatch(self, of: Formulation, islands: Sequence[Island]) -> tuple[Floats, bool]:
            x, agreed = super().dispatch(of, islands)
            last[self._situation.step] = self.island_costs.model, of, islands, x
            return x, agreed

    started, outcome = time.process_time(), in_ac(storm, Watched, repair=False)
    seconds, run = time.process_time() - started, outcome.chosen
    gaps = [
        of.program.cost_of(x) * model.cost_unit - optimal_cost(model, of, islands, whole=True)
        for model, of, islands, x in last.values()
        if is_judged
    ]
    steps = run.proposal.plan.steps
    moves = sum(abs(b.taps[name] - a.taps[name]) for a, b in pairwise(steps) for name in a.taps)
    holding = sum(not each for each in run.replay.findings)
    return [
        *(outcome.effort.iterations, run.proposal.converged, len(steps), holding, moves),
        *(run.proposal.objective, np.nansum(np.abs(gaps)), seconds),
    ]


def first_plans(*chosen: str) -> None:
    for label, change in (
        ("refitted", nullcontext),
        ("lossless", setting(controller, "MOST_REFITS", 0)),
    ):
        with change():
            runs = [in_ac(storm, Dmpc, repair=False).chosen.replay for storm in chosen or RANDOM]
        steps = [step for run in runs for step in run.steps]
        print(
            f"{label}: {sum(run.holds for run in runs)} of {len(runs)} runs and "
            f"{sum(not each for run in runs for each in run.findings)} of {len(steps)} steps hold; "
            f"worst voltage error {max(each.max_voltage_error_pu or 0 for each in steps):.4f} pu"
        )
